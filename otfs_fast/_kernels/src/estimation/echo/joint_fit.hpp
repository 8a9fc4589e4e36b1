// Moves all paths at once, by damped Gauss-Newton steps. One at a time, paths that lie within a bin
// of each other would take hundreds of rounds to settle.
#pragma once

#include "estimation/echo/atoms.hpp"

namespace {

// The real unknowns of a path.
enum { REAL, IMAGINARY, DELAY, DOPPLER, UNKNOWNS };

struct Path {
    Complex gain;
    double delay, doppler;
    bool is_pinned;  // to its delay
};

// A symmetric matrix, by its lower triangle. Rows are padded with zeros to whole vectors.
struct Symmetric {
    Index stride;
    double *entries, *pivots;

    Symmetric(Worker &worker, Index size)
        : stride(round_up(size, W)),
          entries(allocate<double>(worker, size * stride)),
          pivots(allocate<double>(worker, size)) {}
    double *operator[](Index row) const { return entries + row * stride; }

    static INLINE double dot(const double *a, const double *b, Index count) {
        V sum = {};
        Index i = 0;
        for (; i + W <= count; i += W) sum += load<V>(a + i) * load<V>(b + i);
        double total = sum_lanes(sum);
        for (; i < count; i++) total += a[i] * b[i];
        return total;
    }

    // Cholesky's factor of `matrix` plus `damping` times its diagonal. An unknown that is held, or
    // that the earlier ones span, gets a pivot of zero and so stays where it is.
    void factor(const Symmetric &matrix, Index size, double damping, const bool *is_held) const {
        for (Index j = 0; j < size; j++) {
            const double *upper = (*this)[j];
            const double square = matrix[j][j] * (1 + damping) - dot(upper, upper, j);
            pivots[j] = !is_held[j] && square > 1e-14 * matrix[j][j] ? 1 / sqrt(square) : 0;
            for (Index i = j + 1; i < size; i++)
                (*this)[i][j] = (matrix[i][j] - dot((*this)[i], upper, j)) * pivots[j];
        }
    }
    void solve_lower(double *x, Index size) const {
        for (Index i = 0; i < size; i++) x[i] = (x[i] - dot((*this)[i], x, i)) * pivots[i];
    }
    void solve_upper(double *x, Index size) const {
        for (Index i = size - 1; i >= 0; i--) {
            const double value = x[i] *= pivots[i];
            for (Index k = 0; k < i; k++) x[k] -= (*this)[i][k] * value;
        }
    }
};

class JointFit {
    const EchoModel &model;
    Worker &worker;
    const Pulse &pulse;
    const Tones &slot_tones;
    const Factors rows, slots, band, span;
    const Tones band_tones, span_tones;
    const Symmetric normal, lower;
    Path *before;
    double *gradient, *step;
    bool *is_held;
    C *observed;
    double noise = 0, power = 0, ridge = 0;

    Index size() const { return UNKNOWNS * count; }

    void write(Index p) const {
        pulse.write(paths[p].delay, paths[p].doppler, rows, p);
        slot_tones.write(paths[p].doppler, slots, p);
    }

    void subtract(Index p) const {
        for (Index r = 0; r < model.rows; r++) {
            const Complex weight = paths[p].gain * at(rows.value(p), r);
            for (Index v = 0; v < slots.vectors; v++)
                subtract_product(residual[r * slots.vectors + v], slots.value(p)[v], weight);
        }
    }

    // The energy left, and a penalty that keeps two close paths from taking huge opposite gains.
    double rebuild() const {
        memcpy(residual, observed, model.rows * slots.vectors * sizeof(C));
        for (Index p = 0; p < count; p++) write(p), subtract(p);
        return cost();
    }

    double cost() const {
        double total = leftover();
        for (Index p = 0; p < count; p++) total += ridge * norm(paths[p].gain);
        return total;
    }

