// The products of products.hpp for a matrix of well-filled circulant blocks, which is never built.
// In each block, a column is one window on the block's first column written out twice, and its rows
// are consecutive.
#pragma once

#include "detection/gibbs/products.hpp"
#include "detection/problem.h"

namespace {

template <class T> class Circulants {
    using V = Vec<T>;
    static constexpr int HALF = LANES<T> / 2, WAYS = 4;
    struct Block {
        const Cx<T> *twice;
        Index first_row, shift;
    };
    const SparseModel &model;
    const Index period, lines;
    Block *blocks;
    Index *line_starts;
    Cx<T> *table, *roots;

    // Calls `action(values, first row, twist)` for each block of a column.
    template <class Action> INLINE void for_each_block(Index cell, Action action) const {
        const uint32_t line = uint32_t(cell) / uint32_t(period), k = cell - line * period;
        for (const Block *b = blocks + line_starts[line], *end = blocks + line_starts[line + 1];
             b < end; b++)
            action(b->twice + period - k, b->first_row,
                   b->shift ? roots + k * b->shift % period : nullptr);
    }

    // Apart from `correlate`, so that the blocks that need it share one copy of the code.
    OUTLINED Cx<T> short_product(const Cx<T> *h, const Cx<T> *r, Index count) const {
        CVec<T> sum = {};
        for (Index at = 0; at < count; at += LANES<T>)
            add_product(sum, load_complex(r + at, count - at),
                        conj(load_complex(h + at, count - at)));
        return cast<T>(sum_lanes(sum));
    }

  public:
    Circulants(Worker &worker, const SparseModel &model, Index cells)
        : model(model), period(model.period), lines(period ? cells / period : 0), table(nullptr) {
        if (period < 2 * HALF || model.interleaved) return;
        blocks = allocate<Block>(worker, model.starts[lines]);
        line_starts = allocate<Index>(worker, lines + 1);
        table = allocate<Cx<T>>(worker, model.starts[lines] * 2 * period + HALF);
        roots = phasor_table<T>(worker, period, -1.0 / period);
    }

    // Takes up a frame's matrix and writes its columns' energies, unless it suits another form.
    bool select(Index frame, T *energies) {
        if (!table) return false;
        const Cx<T> *coefficients = (const Cx<T> *)model.values + frame * model.keys * period;
        Index count = 0, nonzeros = 0;
        for (Index line = 0; line < lines; line_starts[++line] = count) {
            T energy = 0;
            for (Index block = model.starts[line]; block < model.starts[line + 1]; block++) {
                const Index first = count;
                for (Index key = model.key_starts[block]; key < model.key_starts[block + 1];
                     key++) {
                    const Cx<T> *column = coefficients + key * period;
                    const Index before = nonzeros;
                    for (Index q = 0; q < period; q++) nonzeros += norm(column[q]) > 0;
                    if (nonzeros == before) continue;  // a key of other frames in the batch
                    if (count > first) return false;
                    Cx<T> *twice = table + count * 2 * period;
                    memcpy(twice, column, period * sizeof *column);
                    memcpy(twice + period, column, period * sizeof *column);
                    blocks[count++] = {twice, model.indices[block] * period, model.shifts[key]};
                    energy += short_product(column, column, period).re;
                }
            }
            for (Index k = 0; k < period; k++) energies[line * period + k] = energy;
        }
        constexpr Index GATHER_COST = 8;  // of an entry, against one in a window
        return nonzeros * GATHER_COST >= count * period;
    }

    INLINE Cx<T> correlate(Index cell, const Cx<T> *residual) const {
        V straight[WAYS] = {}, crossed[WAYS] = {};
        Cx<T> rest = {};
        for_each_block(cell, [&](const Cx<T> *h, Index first_row, const Cx<T> *twist) {
            const Cx<T> *r = residual + first_row;
            if (twist) return rest += short_product(h, r, period) * conj(*twist);
            auto add = [&](int i, Index at) {
                const V values = held(load<V>(h + at)), row = held(load<V>(r + at));
                straight[i] += values * row, crossed[i] += swapped(values) * row;
            };
            Index at = 0;
            for (; at + WAYS * HALF <= period; at += WAYS * HALF) {
                UNROLLED for (int i = 0; i < WAYS; i++)
                    add(i, at + i * HALF);
            }
            for (; at + HALF <= period; at += HALF) add(0, at);
            if (at < period) rest += short_product(h + at, r + at, period - at);
        });
        const V s = (straight[0] + straight[1]) + (straight[2] + straight[3]),
                c = (crossed[0] + crossed[1]) + (crossed[2] + crossed[3]);
        const V sums = by_part(s + swapped(s), c - swapped(c));
        using Piece = typename VectorOf<T, 16 / sizeof(T)>::Type;
        Piece total = load<Piece>(&sums);
        UNROLLED for (int i = 1; i < VECTOR_BYTES / 16; i++)
            total += load<Piece>((const Piece *)&sums + i);
        if constexpr (sizeof(T) == 4) total += Piece{total[2], total[3], total[2], total[3]};
        return rest + Cx<T>{total[0], total[1]};
    }

    OUTLINED void subtract(Index cell, Cx<T> *residual, Cx<T> step) const {
        for_each_block(cell, [&](const Cx<T> *h, Index first_row, const Cx<T> *twist) {
            const Cx<T> scale = twist ? step * *twist : step;
            const V along = splat<V>(scale.re),
                    across = by_part(splat<V>(-scale.im), splat<V>(scale.im));
            auto updated = [&](V values, V row) {
                return row - values * along - swapped(values) * across;
            };
            Cx<T> *r = residual + first_row;
            Index at = 0;
            UNROLLED_BY_4 for (const Index end = period & -HALF; at < end; at += HALF)
                store(r + at, updated(held(load<V>(h + at)), load<V>(r + at)));
            for (int i = 0; i < HALF - 1 && at + i < period; i++) r[at + i] -= h[at + i] * scale;
        });
    }
};

}  // namespace
