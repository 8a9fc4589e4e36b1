// The iterative step for symbols that are spread over one slot, as in DFT-s-OFDM. Slots fade apart,
// so each has its own gain and variance. They are the lanes, of the symbols too.
#pragma once

#include "detection/linear/slot_step.hpp"

namespace {

template <class T> class PerSlotStep {
    using V = Vec<T>;
    using C = CVec<T>;
    SlotStep<T> step;
    SlotSystem<T> &system;
    const Index M, n_tx, strips, height;
    const T unitary;
    const SmallMatrix<T> small;
    V *explained, *unexplained;  // of the prior variance, by transmit antenna and strip
    double noise_floor;

    Index first_cell(Index t, Index s) const { return t * system.plane + s * height; }

    // Returns the noise variance that they stand for.
    double set_ridges(const Beliefs<T> *beliefs) const {
        double largest = 0;
        for (Index t = 0; t < n_tx; t++)
            for (Index n = 0; n < step.N; n++)
                largest = larger<double>(largest, ((const T *)beliefs[t].variance)[n]);
        const double noise = step.workable(larger(step.noise_var, noise_floor), largest);
        for (Index t = 0; t < n_tx; t++)
            for (Index s = 0; s < strips; s++) {
                const V ridge = step.ridge_for(noise, beliefs[t].variance[s]);
                const V scale = T(1) / square_root(ridge);
                for (Index i = first_cell(t, s), end = i + height; i < end; i++)
                    system.ridges[i] = ridge, system.scales[i] = scale;
            }
        return noise;
    }

    // Means over each slot's subcarriers, and over the nodes in time.
    void average(Index s) const {
        const SlotNodes<T> &nodes = system.channel.nodes;
        for (Index t = 0; t < n_tx; t++)
            explained[t * strips + s] = unexplained[t * strips + s] = V{};
        for (int q = 0; q < nodes.count; q++) {
            const T weight = nodes.weight(q) / M;
            for (Index m = 0; m < M; m++) {
                for (Index i = 0; i < n_tx; i++)
                    for (Index j = 0; j <= i; j++) {
                        C gram = {};
                        for (Index r = 0; r < step.model.n_rx; r++) {
                            const C *h = nodes.response(s, r, q) + m;
                            add_product(gram, conj(h[i * M]), h[j * M]);
                        }
                        small.matrix[i * n_tx + j] = gram * (system.scales[first_cell(i, s)] *
                                                             system.scales[first_cell(j, s)]);
                    }
                small.factorize(n_tx);
                for (Index t = 0; t < n_tx; t++) {
                    const auto own = small.shares(n_tx, t);
                    explained[t * strips + s] += own.explained * weight;
                    unexplained[t * strips + s] += own.unexplained * weight;
                }
            }
        }
    }

  public:
    const StepShape shape;

    PerSlotStep(const EpJob &job, Worker &worker, const Symbols<T> &)
        : step(job, worker),
          system(step.system),
          M(step.M),
          n_tx(step.n_tx),
          strips(ceil_div(step.N, LANES<T>)),
          height(round_up(M, LANES<T>)),
          unitary(T(1 / sqrt(double(M)))),
          small(worker, n_tx),
          explained(allocate<V>(worker, n_tx * strips)),
          unexplained(allocate<V>(worker, n_tx * strips)),
          shape{CellLayout::natural(M, step.N), Pooling::PER_COLUMN, false, 1, n_tx} {}

    void observe(Index frame, int) {
        step.select(frame);
        noise_floor = step.is_precise ? 0 : least_noise(step.job) * system.gain() / n_tx;
    }

    bool equalize(Index frame, const Beliefs<T> *beliefs, unsigned active, bool is_blind) {
        const double noise = set_ridges(beliefs);
        system.prepare();
        double information = 0;
        for (Index s = 0; s < strips; s++) {
            average(s);
            const V inside = first_lanes<T>(step.N - s * LANES<T>);
            for (Index t = 0, i = s; t < n_tx; t++, i += strips) {
                information += M * sum_lanes(explained[i] * unexplained[i] * inside);
                C *prior = step.priors[t].strip(s);
                for (Index m = 0; m < M; m++) prior[m] = beliefs[t].mean.strip(s)[m] * unitary;
                system.channel.fft.template run<FORWARD>(prior);
            }
        }
        step.set_right_side(is_blind);
        // All the error may lie in the worst slot.
        const double enough = active ? step.tolerance * noise * information / step.N : INFINITY;
        step.job.is_unsolved[frame] = !step.gradients.solve(system, enough, 0, step.worker);
        for (Index t = 0; t < n_tx; t++)
            for (Index s = 0, i = t * strips; s < strips; s++, i++) {
                const V least = splat<V>(1e-20), gain = larger(explained[i], least);
                const V factor = unitary / gain;
                C *change = step.solution[t].strip(s);
                system.channel.fft.template run<INVERSE>(change);
                for (Index m = 0; m < M; m++)
                    beliefs[t].estimate.strip(s)[m] =
                        beliefs[t].mean.strip(s)[m] + change[m] * factor;
                beliefs[t].precision[s] = gain * system.ridges[first_cell(t, s)] /
                                          (larger(unexplained[i], least) * T(noise));
            }
        return true;
    }
};

}  // namespace
