// The symbol side of expectation propagation, for one antenna's frame: it takes the linear step's
// Gaussian estimates and returns Gaussian priors for the next one.
#pragma once

#include "detection/linear/cell_layout.hpp"
#include "detection/linear/linear.h"
#include "detection/linear/weak_rows.hpp"
#include "shared/alphabet.hpp"

namespace {

// Beyond chance, estimates may be this much worse than they claim before they are corrected.
constexpr double TRUSTED_MISFIT = 1.05;

// A few rows that still move would be lost in the frame's mean, so their own counts this much.
constexpr double WEIGHT_OF_ENDS = 0.2;

// Which cells share a variance, in each direction.
enum class Pooling {
    WHOLE_FRAME,
    DATA_CELLS,  // the frame's data cells; known cells keep their values as priors
    PER_COLUMN,  // of the plane
    PER_CELL,
};

// The columns at each end of a pooled frame that keep their own variance.
struct Ends {
    Index head, tail;
    explicit operator bool() const { return head || tail; }
};

// Known cells: the value, and in the real part of `is_data` a one for every other cell.
template <class T> struct KnownCells {
    Plane<T> values, is_data;
    Index data_count;

    KnownCells(Worker &worker, const Problem &problem, const CellLayout &layout, Index offset)
        : values(worker, problem.is_data ? layout.rows : 0, layout.columns),
          is_data(worker, values.rows, layout.columns),
          data_count(layout.cells()) {
        for (Index row = 0; row < values.rows; row++)
            for (Index column = 0; column < layout.columns; column++) {
                const Index cell = offset + layout.cell(row, column);
                if (problem.is_data[cell])
                    is_data.set(row, column, {1, 0});
                else
                    values.set(row, column, ((const Cx<T> *)problem.known)[cell]), data_count--;
            }
    }
};

template <class T> class Beliefs {
    using V = Vec<T>;
    using C = CVec<T>;
    static constexpr int W = LANES<T>;
    const EpJob *job;
    const Symbols<T> *symbols;
    const KnownCells<T> *known;
    Pooling pooling;
    T dimensions;  // in a real-valued model a variance counts double
    Plane<T> posterior, earlier, kept;
    bool was_corrected = false;
    V *prior_llr, *spread, *kept_precision, *least_precision;
    V *misfit;  // by column: the estimates' squared errors over their variance, summed
    WeakRows<T> weak_rows;
    T *mean_trust;  // of the rows, weighted by their posterior variances

    V between_ends(Index s) const {
        return first_lanes<T>(layout.columns - apart->tail - s * W) -
               first_lanes<T>(apart->head - s * W);
    }

    void pool_between_ends() const {
        T *own = (T *)spread;
        const Index first = apart->head, last = layout.columns - apart->tail;
        const double known_columns = double(layout.cells() - known->data_count) / layout.rows;
        double total = 1e-30, trusted = 1e-30;
        for (Index column = first; column < last; column++) {
            total += own[column];
            if (weak_rows.any())
                trusted += own[column] * weak_rows.trust(column / W, 0)[column % W];
        }
        if (weak_rows.any()) *mean_trust = T(trusted / total);
        const T pooled = T(total / larger(last - first - known_columns, 1.0));
        for (Index column = first; column < last; column++) own[column] = pooled;
    }

    // Returns how far the posterior means moved, as a mean square.
    template <bool Observed> double denoise_with(const V *precisions, bool are_per_cell) const {
        const Symbols<T> alphabet = *symbols;
        const Index rows = layout.rows;
        const bool has_known = known->values.rows, per_cell = pooling == Pooling::PER_CELL;
        const Posterior<T> blind =
            Observed ? Posterior<T>{} : alphabet.posterior(C{}, V{}, nullptr);
        const bool is_uneven = Observed && weak_rows.any();
        V *by_row = Observed ? weak_rows.cleared_sums() : nullptr;
        double moved = 0, moved_at_ends = 0, pooled = 0, trusted = 0;
        for (Index s = 0; s < posterior.strips; s++) {
            C *means = posterior.strip(s);
            const C *estimates = estimate.strip(s);
            V total = {}, step = {}, errors = {}, doubt = {};
            const V inside = first_lanes<T>(layout.columns - s * W);
            for (Index row = 0; row < rows; row++) {
                const V *prior = prior_llr ? prior_llr + (s * rows + row) * alphabet.bits : nullptr;
                const V claimed = Observed ? precisions[are_per_cell ? s * rows + row : s] : V{};
                const V weight = is_uneven ? claimed * weak_rows.trust(s, row) : claimed;
                Posterior<T> belief = blind;
                if (Observed || prior)
                    belief =
                        alphabet.posterior(Observed ? estimates[row] * weight : C{}, weight, prior);
                V error = Observed ? norm(estimates[row] - belief.mean) + belief.variance : V{};
                if (has_known) {
                    const V is_data = known->is_data.strip(s)[row].re;
                    error *= is_data;
                    belief.mean = belief.mean * is_data + known->values.strip(s)[row];
                    belief.variance *= is_data;
                }
                step += norm(belief.mean - means[row]);
                means[row] = belief.mean, total += belief.variance, errors += error * claimed;
                if (by_row) by_row[row] += inside > 0 ? error * claimed : V{};
                if (is_uneven) doubt += belief.variance * weak_rows.trust(s, row);
                if (per_cell) spread[s * rows + row] = belief.variance;
            }
            total = inside > 0 ? total * (dimensions / rows) : V{};
            if (!per_cell) spread[s] = total;
            misfit[s] = inside > 0 ? errors * dimensions : V{};
            moved += sum_lanes(inside > 0 ? step : V{}), pooled += sum_lanes(total);
            if (*apart) moved_at_ends += sum_lanes(inside - between_ends(s) > 0 ? step : V{});
            trusted += sum_lanes(inside > 0 ? doubt : V{}) * (dimensions / rows);
        }
        *mean_trust = is_uneven && pooled > 0 ? T(trusted / pooled) : 1;
        pooled /= layout.columns;
        if (pooling == Pooling::DATA_CELLS)
            pooled *= double(layout.cells()) / larger<Index>(known->data_count, 1);
        if (*apart) pool_between_ends();
        for (Index i = 0; i < posterior.strips * depth; i++) {
            if (is_pooled() && !*apart) spread[i] = splat<V>(pooled);
            spread[i] = larger(spread[i], splat<V>(1e-9));
        }
        const Index ends = larger<Index>(apart->head + apart->tail, 1);
        return larger(moved / layout.cells(), WEIGHT_OF_ENDS * moved_at_ends / (ends * rows));
    }

    // EP takes each variance from the last on trust. Once one is too small, the denoiser is sure of
    // wrong symbols and the next is smaller still, until the frame is lost. So a variance that the
    // estimates contradict is replaced by the measured one: a step of expectation-maximization.
    bool lower_precisions() const {
        const double count = larger<Index>(known->data_count, 1);
        double ratio = 0;
        for (Index s = 0; s < mean.strips; s++) ratio += sum_lanes(misfit[s]) / count;
        const bool is_off = ratio > TRUSTED_MISFIT + 4 * sqrt(dimensions / count);
        const bool has_weak_rows = weak_rows.find(misfit, is_off ? ratio : 1);
        for (Index s = 0; (is_off || has_weak_rows) && s < mean.strips; s++) {
            V own = splat<V>(is_off ? ratio : 1);
            if (pooling == Pooling::PER_COLUMN) {
                if (is_off) own = larger(misfit[s] / T(layout.rows), splat<V>(1));
                if (has_weak_rows) own = larger(own, T(is_off ? ratio : 1) / weak_rows.trust(s, 0));
            }
            for (Index i = s * depth; i < (s + 1) * depth; i++)
                precision[i] =
                    larger(precision[i] / own, smaller(precision[i], least_precision[i]));
        }
        if (pooling == Pooling::PER_COLUMN) weak_rows.forget();
        return is_off || has_weak_rows;
    }

    void read_prior(Index first_cell) const {
        const int bits = symbols->bits;
        const Index step = layout.column_step * bits;
        for (Index s = 0; s < mean.strips; s++)
            for (Index row = 0; row < layout.rows; row++) {
                const T *in = (const T *)job->prior + (first_cell + layout.cell(row, s * W)) * bits;
                T *out = (T *)(prior_llr + (s * layout.rows + row) * bits);
                for (int bit = 0; bit < bits; bit++)
                    for (Index i = 0; i < smaller<Index>(W, layout.columns - s * W); i++)
                        out[bit * W + i] = in[i * step + bit];
            }
    }

    // Takes up an earlier run's last estimates, with their precisions pooled as ours are.
    void resume(Index first_cell) {
        layout.read(estimate, (const Cx<T> *)job->earlier_estimates + first_cell);
        const T *given = (const T *)job->earlier_precisions + first_cell;
        double pooled = 0;
        for (Index column = 0; column < layout.columns; column++) {
            double total = 0;
            for (Index row = 0; row < layout.rows; row++) {
                const T value = given[layout.cell(row, column)];
                if (depth > 1) lane(precision[column / W * depth + row], column % W) = value;
                total += value;
            }
            if (depth == 1) lane(precision[column / W], column % W) = T(total / layout.rows);
            pooled += total;
        }
        for (Index s = 0; is_pooled() && !*apart && s < mean.strips; s++)
            precision[s] = splat<V>(pooled / layout.cells());
        denoise();
        feed_back(1);
    }

  public:
    CellLayout layout;
    const Ends *apart;
    Index depth;              // variances in each strip: one, or one a row
    Plane<T> mean, estimate;  // to and from the linear step
    V *variance, *precision;  // of those two

    Beliefs(Worker &worker, const EpJob &job, const Symbols<T> &symbols, const KnownCells<T> &known,
            const CellLayout &layout, Pooling pooling, bool is_real, const Ends *apart)
        : job(&job),
          symbols(&symbols),
          known(&known),
          pooling(pooling),
          dimensions(is_real ? 2 : 1),
          posterior(worker, layout.rows, layout.columns),
          earlier(worker, job.iterations > 1 ? layout.rows : 0, layout.columns),
          kept(worker, job.iterations > 1 ? layout.rows : 0, layout.columns),
          weak_rows(worker, layout,
                    pooling == Pooling::DATA_CELLS || pooling == Pooling::PER_COLUMN),
          mean_trust(allocate<T>(worker, 1)),
          layout(layout),
          apart(apart),
          depth(pooling == Pooling::PER_CELL ? layout.rows : 1),
          mean(worker, layout.rows, layout.columns),
          estimate(worker, layout.rows, layout.columns) {
        const Index strips = mean.strips;
        prior_llr = job.prior ? allocate<V>(worker, strips * layout.rows * symbols.bits) : nullptr;
        spread = allocate<V>(worker, strips * depth), misfit = allocate<V>(worker, strips);
        variance = allocate<V>(worker, strips * depth);
        precision = allocate<V>(worker, strips * depth);
        kept_precision = allocate<V>(worker, strips * depth);
        least_precision = allocate<V>(worker, strips * depth);
    }

    bool is_pooled() const {
        return pooling == Pooling::WHOLE_FRAME || pooling == Pooling::DATA_CELLS;
    }

    // `first_cell` counts through the whole batch.
    void begin(Index first_cell) {
        was_corrected = false;
        if (prior_llr) read_prior(first_cell);
        weak_rows.begin_frame();
        memset(least_precision, 0, mean.strips * depth * sizeof(V));
        denoise_with<false>(nullptr, false);
        memcpy(mean.data, posterior.data, mean.strips * mean.height * sizeof(C));
        memcpy(variance, spread, mean.strips * depth * sizeof(V));
        if (job->earlier_estimates) resume(first_cell);
    }

    // Returns how far the posterior means moved, as a mean square.
    double denoise() {
        const bool per_cell = pooling == Pooling::PER_CELL;
        // A correction tends to recur, and the way there and back is no progress.
        const Index bytes = was_corrected ? earlier.strips * earlier.height * sizeof(C) : 0;
        memcpy(earlier.data, posterior.data, bytes);
        weak_rows.forget();
        const double moved = denoise_with<true>(precision, per_cell);
        if (!(was_corrected = lower_precisions())) return moved;
        if (!bytes) return moved + denoise_with<true>(precision, per_cell);
        memcpy(posterior.data, earlier.data, bytes);
        return denoise_with<true>(precision, per_cell);
    }

    // The summed squared error of the estimates, as `denoise` measured it. Cells with variances of
    // their own have no common scale, and are not ranked.
    double error() const {
        double total = 0;
        for (Index s = 0; pooling != Pooling::PER_CELL && s < mean.strips; s++)
            total += sum_lanes(misfit[s] > 0 ? misfit[s] / precision[s] : V{});
        return total;
    }

    // Whether a few weak cells may go on improving while the rest of the frame stands still.
    bool has_stragglers() const {
        return weak_rows.any() || (pooling == Pooling::PER_CELL && symbols->bits > 4);
    }

    // For the output, if the plane's columns are the frame's rows.
    void mark_weak_rows() {
        weak_rows.end_frame();
        denoise();
        for (Index s = 0; weak_rows.any() && s < mean.strips; s++)
            precision[s] *= weak_rows.trust(s, 0);
    }

    // An exact first step's precisions owe nothing to feedback, so no correction goes below them.
    void trust_precisions() const {
        memcpy(least_precision, precision, mean.strips * depth * sizeof(V));
    }

    // Sets the estimates aside, or takes back those set aside. It copies nothing.
    void swap_estimates() {
        const Plane<T> estimates = estimate;
        V *precisions = precision;
        estimate = kept, precision = kept_precision;
        kept = estimates, kept_precision = precisions;
    }

    // Forms the next priors from what `denoise` found.
    void feed_back(double damping) const {
        const Index run = layout.rows / depth;
        const bool holds_known = known->values.rows && pooling == Pooling::DATA_CELLS;
        for (Index s = 0; s < mean.strips; s++) {
            C *means = mean.strip(s);
            const C *posteriors = posterior.strip(s), *estimates = estimate.strip(s);
            const V inside = first_lanes<T>(layout.columns - s * W);
            V trust = splat<V>(*mean_trust);
            if (*apart && weak_rows.any())
                trust = between_ends(s) > 0 ? trust : weak_rows.trust(s, 0);
            for (Index i = s * depth, row = 0; i < (s + 1) * depth; i++) {
                // The share of the posterior that the estimate itself explains is taken back out.
                const V share = spread[i] * precision[i] * trust;
                // Beyond this the variance would be negative, or nearly.
                const auto is_proper = (share < T(0.99)) & (inside > 0);
                const V step = is_proper ? splat<V>(damping) : V{}, keep = T(1) - step;
                const V gain = is_proper ? step / (T(1) - share) : V{};
                const V loss = is_proper ? gain * share : V{};
                for (const Index end = row + run; row < end; row++)
                    means[row] = means[row] * keep + posteriors[row] * gain - estimates[row] * loss;
                variance[i] = variance[i] * keep + spread[i] * gain;
            }
            for (Index row = 0; holds_known && row < layout.rows; row++)
                means[row] =
                    means[row] * known->is_data.strip(s)[row].re + known->values.strip(s)[row];
        }
    }

    // One for the frame, for each column or for each cell, as they are pooled.
    void write_precisions(T *out, Index groups) const {
        if (is_pooled() && groups == 1) return (void)(*out = precision[0][0]);
        for (Index s = 0; s < mean.strips; s++)
            for (Index row = 0; row < depth; row++)
                store_some(out + row * layout.columns + s * W, precision[s * depth + row],
                           layout.columns - s * W);
    }
};

}  // namespace
