// A posterior mean leans towards its observation, noise and channel error included, so a channel
// fitted to it would only be confirmed. As in EP, the observation's mean share is taken back out,
// among cells of about the same precision.
#include "estimation/bem/bem.h"
#include "shared/alphabet.hpp"

namespace {

constexpr int OCTAVES = 32;
constexpr double CERTAIN = 60;  // as an LLR

struct Pool {
    double cells, variance, share;
    float gain, loss, error;

    void close(double most_lean) {
        const double count = larger(cells, 1.0), lean = share / count;
        // Taking the lean out raises the variance, which must stay below a symbol's own power.
        const bool is_informative = lean < most_lean && variance / count < 1 - lean;
        gain = is_informative ? float(1 / (1 - lean)) : 0, loss = gain * float(lean);
        error = is_informative ? float(variance / count / (1 - lean)) : 1;
    }
};

INLINE int octave_of(float precision) {
    return clamp(int(load<uint32_t>(&precision) >> 23) - 127 + OCTAVES / 4, 0, OCTAVES - 1);
}

template <class T> void run_soft_symbols(const SoftSymbolsJob &job, Worker &worker) {
    using V = Vec<T>;
    using C = CVec<T>;
    constexpr int W = LANES<T>;
    const Symbols<T> symbols(worker, job.alphabet);
    const Index cells = job.cells, vectors = ceil_div(cells, W), bits = symbols.bits;
    const T dimensions = symbols.is_real ? 2 : 1;
    V *prior = job.prior ? allocate<V>(worker, bits) : nullptr;
    V *is_data = allocate<V>(worker, vectors);
    uint8_t *octaves = allocate<uint8_t>(worker, cells);
    C *posteriors = allocate<C>(worker, vectors);
    Index data_cells = 0;
    for (Index i = 0; i < cells; i++)
        data_cells += job.is_data[i], ((T *)is_data)[i] = job.is_data[i];

    FOR_EACH_TASK(frame, worker) {
        const Cx<T> *estimates = (const Cx<T> *)job.estimates + frame * cells;
        const T *precisions = (const T *)job.precisions + frame * job.precision_count;
        T *variances = (T *)job.variances + frame * job.variance_count;
        const T *llr = prior ? (const T *)job.prior + frame * data_cells * bits : nullptr;
        const T heard = !(job.is_joint && job.is_joint[frame]);
        bool is_uniform = true;
        for (Index i = 1; is_uniform && i < job.precision_count; i++)
            is_uniform = precisions[i] == precisions[0];
        Pool pools[OCTAVES] = {};
        V total = {};
        for (Index v = 0, i = 0; v < vectors; v++, i += W) {
            checkpoint_every(4096, v, worker);
            const Index count = smaller<Index>(W, cells - i);
            const V precision =
                heard * (is_uniform ? splat<V>(precisions[0]) : load_some<V>(precisions + i, count));
            for (Index j = 0; prior && j < count; j++)
                for (Index bit = 0; job.is_data[i + j] && bit < bits; bit++)
                    lane(prior[bit], j) = *llr++;
            for (Index bit = 0; prior && bit < bits; bit++)
                prior[bit] = clamp(prior[bit], splat<V>(-CERTAIN), splat<V>(CERTAIN));
            const Posterior<T> belief =
                symbols.posterior(load_complex(estimates + i, count) * precision, precision, prior);
            posteriors[v] = belief.mean, total += belief.variance * is_data[v];
            const V variance = belief.variance * is_data[v];
            const V share = variance * precision * dimensions;
            for (Index j = 0; !is_uniform && j < count; j++) {
                Pool &pool = pools[octaves[i + j] = octave_of(float(precisions[i + j]))];
                pool.cells += lane(is_data[v], j), pool.variance += lane(variance, j);
                pool.share += lane(share, j);
            }
        }
        if (is_uniform) {
            pools[0].cells = data_cells, pools[0].variance = sum_lanes(total);
            pools[0].share = pools[0].variance * heard * precisions[0] * dimensions;
        }
        for (Pool &pool : pools) pool.close(job.most_lean);

        V gain = splat<V>(pools[0].gain), loss = splat<V>(pools[0].loss);
        V error = splat<V>(pools[0].error);
        total = V{};
        for (Index v = 0, i = 0; v < vectors; v++, i += W) {
            const Index count = smaller<Index>(W, cells - i);
            for (Index j = 0; !is_uniform && j < count; j++) {
                const Pool &pool = pools[octaves[i + j]];
                lane(gain, j) = pool.gain, lane(loss, j) = pool.loss, lane(error, j) = pool.error;
            }
            C estimate = load_complex(estimates + i, count);
            if (symbols.is_real) estimate.im = V{};
            store_complex((Cx<T> *)job.means + frame * cells + i,
                          (posteriors[v] * gain - estimate * loss) * is_data[v], count);
            total += error * is_data[v];
            if (job.variance_count > 1) store_some(variances + i, error * is_data[v], count);
        }
        if (job.variance_count == 1) variances[0] = T(sum_lanes(total) / data_cells);
    }
}

}  // namespace
DEFINE_KERNEL(soft_symbols, SoftSymbolsJob)