    // Re(J^H J), where the paths' echoes are one factor `across` times one `along`.
    void write_products(const Factors &across, const Factors &along) const {
        for (Index p = 0; p < count; p++) {
            checkpoint_every(16, p, worker);
            for (Index q = 0; q <= p; q++) {
                Complex u[2][2], v[2][2];
                across.products(p, q, u), along.products(p, q, v);
                const Complex left[] = {{1, 0}, {0, -1}, conj(paths[p].gain), conj(paths[p].gain)},
                              right[] = {{1, 0}, {0, 1}, paths[q].gain, paths[q].gain};
                UNROLLED for (int a = 0; a < UNKNOWNS; a++) {
                    UNROLLED for (int b = 0; b < UNKNOWNS; b++)
                        normal[UNKNOWNS * p + a][UNKNOWNS * q + b] =
                            (u[a == DELAY][b == DELAY] * v[a == DOPPLER][b == DOPPLER] * left[a] *
                             right[b])
                                .re;
                }
            }
        }
    }

    void write_gradient(Index p) const {
        C plain = {}, by_delay = {}, by_doppler = {};
        for (Index v = 0; v < slots.vectors; v++) {
            C value = {}, slope = {};
            for (Index r = 0; r < model.rows; r++) {
                const C left = residual[r * slots.vectors + v];
                add_product(value, left, conj(at(rows.value(p), r)));
                add_product(slope, left, conj(at(rows.slope(p), r)));
            }
            add_product(plain, value, conj(slots.value(p)[v]));
            add_product(by_delay, slope, conj(slots.value(p)[v]));
            add_product(by_doppler, value, conj(slots.slope(p)[v]));
        }
        const Complex gain = paths[p].gain, by_gain = sum_lanes(plain) - gain * ridge;
        double *own = gradient + UNKNOWNS * p;
        own[REAL] = by_gain.re, own[IMAGINARY] = by_gain.im;
        own[DELAY] = dot(sum_lanes(by_delay), gain),
        own[DOPPLER] = dot(sum_lanes(by_doppler), gain);
    }

    void linearize() const {
        write_products(rows, slots);
        for (Index p = 0; p < count; p++) {
            write_gradient(p);
            const Path &path = paths[p];
            const Index own = UNKNOWNS * p;
            // However weak a path, its place is not taken to be off by more than half a bin.
            for (Index i = own; i < own + UNKNOWNS; i++)
                normal[i][i] += i - own < DELAY ? ridge : 2 * noise;
            is_held[own + DELAY] =
                path.is_pinned ||
                (gradient[own + DELAY] > 0 ? path.delay >= model.max_delay : path.delay <= 0);
            is_held[own + DOPPLER] =
                fabs(path.doppler) >= max_doppler && gradient[own + DOPPLER] * path.doppler > 0;
        }
    }

    // Returns the fall in cost that the step promises.
    double plan_step(double damping) const {
        lower.factor(normal, size(), damping, is_held);
        memcpy(step, gradient, size() * sizeof(double));
        lower.solve_lower(step, size());
        const double promise = Symmetric::dot(step, step, size());
        lower.solve_upper(step, size());
        return promise;
    }

    void take_step() const {
        for (Index p = 0; p < count; p++) {
            const double *own = step + UNKNOWNS * p;
            paths[p].gain = before[p].gain + Complex{own[REAL], own[IMAGINARY]};
            paths[p].delay = clamp(before[p].delay + own[DELAY], 0.0, model.max_delay);
            paths[p].doppler = clamp(before[p].doppler + own[DOPPLER], -max_doppler, max_doppler);
        }
    }

  public:
    Path *const paths;
    Index count = 0;
    double max_doppler = 0;
    C *const residual;  // rows x slots

    JointFit(const EchoModel &model, Worker &worker, const Pulse &pulse, const Tones &slot_tones,
             Index most)
        : model(model),
          worker(worker),
          pulse(pulse),
          slot_tones(slot_tones),
          rows(worker, most, model.rows),
          slots(worker, most, model.slots),
          band(worker, most, model.band.count),
          span(worker, most, model.span.count),
          band_tones(tones_of(model.band, -1, worker)),
          span_tones(tones_of(model.span, 1, worker)),
          normal(worker, UNKNOWNS * most),
          lower(worker, UNKNOWNS * most),
          before(allocate<Path>(worker, most)),
          gradient(allocate<double>(worker, UNKNOWNS * most)),
          step(allocate<double>(worker, UNKNOWNS * most)),
          is_held(allocate<bool>(worker, UNKNOWNS * most)),
          observed(allocate<C>(worker, model.rows * slots.vectors)),
          paths(allocate<Path>(worker, most)),
          residual(allocate<C>(worker, model.rows * slots.vectors)) {}

