// Rows of the time-domain channel matrix, straight from the paths. Each lane is its own system:
// a slot of one frame, or a whole frame.
#pragma once

#include "channel/interpolator.hpp"
#include "detection/problem.h"
#include "shared/plane.hpp"

namespace {

template <class T> class TapRows {
    using V = Vec<T>;
    using C = CVec<T>;
    static constexpr int W = LANES<T>;
    struct Term {
        V weight;
        Index tap;
        bool is_first;  // for its tap: it assigns, so rows need no clearing
    };
    Worker &worker;
    const BandedModel &model;
    const Problem &problem;
    Index earliest, coarse_count;
    int fine_bits;
    // A path's gain at any time is the product of two table entries, so no error builds up.
    C *coarse, *fine;
    V *weights;
    Term *terms;
    Index *term_ends;
    bool *is_reached, has_gaps;
    int lanes;
    Index offsets[W];
    const Cx<T> *streams[W];

    // The continuous model: each run of paths with the same delays has its pulse at every lag.
    const Fft<T> fft;
    C *pulses;
    V *ceil_delays;
    Index *run_ends, runs;

    void add_pulse(Index p, Index frame, Index frame_step) {
        const Index P = model.paths.count, M = model.M;
        Wide<T> delays = {};
        bool repeats = p > 0;
        for (int i = 0; i < lanes; i++) {
            const double *own = model.paths.delays + (frame + i * frame_step) * P + p;
            delays[i] = *own, repeats = repeats && own[-1] == *own;
        }
        runs -= repeats;
        run_ends[runs++] = p + 1;
        if (repeats) return;
        C *pulse = pulses + (runs - 1) * M;
        for (Index m = 0; m < M; m++)
            pulse[m] = wide_phasor<T>(delays * (double(2 * m < M ? -m : M - m) / M)) * T(1.0 / M);
        fft.template run<INVERSE>(pulse);
        for (int i = 0; i < lanes; i++) lane(ceil_delays[runs - 1], i) = T(ceil(delays[i]));
    }

    void read_pulses(const C *slow, const C *fast, const int32_t *reach, C *taps) const {
        for (Index run = 0, p = 0; run < runs; p = run_ends[run++]) {
            const V integer_delay = ceil_delays[run];
            const V is_active_path =
                ((integer_delay >= T(reach[0])) & (integer_delay <= T(reach[1]))) ? splat<V>(1)
                                                                                  : V{};
            if (!lanes_above(is_active_path, V{})) continue;
            C gain = {};
            for (; p < run_ends[run]; p++) add_product(gain, slow[p], fast[p]);
            gain = gain * is_active_path;
            for (Index j = 0; j < model.M; j++)
                add_product(taps[j], gain, pulses[run * model.M + j]);
        }
    }

    C window[W];  // the next W received samples of each lane
    Index window_start;

    void fetch_samples(Index time) {
        C tile[W] = {};
        for (int i = 0; i < lanes; i++) {
            const Index at = offsets[i] + time;
            if (at >= 0) tile[i] = load_complex(streams[i] + at, problem.observed - at);
            for (Index j = -at; at < 0 && j < smaller<Index>(W, problem.observed - at); j++)
                set_lane(tile[i], j, streams[i][at + j]);
        }
        Plane<T>::transpose_tile(tile, window);
        window_start = time;
    }

    Index first_tap_from(Index delay) const {
        Index low = 0, high = model.taps;
        while (low < high) {
            Index middle = (low + high) / 2;
            if (model.tap_delays[middle] < delay)
                low = middle + 1;
            else
                high = middle;
        }
        return low;
    }

  public:
    const Index width;  // entries in a row

    TapRows(Worker &worker, const BandedModel &model, const Problem &problem)
        : worker(worker),
          model(model),
          problem(problem),
          fft(worker, model.reaches ? model.M : 1),
          width(model.folds * model.taps) {
        Index latest = earliest = model.times[0];
        for (Index i = 0; i < model.rows * model.folds; i++)
            earliest = smaller(earliest, model.times[i]), latest = larger(latest, model.times[i]);
        for (fine_bits = 0; (Index(1) << 2 * fine_bits) < latest - earliest;) fine_bits++;
        coarse_count = ((latest - earliest) >> fine_bits) + 1;
        const Index P = model.paths.count;
        coarse = allocate<C>(worker, coarse_count * P), fine = allocate<C>(worker, P << fine_bits);
        weights = allocate<V>(worker, model.taps);
        terms = allocate<Term>(worker, P * smaller<Index>(model.taps, W * 2 * HALF_TAPS));
        term_ends = allocate<Index>(worker, P), is_reached = allocate<bool>(worker, model.taps);
        if (!model.reaches) return;
        pulses = allocate<C>(worker, P * model.M);
        ceil_delays = allocate<V>(worker, P), run_ends = allocate<Index>(worker, P);
    }

    // Lane i is frame `frame + i * frame_step`, starting at slot `slot + i * slot_step`.
    void select(int count, Index frame, Index frame_step, Index slot, Index slot_step) {
        const Index P = model.paths.count;
        lanes = count, window_start = earliest - W;
        for (int i = 0; i < count; i++) {
            offsets[i] = (slot + i * slot_step) * model.slot_period;
            streams[i] = (const Cx<T> *)problem.y + (frame + i * frame_step) * problem.observed;
        }
        Index used = runs = 0;
        memset(is_reached, 0, model.taps);
        for (Index p = 0; p < P; p++) {
            checkpoint_every(64, p, worker);
            Wide<T> dopplers = {}, origins = {};
            C gains = {};
            memset(weights, 0, model.taps * sizeof(V));
            for (int i = 0, end = 0; i < count; i = end) {
                const double delay = model.paths.delays[(frame + i * frame_step) * P + p];
                for (;
                     end < count && model.paths.delays[(frame + end * frame_step) * P + p] == delay;
                     end++) {
                    const Index at = (frame + end * frame_step) * P + p;
                    dopplers[end] = model.paths.dopplers[at],
                    origins[end] = offsets[end] + earliest - delay;
                    set_lane(gains, end, cast<T>(((const Cx<double> *)model.paths.gains)[at]));
                }
                if (model.reaches) continue;
                const V sharing = first_lanes<T>(end) - first_lanes<T>(i);
                const DelayFilter filter(delay);
                for (Index j = first_tap_from(filter.first);
                     j < model.taps && model.tap_delays[j] < filter.first + filter.count; j++)
                    weights[j] += sharing * T(filter.weights[model.tap_delays[j] - filter.first]);
            }
            for (Index j = 0; j < model.taps; j++)
                if (lanes_above(magnitude(weights[j]), V{}))
                    terms[used++] = {weights[j], j, !is_reached[j]}, is_reached[j] = true;
            term_ends[p] = used;
            if (model.reaches) add_pulse(p, frame, frame_step);
            for (Index i = 0; i < Index(1) << fine_bits; i++)
                fine[i * P + p] = wide_phasor<T>(dopplers * double(i));
            for (Index i = 0; i < coarse_count; i++)
                coarse[i * P + p] =
                    wide_phasor<T>(dopplers * (origins + double(i << fine_bits))) * gains;
        }
        has_gaps = memchr(is_reached, 0, model.taps) != nullptr;
    }

    const int32_t *columns(Index row) const { return model.columns + row * width; }

    // Fills `entries` and returns the row's received sample.
    INLINE C read(Index row, C *__restrict entries) {
        const Index P = model.paths.count;
        if (has_gaps) memset(entries, 0, width * sizeof(C));
        for (Index fold = 0; fold < model.folds; fold++) {
            const Index time = model.times[row * model.folds + fold] - earliest;
            const C *slow = coarse + (time >> fine_bits) * P,
                    *fast = fine + (time & ((1 << fine_bits) - 1)) * P;
            C *taps = entries + fold * model.taps;
            if (model.reaches) {
                read_pulses(slow, fast, model.reaches + 2 * (row * model.folds + fold), taps);
                continue;
            }
            for (Index p = 0, term = 0; p < P; p++) {
                const C gain = slow[p] * fast[p];
                for (const Index end = term_ends[p]; term < end; term++) {
                    const Term &part = terms[term];
                    taps[part.tap] =
                        part.is_first ? gain * part.weight : taps[part.tap] + gain * part.weight;
                }
            }
        }
        for (Index j = 0; row < model.weighted_rows && j < width; j++)
            entries[j] = entries[j] * cast<T>(((const Cx<double> *)model.weights)[row * width + j]);
        const Index time = model.times[row * model.folds];
        if (time < window_start || time >= window_start + W) fetch_samples(time);
        // What the first slot sends ahead of time zero is never received.
        for (Index j = 0; offsets[0] + time < 0 && j < width; j++)
            for (int i = 0; i < lanes && offsets[i] + time < 0; i++) set_lane(entries[j], i, {});
        return window[time - window_start];
    }
};

}  // namespace
