// The iterative step for the data cells alone. A frame's one variance also covers its known cells,
// which costs little unless many of them arrive on top of the data. Then the gradients are kept to
// the data cells, and the filter's gain is measured with a fixed pseudo-random probe.
#pragma once

#include "detection/linear/slot_step.hpp"

namespace {

// Where two streams' cells meet, the channel nearly erases some of their sums, and a strong stream
// takes many steps to resolve those. So its ridge is at least this share of its gain, which leaves
// its symbols 12 dB more than their size needs. As they become known, the bound ceases to hold it.
INLINE double ridge_floor(const EpJob &job) {
    const bool is_on = job.are_streams_apart && job.safeguards & NOISE_FLOOR && is_iterated(job);
    return is_on && !job.is_exact ? 1.0 / (16 * (1 << job.problem.alphabet.bits)) : 0;
}

template <class T> class DataCells {
    using C = CVec<T>;
    // A ridge this many times a stream's gain; and a probe's squared error, for each of its cells.
    static constexpr double NEARLY_KNOWN = 4, PROBE_ERROR = 0.2;
    SlotStep<T> &step;
    SlotSystem<T> &system;
    SymbolMap<T> &map;
    const Index cells, n_tx;
    const T unitary;
    KnownCells<T> *known;
    const Plane<T> symbols;
    C *probe, *right_side;  // as spectra
    Index unknown = 0;
    T *row_weights = nullptr;  // 1 / M for each stream's rows of data, if they are whole
    T *overlaps = nullptr;     // of two streams' data cells, as a correlation; a lower triangle

    double product(const C *a, const C *b) const {
        return sum_over<T>(system.size, [=](Index i) { return dot(a[i], b[i]); });
    }
    Plane<T> plane_of(C *spectra, Index t) const {
        Plane<T> plane = *step.solution;
        return plane.data = spectra + t * system.plane, plane;
    }
    void keep_data(Index t, const Plane<T> &spectra) const {
        for (Index i = 0; i < symbols.strips * symbols.height; i++) {
            const auto is_data = known[t].is_data.data[i].re > 0;
            C &symbol = symbols.data[i];
            symbol = {is_data ? symbol.re : Vec<T>{}, is_data ? symbol.im : Vec<T>{}};
        }
        map.to_slots(symbols, spectra, unitary);
        spectra.template transform_strips<FORWARD>(system.channel.fft);
    }
    // Where a stream has whole rows, those are samples, and the precoder need not be undone.
    void keep_rows(Index t, const Plane<T> &spectra) const {
        for (Index s = 0; s < spectra.strips; s++) {
            C *slots = spectra.strip(s);
            system.channel.fft.template run<INVERSE>(slots);
            for (Index m = 0; m < step.M; m++) slots[m] = slots[m] * row_weights[t * step.M + m];
            system.channel.fft.template run<FORWARD>(slots);
        }
    }
    void project(C *spectra) const {
        for (Index t = 0; t < n_tx; t++) {
            const Plane<T> plane = plane_of(spectra, t);
            if (row_weights) {
                keep_rows(t, plane);
                continue;
            }
            plane.template transform_strips<INVERSE>(system.channel.fft);
            map.to_symbols(plane, symbols, unitary), keep_data(t, plane);
        }
    }

    void find_rows(const uint8_t *is_data) {
        for (Index i = 0; i < n_tx * cells; i++)
            if (!map.keeps_rows || !is_data[i] != !is_data[i - i % step.N]) return;
        row_weights = allocate<T>(step.worker, n_tx * step.M);
        for (Index i = 0; i < n_tx * step.M; i++)
            row_weights[i] = T(!!is_data[i * step.N]) / step.M;
    }
    void find_overlaps(const uint8_t *is_data) {
        auto common = [&](Index a, Index b) {
            Index count = 0;
            for (Index i = 0; i < cells; i++)
                count += is_data[a * cells + i] && is_data[b * cells + i];
            return double(count);
        };
        overlaps = allocate<T>(step.worker, n_tx * (n_tx + 1) / 2);
        for (Index a = 0, k = 0; a < n_tx; a++)
            for (Index b = 0; b <= a; b++)
                overlaps[k++] =
                    a == b ? 1 : T(common(a, b) / sqrt(common(a, a) * common(b, b) + 1));
    }

    // The mean over stream t's data of conj(probe) values.
    double met(Index t, const C *values) const {
        const Index first = t * system.plane;
        auto term = [=](Index i) { return dot(probe[first + i], values[first + i]); };
        return larger(sum_over<T>(system.plane, term) / larger<Index>(known[t].data_count, 1),
                      1e-30);
    }

    void probe_alone(Index t, Shares &shares) {
        Gradients<T> &gradients = step.gradients;
        const Index first = t * system.plane;
        const double ridge = system.ridges[first][0];
        memset(gradients.residual, 0, system.size * sizeof(C));
        memcpy(gradients.residual + first, probe + first, system.plane * sizeof(C));
        gradients.solve(*this, 1e-3 * known[t].data_count / (step.level + ridge), 0, step.worker);
        system.forward(gradients.solution), system.adjoint(system.rx_signal, gradients.product);
        shares.unexplained = met(t, gradients.solution) * ridge;
        shares.explained = met(t, gradients.product);
    }

    // One solve serves several streams, if their probes are scaled so that none drowns another.
    // The streams that are nearly known need the small explained share, and so go on their own.
    void probe_streams(Shares *shares, bool are_nearly_known) {
        Gradients<T> &gradients = step.gradients;
        double scales[MAX_ANTENNAS], fewest = INFINITY;
        for (Index t = 0; t < n_tx; t++) {
            const double ridge = system.ridges[t * system.plane][0], gain = system.stream_gains[t];
            const bool is_probed = (ridge > NEARLY_KNOWN * gain) == are_nearly_known;
            scales[t] = !is_probed         ? 0
                        : are_nearly_known ? (gain + ridge) / sqrt(gain + 1e-12 * ridge)
                                           : sqrt(gain + ridge);
            if (is_probed) fewest = smaller<double>(fewest, larger<Index>(known[t].data_count, 1));
            for (Index i = t * system.plane; i < (t + 1) * system.plane; i++)
                gradients.residual[i] = probe[i] * T(scales[t]);
        }
        if (fewest == INFINITY) return;
        gradients.solve(*this, (step.is_precise ? 1e-3 : PROBE_ERROR) * fewest, 0, step.worker);
        if (are_nearly_known)
            system.forward(gradients.solution), system.adjoint(system.rx_signal, gradients.product);
        for (Index t = 0; t < n_tx; t++) {
            if (!scales[t]) continue;
            const double ridge = system.ridges[t * system.plane][0], gain = system.stream_gains[t];
            const double found = are_nearly_known
                                     ? met(t, gradients.product) / scales[t]
                                     : 1 - met(t, gradients.solution) * ridge / scales[t];
            // Whatever the probe says, no stream does better than with all its gain on its cells.
            const double best = gain * cells / larger<Index>(known[t].data_count, 1);
            const double most = best / (best + ridge) + 1e-30;
            shares[t].explained = clamp(found, 1e-4 * most, most);
            shares[t].unexplained = larger(1 - shares[t].explained, ridge / (best + ridge));
        }
    }

  public:
    bool is_apart = false;  // in this frame

    DataCells(Worker &worker, SlotStep<T> &step, SymbolMap<T> &map)
        : step(step),
          system(step.system),
          map(map),
          cells(map.layout.cells()),
          n_tx(step.n_tx),
          unitary(T(1 / sqrt(double(step.M)))),
          known(allocate<KnownCells<T>>(worker, n_tx)),
          symbols(worker, step.job.problem.is_data ? map.layout.rows : 0, map.layout.columns) {
        const uint8_t *is_data = step.job.problem.is_data;
        if (!is_data || !(step.job.safeguards & KNOWN_CELLS || step.job.are_streams_apart)) return;
        for (Index i = 0; i < n_tx * cells; i++) unknown += is_data[i] != 0;
        if (unknown > (1 - 2 * step.job.tuning.known_overlap) * n_tx * cells) unknown = 0;
        if (!unknown) return;
        if (step.job.are_streams_apart) find_overlaps(is_data), find_rows(is_data);
        probe = allocate<C>(worker, system.size), right_side = allocate<C>(worker, system.size);
        uint64_t state = 1;
        for (Index t = 0; t < n_tx; t++) {
            known[t] = KnownCells<T>(worker, step.job.problem, map.layout, t * cells);
            for (Index i = 0; i < cells; i++) {
                state = state * 6364136223846793005u + 1442695040888963407u;
                symbols.set(i % symbols.rows, i / symbols.rows,
                            scalar_phasor<T>((state >> 62) / 4.0));
            }
            keep_data(t, plane_of(probe, t));
        }
    }

    // For a new channel.
    void select(bool is_wanted) {
        if (!(is_apart = is_wanted && unknown)) return;
        if (overlaps) return system.weigh_pairs(overlaps);
        C *matched = step.gradients.product;
        system.forward(probe), system.adjoint(system.rx_signal, matched);
        const double whole = product(matched, matched);
        project(matched);
        is_apart = product(matched, matched) < (1 - step.job.tuning.known_overlap) * whole;
    }

    // For streams that are apart, in place of `SlotSystem::average`. It keeps the right side.
    void probe_together(Shares *shares) {
        const Index bytes = system.size * sizeof(C);
        memcpy(right_side, step.gradients.residual, bytes);
        probe_streams(shares, false), probe_streams(shares, true);
        memcpy(step.gradients.residual, right_side, bytes);
    }

    // In place of `Gradients::solve`. Unless the streams are apart, it also replaces the `shares`.
    bool solve(Shares *shares, double tolerance) {
        double information = 0;
        Gradients<T> &gradients = step.gradients;
        const Index bytes = system.size * sizeof(C);
        project(gradients.residual), memcpy(right_side, gradients.residual, bytes);
        for (Index t = 0; t < n_tx; t++) {
            if (known[t].data_count && !overlaps) probe_alone(t, shares[t]);
            information += shares[t].unexplained * shares[t].explained * known[t].data_count;
        }
        // Three times the usual error left the BER as it was, and LMMSE keeps its own.
        if (overlaps && !step.is_precise) tolerance *= 3;
        memcpy(gradients.residual, right_side, bytes);
        return gradients.solve(*this, tolerance * information, 0, step.worker);
    }

    // The system that the gradients see.
    double multiply(const C *p, C *out) const {
        const double curvature = system.multiply(p, out);
        return project(out), curvature;
    }
    double precondition(C *r, C *out) const {
        system.precondition(r, out), project(out);
        return product(r, out);
    }
};

}  // namespace
