#include "radio/row.hpp"

namespace {

// out[m] = the inner product of the table's row m with x.
__attribute__((noinline)) void project(const Table &table, Row x, Row out) {
    for (Index m = 0; m < table.rows; m++)
        out.set(m, cast<float>(inner(row_of(table, m), x, table.columns)));
}

// sum += scale times the table's rows, each with its weight.
__attribute__((noinline)) void expand(const Table &table, Row weights, double scale, Row sum) {
    for (Index m = 0; m < table.rows; m++)
        add_scaled(sum, row_of(table, m), cast<double>(weights.get(m)) * scale, table.columns);
}

class PreambleFit {
    const TimingJob &job;
    const Index antennas, bins, modes;
    const Fft<float> fft;
    C *x;
    // After the antennas' spectra comes that of the DC, which the turn has made a tone.
    Row *turned, *spectra, *rests, *fitted, *taps, *along, work, matches;
    double *totals;

    void transform(const Window &window, double gain, const Cx<double> *dc,
                   double frequency) const {
        for (Index a = 0; a < antennas; a++) {
            window.read(a, gain, turned[a]);
            turn(turned[a], job.size, dc[a] * gain, -frequency / job.factor);
        }
        turned[antennas].clear(job.size);
        turn(turned[antennas], job.size, {-1, 0}, -frequency / job.factor);
        const float scale = 1 / sqrt(job.size);
        for (Index first = 0; first <= antennas; first += W) {
            const Index lanes = smaller(W, antennas + 1 - first);
            to_lanes(turned[first], turned[1].re - turned[0].re, lanes, job.size, x);
            fft.run<FORWARD>(x);
            for (Index l = 0; l < lanes; l++)
                for (Index i = 0; i < bins; i++)
                    spectra[first + l].set(i, get_lane(x[job.bins[i]], l) * scale);
        }
    }

    // What no moving channel explains is noise and DC. Returns the energy without the DC.
    double fit_noise(Timing &out, Cx<double> *dc) const {
        for (Index a = 0; a <= antennas; a++)
            for (Index i = 0; i < bins; i += W) rests[a].put(i, spectra[a].at(i));
        for (Index m = 0; m < job.moving.rows; m++) {
            const Row mode = row_of(job.moving, m);
            for (Index a = 0; a <= antennas; a++)
                add_scaled(rests[a], mode, inner(mode, spectra[a], bins) * -1.0, bins);
        }
        const double tone = energy_of(rests[antennas], bins) + 1e-300;
        double energy = 0, residual = 0;
        for (Index a = 0; a < antennas; a++) {
            dc[a] = inner(rests[antennas], rests[a], bins) * (1 / tone);
            add_scaled(spectra[a], spectra[antennas], dc[a] * -1.0, bins);
            add_scaled(rests[a], rests[antennas], dc[a] * -1.0, bins);
            energy += energy_of(spectra[a], bins) / antennas;
            residual += energy_of(rests[a], bins) / antennas;
        }
        out.noise_var =
            larger(residual / (bins - job.moving.rows - 1), 1e-9 * energy / bins + 1e-200);
        out.dc_var = out.noise_var / tone;
        return energy;
    }

    // A still channel's taps, after one Gauss-Newton step on the frequency. Returns the variance
    // of what they leave: to such a channel, movement is noise.
    double fit_taps(Timing &out, double energy) const {
        double pull = 0, firmness = 1e-300, explained = 0;
        for (Index a = 0; a < antennas; a++) {
            project(job.still, spectra[a], taps[a]);
            work.clear(bins);
            expand(job.turning, taps[a], 1, work);
            project(job.still, work, along[a]);
            expand(job.still, along[a], -1, work);
            pull += inner(work, spectra[a], bins).re, firmness += energy_of(work, bins);
            explained += energy_of(taps[a], modes);
        }
        const double most = 0.25 / (2 * job.chirp), step = clamp(pull / firmness, -most, most);
        for (Index a = 0; a < antennas; a++) add_scaled(taps[a], along[a], {-step, 0}, modes);
        const double residual = energy - (explained + step * pull) / antennas;
        const double level = larger(residual / (bins - modes), out.noise_var);
        out.frequency += step, out.frequency_error = sqrt(level / (2 * firmness));
        return level;
    }

    double range_start(double signal, double level) const {
        memset(totals, 0, job.range_starts.count * sizeof(double));
        for (Index a = 0; a < antennas; a++) {
            project(job.ranges, taps[a], matches);
            for (Index m = 0; m < job.mode_count; m++) {
                const double expected = signal * job.shares[m];
                const double weight = expected / (expected + level) / level;
                for (Index s = 0; s < job.range_starts.count; s++)
                    totals[s] += weight * norm(matches.get(s * job.mode_count + m));
            }
        }
        return posterior_mean(job.range_starts, totals);
    }

    double first_path() const {
        const Index count = job.lags.count;
        memset(totals, 0, count * sizeof(double));
        for (Index a = 0; a < antennas; a++) {
            project(job.paths, taps[a], matches);
            for (Index i = 0; i < count; i++) totals[i] += norm(matches.get(i));
        }
        const double least =
            job.first_path_share * totals[1 + index_of_largest(totals + 1, count - 2)];
        Index i = 1;
        while (i < count - 2 && (totals[i] < least || totals[i] < totals[i + 1])) i++;
        return job.lags.first +
               job.lags.step * (i + vertex(totals[i - 1], totals[i], totals[i + 1]));
    }

