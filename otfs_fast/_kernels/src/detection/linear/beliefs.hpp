// The symbol side of expectation propagation: it takes the linear step's Gaussian estimates and
// returns Gaussian priors for the next one.
#pragma once

#include "detection/linear/linear.h"
#include "shared/alphabet.hpp"
#include "shared/plane.hpp"

namespace {

// How cells lie in a plane: cell = row * row_step + column * column_step.
struct CellLayout {
    Index rows, columns, row_step, column_step;
};

enum class Pooling {
    WHOLE_FRAME,  // one variance in each direction
    PER_COLUMN,   // one for each column of the plane
    PRIOR_ONLY,   // estimates have one per cell, priors one per column
};

// Known cells: the value, and in the real part of `is_data` a one for every other cell.
template <class T> struct KnownCells {
    Plane<T> values, is_data;

    KnownCells(Worker &worker, const Problem &problem, const CellLayout &layout)
        : values(worker, problem.is_data ? layout.rows : 0, layout.columns),
          is_data(worker, values.rows, layout.columns) {
        for (Index row = 0; row < values.rows; row++)
            for (Index column = 0; column < layout.columns; column++) {
                const Index cell = row * layout.row_step + column * layout.column_step;
                if (problem.is_data[cell])
                    is_data.set(row, column, {1, 0});
                else
                    values.set(row, column, ((const Cx<T> *)problem.known)[cell]);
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
    CellLayout layout;
    Pooling pooling;
    T dimensions;  // in a real-valued model a variance counts double
    Plane<T> posterior;
    V *prior_llr, *spread;

    // Returns how far the posterior means moved, as a mean square.
    template <bool Observed> double denoise() const {
        const Symbols<T> alphabet = *symbols;
        const Index rows = layout.rows;
        const bool has_known = known->values.rows, per_cell = pooling == Pooling::PRIOR_ONLY;
        const Posterior<T> blind =
            Observed ? Posterior<T>{} : alphabet.posterior(C{}, V{}, nullptr);
        double moved = 0, pooled = 0;
        for (Index s = 0; s < posterior.strips; s++) {
            C *means = posterior.strip(s);
            const C *estimates = estimate.strip(s);
            V total = {}, step = {};
            for (Index row = 0; row < rows; row++) {
                const V *prior = prior_llr ? prior_llr + (s * rows + row) * alphabet.bits : nullptr;
                const V weight = Observed ? precision[per_cell ? s * rows + row : s] : V{};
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
            }
            const V inside = first_lanes<T>(layout.columns - s * W);
            spread[s] = inside > 0 ? total * (dimensions / rows) : V{};
            moved += sum_lanes(inside > 0 ? step : V{}), pooled += sum_lanes(spread[s]);
        }
        for (Index s = 0; s < posterior.strips; s++) {
            if (pooling == Pooling::WHOLE_FRAME) spread[s] = splat<V>(pooled / layout.columns);
            spread[s] = larger(spread[s], splat<V>(1e-9));
        }
        return moved / (rows * layout.columns);
    }

  public:
    Plane<T> mean, estimate;  // to and from the linear step
    V *variance, *precision;  // of those two, per strip (or per cell, see Pooling)

    Beliefs(Worker &worker, const EpJob &job, const Symbols<T> &symbols, const KnownCells<T> &known,
            const CellLayout &layout, Pooling pooling, bool is_real)
        : job(&job),
          symbols(&symbols),
          known(&known),
          layout(layout),
          pooling(pooling),
          dimensions(is_real ? 2 : 1),
          posterior(worker, layout.rows, layout.columns),
          mean(worker, layout.rows, layout.columns),
          estimate(worker, layout.rows, layout.columns) {
        const Index strips = mean.strips;
        prior_llr = job.prior ? allocate<V>(worker, strips * layout.rows * symbols.bits) : nullptr;
        spread = allocate<V>(worker, strips), variance = allocate<V>(worker, strips);
        precision =
            allocate<V>(worker, strips * (pooling == Pooling::PRIOR_ONLY ? layout.rows : 1));
    }

    void begin(Index frame) const {
        const int bits = symbols->bits;
        for (Index row = 0; prior_llr && row < layout.rows; row++)
            for (Index column = 0; column < layout.columns; column++) {
                const Index cell = frame * job->problem.cells + row * layout.row_step +
                                   column * layout.column_step;
                for (int bit = 0; bit < bits; bit++)
                    lane(prior_llr[(column / W * layout.rows + row) * bits + bit], column % W) =
                        ((const T *)job->prior)[cell * bits + bit];
            }
        denoise<false>();
        for (Index s = 0; s < mean.strips; s++) {
            memcpy(mean.strip(s), posterior.strip(s), layout.rows * sizeof(C));
            variance[s] = spread[s];
        }
    }

    // Forms the next priors. Returns false once the beliefs have settled.
    bool update() const {
        if (denoise<true>() < job->tolerance) return false;
        for (Index s = 0; s < mean.strips; s++) {
            // The share of the posterior that the estimate itself explains is taken back out.
            const V share = pooling == Pooling::PRIOR_ONLY ? V{} : spread[s] * precision[s];
            const auto is_proper =
                share < T(0.99);  // else the variance would be negative, or nearly
            const V step = is_proper ? splat<V>(job->damping) : V{}, keep = T(1) - step;
            const V gain = is_proper ? step / (T(1) - share) : V{}, loss = gain * share;
            C *means = mean.strip(s);
            const C *posteriors = posterior.strip(s), *estimates = estimate.strip(s);
            for (Index row = 0, rows = layout.rows; row < rows; row++)
                means[row] = means[row] * keep + posteriors[row] * gain - estimates[row] * loss;
            variance[s] = variance[s] * keep + spread[s] * gain;
        }
        return true;
    }
};

}  // namespace
