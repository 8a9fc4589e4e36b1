// The iterative rake in the delay-time domain (Thaj and Viterbo, 2020). Delay rows must be
// decided one after another, so each lane is a frame.
#include "detection/detection.h"
#include "detection/tap_rows.hpp"
#include "shared/alphabet.hpp"

namespace {

template <class T> class Rake {
    using V = Vec<T>;
    using C = CVec<T>;
    static constexpr int W = LANES<T>;
    const MrcJob &job;
    Worker &worker;
    const Index M, N, rows;
    const Symbols<T> symbols;
    const Fft<T> fft;
    const T unitary;
    TapRows<T> taps;
    // Samples are numbered l N + n. Each has a list of branches, and `gains` is in their order.
    Index *branch_starts, *branch_of_entry;
    int32_t *branch_rows;
    C *gains, *residual, *samples, *estimates, *combined, *decided, *row_entries;
    V *inverse_energy;

    Index sample_of(Index column) const { return column % M * N + column / M; }

    // Decides row l from `symbols_in`, and returns it in the time domain in `decided`.
    void decide(Index l, const C *symbols_in) const {
        V label;
        for (Index k = 0; k < N; k++) {
            const bool is_data = !job.problem.is_data || job.problem.is_data[l * N + k];
            decided[k] = is_data ? symbols.nearest(symbols_in[k], label)
                                 : splat<V>(((const Cx<T> *)job.problem.known)[l * N + k]);
            decided[k] = decided[k] * unitary;
        }
        fft.template run<INVERSE>(decided);
    }

    INLINE void move(Index sample, C value) const {
        const C step = value - samples[sample];
        samples[sample] = value;
        for (Index b = branch_starts[sample]; b < branch_starts[sample + 1]; b++)
            subtract_product(residual[branch_rows[b]], gains[b], step);
    }

    void begin(Index frame, int members) {
        taps.select(members, frame, 1, 0, 0);
        for (Index row = 0; row < rows; row++) {
            checkpoint_every(256, row, worker);
            residual[row] = taps.read(row, row_entries);
            for (Index j = 0; j < taps.width; j++)
                if (taps.columns(row)[j] >= 0)
                    gains[branch_of_entry[row * taps.width + j]] = row_entries[j];
        }
        for (Index l = 0; l < M; l++) {
            for (int member = 0; member < members; member++)
                for (Index k = 0; k < N; k++)
                    set_lane(combined[k], member,
                             ((const Cx<T> *)job.start)[((frame + member) * M + l) * N + k]);
            decide(l, combined);
            for (Index sample = l * N; sample < (l + 1) * N; sample++) {
                V energy = {};
                for (Index b = branch_starts[sample]; b < branch_starts[sample + 1]; b++)
                    energy += norm(gains[b]);
                inverse_energy[sample] = T(1) / larger(energy, splat<V>(1e-12));
                samples[sample] = C{};
                move(sample, decided[sample - l * N]);
            }
        }
    }

    // One pass over the delay rows. Returns the residual's energy.
    V iterate() const {
        const T step = T(job.damping);
        for (Index l = 0; l < M; l++) {
            checkpoint_every(16, l, worker);
            for (Index n = 0, sample = l * N; n < N; n++, sample++) {
                C sum = {};
                for (Index b = branch_starts[sample]; b < branch_starts[sample + 1]; b++)
                    add_product(sum, conj(gains[b]), residual[branch_rows[b]]);
                combined[n] = samples[sample] + sum * inverse_energy[sample];
            }
            C *row = estimates + l * N;
            fft.template run<FORWARD>(row, combined);
            for (Index k = 0; k < N; k++) row[k] = row[k] * unitary;
            decide(l, row);
            for (Index n = 0; n < N; n++)
                move(l * N + n, decided[n] * step + combined[n] * (1 - step));
        }
        V energy = {};
        for (Index row = 0; row < rows; row++) energy += norm(residual[row]);
        return energy;
    }

    void finish(Index frame, int member, double residual_power) const {
        const double noise_var = larger(job.problem.noise_var[frame], residual_power);
        for (Index l = 0; l < M; l++) {
            double enhancement = 0;
            for (Index cell = l * N; cell < (l + 1) * N; cell++) {
                ((Cx<T> *)job.problem.estimates)[frame * M * N + cell] =
                    get_lane(estimates[cell], member);
                enhancement += inverse_energy[cell][member];
            }
            ((T *)job.problem.precisions)[frame * M + l] = T(N / (enhancement * noise_var));
        }
    }

  public:
    Rake(const MrcJob &job, Worker &worker)
        : job(job),
          worker(worker),
          M(job.banded.M),
          N(job.banded.N),
          rows(job.banded.rows),
          symbols(worker, job.problem.alphabet),
          fft(worker, N),
          unitary(T(1 / sqrt(double(N)))),
          taps(worker, job.banded, job.problem),
          branch_starts(allocate<Index>(worker, M * N + 2)),
          branch_of_entry(allocate<Index>(worker, rows * taps.width)),
          branch_rows(allocate<int32_t>(worker, rows * taps.width)),
          gains(allocate<C>(worker, rows * taps.width)),
          residual(allocate<C>(worker, rows)),
          samples(allocate<C>(worker, M * N)),
          estimates(allocate<C>(worker, M * N)),
          combined(allocate<C>(worker, N)),
          decided(allocate<C>(worker, N)),
          row_entries(allocate<C>(worker, taps.width)),
          inverse_energy(allocate<V>(worker, M * N)) {
        // A counting sort of the entries by sample.
        const int32_t *columns = job.banded.columns;
        for (Index e = 0; e < rows * taps.width; e++)
            if (columns[e] >= 0) branch_starts[sample_of(columns[e]) + 2]++;
        for (Index sample = 0; sample < M * N; sample++)
            branch_starts[sample + 2] += branch_starts[sample + 1];
        for (Index e = 0; e < rows * taps.width; e++)
            if (columns[e] >= 0)
                branch_rows[branch_of_entry[e] = branch_starts[sample_of(columns[e]) + 1]++] =
                    int32_t(e / taps.width);
    }

    void run(Index frame) {
        const int members = smaller<Index>(W, job.problem.frames - frame);
        begin(frame, members);
        V previous = splat<V>(INFINITY);
        unsigned active = (1u << members) - 1;
        for (Index iteration = 1; active; iteration++) {
            checkpoint(worker);
            const V energy = iterate();
            const unsigned improving =
                iteration < job.iterations ? lanes_above(previous * T(1 - 1e-5), energy) : 0;
            for (int member = 0; member < members; member++)
                if ((active & ~improving) >> member & 1)
                    finish(frame + member, member, energy[member] / rows);
            active &= improving, previous = energy;
        }
    }
};

template <class T> void run_mrc(const MrcJob &job, Worker &worker) {
    Rake<T> rake(job, worker);
    FOR_EACH_TASK(task, worker) rake.run(task * LANES<T>);
}

}  // namespace
DEFINE_KERNEL(mrc, MrcJob)
