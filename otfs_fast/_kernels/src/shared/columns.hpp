// Planes whose columns are contiguous outside, as the slots of a stream are, and stacks of planes.
#pragma once

#include "shared/plane.hpp"

namespace {

// Column c starts at `stream + c * period`. Rows from `period` on are not written.
template <class T> void read_columns(const Plane<T> &plane, const Cx<T> *stream, Index period) {
    constexpr int W = LANES<T>;
    for (Index s = 0; s < plane.strips; s++)
        for (Index row = 0; row < plane.rows; row += W) {
            CVec<T> tile[W] = {};
            for (Index i = 0; i < smaller<Index>(W, plane.columns - s * W); i++)
                tile[i] = load_complex(stream + (s * W + i) * period + row, plane.rows - row);
            Plane<T>::transpose_tile(tile, plane.strip(s) + row);
        }
}
template <class T> void write_columns(const Plane<T> &plane, Cx<T> *stream, Index period) {
    constexpr int W = LANES<T>;
    const Index rows = smaller(plane.rows, period);
    for (Index s = 0; s < plane.strips; s++)
        for (Index row = 0; row < rows; row += W) {
            CVec<T> tile[W];
            Plane<T>::transpose_tile(plane.strip(s) + row, tile);
            for (Index i = 0; i < smaller<Index>(W, plane.columns - s * W); i++)
                store_complex(stream + (s * W + i) * period + row, tile[i], rows - row);
        }
}

// Planes that follow one another in `data`, or in new memory if that is null.
template <class T>
Plane<T> *new_planes(Worker &worker, Index count, Index rows, Index columns,
                     CVec<T> *data = nullptr) {
    Plane<T> *planes = allocate<Plane<T>>(worker, count), plane(worker, 0, columns);
    plane.rows = rows, plane.height = round_up(rows, LANES<T>);
    const Index size = plane.strips * plane.height;
    plane.data = data ? data : allocate<CVec<T>>(worker, count * size);
    for (Index i = 0; i < count; i++, plane.data += size) planes[i] = plane;
    return planes;
}

}  // namespace
