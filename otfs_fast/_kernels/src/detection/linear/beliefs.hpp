// The symbol side of expectation propagation, for one antenna's frame: it takes the linear step's
// Gaussian estimates and returns Gaussian priors for the next one.
#pragma once

#include "detection/linear/safeguards.hpp"
#include "shared/alphabet.hpp"

namespace {

// The least posterior variance, and the most of it that an estimate may explain: beyond that the
// next prior's variance would be negative, or nearly.
constexpr double LEAST_VARIANCE = 1e-9, MOST_SHARE = 0.99;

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
    bool *has_data;  // by strip

    KnownCells(Worker &worker, const Problem &problem, const CellLayout &layout, Index offset)
        : values(worker, problem.is_data ? layout.rows : 0, layout.columns),
          is_data(worker, values.rows, layout.columns),
          data_count(layout.cells()),
          has_data(allocate<bool>(worker, values.strips)) {
        if (!problem.is_data) return;
        const Index cells = layout.cells();
        const uint8_t *flags = problem.is_data + offset;
        Cx<T> *frame = allocate<Cx<T>>(worker, cells);
        for (Index i = 0; i < cells; i++) frame[i] = {T(flags[i] != 0), 0};
        layout.read(is_data, frame), layout.read(values, (const Cx<T> *)problem.known + offset);
        data_count = 0;
        for (Index s = 0; s < values.strips; s++) {
            Vec<T> count = {};
            for (Index row = 0; row < values.rows; row++) {
                const Vec<T> flag = is_data.strip(s)[row].re;
                CVec<T> &value = values.strip(s)[row];
                value = value * (T(1) - flag), count += flag;
            }
            for (int i = 0; i < LANES<T>; i++) data_count += Index(count[i]);
            has_data[s] = sum_lanes(count) > 0;
        }
    }
};

