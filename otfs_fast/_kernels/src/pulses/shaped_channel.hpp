// Products with the channel between shaped pulses. Within a segment it is a few terms
// diag(weights) IFFT diag(response) FFT: one for each Doppler shift or, if those are fewer, for
// each of the Chebyshev nodes that interpolate the paths' phases in time.
#pragma once

#include <new>

#include "channel/slot_paths.hpp"
#include "pulses/segments.hpp"

namespace {

template <class T> class ShapedChannel {
    using V = Vec<T>;
    using C = CVec<T>;
    static constexpr int W = LANES<T>;
    static constexpr Index MOST_TOGETHER = 64;  // paths summed between two checkpoints
    Worker &worker;
    const ShapedModel &model;
    const Index M, N, pairs, plane;
    const WindowRows<T> sent, received;
    PeriodicStream<T> *at_transmitter, *at_receivers;
    Segments<T> *planned = nullptr;
    const Segments<T> *segments = nullptr;
    Buffer<C> responses, weights, scratch;
    const Cx<double> *gains;
    const double *delays, *dopplers;
    Index *live, live_count;  // the paths that have a gain
    double *shifts;           // the distinct Dopplers
    Cx<double> *delay_turns;  // exp(-j 2 pi doppler delay)
    Index terms, lead;
    bool has_nodes, is_still;
    double centre, span;

    static PeriodicStream<T> *new_streams(Worker &worker, Index count, Index M, Index N) {
        auto *streams = allocate<PeriodicStream<T>>(worker, count);
        for (Index i = 0; i < count; i++) streams[i] = PeriodicStream<T>(worker, M, N);
        return streams;
    }

    void plan(Index key) {
        for (segments = planned; segments && segments->key != key;) segments = segments->next;
        if (segments) return;
        auto *fresh = new (allocate<Segments<T>>(worker, 1)) Segments<T>(worker, model, key);
        fresh->next = planned, segments = planned = fresh;
    }

    T pulse_spectrum(double frequency) const {
        const double place = fabs(frequency) * (model.points / model.edge);
        if (!(place < model.points)) return 0;
        const Index i = Index(place);
        return T(model.spectrum[i] + (place - i) * (model.spectrum[i + 1] - model.spectrum[i]));
    }

    // Calls `visit(f, sizes)` for each alias of the frequencies from `start`, within [0, 1), by
    // `step`, with the transform of A from `f` on. For a sinc it leaves out the Doppler shift.
    template <class Visit>
    INLINE void for_aliases(double doppler, double start, double step, Visit visit) const {
        const bool is_flat = model.pulse != PULSE_BY_TABLE;
        const double edge = is_flat ? 0.5 : model.edge;
        for (double f = start - floor(start + (W - 1) * step + edge + 1e-9); f < edge; f++) {
            V sizes;
            for (int i = 0; i < W; i++) {
                const double own = f + i * step;
                lane(sizes, i) = is_flat ? fabs(own + 1e-9) < edge
                                         : pulse_spectrum(own) * pulse_spectrum(own + doppler);
            }
            visit(f, sizes);
        }
    }

    // The transform of A(n - delay) over n.
    __attribute__((noinline)) C path_spectrum(Index p, double start, double step) const {
        C sum = {};
        for_aliases(dopplers[p], start, step, [&](double f, V sizes) {
            sum += phasor_ramp<T>(-f * delays[p], -step * delays[p]) * sizes;
        });
        return sum;
    }

    // A sinc's tails never end, so its taps are written out: sin(pi b x) exp(-j pi f x) / (pi x).
    void sinc_spectrum(Index p, C *out) const {
        const double band = larger(1 - fabs(dopplers[p]), 0.0), length = segments->length;
        const Wide<T> lanes = __builtin_convertvector(lane_numbers<T>(), Wide<T>);
        for (Index i = 0; i < segments->size; i++) {
            const Index time = segments->time_of(i);
            const V is_early = T(1) - first_lanes<T>(model.longest_lag + 1 - time);
            const Wide<T> x = lanes + double(time) -
                              __builtin_convertvector(is_early, Wide<T>) * length - delays[p];
            const V angle = __builtin_convertvector(x * PI, V);
            const V size = angle != 0 ? wide_phasor<T>(x * (band / 2)).im / angle : splat<V>(band);
            const V inside = first_lanes<T>(time < length ? M - time % M : 0);
            out[i] = wide_phasor<T>(x * (-dopplers[p] / 2)) * (size * inside);
        }
        segments->to_spectrum(out);
    }

    double node(Index term) const { return cos(PI * (term + 0.5) / terms); }

    // With n nodes, a phasor that turns by 2 a is interpolated to within 2 (a / 2)^n / n!.
    void choose_terms(double tolerance) {
        double low = INFINITY, high = -INFINITY, earliest = 0, latest = 0;
        for (Index i = 0; i < live_count; i++) {
            const Index p = live[i];
            low = smaller(low, dopplers[p]), high = larger(high, dopplers[p]);
            earliest = smaller(earliest, delays[p]), latest = larger(latest, delays[p]);
        }
        const bool is_whole = segments->is_whole();
        const Index room = segments->size - M, last = model.received.first + model.received.slots;
        lead = is_whole ? 0 : Index(clamp<double>(rint((room + earliest + latest) / 2), 0, room));
        span = larger<double>((is_whole ? (last - segments->first) * M : M) - 1, 1);
        centre = live_count ? (low + high) / 2 : 0;
        const double angle = live_count ? PI * (high - low) / 2 * span : 0;
        Index nodes = 1, distinct = 0;
        for (double error = angle; error > tolerance && nodes < live_count;)
            error *= angle / (2 * ++nodes);
        for (Index i = 0; i < live_count && distinct <= nodes; i++) {
            Index known = 0;
            while (known < distinct && shifts[known] != dopplers[live[i]]) known++;
            if (known == distinct) shifts[distinct++] = dopplers[live[i]];
        }
        has_nodes = distinct > nodes || !distinct, terms = has_nodes ? nodes : distinct;
        is_still = terms == 1 && centre == 0;
    }

    void set_weights() {
        const Index kept = segments->kept;
        const double across = segments->is_whole();
        weights.reserve(worker, terms * kept);
        for (Index term = 0; term < terms; term++) {
            const double shift = has_nodes ? centre : shifts[term], own = node(term);
            for (Index i = 0; i < kept; i++) {
                const double time = segments->time_of(i);
                V lagrange = splat<V>(1);
                if (has_nodes) {  // (1 + 2 sum of T_k(node) T_k(x)) / terms
                    V x = lane_numbers<T>() * T(2 * across / span) + T(2 * time / span - 1);
                    V before = splat<V>(1), now = x = smaller(x, splat<V>(1));
                    double own_before = 1, own_now = own;
                    for (Index k = 1; k < terms; k++) {
                        lagrange += now * T(2 * own_now);
                        const V after = T(2) * x * now - before;
                        const double own_after = 2 * own * own_now - own_before;
                        before = now, now = after, own_before = own_now, own_now = own_after;
                    }
                    lagrange *= T(1.0 / terms);
                }
                weights[term * kept + i] = phasor_ramp<T>(shift * time, shift * across) * lagrange;
            }
        }
    }

    C *response(Index strip, Index pair, Index term) const {
        return responses.data + ((strip * pairs + pair) * terms + term) * segments->size;
    }

    // Adds a vector of path p's spectrum to each pair's sum, which are a segment apart.
    INLINE void add_to_pairs(Index p, C spectrum, C *sums) const {
        for (Index pair = 0; pair < pairs; pair++)
            add_product(sums[pair * segments->size], spectrum,
                        cast<T>(gains[pair * model.paths.count + p] * delay_turns[p]));
    }

    // For each pair of antennas, the spectrum of `count` paths that share a Doppler shift.
    __attribute__((noinline)) void sum_spectra(const Index *paths, Index count, C *sums) const {
        const Index size = segments->size;
        const double step = 1.0 / segments->length, doppler = dopplers[paths[0]];
        const Index used = segments->is_whole() ? size : ceil_div(size, W);
        for (Index pair = 0; pair < pairs; pair++) memset(sums + pair * size, 0, used * sizeof(C));
        auto add_vector = [&](Index i, Index k, V inside) {
            for_aliases(doppler, k * step, step, [&](double f, V sizes) {
                for (Index j = 0; j < count; j++) {
                    const double delay = delays[paths[j]];
                    const C ramp = phasor_ramp<T>(-f * delay, -step * delay);
                    add_to_pairs(paths[j], ramp * (sizes * inside), sums + i);
                }
            });
        };
        if (model.pulse == PULSE_SINC)
            for (Index j = 0; j < count; j++) {
                C *spectrum = sums + pairs * size;
                sinc_spectrum(paths[j], spectrum);
                segments->for_frequencies([&](Index i, Index, V inside) {
                    add_to_pairs(paths[j], spectrum[i] * inside, sums + i);
                });
            }
        else if (segments->is_whole())
            segments->for_frequencies(add_vector);
        else
            for (Index i = 0; i < used; i++) add_vector(i, i * W, splat<V>(1));
    }

    // Moves the next live paths with the Doppler shift of `live[first]` beside it, and counts them.
    Index gather(Index first) {
        Index end = first + 1;
        for (Index i = end; i < live_count && end - first < MOST_TOGETHER; i++)
            if (const Index p = live[i]; dopplers[p] == dopplers[live[first]])
                live[i] = live[end], live[end++] = p;
        return end - first;
    }

    // Paths on a lattice, as an estimate's are, cost little more than one for each Doppler shift.
    void add_paths(const Index *paths, Index count) const {
        const Index size = segments->size;
        const bool is_whole = segments->is_whole();
        const double doppler = dopplers[paths[0]];
        for (Index j = 0; j < count; j++)
            delay_turns[paths[j]] =
                get_lane(phasor_ramp<double>(-doppler * delays[paths[j]], 0), 0);
        sum_spectra(paths, count, scratch.data);
        for (Index term = 0; term < terms; term++) {
            if (!has_nodes && shifts[term] != doppler) continue;
            const double within = has_nodes ? (doppler - centre) * span * (node(term) + 1) / 2 : 0;
            for (Index s = 0; s < segments->strips; s++) {
                const double start = (segments->first + s * W) * M + model.origin;
                const C factor =
                    phasor_ramp<T>(doppler * start + within, is_whole ? 0 : doppler * M) *
                    T(1.0 / segments->length);
                for (Index pair = 0; pair < pairs; pair++) {
                    const C *spectrum = scratch.data + pair * size;
                    C *__restrict out = response(s, pair, term);
                    if (is_whole)
                        segments->for_frequencies(
                            [&](Index i, Index, V) { add_product(out[i], factor, spectrum[i]); });
                    for (Index k = 0; !is_whole && k < size; k++)
                        add_product(out[k], factor,
                                    get_lane(spectrum[size_t(k) / W], size_t(k) % W));
                }
            }
        }
    }

    // Sets `out` to a b or conj(a) b, or adds that to it.
    template <bool Conjugates>
    static void multiply(C *__restrict out, const C *a, const C *b, Index count, bool adds) {
        if (adds)
            for (Index i = 0; i < count; i++)
                add_product(out[i], Conjugates ? conj(a[i]) : a[i], b[i]);
        else
            for (Index i = 0; i < count; i++) out[i] = (Conjugates ? conj(a[i]) : a[i]) * b[i];
    }

  public:
    ShapedChannel(Worker &worker, const ShapedModel &model)
        : worker(worker),
          model(model),
          M(model.M),
          N(model.N),
          pairs(model.n_rx * model.n_tx),
          plane(ceil_div(N, W) * round_up(M, W)),
          sent(worker, model.sent, M),
          received(worker, model.received, M),
          at_transmitter(new_streams(worker, model.n_tx, M, N)),
          at_receivers(new_streams(worker, model.n_rx, M, N)),
          live(allocate<Index>(worker, model.paths.count)),
          shifts(allocate<double>(worker, model.paths.count)),
          delay_turns(allocate<Cx<double>>(worker, model.paths.count)) {}

    __attribute__((noinline)) void select(Index frame) {
        const Index count = model.paths.count;
        gains = (const Cx<double> *)model.paths.gains + frame * pairs * count;
        delays = model.paths.delays + frame * count,
        dopplers = model.paths.dopplers + frame * count;
        live_count = 0;
        for (Index p = 0; p < count; p++) {
            bool has_gain = false;
            for (Index pair = 0; pair < pairs; pair++)
                has_gain |= norm(gains[pair * count + p]) > 0;
            if (has_gain) live[live_count++] = p;
        }
        plan(model.sizes[frame]);
        choose_terms(model.tolerances[frame]);
        set_weights();
        const Index total = segments->strips * pairs * terms * segments->size;
        memset(responses.reserve(worker, total), 0, total * sizeof(C));
        scratch.reserve(worker, (pairs + 2) * segments->size);
        for (Index i = 0, together; i < live_count; i += together) {
            checkpoint(worker);
            together = gather(i);
            add_paths(live + i, together);
        }
    }

    // Both take and give one plane of M samples by N slots for each antenna. `out` may be `in`.
    __attribute__((noinline)) void forward(const C *in, C *out) const {
        const Index size = segments->size, kept = segments->kept, n_tx = model.n_tx;
        C *work = scratch.data, *sum = work + size, *spectra = sum + size;
        for (Index t = 0; t < n_tx; t++) at_transmitter[t].assign(in + t * plane);
        for (Index r = 0; r < model.n_rx; r++) at_receivers[r].clear();
        for (Index s = 0; s < segments->strips; s++) {
            for (Index t = 0; t < n_tx; t++) {
                segments->read(at_transmitter[t], sent, s, lead, size, spectra + t * size);
                segments->to_spectrum(spectra + t * size);
            }
            for (Index r = 0; r < model.n_rx; r++) {
                for (Index term = 0; term < terms; term++) {
                    for (Index t = 0; t < n_tx; t++)
                        multiply<false>(work, response(s, r * n_tx + t, term), spectra + t * size,
                                        size, t);
                    segments->to_samples(work);
                    if (!is_still)
                        multiply<false>(sum, &weights[term * kept], work + lead, kept, term);
                }
                segments->add(at_receivers[r], received, s, 0, kept, is_still ? work + lead : sum);
            }
        }
        for (Index r = 0; r < model.n_rx; r++) at_receivers[r].fold(out + r * plane);
    }

    __attribute__((noinline)) void adjoint(const C *in, C *out) const {
        const Index size = segments->size, kept = segments->kept, n_tx = model.n_tx;
        C *work = scratch.data, *samples = work + size, *spectra = samples + size;
        for (Index r = 0; r < model.n_rx; r++) at_receivers[r].assign(in + r * plane);
        for (Index t = 0; t < n_tx; t++) at_transmitter[t].clear();
        for (Index s = 0; s < segments->strips; s++) {
            for (Index r = 0; r < model.n_rx; r++) {
                segments->read(at_receivers[r], received, s, 0, kept, samples);
                for (Index term = 0; term < terms; term++) {
                    memset(work, 0, lead * sizeof(C));
                    multiply<true>(work + lead, &weights[term * kept], samples, kept, false);
                    memset(work + lead + kept, 0, (size - lead - kept) * sizeof(C));
                    segments->to_spectrum(work);
                    for (Index t = 0; t < n_tx; t++)
                        multiply<true>(spectra + t * size, response(s, r * n_tx + t, term), work,
                                       size, r || term);
                }
            }
            for (Index t = 0; t < n_tx; t++) {
                segments->to_samples(spectra + t * size);
                segments->add(at_transmitter[t], sent, s, lead, size, spectra + t * size);
            }
        }
        for (Index t = 0; t < n_tx; t++) at_transmitter[t].fold(out + t * plane);
    }

    // For `cell_gains`: the product of the two windows, averaged over each slot received.
    T *new_slot_weights() const {
        T *means = allocate<T>(worker, model.received.slots + 2 * W) + W;
        for (Index slot = larger(sent.first, received.first);
             slot < smaller(sent.end, received.end); slot++)
            for (Index l = 0; l < M; l++)
                means[slot - received.first] += *sent.at(l, slot) * *received.at(l, slot) / M;
        return means;
    }

    // The gain at each subcarrier, in the middle of each slot: one plane for each pair of antennas.
    __attribute__((noinline)) void cell_gains(const T *slot_weights, C *out) const {
        const Index height = round_up(M, W), lowest = received.first - W + 1;
        C *spectrum = scratch.data;
        memset(out, 0, pairs * plane * sizeof(C));
        for (Index i = 0; i < live_count; i++) {
            const Index p = live[i];
            const double doppler = dopplers[p], middle = (M - 1) / 2.0 + model.origin - delays[p];
            for (Index m = 0; m < M; m += W)
                spectrum[m / W] = path_spectrum(p, double(m) / M, 1.0 / M);
            for (Index n = 0; n < N; n += W) {
                C turns = {};
                for (Index slot = lowest + wrap(n - lowest, N); slot < received.end; slot += N)
                    turns += phasor_ramp<T>(doppler * (slot * M + middle), doppler * M) *
                             load<V>(slot_weights + (slot - received.first));
                for (Index pair = 0; pair < pairs; pair++) {
                    const C factor = turns * cast<T>(gains[pair * model.paths.count + p]) *
                                     first_lanes<T>(N - n);
                    C *__restrict own = out + pair * plane + n / W * height;
                    for (size_t m = 0, rows = M; m < rows; m++)
                        add_product(own[m], factor, get_lane(spectrum[m / W], m % W));
                }
            }
        }
    }
};

}  // namespace
