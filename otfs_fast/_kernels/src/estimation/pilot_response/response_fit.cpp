// Adds the residual's strongest path, on a grid of half bins, and then fits all paths again.
#include "estimation/pilot_response/response_model.hpp"

namespace {

// Below this share of the response's energy lies the rounding of single precision and of the
// pulses.
constexpr double LEAST_NOISE = 1e-11;

// Half bins on each side of the window, where what a poor fit leaves shows too.
constexpr Index SPARE_DOPPLERS = 2;

class ResponseSearch {
    static constexpr int UNKNOWNS = PilotResponse::UNKNOWNS;
    const ResponseFitJob &job;
    const ResponseModel &model;
    Worker &worker;
    const Index delays, dopplers, doppler_vectors, slot_vectors;
    const Tones slot_tones;
    Pulse pulse;
    PilotResponse response;
    JointFit<PilotResponse> fit;
    const SeparableAtoms channel;  // the paths over the band and the span
    const Tones band_tones, span_tones;
    const Factors probes;
    double *probe_energies;
    C *steering, *spectra, *column;

    static Tones tones_of_slots(Index slots, Worker &worker) {
        const Tones tones = {allocate<V>(worker, ceil_div(slots, W)),
                             allocate<V>(worker, ceil_div(slots, W))};
        for (Index n = 0; n < slots; n++) {
            lane(tones.points[n / W], n % W) = (n - 0.5 * (slots - 1)) / slots;
            lane(tones.amplitudes[n / W], n % W) = 1 / sqrt(double(slots));
        }
        return tones;
    }

    double delay_at(Index i) const {
        return smaller(model.integer_delays ? double(i) : 0.5 * i, model.max_delay);
    }
    double doppler_at(Index i) const { return 0.5 * (i - dopplers / 2); }
    double bounded(double doppler) const {
        return clamp(doppler, -fit.max_doppler, fit.max_doppler);
    }

    void load(const Complex *samples, double scale) {
        for (Index n = 0; n < model.slots; n++) {
            for (Index r = 0; r < model.rows; r++)
                set_lane(column[r / W], r % W, samples[r * model.slots + n] * scale);
            pulse.whiten(column);
            for (Index r = 0; r < model.rows; r++)
                set_lane(response.residual[r * slot_vectors + n / W], n % W, at(column, r));
        }
        for (Index d = 0; d < delays; d++) {
            pulse.write(delay_at(d), 0, probes, d);
            probe_energies[d] = inner(probes.value(d), probes.value(d), probes.vectors).re + 1e-30;
        }
    }

    void write_spectra() const {
        for (Index r = 0; r < model.rows; r++) {
            checkpoint_every(64, r, worker);
            for (Index v = 0; v < doppler_vectors; v++) {
                C sum = {};
                for (Index n = 0; n < model.slots; n++)
                    add_product(sum, steering[v * model.slots + n],
                                at(response.residual + r * slot_vectors, n));
                spectra[v * model.rows + r] = sum;
            }
        }
    }

    // Returns the energy that the path explains.
    double find_strongest(Path &path) const {
        write_spectra();
        double best = -1;
        for (Index d = 0; d < delays; d++)
            for (Index v = 0; v < doppler_vectors; v++) {
                C match = {};
                for (Index r = 0; r < model.rows; r++)
                    add_product(match, spectra[v * model.rows + r], conj(at(probes.value(d), r)));
                const V energies = norm(match) * (1 / probe_energies[d]);
                for (Index i = 0; i < smaller<Index>(W, dopplers - v * W); i++)
                    if (lane(energies, i) > best &&
                        fabs(doppler_at(v * W + i)) < fit.max_doppler + 0.5) {
                        best = lane(energies, i);
                        path = {get_lane(match, i) * (1 / probe_energies[d]), delay_at(d),
                                doppler_at(v * W + i), bool(model.integer_delays)};
                    }
            }
        return best;
    }

    void find_paths(double noise, double power) {
        const double threshold =
            noise * log(double(delays) * (dopplers - 2 * SPARE_DOPPLERS + 2) / job.false_alarm);
        Index fitted = 0;  // paths at the last joint fit, whose cost grows with their cube
        double before = response.residual_energy();
        for (Path path = {}; fit.count < job.most;) {
            if (find_strongest(path) > threshold || job.wanted >= 0) {
                path.doppler = bounded(path.doppler);
                fit.add(path);
                fit.ridge = noise * fit.count / power;  // as if the paths shared it equally
                if (8 * (fit.count - fitted) < fitted) continue;
            } else if (fitted == fit.count) {
                break;
            }
            fit.descend(12, larger(2.0, 0.25 * fit.count) * noise, 0.05), fitted = fit.count;
            // What lies beyond the bounds stays, however many paths are added.
            if (job.wanted < 0 && before - response.residual_energy() < noise) break;
            before = response.residual_energy();
        }
        fit.descend(20, larger(0.3, 0.05 * fit.count) * noise, 0);
    }

    // The energy left beyond the noise's. The data's ISI is stronger in some frames than in
    // others, so Doppler bins that no path reaches tell the level, if there are enough of them.
    double excess(double noise, double unknowns) const {
        const Index bins = dopplers / 4 * 2 + 1, others = model.slots - bins;
        if (4 * others < model.slots || others * model.rows < 32)
            return response.residual_energy() -
                   noise * larger(model.rows * model.slots - unknowns, 0.0);
        write_spectra();
        double within = 0;
        for (Index i = dopplers / 2 % 2; i < dopplers; i += 2)
            for (Index r = 0; r < model.rows; r++)
                within += norm(get_lane(spectra[i / W * model.rows + r], i % W));
        const double level = (response.residual_energy() - within) / (others * model.rows);
        return within - level * larger(bins * model.rows - unknowns, 0.0);
    }

