#include "radio/row.hpp"

namespace {

// The correlation's power over one block of lags.
struct Block {
    double mean, peak;
    Index lag;
};

// Overlap-save, with a block in each lane.
void correlate(const SearchJob &job, Worker &worker, Index count, Block *blocks) {
    const Index length = job.factor * job.chirp;
    const Fft<float> fft(worker, 2 * length);
    const Row row = new_row(worker, (W + 1) * length);
    C *x = allocate<C>(worker, 2 * length);
    V *power = allocate<V>(worker, length);
    for (Index first = 0; first < count; first += W) {
        checkpoint_every(64, first / W, worker);
        const Index lanes = smaller(W, count - first);
        const Window window(job.recording, job.first + first * length, (lanes + 1) * length);
        const double gain = window.gain();
        for (Index antenna = 0; antenna < job.recording.antennas; antenna++) {
            window.read(antenna, gain, row);
            // Silence after the end would make a step of the receiver's DC.
            for (Index i = larger<Index>(window.high, 1); i < window.length; i++)
                row.set(i, row.get(i - 1));
            to_lanes(row, length, lanes, 2 * length, x);
            fft.run<FORWARD>(x);
            for (Index i = 0; i < 2 * length; i++)
                x[i] = x[i] * ((const Cx<float> *)job.response)[i];
            fft.run<INVERSE>(x);
            for (Index i = 0; i < length; i++) power[i] = (antenna ? power[i] : V{}) + norm(x[i]);
        }
        V sum = {}, peak = {}, lag = {};
        for (Index i = 0; i < length; i++) {
            lag = power[i] > peak ? splat<V>(i) : lag;
            sum += power[i], peak = larger(peak, power[i]);
        }
        for (Index l = 0; l < lanes; l++)
            blocks[first + l] = {sum[l] / (gain * gain * length), peak[l] / (gain * gain),
                                 window.start + l * length + Index(lag[l])};
    }
}

// The whole preamble's correlation over delay and frequency, in half steps of both.
class Map {
    const SearchJob &job;
    Worker &worker;
    const Index antennas, length, span, columns;
    const Fft<float> fft;
    Row segment, filtered, *chips;
    C *x;
    V *power;

    // The chips after the pulse's filter, on the sample and half a link sample later.
    void read(Index start) const {
        const Window window(job.recording, start, job.factor * span);
        const float gain = window.gain();
        const Row own = segment.from(job.tap_count / 2);
        for (Index antenna = 0; antenna < antennas; antenna++) {
            window.read(antenna, gain, own);
            turn(own, window.length, mean_of(own, window.length), 0);
            filter(segment, job.taps, job.tap_count, window.length, filtered);
            for (Index half = 0; half < 2; half++)
                for (Index i = 0; i < span; i++)
                    chips[half * antennas + antenna].set(
                        i, filtered.get(job.factor * i + half * (job.factor / 2)));
        }
    }

    // For a delay in each lane, at the frequencies searched and one more on each side.
    void correlate(const Row *rows, Index delay) const {
        for (Index antenna = 0; antenna < antennas; antenna++) {
            const Row row = rows[antenna].from(delay);
            for (Index i = 0; i < length; i++)
                x[i] = row.at(i) * conj(((const Cx<float> *)job.preamble)[i]);
            memset(x + length, 0, length * sizeof(C));
            fft.run<FORWARD>(x);
            for (Index i = 0, bin = -job.bins - 1; i < columns; i++, bin++)
                power[i] = (antenna ? power[i] : V{}) + norm(x[bin < 0 ? bin + 2 * length : bin]);
        }
    }

  public:
    Map(const SearchJob &job, Worker &worker)
        : job(job),
          worker(worker),
          antennas(job.recording.antennas),
          length(2 * job.chirp),
          span(length + 2 * job.reach),
          columns(2 * job.bins + 3),
          fft(worker, 2 * length),
          segment(new_row(worker, job.factor * span + job.tap_count + FILTER_STEP)),
          filtered(new_row(worker, job.factor * span + FILTER_STEP)),
          chips(new_rows(worker, 2 * antennas, span)),
          x(allocate<C>(worker, 2 * length)),
          power(allocate<V>(worker, columns)) {}

    Sighting peak_near(Index lag) const {
        const Index start = lag - job.factor * job.reach, delays = 2 * job.reach + 1;
        read(start);
        double peak = 0, bin = 0;
        Index best_half = 0, best_delay = 0;
        for (Index half = 0; half < 2; half++)
            for (Index delay = 0; delay < delays; delay += W) {
                checkpoint(worker);
                correlate(chips + half * antennas, delay);
                for (Index l = 0; l < smaller(W, delays - delay); l++)
                    for (Index i = 1; i < columns - 1; i++) {
                        if (lane(power[i], l) <= peak) continue;
                        peak = lane(power[i], l), best_half = half, best_delay = delay + l;
                        bin = i - job.bins - 1 +
                              vertex(sqrt(lane(power[i - 1], l)), sqrt(peak),
                                     sqrt(lane(power[i + 1], l)));
                    }
            }
        double energy = 1e-300;
        for (Index antenna = 0; antenna < antennas; antenna++)
            energy += energy_of(chips[best_half * antennas + antenna].from(best_delay), length);
        const Index place = start + job.factor * best_delay + best_half * (job.factor / 2);
        return {double(place), bin / (2 * length), peak / (length * energy)};
    }
};

void run_search(const SearchJob &job, Worker &worker) {
    FOR_EACH_TASK(task, worker) {
        Block *blocks = allocate<Block>(worker, job.blocks + 1);
        correlate(job, worker, job.blocks + 1, blocks);
        const Map map(job, worker);
        for (Index b = 0; b < job.blocks; b++) {
            const double level = (blocks[b].mean + blocks[b + 1].mean) / 2;
            const Index since = blocks[b].lag - *job.last_clear;
            const bool is_clear = blocks[b].peak > job.clear * level;
            // A faint candidate inside a frame is a chance pattern of its data, not worth a map.
            const bool is_inside = since > 0 && since < job.inside;
            if (!is_clear && (is_inside || blocks[b].peak <= job.faint * level)) continue;
            const Sighting seen = map.peak_near(blocks[b].lag);
            if (seen.share <= job.least_share) continue;
            job.sightings[(*job.count)++] = seen;
            if (is_clear) *job.last_clear = Index(seen.place);
        }
    }
}

}  // namespace

DEFINE_PLAIN_KERNEL(search, SearchJob)
