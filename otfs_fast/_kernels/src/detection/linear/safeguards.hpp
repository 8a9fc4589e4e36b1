// What EP's loop does beyond its equations. The safeguards that
// solve part of a frame on its own are in seam.hpp, split_row.hpp and data_cells.hpp.
#pragma once

#include "modulation/cell_layout.hpp"
#include "detection/linear/linear.h"

namespace {

INLINE bool is_iterated(const EpJob &job) { return job.iterations > 1 || job.earlier_estimates; }

// Antennas are taken together from this squared correlation of their channels on.
INLINE double least_coupling(const EpJob &job) { return job.safeguards ? job.tuning.coupling : 0; }

// How wrong EP's solves may be, as a share of the error that the estimates have anyway.
INLINE double solve_error(const EpJob &job) {
    return job.tuning.solve_error / pow(larger(job.problem.alphabet.bits, 2), 2);
}

// The least noise that EP on spread symbols assumes, as a share of the channel's power. With less,
// each step is zero forcing, which leaves the errors that the channel nearly erases where they are.
INLINE double least_noise(const EpJob &job) {
    return job.safeguards & NOISE_FLOOR && is_iterated(job) ? job.tuning.least_noise : 0;
}

// On OFDM a dense constellation's few faded cells go on improving while the rest stand still.
INLINE double tolerance_of(const EpJob &job) {
    const bool has_stragglers = job.per_cell && job.problem.alphabet.bits > 4;
    return job.tolerance *
           (has_stragglers && job.safeguards & STRAGGLERS ? job.tuning.stragglers : 1);
}

// What is held against the tolerance: the means' mean square step, which counts for less the more
// uncertain they are. A frame that noise leaves many errors in would otherwise creep on to no gain.
// The variance is the surest stream's, since a weak one hardly moves while a strong one is
// cancelled.
INLINE double movement(const EpJob &job, double step, double variance) {
    return job.safeguards ? step / (1 + job.tuning.haste * variance) : step;
}

// Whether damping still took more than the noise off a stream's variance. Streams on their own
// cells leak into a few of each other's, whose errors a shared variance hides, so no mean need
// move.
INLINE bool is_cancelling(const EpJob &job, double fall) {
    return job.are_streams_apart && fall > 1;
}

// Where a variance has just been corrected, the few symbols at fault are stragglers too.
INLINE double movement_if_corrected(const EpJob &job, double movement) {
    return job.safeguards & STRAGGLERS ? movement / job.tuning.stragglers : movement;
}

// The iteration whose estimates had the least squared error.
struct BestIterate {
    double error = INFINITY;

    // Whether to set these estimates aside as the best yet, or at the end to take those back.
    bool swaps_with(const EpJob &job, double latest, bool goes_on) {
        const bool swaps = goes_on ? latest<error : latest>(1 + job.tuning.drift) * error;
        error = smaller(error, latest);
        return swaps && job.safeguards & BEST_ITERATE;
    }
};

// Checks the estimates' variance against their residuals: the denoiser's expected squared errors,
// over that variance. EP otherwise takes each variance from the last on trust.
//
// It also finds weak rows. A null that moves through the channel's response erases one direction of
// the signal, which lives in a few neighbouring rows. A frame's variance cannot know which.
template <class T> class Residuals {
    using V = Vec<T>;
    static constexpr int W = LANES<T>;
    // A row is judged with about `reach_cells` on each side. In standard deviations, `first_sign`
    // is what a healthy frame hardly ever shows, and `later_sign` what counts from then on.
    const Tuning *tuning;
    bool lie_in_lanes;  // the frame's rows are the plane's columns
    bool measures, is_suspect;
    Index strips, count, length;
    V *sums, *trusts;

    // An error past a decision boundary is measured from the wrong point, and looks less.
    double distrust(double ratio) const {
        return smaller(pow(ratio, tuning->distrust_power), tuning->most_distrust);
    }

    bool find_weak_rows() {
        const Index reach = Index(tuning->reach_cells) / length + 1, span = 2 * reach + 1;
        if (count < 2 * span) return false;
        const T *residuals = (const T *)(lie_in_lanes ? by_column : sums);
        for (Index row = 0; !lie_in_lanes && row < count; row++)
            ((T *)sums)[row] = sum_lanes(sums[row]);
        const double scale = 1 / (excess * span * length), deviation = 1 / sqrt(span * length);
        T *ratios = (T *)trusts;
        double window = 0, peak = 0;
        for (Index row = -reach; row <= reach; row++) window += residuals[wrap(row, count)];
        for (Index row = 0; row < count; row++) {
            ratios[row] = T(window * scale), peak = larger(peak, window);
            const Index next = row + reach + 1, last = row - reach;
            window += double(residuals[next < count ? next : next - count]) -
                      residuals[last < 0 ? last + count : last];
        }
        is_suspect |= peak * scale > 1 + tuning->first_sign * deviation;
        bool is_found = false;
        for (Index row = 0; is_suspect && row < round_up(count, W); row++) {
            const double ratio = row < count ? ratios[row] : 0;
            const bool is_weak = ratio > 1 + tuning->later_sign * deviation;
            ratios[row] = is_weak ? T(1 / (ratio * distrust(ratio))) : 1;
            is_found |= is_weak;
        }
        return is_found;
    }

  public:
    V *by_column;  // summed, by the denoiser
    double
        excess;  // the frame's measured variance over its claimed one; 1 unless that is significant
    bool has_weak_rows;

    Residuals(Worker &worker, const EpJob &job, const CellLayout &layout, bool judges_rows)
        : tuning(&job.tuning),
          lie_in_lanes(layout.row_step == 1 && layout.rows > 1),
          measures(job.safeguards & MEASURED_VARIANCE),
          strips(ceil_div(layout.columns, W)),
          count((judges_rows && job.safeguards & WEAK_ROWS) *
                (lie_in_lanes ? layout.columns : layout.rows)),
          length(lie_in_lanes ? layout.rows : layout.columns),
          sums(allocate<V>(worker, count + 1)),
          trusts(allocate<V>(worker, count / W + 1)),
          by_column(allocate<V>(worker, strips)) {}

    void begin_frame() { is_suspect = has_weak_rows = false; }

    // Where the denoiser is to add each row's residuals, unless the sums by column are just those.
    V *cleared_sums() const {
        return count && !lie_in_lanes ? (V *)memset(sums, 0, count * sizeof(V)) : nullptr;
    }

    // The share of the frame's precision that these cells keep, if there are weak rows.
    INLINE V trust(Index strip, Index row) const {
        return lie_in_lanes ? trusts[strip] : splat<V>(((const T *)trusts)[row]);
    }

    // Whether they contradict the variance. Each of the `cells` has these degrees of freedom.
    bool contradict(double cells, double freedom) {
        double ratio = 0;
        for (Index s = 0; s < strips; s++) ratio += sum_lanes(by_column[s]) / cells;
        const double chance = 4 * sqrt(2 / (freedom * cells));  // a chi-square's four deviations
        excess = measures && ratio > 1 + tuning->least_excess + chance ? ratio : 1;
        has_weak_rows = find_weak_rows();
        return excess > 1 || has_weak_rows;
    }
};

}  // namespace
