// The most probable channel in a subspace, by preconditioned conjugate gradients. What is unknown
// of the data counts as Gaussian noise that has passed through the channel.
//
// With a guard of whole rows, that noise has one variance for each sample of a slot, and the fit
// is a weighted LMMSE estimate. Otherwise it has one for each subcarrier and slot, `v |H|^2` plus
// a floor. Its dependence on H is then part of the likelihood, so even unknown data show the
// channel's magnitude.
#include <initializer_list>

#include "estimation/subspace/modes.hpp"

namespace {

constexpr double LEAST_NOISE = 1e-6;  // of the received power: about the accuracy of the modes
constexpr double NEGLIGIBLE = 0.02;   // of the noise

template <class T> class Fit {
    using V = Vec<T>;
    using C = CVec<T>;
    static constexpr int W = LANES<T>;
    const FitJob &job;
    const Basis &basis;
    Worker &worker;
    const Index M, N, strips, senders;
    const bool by_cell;
    const double kept, cells;  // the share of samples that are used, and their number
    Modes<T> modes;
    const Index unknowns;
    const Plane<T> *pilots, *signals, *responses, *changes;
    const Plane<T> *variances;  // in the real part
    const Plane<T> &residual, &image;
    const Plane<T> &weights;  // real: of the residual; imaginary: of a change in its variance
    Coefficient *c, *gradient, *last_gradient, *direction;
    double *priors, *scalings, *row_weights;
    // For each sender: the data's unknown and known power, and the power of the channel's error.
    double *unknown, *known, *errors;
    double *from_means, *from_variances;  // information about a coefficient, by sender
    double noise, power, smeared;

    void read_symbols(Index frame) {
        for (Index sender = 0; sender < senders; sender++) {
            const Index index = frame * senders + sender;
            const T *given =
                job.means ? (const T *)job.variances + index * job.variance_count : nullptr;
            const bool is_pooled = !given || job.variance_count == 1;
            if (given)
                modes.read_signal((const Cx<T> *)job.means + index * M * N, job.domain,
                                  pilots + sender, signals[sender]);
            unknown[sender] = given ? given[0] : 1;
            known[sender] = 1 - unknown[sender];
            if (!by_cell) continue;
            V total = {};
            for (Index s = 0; s < strips; s++) {
                const V pooled = first_lanes<T>(N - s * W) * T(unknown[sender]);
                C *out = variances[sender].strip(s);
                for (Index m = 0; m < M; m++)
                    total += out[m].re = is_pooled ? pooled * out[m].im
                                                   : load_some<V>(given + m * N + s * W, N - s * W);
            }
            unknown[sender] = sum_lanes(total) / (M * N);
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
        double scale = modes.convert(residual, job.domain, first) / sqrt(unit);
        for (Index s = 0; s < strips; s++) memset(residual.strip(s), 0, job.edge * sizeof(C));
        scale *= modes.convert(residual, first, domain);
        add_to(residual, residual, T(scale), 0);
        return unit;
    }

    void choose_modes() {
        const double least = NEGLIGIBLE * noise / power;
        modes.delays = count_above(basis.delay_shares, basis.delays, 5 * least / cells);
        modes.dopplers = count_above(basis.doppler_shares, basis.dopplers, 5 * least / cells);
        modes.terms = count_above(basis.term_shares, basis.terms, least / 4);
        smeared = kept * (1 - kept + kept * (1 - basis.term_shares[0])) * power;
        for (Index k = 0; k < unknowns; k++) {
            const Index d = k % modes.size / basis.dopplers, q = k % basis.dopplers;
            const bool is_used = d < modes.delays && q < modes.dopplers;
            priors[k] = is_used ? power * basis.delay_shares[d] * basis.doppler_shares[q] : 0;
        }
    }

    void add_to(const Plane<T> &target, const Plane<T> &source, T factor, T keep = 1) const {
        for (Index s = 0; s < strips; s++) {
            C *out = target.strip(s);
            const C *in = source.strip(s);
            for (Index m = 0; m < M; m++) out[m] = out[m] * keep + in[m] * factor;
        }
    }

    // Both of these leave the weighted residual in `image`.
    void weigh_rows(double excess) {
        double interference = 0;
        for (Index sender = 0; sender < senders; sender++) interference += unknown[sender] * power;
        for (Index l = 0; l < M; l++)
            row_weights[l] =
                l < job.edge ? 0 : 1 / (noise + excess + interference * job.data_shares[l]);
        for (Index s = 0; s < strips; s++)
            for (Index l = 0; l < M; l++)
                image.strip(s)[l] = residual.strip(s)[l] * T(row_weights[l]);
    }

    // It also leaves the gradient with respect to `responses` in `changes`.
    void weigh_cells(const Plane<T> *sent, double excess) {
        const T through = T(kept * kept);
        double floor = kept * (noise + excess);
        for (Index sender = 0; sender < senders; sender++) {
            floor += unknown[sender] * smeared;
            from_means[sender] = from_variances[sender] = 0;
        }
        for (Index s = 0; s < strips; s++) {
            C *weight = weights.strip(s), *weighted = image.strip(s);
            const C *errors_left = residual.strip(s);
            for (Index sender = 0; sender < senders; sender++) {
                const C *H = responses[sender].strip(s), *v = variances[sender].strip(s);
                const T blur = T(errors[sender]);
                for (Index m = 0; m < M; m++)
                    weight[m].re = v[m].re * through * (norm(H[m]) + blur) +
                                   (sender ? weight[m].re : splat<V>(floor));
            }
            for (Index m = 0; m < M; m++) {
                const V w = T(1) / weight[m].re;
                weight[m] = {w, w * norm(errors_left[m])};
                weighted[m] = errors_left[m] * w;
            }
            for (Index sender = 0; sender < senders; sender++) {
                const C *H = responses[sender].strip(s), *v = variances[sender].strip(s);
                const C *signal = sent[sender].strip(s);
                C *pull = changes[sender].strip(s);
                V means = {}, spreads = {};
                for (Index m = 0; m < M; m++) {
                    const C slope = H[m] * (v[m].re * through * weight[m].re);
                    pull[m] = slope * (weight[m].im - T(1));
                    means += weight[m].re * norm(signal[m]), spreads += norm(slope);
                }
                from_means[sender] += through * sum_lanes(means);
                from_variances[sender] += sum_lanes(spreads);
            }
        }
    }

    double row_information(Index sender, Index d) const {
        const double *pilot = job.pilot_energies + (sender * basis.delays + d) * M;
        double sum = 0;
        for (Index l = 0; l < M; l++)
            sum += row_weights[l] * (pilot[l] + known[sender] * N * job.data_shares[l]);
        return sum;
    }

    // Sets `scalings` and `errors` from the information's diagonal, and returns the effective
    // number of unknowns. Variances tell of one part of a complex coefficient, not of both.
    double precondition() {
        double effective = 0;
        for (Index sender = 0; sender < senders; sender++) {
            errors[sender] = 0;
            for (Index d = 0; d < basis.delays; d++) {
                const double means = by_cell ? from_means[sender] : row_information(sender, d);
                const double spreads = by_cell ? from_variances[sender] : 0;
                for (Index q = 0, k = sender * modes.size + d * basis.dopplers; q < basis.dopplers;
                     q++, k++) {
                    const double prior = priors[k];
                    scalings[k] = prior / (1 + prior * (means + spreads));
                    errors[sender] += (prior / (1 + prior * means) + scalings[k]) / 2;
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
                for (Index i = 0; i < senders; i++)
                    change += variances[i].strip(s)[m].re *
                              dot(responses[i].strip(s)[m], changes[i].strip(s)[m]);
                change *= weight[m].re * T(kept * kept);
                // Half of this is as expected and half as observed, which tames outliers.
                sum += norm(moved[m]) * weight[m].re + change * change * (weight[m].im + T(1));
            }
            total += sum_lanes(sum);
        }
        return total;
    }

    void descend(const Plane<T> *sent, double excess) {
        for (Index step = 0; step < job.steps; step++) {
            by_cell ? weigh_cells(sent, excess) : weigh_rows(excess);
            const double effective = precondition();
            modes.adjoint(image, by_cell ? changes : nullptr, sent, by_cell, gradient);
            double now = 0, before = 0, shared = 0, slope = 0;
            for (Index k = 0; k < unknowns; k++) {
                gradient[k] = priors[k] > 0 ? gradient[k] - c[k] * (1 / priors[k]) : Coefficient{};
                now += scalings[k] * norm(gradient[k]);
                before += scalings[k] * norm(last_gradient[k]);
                shared += scalings[k] * dot(gradient[k], last_gradient[k]);
            }
            if (!(now > 1e-9)) break;
            const double momentum =
                step ? larger((now - shared) / before, 0.0) : 0;  // Polak-Ribiere
            for (Index k = 0; k < unknowns; k++) {
                direction[k] =
                    gradient[k] * scalings[k] + (step ? direction[k] * momentum : Coefficient{});
                slope += dot(gradient[k], direction[k]), last_gradient[k] = gradient[k];
            }
            modes.forward(direction, sent, by_cell, image, by_cell ? changes : nullptr);
            const double length = slope / curvature();
            for (Index k = 0; k < unknowns; k++) c[k] += direction[k] * length;
            add_to(residual, image, T(-length));
            for (Index sender = 0; by_cell && sender < senders; sender++)
                add_to(responses[sender], changes[sender], T(length));
            if (length * slope < job.tolerance * effective) break;
        }
    }

    struct Leftover {
        double interference;  // the power that the data's variances explain
        double excess;        // the rest above the noise, if that is more than chance allows
    };

    Leftover leftover() const {
        double left = 0, interference = 0, data_share = 0;
        for (Index l = job.edge; !by_cell && l < M; l++) data_share += job.data_shares[l] * N;
        for (Index s = 0; s < strips; s++) {
            V sum = {};
            for (Index m = by_cell ? 0 : job.edge; m < M; m++) sum += norm(residual.strip(s)[m]);
            left += sum_lanes(sum);
        }
        for (Index sender = 0; sender < senders; sender++) {
            double gain = errors[sender];
            for (Index k = 0; k < modes.size; k++) gain += norm(c[sender * modes.size + k]);
            if (!by_cell) interference += unknown[sender] * gain * data_share;
            for (Index s = 0; by_cell && s < strips; s++) {
                const C *H = responses[sender].strip(s), *v = variances[sender].strip(s);
                V sum = {};
                for (Index m = 0; m < M; m++)
                    sum += v[m].re * (norm(H[m]) * T(kept * kept) + T(errors[sender] + smeared));
                interference += sum_lanes(sum);
            }
        }
        const double expected = noise * cells + interference, excess = left - expected;
        const bool is_real = excess > 5 * expected / sqrt(cells) + interference / 2;
        return {interference / cells, is_real ? excess / cells : 0};
    }

    void remove_pilot(const Cx<T> *received, double amplitude, Cx<T> *cleaned) const {
        const bool in_frequency = job.domain == SUBCARRIER_BY_SLOT;
        modes.forward(c, pilots, in_frequency, image, nullptr);
        const double scale = in_frequency ? 1 : modes.convert(image, SAMPLE_BY_SLOT, job.domain);
        residual.read(received, N);
        add_to(residual, image, T(-scale * amplitude));
        residual.write(cleaned, N);
    }

    void fit_antenna(Index frame, Index antenna) {
        const Cx<T> *received = (const Cx<T> *)job.received + antenna * job.rows * N;
        const double unit = read_received(received, job.noise_var[frame]), amplitude = sqrt(unit);
        choose_modes();
        const Plane<T> *sent = job.means ? signals : pilots;
        Coefficient *stored = (Coefficient *)job.coefficients + antenna * unknowns;
        const bool is_warm = job.means;
        for (Index k = 0; k < unknowns; k++)
            c[k] = is_warm && priors[k] > 0 ? stored[k] * (1 / amplitude) : Coefficient{};
        for (Index sender = 0; sender < senders; sender++) {
            errors[sender] = is_warm ? job.errors[antenna * senders + sender] / unit : power;
            if (!is_warm && by_cell)
                memset(responses[sender].data, 0, strips * residual.height * sizeof(C));
        }
        if (is_warm) {
            modes.forward(c, sent, by_cell, image, by_cell ? responses : nullptr);
            add_to(residual, image, -1);
        }
        const double earlier_excess = is_warm ? job.excess[antenna] / unit : 0;
        descend(sent, earlier_excess);

        const auto [interference, excess] = leftover();
        double moved = 0;
        for (Index k = 0; k < unknowns; k++) {
            moved += norm(is_warm ? c[k] - stored[k] * (1 / amplitude) : c[k]);
            stored[k] = c[k] * amplitude;
        }
        for (Index sender = 0; sender < senders; sender++)
            job.errors[antenna * senders + sender] = errors[sender] * unit;
        job.excess[antenna] = excess * unit, job.progress[antenna] = moved * unit;
        job.doubt[antenna] = (interference + larger(excess, earlier_excess)) * unit;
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
          senders(job.senders),
          by_cell(!job.data_shares),
          kept(double(M - job.edge) / M),
          cells(kept * M * N),
          modes(worker, basis, senders, job.edge),
          unknowns(senders * modes.size),
          pilots(modes.new_planes(senders)),
          signals(modes.new_planes(job.means ? senders : 0)),
          responses(modes.new_planes(by_cell * senders)),
          changes(modes.new_planes(by_cell * senders)),
          variances(modes.new_planes(by_cell * senders)),
          residual(*modes.new_planes(1)),
          image(*modes.new_planes(1)),
          weights(by_cell ? *modes.new_planes(1) : image) {
        for (Coefficient **each : {&c, &gradient, &last_gradient, &direction})
            *each = allocate<Coefficient>(worker, unknowns);
        for (double **each : {&unknown, &known, &errors, &from_means, &from_variances})
            *each = allocate<double>(worker, senders);
        priors = allocate<double>(worker, unknowns), scalings = allocate<double>(worker, unknowns);
        row_weights = allocate<double>(worker, M);
        for (Index sender = 0; sender < senders; sender++) {
            modes.read_signal((const Cx<T> *)job.pilot + sender * M * N, job.domain, nullptr,
                              pilots[sender]);
            // The imaginary part of `variances` marks the cells that data reach.
            for (Index m = 0; by_cell && m < M; m++)
                for (Index n = 0; n < N; n++)
                    lane(variances[sender].strip(n / W)[m].im, n % W) =
                        job.domain != SUBCARRIER_BY_SLOT || job.is_data[m * N + n];
        }
    }

    void run(Index frame) {
        read_symbols(frame);
        for (Index i = 0; i < job.receivers; i++) fit_antenna(frame, frame * job.receivers + i);
    }
};

template <class T> void run_subspace_fit(const FitJob &job, Worker &worker) {
    Fit<T> fit(job, worker);
    FOR_EACH_TASK(frame, worker) fit.run(frame);
}

}  // namespace
DEFINE_KERNEL(subspace_fit, FitJob)
