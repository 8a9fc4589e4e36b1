// One row of a frame as vectors across the slots, and the unitary matrix U that spreads a row of
// symbols over them.
#pragma once

#include "detection/forms.h"
#include "shared/fft.hpp"

namespace {

// Lanes past the last slot are zero.
template <class T> class Spreading {
    using V = Vec<T>;
    using C = CVec<T>;
    static constexpr int W = LANES<T>;
    // From this many slots on, an FFT that uses only one lane mostly beats the matrix.
    static constexpr Index FFT_SLOTS = 16 * W;
    const Index pitch;
    const bool is_identity, has_fft;
    const Fft<T> fft;
    C *matrix, *adjoint;  // by columns
    C *points;
    T *twice;

    template <int Sign> OUTLINED void transform(C *out, const C *in) const {
        for (Index n = 0; n < N; n++) points[n] = splat<V>(get(in, n)) * T(1 / sqrt(double(N)));
        fft.template run<Sign>(points);
        out[strips - 1] = C{};
        for (Index n = 0; n < N; n++) set(out, n, get_lane(points[n], 0));
    }

    OUTLINED void multiply(const C *columns, C *__restrict out, const C *in) const {
        if (is_identity) return void(memcpy(out, in, strips * sizeof(C)));
        const Index width = strips;
        // Two strips at once, with the four real products apart, so that no sum waits for another.
        for (Index s = 0; s < width; s += 2) {
            const Index second = s + 1 < width;
            C by_real[2] = {}, by_imaginary[2] = {};
            const C *column = columns + s;
            for (Index part = 0; part < width; part++)
                for (Index i = 0, end = smaller<Index>(W, N - part * W); i < end;
                     i++, column += width) {
                    const Cx<T> value = get_lane(in[part], i);
                    UNROLLED for (int j = 0; j < 2; j++) {
                        by_real[j] += column[j * second] * value.re;
                        by_imaginary[j] += column[j * second] * value.im;
                    }
                }
            UNROLLED for (int j = 0; j < 2; j++)
                out[s + j * second] = by_real[j] + C{-by_imaginary[j].im, by_imaginary[j].re};
        }
    }

  public:
    const Index N, strips;

    OUTLINED Spreading(Worker &worker, const SlotForm &form)
        : pitch(form.matrices > 1 ? form.slots.N * ceil_div(form.slots.N, W) : 0),
          is_identity(form.along_slots == SLOTS_AS_THEY_ARE),
          has_fft(form.along_slots == SLOTS_BY_FOURIER && form.slots.N >= FFT_SLOTS),
          fft(worker, has_fft ? form.slots.N : 1),
          N(form.slots.N),
          strips(ceil_div(N, W)) {
        matrix = new_rows(worker, form.matrices * N), adjoint = new_rows(worker, form.matrices * N);
        points = allocate<C>(worker, has_fft ? N : 0), twice = allocate<T>(worker, 4 * strips * W);
        const Cx<T> *given = (const Cx<T> *)form.spreading;
        for (Index first = 0; first < form.matrices * N; first += N)
            for (Index k = 0; k < N; k++)
                for (Index n = 0; n < N; n++, given++) {
                    set(matrix + (first + k) * strips, n, *given);
                    set(adjoint + (first + n) * strips, k, conj(*given));
                }
    }

    C *new_rows(Worker &worker, Index count = 1) const {
        return allocate<C>(worker, count * strips);
    }
    static INLINE Cx<T> get(const C *row, size_t n) { return get_lane(row[n / W], n % W); }
    static INLINE void set(C *row, size_t n, Cx<T> value) { set_lane(row[n / W], n % W, value); }
    OUTLINED void read(C *row, const Cx<T> *cells) const {
        for (Index s = 0; s < strips; s++) row[s] = load_complex(cells + s * W, N - s * W);
    }
    OUTLINED void write(Cx<T> *cells, const C *row) const {
        for (Index s = 0; s < strips; s++) store_complex(cells + s * W, row[s], N - s * W);
    }

    const C *column(Index row, Index k) const { return matrix + row * pitch + k * strips; }
    void spread(Index row, C *samples, const C *symbols) const {
        has_fft ? transform<INVERSE>(samples, symbols)
                : multiply(matrix + row * pitch, samples, symbols);
    }
    void despread(Index row, C *symbols, const C *samples) const {
        has_fft ? transform<FORWARD>(symbols, samples)
                : multiply(adjoint + row * pitch, symbols, samples);
    }

    // out[n] = in[(n + shift) mod N]. The strips of `in` are `step` apart.
    OUTLINED void rotate(C *out, const C *in, Index shift, Index step = 1) const {
        T *re = twice, *im = twice + 2 * strips * W;
        for (Index copy = 0; copy <= N; copy += N)
            for (Index s = 0; s < strips; s++)
                store(re + copy + s * W, in[s * step].re),
                    store(im + copy + s * W, in[s * step].im);
        const Index first = shift < 0 && shift >= -N ? shift + N : wrap(shift, N);
        for (Index s = 0, at = first; s < strips; s++, at += W)
            out[s] = C{load<V>(re + at), load<V>(im + at)} * first_lanes<T>(N - s * W);
    }
};

}  // namespace
