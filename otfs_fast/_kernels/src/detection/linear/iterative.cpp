// The linear step that builds no matrix: conjugate gradients on products with a channel on slots.
#include "detection/linear/cell_shares.hpp"
#include "detection/linear/loop.hpp"

namespace {

// The products may be wrong by this share of the noise, which costs 0.004 dB.
constexpr double MODEL_ERROR = 1e-3;
// EP's solves may be wrong by this share of the error that the estimates have anyway.
constexpr double SOLVE_ERROR = 0.01;

template <class T> class IterativeStep {
    using V = Vec<T>;
    using C = CVec<T>;
    static constexpr int W = LANES<T>;
    const EpJob &job;
    Worker &worker;
    const SlotModel &model;
    const Index M, N, senders;
    const bool is_lmmse;
    const T unitary;
    SlotSystem<T> system;
    Gradients<T> gradients;
    CellShares<T> cells;
    SymbolMap<T> map;
    const Plane<T> *received, *priors, *solution;
    double noise_var, level, edge_power;
    bool probes;

    // Blocks must reach as far as leakage stands out of the noise.
    Index block_width() const {
        if (job.is_exact) return M;
        const SlotPaths<T> &paths = system.channel.paths;
        double leakage = 0;
        for (Index p = 0; p < paths.count; p++)
            leakage += paths.powers[p] *
                       pow(PI * M * (paths.doppler(p) - system.channel.nodes.shift), 2) / 3;
        const double excess = leakage / noise_var;
        return (excess < 2 ? 8 : excess < 10 ? 12 : excess < 50 ? 16 : 32) * (is_lmmse ? 2 : 1);
    }

    // Sets the ridges. Returns the noise variance that they stand for, which is raised where the
    // normal equations would lose their precision.
    double set_ridges(const Beliefs<T> *beliefs) const {
        V largest = {}, total = {};
        for (Index t = 0; t < senders; t++)
            for (Index i = 0; i < (job.per_cell ? system.plane / round_up(M, W) * M : 1); i++) {
                const V variance = beliefs[t].variance[i] * first_lanes<T>(N - i / M * W);
                largest = larger(largest, variance), total += variance;
            }
        double noise = noise_var, peak = 0;
        for (int i = 0; i < W; i++) peak = larger<double>(peak, largest[i]);
        if (!system.with_edges) noise += edge_power * sum_lanes(total) / (senders * M * N);
        noise = larger(noise, peak * level * by_precision<T>(1e-5, 1e-13));
        const V most = splat<V>(level * 1e12);
        const Index height = round_up(M, W);
        for (Index t = 0; t < senders; t++) {
            V *ridges = system.ridges + t * system.plane,
              *scales = system.scales + t * system.plane;
            V ridge = smaller(splat<V>(noise / beliefs[t].variance[0][0]), most);
            V scale = T(1) / square_root(ridge);
            for (Index s = 0, i = 0; s * W < N; s++)
                for (Index m = 0; m < height; m++, i++) {
                    if (job.per_cell && m < M) {
                        ridge =
                            clamp(T(noise) / beliefs[t].variance[s * M + m], most * T(1e-26), most);
                        scale = T(1) / square_root(ridge);
                    }
                    ridges[i] = ridge, scales[i] = scale;
                }
        }
        return noise;
    }

    // Leaves y - H mean in `unheard`, and its matched filter as the right side.
    void set_right_side(const Beliefs<T> *beliefs, bool is_blind) {
        C *__restrict left = system.unheard->data;
        const C *y = received->data, *explained = system.heard->data;
        if (is_blind) {
            memcpy(left, y, system.heard_size * sizeof(C));
        } else {
            for (Index t = 0; t < senders; t++) {
                if (job.per_cell) {
                    memcpy(priors[t].data, beliefs[t].mean.data, system.plane * sizeof(C));
                } else {
                    map.to_slots(beliefs[t].mean, priors[t], unitary);
                    priors[t].template transform_strips<FORWARD>(system.channel.fft);
                }
            }
            system.forward(priors->data);
            if (!system.with_edges) system.channel.edges.add_forward(priors, system.heard);
            for (Index i = 0, count = system.heard_size; i < count; i++)
                left[i] = y[i] - explained[i];
        }
        system.adjoint(system.unheard, gradients.residual);
    }

    bool solve(double noise, double information) {
        const double tolerance = job.is_exact   ? by_precision<T>(1e-8, 1e-24)
                                 : is_lmmse     ? by_precision<T>(1e-4, 1e-12)
                                 : job.per_cell ? SOLVE_ERROR / 10
                                                : SOLVE_ERROR;
        return gradients.solve(system, tolerance * noise * information, 0, worker);
    }

    // The cells' averages miss the few directions that a moving null takes out altogether. At high
    // SNR those hold most of the error, and they show as noise that the fit leaves.
    double missed_share(double noise, double unexplained) const {
        const C *left = system.unheard->data;
        const double energy =
            sum_over<T>(system.heard_size, [=](Index i) { return norm(left[i]); });
        const double unknowns = double(senders) * M * N;
        const double surplus = double(model.receivers) * model.rows * N - unknowns;
        const double seen =
            (energy - gradients.left) / noise - surplus - 2 * sqrt(larger(surplus, 0.0));
        return larger(seen / unknowns - unexplained, 0.0);
    }

    bool equalize_pooled(const Beliefs<T> *beliefs, double noise) {
        Shares shares[MAX_ANTENNAS];
        system.average(shares);
        double information = 0, unexplained = 0;
        for (Index t = 0; t < senders; t++) {
            information += shares[t].unexplained * shares[t].explained * M * N;
            unexplained += shares[t].unexplained / senders;
        }
        system.tracks_residual = unexplained < 0.1;
        const bool is_solved = solve(noise, information);
        const double missed = system.tracks_residual ? missed_share(noise, unexplained) : 0;
        for (Index t = 0; t < senders; t++) {
            const Beliefs<T> &belief = beliefs[t];
            const double explained = shares[t].explained,
                         ridge = system.ridges[t * system.plane][0];
            solution[t].template transform_strips<INVERSE>(system.channel.fft);
            map.to_symbols(solution[t], belief.estimate,
                           explained > 1e-25 ? unitary / explained : 0);
            C *__restrict estimates = belief.estimate.data;
            const C *means = belief.mean.data;
            for (Index i = 0, count = belief.mean.strips * belief.mean.height; i < count; i++)
                estimates[i] += means[i];
            for (Index s = 0; s < belief.mean.strips; s++)
                belief.precision[s] =
                    splat<V>(explained * ridge / (noise * (shares[t].unexplained + missed)));
        }
        return is_solved;
    }

    bool equalize_cells(const Beliefs<T> *beliefs, double noise) {
        const V *explained = cells.explained;
        const double information = sum_over<T>(system.size, [=](Index i) { return explained[i]; });
        const bool is_solved = solve(noise, information);
        for (Index t = 0; t < senders; t++)
            for (Index s = 0; s < solution[t].strips; s++)
                for (Index m = 0, i = t * system.plane + s * solution[t].height; m < M; m++, i++) {
                    const V gain = larger(explained[i], splat<V>(1e-20));
                    beliefs[t].estimate.strip(s)[m] =
                        beliefs[t].mean.strip(s)[m] + gradients.solution[i] * (T(1) / gain);
                    beliefs[t].precision[s * M + m] =
                        gain * system.ridges[i] /
                        (larger(cells.unexplained[i], splat<V>(1e-20)) * T(noise));
                }
        return is_solved;
    }

  public:
    const StepShape shape;

    IterativeStep(const EpJob &job, Worker &worker, const Symbols<T> &)
        : job(job),
          worker(worker),
          model(job.slots),
          M(model.M),
          N(model.N),
          senders(model.senders),
          is_lmmse(job.iterations == 1 && !job.earlier_estimates),
          unitary(T(1 / sqrt(double(M)))),
          system(worker, model),
          gradients(worker, system.size),
          cells(worker, model, system, job.per_cell),
          map(worker, job.transform, M, N),
          received(new_planes<T>(worker, model.receivers, model.rows, N)),
          priors(new_planes<T>(worker, senders, M, N, gradients.product)),
          solution(new_planes<T>(worker, senders, M, N, gradients.solution)),
          shape{map.layout, job.per_cell ? Pooling::PER_CELL : Pooling::DATA_CELLS, false, 1,
                senders} {}

    void observe(Index frame, int) {
        noise_var = job.problem.noise_var[frame], level = larger(job.problem.power[frame], 1e-12);
        const Cx<T> *streams = (const Cx<T> *)job.problem.y + frame * job.problem.observed;
        for (Index r = 0; r < model.receivers; r++)
            read_columns(received[r], streams + r * model.length + model.start, model.period);
        system.select(frame, job.is_exact || is_lmmse ? 0 : MODEL_ERROR * noise_var,
                      job.per_cell ? MAX_NODES : 8);
        if (!job.per_cell) return;
        // Between slots, EP cancels what it knows and counts the rest as noise.
        edge_power = system.channel.edges.power();
        probes = (is_lmmse || job.is_exact) && edge_power > MODEL_ERROR * noise_var;
        system.with_edges = is_lmmse || job.is_exact;
        if (!probes) cells.select(block_width());
    }

    bool equalize(Index frame, const Beliefs<T> *beliefs, unsigned, bool is_blind) {
        const double noise = set_ridges(beliefs);
        system.prepare();
        bool is_solved = true;
        if (job.per_cell && probes)
            is_solved = cells.by_probing(gradients, job.is_exact ? 3 : 2);
        else if (job.per_cell)
            cells.from_blocks();
        set_right_side(beliefs, is_blind);
        is_solved &=
            job.per_cell ? equalize_cells(beliefs, noise) : equalize_pooled(beliefs, noise);
        job.is_unsolved[frame] = !is_solved;
        return !map.has_failed;
    }
};

template <class T> void run_ep_iterative(const EpJob &job, Worker &worker) {
    run_loop<T, IterativeStep<T>>(job, worker);
}

}  // namespace
DEFINE_KERNEL(ep_iterative, EpJob)
