// One frame's paths, grouped by delay, and their response on the subcarriers of each slot.
#pragma once

#include "channel/slot_weights.hpp"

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
template <bool Adds, class T, class Ramp>
void sum_ramps(const CVec<T> *values, Index count, Ramp ramp_of, Index M, CVec<T> *out) {
    using C = CVec<T>;
    constexpr int BLOCK = 2;
    auto put = [out](Index m, C sum) { out[m] = Adds ? out[m] + sum : sum; };
    for (Index h = 0; h <= M / 2; h += BLOCK) {
        C cosines[BLOCK] = {}, sines[BLOCK] = {};
        for (Index k = 0; k < count; k++) {
            const Cx<T> *turn = ramp_of(k) + h;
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
    Cx<T> *gains;  // by pair of antennas, then path
    const double *dopplers;
    Buffer<Cx<T>> ramps;
    Buffer<C> phases;
    C *sums;
    const Cx<T> **summed_ramps;
    Index responses = 0;

    static int compare(const void *first, const void *second) {
        const Key &a = *(const Key *)first, &b = *(const Key *)second;
        return a.delay != b.delay ? (a.delay < b.delay ? -1 : 1) : a.path < b.path ? -1 : 1;
    }

    // Behind a beamformer, a path's power differs from cell to cell. A few cells stand for all.
    void weigh_powers() {
        constexpr Index SAMPLES = 4;
        double cells = 0, before = 1e-300, after = 0;
        for (Index p = 0; p < count; p++) before += powers[p];
        memset(powers, 0, count * sizeof *powers);
        for (Index i = 0; i < SAMPLES; i++) {
            const Index s = i * ceil_div(model.N, W) / SAMPLES;
            const Index m = (2 * i + 1) * model.M / (2 * SAMPLES);
            cells += smaller<Index>(model.N - s * W, W);
            for (Index r = 0; r < model.n_rx; r++)
                for (Index t = 0; t < model.n_tx; t++) {
                    memset(sums, 0, count * sizeof(C));
                    for (Index a = 0; a < model.antennas; a++) {
                        const C weight = weights.of(a, t, s)[m];
                        const Cx<T> *own = gains + (r * model.antennas + a) * count;
                        for (Index p = 0; p < count; p++) add_product(sums[p], weight, own[p]);
                    }
                    for (Index p = 0; p < count; p++) powers[p] += sum_lanes(norm(sums[p]));
                }
        }
        for (Index p = 0; p < count; p++) after += powers[p] /= cells * model.n_rx;
        beam_gain = after / before;
    }

    // Each delay's rays are summed in time first, and only delays with a gain go on to frequency.
    void respond_at(Index pair, const C *turned, C *out) const {
        const Cx<T> *own = gains + pair * count;
        Index found = 0;
        for (Index d = 0, p = 0; d < delay_count; d++) {
            while (p < ends[d] && own[p].re == 0 && own[p].im == 0) p++;
            if (p == ends[d]) continue;
            C straight = {}, crossed = {};
            for (const Index end = ends[d]; p < end; p++)
                straight += turned[p] * own[p].re, crossed += turned[p] * own[p].im;
            sums[found] = {straight.re - crossed.im, straight.im + crossed.re};
            summed_ramps[found++] = ramp(d);
        }
        const Cx<T> *const *table = summed_ramps;
        sum_ramps<false, T>(sums, found, [=](Index k) { return table[k]; }, model.M, out);
    }

  public:
    const SlotWeights<T> weights;
    const Index pairs, ramp_size;
    // Paths with no gain, or too late to be received, are left out. The rest are sorted by delay.
    Index count = 0, delay_count = 0;
    Index *ends;  // of the paths at each delay
    double *delays, *powers;
    double beam_gain = 1;  // what a beamformer multiplies the sum of the powers by

    SlotPaths(Worker &worker, const SlotModel &model)
        : worker(worker),
          model(model),
          keys(allocate<Key>(worker, model.paths.count)),
          gains(allocate<Cx<T>>(worker, model.n_rx * model.antennas * model.paths.count)),
          sums(allocate<C>(worker, model.paths.count)),
          summed_ramps(allocate<const Cx<T> *>(worker, model.paths.count)),
          weights(worker, model),
          pairs(model.n_rx * model.antennas),
          ramp_size(round_up(model.M / 2 + 1, W)),
          ends(allocate<Index>(worker, model.paths.count)),
          delays(allocate<double>(worker, model.paths.count)),
          powers(allocate<double>(worker, model.paths.count)) {}

    Index begin(Index d) const { return d ? ends[d - 1] : 0; }
    Index index(Index p) const { return keys[p].path; }  // in the model
    double doppler(Index p) const { return dopplers[keys[p].path]; }
    Cx<T> gain(Index pair, Index p) const { return gains[pair * count + p]; }
    // exp(j 2 pi h delay / M)
    const Cx<T> *ramp(Index d) const { return ramps.data + d * ramp_size; }

    // The path's phase at the first sample of each slot of a strip, and zero past the last slot.
    C slot_phases(Index p, Index s) const {
        const double first = model.start + s * W * model.period - keys[p].delay;
        return phasor_ramp<T>(doppler(p) * first, doppler(p) * model.period) *
               first_lanes<T>(model.N - s * W);
    }

    // Returns whether the delays, or the paths at each, differ from those of the frame before.
    bool select(Index frame) {
        const Index P = model.paths.count;
        const Cx<double> *given = (const Cx<double> *)model.paths.gains + frame * pairs * P;
        dopplers = model.paths.dopplers + frame * P;
        bool is_sorted = true;
        count = 0;
        for (Index p = 0; p < P; p++) {
            const double delay = model.paths.delays[frame * P + p];
            bool is_active_path = false;
            for (Index pair = 0; pair < pairs && !is_active_path; pair++)
                is_active_path = norm(given[pair * P + p]) > 0;
            if (!is_active_path || (!model.is_frozen && fabs(delay) >= model.length)) continue;
            is_sorted &= !count || keys[count - 1].delay <= delay;
            keys[count++] = {delay, p};
        }
        if (!is_sorted) qsort(keys, count, sizeof *keys, compare);
        memset(powers, 0, count * sizeof *powers);
        for (Index pair = 0; pair < pairs; pair++)
            for (Index p = 0; p < count; p++) {
                const Cx<double> gain = given[pair * P + keys[p].path];
                gains[pair * count + p] = cast<T>(gain), powers[p] += norm(gain) / model.n_rx;
            }
        if (weights.are_given) weights.select(frame), weigh_powers();
        Index distinct = 0;
        bool differs = false;
        for (Index p = 0; p < count; p++) {
            if (p + 1 < count && keys[p + 1].delay == keys[p].delay) continue;
            differs |= delays[distinct] != keys[p].delay || ends[distinct] != p + 1;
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

    // Turns to a strip of slots, for responses in which path p counts with `shares[p * terms + q]`.
    void turn_to(Index s, const Cx<T> *shares, Index terms) {
        C *turned = phases.reserve(worker, terms * count);
        for (Index p = 0; p < count; p++) {
            const C phase = slot_phases(p, s);
            for (Index q = 0; q < terms; q++) turned[q * count + p] = phase * shares[p * terms + q];
        }
    }

    // A receive antenna's responses in that strip, by term q, stream and subcarrier.
    void respond_to(Index s, Index receiver, Index terms, C *out) {
        for (Index q = 0; q < terms; q++, out += model.n_tx * model.M)
            weights.combine(out, s, [&](Index antenna, C *response) {
                checkpoint_every(8, responses++, worker);
                respond_at(receiver * model.antennas + antenna, phases.data + q * count, response);
            });
    }

    // All of those, by strip and receive antenna.
    void respond(const Cx<T> *shares, Index terms, C *out) {
        for (Index s = 0; s * W < model.N; s++) {
            turn_to(s, shares, terms);
            for (Index r = 0; r < model.n_rx; r++, out += terms * model.n_tx * model.M)
                respond_to(s, r, terms, out);
        }
    }
};

}  // namespace
