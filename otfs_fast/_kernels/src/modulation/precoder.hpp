// Applies a Transform, in two halves: one down the strips of a grid, one along its bands.
// INVERSE is the way from symbols to samples, as for the FFTs in it. Neither half is scaled.
#pragma once

#include "modulation/transform.h"
#include "shared/plane.hpp"

namespace {

template <class T> class Precoder {
    using C = CVec<T>;
    const Transform &transform;
    const Index M, N;
    const Fft<T> along_samples, along_slots;
    const Plane<T> before, between, after;
    C *hadamard;
    int32_t *sequency;

    static Plane<T> factors(Worker &worker, const double *values, Index rows, Index columns) {
        const Plane<T> plane(worker, values ? rows : 0, columns);
        for (Index row = 0; row < plane.rows; row++)
            for (Index column = 0; column < columns; column++)
                plane.set(row, column,
                          cast<T>(((const Cx<double> *)values)[row * columns + column]));
        return plane;
    }

    // Each step below writes to `out`, and returns where its result is: `in`, if it does nothing.
    template <int Sign>
    static const C *multiply(const Plane<T> &plane, Index s, C *out, const C *in) {
        const C *values = plane.strip(s);
        for (Index i = 0, rows = plane.rows; i < rows; i++)
            out[i] = in[i] * (Sign == INVERSE ? values[i] : conj(values[i]));
        return plane.rows ? out : in;
    }

    const C *walsh(C *out, const C *in) const {
        C *sums = hadamard;
        memcpy(sums, in, N * sizeof(C));
        for (Index span = 1; span < N; span *= 2)
            for (Index first = 0; first < N; first += 2 * span)
                for (Index i = first; i < first + span; i++) {
                    const C a = sums[i], b = sums[i + span];
                    sums[i] = a + b, sums[i + span] = a - b;
                }
        for (Index i = 0; i < N; i++) out[i] = sums[sequency[i]];
        return out;
    }

  public:
    const T unitary;  // the factor that the two halves leave out
    const bool has_first_half;

    Precoder(Worker &worker, const Transform &transform, Index M, Index N)
        : transform(transform),
          M(M),
          N(N),
          along_samples(worker, transform.along_samples ? M : 1),
          along_slots(worker, transform.along_slots == SLOTS_BY_FOURIER ? N : 1),
          before(factors(worker, transform.before, M, N)),
          between(factors(worker, transform.between, M, N)),
          after(factors(worker, transform.after, N, M)),
          unitary(T(1 / sqrt((transform.along_samples ? M : 1.0) *
                             (transform.along_slots == SLOTS_AS_THEY_ARE ? 1.0 : N)))),
          has_first_half(transform.along_samples || transform.before || transform.between) {
        if (transform.along_slots != SLOTS_BY_WALSH) return;
        hadamard = allocate<C>(worker, N), sequency = allocate<int32_t>(worker, N);
        // The Walsh function with i sign changes is Hadamard's row at i's reversed Gray code.
        for (Index i = 0; i < N; i++)
            for (Index bit = 1; bit < N; bit *= 2)
                sequency[i] = 2 * sequency[i] + (((i ^ i >> 1) & bit) != 0);
    }

    template <int Sign> const C *first_half(Index s, C *out, const C *in) const {
        in = multiply<Sign>(Sign == INVERSE ? before : between, s, out, in);
        if (transform.along_samples) along_samples.template run<Sign>(out, in), in = out;
        return multiply<Sign>(Sign == INVERSE ? between : before, s, out, in);
    }

    template <int Sign> const C *second_half(Index b, C *out, const C *in) const {
        if (Sign == FORWARD) in = multiply<Sign>(after, b, out, in);
        if (transform.along_slots == SLOTS_BY_WALSH) in = walsh(out, in);
        if (transform.along_slots == SLOTS_BY_FOURIER)
            along_slots.template run<Sign>(out, in), in = out;
        return Sign == INVERSE ? multiply<Sign>(after, b, out, in) : in;
    }
};

}  // namespace
