// The general step from products alone. With A = H S H^H + G, cell i has the gain
// g_i = (H^H A^-1 H)_ii, the unbiased estimate mean_i + (H^H z)_i / g_i, and the error variance
// noise (1 / g_i - s_i). The gains are means of (H^H A^-1 H p) / p over random probes p.
#pragma once

#include "detection/linear/general_system.hpp"

namespace {

template <class T> class ProbedStep : GeneralSystem<T> {
    using System = GeneralSystem<T>;
    using C = CVec<T>;
    using System::channel, System::general, System::job, System::received_size, System::worker;
    static constexpr int W = LANES<T>;
    const Index cells, observed, runs, run, count;
    // The solution's squared error, over the least that the estimates can have. EP's 1% is 0.04 dB,
    // which is below the 0.1 dB or more that the probes leave in the gains; see survey.py.
    const double tolerance;
    Gradients<T> gradients;
    Cx<T> *probes, *images, *matched;
    T *priors, *weights;          // S, and the preconditioner for each real number of a frame
    double *gains, *clear_gains;  // the second are those with all other symbols known
    bool is_solved = true;

    bool is_data(Index cell) const { return !job.problem.is_data || job.problem.is_data[cell]; }
    Cx<T> *image(Index k) const { return images + k * received_size * W; }

    // The noise is taken as larger where the system would lose its precision.
    double workable_noise(Index frame, double signal) const {
        return larger(job.problem.noise_var[frame],
                      signal * job.problem.power[frame] * by_precision<T>(1e-5, 1e-13));
    }

    // From the right side in `gradients.residual`, to H^H z in `matched`.
    void solve(double reduction) {
        is_solved &= gradients.solve(*this, 0, reduction, worker);
        channel.adjoint(gradients.solution, (C *)matched);
        for (Index i = 0; shape.is_real && i < cells; i++) matched[i].im = 0;
    }

    void measure(double *out, double reduction) {
        memset(out, 0, cells * sizeof *out);
        for (Index k = 0; k < count; k++) {
            memcpy(gradients.residual, image(k), received_size * sizeof(C)), solve(reduction);
            const Cx<T> *probe = probes + k * cells;
            for (Index i = 0; i < cells; i++)
                if (is_data(i)) out[i] += dot(matched[i], probe[i]) / norm(probe[i]) / count;
        }
        for (Index first = 0; !job.per_cell && first < cells; first += run) {
            double total = 0, members = 1e-30;
            for (Index i = first; i < first + run; i++) total += out[i], members += is_data(i);
            for (Index i = first; i < first + run; i++) out[i] = total / members;
        }
    }

    // About the diagonal of A, for the mean of S. Returns the most that A is above G.
    double set_weights() {
        const T *noise_powers = (const T *)general.noise_powers;
        Cx<T> *probe = (Cx<T> *)this->sent, *heard = (Cx<T> *)gradients.product;
        double snr = 0, mean_prior = 0, mean_power = 0;
        for (Index i = 0; i < cells; i++)
            snr += priors[i] * clear_gains[i] / cells, mean_prior += priors[i] / double(cells);
        for (Index i = 0; i < observed; i++) mean_power += norm(images[i]) / double(observed);
        for (Index i = 0; i < observed; i++)
            weights[2 * i] = job.per_cell ? 0 : T(mean_prior * mean_power);
        for (Index k = 0; job.per_cell && mean_prior > 0 && k < count; k++) {
            const Cx<T> *signs = (const Cx<T> *)general.signs + k * cells;
            for (Index i = 0; i < cells; i++) probe[i] = signs[i] * T(sqrt(priors[i]));
            channel.forward(this->sent, gradients.product);
            for (Index i = 0; i < observed; i++) weights[2 * i] += norm(heard[i]) / count;
        }
        for (Index i = 0; i < observed; i++)
            weights[2 * i] = weights[2 * i + 1] = 1 / (weights[2 * i] + noise_powers[i]);
        return 1 + snr;
    }

  public:
    const StepShape shape;

    ProbedStep(const EpJob &job, Worker &worker, const Symbols<T> &symbols)
        : System(job, worker),
          cells(job.problem.cells),
          observed(job.problem.observed),
          runs(job.per_cell ? larger<Index>(job.streams, 1) : job.groups),
          run(cells / runs),
          count(general.probes),
          tolerance(is_iterated(job) && !job.is_exact ? 1e-2 : PRECISE_ERROR),
          gradients(worker, received_size),
          probes(allocate<Cx<T>>(worker, count * cells)),
          images(allocate<Cx<T>>(worker, count * received_size * W)),
          matched((Cx<T> *)this->new_sent()),
          priors(allocate<T>(worker, cells)),
          weights((T *)this->new_received()),
          gains(allocate<double>(worker, cells)),
          clear_gains(allocate<double>(worker, cells)),
          shape{CellLayout::natural(1, run), job.per_cell ? Pooling::PER_CELL : Pooling::DATA_CELLS,
                symbols.is_real, 1, runs} {}

    double multiply(const C *p, C *out) {
        const T imaginary = !shape.is_real;
        auto scale = [=](C *scaled, const C *in) {
            for (Index i = 0; i < cells; i++) {
                const Cx<T> value = ((const Cx<T> *)in)[i] * priors[i];
                ((Cx<T> *)scaled)[i] = {value.re, value.im * imaginary};
            }
        };
        return this->multiply_received(scale, p, out);
    }

    double precondition(const C *residual, C *out) const {
        const C *own = (const C *)weights;
        return sum_over<T>(received_size, [=](Index i) {
            out[i] = {residual[i].re * own[i].re, residual[i].im * own[i].im};
            return dot(out[i], residual[i]);
        });
    }

    void observe(Index frame, int) {
        channel.select(frame);
        const double *energies = job.per_cell ? general.energies + frame * cells : nullptr;
        double mean = 1e-300, measured = 0;
        for (Index i = 0; energies && i < cells; i++) mean += is_data(i) * energies[i] / cells;
        // Weak columns are probed harder, or the strong ones would drown them. That stops at the
        // noise, since a product's error is only small beside that.
        const double noise = workable_noise(frame, 1);
        for (Index k = 0; k < count; k++) {
            for (Index i = 0; i < cells; i++)
                probes[k * cells + i] = matched[i] =
                    ((const Cx<T> *)general.signs)[k * cells + i] *
                    T(energies ? sqrt((mean + noise) / (energies[i] + noise + 1e-300)) : 1);
            channel.forward((C *)matched, (C *)image(k));
        }
        memset(priors, 0, cells * sizeof *priors);
        set_weights(), measure(clear_gains, PRECISE_ERROR);
        // A single cell's is too rough, so it is bounded by its energy. That is a mean of 32
        // probes, which falls below half of the truth once in 3000 cells.
        for (Index i = 0; energies && i < cells; i++) measured += clear_gains[i] / cells;
        for (Index i = 0; i < cells; i++)
            clear_gains[i] =
                larger(energies ? 2 * energies[i] * measured / mean : clear_gains[i], 0.0);
    }

    bool equalize(Index frame, const Beliefs<T> *beliefs, unsigned, bool is_blind) {
        auto variance = [=](Index i) {
            return beliefs[i / run].variance[i % run / W][i % run % W];
        };
        double signal = 0;
        for (Index i = 0; i < cells; i++) signal += is_data(i) * variance(i) / double(cells);
        const double noise = workable_noise(frame, signal);
        for (Index i = 0; i < cells; i++) priors[i] = T(is_data(i) * variance(i) / noise);
        // A residual hides an error of up to the first factor, and the estimates' own is the
        // second.
        const double range = set_weights(), reduction = tolerance / (range * range);
        is_solved = true;
        measure(gains, reduction);

        Cx<T> *left = (Cx<T> *)gradients.residual;
        const Cx<T> *y = (const Cx<T> *)job.problem.y + frame * observed;
        for (Index a = 0; a < runs; a++) shape.layout.write(beliefs[a].mean, matched + a * run);
        if (!is_blind) channel.forward((C *)matched, gradients.residual);
        for (Index i = 0; i < observed; i++) left[i] = is_blind ? y[i] : y[i] - left[i];
        solve(reduction);

        for (Index i = 0; i < cells; i++) {
            const Beliefs<T> &belief = beliefs[i / run];
            const Index column = i % run;
            // No estimate is better than with all other symbols known, whatever the probes say.
            const double prior = variance(i) / noise, most = clear_gains[i];
            const double gain = clamp(gains[i], 0.0, most / (1 + prior * most));
            const T step = is_data(i) && gain * (1 + signal / noise) > 1e-20 ? T(1 / gain) : 0;
            belief.estimate.set(0, column, belief.mean.get(0, column) + matched[i] * step);
            const T precision = T(gain / larger(1 - prior * gain, 1e-15) / noise);
            for (Index k = column; k < (column + 1 < run ? column + 1 : round_up(run, W)); k++)
                lane(belief.precision[k / W], k % W) = precision;
        }
        job.is_unsolved[frame] = !is_solved;
        return !this->has_failed();
    }
};

}  // namespace
