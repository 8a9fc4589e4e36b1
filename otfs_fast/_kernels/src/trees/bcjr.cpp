// The BCJR algorithm on probabilities, scaled at each step, with a block in each lane.
#include "shared/elementary.hpp"
#include "trees/trees.h"

namespace {

class Bcjr {
    using V = Vec<double>;
    static constexpr int W = LANES<double>;
    // An LLR counts as at most this, and no state is less likely than the floor. The product of two
    // floors is still a normal number, and six contradicted bits are still above one.
    static constexpr double MOST_LLR = 50, FLOOR = 1e-140;
    const BcjrJob &job;
    Worker &worker;
    const Index states, outputs, words;
    V *alphas, *betas, *llrs, *odds, *branches, *masses;

    // Each word's likelihood, over that of the likeliest.
    void set_branches(Index step) const {
        branches[0] = splat<V>(1);
        for (Index j = 0; j < outputs; j++) {
            const V llr = llrs[step * outputs + j], against = odds[step * outputs + j];
            const V zero = llr > 0 ? splat<V>(1) : against, one = llr > 0 ? against : splat<V>(1);
            for (Index word = 0; word < 1 << j; word++)
                branches[word | 1 << j] = branches[word] * one, branches[word] *= zero;
        }
    }

    void normalize(V *values, V total) const {
        const V scale = 1.0 / (total + 1e-300);
        for (Index s = 0, count = states; s < count; s++) values[s] = values[s] * scale + FLOOR;
    }

    void forward(Index step) const {
        const V *__restrict before = alphas + step * states, *__restrict branch = branches;
        V *__restrict after = alphas + (step + 1) * states;
        const uint8_t *low = job.words, *high = job.words + states;
        V lows = {}, highs = {};
        for (Index s = 0, half = states / 2; s < half; s++) {
            const V even = before[2 * s], odd = before[2 * s + 1];
            lows += after[s] = even * branch[low[2 * s]] + odd * branch[low[2 * s + 1]];
            highs += after[s + half] = even * branch[high[2 * s]] + odd * branch[high[2 * s + 1]];
        }
        normalize(after, lows + highs);
    }

    // Also sums each branch's probability into `masses`, by its input and its word.
    void backward(Index step, const V *__restrict after, V *__restrict before) const {
        const V *__restrict alpha = alphas + step * states, *__restrict branch = branches;
        V *__restrict of_zero = masses, *__restrict of_one = masses + words;
        const uint8_t *low = job.words, *high = job.words + states;
        for (Index i = 0; i < words; i++) of_zero[i] = of_one[i] = V{};
        V total = {};
        for (Index s = 0, count = states; s < count; s++) {
            const Index first = low[s], second = high[s];
            const V zero = branch[first] * after[s >> 1];
            const V one = branch[second] * after[(s + count) >> 1];
            of_zero[first] += alpha[s] * zero, of_one[second] += alpha[s] * one;
            total += before[s] = zero + one;
        }
        normalize(before, total);
    }

    // Of bit j of the index into `masses`.
    V posterior(Index j) const {
        V sums[2] = {splat<V>(1e-300), splat<V>(1e-300)};
        for (Index i = 0; i < 2 * words; i++) sums[i >> j & 1] += masses[i];
        return log_ratio(sums[0], sums[1]);
    }

  public:
    Bcjr(const BcjrJob &job, Worker &worker)
        : job(job),
          worker(worker),
          states(Index(1) << job.memory),
          outputs(job.outputs),
          words(Index(1) << outputs),
          alphas(allocate<V>(worker, (job.steps + 1) * states)),
          betas(allocate<V>(worker, 2 * states)),
          llrs(allocate<V>(worker, job.steps * outputs)),
          odds(allocate<V>(worker, job.steps * outputs)),
          branches(allocate<V>(worker, words)),
          masses(allocate<V>(worker, 2 * words)) {}

    void run(Index first) {
        const Index lanes = smaller<Index>(W, job.blocks - first), length = job.steps * outputs;
        for (Index i = 0; i < length; i++) {
            V llr = {};
            for (Index k = 0; k < lanes; k++) lane(llr, k) = job.llr[(first + k) * length + i];
            llrs[i] = llr = clamp(llr, splat<V>(-MOST_LLR), splat<V>(MOST_LLR));
            odds[i] = exp_negative(-magnitude(llr));
        }
        V *after = betas, *before = betas + states;
        for (Index s = 0; s < states; s++)
            alphas[s] = splat<V>(s ? FLOOR : 1),
            after[s] = splat<V>(s && job.is_terminated ? FLOOR : 1);
        for (Index step = 0; step + 1 < job.steps; step++)
            checkpoint_every(1024, step, worker), set_branches(step), forward(step);
        for (Index step = job.steps - 1; step >= 0; step--) {
            checkpoint_every(1024, step, worker);
            set_branches(step), backward(step, after, before);
            V *const spent = after;
            after = before, before = spent;
            for (Index j = 0; j <= outputs; j++) {
                const V llr = posterior(j) - (j < outputs ? llrs[step * outputs + j] : V{});
                for (Index k = 0; k < lanes; k++)
                    (j < outputs ? job.extrinsic[(first + k) * length + step * outputs + j]
                                 : job.inputs[(first + k) * job.steps + step]) = lane(llr, k);
            }
        }
    }
};

void run_bcjr(const BcjrJob &job, Worker &worker) {
    Bcjr decoder(job, worker);
    FOR_EACH_TASK(task, worker) decoder.run(task * LANES<double>);
}

}  // namespace
DEFINE_PLAIN_KERNEL(bcjr, BcjrJob)
