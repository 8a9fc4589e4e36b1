// The matched filter, a few delays or Dopplers at a time, so that a caller need not store it.
#pragma once

#include "estimation/estimation.h"
#include "shared/fft.hpp"

namespace {

// `count` columns from `first`, of a share from `begin` to `end`. Vector i of delay d is
// values[i * pitch + rows[d]].
template <class T> struct Columns {
    const Vec<T> *values;
    Index pitch;
    const int32_t *rows;
    Index first, count, begin, end;
};

// A sink takes vectors of interleaved complex outputs, of which `count` are in the window:
//   dopplers(delay, doppler index, values, count)   consecutive Dopplers of one delay
//   delays(delay, doppler index, values, count)     consecutive delays of one Doppler
// It is first offered a whole batch, by take_columns, and may decline.
template <class T> class Correlator {
    using V = Vec<T>;
    using C = CVec<T>;
    static constexpr int W = LANES<T>, HALF = W / 2;
    Worker &worker;
    const Search &search;
    const Index period, size;  // `size` is the Hadamard transform's
    const Cx<T> *pilot;
    Index batch;  // Hadamard transforms kept at once, so that rows are written in long runs
    Fft<T> *fft;
    C *column, *spectrum, *sorted, *turned;
    V *work, *lane_phases;
    double *sample_numbers;

    template <int Radix> static INLINE void hadamard(V *x) {
        UNROLLED for (int span = 1; span < Radix; span *= 2) {
            UNROLLED for (int i = 0; i < Radix; i++) {
                if (i & span) continue;
                const V a = x[i], b = x[i + span];
                x[i] = a + b, x[i + span] = a - b;
            }
        }
    }

    template <int Radix> static INLINE void hadamard_pass(V *data, Index count, Index span) {
        for (Index block = 0; block < count; block += span * Radix)
            for (V *at = data + block; at < data + block + span; at++) {
                V x[Radix];
                UNROLLED for (int i = 0; i < Radix; i++)
                    x[i] = at[i * span];
                hadamard<Radix>(x);
                UNROLLED for (int i = 0; i < Radix; i++)
                    at[i * span] = x[i];
            }
    }

    // Transforms inputs `first` to `first + count`, depth first so that early passes stay in cache.
    template <int Leaf> void transform(V *data, Index first, Index count) const {
        if (count > 8 * Leaf) {
            for (int part = 0; part < 8; part++)
                transform<Leaf>(data, first + part * count / 8, count / 8);
            return hadamard_pass<8>(data + first, count, count / 8);
        }
        const V signs = zip_low(splat<V>(-1), splat<V>(1));
        for (Index block = first; block < first + count; block += Leaf) {
            const T *samples = (const T *)(turned + block / W) + block % W;
            V x[Leaf];
            UNROLLED for (int i = 0; i < Leaf; i++) {
                const V phases = lane_phases[block + i];
                const T *sample = samples + i / W * 2 * W + i % W;
                x[i] = phases * sample[0] + swap_pairs(phases, phases) * signs * sample[W];
            }
            hadamard<Leaf>(x);
            UNROLLED for (int i = 0; i < Leaf; i++)
                data[block + i] = x[i];
        }
        if (count == 8 * Leaf) hadamard_pass<8>(data + first, count, Leaf);
        if (count == 4 * Leaf) hadamard_pass<4>(data + first, count, Leaf);
        if (count == 2 * Leaf) hadamard_pass<2>(data + first, count, Leaf);
    }

    template <class Sink>
    void scan_hadamard(const Cx<T> *received, Index begin, Index end, Sink &sink) const {
        const Cx<T> scale = {T(search.scale_re), T(-search.scale_im)};
        for (Index n = 0; n < period; n++)
            set_lane(sorted[search.states[n] / W], search.states[n] % W, received[n] * scale);
        const Index pitch = size + 1;  // odd, or the batch would share cache sets
        for (Index first = begin; first < end; first += batch * HALF) {
            checkpoint(worker);
            const Index count = smaller(batch, ceil_div(end - first, HALF));
            for (Index i = 0; i < count; i++) {
                const double step = -double(search.first_doppler + first + i * HALF) / period;
                for (Index v = 0; v < ceil_div(size, W); v++)
                    turned[v] =
                        sorted[v] * wide_phasor<T>(load<Wide<T>>(sample_numbers + v * W) * step);
                constexpr int LEAF = VECTOR_BYTES == 64 ? 16 : 8;
                size >= LEAF ? transform<LEAF>(work + i * pitch, 0, size)
                             : transform<4>(work + i * pitch, 0, size);
            }
            if (sink.take_columns({work, pitch, search.outputs, first,
                                   smaller(count * HALF, end - first), begin, end}))
                continue;
            for (Index delay = 0; delay < search.delays; delay++) {
                const V *row = work + search.outputs[delay];
                for (Index i = 0; i < count; i++)
                    sink.dopplers(delay, first + i * HALF, row[i * pitch], end - first - i * HALF);
            }
        }
    }

    template <class Sink>
    void scan_per_delay(const Cx<T> *received, Index begin, Index end, Sink &sink) const {
        for (Index delay = begin; delay < end; delay += W) {
            checkpoint(worker);
            const Index count = smaller<Index>(W, end - delay);
            if (search.hop == 0) {
                for (Index n = 0; n < period; n++) {
                    const C chips = load_complex(pilot + n - delay - (W - 1), W);
                    column[n] = C{reversed(chips.re, chips.re), -reversed(chips.im, chips.im)} *
                                received[n];
                }
            } else {
                for (Index i = 0; i < count; i++)
                    for (Index n = 0, at = search.origin + (delay + i) * search.hop; n < period;
                         n++, at++)
                        set_lane(column[n], i,
                                 received[at] * conj(pilot[at - (delay + i) * search.stride]));
                for (Index n = 0; n < period; n++) column[n] = column[n] * first_lanes<T>(count);
            }
            fft->template run<FORWARD>(column);
            for (Index index = 0, bin = wrap(search.first_doppler, period); index < search.dopplers;
                 index++) {
                const C values = column[bin];
                sink.delays(delay, index, zip_low(values.re, values.im), count);
                if (count > HALF)
                    sink.delays(delay + HALF, index, zip_high(values.re, values.im), count - HALF);
                bin = bin + 1 < period ? bin + 1 : 0;
            }
        }
    }

    template <class Sink>
    void scan_per_doppler(const Cx<T> *received, Index begin, Index end, Sink &sink) const {
        for (Index first = begin; first < end; first += W) {
            checkpoint(worker);
            for (Index n = 0; n < period; n++) {
                const double step = -double(n) / period;
                column[n] =
                    phasor_ramp<T>(step * (search.first_doppler + first), step) * received[n];
            }
            fft->template run<FORWARD>(column);
            for (Index k = 0; k < period; k++) column[k] = column[k] * conj(spectrum[k]);
            fft->template run<INVERSE>(column);
            for (Index delay = 0; delay < search.delays; delay++) {
                const C values = column[delay];
                sink.dopplers(delay, first, zip_low(values.re, values.im), end - first);
                if (end - first > HALF)
                    sink.dopplers(delay, first + HALF, zip_high(values.re, values.im),
                                  end - first - HALF);
            }
        }
    }

  public:
    Correlator(Worker &worker, const Search &search)
        : worker(worker),
          search(search),
          period(search.period),
          size(period + 1),
          pilot((const Cx<T> *)search.pilot) {
        if (search.route == ROUTE_HADAMARD) {
            constexpr Index CACHE_BYTES = 256 * 1024;
            batch = clamp<Index>(CACHE_BYTES / (size * VECTOR_BYTES), 4, 16);
            batch = smaller(batch, ceil_div(search.dopplers, HALF));
            work = allocate<V>(worker, batch * (size + 1)), lane_phases = allocate<V>(worker, size);
            sorted = allocate<C>(worker, ceil_div(size, W)),
            turned = allocate<C>(worker, ceil_div(size, W));
            sample_numbers = allocate<double>(worker, size + W);
            for (Index n = 0; n < period; n++) {
                const C phases = phasor_ramp<T>(0, -double(n) / period);
                lane_phases[search.states[n]] = zip_low(phases.re, phases.im);
                sample_numbers[search.states[n]] = double(n);
            }
            return;
        }
        fft = allocate<Fft<T>>(worker, 1);
        *fft = Fft<T>(worker, period);
        column = allocate<C>(worker, period);
        if (search.route != ROUTE_FFT_PER_DOPPLER) return;
        spectrum = allocate<C>(worker, period);
        for (Index n = 0; n < period; n++) spectrum[n] = splat<V>(pilot[n] * (T(1) / period));
        fft->template run<FORWARD>(spectrum);
    }

    // Scans one of `parts` shares of the window. The values do not depend on how it is shared.
    template <class Sink>
    void scan(const Cx<T> *received, Index part, Index parts, Sink &sink) const {
        const Index total = search.route == ROUTE_FFT_PER_DELAY ? search.delays : search.dopplers;
        const Index share = round_up(ceil_div(total, parts), W), begin = part * share,
                    end = smaller(begin + share, total);
        if (search.route == ROUTE_HADAMARD)
            scan_hadamard(received, begin, end, sink);
        else if (search.route == ROUTE_FFT_PER_DELAY)
            scan_per_delay(received, begin, end, sink);
        else
            scan_per_doppler(received, begin, end, sink);
    }
};

}  // namespace
