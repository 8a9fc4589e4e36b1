// Adds the residual's strongest path, on a grid of half bins, and then fits all paths again.
#include "estimation/echo/joint_fit.hpp"

namespace {

// Below this share of the echo's energy lies the rounding of single precision and of the pulses.
constexpr double LEAST_NOISE = 1e-11;

// Half bins on each side of the window, where what a poor fit leaves shows too.
constexpr Index SPARE_DOPPLERS = 2;

class EchoSearch {
    const EchoFitJob &job;
    const EchoModel &model;
    Worker &worker;
    const Index delays, dopplers, doppler_vectors, slot_vectors;
    const Tones slot_tones;
    Pulse pulse;
    JointFit fit;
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
        return smaller(model.whole_delays ? double(i) : 0.5 * i, model.max_delay);
    }
    double doppler_at(Index i) const { return 0.5 * (i - dopplers / 2); }
    double bounded(double doppler) const {
        return clamp(doppler, -fit.max_doppler, fit.max_doppler);
    }

    void load(const Complex *echo, double scale) {
        for (Index n = 0; n < model.slots; n++) {
            for (Index r = 0; r < model.rows; r++)
                set_lane(column[r / W], r % W, echo[r * model.slots + n] * scale);
            pulse.whiten(column);
            for (Index r = 0; r < model.rows; r++)
                set_lane(fit.residual[r * slot_vectors + n / W], n % W, at(column, r));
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
                                at(fit.residual + r * slot_vectors, n));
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
                                doppler_at(v * W + i), bool(model.whole_delays)};
                    }
            }
        return best;
    }

    void find_paths(double noise) {
        const double threshold =
            noise * log(double(delays) * (dopplers - 2 * SPARE_DOPPLERS + 2) / job.false_alarm);
        Index settled = 0;  // paths at the last joint fit, whose cost grows with their cube
        double before = fit.leftover();
        for (Path path = {}; fit.count < job.most;) {
            if (find_strongest(path) > threshold || job.wanted >= 0) {
                path.doppler = bounded(path.doppler);
                fit.add(path);
                if (8 * (fit.count - settled) < settled) continue;
            } else if (settled == fit.count) {
                break;
            }
            fit.descend(12, larger(2.0, 0.25 * fit.count) * noise, 0.05), settled = fit.count;
            // What lies beyond the bounds stays, however many paths are added.
            if (job.wanted < 0 && before - fit.leftover() < noise) break;
            before = fit.leftover();
        }
        fit.descend(20, larger(0.3, 0.05 * fit.count) * noise, 0);
    }

    // The energy left beyond the noise's. The data's tails are stronger in some frames than in
    // others, so Doppler bins that no path reaches tell the level, if there are enough of them.
    double surplus(double noise, double unknowns) const {
        const Index bins = dopplers / 4 * 2 + 1, others = model.slots - bins;
        if (4 * others < model.slots || others * model.rows < 32)
            return fit.leftover() - noise * larger(model.rows * model.slots - unknowns, 0.0);
        write_spectra();
        double within = 0;
        for (Index i = dopplers / 2 % 2; i < dopplers; i += 2)
            for (Index r = 0; r < model.rows; r++)
                within += norm(get_lane(spectra[i / W * model.rows + r], i % W));
        const double level = (fit.leftover() - within) / (others * model.rows);
        return within - level * larger(bins * model.rows - unknowns, 0.0);
    }

  public:
    EchoSearch(const EchoFitJob &job, Worker &worker)
        : job(job),
          model(job.model),
          worker(worker),
          delays(Index(ceil(model.max_delay * (model.whole_delays ? 1 : 2))) + 1),
          dopplers(2 * Index(2 * model.max_doppler) + 1 + 2 * SPARE_DOPPLERS),
          doppler_vectors(ceil_div(dopplers, W)),
          slot_vectors(ceil_div(model.slots, W)),
          slot_tones(tones_of_slots(model.slots, worker)),
          pulse(model, worker),
          fit(model, worker, pulse, slot_tones, job.most),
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
        const Complex *echo = (const Complex *)job.echoes + frame * samples;
        double energy = 0;
        for (Index i = 0; i < samples; i++) energy += norm(echo[i]);
        if (!(energy > 1e-280)) return;
        // The echo is scaled to unit energy, of which `power` is the channel's.
        const double level = sqrt(energy),
                     noise = clamp(job.noise_var[frame] / energy, LEAST_NOISE, 1e20),
                     power =
                         larger(1 - noise * samples, smaller(noise * sqrt(double(samples)), 1.0));
        pulse.tune(power / noise);
        load(echo, 1 / level);
        fit.begin(noise, power);
        fit.max_doppler = job.doppler_bounds ? job.doppler_bounds[frame] : model.max_doppler;
        find_paths(noise);
        double *deviations = job.delay_deviations + first, scatter = fit.assess(deviations);
        if (model.is_ragged && fit.pin_near_whole(deviations)) fit.descend(4, 0.3 * noise, 0);
        for (Index p = 0; p < fit.count; p++) {
            ((Complex *)job.gains)[first + p] = fit.paths[p].gain * level;
            job.delays[first + p] = fit.paths[p].delay;
            job.dopplers[first + p] = fit.paths[p].doppler;
        }
        const double unknowns = fit.count * (model.whole_delays ? 1.5 : 2.0);
        job.scatter[frame] = scatter * energy;
        job.surplus[frame] = surplus(noise, unknowns) * energy;
    }
};

void run_echo_fit(const EchoFitJob &job, Worker &worker) {
    EchoSearch search(job, worker);
    FOR_EACH_TASK(frame, worker) search.run(frame);
}

}  // namespace
DEFINE_PLAIN_KERNEL(echo_fit, EchoFitJob)
