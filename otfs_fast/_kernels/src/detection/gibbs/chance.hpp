// The random inputs of a Gibbs sampler, shared by its kernels.
#pragma once

#include "detection/gibbs/gibbs.h"
#include "shared/alphabet.hpp"
#include "shared/random.hpp"

namespace {

template <class T> class Chance {
    Worker &worker;
    const GibbsJob &job;
    const Symbols<T> &symbols;
    const Index cells, pitch;
    uint32_t *buffer;
    Index frame, extras_used;
    uint32_t sweep;
    uint32_t extras[WORD_CHUNK];

    uint32_t next_extra() {
        if (extras_used % WORD_CHUNK == 0)
            RandomStream(job.streams, frame, 2 * sweep + 1).fill(extras, extras_used, WORD_CHUNK);
        return extras[extras_used++ % WORD_CHUNK];
    }

  public:
    // The randomized rule draws each cell uniformly with probability 1 / cells. The gaps between
    // such cells are geometric, so only the next one need be known.
    Index forced_cell;
    Cx<T> forced_symbol;

    Chance(Worker &worker, const GibbsJob &job, const Symbols<T> &symbols)
        : worker(worker),
          job(job),
          symbols(symbols),
          cells(job.problem.cells),
          pitch(round_up(cells, WORD_CHUNK)),
          buffer(allocate<uint32_t>(worker, 2 * pitch + WORD_CHUNK)) {}

    const uint32_t *words(int factor) const { return buffer + factor * pitch; }

    void advance_forced() {
        double gap = cells > 1 ? log((next_extra() + 0.5) * 0x1p-32) / log1p(-1.0 / cells) : 0;
        forced_cell += 1 + Index(gap);
        forced_symbol = symbols.pick(next_extra());
    }

    // Sweeps count from 1.
    void begin_sweep(Index task, Index number) {
        checkpoint(worker);
        frame = task, sweep = uint32_t(number), extras_used = 0;
        RandomStream(job.streams, frame, 2 * sweep).fill(buffer, 0, symbols.factors * pitch);
        forced_cell = job.randomized ? -1 : cells;
        if (job.randomized) advance_forced();
    }

    // The starting vector, with known cells in place.
    void start(Index task, Cx<T> *__restrict x) {
        if (job.start) {
            memcpy(x, (const Cx<T> *)job.start + task * cells, cells * sizeof *x);
        } else if (symbols.is_antipodal) {
            RandomStream(job.streams, task).fill(buffer, 0, ceil_div(cells, 16));
            const Vec<T> plus = splat<Vec<T>>(symbols.amplitude);
            const auto bit = Like<uint32_t, T>{} + 1u
                             << __builtin_convertvector(lane_numbers<T>(), Like<uint32_t, T>);
            auto axis = [&](uint32_t word) {
                return __builtin_convertvector(Like<int32_t, T>(bit & word), Ints<Vec<T>>) != 0
                           ? -plus
                           : plus;
            };
            for (Index i = 0; i < cells; i += LANES<T>) {
                uint32_t word = buffer[i / 16] >> i % 16;
                store_complex(x + i,
                              {axis(word), symbols.factors == 2 ? axis(word >> 16) : Vec<T>{}},
                              cells - i);
            }
        } else {
            RandomStream(job.streams, task).fill(buffer, 0, cells);
            for (Index i = 0; i < cells; i++) x[i] = symbols.pick(buffer[i]);
        }
        for (Index i = 0; job.problem.is_data && i < cells; i++)
            if (!job.problem.is_data[i]) x[i] = ((const Cx<T> *)job.problem.known)[i];
    }
};

}  // namespace
