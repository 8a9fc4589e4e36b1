// Rows of the time-domain channel matrix, straight from the paths. Each lane is its own system:
// a slot of one frame, or a whole frame.
#pragma once

#include "detectors.h"
#include "interpolator.hpp"

namespace {

template <class T> class TapRows {
    using V = Vec<T>;
    using C = CVec<T>;
    static constexpr int W = LANES<T>;
    struct Term {
        V weight;
        Index tap;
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
    int lanes;
    Index offsets[W];
    const Cx<T> *streams[W];

    Index first_tap_from(Index delay) const {
        Index low = 0, high = model.taps;
        while (low < high) {
            Index middle = (low + high) / 2;
            if (model.tap_delays[middle] < delay) low = middle + 1;
            else high = middle;
        }
        return low;
    }

  public:
    const Index width;  // entries in a row

    TapRows(Worker &worker, const BandedModel &model, const Problem &problem)
        : worker(worker), model(model), problem(problem), width(model.folds * model.taps) {
        Index latest = earliest = model.times[0];
        for (Index i = 0; i < model.rows * model.folds; i++)
            earliest = smaller(earliest, model.times[i]), latest = larger(latest, model.times[i]);
        for (fine_bits = 0; (Index(1) << 2 * fine_bits) < latest - earliest;) fine_bits++;
        coarse_count = ((latest - earliest) >> fine_bits) + 1;
        const Index P = model.paths.count;
        coarse = allocate<C>(worker, coarse_count * P), fine = allocate<C>(worker, P << fine_bits);
        weights = allocate<V>(worker, model.taps);
        terms = allocate<Term>(worker, P * smaller<Index>(model.taps, W * 2 * HALF_TAPS));
        term_ends = allocate<Index>(worker, P);
    }

    // Lane i is frame `frame + i * frame_step`, starting at slot `slot + i * slot_step`.
    void select(int count, Index frame, Index frame_step, Index slot, Index slot_step) {
        const Index P = model.paths.count;
        lanes = count;
        for (int i = 0; i < count; i++) {
            offsets[i] = (slot + i * slot_step) * model.slot_period;
            streams[i] = (const Cx<T> *)problem.y + (frame + i * frame_step) * problem.observed;
        }
        Index used = 0;
        for (Index p = 0; p < P; p++) {
            checkpoint_every(64, p, worker);
            Wide<T> dopplers = {}, origins = {};
            C gains = {};
            memset(weights, 0, model.taps * sizeof(V));
            for (int i = 0, end = 0; i < count; i = end) {
                const double delay = model.paths.delays[(frame + i * frame_step) * P + p];
                for (; end < count && model.paths.delays[(frame + end * frame_step) * P + p] == delay; end++) {
                    const Index at = (frame + end * frame_step) * P + p;
                    dopplers[end] = model.paths.dopplers[at], origins[end] = offsets[end] + earliest - delay;
                    set_lane(gains, end, cast<T>(((const Cx<double> *)model.paths.gains)[at]));
                }
                const V sharing = first_lanes<T>(end) - first_lanes<T>(i);
                const DelayFilter filter(delay);
                for (Index j = first_tap_from(filter.first); j < model.taps && model.tap_delays[j] < filter.first + filter.count; j++)
                    weights[j] += sharing * T(filter.weights[model.tap_delays[j] - filter.first]);
            }
            for (Index j = 0; j < model.taps; j++)
                if (lanes_above(magnitude(weights[j]), V{})) terms[used++] = {weights[j], j};
            term_ends[p] = used;
            for (Index i = 0; i < Index(1) << fine_bits; i++) fine[i * P + p] = wide_phasor<T>(dopplers * double(i));
            for (Index i = 0; i < coarse_count; i++)
                coarse[i * P + p] = wide_phasor<T>(dopplers * (origins + double(i << fine_bits))) * gains;
        }
    }

    const int32_t *columns(Index row) const { return model.columns + row * width; }

    // Fills `entries` and returns the row's received sample.
    INLINE C read(Index row, C *__restrict entries) const {
        const Index P = model.paths.count;
        for (Index j = 0; j < width; j++) entries[j] = C{};
        for (Index fold = 0; fold < model.folds; fold++) {
            const Index time = model.times[row * model.folds + fold] - earliest;
            const C *slow = coarse + (time >> fine_bits) * P, *fast = fine + (time & ((1 << fine_bits) - 1)) * P;
            C *taps = entries + fold * model.taps;
            for (Index p = 0, term = 0; p < P; p++) {
                const C gain = slow[p] * fast[p];
                for (; term < term_ends[p]; term++) taps[terms[term].tap] += gain * terms[term].weight;
            }
        }
        const Index time = model.times[row * model.folds];
        Cx<T> samples[W] = {};
        if (time >= 0) {
            for (int i = 0; i < lanes; i++) samples[i] = streams[i][offsets[i] + time];
            return load_complex(samples, W);
        }
        // What the first slot sends ahead of time zero is never received.
        for (int i = 0; i < lanes; i++) {
            if (offsets[i] + time >= 0) samples[i] = streams[i][offsets[i] + time];
            else for (Index j = 0; j < width; j++) set_lane(entries[j], i, {});
        }
        return load_complex(samples, W);
    }
};

}  // namespace
