// Vector exp, log, sqrt and phasors, good to a few units in the last place.
#pragma once

#include "shared/simd.hpp"

namespace {

constexpr double LN2 = 0.693147180559945309417;
template <class V> constexpr bool IS_SINGLE = sizeof(Element<V>) == 4;
template <class V> constexpr int MANTISSA_BITS = IS_SINGLE<V> ? 23 : 52;
// Adding this rounds to an integer and leaves it in the low bits.
template <class T> constexpr T ROUNDER = by_precision<T>(0x1.8p23, 0x1.8p52);

struct Factorials {
    double inverse[24] = {1};
    constexpr Factorials() {
        for (int i = 1; i < 24; i++) inverse[i] = inverse[i - 1] / i;
    }
};
constexpr Factorials FACTORIALS;

template <class V> INLINE V magnitude(V x) { return V(Ints<V>(x) & ~Ints<V>(-V{})); }

template <class V> INLINE V square_root(V x) {
    V root = {};
    UNROLLED for (int i = 0; i < WIDTH<V>; i++) {
        if constexpr (IS_SINGLE<V>)
            root[i] = __builtin_sqrtf(x[i]);
        else
            root[i] = __builtin_sqrt(x[i]);
    }
    return root;
}

// exp(x) for x <= 0. Results too small to matter beside 1 are held at about 1e-35.
template <class V> INLINE V exp_negative(V x) {
    using T = Element<V>;
    x = larger(x, splat<V>(-80));
    V shifted = x * T(1 / LN2) + ROUNDER<T>, power = shifted - ROUNDER<T>;
    V rest = x - power * T(0.693359375) - power * T(-2.1219444005469058277e-4);
    constexpr int DEGREE = IS_SINGLE<V> ? 6 : 12;
    V series = splat<V>(FACTORIALS.inverse[DEGREE]);
    UNROLLED for (int i = DEGREE - 1; i >= 0; i--)
        series = series * rest + T(FACTORIALS.inverse[i]);
    return V(Ints<V>(series) + (Ints<V>(shifted) << MANTISSA_BITS<V>));
}

// log(a / b) for positive normal numbers, with one division.
template <class V> INLINE V log_ratio(V a, V b) {
    using T = Element<V>;
    constexpr auto UNIT = typename Traits<V>::Integer(1) << MANTISSA_BITS<V>;
    // The bit patterns approximate log2, so `a` lands within a factor 1.5 of `b`.
    Ints<V> scaled_power = (Ints<V>(a) - Ints<V>(b) + UNIT / 2) & -UNIT;
    a = V(Ints<V>(a) - scaled_power);
    V s = (a - b) / (a + b), s2 = s * s;
    constexpr int TERMS = IS_SINGLE<V> ? 5 : 12;
    V series = splat<V>(2.0 / (2 * TERMS - 1));
    UNROLLED for (int i = TERMS - 2; i >= 0; i--)
        series = series * s2 + T(2.0 / (2 * i + 1));
    return __builtin_convertvector(scaled_power, V) * T(LN2 / UNIT) + s * series;
}

// exp(j 2 pi turns), for a few turns at most.
template <class V> INLINE Cx<V> phasor(V turns) {
    using T = Element<V>;
    V shifted = turns * T(4) + ROUNDER<T>;
    V angle = (turns - (shifted - ROUNDER<T>)*T(0.25)) * T(2 * PI), square = -angle * angle;
    constexpr int TERMS = IS_SINGLE<V> ? 4 : 8;
    V sine = splat<V>(FACTORIALS.inverse[2 * TERMS + 1]),
      cosine = splat<V>(FACTORIALS.inverse[2 * TERMS]);
    UNROLLED for (int i = TERMS - 1; i >= 0; i--) {
        sine = sine * square + T(FACTORIALS.inverse[2 * i + 1]);
        cosine = cosine * square + T(FACTORIALS.inverse[2 * i]);
    }
    sine *= angle;
    Ints<V> quadrant = Ints<V>(shifted);
    V re = (quadrant & 1) != 0 ? -sine : cosine, im = (quadrant & 1) != 0 ? cosine : sine;
    return {(quadrant & 2) != 0 ? -re : re, (quadrant & 2) != 0 ? -im : im};
}

// Long phases are kept in double precision until their whole turns are gone.
template <class T> using Wide = Like<double, T>;

template <class T> INLINE CVec<T> wide_phasor(const Wide<T> &turns) {
    Wide<T> fraction = turns - ((turns + ROUNDER<double>)-ROUNDER<double>);
    return phasor(__builtin_convertvector(fraction, Vec<T>));
}

// Lane i holds exp(j 2 pi (start + i step)).
template <class T> INLINE CVec<T> phasor_ramp(double start, double step) {
    return wide_phasor<T>(__builtin_convertvector(lane_numbers<T>(), Wide<T>) * step + start);
}

template <class T> Cx<T> scalar_phasor(double turns) {
    double angle = 2 * PI * (turns - rint(turns));
    return {T(cos(angle)), T(sin(angle))};
}

// table[i] = exp(j 2 pi i step)
template <class T> Cx<T> *phasor_table(Worker &worker, Index count, double step) {
    Cx<T> *table = allocate<Cx<T>>(worker, count);
    for (Index i = 0; i < count; i += LANES<T>)
        store_complex(table + i, phasor_ramp<T>(i * step, step), count - i);
    return table;
}

}  // namespace
