// What the iterative steps share: the received slots, and the system that is solved on them.
#pragma once

#include "detection/linear/loop.hpp"
#include "detection/linear/slot_system.hpp"

namespace {

template <class T> struct SlotStep {
    using C = CVec<T>;
    const EpJob &job;
    Worker &worker;
    const SlotModel &model;
    const Index M, N, n_tx;
    const bool is_precise;  // LMMSE is a baseline, and so is solved to the end
    // How wrong a solve may be, as a share of the error that the estimates have anyway.
    const double tolerance;
    SlotSystem<T> system;
    Gradients<T> gradients;
    const Plane<T> *received, *priors, *solution;
    double noise_var, level, edge_power;

    SlotStep(const EpJob &job, Worker &worker)
        : job(job),
          worker(worker),
          model(job.slots),
          M(model.M),
          N(model.N),
          n_tx(model.n_tx),
          is_precise(job.is_exact || !is_iterated(job)),
          tolerance(job.is_exact ? by_precision<T>(1e-8, 1e-24)
                    : is_precise ? by_precision<T>(PRECISE_ERROR, 1e-12)
                                 : solve_error(job)),
          system(worker, job),
          gradients(worker, system.size),
          received(new_planes<T>(worker, model.n_rx, model.rows, N)),
          priors(new_planes<T>(worker, n_tx, M, N, gradients.product)),
          solution(new_planes<T>(worker, n_tx, M, N, gradients.solution)) {}

    void select(Index frame) {
        noise_var = job.problem.noise_var[frame], level = larger(job.problem.power[frame], 1e-12);
        const Cx<T> *streams = (const Cx<T> *)job.problem.y + frame * job.problem.observed;
        for (Index r = 0; r < model.n_rx; r++)
            read_columns(received[r], streams + r * model.length + model.start, model.period);
        system.select(frame, is_precise ? 0 : MODEL_ERROR * noise_var);
        edge_power = system.channel.edges.power;
    }

    // The power of the inter-carrier interference (ICI), over the noise.
    double ici() const {
        const SlotPaths<T> &paths = system.channel.paths;
        double power = 1e-300, mean = 0, square = 0;
        for (Index p = 0; p < paths.count && !model.is_frozen; p++) {
            const double turn = PI * M * paths.doppler(p);
            power += paths.powers[p], mean += paths.powers[p] * turn;
            square += paths.powers[p] * turn * turn;
        }
        return (square - mean * mean / power) / (3 * noise_var);
    }

    // The noise is taken as larger where the normal equations would lose their precision.
    double workable(double noise, double largest_variance) const {
        return larger(noise, largest_variance * level * by_precision<T>(1e-5, 1e-13));
    }
    template <class V> V ridge_for(double noise, V variance) const {
        return clamp(T(noise) / variance, splat<V>(level * 1e-14), splat<V>(level * 1e12));
    }

    // From the spectra in `priors`: leaves y - H mean in `rx_residual`, and its matched filter as
    // the right side.
    void set_right_side(bool is_blind) {
        C *__restrict left = system.rx_residual->data;
        const C *y = received->data, *explained = system.rx_signal->data;
        if (is_blind) {
            memcpy(left, y, system.rx_size * sizeof(C));
        } else {
            system.forward(priors->data);
            if (!system.with_edges) system.channel.edges.add_forward(priors, system.rx_signal);
            for (Index i = 0, count = system.rx_size; i < count; i++) left[i] = y[i] - explained[i];
        }
        system.adjoint(system.rx_residual, gradients.residual);
    }
};

}  // namespace
