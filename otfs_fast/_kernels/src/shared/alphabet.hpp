// What a Gaussian observation says about a symbol. Evidence comes in natural parameters:
// log p(a) = 2 Re(conj(a) linear) - precision |a|^2 + constant.
#pragma once

#include "shared/elementary.hpp"

namespace {

template <class T> struct Posterior {
    CVec<T> mean;
    Vec<T> variance, peak_probability;
};

template <class T> struct Symbols {
    using V = Vec<T>;
    using C = CVec<T>;
    int factors, size, bits;
    Cx<T> *points;
    const int32_t *labels;
    V *metrics;
    bool is_real = true;
    bool is_antipodal;  // BPSK or QPSK: each factor is {+amplitude, -amplitude} on its own axis
    T amplitude;

    Symbols(Worker &worker, const Alphabet &alphabet)
        : factors(alphabet.factors),
          size(alphabet.size),
          bits(alphabet.bits),
          points(allocate<Cx<T>>(worker, factors * size)),
          labels(alphabet.labels),
          metrics(allocate<V>(worker, size)) {
        for (int i = 0; i < factors * size; i++) {
            points[i] = cast<T>(((const Cx<double> *)alphabet.points)[i]);
            is_real &= points[i].im == 0;
        }
        amplitude = points[0].re;
        is_antipodal =
            size == 2 && amplitude > 0 && points[1].re == -amplitude &&
            (factors == 1 ? is_real : points[2].im == amplitude && points[3].im == -amplitude);
    }

    // Fills `metrics` with one factor's log-probabilities and returns the largest.
    // `prior` holds one LLR vector per bit, most significant first, or is null.
    INLINE V weigh(int factor, C linear, V precision, const V *prior) const {
        V best = splat<V>(-INFINITY);
        for (int q = 0; q < size; q++) {
            Cx<T> point = points[factor * size + q];
            V metric = dot(linear, point * T(2)) - precision * norm(point);
            for (int bit = 0; prior && bit < bits; bit++)
                if (labels[factor * size + q] >> (bits - 1 - bit) & 1) metric -= prior[bit];
            best = larger(best, metrics[q] = metric);
        }
        return best;
    }

    INLINE C most_likely(C linear, V precision, const V *prior, V &label) const {
        const V plus = splat<V>(amplitude);
        if (is_antipodal && !prior) {
            label = linear.re < 0 ? splat<V>(labels[1]) : V{};
            if (factors == 2) label += linear.im < 0 ? splat<V>(labels[3]) : V{};
            return {linear.re < 0 ? -plus : plus, factors == 1    ? V{}
                                                  : linear.im < 0 ? -plus
                                                                  : plus};
        }
        C symbol = {};
        label = V{};
        for (int factor = 0; factor < factors; factor++) {
            V best = weigh(factor, linear, precision, prior), part_label = {};
            C part = {};
            for (int q = size - 1; q >= 0; q--) {
                C point = splat<V>(points[factor * size + q]);
                part = {metrics[q] == best ? point.re : part.re,
                        metrics[q] == best ? point.im : part.im};
                part_label = metrics[q] == best ? splat<V>(labels[factor * size + q]) : part_label;
            }
            symbol += part, label += part_label;
        }
        return symbol;
    }

    INLINE C nearest(C estimate, V &label) const {
        return most_likely(estimate, splat<V>(1), nullptr, label);
    }

    INLINE V antipodal_mean(V llr, Posterior<T> &posterior) const {
        return antipodal_mean(llr, exp_negative(-magnitude(llr)), posterior);
    }
    INLINE V antipodal_mean(V llr, V odds_against, Posterior<T> &posterior) const {
        V peak = T(1) / (T(1) + odds_against);
        posterior.variance += 4 * amplitude * amplitude * odds_against * peak * peak;
        posterior.peak_probability *= peak;
        V mean = (T(1) - odds_against) * peak * amplitude;
        return llr < 0 ? -mean : mean;
    }

    INLINE Posterior<T> posterior(C linear, V precision, const V *prior) const {
        Posterior<T> result = {C{}, V{}, splat<V>(1)};
        if (is_antipodal && !prior) {
            result.mean.re = antipodal_mean(linear.re * (4 * amplitude), result);
            if (factors == 2) result.mean.im = antipodal_mean(linear.im * (4 * amplitude), result);
            return result;
        }
        for (int factor = 0; factor < factors; factor++) {
            const Cx<T> *part = points + factor * size;
            V best = weigh(factor, linear, precision, prior), total = {}, spread = {};
            C mean = {};
            for (int q = 0; q < size; q++) {
                total += metrics[q] = exp_negative(metrics[q] - best);
                mean += splat<V>(part[q]) * metrics[q];
            }
            V peak = T(1) / total;
            mean = mean * peak;
            for (int q = 0; q < size; q++) spread += norm(mean - splat<V>(part[q])) * metrics[q];
            result.mean += mean, result.variance += spread * peak, result.peak_probability *= peak;
        }
        return result;
    }

    // The same for `count` cells, whose `priors` follow one another. One long loop would wait for
    // each exponential and then for its division; short ones work on several cells at once.
    __attribute__((noinline)) void posteriors(const C *linear, const V *precision, const V *priors,
                                              Index count, Posterior<T> *__restrict out) const {
        const Symbols own = *this;
        if (!is_antipodal || priors || factors == 1) {
            for (Index i = 0; i < count; i++)
                out[i] =
                    own.posterior(linear[i], precision[i], priors ? priors + i * bits : nullptr);
            return;
        }
        const T slope = 4 * amplitude;
        for (Index i = 0; i < count; i++) {
            out[i].mean.re = exp_negative(-magnitude(linear[i].re * slope));
            out[i].mean.im = exp_negative(-magnitude(linear[i].im * slope));
        }
        for (Index i = 0; i < count; i++) {
            Posterior<T> result = {C{}, V{}, splat<V>(1)};
            out[i].mean.re = own.antipodal_mean(linear[i].re, out[i].mean.re, result);
            out[i].mean.im = own.antipodal_mean(linear[i].im, out[i].mean.im, result);
            out[i].variance = result.variance, out[i].peak_probability = result.peak_probability;
        }
    }

    // A draw from one factor, by inverting its distribution at `uniform_variate`, in (0, 1].
    INLINE C draw(int factor, C linear, V precision, V uniform_variate,
                  const V *prior = nullptr) const {
        V best = weigh(factor, linear, precision, prior), total = {};
        for (int q = 0; q < size; q++) metrics[q] = total += exp_negative(metrics[q] - best);
        V level = uniform_variate * total;
        C part = splat<V>(points[factor * size]);
        for (int q = 1; q < size; q++) {
            C point = splat<V>(points[factor * size + q]);
            part = {metrics[q - 1] < level ? point.re : part.re,
                    metrics[q - 1] < level ? point.im : part.im};
        }
        return part;
    }

    // A uniform draw.
    INLINE Cx<T> pick(uint32_t word) const {
        Cx<T> symbol = points[word & (size - 1)];
        return factors == 1 ? symbol : symbol + points[size + (word >> 16 & (size - 1))];
    }
};

template <class T> INLINE void store_labels(uint16_t *target, Vec<T> labels, Index count) {
    auto whole = __builtin_convertvector(labels, Like<int32_t, T>);
    store_some(target, __builtin_convertvector(whole, Like<uint16_t, T>), count);
}

}  // namespace
