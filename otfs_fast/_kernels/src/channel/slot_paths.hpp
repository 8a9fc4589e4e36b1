// One frame's paths, grouped by delay, and their response on the subcarriers of each slot.
#pragma once

#include "channel/slots.h"
#include "shared/columns.hpp"

namespace {

// Scratch whose size depends on the frame. Growing does not keep the contents. Once reserved it is
// never null, even if a frame has no paths.
template <class Item> struct Buffer {
    Item *data = nullptr;
    Index capacity = 0;

    Item *reserve(Worker &worker, Index count) {
        if (!data || count > capacity)
            data = allocate<Item>(worker, capacity = larger(count, capacity * 2));
        return data;
    }
    Item &operator[](Index i) const { return data[i]; }
};

// out[h] = scale exp(j 2 pi h position / M) for h up to M / 2, with room to a whole vector.
template <class T> void fill_ramp(Cx<T> *out, Index M, double position, double scale) {
    const double step = position / M;
    for (Index h = 0; h <= M / 2; h += LANES<T>)
        store_complex(out + h, phasor_ramp<T>(h * step, step) * T(scale), LANES<T>);
}

// Multiplies a spectrum by a ramp, or by its conjugate, whose subcarriers are signed as in fftfreq.
template <int Sign, class T>
INLINE void apply_ramp(CVec<T> *out, const CVec<T> *in, const Cx<T> *ramp, Index M) {
    for (Index h = 0; h < (M + 1) / 2; h++) out[h] = in[h] * (Sign > 0 ? ramp[h] : conj(ramp[h]));
    for (Index h = 1; h <= M / 2; h++)
        out[M - h] = in[M - h] * (Sign > 0 ? conj(ramp[h]) : ramp[h]);
}

// The spectrum that is the sum of each value times the conjugate of its ramp, or with `Adds`, that
// added to `out`. Subcarriers h and -h share their products, since their ramps are conjugates.
template <bool Adds, class T>
void sum_ramps(const CVec<T> *values, Index count, const Cx<T> *ramps, Index pitch, Index M,
               CVec<T> *out) {
    using C = CVec<T>;
    constexpr int BLOCK = 2;
    auto put = [out](Index m, C sum) { out[m] = Adds ? out[m] + sum : sum; };
    for (Index h = 0; h <= M / 2; h += BLOCK) {
        C cosines[BLOCK] = {}, sines[BLOCK] = {};
        const Cx<T> *turn = ramps + h;
        for (Index k = 0; k < count; k++, turn += pitch) {
            const C value = values[k];
            UNROLLED for (int i = 0; i < BLOCK; i++)
                cosines[i] += value * turn[i].re, sines[i] += value * turn[i].im;
        }
        UNROLLED for (int i = 0; i < BLOCK; i++) {
            const C turned = {-sines[i].im, sines[i].re};
            if (2 * (h + i) < M) put(h + i, cosines[i] - turned);
            if (h + i && h + i <= M / 2) put(M - h - i, cosines[i] + turned);
        }
    }
}

template <class T> class SlotPaths {
    using C = CVec<T>;
    static constexpr int W = LANES<T>;
    struct Key {
        double delay;
        Index path;
    };
    Worker &worker;
    const SlotModel &model;
    Key *keys;
    const Cx<double> *gains;
    const double *dopplers;
    Buffer<Cx<T>> ramps;
    Buffer<C> sums;

    static int compare(const void *first, const void *second) {
        const Key &a = *(const Key *)first, &b = *(const Key *)second;
        return a.delay != b.delay ? (a.delay < b.delay ? -1 : 1) : a.path < b.path ? -1 : 1;
    }

  public:
    const Index pairs, ramp_size;
    // Paths with no gain, or too late to be received, are left out. The rest are sorted by delay.
    Index count = 0, delay_count = 0;
    Index *ends;  // of the paths at each delay
    double *delays, *powers;

    SlotPaths(Worker &worker, const SlotModel &model)
        : worker(worker),
          model(model),
          keys(allocate<Key>(worker, model.paths.count)),
          pairs(model.n_rx * model.n_tx),
          ramp_size(round_up(model.M / 2 + 1, W)),
          ends(allocate<Index>(worker, model.paths.count)),
          delays(allocate<double>(worker, model.paths.count)),
          powers(allocate<double>(worker, model.paths.count)) {}

    Index begin(Index d) const { return d ? ends[d - 1] : 0; }
    double doppler(Index p) const { return dopplers[keys[p].path]; }
    Cx<T> gain(Index pair, Index p) const {
        return cast<T>(gains[pair * model.paths.count + keys[p].path]);
    }
    // exp(j 2 pi h delay / M)
    const Cx<T> *ramp(Index d) const { return ramps.data + d * ramp_size; }

    // The path's phase at the first sample of each slot of a strip, and zero past the last slot.
    C slot_phases(Index p, Index s) const {
        const double first = model.start + s * W * model.period - keys[p].delay;
        return phasor_ramp<T>(doppler(p) * first, doppler(p) * model.period) *
               first_lanes<T>(model.N - s * W);
    }

    // Returns whether the delays differ from those of the frame before.
    bool select(Index frame) {
        const Index P = model.paths.count;
        gains = (const Cx<double> *)model.paths.gains + frame * pairs * P;
        dopplers = model.paths.dopplers + frame * P;
        bool is_sorted = true;
        count = 0;
        for (Index p = 0; p < P; p++) {
            const double delay = model.paths.delays[frame * P + p];
            bool is_active_path = false;
            for (Index pair = 0; pair < pairs; pair++)
                is_active_path |= norm(gains[pair * P + p]) > 0;
            if (!is_active_path || (!model.is_frozen && fabs(delay) >= model.length)) continue;
            is_sorted &= !count || keys[count - 1].delay <= delay;
            keys[count++] = {delay, p};
        }
        if (!is_sorted) qsort(keys, count, sizeof *keys, compare);
        Index distinct = 0;
        bool differs = false;
        for (Index p = 0; p < count; p++) {
            powers[p] = 0;
            for (Index pair = 0; pair < pairs; pair++)
                powers[p] += norm(gains[pair * P + keys[p].path]) / model.n_rx;
            if (p + 1 < count && keys[p + 1].delay == keys[p].delay) continue;
            differs |= delays[distinct] != keys[p].delay;
            delays[distinct] = keys[p].delay, ends[distinct++] = p + 1;
        }
        differs |= distinct != delay_count;
        delay_count = distinct;
        ramps.reserve(worker, delay_count * ramp_size);
        for (Index d = 0; differs && d < delay_count; d++) {
            checkpoint_every(16, d, worker);
            fill_ramp(ramps.data + d * ramp_size, model.M, delays[d], 1);
        }
        return differs;
    }

    // Responses in which path p counts with `weights[p * terms + q]`. `out` is indexed by strip,
    // receive antenna, term q, transmit antenna and subcarrier.
    void respond(const Cx<T> *weights, Index terms, C *out) {
        const Index D = delay_count, n_tx = model.n_tx;
        C *by_delay = sums.reserve(worker, pairs * terms * D);
        for (Index s = 0; s * W < model.N; s++) {
            memset(by_delay, 0, pairs * terms * D * sizeof(C));
            for (Index d = 0, p = 0; d < D; d++)
                for (; p < ends[d]; p++) {
                    const C phases = slot_phases(p, s);
                    for (Index r = 0; r < model.n_rx; r++)
                        for (Index t = 0; t < n_tx; t++) {
                            const C value = phases * gain(r * n_tx + t, p);
                            for (Index q = 0; q < terms; q++)
                                add_product(by_delay[((r * terms + q) * n_tx + t) * D + d], value,
                                            weights[p * terms + q]);
                        }
                }
            for (Index i = 0; i < pairs * terms; i++, out += model.M) {
                checkpoint_every(8, s * pairs * terms + i, worker);
                sum_ramps<false>(by_delay + i * D, D, ramps.data, ramp_size, model.M, out);
            }
        }
    }
};

}  // namespace
