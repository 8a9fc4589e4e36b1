// A complex matrix laid out for SIMD: strips of LANES columns, each contiguous down its rows.
#pragma once

#include "shared/fft.hpp"

namespace {

template <class T> struct Plane {
    using C = CVec<T>;
    static constexpr int W = LANES<T>;
    Index rows, columns, strips, height;
    C *data;

    // Rows are padded to whole tiles. What lands in the padding stays there.
    Plane(Worker &worker, Index rows, Index columns)
        : rows(rows),
          columns(columns),
          strips(ceil_div(columns, W)),
          height(round_up(rows, W)),
          data(allocate<C>(worker, strips * height)) {}

    C *strip(Index s) const { return data + s * height; }
    Cx<T> get(Index row, Index column) const {
        return get_lane(strip(column / W)[row], column % W);
    }
    void set(Index row, Index column, Cx<T> value) const {
        set_lane(strip(column / W)[row], column % W, value);
    }

    void read(const Cx<T> *source, Index pitch) const {
        const Plane self = *this;
        for (Index row = 0; row < self.rows; row++)
            for (Index s = 0; s < self.strips; s++)
                self.strip(s)[row] =
                    load_complex(source + row * pitch + s * W, self.columns - s * W);
    }

    void write(Cx<T> *target, Index pitch) const {
        const Plane self = *this;
        for (Index row = 0; row < self.rows; row++)
            for (Index s = 0; s < self.strips; s++)
                store_complex(target + row * pitch + s * W, self.strip(s)[row],
                              self.columns - s * W);
    }

    static void transpose_tile(const C *in, C *out) {
        Vec<T> tile[W];
        UNROLLED for (int i = 0; i < W; i++)
            tile[i] = in[i].re;
        transpose_square(tile);
        UNROLLED for (int i = 0; i < W; i++)
            out[i].re = tile[i];
        UNROLLED for (int i = 0; i < W; i++)
            tile[i] = in[i].im;
        transpose_square(tile);
        UNROLLED for (int i = 0; i < W; i++)
            out[i].im = tile[i];
    }

    // A band is W rows, turned into one strip of the transposed matrix.
    Index bands() const { return height / W; }
    C *new_band(Worker &worker) const { return allocate<C>(worker, strips * W); }
    void get_band(Index b, C *band) const {
        for (Index s = 0; s < strips; s++) transpose_tile(strip(s) + b * W, band + s * W);
    }
    void set_band(Index b, const C *band) const {
        for (Index s = 0; s < strips; s++) transpose_tile(band + s * W, strip(s) + b * W);
    }

    template <int Sign> void transform_strips(const Fft<T> &fft) const {
        for (Index s = 0; s < strips; s++) fft.template run<Sign>(strip(s));
    }
};

}  // namespace
