#include "shared/alphabet.hpp"
#include "signals/signals.h"

namespace {

// Exact log-sum-exp, each side scaled by its own largest term so that neither underflows.
template <class T> Vec<T> bit_llr(const Symbols<T> &symbols, int factor, int mask) {
    using V = Vec<T>;
    const int32_t *labels = symbols.labels + factor * symbols.size;
    V best[2] = {splat<V>(-INFINITY), splat<V>(-INFINITY)}, total[2] = {};
    for (int q = 0; q < symbols.size; q++) {
        int side = (labels[q] & mask) != 0;
        best[side] = larger(best[side], symbols.metrics[q]);
    }
    if (symbols.size == 2) return best[0] - best[1];
    for (int q = 0; q < symbols.size; q++) {
        int side = (labels[q] & mask) != 0;
        total[side] += exp_negative(symbols.metrics[q] - best[side]);
    }
    return best[0] - best[1] + log_ratio(total[0], total[1]);
}

template <class T> void run_demap(const DemapJob &job, Worker &worker) {
    using V = Vec<T>;
    const Symbols<T> symbols(worker, job.alphabet);
    const int bits = symbols.bits;
    V *prior = job.prior ? allocate<V>(worker, bits) : nullptr;
    FOR_EACH_TASK(chunk, worker) {
        const Index end = smaller<Index>((chunk + 1) * SIGNAL_CHUNK, job.length);
        for (Index i = chunk * SIGNAL_CHUNK; i < end; i += LANES<T>) {
            const Index count = smaller<Index>(LANES<T>, end - i);
            V precision =
                job.precisions ? load_some<V>((const T *)job.precisions + i, count) : splat<V>(1);
            CVec<T> linear = load_complex((const Cx<T> *)job.estimates + i, count) * precision;
            for (Index j = 0; prior && j < count * bits; j++)
                lane(prior[j % bits], j / bits) = ((const T *)job.prior)[i * bits + j];
            if (!job.llr) {
                V label;
                symbols.most_likely(linear, precision, prior, label);
                store_labels<T>(job.labels + i, label, count);
                continue;
            }
            for (int factor = 0; factor < symbols.factors; factor++) {
                symbols.weigh(factor, linear, precision, prior);
                const int owned = symbols.labels[(factor + 1) * symbols.size - 1];
                for (int bit = 0; bit < bits; bit++) {
                    const int mask = 1 << (bits - 1 - bit);
                    if (!(owned & mask)) continue;
                    V llr = bit_llr(symbols, factor, mask) - (prior ? prior[bit] : V{});
                    for (Index j = 0; j < count; j++) ((T *)job.llr)[(i + j) * bits + bit] = llr[j];
                }
            }
        }
    }
}

}  // namespace
DEFINE_KERNEL(demap, DemapJob)