    // Starts from the echo that `residual` has been given.
    void begin(double noise_var, double channel_power) {
        memcpy(observed, residual, model.rows * slots.vectors * sizeof(C));
        count = 0, noise = noise_var, power = channel_power;
    }

    double leftover() const { return inner(residual, residual, model.rows * slots.vectors).re; }

    void add(Path path) {
        paths[count] = path;
        write(count), subtract(count), count++;
        ridge = noise * count / power;  // as if the paths shared the power equally
    }

    // Until a step promises no more than `enough`, plus a `share` of what noise does not explain.
    void descend(int steps, double enough, double share) const {
        double present = cost(), damping = 1e-6;
        for (int taken = 0; taken < steps; taken++) {
            checkpoint(worker);
            const double least =
                enough + share * larger(present - noise * model.rows * model.slots, 0.0);
            linearize();
            memcpy(before, paths, count * sizeof(Path));
            for (int tries = 0;; tries++, damping = larger(damping * 20, 1e-4)) {
                const double promise = plan_step(damping);
                take_step();
                const double next = rebuild();
                if (next <= present) {
                    if (present - next < least || promise < least) return;
                    present = next, damping *= 0.1;
                    break;
                }
                if (tries == 5 || promise < least) {
                    memcpy(paths, before, count * sizeof(Path));
                    return (void)rebuild();
                }
                for (Index p = 0; p < count && model.is_ragged && tries == 2; p++)
                    is_held[UNKNOWNS * p + DELAY] |= before[p].delay == rint(before[p].delay);
            }
        }
    }

    // Writes the standard deviation of each path's delay, and returns the power that noise gives
    // the channel's error over the band and the span: the Cramer-Rao bound.
    double assess(double *delay_deviations) const {
        linearize();
        for (Index p = 0; p < count; p++) {
            is_held[UNKNOWNS * p + DELAY] = paths[p].is_pinned, delay_deviations[p] = 0;
            band_tones.write(paths[p].delay, band, p);
            span_tones.write(paths[p].doppler, span, p);
        }
        lower.factor(normal, size(), 0, is_held);
        write_products(band, span);
        // The covariance is a sum over the columns of the factor's inverse transpose.
        double error = 0;
        for (Index j = 0; j < size(); j++) {
            checkpoint_every(16, j, worker);
            memset(step, 0, j * sizeof(double));
            step[j] = 1;
            lower.solve_upper(step, j + 1);
            for (Index i = 0; i <= j; i++) {
                error +=
                    step[i] * (normal[i][i] * step[i] + 2 * Symmetric::dot(normal[i], step, i));
                if (i % UNKNOWNS == DELAY) delay_deviations[i / UNKNOWNS] += step[i] * step[i];
            }
        }
        for (Index p = 0; p < count; p++)
            delay_deviations[p] = sqrt(delay_deviations[p] * noise / 2);
        return larger(error, 0.0) * noise / 2;
    }

    // Makes each delay whole that may well be so. Returns whether any was not yet.
    bool pin_near_whole(const double *delay_deviations) const {
        bool has_moved = false;
        for (Index p = 0; p < count; p++) {
            const double whole = rint(paths[p].delay), gap = fabs(paths[p].delay - whole);
            // A first arrival is at 0, and weak paths that it has absorbed pull it a little later.
            const double least = whole == 0 ? 0.01 : 0;
            if (gap <= clamp(2.5 * delay_deviations[p], least, 0.1) && whole <= model.max_delay)
                paths[p].delay = whole, paths[p].is_pinned = true, has_moved |= gap > 0;
        }
        if (has_moved) rebuild();
        return has_moved;
    }
};

}  // namespace
