// The iterative step for symbols that are spread over the frame, which share one variance for each
// transmit antenna.
#pragma once

#include "detection/linear/seam.hpp"
#include "detection/linear/slot_step.hpp"
#include "detection/linear/split_row.hpp"

namespace {

template <class T> class PooledStep {
    using V = Vec<T>;
    using C = CVec<T>;
    SlotStep<T> step;
    SlotSystem<T> &system;
    SymbolMap<T> map;
    const bool has_rows;  // whether each has a precision
    Seam<T> seam;
    SplitRow<T> split_row;
    Ends apart = {};
    double least_noise;
    const Index M, N, senders;
    const T unitary;

    // Returns the noise variance that they stand for.
    double set_ridges(const Beliefs<T> *beliefs) const {
        T variances[MAX_ANTENNAS], largest = 0;
        for (Index t = 0; t < senders; t++) {
            variances[t] = ((const T *)beliefs[t].variance)[apart ? M / 2 : 0];
            largest = larger(largest, variances[t]);
        }
        const double noise = step.workable(larger(step.noise_var, least_noise), largest);
        for (Index t = 0; t < senders; t++) {
            const V ridge = step.ridge_for(noise, splat<V>(variances[t]));
            const V scale = T(1) / square_root(ridge);
            for (Index i = t * system.plane; i < (t + 1) * system.plane; i++)
                system.ridges[i] = ridge;
            for (Index i = 0; senders > 1 && i < system.plane; i++)
                system.scales[t * system.plane + i] = scale;
        }
        return noise;
    }

    // Once the priors are good, the preconditioner alone is as exact as is asked for.
    bool needs_no_step(const Shares &shares) const {
        const double edges =
            2 * step.edge_power * step.level / pow(step.level + system.ridges[0][0], 2);
        return !step.is_precise && shares.mismatch + edges < step.tolerance * shares.unexplained;
    }

    // The cells' averages miss the few directions that a moving null takes out altogether. At high
    // SNR those hold most of the error, and they show as noise that the fit leaves.
    double missed_share(double noise, double unexplained) const {
        const C *left = system.unheard->data;
        const double energy =
            sum_over<T>(system.heard_size, [=](Index i) { return norm(left[i]); }) -
            (split_row.is_apart ? split_row.explained_energy : 0);
        const double unknowns = double(senders) * M * N;
        const double surplus = double(step.model.receivers) * step.model.rows * N - unknowns;
        const double chance = 2 * sqrt(larger(surplus, 0.0));
        const double seen = (energy - step.gradients.left) / noise - surplus - chance;
        return larger(seen / unknowns - unexplained, 0.0);
    }

    void prepare_seam(const Beliefs<T> &belief, double noise) {
        T least_ridge = INFINITY;
        seam.for_rows(true, [&](Index i, Index row) {
            const T ridge = step.ridge_for(noise, ((const T *)belief.variance)[row]);
            seam.ridges[i] = larger(ridge, T(step.workable(0, 1)));
            least_ridge = smaller(least_ridge, seam.ridges[i]);
        });
        seam.prepare();
        if (least_ridge < T(0.5) * system.ridges[0][0]) seam.solve_first(step.gradients);
    }

    // Gives the seam's rows their own solution, scaled so that the frame's gain suits it too.
    void mend_seam(const Beliefs<T> &belief, double noise, double gain) {
        const Plane<T> &change = *step.solution;
        T *precisions = (T *)belief.precision;
        seam.solve(change, system.ridges[0][0]);
        seam.for_rows(false, [&](Index i, Index row) {
            const double own = seam.explained[i] * seam.ridges[i] / (noise * seam.unexplained[i]);
            precisions[row] = smaller(precisions[row], T(own));
            const T factor = T(gain / larger(seam.explained[i], 1e-25));
            for (Index s = 0; s < change.strips; s++)
                change.strip(s)[row] = change.strip(s)[row] * factor;
        });
    }

    void conclude(const Beliefs<T> &belief, Index t, double noise, Shares shares) {
        const double gain = shares.explained, ridge = system.ridges[t * system.plane][0];
        for (Index s = 0; s < belief.mean.strips; s++)
            belief.precision[s] = splat<V>(gain * ridge / (noise * shares.unexplained));
        step.solution[t].template transform_strips<INVERSE>(system.channel.fft);
        if (seam.reach) mend_seam(belief, noise, gain);
        if (split_row.is_apart) split_row.conclude(belief, t, gain);
        map.to_symbols(step.solution[t], belief.estimate, gain > 1e-25 ? unitary / gain : 0);
        C *__restrict estimates = belief.estimate.data;
        const C *means = belief.mean.data;
        for (Index i = 0, count = belief.mean.strips * belief.mean.height; i < count; i++)
            estimates[i] += means[i];
    }

  public:
    const StepShape shape;

    PooledStep(const EpJob &job, Worker &worker, const Symbols<T> &)
        : step(job, worker),
          system(step.system),
          map(worker, job.transform, step.M, step.N),
          has_rows(job.groups > step.senders),
          seam(worker, job.slots, system),
          split_row(worker, step, has_rows),
          M(step.M),
          N(step.N),
          senders(step.senders),
          unitary(T(1 / sqrt(double(M)))),
          shape{map.layout, Pooling::DATA_CELLS, false, 1, senders, &apart, true} {}

    void observe(Index frame, int) {
        const bool may_jump = has_rows && step.model.period > M;
        step.select(frame, may_jump ? MAX_NODES : 8);
        // Nothing gets stuck there unless the channel's jump is well above the noise.
        const bool is_cyclic = step.edge_power <= MODEL_ERROR * step.noise_var;
        seam.select(may_jump && is_cyclic && system.channel.nodes.count < MAX_NODES &&
                    step.leakage() > 1.5);
        const double gain = system.gain();
        least_noise = step.is_precise ? 0 : LEAST_NOISE * gain / senders;
        split_row.select(gain);
        apart = {seam.reach + split_row.is_apart, seam.reach};
    }

    bool equalize(Index frame, const Beliefs<T> *beliefs, unsigned, bool is_blind) {
        const double noise = set_ridges(beliefs);
        system.prepare();
        for (Index t = 0; !is_blind && t < senders; t++) {
            map.to_slots(beliefs[t].mean, step.priors[t], unitary);
            step.priors[t].template transform_strips<FORWARD>(system.channel.fft);
        }
        step.set_right_side(is_blind);
        if (seam.reach) prepare_seam(*beliefs, noise);
        Shares shares[MAX_ANTENNAS];
        system.average(shares);
        double information = 0, unexplained = 0;
        for (Index t = 0; t < senders; t++) {
            information += shares[t].unexplained * shares[t].explained * M * N;
            unexplained += shares[t].unexplained / senders;
        }
        const bool skips = needs_no_step(*shares);
        system.tracks_residual = unexplained < 0.1 && !skips && !seam.reach;
        const double enough = skips ? INFINITY : step.tolerance * noise * information;
        step.job.is_unsolved[frame] =
            !(split_row.is_apart ? split_row.solve(beliefs, noise, shares, enough)
                                 : step.gradients.solve(system, enough, 0, step.worker));
        const bool has_residual = system.tracks_residual && step.gradients.steps;
        const double missed = has_residual ? missed_share(noise, unexplained) : 0;
        for (Index t = 0; t < senders; t++) {
            shares[t].unexplained += missed;
            conclude(beliefs[t], t, noise, shares[t]);
        }
        return !map.has_failed;
    }
};

}  // namespace
