#include "radio/row.hpp"

namespace {

// The frame's mean, which its own subcarrier at DC disturbs, joined with the preamble's fit.
// Taking out a wrong DC would harm that subcarrier, so it is shrunk as it nears its error.
Cx<double> refined_dc(Row frame, Index count, const Timing &timing, Cx<double> fitted) {
    const double mean_var = (timing.gain + timing.noise_var) / count;
    const double weight = timing.dc_var / (timing.dc_var + mean_var);
    const Cx<double> dc = mean_of(frame, count) * weight + fitted * (1 - weight);
    return dc * larger(1 - 4 * weight * mean_var / larger(norm(dc), 1e-300), 0.0);
}

// Keeps the link's subcarriers of each slot, with a slot in each lane.
class SlotMatch {
    const CutJob &job;
    const Index M, wide, period;
    const Fft<float> forward, inverse;
    C *x, *cells;
    Cx<float> *ramp;

  public:
    SlotMatch(const CutJob &job, Worker &worker)
        : job(job),
          M(job.M),
          wide(job.factor * M),
          period(M + job.prefix),
          forward(worker, wide),
          inverse(worker, M),
          x(allocate<C>(worker, round_up(wide, W))),
          cells(allocate<C>(worker, round_up(M, W))),
          ramp(allocate<Cx<float>>(worker, M)) {}

    void run(Row received, Index frame, Cx<float> *out) const {
        const Index negative = M / 2;
        const double step = job.delays[frame] / M;
        const float scale = 1 / sqrt(double(wide) * M);
        for (Index i = 0; i < M; i += W)
            store_complex(ramp + i, phasor_ramp<float>((i - negative) * step, step) * scale, M - i);
        for (Index first = 0; first < job.N; first += W) {
            const Index lanes = smaller(W, job.N - first);
            const Row own = received.from(job.factor * (first * period + job.prefix));
            to_lanes(own, job.factor * period, lanes, wide, x);
            forward.run<FORWARD>(x);
            for (Index bin = -negative; bin < M - negative; bin++)
                cells[bin < 0 ? bin + M : bin] =
                    x[bin < 0 ? bin + wide : bin] * ramp[bin + negative];
            inverse.run<INVERSE>(cells);
            for (Index i = 0; i < M; i += W) {
                C tile[W];
                Plane<float>::transpose_tile(cells + i, tile);
                for (Index l = 0; l < lanes; l++)
                    store_complex(out + (first + l) * period + job.prefix + i, tile[l], M - i);
            }
        }
        for (Index slot = 0; slot < job.N; slot++)
            for (Index i = job.prefix - 1; i >= 0; i--)
                out[slot * period + i] = out[slot * period + i + M];
    }
};

class FilterMatch {
    const CutJob &job;
    Row filtered;

  public:
    FilterMatch(const CutJob &job, Worker &worker)
        : job(job), filtered(new_row(worker, job.length + FILTER_STEP)) {}

    void run(Row received, Index frame, Cx<float> *out) const {
        filter(received.from(-job.tap_count / 2), job.taps + frame * job.tap_count, job.tap_count,
               job.stride * job.out_length, filtered);
        for (Index i = 0; i < job.out_length; i++) out[i] = filtered.get(job.stride * i);
    }
};

// Samples that are retimed by one delay. At 20 ppm, that is right to 0.003 samples.
constexpr Index BLOCK = 256;

// The samples at the times `start + n (1 + clock)`.
void read_retimed(const CutJob &job, Index antenna, Index start, double clock, Row work, Row out) {
    for (Index first = 0; first < job.length; first += BLOCK) {
        const double drift = clock * (first + (BLOCK - 1) / 2.0), whole = rint(drift);
        const Index sinc = Index(rint((drift - whole + 0.5) * (job.sinc_count - 1)));
        const Index from = start + first + Index(whole) - job.sinc_length / 2;
        Window(job.recording, from, BLOCK + job.sinc_length).read(antenna, 1, work);
        filter(work, job.sincs + sinc * job.sinc_length, job.sinc_length, BLOCK, out.from(first));
    }
    out.from(job.length).clear(BLOCK);
}

template <class Match> void cut_with(const CutJob &job, Worker &worker) {
    const Match match(job, worker);
    const Index antennas = job.recording.antennas, silence = job.tap_count + FILTER_STEP;
    const Row received = new_row(worker, job.length + BLOCK + 2 * silence).from(silence);
    const Row work = new_row(worker, BLOCK + job.sinc_length);
    FOR_EACH_TASK(frame, worker) {
        const Window window(job.recording, job.starts[frame], job.length);
        for (Index row = frame * antennas; row < (frame + 1) * antennas; row++) {
            if (job.clocks)
                read_retimed(job, row % antennas, window.start, job.clocks[frame], work, received);
            else
                window.read(row % antennas, 1, received);
            Cx<double> dc = {};
            if (job.timing) {
                Cx<double> &fitted = ((Cx<double> *)job.dc)[row];
                const Index count = larger<Index>(job.length - 2 * job.margin - job.tails, 1);
                dc = fitted =
                    refined_dc(received.from(job.margin), count, job.timing[frame], fitted);
            }
            turn(received, job.length, dc, -job.frequencies[frame] / job.factor);
            match.run(received.from(job.margin), frame,
                      (Cx<float> *)job.out + row * job.out_length);
        }
    }
}

void run_cut(const CutJob &job, Worker &worker) {
    job.M ? cut_with<SlotMatch>(job, worker) : cut_with<FilterMatch>(job, worker);
}

}  // namespace

DEFINE_PLAIN_KERNEL(cut, CutJob)
