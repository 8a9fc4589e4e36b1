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
    Row *turned, *spectra, *rests, *taps, *along, work, matches;
    double *totals;

    void transform(const Window &window, float gain, double frequency) const {
        for (Index a = 0; a < antennas; a++) window.read(a, gain, turned[a]);
        turned[antennas].clear(job.size);
        for (Index a = 0; a <= antennas; a++)
            turn(turned[a], job.size, {a == antennas ? -1.0 : 0.0, 0}, -frequency / job.factor);
        const float scale = 1 / sqrt(job.size);
        for (Index first = 0; first <= antennas; first += W) {
            const Index lanes = smaller(W, antennas + 1 - first);
            to_lanes(turned[first], turned[1].re - turned[0].re, lanes, job.size, x);
            fft.run<FORWARD>(x);
            for (Index l = 0; l < lanes; l++)
                for (Index i = 0; i < bins; i++) {
                    const Cx<float> value = get_lane(x[job.bins[i]], l) * scale;
                    spectra[first + l].set(i, value), rests[first + l].set(i, value);
                }
        }
    }

    // What no moving channel explains is noise and DC. Returns the energy without the DC.
    double fit_noise(Timing &out, Cx<double> *dc) const {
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

    // Writes the spectra without noise, and returns the delay at which their aliases add up.
    double grid_phase(double scale, Cx<double> *fitted) const {
        Cx<double> sum = {};
        for (Index a = 0; a < antennas; a++) {
            work.clear(bins);
            expand(job.still, taps[a], 1, work);
            for (Index i = 0; i < bins; i++)
                fitted[a * bins + i] = cast<double>(work.get(i)) * scale;
            for (Index i = 0; i < job.alias_count; i++)
                sum += cast<double>(work.get(job.aliases[2 * i + 1]) *
                                    conj(work.get(job.aliases[2 * i])));
        }
        return atan2(sum.im, sum.re) / (2 * PI);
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
          taps(new_rows(worker, antennas, modes)),
          along(new_rows(worker, antennas, modes)),
          work(new_row(worker, bins)),
          matches(new_row(worker, larger(job.ranges.rows, job.paths.rows))),
          totals(allocate<double>(worker, job.lags.count)) {}

    void run(Index frame) const {
        const Window window(job.recording, job.starts[frame], job.size);
        const double gain = window.gain(), scale = 1 / gain;
        Timing &out = job.timing[frame];
        Cx<double> *dc = (Cx<double> *)job.dc + frame * antennas;
        out.frequency = job.frequencies[frame];
        transform(window, gain, out.frequency);
        const double energy = fit_noise(out, dc), level = fit_taps(out, energy);
        const double signal = larger(energy - bins * out.noise_var, out.noise_var);
        out.delay = range_start(signal, level), out.first_path = first_path();
        out.grid_phase = grid_phase(scale, (Cx<double> *)job.fitted + frame * antennas * bins);
        out.gain = signal / (2 * job.chirp) * scale * scale;
        out.noise_var *= scale * scale, out.dc_var *= scale * scale;
        for (Index a = 0; a < antennas; a++) dc[a] = dc[a] * scale;
    }
};

void run_timing(const TimingJob &job, Worker &worker) {
    const PreambleFit fit(job, worker);
    FOR_EACH_TASK(frame, worker) fit.run(frame);
}

}  // namespace

DEFINE_PLAIN_KERNEL(timing, TimingJob)
