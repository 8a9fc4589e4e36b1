// The iterative step for the data cells alone; see data_mask.hpp.
#pragma once

#include "detection/linear/data_mask.hpp"
#include "detection/linear/slot_step.hpp"

namespace {

// Where two streams' cells meet, the channel nearly erases some of their sums, and a strong stream
// takes many steps to resolve those. So its ridge is at least this share of its gain, which leaves
// it some headroom over the SNR that its symbols need. As they become known, the bound lets go.
INLINE double ridge_floor(const EpJob &job) {
    const bool is_on = job.are_streams_apart && job.safeguards & NOISE_FLOOR && is_iterated(job);
    return is_on && !job.is_exact ? 1 / ldexp(job.tuning.headroom, job.problem.alphabet.bits) : 0;
}

template <class T> class DataCells {
    using C = CVec<T>;
    SlotStep<T> &step;
    SlotSystem<T> &system;
    SymbolMap<T> &map;
    const Index cells, n_tx;
    const T unitary;
    DataMask<T> mask;
    ProbedShares<T> probed;
    const C *probe;  // every stream's, as spectra
    C *right_side;
    T *row_weights = nullptr;  // 1 / M for each stream's rows of data, if they are whole
    C *samples = nullptr;      // a strip of those rows
    T *overlaps = nullptr;     // of two streams' data cells, as a correlation; a lower triangle

    double product(const C *a, const C *b) const {
        return sum_over<T>(system.size, [=](Index i) { return dot(a[i], b[i]); });
    }
    Plane<T> plane_of(C *spectra, Index t) const {
        Plane<T> plane = *step.solution;
        return plane.data = spectra + t * system.plane, plane;
    }
    // Where a stream has whole rows, those are samples, and the precoder need not be undone.
    void keep_rows(Index t, const Plane<T> &spectra) const {
        for (Index s = 0; s < spectra.strips; s++) {
            const Fft<T> &fft = system.channel.fft;
            fft.template run<INVERSE>(samples, spectra.strip(s), nullptr, row_weights + t * step.M,
                                      false);
            fft.template run<FORWARD>(spectra.strip(s), samples);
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
            mask.keep(t, plane, unitary);
            plane.template transform_strips<FORWARD>(system.channel.fft);
        }
    }

    void find_rows(const uint8_t *is_data) {
        for (Index i = 0; i < n_tx * cells; i++)
            if (!map.keeps_rows || !is_data[i] != !is_data[i - i % step.N]) return;
        row_weights = allocate<T>(step.worker, n_tx * step.M);
        samples = allocate<C>(step.worker, step.M);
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
        return larger(sum_over<T>(system.plane, term) / larger<Index>(mask.count(t), 1), 1e-30);
    }

    // out = matrix in, across the streams: a triangle of the joint messages, or else a diagonal.
    void whiten(C *out, const C *in, bool is_adjoint) const {
        const JointMessages<T> &joint = system.joint;
        memset(out, 0, system.size * sizeof(C));
        for (Index t = 0; t < n_tx; t++)
            for (Index u = joint.is_on ? 0 : t; u <= t; u++) {
                const C entry = joint.is_on
                                    ? joint.inverse_roots[t * n_tx + u]
                                    : C{square_root(system.ridges[t * system.plane]), Vec<T>{}};
                const Index to = (is_adjoint ? u : t) * system.plane;
                const Index from = (is_adjoint ? t : u) * system.plane;
                for (Index i = 0; i < system.plane; i++)
                    add_product(out[to + i], in[from + i], is_adjoint ? conj(entry) : entry);
            }
    }

    void probe_alone(Index t, Shares &shares) {
        Gradients<T> &gradients = step.gradients;
        probed.write_probe(t, gradients.product);
        whiten(gradients.residual, gradients.product, true);
        const double snr = step.level / system.ridges[t * system.plane][0];
        gradients.solve(*this, probed.allowed_error(snr), 0, step.worker);
        whiten(probed.left(t), gradients.solution, false), system.forward(gradients.solution);
        memcpy(probed.image(t), system.rx_signal->data, system.rx_size * sizeof(C));
        probed.judge(t, probed.image(t), system.joint.is_on);
        shares.unexplained = probed.unexplained[t][t].re, shares.explained = probed.explained[t];
        for (Index u = 0; system.joint.is_on && u < t; u++)
            shares.cross[u] = probed.unexplained[t][u];
    }

    // One solve serves several streams, if their probes are scaled so that none drowns another.
    // Each measures the smaller of its two shares, which keeps its digits. With a ridge above its
    // gain, a stream is nearly known and that is the explained one, so those go on their own.
    void probe_streams(Shares *shares, bool are_nearly_known) {
        Gradients<T> &gradients = step.gradients;
        const Tuning &tuning = step.job.tuning;
        double scales[MAX_ANTENNAS], fewest = INFINITY;
        for (Index t = 0; t < n_tx; t++) {
            const double ridge = system.ridges[t * system.plane][0], gain = system.stream_gains[t];
            const bool is_probed = (ridge > gain) == are_nearly_known;
            scales[t] = !is_probed         ? 0
                        : are_nearly_known ? (gain + ridge) / sqrt(gain + 1e-12 * ridge)
                                           : sqrt(gain + ridge);
            if (is_probed) fewest = smaller<double>(fewest, larger<Index>(mask.count(t), 1));
            for (Index i = t * system.plane; i < (t + 1) * system.plane; i++)
                gradients.residual[i] = probe[i] * T(scales[t]);
        }
        if (fewest == INFINITY) return;
        // A precise solve's relative error is that of the probe itself, one over the count's root.
        gradients.solve(*this, step.is_precise ? 1 : tuning.probe_error * fewest, 0, step.worker);
        if (are_nearly_known)
            system.forward(gradients.solution), system.adjoint(system.rx_signal, gradients.product);
        for (Index t = 0; t < n_tx; t++) {
            if (!scales[t]) continue;
            const double ridge = system.ridges[t * system.plane][0], gain = system.stream_gains[t];
            const double found = are_nearly_known
                                     ? met(t, gradients.product) / scales[t]
                                     : 1 - met(t, gradients.solution) * ridge / scales[t];
            // Whatever the probe says, no stream does better than with all its gain on its cells.
            const double best = gain * cells / larger<Index>(mask.count(t), 1);
            const double most = best / (best + ridge) + 1e-30;
            // Chance can take a probe below zero, and the share is divided by.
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
          mask(worker, step.job, map, step.M, step.N, unitary),
          probed(worker, mask, step.job.are_streams_apart ? 0 : n_tx, system.plane, system.rx_size),
          probe(mask.probes->data),
          right_side(allocate<C>(worker, mask ? system.size : 0)) {
        if (!mask) return;
        const uint8_t *is_data = step.job.problem.is_data;
        if (step.job.are_streams_apart) find_overlaps(is_data), find_rows(is_data);
        for (Index t = 0; t <= n_tx; t++)
            mask.probes[t].template transform_strips<FORWARD>(system.channel.fft);
    }

    // For a new channel.
    void select() {
        if ((is_apart = overlaps)) return system.weigh_pairs(overlaps);
        mask.select(system.joint.is_on, step.job.tuning.known_overlap, [this] {
            C *matched = step.gradients.product;
            system.forward(probe), system.adjoint(system.rx_signal, matched);
            const double whole = product(matched, matched);
            return project(matched), product(matched, matched) / whole;
        });
        is_apart = mask.is_on;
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
        project(gradients.residual);
        if (!overlaps) memcpy(right_side, gradients.residual, bytes);
        for (Index t = 0; t < n_tx; t++) {
            if (mask.count(t) && !overlaps) probe_alone(t, shares[t]);
            information += shares[t].unexplained * shares[t].explained * mask.count(t);
        }
        if (overlaps && !step.is_precise) tolerance *= step.job.tuning.users_leniency;
        if (!overlaps) memcpy(gradients.residual, right_side, bytes);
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
