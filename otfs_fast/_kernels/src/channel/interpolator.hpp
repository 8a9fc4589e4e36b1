// Band-limited delay: a Kaiser-windowed sinc, centred so that it adds no delay of its own.
#pragma once

#include "channel/channel.h"
#include "shared/elementary.hpp"

namespace {

constexpr double KAISER_BETA = 6.5;

// I0(beta sqrt(u)) as a power series in u.
template <class V> INLINE V bessel_window(V u) {
    constexpr int TERMS = 20;
    V scaled = u * (KAISER_BETA * KAISER_BETA / 4), series = {};
    UNROLLED for (int k = TERMS; k >= 0; k--)
        series = series * scaled + FACTORIALS.inverse[k] * FACTORIALS.inverse[k];
    return series;
}

// out[t] = sum over j of weights[j] in[t - first - j]
struct DelayFilter {
    Index first;
    int count;
    double weights[2 * HALF_TAPS];

    explicit DelayFilter(double delay) : first(Index(floor(delay))), count(1) {
        const double fraction = delay - first;
        weights[0] = 1;
        if (fraction == 0) return;
        first -= HALF_TAPS - 1, count = 2 * HALF_TAPS;
        const double height = sin(PI * smaller(fraction, 1 - fraction)) / (PI * bessel_window(1.0));
        const Vec<double> signs = zip_low(splat<Vec<double>>(height), splat<Vec<double>>(-height));
        static_assert(HALF_TAPS % 2 == 0, "the signs alternate from an odd offset");
        for (int j = 0; j < count; j += LANES<double>) {
            Vec<double> offset = (lane_numbers<double>() + double(j - HALF_TAPS + 1)) - fraction;
            store(weights + j,
                  signs / offset *
                      bessel_window(1.0 - offset * offset / double(HALF_TAPS * HALF_TAPS)));
        }
    }
};

}  // namespace
