#include "estimation/taps/taps.h"

#include "shared/simd.hpp"

namespace {

// Lanes are samples. A tile of each signal stays in the first-level cache for all rotations.
template <class T> class VaryingTaps {
    using C = CVec<T>;
    static constexpr int W = LANES<T>, BLOCK = 4, TILE = 16;  // sums in registers; vectors
    const Index n_rx, E, Q, length;
    const Cx<T> *const rotations;
    C *const tiles, *const sums;  // both have zeros after the last signal, to a whole block

    void read(const Cx<T> *row, Index start, C *out) const {
        for (Index i = 0, n = start; i < TILE; i++, n += W)
            out[i] = n < length ? load_complex(row + n, length - n) : C{};
    }

    void read_signals(const Cx<T> *signals, Index start) const {
        for (Index e = 0; e < E; e++) read(signals + e * length, start, tiles + e * TILE);
    }

    void add_rotated(const Cx<T> *gains, const C *rotation, C *__restrict out) const {
        for (Index i = 0; i < TILE; i += BLOCK) {
            C sum[BLOCK] = {};
            for (Index e = 0; e < E; e++) {
                UNROLLED for (int j = 0; j < BLOCK; j++)
                    add_product(sum[j], tiles[e * TILE + i + j], gains[e * Q]);
            }
            UNROLLED for (int j = 0; j < BLOCK; j++)
                add_product(out[i + j], sum[j], rotation[i + j]);
        }
    }

    void correlate(const C *turned, C *__restrict out) const {
        for (Index e = 0; e < E; e += BLOCK) {
            C sum[BLOCK] = {};
            for (Index i = 0; i < TILE; i++) {
                UNROLLED for (int j = 0; j < BLOCK; j++)
                    add_product(sum[j], tiles[(e + j) * TILE + i], turned[i]);
            }
            UNROLLED for (int j = 0; j < BLOCK; j++)
                out[e + j] += sum[j];
        }
    }

  public:
    VaryingTaps(Worker &worker, const TapsJob &job)
        : n_rx(job.n_rx),
          E(job.n_signals),
          Q(job.n_rotations),
          length(job.length),
          rotations((const Cx<T> *)job.rotations),
          tiles(allocate<C>(worker, round_up(E, BLOCK) * TILE)),
          sums(allocate<C>(worker, job.adjoint ? n_rx * Q * round_up(E, BLOCK) : 1)) {}

    void forward(const Cx<T> *signals, const Cx<T> *gains, Cx<T> *samples) const {
        for (Index start = 0; start < length; start += TILE * W) {
            read_signals(signals, start);
            for (Index r = 0; r < n_rx; r++) {
                C out[TILE] = {}, rotation[TILE];
                for (Index q = 0; q < Q; q++) {
                    read(rotations + q * length, start, rotation);
                    add_rotated(gains + r * E * Q + q, rotation, out);
                }
                for (Index i = 0, n = start; i < TILE && n < length; i++, n += W)
                    store_complex(samples + r * length + n, out[i], length - n);
            }
        }
    }

    void adjoint(const Cx<T> *signals, const Cx<T> *samples, Cx<T> *gains) const {
        const Index pitch = round_up(E, BLOCK);
        memset(sums, 0, n_rx * Q * pitch * sizeof(C));
        for (Index start = 0; start < length; start += TILE * W) {
            read_signals(signals, start);
            for (Index r = 0; r < n_rx; r++) {
                C in[TILE], turned[TILE];
                read(samples + r * length, start, in);
                for (Index q = 0; q < Q; q++) {
                    read(rotations + q * length, start, turned);
                    for (Index i = 0; i < TILE; i++) turned[i] = turned[i] * conj(in[i]);
                    correlate(turned, sums + (r * Q + q) * pitch);
                }
            }
        }
        for (Index r = 0; r < n_rx; r++)
            for (Index e = 0; e < E; e++)
                for (Index q = 0; q < Q; q++)
                    *gains++ = cast<T>(conj(sum_lanes(sums[(r * Q + q) * pitch + e])));
    }
};

template <class T> void run_vary_taps(const TapsJob &job, Worker &worker) {
    const VaryingTaps<T> taps(worker, job);
    FOR_EACH_TASK(frame, worker) {
        const Index own = job.is_shared ? 0 : frame;
        const Cx<T> *signals = (const Cx<T> *)job.signals + own * job.n_signals * job.length;
        Cx<T> *gains = (Cx<T> *)job.gains + frame * job.n_rx * job.n_signals * job.n_rotations;
        Cx<T> *samples = (Cx<T> *)job.samples + frame * job.n_rx * job.length;
        job.adjoint ? taps.adjoint(signals, samples, gains) : taps.forward(signals, gains, samples);
    }
}

}  // namespace

DEFINE_KERNEL(vary_taps, TapsJob)
