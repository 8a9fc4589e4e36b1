// EP and LMMSE with the linear step solved where the channel is banded: in the time domain for a
// waveform, or on the matrix as given.
#include <new>

#include "detection/linear/beliefs.hpp"
#include "detection/linear/envelope.hpp"
#include "detection/tap_rows.hpp"

namespace {

// OFDM needs the inverse's diagonal in the frequency domain. It is probed with combs of
// subcarriers this far apart, which is exact for M up to this number.
constexpr Index PROBE_SPACING = 32;

CellLayout layout_for(const EpJob &job) {
    const Index M = job.banded.M, N = job.banded.N;
    if (job.domain == DOMAIN_OTFS) return {N, M, 1, N};
    if (job.domain == DOMAIN_OFDM) return {M, N, N, 1};
    return {1, job.problem.cells, 0, 1};
}

template <class T, class L> class BandedEp {
    using V = Vec<T>;
    using C = CVec<T>;
    static constexpr int W = LANES<T>;
    const EpJob &job;
    Worker &worker;
    const Index M, N;
    const CellLayout layout;
    const Symbols<T> symbols;
    const KnownCells<T> known;
    const bool by_slot, is_real;
    const Index size, pitch, systems, strips;  // `systems` of `size` unknowns, `pitch` apart
    const Envelope<L> envelope;
    const Fft<T> fft;
    const T unitary;
    TapRows<T> *taps;
    Beliefs<T> *beliefs;
    Cx<L> *gram, *factor, *matched, *ridge, *unknowns, *row_entries;
    C *outgoing, *incoming, *wide_entries;

    Index position(Index row, Index column) const {
        return job.domain == DOMAIN_OTFS   ? row * M + column
               : job.domain == DOMAIN_OFDM ? column * M + row
                                           : job.positions[column];
    }

    // These two move one strip of a frame's time-domain values to and from the systems.
    void put(Cx<L> *target, int member, Index s, const C *strip) const {
        if (by_slot && job.domain == DOMAIN_OFDM)
            return (void)memcpy(target + s * pitch, strip, size * sizeof(C));
        for (Index g = 0; by_slot && g < systems; g++)
            Plane<T>::transpose_tile(strip + g * W, (C *)target + g * pitch + s * W);
        for (Index row = 0; !by_slot && row < layout.rows; row++)
            for (Index i = 0; i < smaller<Index>(W, layout.columns - s * W); i++)
                set_lane(target[position(row, s * W + i)], member, get_lane(strip[row], i));
    }

    void get(const Cx<L> *source, int member, Index s, C *strip) const {
        if (by_slot && job.domain == DOMAIN_OFDM)
            return (void)memcpy(strip, source + s * pitch, size * sizeof(C));
        for (Index g = 0; by_slot && g < systems; g++)
            Plane<T>::transpose_tile((const C *)source + g * pitch + s * W, strip + g * W);
        for (Index row = 0; !by_slot && row < layout.rows; row++)
            for (Index i = 0; i < smaller<Index>(W, layout.columns - s * W); i++)
                set_lane(strip[row], i, get_lane(source[position(row, s * W + i)], member));
    }

    static INLINE Cx<L> narrow(C value) { return {load<L>(&value.re), load<L>(&value.im)}; }

    void observe_waveform(Index frame, int members) {
        for (Index g = 0; g < systems; g++) {
            if (by_slot)
                taps->select(smaller<Index>(W, N - g * W), frame, 0, g * W, 1);
            else
                taps->select(members, frame, 1, 0, 0);
            for (Index row = 0; row < job.banded.rows; row++) {
                checkpoint_every(256, row, worker);
                const C sample = taps->read(row, wide_entries);
                for (Index j = 0; WIDTH<L> == 1 && j < taps->width; j++)
                    row_entries[j] = narrow(wide_entries[j]);
                envelope.accumulate(gram + g * envelope.entries, matched + g * pitch,
                                    taps->columns(row), row_entries, taps->width, narrow(sample));
            }
        }
    }

    void observe_matrix(Index frame) {
        if constexpr (WIDTH<L> == 1) {
            const SparseModel &H = job.sparse;
            const Cx<T> *y = (const Cx<T> *)job.problem.y + frame * job.problem.observed;
            for (Index row = 0; row < job.problem.observed; row++) {
                checkpoint(worker);
                envelope.accumulate(gram, matched, H.indices + H.starts[row],
                                    (const Cx<T> *)H.values + H.starts[row],
                                    H.starts[row + 1] - H.starts[row], y[row]);
            }
            for (Index i = 0; is_real && i < envelope.entries; i++) gram[i].im = 0;
            for (Index i = 0; is_real && i < size; i++) matched[i].im = 0;
        }
    }

    // Noise over prior variance, kept where the normal equations hold their precision.
    V ridge_for(Index frame, V variance) const {
        const double level = larger(job.problem.power[frame], 1e-12);
        return clamp(T(job.problem.noise_var[frame]) / variance,
                     splat<V>(level * by_precision<T>(1e-5, 1e-13)),
                     splat<V>(level * by_precision<T>(1e3, 1e7)));
    }

    void pose(Index frame, int member) const {
        const Beliefs<T> &belief = beliefs[member];
        for (Index s = 0; s < strips; s++) {
            const V weight = ridge_for(frame + member, belief.variance[s]);
            fft.template run<INVERSE>(outgoing, belief.mean.strip(s));
            for (Index row = 0; row < layout.rows; row++)
                outgoing[row] = outgoing[row] * (weight * unitary);
            put(unknowns, member, s, outgoing);
            for (Index row = 0; row < layout.rows; row++) outgoing[row] = {weight, V{}};
            put(ridge, member, s, outgoing);
        }
    }

    // Leaves the inverse's diagonal in each member's `precision`.
    void probe_diagonal(int members, unsigned active) const {
        const Index spacing = smaller(M, PROBE_SPACING);
        for (Index comb = 0; comb < spacing; comb++) {
            checkpoint(worker);
            for (Index m = 0; m < M; m++)
                outgoing[m] = {splat<V>(m % spacing == comb ? 1.0 / M : 0), V{}};
            fft.template run<INVERSE>(outgoing);
            for (int member = 0; member < members; member++)
                for (Index s = 0; s < strips; s++) put(ridge, member, s, outgoing);
            for (Index g = 0; g < systems; g++)
                envelope.solve(factor + g * envelope.entries, ridge + g * pitch);
            for (int member = 0; member < members; member++)
                for (Index s = 0; active >> member & 1 && s < strips; s++) {
                    get(ridge, member, s, incoming);
                    fft.template run<FORWARD>(incoming);
                    for (Index m = comb; m < M; m += spacing)
                        beliefs[member].precision[s * M + m] = incoming[m].re;
                }
        }
    }

    // Turns the posterior mean and variance of the linear step into an unbiased estimate.
    void conclude(Index frame, int member) const {
        const Beliefs<T> &belief = beliefs[member];
        const bool per_cell = job.domain == DOMAIN_OFDM;
        const T level = T(larger(job.problem.power[frame + member], 1e-12));
        for (Index s = 0; s < strips; s++) {
            const V weight = ridge_for(frame + member, belief.variance[s]);
            const V noise_var = larger(splat<V>(job.problem.noise_var[frame + member]),
                                       weight * belief.variance[s]);
            V inverse_gain = {};
            auto calibrate = [&](V diagonal, V &precision) {
                diagonal = larger(diagonal, T(1e-3) / (weight + level * T(size)));
                const V gain =
                    larger(T(1) - weight * diagonal, splat<V>(by_precision<T>(1e-5, 1e-12)));
                precision = gain / (noise_var * diagonal), inverse_gain = T(1) / gain;
            };
            if (!per_cell) {
                get(ridge, member, s, incoming);
                V total = {};
                for (Index row = 0; row < layout.rows; row++) total += incoming[row].re;
                calibrate(total / T(layout.rows), belief.precision[s]);
            }
            get(unknowns, member, s, incoming);
            fft.template run<FORWARD>(incoming);
            const C *means = belief.mean.strip(s);
            C *estimates = belief.estimate.strip(s);
            for (Index row = 0; row < layout.rows; row++) {
                if (per_cell)
                    calibrate(belief.precision[s * M + row], belief.precision[s * M + row]);
                estimates[row] = means[row] + (incoming[row] * unitary - means[row]) * inverse_gain;
            }
        }
    }

    void finish(Index frame, const Beliefs<T> &belief) const {
        const Index cells = job.problem.cells;
        Cx<T> *estimates = (Cx<T> *)job.problem.estimates + frame * cells;
        if (job.domain == DOMAIN_OTFS) {
            C tile[W];
            for (Index s = 0; s < strips; s++)
                for (Index k = 0; k < N; k += W) {
                    Plane<T>::transpose_tile(belief.estimate.strip(s) + k, tile);
                    for (Index i = 0; i < smaller<Index>(W, M - s * W); i++)
                        store_complex(estimates + (s * W + i) * N + k, tile[i], N - k);
                }
        } else {
            belief.estimate.write(estimates, layout.columns);
        }
        write_precisions(job.problem.precisions, frame, belief);
    }

    void write_precisions(void *target, Index frame, const Beliefs<T> &belief) const {
        const Index rows = job.domain == DOMAIN_OFDM ? M : 1;
        T *precisions = (T *)target + frame * rows * layout.columns;
        for (Index s = 0; s < strips; s++)
            for (Index row = 0; row < rows; row++)
                store_some(precisions + row * layout.columns + s * W,
                           belief.precision[s * rows + row], layout.columns - s * W);
    }

  public:
    const int group;  // frames in one task

    BandedEp(const EpJob &job, Worker &worker)
        : job(job),
          worker(worker),
          M(job.banded.M),
          N(job.banded.N),
          layout(layout_for(job)),
          symbols(worker, job.problem.alphabet),
          known(worker, job.problem, layout),
          by_slot(job.lanes == LANES_ARE_SLOTS),
          is_real(symbols.is_real && job.domain == DOMAIN_PLAIN),
          size(by_slot ? M : job.problem.cells),
          pitch(round_up(size, W)),
          systems(by_slot ? ceil_div(N, W) : 1),
          strips(ceil_div(layout.columns, W)),
          envelope(worker, size, job.envelope),
          fft(worker, layout.rows),
          unitary(T(1 / sqrt(double(layout.rows)))),
          group(job.lanes == LANES_ARE_FRAMES ? W : 1) {
        const Index members = smaller<Index>(group, job.problem.frames);
        const Pooling pooling =
            job.domain == DOMAIN_OFDM ? Pooling::PRIOR_ONLY : Pooling::PER_COLUMN;
        beliefs = allocate<Beliefs<T>>(worker, members);
        for (Index i = 0; i < members; i++)
            beliefs[i] = Beliefs<T>(worker, job, symbols, known, layout, pooling, is_real);
        gram = allocate<Cx<L>>(worker, systems * envelope.entries);
        factor =
            allocate<Cx<L>>(worker, (job.domain == DOMAIN_OFDM ? systems : 1) * envelope.entries);
        matched = allocate<Cx<L>>(worker, systems * pitch),
        ridge = allocate<Cx<L>>(worker, systems * pitch);
        unknowns = allocate<Cx<L>>(worker, systems * pitch);
        outgoing = allocate<C>(worker, round_up(layout.rows, W)),
        incoming = allocate<C>(worker, round_up(layout.rows, W));
        if (job.domain == DOMAIN_PLAIN) return;
        taps = new (allocate<TapRows<T>>(worker, 1)) TapRows<T>(worker, job.banded, job.problem);
        wide_entries = allocate<C>(worker, taps->width);
        row_entries = WIDTH<L> == 1 ? allocate<Cx<L>>(worker, taps->width) : (Cx<L> *)wide_entries;
    }

    void run(Index frame) {
        const int members = smaller<Index>(group, job.problem.frames - frame);
        memset(gram, 0, systems * envelope.entries * sizeof *gram);
        memset(matched, 0, systems * pitch * sizeof *matched);
        job.domain == DOMAIN_PLAIN ? observe_matrix(frame) : observe_waveform(frame, members);
        for (int member = 0; member < members; member++) beliefs[member].begin(frame + member);
        unsigned active = (1u << members) - 1;
        for (Index iteration = 1; active; iteration++) {
            checkpoint(worker);
            for (int member = 0; member < members; member++)
                if (active >> member & 1) pose(frame, member);
            for (Index g = 0; g < systems; g++) {
                Cx<L> *x = unknowns + g * pitch,
                      *own_factor = factor + (job.domain == DOMAIN_OFDM ? g * envelope.entries : 0);
                for (Index i = 0; i < size; i++) x[i] += matched[g * pitch + i];
                envelope.factorize(gram + g * envelope.entries, ridge + g * pitch, own_factor);
                envelope.solve(own_factor, x);
                if (job.domain != DOMAIN_OFDM) envelope.invert(own_factor, ridge + g * pitch);
            }
            if (job.domain == DOMAIN_OFDM) probe_diagonal(members, active);
            for (int member = 0; member < members; member++) {
                if (!(active >> member & 1)) continue;
                conclude(frame, member);
                if (iteration == 1)
                    write_precisions(job.first_precisions, frame + member, beliefs[member]);
                if (iteration < job.iterations && beliefs[member].update()) continue;
                finish(frame + member, beliefs[member]);
                active ^= 1u << member;
            }
        }
    }
};

template <class T, class L> void detect(const EpJob &job, Worker &worker) {
    BandedEp<T, L> detector(job, worker);
    FOR_EACH_TASK(task, worker) detector.run(task * detector.group);
}

template <class T> void run_ep_banded(const EpJob &job, Worker &worker) {
    job.lanes == NO_LANES ? detect<T, T>(job, worker) : detect<T, Vec<T>>(job, worker);
}

}  // namespace
DEFINE_KERNEL(ep_banded, EpJob)
