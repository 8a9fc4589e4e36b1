// Finds the rows of a frame whose estimates are far worse than the frame's variance says.
//
// A null that moves through the channel's response erases one direction of the signal, which lives
// in a few neighbouring rows. A variance averaged over the frame cannot know which.
#pragma once

#include "detection/linear/cell_layout.hpp"

namespace {

template <class T> class WeakRows {
    using V = Vec<T>;
    static constexpr int W = LANES<T>;
    static constexpr Index REACH_CELLS = 24;  // a row is judged with about these on each side
    // In standard deviations: what a healthy frame hardly ever shows, and what counts from then on.
    // Where nothing is fed back, a false alarm costs little, and less is enough.
    static constexpr double FIRST_SIGN = 4.5, LATER_SIGN = 2, FINAL_SIGN = 3;
    struct State {
        bool is_suspect, is_found;
        double sign;
    };
    bool lie_in_lanes;  // the frame's rows are the plane's columns
    Index count, length;
    V *sums, *trusts;
    State *state;

  public:
    WeakRows(Worker &worker, const CellLayout &layout, bool is_wanted)
        : lie_in_lanes(layout.row_step == 1 && layout.rows > 1),
          count(is_wanted * (lie_in_lanes ? layout.columns : layout.rows)),
          length(lie_in_lanes ? layout.rows : layout.columns),
          sums(allocate<V>(worker, count + 1)),
          trusts(allocate<V>(worker, count / W + 1)),
          state(allocate<State>(worker, 1)) {}

    void begin_frame() const { *state = {false, false, FIRST_SIGN}; }
    void end_frame() const { state->sign = FINAL_SIGN; }
    void forget() const { state->is_found = false; }
    bool any() const { return state->is_found; }

    // Where the denoiser is to add each row's misfit, unless the sums by column are just those.
    V *cleared_sums() const {
        return count && !lie_in_lanes ? (V *)memset(sums, 0, count * sizeof(V)) : nullptr;
    }

    // The share of the frame's precision that these cells keep.
    INLINE V trust(Index strip, Index row) const {
        return lie_in_lanes ? trusts[strip] : splat<V>(((const T *)trusts)[row]);
    }

    // `usual` is the misfit of a cell that the frame's own correction accounts for.
    bool find(const V *by_column, double usual) const {
        const Index reach = REACH_CELLS / length + 1, span = 2 * reach + 1;
        if (count < 2 * span) return false;
        const T *misfits = (const T *)(lie_in_lanes ? by_column : sums);
        for (Index row = 0; !lie_in_lanes && row < count; row++)
            ((T *)sums)[row] = sum_lanes(sums[row]);
        const double scale = 1 / (usual * span * length), deviation = 1 / sqrt(span * length);
        T *ratios = (T *)trusts;
        double window = 0, peak = 0;
        for (Index row = -reach; row <= reach; row++) window += misfits[wrap(row, count)];
        for (Index row = 0; row < count; row++) {
            ratios[row] = T(window * scale), peak = larger(peak, window);
            const Index next = row + reach + 1, last = row - reach;
            window += double(misfits[next < count ? next : next - count]) -
                      misfits[last < 0 ? last + count : last];
        }
        state->is_suspect |= peak * scale > 1 + state->sign * deviation;
        if (!state->is_suspect) return false;
        for (Index row = 0; row < round_up(count, W); row++) {
            // An error past a decision boundary is measured from the wrong point, and looks less.
            const double ratio = row < count ? ratios[row] : 0;
            const bool is_weak = ratio > 1 + LATER_SIGN * deviation;
            ratios[row] = is_weak ? T(1 / (ratio * smaller(ratio * sqrt(ratio), 3.0))) : 1;
            state->is_found |= is_weak;
        }
        return state->is_found;
    }
};

}  // namespace
