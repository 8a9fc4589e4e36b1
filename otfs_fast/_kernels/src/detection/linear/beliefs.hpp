// The symbol side of expectation propagation, for one antenna's frame: it takes the linear step's
// Gaussian estimates and returns Gaussian priors for the next one.
#pragma once

#include "detection/linear/cell_layout.hpp"
#include "detection/linear/linear.h"
#include "shared/alphabet.hpp"

namespace {

// Which cells share a variance, in each direction.
enum class Pooling {
    WHOLE_FRAME,
    DATA_CELLS,  // the frame's data cells; known cells keep their values as priors
    PER_COLUMN,  // of the plane
    PER_CELL,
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
    Plane<T> posterior;
    V *prior_llr, *spread;

    // Returns how far the posterior means moved, as a mean square.
    template <bool Observed> double denoise_with(const V *precisions, bool are_per_cell) const {
        const Symbols<T> alphabet = *symbols;
        const Index rows = layout.rows;
        const bool has_known = known->values.rows, per_cell = pooling == Pooling::PER_CELL;
        const Posterior<T> blind =
            Observed ? Posterior<T>{} : alphabet.posterior(C{}, V{}, nullptr);
        double moved = 0, pooled = 0;
        for (Index s = 0; s < posterior.strips; s++) {
            C *means = posterior.strip(s);
            const C *estimates = estimate.strip(s);
            V total = {}, step = {};
            for (Index row = 0; row < rows; row++) {
                const V *prior = prior_llr ? prior_llr + (s * rows + row) * alphabet.bits : nullptr;
                const V weight = Observed ? precisions[are_per_cell ? s * rows + row : s] : V{};
                Posterior<T> belief = blind;
                if (Observed || prior)
                    belief =
                        alphabet.posterior(Observed ? estimates[row] * weight : C{}, weight, prior);
                if (has_known) {
                    const V is_data = known->is_data.strip(s)[row].re;
                    belief.mean = belief.mean * is_data + known->values.strip(s)[row];
                    belief.variance *= is_data;
                }
                step += norm(belief.mean - means[row]);
                means[row] = belief.mean, total += belief.variance;
                if (per_cell) spread[s * rows + row] = belief.variance;
            }
            const V inside = first_lanes<T>(layout.columns - s * W);
            total = inside > 0 ? total * (dimensions / rows) : V{};
            if (!per_cell) spread[s] = total;
            moved += sum_lanes(inside > 0 ? step : V{}), pooled += sum_lanes(total);
        }
        pooled /= layout.columns;
        if (pooling == Pooling::DATA_CELLS)
            pooled *= double(layout.cells()) / larger<Index>(known->data_count, 1);
        for (Index i = 0; i < posterior.strips * depth; i++) {
            if (is_pooled()) spread[i] = splat<V>(pooled);
            spread[i] = larger(spread[i], splat<V>(1e-9));
        }
        return moved / layout.cells();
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
    void resume(Index first_cell) const {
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
        for (Index s = 0; is_pooled() && s < mean.strips; s++)
            precision[s] = splat<V>(pooled / layout.cells());
        denoise();
        feed_back(1);
    }

  public:
    CellLayout layout;
    Index depth;              // variances in each strip: one, or one a row
    Plane<T> mean, estimate;  // to and from the linear step
    V *variance, *precision;  // of those two

    Beliefs(Worker &worker, const EpJob &job, const Symbols<T> &symbols, const KnownCells<T> &known,
            const CellLayout &layout, Pooling pooling, bool is_real)
        : job(&job),
          symbols(&symbols),
          known(&known),
          pooling(pooling),
          dimensions(is_real ? 2 : 1),
          posterior(worker, layout.rows, layout.columns),
          layout(layout),
          depth(pooling == Pooling::PER_CELL ? layout.rows : 1),
          mean(worker, layout.rows, layout.columns),
          estimate(worker, layout.rows, layout.columns) {
        const Index strips = mean.strips;
        prior_llr = job.prior ? allocate<V>(worker, strips * layout.rows * symbols.bits) : nullptr;
        spread = allocate<V>(worker, strips * depth);
        variance = allocate<V>(worker, strips * depth);
        precision = allocate<V>(worker, strips * depth);
    }

    bool is_pooled() const {
        return pooling == Pooling::WHOLE_FRAME || pooling == Pooling::DATA_CELLS;
    }

    // `first_cell` counts through the whole batch.
    void begin(Index first_cell) const {
        if (prior_llr) read_prior(first_cell);
        denoise_with<false>(nullptr, false);
        memcpy(mean.data, posterior.data, mean.strips * mean.height * sizeof(C));
        memcpy(variance, spread, mean.strips * depth * sizeof(V));
        if (job->earlier_estimates) resume(first_cell);
    }

    double denoise() const { return denoise_with<true>(precision, pooling == Pooling::PER_CELL); }

    // Forms the next priors from what `denoise` found.
    void feed_back(double damping) const {
        const Index run = layout.rows / depth;
        const bool holds_known = known->values.rows && pooling == Pooling::DATA_CELLS;
        for (Index s = 0; s < mean.strips; s++) {
            C *means = mean.strip(s);
            const C *posteriors = posterior.strip(s), *estimates = estimate.strip(s);
            const V inside = first_lanes<T>(layout.columns - s * W);
            for (Index i = s * depth, row = 0; i < (s + 1) * depth; i++) {
                // The share of the posterior that the estimate itself explains is taken back out.
                const V share = spread[i] * precision[i];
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
    void write_precisions(T *out) const {
        if (is_pooled()) return (void)(*out = precision[0][0]);
        for (Index s = 0; s < mean.strips; s++)
            for (Index row = 0; row < depth; row++)
                store_some(out + row * layout.columns + s * W, precision[s * depth + row],
                           layout.columns - s * W);
    }
};

}  // namespace