    // Writes the standard deviation of each path's delay, and returns the power that noise gives
    // the channel's error over the band and the span: the Cramer-Rao bound.
    double assess(double noise, double *delay_deviations) const {
        fit.factor_information(0, true);
        for (Index p = 0; p < fit.count; p++) {
            delay_deviations[p] = 0;
            band_tones.write(fit.paths[p].delay, channel.across, p);
            span_tones.write(fit.paths[p].doppler, channel.along, p);
        }
        fit.write_products(channel);
        double error = 0;
        for (Index j = 0; j < UNKNOWNS * fit.count; j++) {
            const double *root = fit.covariance_root(j);
            for (Index i = 0; i <= j; i++) {
                const double *row = fit.normal[i];
                error += root[i] * (row[i] * root[i] + 2 * Symmetric::dot(row, root, i));
                if (i % UNKNOWNS == DELAY) delay_deviations[i / UNKNOWNS] += root[i] * root[i];
            }
        }
        for (Index p = 0; p < fit.count; p++)
            delay_deviations[p] = sqrt(delay_deviations[p] * noise / 2);
        return larger(error, 0.0) * noise / 2;
    }

    // Makes each delay an integer that may well be so. Returns whether any was not yet.
    bool pin_near_integers(const double *delay_deviations) const {
        bool has_moved = false;
        for (Index p = 0; p < fit.count; p++) {
            Path &path = fit.paths[p];
            const double nearest = rint(path.delay), gap = fabs(path.delay - nearest);
            const Rounding &rule = job.rounding;
            const double least = nearest == 0 ? rule.least_at_zero : 0;
            const double reach = clamp(rule.deviations * delay_deviations[p], least, rule.most);
            if (gap <= reach && nearest <= model.max_delay)
                path.delay = nearest, path.is_pinned = true, has_moved |= gap > 0;
        }
        if (has_moved) fit.rebuild();
        return has_moved;
    }

  public:
    ResponseSearch(const ResponseFitJob &job, Worker &worker)
        : job(job),
          model(job.model),
          worker(worker),
          delays(Index(ceil(model.max_delay * (model.integer_delays ? 1 : 2))) + 1),
          dopplers(2 * Index(2 * model.max_doppler) + 1 + 2 * SPARE_DOPPLERS),
          doppler_vectors(ceil_div(dopplers, W)),
          slot_vectors(ceil_div(model.slots, W)),
          slot_tones(tones_of_slots(model.slots, worker)),
          pulse(model, worker),
          response(model, worker, pulse, slot_tones, job.most),
          fit(response, worker, job.most),
          channel{{worker, job.most, model.band.count}, {worker, job.most, model.span.count}},
          band_tones(tones_of(model.band, -1, worker)),
          span_tones(tones_of(model.span, 1, worker)),
          probes(worker, delays, model.rows),
          probe_energies(allocate<double>(worker, delays)),
          steering(allocate<C>(worker, doppler_vectors * model.slots)),
          spectra(allocate<C>(worker, doppler_vectors * model.rows)),
          column(allocate<C>(worker, probes.vectors)) {
        for (Index v = 0; v < doppler_vectors; v++)
            for (Index n = 0; n < model.slots; n++) {
                const double time = lane(slot_tones.points[n / W], n % W);
                steering[v * model.slots + n] =
                    phasor_ramp<double>(-time * doppler_at(v * W), -time / 2) *
                    (1 / sqrt(double(model.slots)));
            }
    }

    void run(Index frame) {
        const Index samples = model.rows * model.slots, first = frame * job.most;
        const Complex *given = (const Complex *)job.responses + frame * samples;
        double energy = 0;
        for (Index i = 0; i < samples; i++) energy += norm(given[i]);
        if (!(energy > 1e-280)) return;
        // The response is scaled to unit energy, of which `power` is the channel's.
        const double level = sqrt(energy),
                     noise = clamp(job.noise_var[frame] / energy, LEAST_NOISE, 1e20),
                     power =
                         larger(1 - noise * samples, smaller(noise * sqrt(double(samples)), 1.0));
        pulse.tune(power / noise);
        load(given, 1 / level);
        response.begin();
        fit.count = 0, fit.noise_energy = noise * model.rows * model.slots;
        fit.stiffness = 2 * noise;  // however weak a path, it is not off by more than half a bin
        fit.max_doppler = job.doppler_bounds ? job.doppler_bounds[frame] : model.max_doppler;
        find_paths(noise, power);
        double *deviations = job.delay_deviations + first, scatter = assess(noise, deviations);
        if (model.has_jumps && pin_near_integers(deviations)) fit.descend(4, 0.3 * noise, 0);
        for (Index p = 0; p < fit.count; p++) {
            ((Complex *)job.gains)[first + p] = fit.paths[p].gain * level;
            job.delays[first + p] = fit.paths[p].delay;
            job.dopplers[first + p] = fit.paths[p].doppler;
        }
        const double unknowns = fit.count * (model.integer_delays ? 1.5 : 2.0);
        job.scatter[frame] = scatter * energy;
        job.excess[frame] = excess(noise, unknowns) * energy;
    }
};

void run_response_fit(const ResponseFitJob &job, Worker &worker) {
    ResponseSearch search(job, worker);
    FOR_EACH_TASK(frame, worker) search.run(frame);
}

}  // namespace
DEFINE_PLAIN_KERNEL(response_fit, ResponseFitJob)
