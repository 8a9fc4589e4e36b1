// The iterative step for symbols that are sent on time-frequency cells. Each fades on its own, and
// so has its own variance.
#pragma once

#include "detection/linear/cell_shares.hpp"
#include "detection/linear/slot_step.hpp"

namespace {

template <class T> class CellStep {
    using V = Vec<T>;
    using C = CVec<T>;
    static constexpr int W = LANES<T>;
    SlotStep<T> step;
    SlotSystem<T> &system;
    CellShares<T> shares;
    const Index M, strips, height;
    double ici;
    bool probes;

    // Blocks must reach as far as the ICI stands out of the noise. It falls with the square of the
    // distance, which leaves 6 / (pi^2 k) of it beyond a margin of k, a quarter of the block.
    // Nothing corrects LMMSE's variances afterwards, so there that rest must be weak.
    Index block_width() const {
        if (step.job.is_exact) return M;
        const Tuning &tuning = step.job.tuning;
        if (!step.is_precise)
            return Index(tuning.block_width + tuning.block_growth * log2(1 + ici));
        const double width = 4 * 6 / (PI * PI) * ici / tuning.weak_isi;
        return Index(clamp(width, tuning.narrowest_block, tuning.widest_block));
    }

    // Returns the noise variance that they stand for.
    double set_ridges(const Beliefs<T> *beliefs) const {
        V largest = {}, total = {};
        for (Index t = 0; t < step.n_tx; t++)
            for (Index s = 0; s < strips; s++) {
                const V inside = first_lanes<T>(step.N - s * W), *own = beliefs[t].variance + s * M;
                for (Index m = 0; m < M; m++)
                    largest = larger(largest, own[m] * inside), total += own[m] * inside;
            }
        double noise = step.noise_var, peak = 0;
        for (int i = 0; i < W; i++) peak = larger<double>(peak, largest[i]);
        if (!system.with_edges)
            noise += step.edge_power * sum_lanes(total) / (step.n_tx * M * step.N);
        noise = step.workable(noise, peak);
        for (Index t = 0; t < step.n_tx; t++)
            for (Index s = 0; s < strips; s++)
                for (Index m = 0, i = t * system.plane + s * height; m < height; m++, i++) {
                    const V variance = beliefs[t].variance[s * M + smaller(m, M - 1)];
                    system.ridges[i] = step.ridge_for(noise, variance);
                    system.scales[i] = T(1) / square_root(system.ridges[i]);
                }
        if (system.joint.is_on) system.joint.prepare(noise);
        return noise;
    }

    void conclude_jointly(const Beliefs<T> *beliefs, double noise, Index s, Index m) const {
        const Index n = step.n_tx, site = s * M + m, cell = s * height + m;
        typename JointMessages<T>::Matrix gain;
        C *unexplained = system.joint.at(shares.cross, site);
        V explained[MAX_ANTENNAS], precisions[MAX_ANTENNAS];
        for (Index t = 0; t < n; t++) {
            for (Index u = 0; u < t; u++) unexplained[u * n + t] = conj(unexplained[t * n + u]);
            unexplained[t * (n + 1)] = {shares.unexplained[t * system.plane + cell], V{}};
            explained[t] = shares.explained[t * system.plane + cell];
        }
        system.joint.conclude(site, noise, unexplained, explained, gain, precisions);
        for (Index t = 0; t < n; t++) {
            C sum = beliefs[t].mean.strip(s)[m];
            for (Index u = 0; u < n; u++)
                add_product(sum, gain[t * n + u], step.gradients.solution[u * system.plane + cell]);
            beliefs[t].estimate.strip(s)[m] = sum, beliefs[t].precision[site] = precisions[t];
        }
    }

  public:
    const StepShape shape;

    CellStep(const EpJob &job, Worker &worker, const Symbols<T> &)
        : step(job, worker),
          system(step.system),
          shares(worker, job, system),
          M(step.M),
          strips(ceil_div(step.N, W)),
          height(round_up(M, W)),
          shape{CellLayout::natural(M, step.N),
                Pooling::PER_CELL,
                false,
                1,
                step.n_tx,
                &NO_COLUMNS,
                &system.joint} {}

    void observe(Index frame, int) {
        step.select(frame);
        // A cell's own matrix is seldom near diagonal, whatever the antennas' correlation.
        if ((system.joint.is_on = system.joint.sites && !step.job.are_streams_apart))
            system.group_antennas();
        ici = larger(step.ici(), 0.0);
        // While the ISI between slots is weak, EP cancels what it knows and counts the rest as
        // noise. Stronger ISI would drown the faded cells, when in truth it carries them.
        probes = step.edge_power >
                 (step.is_precise ? MODEL_ERROR : step.job.tuning.weak_isi) * step.noise_var;
        system.with_edges = step.is_precise || probes;
        if (!probes) shares.select(block_width());
    }

    bool equalize(Index frame, const Beliefs<T> *beliefs, unsigned active, bool is_blind) {
        const double noise = set_ridges(beliefs);
        system.prepare();
        bool is_solved = true;
        // ISI joins only neighbouring slots, so probes that are k slots apart meet in its k-th
        // order. EP's shares are solved to 1%, or 0.04 dB, whose square is the reduction.
        if (probes)
            is_solved = shares.by_probing(step.gradients,
                                          !step.job.safeguards ? step.N
                                          : step.job.is_exact  ? 3
                                                               : 2,
                                          step.is_precise ? by_precision<T>(1e-7, 1e-16) : 1e-4);
        else
            shares.from_blocks();
        for (Index t = 0; t < step.n_tx; t++)
            memcpy(step.priors[t].data, beliefs[t].mean.data, system.plane * sizeof(C));
        step.set_right_side(is_blind);
        const V *explained = shares.explained, least = splat<V>(1e-20);
        const double information = sum_over<T>(system.size, [=](Index i) { return explained[i]; });
        // The error gathers in the few weakest cells, so it must be smaller than a pooled step's.
        // There the preconditioner understates it, the more so the more ICI they have.
        const Tuning &tuning = step.job.tuning;
        const double strictness =
            tuning.cell_strictness * (step.is_precise ? 1 : 1 + pow(ici, tuning.ici_power));
        const double enough = step.tolerance / strictness * noise * information;
        is_solved &= step.gradients.solve(system, active ? enough : INFINITY, 0, step.worker);
        for (Index site = 0; system.joint.is_on && site < strips * M; site++)
            conclude_jointly(beliefs, noise, site / M, site % M);
        for (Index t = 0; !system.joint.is_on && t < step.n_tx; t++)
            for (Index s = 0; s < strips; s++)
                for (Index m = 0, i = t * system.plane + s * height; m < M; m++, i++) {
                    const V gain = larger(explained[i], least);
                    beliefs[t].estimate.strip(s)[m] =
                        beliefs[t].mean.strip(s)[m] + step.gradients.solution[i] * (T(1) / gain);
                    beliefs[t].precision[s * M + m] =
                        gain * system.ridges[i] / (larger(shares.unexplained[i], least) * T(noise));
                }
        step.job.is_unsolved[frame] = !is_solved;
        return true;
    }
};

}  // namespace