    // Works out the spectra without noise, and returns the delay at which their aliases add up.
    double grid_phase() const {
        Cx<double> sum = {};
        for (Index a = 0; a < antennas; a++) {
            const Row own = fitted[a];
            own.clear(bins);
            expand(job.still, taps[a], 1, own);
            for (Index i = 0; i < job.alias_count; i++)
                sum += cast<double>(own.get(job.aliases[2 * i + 1]) *
                                    conj(own.get(job.aliases[2 * i])));
        }
        return atan2(sum.im, sum.re) / (2 * PI);
    }

    // How much later the postamble comes than `fitted` says, shrunk by its Cramer-Rao bound.
    double clock_error(Index start, double fitted_gain, const Timing &timing,
                       const Cx<double> *dc) const {
        const Postamble &postamble = job.postamble;
        const Window window(job.recording, start + job.factor * postamble.distance, job.size);
        const double gain = smaller<double>(window.gain(), fitted_gain);
        transform(window, gain, dc, timing.frequency);
        double energy = 0, moments[3] = {1e-200, 0, 0};
        work.clear(bins);
        for (Index a = 0; a < antennas; a++) {
            energy += energy_of(spectra[a], bins);
            for (Index i = 0; i < bins; i++) {
                const Cx<float> expected = fitted[a].get(i) * row_of(postamble.ratio, 0).get(i);
                work.set(i, work.get(i) + spectra[a].get(i) * conj(expected));
                const Index bin = job.bins[i] - (2 * job.bins[i] < job.size ? 0 : job.size);
                const double power = norm(expected),
                             frequency = double(bin) * job.factor / job.size;
                moments[0] += power, moments[1] += power * frequency;
                moments[2] += power * frequency * frequency;
            }
        }
        project(postamble.ramps, work, matches);
        for (Index i = 0; i < postamble.lags.count; i++) totals[i] = sqrt(norm(matches.get(i)));
        const Index best = 1 + index_of_largest(totals + 1, postamble.lags.count - 2);
        const double between = vertex(totals[best - 1], totals[best], totals[best + 1]);
        const double peak = totals[best] + between * (totals[best + 1] - totals[best - 1]) / 4;
        const double residual =
            (energy - peak * peak / moments[0]) / (antennas * bins * gain * gain);
        const double spread = larger(moments[2] - moments[1] * moments[1] / moments[0], 0.0);
        // The preamble has as much noise as the postamble.
        const double noise = larger(residual, timing.noise_var) * fitted_gain * fitted_gain;
        const double usual = 2 * PI * postamble.usual_error * postamble.distance;
        const double trust = spread / (spread + noise / (usual * usual));
        return trust * (postamble.lags.first + postamble.lags.step * (best + between)) /
               postamble.distance;
    }

  public:
    PreambleFit(const TimingJob &job, Worker &worker)
        : job(job),
          antennas(job.recording.antennas),
          bins(job.still.columns),
          modes(job.still.rows),
          fft(worker, job.size),
          x(allocate<C>(worker, round_up(job.size, W))),
          turned(new_rows(worker, antennas + 1, job.size)),
          spectra(new_rows(worker, antennas + 1, bins)),
          rests(new_rows(worker, antennas + 1, bins)),
          fitted(new_rows(worker, antennas, bins)),
          taps(new_rows(worker, antennas, modes)),
          along(new_rows(worker, antennas, modes)),
          work(new_row(worker, bins)),
          matches(new_row(worker, job.ranges.rows + job.paths.rows + job.postamble.lags.count)),
          totals(allocate<double>(worker, job.lags.count + job.postamble.lags.count)) {}

    void run(Index frame) const {
        const Window window(job.recording, job.starts[frame], job.size);
        const double gain = window.gain(), scale = 1 / gain;
        Timing &out = job.timing[frame];
        Cx<double> *dc = (Cx<double> *)job.dc + frame * antennas;
        out.frequency = job.frequencies[frame];
        memset(dc, 0, antennas * sizeof *dc);
        transform(window, gain, dc, out.frequency);
        const double energy = fit_noise(out, dc), level = fit_taps(out, energy);
        const double signal = larger(energy - bins * out.noise_var, out.noise_var);
        out.delay = range_start(signal, level), out.first_path = first_path();
        out.grid_phase = grid_phase();
        out.gain = signal / (2 * job.chirp) * scale * scale;
        out.noise_var *= scale * scale, out.dc_var *= scale * scale;
        for (Index a = 0; a < antennas; a++) dc[a] = dc[a] * scale;
        out.clock = job.postamble.distance ? clock_error(window.start, gain, out, dc) : 0;
    }
};

void run_timing(const TimingJob &job, Worker &worker) {
    const PreambleFit fit(job, worker);
    FOR_EACH_TASK(frame, worker) fit.run(frame);
}

}  // namespace

DEFINE_PLAIN_KERNEL(timing, TimingJob)
