// One equalizer tap for each time-frequency cell, or with antennas one small matrix.
#include "channel/slot_paths.hpp"
#include "modulation/cell_layout.hpp"
#include "detection/linear/linear.h"
#include "detection/linear/small_matrix.hpp"

namespace {

// What one antenna's equalizer taps `w` pass, summed over cells. `D` is the response's slope.
template <class T> struct Passed {
    Vec<T> explained, unexplained;
    Vec<T> noise, ici;  // |w|^2 and |w D|^2
};

template <class T> class OneTap {
    using V = Vec<T>;
    using C = CVec<T>;
    static constexpr int W = LANES<T>, TERMS = 2;
    const EpJob &job;
    Worker &worker;
    const SlotModel &model;
    const Index M, N, n_tx, n_rx, strips;
    const Fft<T> fft;
    const SmallMatrix<T> small;
    SlotPaths<T> paths;
    SymbolMap<T> map;
    const Plane<T> *rx_signal, *equalized, symbols;
    Cx<T> *weights;
    C *responses;  // the mean over each slot, and the slope, whose power is the ICI
    V *ici, *noise;
    Passed<T> *passed;
    T noise_var;

    const C *response(Index s, Index r, Index term) const {
        return responses + ((s * n_rx + r) * TERMS + term) * n_tx * M;
    }

    // Returns the mean power of the ICI.
    double respond(Index frame) {
        paths.select(frame);
        double mean_ici = 0;
        for (Index p = 0; p < paths.count; p++) {
            const double doppler = model.is_frozen ? 0 : paths.doppler(p) - rint(paths.doppler(p));
            const double kept = doppler == 0 ? 1 : sin(PI * doppler * M) / (M * sin(PI * doppler));
            const double lost = larger(1 - kept * kept, 0.0);
            const Cx<T> middle = scalar_phasor<T>(doppler * (M - 1) / 2);
            weights[p * TERMS] = middle * T(kept);
            weights[p * TERMS + 1] = middle * T(copysign(sqrt(lost), doppler));
            mean_ici += paths.powers[p] * lost;
        }
        paths.respond(weights, TERMS, responses);
        return mean_ici;
    }

    // Each sample of delay past the prefix loses one of the slot's own, and brings one of another
    // slot. Returns the mean power of that in the rows from `first` to `end`.
    double isi(Index first, Index end) const {
        double total = 0;
        for (Index d = 0, p = 0; d < paths.delay_count && !model.is_frozen; d++) {
            const double reach = ceil(paths.delays[d]) - (model.period - M);
            for (; p < paths.ends[d]; p++)
                total += 2 * paths.powers[p] * clamp<double>(reach - first, 0, end - first);
        }
        return total / (end - first);
    }

    // A subcarrier's ICI has the share 3 / (pi k)^2 at the distance k: 0.304, 0.076, and 0.05 for
    // the next two together. The 0.14 that both sides leave is spread evenly.
    void add_local_ici(Index s) const {
        constexpr int REACH = 4;
        V *own = ici + REACH, total = {};
        memset(own, 0, M * sizeof(V));
        for (Index i = 0; i < n_rx * n_tx; i++) {
            const C *slopes = response(s, i / n_tx, 1) + i % n_tx * M;
            for (Index m = 0, size = M; m < size; m++)
                own[m] += norm(slopes[m]), total += norm(slopes[m]);
        }
        for (Index i = 1; i <= REACH; i++)
            own[-i] = own[wrap(-i, M)], own[M - 1 + i] = own[(i - 1) % M];
        const T share = T(1) / n_rx;
        const V far = noise_var + total * (T(0.14) * share / M);
        for (Index m = 0, size = M; m < size; m++)
            noise[m] = far + (own[m - 1] + own[m + 1]) * (T(0.304) * share) +
                       (own[m - 2] + own[m + 2]) * (T(0.076) * share) +
                       (own[m - REACH] + own[m + REACH]) * (T(0.05) * share);
    }

    INLINE void put(Index frame, Index t, Index s, Index m, C estimate, V precision) const {
        const Index cell = ((frame * n_tx + t) * M + m) * N + s * W;
        store_complex((Cx<T> *)job.problem.estimates + cell, estimate, N - s * W);
        store_some((T *)job.problem.precisions + cell, precision, N - s * W);
    }

    void add_strip(Index t, Index s, const Passed<T> &sums) const {
        const V inside = first_lanes<T>(N - s * W);
        Passed<T> &total = passed[t];
        total.explained += sums.explained * inside, total.unexplained += sums.unexplained * inside;
        total.noise += sums.noise * inside, total.ici += sums.ici * inside;
    }

    // The taps were chosen for white ICI of power `mean_ici`, but what they pass of it follows
    // the slope. It also grows from nothing in mid-slot to the edges, which rows of symbols may
    // keep.
    void write_precisions(Index frame, Index t, double mean_ici) const {
        const Passed<T> &sums = passed[t];
        const double cells = double(M) * N, gain = sum_lanes(sums.explained) / cells;
        const double error = gain * sum_lanes(sums.unexplained) / cells;
        const double noise_gain = sum_lanes(sums.noise) / cells;
        const double steady =
            larger(error - mean_ici * noise_gain, error * noise_var / (noise_var + mean_ici));
        const double ici = sum_lanes(sums.ici) / cells;
        const Index rows = job.groups / n_tx, first = (frame * n_tx + t) * rows;
        for (Index row = 0; row < rows; row++) {
            const double ramp = rows == 1 ? 1 : 3 * pow(2 * row + 1 - rows, 2) / (rows * rows - 1);
            const double from_isi = isi(row * M / rows, (row + 1) * M / rows) * noise_gain;
            const double variance = larger(steady + ici * ramp + from_isi, 1e-30);
            ((T *)job.problem.precisions)[first + row] = T(gain * gain / variance);
        }
    }

    void equalize_one(Index frame, Index s, T unitary) {
        Passed<T> sums = {};
        const C *h = response(s, 0, 0), *y = rx_signal->strip(s);
        for (Index m = 0, size = M; m < size; m++) {
            C matched = y[m] * conj(h[m]);
            V power = norm(h[m]);
            for (Index r = 1; r < n_rx; r++) {
                const C gain = response(s, r, 0)[m];
                add_product(matched, rx_signal[r].strip(s)[m], conj(gain)), power += norm(gain);
            }
            if (job.per_cell) {
                put(frame, 0, s, m, matched * (unitary / larger(power, splat<V>(1e-20))),
                    power / noise[m]);
                continue;
            }
            const V inverse = T(1) / (power + noise[m]);
            equalized->strip(s)[m] = matched * (inverse * unitary);
            C turn = {};
            for (Index r = 0; r < n_rx; r++)
                add_product(turn, response(s, r, 1)[m], conj(response(s, r, 0)[m]));
            turn = turn * inverse;
            sums.unexplained += noise[m] * inverse, sums.explained += power * inverse;
            sums.noise += power * inverse * inverse, sums.ici += norm(turn);
        }
        add_strip(0, s, sums);
    }

    INLINE C inverse(Index i, Index j) const {
        return j <= i ? small.inverse(n_tx, i, j) : conj(small.inverse(n_tx, j, i));
    }

    void pass_ici(Passed<T> &sums, Index t, Index s, Index m, V weight) const {
        C turns[MAX_ANTENNAS] = {};
        for (Index r = 0; r < n_rx; r++) {
            C tap = {};
            for (Index j = 0; j < n_tx; j++)
                add_product(tap, inverse(t, j), conj(response(s, r, 0)[j * M + m]) * weight);
            for (Index j = 0; j < n_tx; j++)
                add_product(turns[j], tap, response(s, r, 1)[j * M + m]);
            sums.noise += norm(tap);
        }
        for (Index j = 0; j < n_tx; j++) sums.ici += norm(turns[j]);
    }

    void equalize_several(Index frame, Index s, T unitary) {
        Passed<T> sums[MAX_ANTENNAS] = {};
        const Index n = n_tx;
        for (Index m = 0; m < M; m++) {
            V trace = {};
            for (Index i = 0; i < n_rx * n; i++)
                trace += norm(response(s, i / n, 0)[i % n * M + m]);
            const V weight = T(1) / larger(noise[m], trace * by_precision<T>(1e-6, 1e-14));
            C matched[MAX_ANTENNAS];
            for (Index i = 0; i < n; i++) {
                matched[i] = C{};
                for (Index j = 0; j <= i; j++) small.matrix[i * n + j] = C{};
                for (Index r = 0; r < n_rx; r++) {
                    const C *h = response(s, r, 0) + m, own = conj(h[i * M]) * weight;
                    add_product(matched[i], own, rx_signal[r].strip(s)[m]);
                    for (Index j = 0; j <= i; j++)
                        add_product(small.matrix[i * n + j], own, h[j * M]);
                }
            }
            small.factorize(n);
            for (Index t = 0; t < n; t++) {
                C sum = {};
                for (Index j = 0; j < n; j++) add_product(sum, inverse(t, j), matched[j]);
                const auto own = small.shares(n, t);
                if (job.per_cell)
                    put(frame, t, s, m, sum * (unitary / larger(own.explained, splat<V>(1e-20))),
                        own.explained / own.unexplained);
                else
                    pass_ici(sums[t], t, s, m, weight);
                equalized[t].strip(s)[m] = sum * unitary;
                sums[t].unexplained += own.unexplained, sums[t].explained += own.explained;
            }
        }
        for (Index t = 0; t < n; t++) add_strip(t, s, sums[t]);
    }

  public:
    OneTap(const EpJob &job, Worker &worker)
        : job(job),
          worker(worker),
          model(job.slots),
          M(model.M),
          N(model.N),
          n_tx(model.n_tx),
          n_rx(model.n_rx),
          strips(ceil_div(N, W)),
          fft(worker, M),
          small(worker, n_tx),
          paths(worker, model),
          map(worker, job.transform, M, N),
          rx_signal(new_planes<T>(worker, n_rx, model.rows, N)),
          equalized(new_planes<T>(worker, n_tx, M, N)),
          symbols(worker, map.layout.rows, map.layout.columns),
          weights(allocate<Cx<T>>(worker, model.paths.count * TERMS)),
          responses(allocate<C>(worker, strips * n_rx * TERMS * n_tx * M)),
          ici(allocate<V>(worker, M + 8)),
          noise(allocate<V>(worker, M)),
          passed(allocate<Passed<T>>(worker, n_tx)) {}

    bool run(Index frame) {
        const double mean_ici = respond(frame);
        noise_var = T(job.problem.noise_var[frame] + (job.per_cell ? isi(0, M) : 0));
        const T unitary = T(1 / sqrt(double(M)));
        const Cx<T> *streams = (const Cx<T> *)job.problem.y + frame * job.problem.observed;
        for (Index r = 0; r < n_rx; r++)
            read_columns(rx_signal[r], streams + r * model.length + model.start, model.period);
        memset((void *)passed, 0, n_tx * sizeof(Passed<T>));
        for (Index m = 0; !job.per_cell && m < M; m++) noise[m] = splat<V>(noise_var + mean_ici);
        for (Index s = 0; s < strips; s++) {
            checkpoint(worker);
            for (Index r = 0; r < n_rx; r++) {
                C *y = rx_signal[r].strip(s);
                // Adding a zero-padded slot's tail makes it cyclic.
                for (Index row = M; row < model.rows; row++) y[row % M] += y[row];
                fft.template run<FORWARD>(y);
            }
            if (job.per_cell) add_local_ici(s);
            n_tx == 1 ? equalize_one(frame, s, unitary) : equalize_several(frame, s, unitary);
        }
        for (Index t = 0, i = frame * n_tx; !job.per_cell && t < n_tx; t++, i++) {
            equalized[t].template transform_strips<INVERSE>(fft);
            map.to_symbols(
                equalized[t], symbols,
                T(unitary / larger(double(sum_lanes(passed[t].explained)) / (M * N), 1e-20)));
            map.layout.write(symbols, (Cx<T> *)job.problem.estimates + i * M * N);
            write_precisions(frame, t, mean_ici);
        }
        return !map.has_failed;
    }
};

template <class T> void run_one_tap(const EpJob &job, Worker &worker) {
    OneTap<T> equalizer(job, worker);
    FOR_EACH_TASK(frame, worker)
        if (!equalizer.run(frame)) return;
}

}  // namespace
DEFINE_KERNEL(one_tap, EpJob)
