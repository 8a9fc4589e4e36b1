// What the steps that factorize H^H H + noise_var V^-1 do before and after.
#pragma once

#include "detection/linear/beliefs.hpp"

namespace {

// One frame's noise and channel level, and what follows from them for a set of unknowns.
template <class T> struct Levels {
    using V = Vec<T>;
    T noise_var, power;
    T least_share = by_precision<T>(1e-5, 1e-13);

    Levels(const Problem &problem, Index frame, double least_noise = 0)
        : noise_var(T(larger(problem.noise_var[frame], problem.power[frame] * least_noise))),
          power(T(larger(problem.power[frame], 1e-12))) {}

    // Noise over prior variance, kept where the normal equations hold their precision.
    T least_ridge() const { return power * least_share; }
    T most_ridge() const { return power * by_precision<T>(1e3, 1e7); }
    V ridge(V variance) const {
        return clamp(noise_var / variance, splat<V>(least_ridge()), splat<V>(most_ridge()));
    }

    // Turns strip s of `estimate` from a posterior mean into an unbiased estimate, given the
    // diagonal of the inverse.
    void remove_bias(const Beliefs<T> &belief, Index s, V diagonal, Index size) const {
        const V weight = ridge(belief.variance[s]);
        // It is at least one over the matrix's trace, so only rounding can reach this limit.
        diagonal = larger(diagonal, T(1e-3) / (weight + power * T(size)));
        const V gain = larger(T(1) - weight * diagonal, splat<V>(by_precision<T>(1e-5, 1e-12)));
        const V noise = larger(splat<V>(noise_var), weight * belief.variance[s]);
        belief.precision[s] = gain / (noise * diagonal);
        const V inverse_gain = T(1) / gain;
        const CVec<T> *means = belief.mean.strip(s);
        CVec<T> *estimates = belief.estimate.strip(s);
        for (Index row = 0, rows = belief.layout.rows; row < rows; row++)
            estimates[row] = means[row] + (estimates[row] - means[row]) * inverse_gain;
    }
};

}  // namespace
