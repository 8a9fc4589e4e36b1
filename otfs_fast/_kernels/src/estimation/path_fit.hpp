// A sum of delayed, Doppler-shifted pilots fitted to one observation.
#pragma once

#include "channel/interpolator.hpp"
#include "estimation/estimation.h"

namespace {

template <class T> class PathFit {
    using V = Vec<T>;
    using C = CVec<T>;
    using Complex = Cx<double>;
    static constexpr int W = LANES<T>;
    const TapSearchJob &job;
    Worker &worker;
    const Index length, vectors, stride;
    T *pilot_re, *pilot_im;
    V *mask, *offsets;  // `offsets` are the sample times less their middle
    double *times;
    C *observed, *atoms, *shape, *product;
    Complex *gram, *factor, *projections;
    bool *is_stale;

    C *atom(Index p) const { return atoms + p * vectors; }
    INLINE C chips(Index v, Index delay) const {
        return {load<V>(pilot_re + v * W - delay * stride),
                load<V>(pilot_im + v * W - delay * stride)};
    }
    INLINE C rotation(Index v, double doppler) const {
        return wide_phasor<T>(load<Wide<T>>(times + v * W) * doppler);
    }

    // a^H b
    Complex inner(const C *a, const C *b) const {
        Complex total = {};
        for (Index first = 0; first < vectors; first += 256) {
            C sum = {};
            for (Index v = first; v < smaller(first + 256, vectors); v++)
                add_product(sum, conj(a[v]), b[v]);
            total += sum_lanes(sum);
        }
        return total;
    }

    void build_shape(double delay) const {
        const DelayFilter filter(delay);
        for (Index v = 0; v < vectors; v++) {
            C sum = {};
            for (int j = 0; j < filter.count; j++)
                sum += chips(v, filter.first + j) * T(filter.weights[j]);
            shape[v] = sum * mask[v];
        }
    }

    void build_atom(Index p) const {
        C *values = atom(p);
        for (Index v = 0; v < vectors; v++) values[v] = shape[v] * rotation(v, dopplers[p]);
        is_stale[p] = true;
    }

    // Climbs |a(doppler)^H residual|^2 by Newton steps, for the delay that `shape` has.
    double best_doppler(double doppler) const {
        constexpr double LONGEST_STEP = 0.25;
        const double lowest = job.search.first_doppler - 0.5,
                     highest = lowest + job.search.dopplers;
        for (Index v = 0; v < vectors; v++) product[v] = residual[v] * conj(shape[v]);
        for (int round = 0; round < 8; round++) {
            C sums[3] = {};
            for (Index v = 0; v < vectors; v++) {
                const C term = product[v] * conj(rotation(v, doppler)), first = term * offsets[v];
                sums[0] += term, sums[1] += first, sums[2] += first * offsets[v];
            }
            const Complex a = sum_lanes(sums[0]), b = sum_lanes(sums[1]), c = sum_lanes(sums[2]);
            const double slope = a.re * b.im - a.im * b.re,
                         curvature = 2 * PI * (dot(a, c) - norm(b));
            if (slope == 0) break;
            const double step = curvature > 0
                                    ? clamp(slope / curvature, -LONGEST_STEP, LONGEST_STEP)
                                    : copysign(LONGEST_STEP, slope);
            // A window of all Dopplers has no edge.
            doppler = job.search.dopplers == job.search.period
                          ? doppler + step
                          : clamp(doppler + step, lowest, highest);
            if (fabs(step) < 0.02) break;  // what remains is of the order of its cube
        }
        return doppler;
    }

    // Golden-section search within a bin of the present delay.
    double best_delay(double delay, double doppler) const {
        constexpr int SPAN = 2 * HALF_TAPS + 3;
        double low = larger(delay - 0.7, 0.0),
               high = smaller(delay + 0.7, double(job.search.delays - 1));
        const Index first = Index(low) - HALF_TAPS + 1;
        Complex matches[SPAN];
        double energies[SPAN];
        for (Index v = 0; v < vectors; v++) product[v] = residual[v] * conj(rotation(v, doppler));
        for (int j = 0; j < SPAN; j++) {
            C match = {};
            V energy = {};
            for (Index v = 0; v < vectors; v++) {
                const C shifted = chips(v, first + j);
                add_product(match, conj(shifted), product[v]), energy += norm(shifted) * mask[v];
            }
            matches[j] = sum_lanes(match), energies[j] = sum_lanes(energy);
        }
        auto score = [&](double candidate) {
            const DelayFilter filter(candidate);
            Complex match = {};
            double energy = 1e-30;
            for (int j = 0; j < filter.count; j++) {
                match += matches[filter.first - first + j] * filter.weights[j];
                energy +=
                    energies[filter.first - first + j] * filter.weights[j] * filter.weights[j];
            }
            return norm(match) / energy;
        };
        constexpr double GOLDEN = 0.6180339887498949;
        double left = high - GOLDEN * (high - low), right = low + GOLDEN * (high - low);
        for (double at_left = score(left), at_right = score(right); high - low > 1e-3;) {
            if (at_left > at_right)
                high = right, right = left, at_right = at_left,
                at_left = score(left = high - GOLDEN * (high - low));
            else
                low = left, left = right, at_left = at_right,
                at_right = score(right = low + GOLDEN * (high - low));
        }
        return (low + high) / 2;
    }

  public:
    C *residual;
    Index count;
    Complex *gains;
    double *delays, *dopplers;

    PathFit(const TapSearchJob &job, Worker &worker, Index capacity)
        : job(job),
          worker(worker),
          length(job.search.length),
          vectors(ceil_div(length, W)),
          stride(job.search.stride) {
        const Index before = (job.search.delays + HALF_TAPS + 3) * stride,
                    after = length + HALF_TAPS * stride;
        pilot_re = allocate<T>(worker, before + after + W) + before,
        pilot_im = allocate<T>(worker, before + after + W) + before;
        for (Index i = -before; i < after; i++) {
            const Cx<T> chip = ((const Cx<T> *)job.search.pilot)[i];
            pilot_re[i] = chip.re, pilot_im[i] = chip.im;
        }
        mask = allocate<V>(worker, vectors), offsets = allocate<V>(worker, vectors),
        times = allocate<double>(worker, vectors * W);
        for (Index i = 0; i < length; i++) {
            times[i] = job.times[i];
            lane(mask[i / W], i % W) = ((const T *)job.mask)[i];
            lane(offsets[i / W], i % W) = T(times[i] - job.times[length / 2]);
        }
        observed = allocate<C>(worker, vectors), residual = allocate<C>(worker, vectors);
        shape = allocate<C>(worker, vectors), product = allocate<C>(worker, vectors);
        atoms = allocate<C>(worker, capacity * vectors),
        is_stale = allocate<bool>(worker, capacity);
        gram = allocate<Complex>(worker, capacity * (capacity + 1) / 2),
        factor = allocate<Complex>(worker, capacity * (capacity + 1) / 2);
        projections = allocate<Complex>(worker, capacity),
        gains = allocate<Complex>(worker, capacity);
        delays = allocate<double>(worker, capacity), dopplers = allocate<double>(worker, capacity);
    }

    void begin(const Cx<T> *received) {
        for (Index v = 0; v < vectors; v++)
            residual[v] = observed[v] = load_complex(received + v * W, length - v * W);
        count = 0;
    }

    void add_to_residual(Index p, Complex gain) const {
        const Cx<T> weight = cast<T>(gain);
        const C *values = atom(p);
        for (Index v = 0; v < vectors; v++) add_product(residual[v], values[v], weight);
    }

    double leftover() const { return inner(residual, residual).re; }

    // The pilot's energy at one delay.
    double energy_at(double delay) const {
        build_shape(delay);
        return inner(shape, shape).re;
    }

    void add(double delay, double doppler) {
        delays[count] = delay, dopplers[count] = doppler, gains[count] = {};
        build_shape(delay);
        build_atom(count++);
    }

    // Moves path p to where it best explains what the other paths leave. Returns how far it went.
    double refine(Index p) const {
        checkpoint(worker);
        const double old_delay = delays[p], old_doppler = dopplers[p];
        add_to_residual(p, gains[p]);
        if (job.refine_delay) delays[p] = best_delay(delays[p], dopplers[p]);
        build_shape(delays[p]);
        if (job.refine_doppler) dopplers[p] = best_doppler(dopplers[p]);
        build_atom(p);
        gains[p] = inner(atom(p), residual) * (1 / (inner(atom(p), atom(p)).re + 1e-30));
        add_to_residual(p, gains[p] * -1.0);
        return fabs(delays[p] - old_delay) + fabs(dopplers[p] - old_doppler);
    }

    // Least squares for all gains, by Cholesky. Only rows whose atoms changed are redone.
    void refit() const {
        bool changed = false;
        for (Index i = 0; i < count; i++) {
            checkpoint_every(16, i, worker);
            Complex *row = gram + i * (i + 1) / 2, *lower = factor + i * (i + 1) / 2;
            if (is_stale[i]) projections[i] = inner(atom(i), observed), changed = true;
            for (Index j = 0; changed && j <= i; j++) {
                if (is_stale[i] || is_stale[j]) row[j] = inner(atom(i), atom(j));
                const Complex *other = factor + j * (j + 1) / 2;
                Complex sum = row[j];
                for (Index k = 0; k < j; k++) subtract_product(sum, lower[k], conj(other[k]));
                // The diagonal is stored inverted. A path that the others already span gets zero.
                if (j < i)
                    lower[j] = sum * other[j].re;
                else
                    lower[i] = {
                        sum.re > row[i].re * by_precision<T>(1e-4, 1e-8) ? 1 / sqrt(sum.re) : 0, 0};
            }
            Complex sum = projections[i];
            for (Index k = 0; k < i; k++) subtract_product(sum, lower[k], gains[k]);
            gains[i] = sum * lower[i].re;
        }
        memcpy(residual, observed, vectors * sizeof(C));
        for (Index i = count - 1; i >= 0; i--) {
            const Complex *lower = factor + i * (i + 1) / 2;
            gains[i] = gains[i] * lower[i].re;
            for (Index k = 0; k < i; k++) subtract_product(gains[k], conj(lower[k]), gains[i]);
            add_to_residual(i, gains[i] * -1.0);
            is_stale[i] = false;
        }
    }
};

}  // namespace
