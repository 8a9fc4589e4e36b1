// The iterative step for symbols that are spread over the frame, which share one variance for each
// transmit antenna.
#pragma once

#include "detection/linear/chirp_rows.hpp"
#include "detection/linear/data_cells.hpp"
#include "detection/linear/seam.hpp"
#include "detection/linear/slot_step.hpp"
#include "detection/linear/split_row.hpp"
#include "detection/linear/warm_start.hpp"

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
    DataCells<T> data_cells;
    const ChirpRows<T> chirp_rows;
    WarmStart<T> warm_start;
    Shares cell_means;  // of the first antenna
    Ends apart = {};
    double noise_floor, stream_noises[MAX_ANTENNAS];
    const Index M, N, n_tx;
    const T unitary;

    // Returns the noise variance that they stand for.
    double set_ridges(const Beliefs<T> *beliefs) {
        T variances[MAX_ANTENNAS], largest = 0;
        for (Index t = 0; t < n_tx; t++) {
            variances[t] = ((const T *)beliefs[t].variance)[apart ? M / 2 : 0];
            largest = larger(largest, variances[t]);
        }
        const double noise = step.workable(larger(step.noise_var, noise_floor), largest);
        for (Index t = 0; t < n_tx; t++) {
            const double least = ridge_floor(step.job) * system.stream_gains[t];
            stream_noises[t] = larger(noise, least * variances[t]);
            const V ridge = step.ridge_for(stream_noises[t], splat<V>(variances[t]));
            const V scale = T(1) / square_root(ridge);
            for (Index i = t * system.plane; i < (t + 1) * system.plane; i++)
                system.ridges[i] = ridge;
            for (Index i = 0; n_tx > 1 && i < system.plane; i++)
                system.scales[t * system.plane + i] = scale;
        }
        if (system.joint.is_on) system.joint.prepare(noise);
        return noise;
    }

    // Once the priors are good, the preconditioner alone is as exact as is asked for. The edges
    // enter H^H H twice, once from each side.
    bool needs_no_step(const Shares &shares) const {
        const double edges =
            2 * step.edge_power * step.level / pow(step.level + system.ridges[0][0], 2);
        return !step.is_precise && shares.mismatch + edges < step.tolerance * shares.unexplained;
    }

    void prepare_seam(const Beliefs<T> &belief, double noise) {
        T least_ridge = INFINITY;
        seam.for_rows(true, [&](Index i, Index row) {
            const T ridge = step.ridge_for(noise, ((const T *)belief.variance)[row]);
            seam.ridges[i] = larger(ridge, T(step.workable(0, 1)));
            least_ridge = smaller(least_ridge, seam.ridges[i]);
        });
        seam.prepare();
        if (least_ridge < T(step.job.tuning.seam_lead) * system.ridges[0][0])
            seam.solve_first(step.gradients);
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

    // What each antenna's solution is divided by and its precision, for the frame and for the split
    // row. That row's solution is mixed by `row_gains`.
    struct Scaling {
        double gain = 1, precision, row_precision;
        Cx<double> row_gains[MAX_ANTENNAS] = {};
    };

    void judge_apart(const Beliefs<T> *beliefs, double noise, const Shares *shares, Scaling *out) {
        double explained_power = 0;
        for (Index t = 0; t < n_tx; t++) {
            const double ridge = system.ridges[t * system.plane][0];
            out[t].gain = shares[t].explained;
            out[t].precision =
                shares[t].explained * ridge / (stream_noises[t] * shares[t].unexplained);
            explained_power += out[t].precision * noise;
        }
        if (!split_row.is_apart) return;
        Shares row[MAX_ANTENNAS];
        split_row.judge(explained_power, row);
        for (Index t = 0; t < n_tx; t++) {
            out[t].row_gains[t].re = out[t].gain / row[t].explained;
            out[t].row_precision =
                row[t].explained / (row[t].unexplained * beliefs[t].variance[0][0]);
        }
    }

    // This also takes the bias out of the frame's solution.
    void judge_jointly(double noise, const Shares *shares, Scaling *out) {
        typename JointMessages<T>::Matrix unexplained, gain;
        V explained[MAX_ANTENNAS], precisions[MAX_ANTENNAS];
        auto conclude_site = [&](Index site, const Shares *first_lane) {
            for (Index t = 0; t < n_tx; t++) {
                for (Index u = 0; u <= t; u++) {
                    auto entry = [=](const Shares &own) {
                        return u < t ? own.cross[u] : Cx<double>{own.unexplained, 0};
                    };
                    C lanes = splat<V>(entry(shares[t]));
                    set_lane(lanes, 0, cast<T>(entry(first_lane[t])));
                    unexplained[u * n_tx + t] = conj(lanes), unexplained[t * n_tx + u] = lanes;
                }
                explained[t] = splat<V>(shares[t].explained),
                explained[t][0] = T(first_lane[t].explained);
            }
            system.joint.conclude(site, noise, unexplained, explained, gain, precisions);
        };
        conclude_site(0, shares);
        const Gradients<T> &gradients = step.gradients;
        memcpy(gradients.product, gradients.solution, system.size * sizeof(C));
        memset(gradients.solution, 0, system.size * sizeof(C));
        system.add_mixed(gradients.solution, gradients.product, gain);
        double explained_power = 0;
        for (Index t = 0; t < n_tx; t++) {
            out[t].precision = precisions[t][0];
            explained_power += system.joint.precisions[t * (n_tx + 1)].re[0] * noise;
        }
        Shares row[MAX_ANTENNAS];
        if (split_row.is_apart) split_row.judge(explained_power, row);
        conclude_site(1, split_row.is_apart ? row : shares);
        for (Index t = 0; t < n_tx; t++) {
            out[t].row_precision = precisions[t][0];
            for (Index u = 0; u < n_tx; u++)
                out[t].row_gains[u] = cast<double>(get_lane(gain[t * n_tx + u], 0));
        }
    }

    void conclude(const Beliefs<T> &belief, Index t, double noise, const Scaling &scaling) {
        const double gain = scaling.gain;
        for (Index s = 0; s < belief.mean.strips; s++)
            belief.precision[s] = splat<V>(scaling.precision);
        step.solution[t].template transform_strips<INVERSE>(system.channel.fft);
        if (seam.reach) mend_seam(belief, noise, gain);
        if (split_row.is_apart) {
            belief.precision[0][0] = T(scaling.row_precision);
            split_row.conclude(t, scaling.row_gains);
        }
        map.to_symbols(step.solution[t], belief.estimate, gain > 1e-25 ? unitary / gain : 0);
        if (chirp_rows) chirp_rows.apply(cell_means, belief);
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
          has_rows(job.groups > step.n_tx && map.keeps_rows),
          seam(worker, job.slots, system),
          split_row(worker, step, has_rows && job.safeguards & SPLIT_ROW),
          data_cells(worker, step, map),
          chirp_rows(worker, step, map, job.groups > step.n_tx && !map.keeps_rows),
          warm_start(worker, step),
          M(step.M),
          N(step.N),
          n_tx(step.n_tx),
          unitary(T(1 / sqrt(double(M)))),
          shape{map.layout, Pooling::DATA_CELLS, false, 1, n_tx, &apart, &system.joint} {}

    void observe(Index frame, int) {
        const bool may_jump = has_rows && step.model.period > M && step.job.safeguards & SEAM;
        step.select(frame);
        JointMessages<T> &joint = system.joint;
        joint.is_on = joint.sites && !step.job.are_streams_apart &&
                      system.group_antennas() >= least_coupling(step.job);
        data_cells.select();
        // Nothing gets stuck there unless the channel's jump is well above the noise.
        const bool is_cyclic = step.edge_power <= MODEL_ERROR * step.noise_var;
        seam.select(!data_cells.is_apart && may_jump && is_cyclic &&
                        system.channel.nodes.count < MAX_NODES &&
                        step.ici() > step.job.tuning.seam_ici,
                    step.job.tuning);
        const double gain = system.gain();
        noise_floor = step.is_precise ? 0 : least_noise(step.job) * gain / n_tx;
        split_row.select(!data_cells.is_apart, gain);
        apart = {seam.reach + split_row.is_apart, seam.reach};
        warm_start.select(!apart && !data_cells.is_apart);
    }

    bool equalize(Index frame, const Beliefs<T> *beliefs, unsigned active, bool is_blind) {
        const double noise = set_ridges(beliefs);
        system.prepare();
        for (Index t = 0; !is_blind && t < n_tx; t++) {
            map.to_slots(beliefs[t].mean, step.priors[t], unitary);
            step.priors[t].template transform_strips<FORWARD>(system.channel.fft);
        }
        warm_start.is_on ? warm_start.set_right_side(is_blind) : step.set_right_side(is_blind);
        if (seam.reach) prepare_seam(*beliefs, noise);
        Shares shares[MAX_ANTENNAS];
        if (step.job.are_streams_apart)
            data_cells.probe_together(shares);
        else
            system.average(shares, step.job.is_exact ? INFINITY : step.job.tuning.node_cells);
        cell_means = *shares;
        double information = 0;
        for (Index t = 0; t < n_tx; t++)
            information += shares[t].unexplained * shares[t].explained * M * N;
        const bool skips = !active || (!data_cells.is_apart && needs_no_step(*shares));
        const double enough = skips ? INFINITY : step.tolerance * noise * information;
        step.job.is_unsolved[frame] =
            !(split_row.is_apart    ? split_row.solve(beliefs, noise, enough)
              : data_cells.is_apart ? data_cells.solve(shares, step.tolerance * noise)
                                    : step.gradients.solve(system, enough, 0, step.worker));
        if (warm_start.is_on) warm_start.conclude();
        Scaling scalings[MAX_ANTENNAS];
        system.joint.is_on ? judge_jointly(noise, shares, scalings)
                           : judge_apart(beliefs, noise, shares, scalings);
        for (Index t = 0; t < n_tx; t++) conclude(beliefs[t], t, noise, scalings[t]);
        return !map.has_failed;
    }
};

}  // namespace
