// One frame's channel matrix in compressed sparse columns.
#pragma once

#include "detection/problem.h"
#include "shared/elementary.hpp"

namespace {

template <class T> class SparseColumns {
    Worker &worker;
    const SparseModel &model;
    const Index cells;
    Index capacity = 0, *own_starts, *line_sizes;
    int32_t *own_rows;
    Cx<T> *own_values, *roots;

    bool is_used(const Cx<T> *coefficients, Index block, Index q) const {
        for (Index key = model.key_starts[block]; key < model.key_starts[block + 1]; key++)
            if (norm(coefficients[key * model.period + q]) > 0) return true;
        return false;
    }

    // Writes one diagonal of a block as entry `slot` of each of its columns.
    void add_diagonal(const Cx<T> *coefficients, Index line, Index block, Index q,
                      Index slot) const {
        const Index period = model.period, lines = cells / period;
        const Index line_step = model.interleaved ? 1 : period,
                    step = model.interleaved ? lines : 1;
        const Index *column_starts = own_starts + line * line_step,
                    first_row = model.indices[block] * line_step;
        for (Index key = model.key_starts[block]; key < model.key_starts[block + 1]; key++) {
            const Cx<T> coefficient = coefficients[key * period + q];
            const Index shift = model.shifts[key];
            const bool is_first = key == model.key_starts[block];
            for (Index k = 0, row = q, turn = 0; k < period; k++) {
                const Index at = column_starts[k * step] + slot;
                const Cx<T> value = shift ? coefficient * roots[turn] : coefficient;
                own_values[at] = is_first ? value : own_values[at] + value;
                own_rows[at] = int32_t(first_row + row * step);
                row = row + 1 < period ? row + 1 : 0;
                turn += turn + shift < period ? shift : shift - period;
            }
        }
    }

  public:
    const Index *starts;
    const int32_t *rows;
    const Cx<T> *values;

    SparseColumns(Worker &worker, const SparseModel &model, Index cells)
        : worker(worker),
          model(model),
          cells(cells),
          starts(model.starts),
          rows(model.indices),
          values((const Cx<T> *)model.values) {
        if (!model.period) return;
        starts = own_starts = allocate<Index>(worker, cells + 1);
        line_sizes = allocate<Index>(worker, cells / model.period);
        roots = phasor_table<T>(worker, model.period, -1.0 / model.period);
    }

    void select(Index frame) {
        const Index period = model.period;
        if (!period) return;
        const Index lines = cells / period;
        const Cx<T> *coefficients = (const Cx<T> *)model.values + frame * model.keys * period;
        auto for_each_diagonal = [&](Index line, auto action) {
            for (Index block = model.starts[line]; block < model.starts[line + 1]; block++)
                for (Index q = 0; q < period; q++)
                    if (is_used(coefficients, block, q)) action(block, q);
        };
        for (Index line = 0; line < lines; line++) {
            line_sizes[line] = 0;
            for_each_diagonal(line, [&](Index, Index) { line_sizes[line]++; });
        }
        for (Index c = 0; c < cells; c++)
            own_starts[c + 1] =
                own_starts[c] + line_sizes[model.interleaved ? c % lines : c / period];
        if (own_starts[cells] >= capacity) {
            capacity = larger(own_starts[cells] + 1, 2 * capacity);
            rows = own_rows = allocate<int32_t>(worker, capacity);
            values = own_values = allocate<Cx<T>>(worker, capacity);
        }
        for (Index line = 0; line < lines; line++) {
            checkpoint(worker);
            Index slot = 0;
            for_each_diagonal(line, [&](Index block, Index q) {
                add_diagonal(coefficients, line, block, q, slot++);
            });
        }
    }
};

}  // namespace
