// Rows of complex samples with their real and imaginary parts apart, and what the front end does
// to them. Sums run from a row's start, so no result depends on where a recording was split.
#pragma once

#include "radio/radio.h"
#include "shared/plane.hpp"

namespace {

using V = Vec<float>;
using C = CVec<float>;
constexpr Index W = LANES<float>;

struct Row {
    float *re, *im;

    INLINE C at(Index i) const { return {load<V>(re + i), load<V>(im + i)}; }
    INLINE void put(Index i, C value) const { store(re + i, value.re), store(im + i, value.im); }
    INLINE Cx<float> get(Index i) const { return {re[i], im[i]}; }
    INLINE void set(Index i, Cx<float> value) const { re[i] = value.re, im[i] = value.im; }
    INLINE Row from(Index i) const { return {re + i, im + i}; }
    void clear(Index count) const {
        memset(re, 0, count * sizeof(float)), memset(im, 0, count * sizeof(float));
    }
};

// Rows have room for a last vector that reaches past their end.
inline Row *new_rows(Worker &worker, Index count, Index length) {
    const Index pitch = round_up(length, W) + W;
    Row *rows = allocate<Row>(worker, count);
    float *values = allocate<float>(worker, 2 * count * pitch);
    for (Index i = 0; i < count; i++)
        rows[i] = {values + 2 * i * pitch, values + (2 * i + 1) * pitch};
    return rows;
}
inline Row new_row(Worker &worker, Index length) { return *new_rows(worker, 1, length); }

INLINE Row row_of(const Table &table, Index row) {
    const Index pitch = round_up(table.columns, TABLE_ALIGNMENT);
    float *re = const_cast<float *>(table.values) + 2 * row * pitch;
    return {re, re + pitch};
}

// A stretch of a recording, of which the samples from `low` to `high` exist.
struct Window {
    const Recording &recording;
    Index start, length, low, high;

    Window(const Recording &recording, Index start, Index length)
        : recording(recording),
          start(start),
          length(length),
          low(clamp<Index>(-start, 0, length)),
          high(clamp<Index>(recording.length - start, low, length)) {}

    const Cx<float> *sample(Index antenna, Index i) const {
        return (const Cx<float> *)recording.samples + (antenna * recording.length + start + i);
    }

    // A power of two, which changes no digit, that keeps the samples' squares in range.
    __attribute__((noinline)) float gain() const {
        V peaks = {};
        for (Index antenna = 0; antenna < recording.antennas; antenna++)
            for (Index i = low; i < high; i += W / 2)
                peaks = larger(peaks, magnitude(load_some<V>(sample(antenna, i), high - i)));
        float peak = 0;
        for (Index i = 0; i < W; i++) peak = larger(peak, peaks[i]);
        int exponent;
        frexpf(peak, &exponent);
        return ldexpf(1, clamp(-exponent, -120, 120));
    }

    __attribute__((noinline)) void read(Index antenna, float gain, Row out) const {
        out.clear(low);
        for (Index i = low; i < high; i += W)
            out.put(i, load_complex(sample(antenna, i), high - i) * gain);
        out.from(high).clear(length + W - high);
    }
};

inline Cx<double> mean_of(Row x, Index count) {
    C sum = {};
    for (Index i = 0; i < count; i += W) sum += x.at(i) * first_lanes<float>(count - i);
    return sum_lanes(sum) * (1.0 / count);
}

inline double energy_of(Row x, Index count) {
    V sum = {};
    for (Index i = 0; i < count; i += W) sum += norm(x.at(i)) * first_lanes<float>(count - i);
    return sum_lanes(sum);
}

// x[i] = (x[i] - dc) exp(j 2 pi frequency i), and zero in the rest of the last vector.
inline void turn(Row x, Index count, Cx<double> dc, double frequency) {
    constexpr Index STRETCH = 16;
    C steps[STRETCH];
    for (Index i = 0; i < STRETCH; i++) steps[i] = phasor_ramp<float>(i * W * frequency, frequency);
    for (Index first = 0; first < count; first += STRETCH * W) {
        const Cx<float> phase = scalar_phasor<float>(first * frequency);
        for (Index i = first; i < smaller(first + STRETCH * W, count); i += W)
            x.put(i, (x.at(i) - splat<V>(dc)) * (steps[(i - first) / W] * phase));
    }
    x.from(count).clear(W);
}

// The sum of conj(a[i]) b[i]. One of them must be zero in the rest of the last vector.
INLINE Cx<double> inner(Row a, Row b, Index count) {
    C straight = {}, crossed = {};
    for (Index i = 0; i < count; i += W) {
        const C x = a.at(i), y = b.at(i);
        straight += y * x.re, crossed += y * x.im;
    }
    return sum_lanes(C{straight.re + crossed.im, straight.im - crossed.re});
}

// sum += weight x
INLINE void add_scaled(Row sum, Row x, Cx<double> weight, Index count) {
    const C scale = splat<V>(weight);
    for (Index i = 0; i < count; i += W) {
        C value = sum.at(i);
        add_product(value, x.at(i), scale);
        sum.put(i, value);
    }
}

// out[i] = the sum of taps[k] x[i + k], in whole steps of FILTER_STEP.
constexpr Index FILTER_STEP = 4 * W;
inline void filter(Row x, const float *taps, Index tap_count, Index count, Row out) {
    for (Index i = 0; i < count; i += FILTER_STEP) {
        C sums[4] = {};
        for (Index k = 0; k < tap_count; k++) UNROLLED
            for (int j = 0; j < 4; j++) sums[j] += x.at(i + k + j * W) * taps[k];
        UNROLLED for (int j = 0; j < 4; j++)
            out.put(i + j * W, sums[j]);
    }
}

// Lane l of `out` gets the `count` samples from `l pitch` on, for the first `lanes`.
inline void to_lanes(Row x, Index pitch, Index lanes, Index count, C *out) {
    C tile[W] = {};
    for (Index i = 0; i < count; i += W) {
        for (Index l = 0; l < lanes; l++) tile[l] = x.at(l * pitch + i);
        Plane<float>::transpose_tile(tile, out + i);
    }
}

// Where the parabola through three even steps peaks, counted from the middle one.
inline double vertex(double before, double middle, double after) {
    const double curvature = 2 * middle - before - after;
    return curvature > 0 ? clamp((after - before) / (2 * curvature), -0.5, 0.5) : 0;
}

template <class T> Index index_of_largest(const T *values, Index count) {
    Index best = 0;
    for (Index i = 1; i < count; i++)
        if (values[i] > values[best]) best = i;
    return best;
}

// A peak that is too narrow for the steps is found between them.
inline double posterior_mean(Steps places, const double *log_density) {
    const Index best = index_of_largest(log_density, places.count);
    double total = 0, moment = 0;
    for (Index i = 0; i < places.count; i++) {
        const double weight = exp(larger(log_density[i] - log_density[best], -50.0));
        total += weight, moment += weight * i;
    }
    if (total >= 2) return places.first + places.step * moment / total;
    const Index i = clamp<Index>(best, 1, places.count - 2);
    const double between = vertex(log_density[i - 1], log_density[i], log_density[i + 1]);
    return places.first + places.step * (i + between);
}

}  // namespace
