// One equalizer tap for each time-frequency cell, or with antennas one small matrix.
#include "channel/slot_paths.hpp"
#include "detection/linear/cell_layout.hpp"
#include "detection/linear/linear.h"
#include "detection/linear/small_matrix.hpp"

namespace {

template <class T> class OneTap {
    using V = Vec<T>;
    using C = CVec<T>;
    static constexpr int W = LANES<T>;
    const EpJob &job;
    Worker &worker;
    const SlotModel &model;
    const Index M, N, senders, receivers, strips, terms;
    const Fft<T> fft;
    const SmallMatrix<T> small;
    SlotPaths<T> paths;
    SymbolMap<T> map;
    const Plane<T> *heard, *equalized, symbols;
    Cx<T> *weights;
    C *responses;  // the mean over each slot and, for symbols on these cells, what leaks out of
                   // them
    V *leakage, *noise;
    double unexplained[MAX_ANTENNAS], explained[MAX_ANTENNAS];

    const C *response(Index s, Index r, Index term) const {
        return responses + ((s * receivers + r) * terms + term) * senders * M;
    }

    // Returns the mean power that leaks between subcarriers.
    double respond(Index frame) {
        paths.select(frame);
        double leaked = 0;
        for (Index p = 0; p < paths.count; p++) {
            const double doppler = model.is_frozen ? 0 : paths.doppler(p) - rint(paths.doppler(p));
            const double kept = doppler == 0 ? 1 : sin(PI * doppler * M) / (M * sin(PI * doppler));
            const double lost = larger(1 - kept * kept, 0.0);
            const Cx<T> middle = scalar_phasor<T>(doppler * (M - 1) / 2);
            weights[p * terms] = middle * T(kept);
            if (job.per_cell) weights[p * terms + 1] = middle * T(copysign(sqrt(lost), doppler));
            leaked += paths.powers[p] * lost;
        }
        paths.respond(weights, terms, responses);
        return leaked;
    }

    // A subcarrier's leakage falls with the square of the distance from it.
    void add_local_leakage(Index s, T noise_var) const {
        constexpr int REACH = 4;
        V *own = leakage + REACH, total = {};
        memset(own, 0, M * sizeof(V));
        for (Index i = 0; i < receivers * senders; i++) {
            const C *slopes = response(s, i / senders, 1) + i % senders * M;
            for (Index m = 0, size = M; m < size; m++)
                own[m] += norm(slopes[m]), total += norm(slopes[m]);
        }
        for (Index i = 1; i <= REACH; i++)
            own[-i] = own[wrap(-i, M)], own[M - 1 + i] = own[(i - 1) % M];
        const T share = T(1) / receivers;
        const V far = noise_var + total * (T(0.14) * share / M);
        for (Index m = 0, size = M; m < size; m++)
            noise[m] = far + (own[m - 1] + own[m + 1]) * (T(0.304) * share) +
                       (own[m - 2] + own[m + 2]) * (T(0.076) * share) +
                       (own[m - REACH] + own[m + REACH]) * (T(0.05) * share);
    }

    INLINE void put(Index frame, Index t, Index s, Index m, C estimate, V precision) const {
        const Index cell = ((frame * senders + t) * M + m) * N + s * W;
        store_complex((Cx<T> *)job.problem.estimates + cell, estimate, N - s * W);
        store_some((T *)job.problem.precisions + cell, precision, N - s * W);
    }

    void add_shares(Index t, Index s, V left, V taken) {
        const V inside = first_lanes<T>(N - s * W);
        unexplained[t] += sum_lanes(left * inside), explained[t] += sum_lanes(taken * inside);
    }

    void equalize_one(Index frame, Index s, T unitary) {
        V left = {}, taken = {};
        const C *h = response(s, 0, 0), *y = heard->strip(s);
        for (Index m = 0, size = M; m < size; m++) {
            C matched = y[m] * conj(h[m]);
            V power = norm(h[m]);
            for (Index r = 1; r < receivers; r++) {
                const C gain = response(s, r, 0)[m];
                add_product(matched, heard[r].strip(s)[m], conj(gain)), power += norm(gain);
            }
            if (job.per_cell) {
                put(frame, 0, s, m, matched * (unitary / larger(power, splat<V>(1e-20))),
                    power / noise[m]);
                continue;
            }
            const V inverse = T(1) / (power + noise[m]);
            equalized->strip(s)[m] = matched * (inverse * unitary);
            left += noise[m] * inverse, taken += power * inverse;
        }
        add_shares(0, s, left, taken);
    }

    void equalize_several(Index frame, Index s, T unitary) {
        V left[MAX_ANTENNAS] = {}, taken[MAX_ANTENNAS] = {};
        const Index n = senders;
        for (Index m = 0; m < M; m++) {
            V trace = {};
            for (Index i = 0; i < receivers * n; i++)
                trace += norm(response(s, i / n, 0)[i % n * M + m]);
            const V weight = T(1) / larger(noise[m], trace * by_precision<T>(1e-6, 1e-14));
            C matched[MAX_ANTENNAS];
            for (Index i = 0; i < n; i++) {
                matched[i] = C{};
                for (Index j = 0; j <= i; j++) small.matrix[i * n + j] = C{};
                for (Index r = 0; r < receivers; r++) {
                    const C *h = response(s, r, 0) + m, own = conj(h[i * M]) * weight;
                    add_product(matched[i], own, heard[r].strip(s)[m]);
                    for (Index j = 0; j <= i; j++)
                        add_product(small.matrix[i * n + j], own, h[j * M]);
                }
            }
            small.factorize(n);
            for (Index t = 0; t < n; t++) {
                C sum = {};
                for (Index j = 0; j < n; j++)
                    add_product(sum, j <= t ? small.inverse(n, t, j) : conj(small.inverse(n, j, t)),
                                matched[j]);
                const auto own = small.shares(n, t);
                if (job.per_cell)
                    put(frame, t, s, m, sum * (unitary / larger(own.explained, splat<V>(1e-20))),
                        own.explained / own.unexplained);
                equalized[t].strip(s)[m] = sum * unitary;
                left[t] += own.unexplained, taken[t] += own.explained;
            }
        }
        for (Index t = 0; t < n; t++) add_shares(t, s, left[t], taken[t]);
    }

  public:
    OneTap(const EpJob &job, Worker &worker)
        : job(job),
          worker(worker),
          model(job.slots),
          M(model.M),
          N(model.N),
          senders(model.senders),
          receivers(model.receivers),
          strips(ceil_div(N, W)),
          terms(job.per_cell ? 2 : 1),
          fft(worker, M),
          small(worker, senders),
          paths(worker, model),
          map(worker, job.transform, M, N),
          heard(new_planes<T>(worker, receivers, model.rows, N)),
          equalized(new_planes<T>(worker, senders, M, N)),
          symbols(worker, map.layout.rows, map.layout.columns),
          weights(allocate<Cx<T>>(worker, model.paths.count * terms)),
          responses(allocate<C>(worker, strips * receivers * terms * senders * M)),
          leakage(allocate<V>(worker, M + 8)),
          noise(allocate<V>(worker, M)) {}

    bool run(Index frame) {
        const double noise_var = job.problem.noise_var[frame], leaked = respond(frame);
        const T unitary = T(1 / sqrt(double(M)));
        const Cx<T> *streams = (const Cx<T> *)job.problem.y + frame * job.problem.observed;
        for (Index r = 0; r < receivers; r++)
            read_columns(heard[r], streams + r * model.length + model.start, model.period);
        for (Index t = 0; t < senders; t++) unexplained[t] = explained[t] = 0;
        for (Index m = 0; !job.per_cell && m < M; m++) noise[m] = splat<V>(noise_var + leaked);
        for (Index s = 0; s < strips; s++) {
            checkpoint(worker);
            for (Index r = 0; r < receivers; r++) {
                C *y = heard[r].strip(s);
                // Adding a zero-padded slot's tail makes it cyclic.
                for (Index row = M; row < model.rows; row++) y[row % M] += y[row];
                fft.template run<FORWARD>(y);
            }
            if (job.per_cell) add_local_leakage(s, T(noise_var));
            senders == 1 ? equalize_one(frame, s, unitary) : equalize_several(frame, s, unitary);
        }
        for (Index t = 0, i = frame * senders; !job.per_cell && t < senders; t++, i++) {
            equalized[t].template transform_strips<INVERSE>(fft);
            map.to_symbols(equalized[t], symbols,
                           T(unitary / larger(explained[t] / (M * N), 1e-20)));
            map.layout.write(symbols, (Cx<T> *)job.problem.estimates + i * M * N);
            ((T *)job.problem.precisions)[i] = T(explained[t] / unexplained[t]);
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
