// Where a slot is not cyclic. Within a delay of its ends, what is heard comes from a neighbour or
// from padding. Those few samples are corrected one by one, from the pulses' values at the few
// points between samples that they need.
#pragma once

#include "channel/slot_paths.hpp"

namespace {

template <class T> class SlotEdges {
    using V = Vec<T>;
    using C = CVec<T>;
    static constexpr int W = LANES<T>;
    static constexpr int BLOCK = 4;
    struct Entry {
        Index value, target;  // offsets of the real parts, in units of T
    };
    // Points that are the same fraction of a sample past their rows.
    struct Run {
        double fraction;
        Index begin, end;
    };
    Worker &worker;
    const SlotModel &model;
    const SlotPaths<T> &paths;
    const Fft<T> &fft;
    const Index M, strips, height, pitch;
    Index entry_count = 0, point_count = 0, run_count = 0, summed_count = 0;
    Index *point_of_row, *entry_ends;
    Run *runs;
    C *scratch, *odd;
    Buffer<Entry> entries;
    Buffer<double> times;
    Buffer<Cx<T>> weights, gains, ramps;
    Buffer<Index> point_rows, summed;
    Buffer<C> values;  // by sender, point and strip

    // Direct sums cost about as much as an FFT when a run has this many points.
    bool is_summed(const Run &run) const { return run.end - run.begin <= 5; }

    static Index offset(Index vector, Index slot) { return vector * 2 * W + slot % W; }

    template <bool Stores> void add_entry(Index time, Index source, Cx<T> weight) {
        const Index row = source % M, slot = source / M, sink = model.sinks[time];
        const Run &run = runs[run_count - 1];
        if (point_of_row[row] < run.begin) {
            if (Stores) point_rows[point_count] = row;
            point_of_row[row] = point_count++;
        }
        if (Stores) {
            const Index heard = sink / model.rows;
            entries[entry_count] = {offset(point_of_row[row] * strips + slot / W, slot),
                                    offset(heard / W * height + sink % model.rows, heard)};
            times[entry_count] = time, weights[entry_count] = weight;
        }
        entry_count++;
    }

    // A delay of `whole - fraction` reads the stream `whole` samples back, a fraction further on.
    template <bool Stores> void scan_delay(Index whole) {
        const Index first = model.start - model.lead;
        for (Index time = 0; time < model.length; time++) {
            const Index slot = time < first ? model.N : (time - first) / model.period;
            const Index row = time - model.start - slot * model.period;
            const bool is_cyclic = slot < model.N && row < M;
            if (is_cyclic && row >= larger<Index>(whole, 0) && row - whole < M) {
                time += smaller(M, M + whole) - row - 1;
                continue;
            }
            if (model.sinks[time] < 0) continue;
            const Index sent = time - whole;
            const Index source = sent >= 0 && sent < model.length ? model.sources[sent] : -1;
            const Index assumed = is_cyclic ? slot * M + wrap(row - whole, M) : -1;
            const bool is_weighted = source >= 0 && model.prefix_weights && sent < model.start;
            if (source == assumed && !is_weighted) continue;
            if (assumed >= 0) add_entry<Stores>(time, assumed, {-1, 0});
            if (is_weighted)
                add_entry<Stores>(time, source,
                                  cast<T>(((const Cx<double> *)model.prefix_weights)[sent]));
            else if (source >= 0)
                add_entry<Stores>(time, source, {1, 0});
        }
    }

    template <bool Stores> void scan() {
        entry_count = point_count = run_count = 0;
        for (Index row = 0; row < M; row++) point_of_row[row] = -1;
        for (Index d = 0; d < paths.delay_count; d++) {
            checkpoint(worker);
            const double whole = ceil(paths.delays[d]), fraction = whole - paths.delays[d];
            if (!run_count || runs[run_count - 1].fraction != fraction)
                runs[run_count++] = {fraction, point_count, point_count};
            scan_delay<Stores>(Index(whole));
            runs[run_count - 1].end = point_count, entry_ends[d] = entry_count;
        }
    }

    const Cx<T> *run_ramp(Index i) const { return ramps.data + i * pitch; }
    const Cx<T> *point_ramp(Index i) const { return run_ramp(run_count + i); }

    // Subcarriers h and -h share their products: `scratch` gets their sums, `odd` j times their
    // differences.
    void sum_points(const C *spectrum, C *out) const {
        const Index half = M / 2;
        for (Index h = 0; h <= half; h++) {
            const C up = 2 * h < M ? spectrum[h] : C{}, down = h ? spectrum[M - h] : C{};
            scratch[h] = up + down, odd[h] = {down.im - up.im, up.re - down.re};
        }
        for (Index first = 0; first < summed_count; first += BLOCK) {
            C sums[BLOCK] = {};
            const Cx<T> *turns = point_ramp(first);
            for (Index h = 0; h <= half; h++) {
                const C a = scratch[h], b = odd[h];
                UNROLLED for (int i = 0; i < BLOCK; i++) {
                    sums[i] += a * turns[i * pitch + h].re;
                    sums[i] += b * turns[i * pitch + h].im;
                }
            }
            UNROLLED for (int i = 0; i < BLOCK; i++)
                out[summed[first + i] * strips] = sums[i];
        }
    }

    void spread_points(const C *in, C *spectrum) const {
        constexpr int STEP = 2;
        for (Index h = 0; h <= M / 2; h += STEP) {
            C cosines[STEP] = {}, sines[STEP] = {};
            const Cx<T> *turn = point_ramp(0) + h;
            for (Index point = 0; point < summed_count; point++, turn += pitch) {
                const C value = in[summed[point] * strips];
                UNROLLED for (int i = 0; i < STEP; i++)
                    cosines[i] += value * turn[i].re, sines[i] += value * turn[i].im;
            }
            UNROLLED for (int i = 0; i < STEP; i++) {
                const C turned = {-sines[i].im, sines[i].re};
                if (2 * (h + i) < M) spectrum[h + i] += cosines[i] - turned;
                if (h + i && h + i <= M / 2) spectrum[M - h - i] += cosines[i] + turned;
            }
        }
    }

    static INLINE Cx<T> at(const C *base, Index offset) {
        return {((const T *)base)[offset], ((const T *)base)[offset + W]};
    }
    static INLINE void add_at(C *base, Index offset, Cx<T> value) {
        ((T *)base)[offset] += value.re, ((T *)base)[offset + W] += value.im;
    }

  public:
    SlotEdges(Worker &worker, const SlotModel &model, const SlotPaths<T> &paths, const Fft<T> &fft)
        : worker(worker),
          model(model),
          paths(paths),
          fft(fft),
          M(model.M),
          strips(ceil_div(model.N, W)),
          height(round_up(model.rows, W)),
          pitch(paths.ramp_size),
          point_of_row(allocate<Index>(worker, M)),
          entry_ends(allocate<Index>(worker, model.paths.count)),
          runs(allocate<Run>(worker, model.paths.count)),
          scratch(allocate<C>(worker, M)),
          odd(allocate<C>(worker, M / 2 + 1)) {}

    // Of the corrections for unit symbols, as a mean over all that is heard.
    double power() const {
        double total = 0;
        for (Index i = 0; i < paths.pairs * entry_count; i++) total += norm(gains[i]);
        return total / (double(model.receivers) * model.rows * model.N);
    }

    // For new delays.
    void locate() {
        scan<false>();
        if (!entry_count) return;
        entries.reserve(worker, entry_count), weights.reserve(worker, entry_count + W);
        times.reserve(worker, entry_count + W), point_rows.reserve(worker, point_count);
        gains.reserve(worker, paths.pairs * entry_count);
        scan<true>();
        // One spare point pads the last block.
        values.reserve(worker, (point_count + 1) * strips);
        summed.reserve(worker, point_count + BLOCK);
        summed_count = 0;
        for (Index i = 0; i < run_count; i++)
            summed_count += is_summed(runs[i]) ? runs[i].end - runs[i].begin : 0;
        Cx<T> *table = ramps.reserve(worker, (run_count + summed_count + BLOCK) * pitch);
        const double unitary = 1 / sqrt(double(M));
        summed_count = 0;
        for (Index i = 0; i < run_count; i++) {
            const Run &run = runs[i];
            if (!is_summed(run)) fill_ramp(table + i * pitch, M, run.fraction, unitary);
            for (Index point = run.begin; is_summed(run) && point < run.end; point++) {
                fill_ramp(table + (run_count + summed_count) * pitch, M,
                          point_rows[point] + run.fraction, unitary);
                summed[summed_count++] = point;
            }
        }
        for (int i = 0; i < BLOCK; i++) summed[summed_count + i] = point_count;
    }

    // For new gains and Dopplers.
    void weigh() {
        if (!entry_count) return;
        memset(gains.data, 0, paths.pairs * entry_count * sizeof(Cx<T>));
        for (Index d = 0, first = 0; d < paths.delay_count; first = entry_ends[d++]) {
            checkpoint(worker);
            for (Index e = first; e < entry_ends[d]; e += W) {
                const Index count = entry_ends[d] - e;
                const Wide<T> ages = load<Wide<T>>(times.data + e) - paths.delays[d];
                const C weight = load_complex(weights.data + e, W);
                for (Index pair = 0; pair < paths.pairs; pair++) {
                    C sum = {};
                    for (Index p = paths.begin(d); p < paths.ends[d]; p++)
                        add_product(sum, wide_phasor<T>(ages * paths.doppler(p)),
                                    paths.gain(pair, p));
                    store_complex(gains.data + pair * entry_count + e, sum * weight, count);
                }
            }
        }
    }

    void add_forward(const Plane<T> *spectra, const Plane<T> *heard) const {
        for (Index t = 0; entry_count && t < model.senders; t++) {
            for (Index s = 0; s < strips; s++) {
                C *out = values.data + s;
                if (summed_count) sum_points(spectra[t].strip(s), out);
                for (Index i = 0; i < run_count; i++) {
                    if (is_summed(runs[i])) continue;
                    apply_ramp<1>(scratch, spectra[t].strip(s), run_ramp(i), M);
                    fft.template run<INVERSE>(scratch);
                    for (Index point = runs[i].begin; point < runs[i].end; point++)
                        out[point * strips] = scratch[point_rows[point]];
                }
            }
            for (Index r = 0; r < model.receivers; r++) {
                const Cx<T> *gain = gains.data + (r * model.senders + t) * entry_count;
                C *out = heard[r].data;
                for (Index e = 0; e < entry_count; e++)
                    add_at(out, entries[e].target, gain[e] * at(values.data, entries[e].value));
            }
        }
    }

    void add_adjoint(const Plane<T> *heard, const Plane<T> *spectra) const {
        for (Index t = 0; entry_count && t < model.senders; t++) {
            memset(values.data, 0, point_count * strips * sizeof(C));
            for (Index r = 0; r < model.receivers; r++) {
                const Cx<T> *gain = gains.data + (r * model.senders + t) * entry_count;
                const C *in = heard[r].data;
                for (Index e = 0; e < entry_count; e++)
                    add_at(values.data, entries[e].value,
                           conj(gain[e]) * at(in, entries[e].target));
            }
            for (Index s = 0; s < strips; s++) {
                const C *in = values.data + s;
                C *spectrum = spectra[t].strip(s);
                if (summed_count) spread_points(in, spectrum);
                for (Index i = 0; i < run_count; i++) {
                    if (is_summed(runs[i])) continue;
                    memset(scratch, 0, M * sizeof(C));
                    for (Index point = runs[i].begin; point < runs[i].end; point++)
                        scratch[point_rows[point]] = in[point * strips];
                    fft.template run<FORWARD>(scratch);
                    apply_ramp<-1>(scratch, scratch, run_ramp(i), M);
                    for (Index m = 0; m < M; m++) spectrum[m] += scratch[m];
                }
            }
        }
    }
};

}  // namespace
