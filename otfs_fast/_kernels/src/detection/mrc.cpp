// The iterative rake in the delay-time domain (Thaj and Viterbo, 2020). Delay rows are decided one
// after another, and lanes are slots.
#include "detection/detection.h"
#include "detection/slot_residual.hpp"
#include "shared/alphabet.hpp"

namespace {

template <class T> class Rake {
    using V = Vec<T>;
    using C = CVec<T>;
    static constexpr int W = LANES<T>;
    const MrcJob &job;
    const Symbols<T> symbols;
    SlotResidual<T> residual;
    const Spreading<T> &spreading;
    const Index M, N, rows, strips;
    // By row and strip. `decided` has symbols, and `respread` the same in the time domain.
    C *samples, *estimates, *decided, *respread, *known, *combined, *steps;
    V *is_data, *inverse_energy;

    void decide(Index row) const {
        for (Index s = 0, at = row * strips; s < strips; s++, at++) {
            V label;
            const C next = symbols.nearest(estimates[at], label) * is_data[at] + known[at],
                    step = next - decided[at];
            decided[at] = next;
            // Few decisions change after the first pass.
            for (unsigned left = lanes_above(norm(step), V{}); left; left &= left - 1) {
                const Index i = __builtin_ctz(left);
                const C *u = spreading.column(row % M, s * W + i);
                const Cx<T> change = get_lane(step, i);
                for (Index j = 0; j < strips; j++)
                    add_product(respread[row * strips + j], u[j], change);
            }
        }
    }

    void begin(Index frame) {
        residual.select(frame);
        residual.read((const Cx<T> *)job.problem.y + frame * job.problem.observed);
        for (Index row = 0, first = 0; row < rows; row++, first += strips) {
            const RowColumns<T> h = residual.columns.of(row);
            spreading.read(estimates + first, (const Cx<T> *)job.start + (frame * rows + row) * N);
            residual.energies(h, combined);
            for (Index s = 0, at = first; s < strips; s++, at++) {
                V label;
                decided[at] = symbols.nearest(estimates[at], label) * is_data[at] + known[at];
                inverse_energy[at] =
                    first_lanes<T>(N - s * W) / larger(combined[s].re, splat<V>(1e-12));
            }
            spreading.spread(row % M, respread + first, decided + first);
            for (Index at = first; at < first + strips; at++) samples[at] = respread[at];
            residual.subtract(h, samples + first);
        }
    }

    // One pass over the delay rows.
    void iterate() const {
        const T weight = T(job.damping);
        for (Index row = 0, first = 0; row < rows; row++, first += strips) {
            const RowColumns<T> h = residual.columns.of(row);
            residual.correlate(h, combined);
            for (Index s = 0; s < strips; s++)
                combined[s] = samples[first + s] + combined[s] * inverse_energy[first + s];
            spreading.despread(row % M, estimates + first, combined);
            decide(row);
            unsigned moves = 0;
            for (Index s = 0, at = first; s < strips; s++, at++) {
                const C next = respread[at] * weight + combined[s] * (1 - weight);
                steps[s] = next - samples[at], samples[at] = next;
                moves |= lanes_above(norm(steps[s]), V{});
            }
            if (moves) residual.subtract(h, steps);
        }
    }

    void finish(Index frame, double residual_power) const {
        const double noise_var = larger(job.problem.noise_var[frame], residual_power);
        for (Index row = 0; row < rows; row++) {
            spreading.write((Cx<T> *)job.problem.estimates + (frame * rows + row) * N,
                            estimates + row * strips);
            V enhancement = {};
            for (Index s = 0; s < strips; s++) enhancement += inverse_energy[row * strips + s];
            ((T *)job.problem.precisions)[frame * rows + row] =
                T(N / (sum_lanes(enhancement) * noise_var));
        }
    }

  public:
    Rake(const MrcJob &job, Worker &worker)
        : job(job),
          symbols(worker, job.problem.alphabet),
          residual(worker, job.form),
          spreading(residual.spreading),
          M(job.form.slots.M),
          N(residual.N),
          rows(residual.rows),
          strips(residual.strips),
          combined(spreading.new_rows(worker)),
          steps(spreading.new_rows(worker)),
          is_data(allocate<V>(worker, rows * strips)),
          inverse_energy(allocate<V>(worker, rows * strips)) {
        C **planes[] = {&samples, &estimates, &decided, &respread, &known};
        for (C **plane : planes) *plane = spreading.new_rows(worker, rows);
        for (Index row = 0, cell = 0; row < rows; row++)
            for (Index k = 0; k < N; k++, cell++)
                if (!job.problem.is_data || job.problem.is_data[cell])
                    lane(is_data[row * strips + k / W], k % W) = 1;
                else
                    spreading.set(known + row * strips, k,
                                  ((const Cx<T> *)job.problem.known)[cell]);
    }

    void run(Index frame, Worker &worker) {
        begin(frame);
        double previous = INFINITY, energy;
        for (Index iteration = 1;; iteration++, previous = energy) {
            checkpoint(worker);
            iterate();
            energy = residual.energy(), job.taken[frame] = iteration;
            if (iteration >= job.iterations || !(energy < previous * (1 - 1e-5))) break;
        }
        finish(frame, energy / job.problem.observed);
    }
};

template <class T> void run_mrc(const MrcJob &job, Worker &worker) {
    Rake<T> rake(job, worker);
    FOR_EACH_TASK(frame, worker) rake.run(frame, worker);
}

}  // namespace
DEFINE_KERNEL(mrc, MrcJob)
