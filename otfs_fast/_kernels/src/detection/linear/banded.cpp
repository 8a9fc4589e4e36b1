// The exact linear step of a waveform: an envelope Cholesky factorization in the time domain.
#include "detection/linear/envelope.hpp"
#include "detection/linear/levels.hpp"
#include "detection/linear/loop.hpp"
#include "detection/tap_rows.hpp"

namespace {

// L is a vector whose lanes are slots or frames, or a scalar for one frame at a time.
template <class T, class L> class BandedStep {
    using V = Vec<T>;
    using C = CVec<T>;
    static constexpr int W = LANES<T>;
    const EpJob &job;
    Worker &worker;
    const Index M, N;
    const bool by_slot;
    const Index pitch, size, systems;
    const Envelope<L> envelope;
    SymbolMap<T> map;
    const Plane<T> slots;
    TapRows<T> taps;
    Cx<L> *gram, *factor, *matched, *ridge, *diagonal, *unknowns, *row_entries;
    C *wide_entries;
    V *row_ridges, *row_diagonals, *totals;  // the first two have a lane for each row of `slots`

    static INLINE Cx<L> narrow(C value) { return {load<L>(&value.re), load<L>(&value.im)}; }

    void pose(const Levels<T> &levels, const Beliefs<T> &belief, int member, bool is_blind) {
        const V shared = splat<V>(belief.variance[0][0]);  // lanes past the last slot are stale
        for (Index b = 0; b < slots.bands(); b++)
            row_ridges[b] = levels.ridge(map.keeps_rows ? belief.variance[b] : shared);
        if (is_blind)
            memset(slots.data, 0, slots.strips * slots.height * sizeof(C));
        else
            map.to_slots(belief.mean, slots, 1);
        const T *weights = (const T *)row_ridges;
        for (Index l = 0; by_slot && l < M; l++) ridge[l].re = splat<L>(weights[l]);
        for (Index n = 0; !by_slot && n < N; n++)
            for (Index l = 0, i = n * pitch; l < M; l++, i++) {
                lane(ridge[i].re, member) = weights[l];
                set_lane(unknowns[i], member,
                         slots.get(l, n) * weights[l] + get_lane(matched[i], member));
            }
    }

    // A received sample that receives two slots, a x1 + b x2, would couple all of one with all of
    // the other. But |a x1 + b x2|^2 is the least value of
    //     2 |a x1|^2 + 2 |b x2|^2 + 2 Re(conj(z) (a x1 - b x2)) + |z|^2
    // over a new unknown z, so the slots need meet only in z, and the system stays definite.
    void accumulate_linked(Index row, Cx<L> sample) const {
        const int32_t *columns = taps.columns(row);
        const Index link = wrap(row / M - 1, N) * pitch + M + row % M;
        gram[envelope.place(link, link)].re = splat<L>(1);
        for (Index j = 0; j < taps.width; j++) {
            const Cx<L> entry = row_entries[j] * T(j < M ? 1 : -1);
            if (columns[j] > link)
                gram[envelope.place(columns[j], link)] += conj(entry);
            else if (columns[j] >= 0)
                gram[envelope.place(link, columns[j])] += entry;
            row_entries[j] = row_entries[j] * T(sqrt(2.0));
        }
        for (Index first = 0, count = M; first < taps.width; first += count, count = taps.width - M)
            envelope.accumulate(gram, matched, columns + first, row_entries + first, count,
                                sample * T(sqrt(0.5)));
    }

    void solve(Index g, Cx<L> *x) const {
        envelope.factorize(gram + g * envelope.entries, ridge, factor);
        envelope.solve(factor, x);
        envelope.invert(factor, diagonal);
    }

    void solve_slots() const {
        if constexpr (WIDTH<L> > 1) {
            memset(totals, 0, slots.height * sizeof(V));
            for (Index g = 0; g < systems; g++) {
                C *x = slots.strip(g);
                for (Index l = 0; l < M; l++) x[l] = x[l] * ridge[l].re + matched[g * M + l];
                solve(g, x);
                const V inside = first_lanes<T>(N - g * W);
                for (Index l = 0; l < M; l++) totals[l] += inside > 0 ? diagonal[l].re : V{};
            }
            for (Index b = 0; b < slots.bands(); b++) {
                transpose_square(totals + b * W);
                row_diagonals[b] = V{};
                for (int i = 0; i < W; i++) row_diagonals[b] += totals[b * W + i];
            }
        }
    }

    void conclude(const Levels<T> &levels, const Beliefs<T> &belief, int member) {
        T *sums = (T *)row_diagonals;
        if (!by_slot) memset(sums, 0, slots.height * sizeof(T));
        for (Index n = 0; !by_slot && n < N; n++)
            for (Index l = 0, i = n * pitch; l < M; l++, i++) {
                slots.set(l, n, get_lane(unknowns[i], member));
                sums[l] += lane(diagonal[i].re, member);
            }
        double pooled = 0;
        for (Index l = 0; !map.keeps_rows && l < M; l++) pooled += sums[l] / double(M);
        map.to_symbols(slots, belief.estimate, 1);
        for (Index s = 0; s < belief.mean.strips; s++)
            levels.remove_bias(belief, s,
                               (map.keeps_rows ? row_diagonals[s] : splat<V>(pooled)) / T(N),
                               by_slot ? M : M * N);
    }

  public:
    const StepShape shape;

    BandedStep(const EpJob &job, Worker &worker, const Symbols<T> &)
        : job(job),
          worker(worker),
          M(job.banded.M),
          N(job.banded.N),
          by_slot(job.lanes == LANES_ARE_SLOTS),
          pitch(M + job.banded.links),
          size(by_slot ? M : pitch * N),
          systems(by_slot ? ceil_div(N, W) : 1),
          envelope(worker, size, job.envelope),
          map(worker, job.transform, M, N),
          slots(worker, M, N),
          taps(worker, job.banded, job.problem),
          gram(allocate<Cx<L>>(worker, systems * envelope.entries)),
          factor(allocate<Cx<L>>(worker, envelope.entries)),
          matched(allocate<Cx<L>>(worker, systems * size)),
          ridge(allocate<Cx<L>>(worker, size)),
          diagonal(allocate<Cx<L>>(worker, size)),
          unknowns(allocate<Cx<L>>(worker, size)),
          wide_entries(allocate<C>(worker, taps.width)),
          row_ridges(allocate<V>(worker, slots.bands())),
          row_diagonals(allocate<V>(worker, slots.bands())),
          totals(allocate<V>(worker, slots.height)),
          shape{map.layout, map.keeps_rows ? Pooling::PER_COLUMN : Pooling::DATA_CELLS, false,
                job.lanes == LANES_ARE_FRAMES ? W : 1, 1} {
        row_entries = WIDTH<L> == 1 ? allocate<Cx<L>>(worker, taps.width) : (Cx<L> *)wide_entries;
    }

    void observe(Index frame, int members) {
        memset(gram, 0, systems * envelope.entries * sizeof *gram);
        memset(matched, 0, systems * size * sizeof *matched);
        for (Index g = 0; g < systems; g++) {
            if (by_slot)
                taps.select(smaller<Index>(W, N - g * W), frame, 0, g * W, 1);
            else
                taps.select(members, frame, 1, 0, 0);
            for (Index row = 0; row < job.banded.rows; row++) {
                checkpoint_every(taps.width > 64 ? 1 : 256, row, worker);
                const C sample = taps.read(row, wide_entries);
                for (Index j = 0; WIDTH<L> == 1 && j < taps.width; j++)
                    row_entries[j] = narrow(wide_entries[j]);
                if (pitch > M && row % M < pitch - M)
                    accumulate_linked(row, narrow(sample));
                else
                    envelope.accumulate(gram + g * envelope.entries, matched + g * size,
                                        taps.columns(row), row_entries, taps.width, narrow(sample));
            }
        }
    }

    bool equalize(Index frame, const Beliefs<T> *beliefs, unsigned active, bool is_blind) {
        auto levels = [&](int member) {
            return Levels<T>(job.problem, frame + member, least_noise(job));
        };
        for (int member = 0; active >> member; member++)
            if (active >> member & 1) pose(levels(member), beliefs[member], member, is_blind);
        for (Index n = 0; pitch > M && n < N; n++)
            memset(unknowns + n * pitch + M, 0, (pitch - M) * sizeof *unknowns);
        by_slot ? solve_slots() : solve(0, unknowns);
        for (int member = 0; active >> member; member++)
            if (active >> member & 1) conclude(levels(member), beliefs[member], member);
        return !map.has_failed;
    }
};

template <class T> void run_ep_banded(const EpJob &job, Worker &worker) {
    if (job.lanes == NO_LANES) return run_loop<T, BandedStep<T, T>>(job, worker);
    run_loop<T, BandedStep<T, Vec<T>>>(job, worker);
}

}  // namespace
DEFINE_KERNEL(ep_banded, EpJob)
