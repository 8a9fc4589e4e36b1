// Where a slot is not cyclic. Within a delay of its ends, what is received comes from a neighbour
// or from padding. Those few samples are corrected one by one, from the pulses' values at the few
// points between samples that they need.
#pragma once

#include "channel/slot_points.hpp"

namespace {

template <class T> class SlotEdges {
    using V = Vec<T>;
    using C = CVec<T>;
    static constexpr int W = LANES<T>;
    struct Entry {
        Index value, target;  // offsets of the real parts, in units of T
    };
    // Points that are the same fraction of a sample past their rows.
    struct Run {
        double fraction;
        Index begin, end;
    };
    // The paths up to `end` that have one delay, and read the stream equally far back: `least` to
    // `most` samples, as their track says where those differ.
    struct Group {
        double delay;
        const double *track;
        Index least, most, end, entries_end;

        Index lag(Index time) const {
            return least == most ? least : clamp(lag_of(track, time), least, most);
        }
    };
    Worker &worker;
    const SlotModel &model;
    const SlotPaths<T> &paths;
    const Fft<T> &fft;
    const Index M, strips, height, pitch;
    Index entry_count = 0, point_count = 0, run_count = 0, group_count = 0;
    Index *point_of_row;
    Group *groups;
    Run *runs;
    C *scratch, *turns;
    SlotPoints<T> summed;
    Buffer<Entry> entries;
    Buffer<double> times;
    Buffer<Cx<T>> weights, gains, ramps;
    Buffer<Index> point_rows;
    Buffer<C> values;  // by transmit antenna, point and strip

    // Direct sums cost about as much as an FFT when a run has this many points.
    bool is_summed(const Run &run) const { return run.end - run.begin <= 5; }

    static Index offset(Index vector, Index slot) { return vector * 2 * W + slot % W; }

    // A track that rounding has put just past an integer is on it.
    static Index lag_of(const double *track, double time) {
        return Index(ceil(clamp(track[0] + time * (track[1] + time * track[2]), -1e9, 1e9) - 1e-9));
    }

    Group group_of(Index frame, Index d, Index p) const {
        const double delay = paths.delays[d], last = model.length - 1;
        if (!model.tracks)
            return {delay, nullptr, Index(ceil(delay)), Index(ceil(delay)), paths.ends[d], 0};
        const double *track = model.tracks + 3 * (frame * model.paths.count + paths.index(p));
        const double turn = track[2] == 0 ? 0 : clamp(-track[1] / (2 * track[2]), 0.0, last);
        const Index a = lag_of(track, 0), b = lag_of(track, turn), c = lag_of(track, last);
        return {delay, track, smaller(a, smaller(b, c)), larger(a, larger(b, c)), p + 1, 0};
    }

    static bool read_alike(const Group &a, const Group &b) {
        return a.delay == b.delay && a.least == b.least && a.most == b.most &&
               (a.least == a.most || !memcmp(a.track, b.track, 3 * sizeof(double)));
    }

    void find_groups(Index frame) {
        group_count = 0;
        for (Index d = 0, p = 0; d < paths.delay_count; d++)
            while (p < paths.ends[d]) {
                const Group group = group_of(frame, d, p);
                if (!group_count || !read_alike(groups[group_count - 1], group)) group_count++;
                groups[group_count - 1] = group, p = group.end;
            }
    }

    // Places in a stream fit in 32 bits, where a division is several times quicker.
    static Index quotient(Index place, Index size) { return uint32_t(place) / uint32_t(size); }

    template <bool Stores> void add_entry(Index time, Index source, Cx<T> weight) {
        const Index slot = quotient(source, M), row = source - slot * M, sink = model.sinks[time];
        const Run &run = runs[run_count - 1];
        if (point_of_row[row] < run.begin) {
            if (Stores) point_rows[point_count] = row;
            point_of_row[row] = point_count++;
        }
        if (Stores) {
            const Index sink_slot = quotient(sink, model.rows);
            const Index sink_row = sink - sink_slot * model.rows;
            entries[entry_count] = {offset(point_of_row[row] * strips + slot / W, slot),
                                    offset(sink_slot / W * height + sink_row, sink_slot)};
            times[entry_count] = time, weights[entry_count] = weight;
        }
        entry_count++;
    }

    // A delay of `integer_delay - fraction` reads the stream `integer_delay` samples back, a
    // fraction further on. A ray takes that point from the slot that lies its track's lag back.
    template <bool Stores> void scan_group(const Group &group, Index integer_delay) {
        const Index first = model.start - model.lead;
        const Index inner = larger<Index>(group.most, 0), outer = smaller(M, M + group.least);
        const Index shift = wrap(-integer_delay, M);
        for (Index time = 0; time < model.length; time++) {
            const Index slot = time < first ? model.N : quotient(time - first, model.period);
            const Index row = time - model.start - slot * model.period;
            const bool is_cyclic = slot < model.N && row < M;
            if (is_cyclic && row >= inner && row < outer) {
                time += outer - row - 1;
                continue;
            }
            if (model.sinks[time] < 0) continue;
            const Index lag = group.lag(time), sent = time - lag;
            Index source = sent >= 0 && sent < model.length ? model.sources[sent] : -1;
            if (source >= 0 && lag != integer_delay)
                source = source / M * M + wrap(source + lag - integer_delay, M);
            Index read = row + shift;
            while (is_cyclic && read < 0) read += M;
            const Index assumed = is_cyclic ? slot * M + (read < M ? read : read - M) : -1;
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
        for (Group *group = groups; group < groups + group_count; group++) {
            checkpoint(worker);
            const double integer_delay = ceil(group->delay),
                         fraction = integer_delay - group->delay;
            if (!run_count || runs[run_count - 1].fraction != fraction)
                runs[run_count++] = {fraction, point_count, point_count};
            scan_group<Stores>(*group, Index(integer_delay));
            runs[run_count - 1].end = point_count, group->entries_end = entry_count;
        }
    }

    const Cx<T> *run_ramp(Index i) const { return ramps.data + i * pitch; }

    static INLINE Cx<T> at(const C *base, Index offset) {
        return {((const T *)base)[offset], ((const T *)base)[offset + W]};
    }
    static INLINE void add_at(C *base, Index offset, Cx<T> value) {
        ((T *)base)[offset] += value.re, ((T *)base)[offset + W] += value.im;
    }

    void add_spectrum_of_points(const C *in, C *spectrum) const {
        if (summed.count) summed.add_adjoint(in, spectrum);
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

  public:
    double power = 0;  // of the corrections for unit symbols, as a mean over all received samples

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
          groups(allocate<Group>(worker, model.paths.count)),
          runs(allocate<Run>(worker, model.paths.count)),
          scratch(allocate<C>(worker, M)),
          turns(allocate<C>(worker, model.paths.count)),
          summed(worker, M, pitch) {}

    // For new delays or tracks.
    void locate(Index frame) {
        find_groups(frame);
        scan<false>();
        if (!entry_count) return;
        entries.reserve(worker, entry_count), weights.reserve(worker, entry_count + W);
        times.reserve(worker, entry_count + W), point_rows.reserve(worker, point_count);
        gains.reserve(worker, paths.pairs * entry_count);
        scan<true>();
        values.reserve(worker, point_count * strips), ramps.reserve(worker, run_count * pitch);
        Index summed_count = 0;
        for (Index i = 0; i < run_count; i++)
            summed_count += is_summed(runs[i]) ? runs[i].end - runs[i].begin : 0;
        summed.clear(summed_count);
        for (Index i = 0; i < run_count; i++) {
            const Run &run = runs[i];
            if (!is_summed(run))
                fill_ramp(ramps.data + i * pitch, M, run.fraction, 1 / sqrt(double(M)));
            for (Index point = run.begin; is_summed(run) && point < run.end; point++)
                summed.add(point_rows[point] + run.fraction, point * strips);
        }
    }

    // For new gains and Dopplers. The corrections' error may have the power `allowed_error`.
    void weigh(double allowed_error) {
        power = 0;
        if (!entry_count) return;
        memset(gains.data, 0, paths.pairs * entry_count * sizeof(Cx<T>));
        for (Index g = 0, first = 0; g < group_count; first = groups[g++].entries_end) {
            checkpoint(worker);
            const Group &group = groups[g];
            const Index begin = g ? groups[g - 1].end : 0;
            for (Index e = first; e < group.entries_end; e += W) {
                const Index count = group.entries_end - e;
                const Wide<T> ages = load<Wide<T>>(times.data + e) - group.delay;
                const C weight = load_complex(weights.data + e, W);
                for (Index p = begin; p < group.end; p++)
                    turns[p] = wide_phasor<T>(ages * paths.doppler(p));
                for (Index pair = 0; pair < paths.pairs; pair++) {
                    C sum = {};
                    for (Index p = begin; p < group.end; p++)
                        add_product(sum, turns[p], paths.gain(pair, p));
                    store_complex(gains.data + pair * entry_count + e, sum * weight, count);
                }
            }
        }
        for (Index i = 0; i < paths.pairs * entry_count; i++) power += norm(gains[i]);
        power /= double(model.n_rx) * model.rows * model.N;
        power *= paths.beam_gain;
        summed.allow(allowed_error > 0 ? allowed_error / power : 0);
    }

    void add_forward(const Plane<T> *spectra, const Plane<T> *rx_signal) const {
        for (Index t = 0; entry_count && t < model.antennas; t++) {
            for (Index s = 0; s < strips; s++) {
                C *out = values.data + s;
                const C *sent = paths.weights.sent(spectra, t, s);
                if (summed.count) summed.evaluate(sent, out);
                for (Index i = 0; i < run_count; i++) {
                    if (is_summed(runs[i])) continue;
                    apply_ramp<1>(scratch, sent, run_ramp(i), M);
                    fft.template run<INVERSE>(scratch);
                    for (Index point = runs[i].begin; point < runs[i].end; point++)
                        out[point * strips] = scratch[point_rows[point]];
                }
            }
            for (Index r = 0; r < model.n_rx; r++) {
                const Cx<T> *gain = gains.data + (r * model.antennas + t) * entry_count;
                C *out = rx_signal[r].data;
                for (Index e = 0; e < entry_count; e++)
                    add_at(out, entries[e].target, gain[e] * at(values.data, entries[e].value));
            }
        }
    }

    void add_adjoint(const Plane<T> *rx_signal, const Plane<T> *spectra) const {
        for (Index t = 0; entry_count && t < model.antennas; t++) {
            memset(values.data, 0, point_count * strips * sizeof(C));
            for (Index r = 0; r < model.n_rx; r++) {
                const Cx<T> *gain = gains.data + (r * model.antennas + t) * entry_count;
                const C *in = rx_signal[r].data;
                for (Index e = 0; e < entry_count; e++)
                    add_at(values.data, entries[e].value,
                           conj(gain[e]) * at(in, entries[e].target));
            }
            for (Index s = 0; s < strips; s++)
                paths.weights.add_adjoint(spectra, t, s, [&](C *spectrum) {
                    add_spectrum_of_points(values.data + s, spectrum);
                });
        }
    }
};

}  // namespace
