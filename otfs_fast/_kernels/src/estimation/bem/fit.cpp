// The most probable channel in a basis expansion model (BEM), by preconditioned conjugate
// gradients. What is unknown of the data counts as Gaussian noise that has passed through the
// channel.
//
// With a guard of entire rows, that noise has one variance for each sample of a slot, and the fit
// is a weighted LMMSE estimate. Otherwise it has one for each subcarrier and slot, `v |H|^2` plus
// a floor. Its dependence on H is then part of the likelihood, so even unknown data show the
// channel's magnitude, unless the residual belies that variance.
#include <initializer_list>
#include <new>

#include "estimation/bem/coupled_pilots.hpp"
#include "estimation/bem/coupled_slots.hpp"

namespace {

constexpr double LEAST_NOISE = 1e-6;  // of the received power: about the accuracy of the BEM
constexpr double NEGLIGIBLE = 0.02;   // of the noise

template <class T> class Fit {
    using V = Vec<T>;
    using C = CVec<T>;
    static constexpr int W = LANES<T>;
    const FitJob &job;
    const Basis &basis;
    Worker &worker;
    const Index M, N, strips, n_tx;
    const bool by_cell;
    const double kept, cells;  // the share of samples that are used, and their number
    Expansion<T> expansion;
    const Index unknowns;
    const Plane<T> *pilots, *signals, *responses, *changes;
    const Plane<T> *variances;  // in the real part
    const Plane<T> &residual, &image;
    const Plane<T> &weights;  // real: of the residual; imaginary: its weighted power
    CoupledPilots *coupled = nullptr;
    CoupledSlots *coupled_slots = nullptr;
    Coefficient *c, *gradient, *last_gradient, *scaled, *direction;
    double *priors, *scalings, *row_weights;
    // For each transmit antenna: the data's unknown and known power, and the power of the channel's
    // error.
    double *unknown, *known, *errors;
    double *from_means, *from_variances;  // information about a coefficient, by transmit antenna
    double *slots_means, *slots_all;      // the first, and their sum, by antenna and slot
    double noise, power, ici, least_error;
    bool shows_magnitudes;

    void read_symbols(Index frame) {
        for (Index tx = 0; tx < n_tx; tx++) {
            const Index index = frame * n_tx + tx;
            const T *given =
                job.means ? (const T *)job.variances + index * job.variance_count : nullptr;
            const bool is_pooled = !given || job.variance_count == 1;
            if (given)
                expansion.read_signal((const Cx<T> *)job.means + index * M * N, job.domain,
                                      pilots + tx, signals[tx]);
            unknown[tx] = given ? given[0] : job.loads[tx];
            known[tx] = larger(job.loads[tx] - unknown[tx], 0.0);
            if (!by_cell) continue;
            V total = {};
            for (Index s = 0; s < strips; s++) {
                const V pooled = first_lanes<T>(N - s * W) * T(unknown[tx]);
                C *out = variances[tx].strip(s);
                for (Index m = 0; m < M; m++)
                    total += out[m].re = is_pooled ? pooled * out[m].im
                                                   : load_some<V>(given + m * N + s * W, N - s * W);
            }
            unknown[tx] = sum_lanes(total) / (M * N);
        }
    }

    static Index count_above(const double *shares, Index count, double least) {
        while (count > 1 && shares[count - 1] < least) count--;
        return count;
    }

    // Reads the frame into `residual`, scaled so that its power and the noise's add up to 1.
    // Returns the power that it had.
    double read_received(const Cx<T> *received, double noise_var) {
        residual.read(received, N);
        double level = 0;
        for (Index s = 0; s < strips; s++) {
            Wide<T> sum = {};
            for (Index m = 0; m < M; m++) {
                const auto re = __builtin_convertvector(residual.strip(s)[m].re, Wide<T>),
                           im = __builtin_convertvector(residual.strip(s)[m].im, Wide<T>);
                sum += re * re + im * im;
            }
            for (int i = 0; i < W; i++) level += sum[i] / (M * N);
        }
        const double unit = larger(level + noise_var, sizeof(T) == 4 ? 1e-60 : 1e-280);
        noise = larger(noise_var / unit, LEAST_NOISE);
        power = larger(level / unit - noise, 2 * noise / sqrt(cells)) / job.sent_energy;

        const int domain = by_cell ? SUBCARRIER_BY_SLOT : SAMPLE_BY_SLOT;
        const int first = job.edge ? SAMPLE_BY_SLOT : domain;
        double scale = expansion.convert(residual, job.domain, first) / sqrt(unit);
        for (Index s = 0; s < strips; s++) memset(residual.strip(s), 0, job.edge * sizeof(C));
        scale *= expansion.convert(residual, first, domain);
        add_to(residual, residual, T(scale), 0);
        return unit;
    }

    void truncate_basis() {
        const double least = NEGLIGIBLE * noise / power;
        expansion.delays = count_above(basis.delay_shares, basis.delays, 5 * least / cells);
        expansion.dopplers = count_above(basis.doppler_shares, basis.dopplers, 5 * least / cells);
        expansion.terms = count_above(basis.term_shares, basis.terms, least / 4);
        ici = kept * (1 - kept + kept * (1 - basis.term_shares[0])) * power;
        for (Index k = 0; k < unknowns; k++) {
            const Index d = k % expansion.size / basis.dopplers, q = k % basis.dopplers;
            const bool is_used = d < expansion.delays && q < expansion.dopplers;
            const double own = power * job.powers[k / expansion.size];
            priors[k] = is_used ? own * basis.delay_shares[d] * basis.doppler_shares[q] : 0;
        }
    }

    void add_to(const Plane<T> &target, const Plane<T> &source, T factor, T keep = 1) const {
        for (Index s = 0; s < strips; s++) {
            C *out = target.strip(s);
            const C *in = source.strip(s);
            for (Index m = 0; m < M; m++) out[m] = out[m] * keep + in[m] * factor;
        }
    }

    // `seen` is the share of the data's unknown power that does not cancel.
    void set_row_weights(double excess, double seen) {
        double interference = 0;
        for (Index tx = 0; tx < n_tx; tx++)
            interference += seen * unknown[tx] * power * job.powers[tx];
        for (Index l = 0; l < M; l++)
            row_weights[l] =
                l < job.edge ? 0 : 1 / (noise + excess + interference * job.data_shares[l]);
    }

    // Both of these leave the weighted residual in `image`.
    void weigh_rows() {
        for (Index s = 0; s < strips; s++)
            for (Index l = 0; l < M; l++)
                image.strip(s)[l] = residual.strip(s)[l] * T(row_weights[l]);
    }

    // It also leaves the gradient with respect to `responses` in `changes`.
    void weigh_cells(const Plane<T> *sent, double excess) {
        const T through = T(kept * kept), sloped = shows_magnitudes ? through : 0;
        double floor = kept * (noise + excess);
        for (Index tx = 0; tx < n_tx; tx++) {
            floor += unknown[tx] * ici * job.powers[tx];
            from_means[tx] = from_variances[tx] = 0;
        }
        for (Index s = 0; s < strips; s++) {
            C *weight = weights.strip(s), *weighted = image.strip(s);
            const C *errors_left = residual.strip(s);
            for (Index tx = 0; tx < n_tx; tx++) {
                const C *H = responses[tx].strip(s), *v = variances[tx].strip(s);
                // With the mean error, a wrong null amid unknown symbols would be a barrier.
                const T gain_error = T(larger(errors[tx], least_error * job.powers[tx]));
                for (Index m = 0; m < M; m++)
                    weight[m].re = v[m].re * through * (norm(H[m]) + gain_error) +
                                   (tx ? weight[m].re : splat<V>(floor));
            }
            for (Index m = 0; m < M; m++) {
                const V w = T(1) / weight[m].re;
                weight[m] = {w, w * norm(errors_left[m])};
                weighted[m] = errors_left[m] * w;
            }
            for (Index tx = 0; tx < n_tx; tx++) {
                const C *H = responses[tx].strip(s), *v = variances[tx].strip(s);
                const C *signal = sent[tx].strip(s);
                C *pull = changes[tx].strip(s);
                V means = {}, spreads = {};
                for (Index m = 0; m < M; m++) {
                    const C slope = H[m] * (v[m].re * sloped * weight[m].re);
                    pull[m] = slope * (weight[m].im - T(1));
                    means += weight[m].re * norm(signal[m]), spreads += norm(slope);
                }
                from_means[tx] += through * sum_lanes(means);
                from_variances[tx] += sum_lanes(spreads);
                for (Index i = 0; coupled_slots && i < smaller<Index>(W, N - s * W); i++) {
                    const Index at = tx * N + s * W + i;
                    slots_means[at] = through * lane(means, i);
                    slots_all[at] = slots_means[at] + lane(spreads, i);
                }
            }
        }
    }

    double weighted_sum(const double *by_row) const {
        double sum = 0;
        for (Index l = 0; l < M; l++) sum += row_weights[l] * by_row[l];
        return sum;
    }

    // The same as `precondition`, with the Doppler functions coupled.
    double precondition_slots() {
        double effective = 0;
        for (Index tx = 0; tx < n_tx; tx++) {
            auto trace = [&](const double *by_slot) {
                return coupled_slots->factorize(tx, priors, expansion.dopplers, by_slot + tx * N);
            };
            const auto of_means = trace(slots_means);
            const auto of_all = from_variances[tx] > 0 ? trace(slots_all) : of_means;
            errors[tx] = (of_means.error + of_all.error) / 2, effective += of_all.effective;
        }
        return effective;
    }

    // Sets `scalings` and `errors` from the information's diagonal, and returns the effective
    // number of unknowns. Variances tell of one part of a complex coefficient, not of both.
    double precondition() {
        if (coupled_slots) return precondition_slots();
        if (coupled)
            return coupled->factorize(priors, expansion.delays, expansion.dopplers, row_weights,
                                      from_means, errors);
        double effective = 0;
        for (Index tx = 0; tx < n_tx; tx++) {
            errors[tx] = 0;
            for (Index d = 0; d < basis.delays; d++) {
                double means = from_means[tx];
                if (!by_cell)
                    means += weighted_sum(job.pilot_energies + (tx * basis.delays + d) * M);
                const double spreads = by_cell ? from_variances[tx] : 0;
                for (Index q = 0, k = tx * expansion.size + d * basis.dopplers; q < basis.dopplers;
                     q++, k++) {
                    const double prior = priors[k];
                    scalings[k] = prior / (1 + prior * (means + spreads));
                    errors[tx] += (prior / (1 + prior * means) + scalings[k]) / 2;
                    effective += scalings[k] * (means + spreads);
                }
            }
        }
        return effective;
    }

    // Of the negative log-posterior along `direction`, whose images have been formed.
    double curvature() const {
        double total = 0;
        for (Index k = 0; k < unknowns; k++)
            if (priors[k] > 0) total += norm(direction[k]) / priors[k];
        for (Index s = 0; s < strips; s++) {
            const C *moved = image.strip(s), *weight = weights.strip(s);
            V sum = {};
            for (Index m = 0; m < M && !by_cell; m++) sum += norm(moved[m]) * T(row_weights[m]);
            for (Index m = 0; m < M && by_cell; m++) {
                V change = {};
                for (Index i = 0; i < n_tx; i++)
                    change += variances[i].strip(s)[m].re *
                              dot(responses[i].strip(s)[m], changes[i].strip(s)[m]);
                change *= weight[m].re * T(shows_magnitudes ? kept * kept : 0);
                sum += norm(moved[m]) * weight[m].re + change * change * T(2);
            }
            total += sum_lanes(sum);
        }
        return total;
    }

    void descend(Index frame, const Plane<T> *sent, double excess) {
        double effective = 0, last = 0;
        for (Index tx = 0; !by_cell && tx < n_tx; tx++)
            from_means[tx] = known[tx] * N * weighted_sum(job.data_shares);
        for (Index step = 0; step < job.steps[frame]; step++) {
            by_cell ? weigh_cells(sent, excess) : weigh_rows();
            if (by_cell || !step) effective = precondition();
            expansion.adjoint(image, by_cell ? changes : nullptr, sent, by_cell, gradient);
            double now = 0, before = 0, shared = 0, slope = 0;
            for (Index k = 0; k < unknowns; k++) {
                gradient[k] = priors[k] > 0 ? gradient[k] - c[k] * (1 / priors[k]) : Coefficient{};
                scaled[k] = gradient[k] * scalings[k];
                before += scalings[k] * norm(last_gradient[k]);
            }
            if (coupled) coupled->multiply(gradient, scaled), before = last;
            if (coupled_slots) coupled_slots->multiply(gradient, scaled), before = last;
            for (Index k = 0; k < unknowns; k++)
                now += dot(scaled[k], gradient[k]), shared += dot(scaled[k], last_gradient[k]);
            last = now;
            if (!(now > 1e-9)) break;
            const double momentum =
                step ? larger((now - shared) / before, 0.0) : 0;  // Polak-Ribiere
            for (Index k = 0; k < unknowns; k++) {
                direction[k] = scaled[k] + (step ? direction[k] * momentum : Coefficient{});
                slope += dot(gradient[k], direction[k]), last_gradient[k] = gradient[k];
            }
            expansion.forward(direction, sent, by_cell, image, by_cell ? changes : nullptr);
            const double length = slope / curvature();
            for (Index k = 0; k < unknowns; k++) c[k] += direction[k] * length;
            add_to(residual, image, T(-length));
            for (Index tx = 0; by_cell && tx < n_tx; tx++)
                add_to(responses[tx], changes[tx], T(length));
            if (length * slope < job.tolerances[frame] * effective) break;
        }
    }

    struct Residual {
        double interference;  // the power that the data's variances explain
        double excess;        // the rest above the noise, if that is significant
        double cancelled;     // or what it significantly lacks of the interference
    };

    Residual measure_residual() const {
        double left = 0, interference = 0, data_share = 0;
        for (Index l = job.edge; !by_cell && l < M; l++) data_share += job.data_shares[l] * N;
        for (Index s = 0; s < strips; s++) {
            V sum = {};
            for (Index m = by_cell ? 0 : job.edge; m < M; m++) sum += norm(residual.strip(s)[m]);
            left += sum_lanes(sum);
        }
        for (Index tx = 0; tx < n_tx; tx++) {
            double gain = errors[tx];
            for (Index k = 0; k < expansion.size; k++) gain += norm(c[tx * expansion.size + k]);
            if (!by_cell) interference += unknown[tx] * gain * data_share;
            for (Index s = 0; by_cell && s < strips; s++) {
                const C *H = responses[tx].strip(s), *v = variances[tx].strip(s);
                V sum = {};
                for (Index m = 0; m < M; m++)
                    sum += v[m].re *
                           (norm(H[m]) * T(kept * kept) + T(errors[tx] + ici * job.powers[tx]));
                interference += sum_lanes(sum);
            }
        }
        const double expected = noise * cells + interference, excess = left - expected;
        const double chance = 5 * expected / sqrt(cells);  // see convergence.py
        const bool is_real = excess > chance + interference / 2;
        const double cancelled = excess < -chance ? smaller(-excess, interference) : 0;
        return {interference / cells, is_real ? excess / cells : 0, cancelled / cells};
    }

    void remove_pilot(const Cx<T> *received, double amplitude, Cx<T> *cleaned) const {
        const bool in_frequency = job.domain == SUBCARRIER_BY_SLOT;
        expansion.forward(c, pilots, in_frequency, image, nullptr);
        const double scale =
            in_frequency ? 1 : expansion.convert(image, SAMPLE_BY_SLOT, job.domain);
        residual.read(received, N);
        add_to(residual, image, T(-scale * amplitude));
        residual.write(cleaned, N);
    }

    void write_residual(double amplitude, Cx<T> *out) const {
        const int domain = by_cell ? SUBCARRIER_BY_SLOT : SAMPLE_BY_SLOT;
        add_to(residual, residual, T(amplitude * expansion.convert(residual, domain, job.domain)),
               0);
        residual.write(out, N);
    }

    // Adds this antenna's share. Chance takes one of `cells` residuals beyond ln(cells) variances.
    void add_cell_maps(const Plane<T> *sent, double excess, double unit, double *out) {
        weigh_cells(sent, excess);
        const double chance = log(cells), share = 1.0 / job.n_rx;
        for (Index s = 0; s < strips; s++)
            for (Index m = 0; m < M; m++) {
                const C weight = weights.strip(s)[m];
                V information = {};
                for (Index tx = 0; tx < n_tx; tx++)
                    information += weight.re * norm(sent[tx].strip(s)[m]);
                const V misfit = norm(residual.strip(s)[m]);
                for (Index i = 0, at = m * N + s * W; i < smaller<Index>(W, N - s * W); i++) {
                    out[at + i] += lane(information, i) * (share / (unit * n_tx));
                    if (lane(weight.im, i) > chance)
                        out[M * N + at + i] += lane(misfit, i) * (share * unit);
                }
            }
    }

    void fit_antenna(Index frame, Index antenna) {
        const Cx<T> *received = (const Cx<T> *)job.received + antenna * job.rows * N;
        const double unit = read_received(received, job.noise_var[frame]), amplitude = sqrt(unit);
        least_error = job.least_errors[frame] / (unit * n_tx);
        truncate_basis();
        const Plane<T> *sent = job.means ? signals : pilots;
        Coefficient *stored = (Coefficient *)job.coefficients + antenna * unknowns;
        const bool is_warm = job.means;
        for (Index k = 0; k < unknowns; k++)
            c[k] = is_warm && priors[k] > 0 ? stored[k] * (1 / amplitude) : Coefficient{};
        for (Index tx = 0; tx < n_tx; tx++) {
            errors[tx] = is_warm ? job.errors[antenna * n_tx + tx] / unit : power * job.powers[tx];
            if (!is_warm && by_cell)
                memset(responses[tx].data, 0, strips * residual.height * sizeof(C));
        }
        if (is_warm) {
            expansion.forward(c, sent, by_cell, image, by_cell ? responses : nullptr);
            add_to(residual, image, -1);
        }
        // What the last fit left unexplained counts as noise, or wrong decisions would be fitted.
        const double earlier_excess = is_warm ? job.excess[antenna] / unit : 0;
        // Streams that the channel cannot tell apart are unsure only where their sum is the same.
        // Their unknown parts then cancel, which must not be taken for a weak channel.
        const Residual at_first = is_warm && n_tx > 1 ? measure_residual() : Residual{};
        shows_magnitudes = by_cell && !at_first.cancelled;
        // If they leave less than the noise does, they have followed it, and earn no more weight.
        const double seen = at_first.interference - at_first.cancelled;
        if (!by_cell)
            set_row_weights(earlier_excess, seen > noise ? seen / at_first.interference : 1);
        descend(frame, sent, earlier_excess);

        const auto [interference, excess, cancelled] = measure_residual();
        if (!by_cell && is_warm && n_tx > 1 && cancelled) {
            // What cancels does not disturb the pilot, even where it earns the data no weight.
            set_row_weights(earlier_excess, 1 - cancelled / interference);
            precondition();
        }
        if (job.cell_maps) add_cell_maps(sent, excess, unit, job.cell_maps + frame * 2 * M * N);
        if (is_warm && excess > 0)
            write_residual(amplitude, (Cx<T> *)job.residuals + antenna * M * N);
        double moved = 0;
        for (Index k = 0; k < unknowns; k++) {
            moved += norm(is_warm ? c[k] - stored[k] * (1 / amplitude) : c[k]);
            stored[k] = c[k] * amplitude;
        }
        for (Index tx = 0; tx < n_tx; tx++) job.errors[antenna * n_tx + tx] = errors[tx] * unit;
        job.excess[antenna] = excess * unit, job.progress[antenna] = moved * unit;
        job.cancelled[antenna] = is_warm && n_tx > 1 ? cancelled * unit : 0;
        job.interference[antenna] = (interference + larger(excess, earlier_excess)) * unit;
        if (job.cleaned) remove_pilot(received, amplitude, (Cx<T> *)job.cleaned + antenna * M * N);
    }

  public:
    Fit(const FitJob &job, Worker &worker)
        : job(job),
          basis(job.basis),
          worker(worker),
          M(basis.M),
          N(basis.N),
          strips(ceil_div(N, W)),
          n_tx(job.n_tx),
          by_cell(!job.data_shares),
          kept(double(M - job.edge) / M),
          cells(kept * M * N),
          expansion(worker, basis, n_tx, job.edge),
          unknowns(n_tx * expansion.size),
          pilots(expansion.new_planes(n_tx)),
          signals(expansion.new_planes(job.means ? n_tx : 0)),
          responses(expansion.new_planes(by_cell * n_tx)),
          changes(expansion.new_planes(by_cell * n_tx)),
          variances(expansion.new_planes(by_cell * n_tx)),
          residual(*expansion.new_planes(1)),
          image(*expansion.new_planes(1)),
          weights(by_cell ? *expansion.new_planes(1) : image) {
        for (Coefficient **each : {&c, &gradient, &last_gradient, &scaled, &direction})
            *each = allocate<Coefficient>(worker, unknowns);
        for (double **each : {&unknown, &known, &errors, &from_means, &from_variances})
            *each = allocate<double>(worker, n_tx);
        priors = allocate<double>(worker, unknowns), scalings = allocate<double>(worker, unknowns);
        row_weights = allocate<double>(worker, M);
        if (job.pilot_groups)
            coupled = new (allocate<CoupledPilots>(worker, 1)) CoupledPilots(job, worker);
        if (job.has_gaps)
            coupled_slots = new (allocate<CoupledSlots>(worker, 1)) CoupledSlots(job, worker);
        for (double **each : {&slots_means, &slots_all})
            *each = allocate<double>(worker, job.has_gaps * n_tx * N);
        for (Index tx = 0; tx < n_tx; tx++) {
            expansion.read_signal((const Cx<T> *)job.pilot + tx * M * N, job.domain, nullptr,
                                  pilots[tx]);
            // The imaginary part of `variances` marks the cells that data reach.
            for (Index m = 0; by_cell && m < M; m++)
                for (Index n = 0; n < N; n++)
                    lane(variances[tx].strip(n / W)[m].im, n % W) =
                        job.domain != SUBCARRIER_BY_SLOT || job.is_data[m * N + n];
        }
    }

    void run(Index frame) {
        read_symbols(frame);
        if (job.cell_maps) memset(job.cell_maps + frame * 2 * M * N, 0, 2 * M * N * sizeof(double));
        for (Index i = 0; i < job.n_rx; i++) fit_antenna(frame, frame * job.n_rx + i);
    }
};

template <class T> void run_bem_fit(const FitJob &job, Worker &worker) {
    Fit<T> fit(job, worker);
    FOR_EACH_TASK(frame, worker) fit.run(frame);
}

}  // namespace
DEFINE_KERNEL(bem_fit, FitJob)
