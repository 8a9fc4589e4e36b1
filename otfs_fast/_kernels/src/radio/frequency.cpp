#include "radio/row.hpp"

namespace {

// A tap is one antenna's correlation with the pilot at one delay, slot by slot. Lanes are the
// frequencies at which the range may be centred.
class PilotFit {
    static constexpr Index TILE = 4;
    const FrequencyJob &job;
    const Index waves, count, vectors, modes;
    Row *taps;
    C *turned;
    V *held, *sums, *spectrum;
    double *energies, *totals;

    V *held_by(Index tap, Index mode) const { return held + (tap * modes + mode) * vectors; }
    static float &at(V *values, Index i) { return ((float *)values)[i]; }

    // The power in each mode of the range, wherever it is centred, and that of a single path.
    void match(Index tap) const {
        for (Index v = 0; v < vectors; v++) {
            for (Index t = 0; t < waves; t++)
                turned[t] = row_of(job.ramps, t).at(v * W) * taps[tap].get(t);
            for (Index first = 0; first < job.modes.rows; first += TILE) {
                Row rows[TILE];
                C matches[TILE] = {};
                UNROLLED for (int j = 0; j < TILE; j++)
                    rows[j] = row_of(job.modes, smaller(first + j, job.modes.rows - 1));
                for (Index t = 0; t < waves; t++) UNROLLED
                    for (int j = 0; j < TILE; j++)
                        add_product(matches[j], turned[t], rows[j].get(t));
                UNROLLED for (int j = 0; j < TILE; j++) {
                    if (first + j < modes)
                        held_by(tap, first + j)[v] = norm(matches[j]);
                    else if (first + j < job.modes.rows)
                        spectrum[v] += norm(matches[j]);
                }
            }
        }
    }

    Index fullest_centre() const {
        memset(sums, 0, vectors * sizeof(V));
        for (Index row = 0; row < count * modes; row++)
            for (Index v = 0; v < vectors; v++) sums[v] += held[row * vectors + v];
        return index_of_largest((const float *)sums, job.centres.count);
    }

    double middle(double noise_var, double error) const {
        const Index spare = waves - modes, best = fullest_centre();
        const double least =
            larger(noise_var, 1e-6 * energies[index_of_largest(energies, count)] / waves);
        // The prior's tails are heavy: a preamble that falls in a fade can be far off.
        const double step = job.centres.step;
        const double variance = job.doppler * job.doppler / 2 + error * error + step * step;
        for (Index i = 0; i < job.centres.count; i++)
            totals[i] = -2 * log(1 + centre(i) * centre(i) / variance);
        for (Index tap = 0; tap < count; tap++) {
            // Data disturb some pilots, and each delay differently.
            double rest = energies[tap];
            for (Index m = 0; m < modes; m++) rest -= at(held_by(tap, m), best);
            const double level = spare > 2 ? larger(least, rest / spare) : least;
            memset(sums, 0, vectors * sizeof(V));
            for (Index m = 0; m < modes; m++) {
                const double expected = larger(energies[tap] - waves * level, 0.0) * job.shares[m];
                const float weight = expected / (expected + level);
                for (Index v = 0; v < vectors; v++) sums[v] += held_by(tap, m)[v] * weight;
            }
            for (Index i = 0; i < job.centres.count; i++) totals[i] += at(sums, i) / level;
        }
        return posterior_mean(job.centres, totals);
    }

    // Only the range counts: outside it lie aliases, and other antennas' pilots. Sidelobes and
    // noise stay under a tenth of the peak.
    double strong_mean(double middle) const {
        for (Index i = 0; i < job.centres.count; i++)
            totals[i] = fabs(centre(i) - middle) <= job.doppler + job.lobe ? at(spectrum, i) : 0;
        const double least = 0.1 * totals[index_of_largest(totals, job.centres.count)];
        double total = 0, moment = 0;
        for (Index i = 0; i < job.centres.count; i++) {
            const double strong = larger(totals[i] - least, 1e-200);
            total += strong, moment += strong * centre(i);
        }
        return moment / total;
    }

    double centre(Index i) const { return job.centres.first + i * job.centres.step; }

  public:
    PilotFit(const FrequencyJob &job, Worker &worker)
        : job(job),
          waves(job.waves.rows),
          count(job.antennas * job.lags),
          vectors(ceil_div(job.centres.count, W)),
          modes(job.mode_count),
          taps(new_rows(worker, count, waves)),
          turned(allocate<C>(worker, waves)),
          held(allocate<V>(worker, count * modes * vectors)),
          sums(allocate<V>(worker, vectors)),
          spectrum(allocate<V>(worker, vectors)),
          energies(allocate<double>(worker, count)),
          totals(allocate<double>(worker, job.centres.count)) {}

    void run(Worker &worker, const Row *rows, double noise_var, double error, Tuning &out) const {
        memset(spectrum, 0, vectors * sizeof(V));
        for (Index tap = 0; tap < count; tap++) {
            checkpoint_every(16, tap, worker);
            const Row late = rows[tap / job.lags].from(tap % job.lags * job.density);
            for (Index t = 0; t < waves; t++)
                taps[tap].set(t, cast<float>(inner(row_of(job.waves, t), late.from(job.firsts[t]),
                                                   job.waves.columns)));
            energies[tap] = energy_of(taps[tap], waves);
            match(tap);
        }
        out.middle = middle(noise_var, error), out.mean = strong_mean(out.middle);
    }
};

void run_frequency(const FrequencyJob &job, Worker &worker) {
    const PilotFit fit(job, worker);
    const Index length = job.length, size = job.antennas * length;
    const Row *rows =
        new_rows(worker, job.antennas, length + job.waves.columns + job.lags * job.density);
    // One slot tells no frequency.
    const bool has_slots = job.firsts[0] != job.firsts[job.waves.rows - 1];
    FOR_EACH_TASK(frame, worker) {
        const Recording samples = {job.samples + 2 * frame * size, job.antennas, length};
        const Window window(samples, 0, length);
        const Timing &timing = job.timing[frame];
        const double gain = window.gain();
        Tuning &out = job.tuning[frame] = {};
        for (Index a = 0; a < job.antennas; a++) {
            window.read(a, gain, rows[a]);
            out.power += energy_of(rows[a], length) / (gain * gain * size);
        }
        if (has_slots)
            fit.run(worker, rows, timing.noise_var * gain * gain,
                    timing.frequency_error / job.density, out);
        out.middle -= job.shift;
        for (Index a = 0; a < job.antennas; a++) {
            Cx<float> *own = (Cx<float> *)job.samples + frame * size + a * length;
            turn(rows[a], length, {}, -out.middle);
            for (Index i = 0; i < length; i += W)
                store_complex(own + i, rows[a].at(i) * float(1 / gain), length - i);
        }
    }
}

}  // namespace

DEFINE_PLAIN_KERNEL(frequency, FrequencyJob)
