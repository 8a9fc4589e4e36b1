#include "shared/alphabet.hpp"
#include "signals/signals.h"

namespace {

// Exact log-sum-exp LLRs of the bits that one factor decides.
template <class T> class BitSums {
    using V = Vec<T>;
    const Symbols<T> &symbols;
    const int half;
    int *factor_of, *sides;  // by bit; the points at which it is 0, then those at which it is 1
    V *weights;

    INLINE V sum(const int *side) const {
        V total = weights[side[0]];
        for (int i = 1; i < half; i++) total += weights[side[i]];
        return total;
    }

    // Each side scaled by its own largest term, so that neither underflows.
    V scaled_apart(const int *zeros, const int *ones) const {
        const V *metrics = symbols.metrics;
        V best_zero = metrics[zeros[0]], best_one = metrics[ones[0]], zero = {}, one = {};
        for (int i = 1; i < half; i++) {
            best_zero = larger(best_zero, metrics[zeros[i]]);
            best_one = larger(best_one, metrics[ones[i]]);
        }
        for (int i = 0; i < half; i++) {
            zero += exp_negative(metrics[zeros[i]] - best_zero);
            one += exp_negative(metrics[ones[i]] - best_one);
        }
        return best_zero - best_one + log_ratio(zero, one);
    }

  public:
    BitSums(Worker &worker, const Symbols<T> &symbols)
        : symbols(symbols),
          half(symbols.size / 2),
          factor_of(allocate<int>(worker, symbols.bits)),
          sides(allocate<int>(worker, symbols.bits * symbols.size)),
          weights(allocate<V>(worker, symbols.size)) {
        for (int bit = 0; bit < symbols.bits; bit++) {
            const int mask = 1 << (symbols.bits - 1 - bit);
            factor_of[bit] = !(symbols.labels[symbols.size - 1] & mask);
            int *next[2] = {sides + bit * symbols.size, sides + bit * symbols.size + half};
            for (int q = 0; q < symbols.size; q++)
                *next[(symbols.labels[factor_of[bit] * symbols.size + q] & mask) != 0]++ = q;
        }
    }

    // `best` is the largest of the factor's metrics. Its bits share one exponential a point.
    INLINE void fill(int factor, V best, V *llr) const {
        // Below this, what `exp_negative` holds its results at would show.
        const V faint = splat<V>(by_precision<T>(1e-25, 1e-16));
        for (int q = 0; half > 1 && q < 2 * half; q++)
            weights[q] = exp_negative(symbols.metrics[q] - best);
        for (int bit = 0; bit < symbols.bits; bit++) {
            if (factor_of[bit] != factor) continue;
            const int *zeros = sides + bit * 2 * half, *ones = zeros + half;
            if (half == 1) {
                llr[bit] = symbols.metrics[*zeros] - symbols.metrics[*ones];
                continue;
            }
            const V zero = sum(zeros), one = sum(ones), less = smaller(zero, one);
            llr[bit] = log_ratio(zero, one);
            if (lanes_above(faint, less))
                llr[bit] = faint > less ? scaled_apart(zeros, ones) : llr[bit];
        }
    }
};

template <class T> void run_demap(const DemapJob &job, Worker &worker) {
    using V = Vec<T>;
    const Symbols<T> symbols(worker, job.alphabet);
    const BitSums<T> sums(worker, symbols);
    const Index bits = symbols.bits;
    V *prior = job.prior ? allocate<V>(worker, bits) : nullptr, *llr = allocate<V>(worker, bits);
    FOR_EACH_TASK(chunk, worker) {
        const Index end = smaller<Index>((chunk + 1) * SIGNAL_CHUNK, job.length);
        for (Index i = chunk * SIGNAL_CHUNK; i < end; i += LANES<T>) {
            const Index count = smaller<Index>(LANES<T>, end - i);
            V precision =
                job.precisions ? load_some<V>((const T *)job.precisions + i, count) : splat<V>(1);
            CVec<T> linear = load_complex((const Cx<T> *)job.estimates + i, count) * precision;
            for (Index bit = 0; prior && bit < bits; bit++) {
                const T *from = (const T *)job.prior + i * bits + bit;
                V lanes;
                UNROLLED for (Index j = 0; j < LANES<T>; j++)
                    lanes[j] = from[smaller(j, count - 1) * bits];
                prior[bit] = lanes;
            }
            if (!job.llr) {
                V label;
                symbols.most_likely(linear, precision, prior, label);
                store_labels<T>(job.labels + i, label, count);
                continue;
            }
            for (int factor = 0; factor < symbols.factors; factor++)
                sums.fill(factor, symbols.weigh(factor, linear, precision, prior), llr);
            for (Index bit = 0; bit < bits; bit++) {
                T *to = (T *)job.llr + i * bits + bit;
                const V whole = prior ? llr[bit] - prior[bit] : llr[bit],
                        most = splat<V>(job.max_llr);
                const V extrinsic = smaller(most, larger(-most, whole));  // a NaN would stay one
                UNROLLED for (Index j = 0; j < LANES<T>; j++)
                    if (j < count) to[j * bits] = extrinsic[j];
            }
        }
    }
}

}  // namespace
DEFINE_KERNEL(demap, DemapJob)