template <class T> class Beliefs {
    using V = Vec<T>;
    using C = CVec<T>;
    static constexpr int W = LANES<T>;
    const EpJob *job;
    const Symbols<T> *symbols;
    Pooling pooling;
    Plane<T> kept;
    V *spread, *kept_precision;
    T *kept_factors = nullptr;
    Residuals<T> residuals;
    T mean_trust;  // of the rows, weighted by their posterior variances

    V between_ends(Index s) const {
        return first_lanes<T>(layout.columns - apart->tail - s * W) -
               first_lanes<T>(apart->head - s * W);
    }

    void pool_between_ends() {
        T *own = (T *)spread;
        const Index first = apart->head, last = layout.columns - apart->tail;
        const double known_columns = double(layout.cells() - known->data_count) / layout.rows;
        double total = 1e-30, trusted = 1e-30;
        for (Index column = first; column < last; column++) {
            total += own[column];
            if (residuals.has_weak_rows)
                trusted += own[column] * residuals.trust(column / W, 0)[column % W];
        }
        if (residuals.has_weak_rows) mean_trust = T(trusted / total);
        const T pooled = T(total / larger(last - first - known_columns, 1.0));
        for (Index column = first; column < last; column++) own[column] = pooled;
    }

    template <bool Observed> double denoise_with() {
        constexpr Index BLOCK = 16;
        const Index rows = layout.rows;
        const V *precisions = precision;
        const bool has_known = known->values.rows, per_cell = pooling == Pooling::PER_CELL;
        const Posterior<T> blind =
            Observed ? Posterior<T>{} : symbols->posterior(C{}, V{}, nullptr);
        const T *factors = Observed ? row_factors : nullptr;
        const bool has_weak_rows = Observed && residuals.has_weak_rows;
        const bool is_uneven = has_weak_rows || factors;
        V *by_row = Observed ? residuals.cleared_sums() : nullptr;
        double moved = 0, pooled = 0, trusted = 0;
        for (Index s = 0; s < posterior.strips; s++) {
            if (Observed && has_known && !known->has_data[s]) {  // `begin` has set its means
                if (!per_cell) spread[s] = V{};
                residuals.by_column[s] = V{};
                continue;
            }
            C *means = posterior.strip(s);
            const C *before = earlier.strip(s);
            const C *estimates = estimate.strip(s);
            const C *flags = known->is_data.strip(s), *values = known->values.strip(s);
            V total = {}, step = {}, errors = {}, trusted_variance = {};
            const V inside = first_lanes<T>(layout.columns - s * W);
            for (Index first = 0; first < rows; first += BLOCK) {
                const Index count = smaller(BLOCK, rows - first);
                V claimed[BLOCK], trusts[BLOCK], weights[BLOCK];
                C linear[BLOCK];
                for (Index i = 0, row = first; i < count; i++, row++) {
                    V weight = claimed[i] =
                        Observed ? precisions[per_cell ? s * rows + row : s] : V{};
                    if (is_uneven) {
                        const T own = factors ? factors[row] : 1;
                        trusts[i] = (has_weak_rows ? residuals.trust(s, row) : splat<V>(1)) * own;
                        weight *= trusts[i], claimed[i] *= own;
                    }
                    weights[i] = weight, linear[i] = Observed ? estimates[row] * weight : C{};
                }
                Posterior<T> found[BLOCK];
                const V *prior =
                    prior_llr ? prior_llr + (s * rows + first) * symbols->bits : nullptr;
                if (Observed || prior) symbols->posteriors(linear, weights, prior, count, found);
                for (Index i = 0, row = first; i < count; i++, row++) {
                    const Posterior<T> &belief = Observed || prior ? found[i] : blind;
                    C centre = {belief.mean.re, belief.mean.im};
                    V width = belief.variance;
                    V error = Observed ? (norm(estimates[row] - centre) + width) * claimed[i] : V{};
                    if (has_known) {
                        const V is_data = flags[row].re;
                        centre = centre * is_data + values[row], width *= is_data, error *= is_data;
                    }
                    step += norm(centre - before[row]);
                    means[row] = centre, total += width, errors += error;
                    if (by_row) by_row[row] += inside > 0 ? error : V{};
                    if (is_uneven) trusted_variance += width * trusts[i];
                    if (per_cell) spread[s * rows + row] = width;
                }
            }
            total = inside > 0 ? total * (dimensions / rows) : V{};
            if (!per_cell) spread[s] = total;
            residuals.by_column[s] = inside > 0 ? errors * dimensions : V{};
            moved += sum_lanes(inside > 0 ? step : V{}), pooled += sum_lanes(total);
            trusted += sum_lanes(inside > 0 ? trusted_variance : V{}) * (dimensions / rows);
        }
        mean_trust = is_uneven && pooled > 0 ? T(trusted / pooled) : 1;
        pooled /= layout.columns;
        uncertainty = pooled;
        if (pooling == Pooling::DATA_CELLS)
            pooled *= double(layout.cells()) / larger<Index>(known->data_count, 1);
        if (*apart) pool_between_ends();
        for (Index i = 0; i < posterior.strips * depth; i++) {
            if (is_pooled() && !*apart) spread[i] = splat<V>(pooled);
            spread[i] = larger(spread[i], splat<V>(LEAST_VARIANCE));
        }
        return moved / layout.cells();
    }

    // A variance that the estimates contradict is replaced by the measured one: a step of
    // expectation-maximization. Columns with variances of their own are measured on their own.
    void lower_precisions() {
        const T excess = T(residuals.excess);
        for (Index s = 0; s < mean.strips; s++) {
            V own = splat<V>(excess);
            if (pooling == Pooling::PER_COLUMN) {
                if (excess > 1) own = larger(residuals.by_column[s] / T(layout.rows), splat<V>(1));
                if (residuals.has_weak_rows) own = larger(own, excess / residuals.trust(s, 0));
            }
            for (Index i = s * depth; i < (s + 1) * depth; i++) precision[i] /= own;
        }
        if (pooling == Pooling::PER_COLUMN) residuals.has_weak_rows = false;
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
        for (Index row = 0; row_factors && row < layout.rows; row++)
            row_factors[row] =
                T(given[layout.cell(row, 0)] / larger(pooled / layout.cells(), 1e-30));
        denoise();
        feed_back(1);
    }

  public:
    double uncertainty;  // the posterior's mean variance
    double fall;         // of the prior's variance in its last step, over the estimates' variance
    T dimensions;        // in a real-valued model a variance counts double
    const KnownCells<T> *known;
    Plane<T> posterior, earlier;  // the means, and those of the iteration before
    V *prior_llr;
    CellLayout layout;
    const Ends *apart;
    Index depth;               // variances in each strip: one, or one a row
    Plane<T> mean, estimate;   // to and from the linear step
    V *variance, *precision;   // of those two
    T *row_factors = nullptr;  // on a pooled precision, if the plane's rows have their own

    Beliefs(Worker &worker, const EpJob &job, const Symbols<T> &symbols, const KnownCells<T> &known,
            const CellLayout &layout, Pooling pooling, bool is_real, const Ends *apart)
        : job(&job),
          symbols(&symbols),
          pooling(pooling),
          kept(worker, job.iterations > 1 ? layout.rows : 0, layout.columns),
          residuals(worker, job, layout,
                    pooling == Pooling::DATA_CELLS || pooling == Pooling::PER_COLUMN),
          dimensions(is_real ? 2 : 1),
          known(&known),
          posterior(worker, layout.rows, layout.columns),
          earlier(worker, layout.rows, layout.columns),
          layout(layout),
          apart(apart),
          depth(pooling == Pooling::PER_CELL ? layout.rows : 1),
          mean(worker, layout.rows, layout.columns),
          estimate(worker, layout.rows, layout.columns) {
        const Index strips = mean.strips;
        prior_llr = job.prior ? allocate<V>(worker, strips * layout.rows * symbols.bits) : nullptr;
        spread = allocate<V>(worker, strips * depth);
        variance = allocate<V>(worker, strips * depth);
        precision = allocate<V>(worker, strips * depth);
        kept_precision = allocate<V>(worker, strips * depth);
        if (pooling == Pooling::DATA_CELLS && job.slots.n_tx == 1 && job.groups > 1 &&
            job.transform.along_samples)
            row_factors = allocate<T>(worker, layout.rows),
            kept_factors = allocate<T>(worker, layout.rows);
    }

    bool is_pooled() const {
        return pooling == Pooling::WHOLE_FRAME || pooling == Pooling::DATA_CELLS;
    }

    // `first_cell` counts through the whole batch.
    void begin(Index first_cell) {
        if (prior_llr) read_prior(first_cell);
        residuals.begin_frame(), fall = 0;
        denoise_with<false>();
        memcpy(mean.data, posterior.data, mean.strips * mean.height * sizeof(C));
        if (known->values.rows)
            memcpy(earlier.data, mean.data, mean.strips * mean.height * sizeof(C));
        memcpy(variance, spread, mean.strips * depth * sizeof(V));
        if (job->earlier_estimates) resume(first_cell);
    }

    // Before an iteration's posterior is worked out, once or twice.
    void age() {
        C *const latest = posterior.data;
        posterior.data = earlier.data, earlier.data = latest;
    }

    // Returns how far the posterior means moved, as a mean square.
    double denoise() {
        residuals.has_weak_rows = false;
        age();
        const double moved = denoise_with<true>();
        if (!residuals.contradict(larger<Index>(known->data_count, 1), 2 / dimensions))
            return moved;
        lower_precisions();
        return movement_if_corrected(*job, denoise_with<true>());
    }

    // The summed squared error of the estimates, as `denoise` measured it. Cells with variances of
    // their own have no common scale, and are not ranked.
    double error() const {
        double total = 0;
        for (Index s = 0; pooling != Pooling::PER_CELL && s < mean.strips; s++)
            total +=
                sum_lanes(residuals.by_column[s] > 0 ? residuals.by_column[s] / precision[s] : V{});
        return total;
    }

    // Sets the estimates aside, or takes back those set aside. It copies nothing.
    void swap_estimates() {
        const Plane<T> estimates = estimate;
        V *precisions = precision;
        T *factors = row_factors;
        estimate = kept, precision = kept_precision, row_factors = kept_factors;
        kept = estimates, kept_precision = precisions, kept_factors = factors;
    }

    // Forms the next priors from what `denoise` found.
    void feed_back(double damping) {
        V falls = {};
        const Index run = layout.rows / depth;
        const bool holds_known = known->values.rows && pooling == Pooling::DATA_CELLS;
        for (Index s = 0; s < mean.strips; s++) {
            C *means = mean.strip(s);
            const C *posteriors = posterior.strip(s), *estimates = estimate.strip(s);
            const V inside = first_lanes<T>(layout.columns - s * W);
            V trust = splat<V>(mean_trust);
            if (*apart && residuals.has_weak_rows)
                trust = between_ends(s) > 0 ? trust : residuals.trust(s, 0);
            for (Index i = s * depth, row = 0; i < (s + 1) * depth; i++) {
                // The share of the posterior that the estimate itself explains is taken back out.
                const V share = spread[i] * precision[i] * trust;
                const auto is_proper = (share < T(MOST_SHARE)) & (inside > 0);
                const V step = is_proper ? splat<V>(damping) : V{}, keep = T(1) - step;
                const V gain = is_proper ? step / (T(1) - share) : V{};
                const V loss = is_proper ? gain * share : V{};
                for (const Index end = row + run; row < end; row++)
                    means[row] = means[row] * keep + posteriors[row] * gain - estimates[row] * loss;
                const V next = variance[i] * keep + spread[i] * gain;
                falls += is_proper ? (variance[i] - next) * precision[i] : V{}, variance[i] = next;
            }
            for (Index row = 0; holds_known && row < layout.rows; row++)
                means[row] =
                    means[row] * known->is_data.strip(s)[row].re + known->values.strip(s)[row];
        }
        fall = sum_lanes(falls) / (layout.columns * depth);
    }

    // One for the frame, or for each row, column or cell, as they are pooled.
    void write_precisions(T *out, Index groups) const {
        if (is_pooled() && groups == 1) return (void)(*out = precision[0][0]);
        if (row_factors) {
            for (Index row = 0; row < groups; row++) out[row] = precision[0][0] * row_factors[row];
            return;
        }
        for (Index s = 0; s < mean.strips; s++)
            for (Index row = 0; row < depth; row++)
                store_some(out + row * layout.columns + s * W, precision[s * depth + row],
                           layout.columns - s * W);
    }
};

}  // namespace
