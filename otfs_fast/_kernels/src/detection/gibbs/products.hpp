// The two products that a Gibbs sweep takes with a compressed column h: h^H r, and r -= h step.
// Each comes for one frame, and for a frame in each lane. The two forms add the same terms in the
// same order, with the same roundings, so a frame's chain does not depend on its batch.
#pragma once

#include "detection/gibbs/gibbs.h"
#include "shared/elementary.hpp"

namespace {

// a b + c. Left to itself, a compiler may fuse it in one loop and not in another.
template <class V> INLINE V fused(V a, V b, V c) {
#if defined(__FMA__) || defined(__ARM_FEATURE_FMA)
    if constexpr (sizeof(V) == 4) {
        return __builtin_fmaf(a, b, c);
    } else if constexpr (sizeof(V) == 8) {
        return __builtin_fma(a, b, c);
#if defined(__FMA__)
    } else if constexpr (sizeof(a[0]) == 4) {
        if constexpr (sizeof(V) == 16) return _mm_fmadd_ps(a, b, c);
        if constexpr (sizeof(V) == 32) return _mm256_fmadd_ps(a, b, c);
        if constexpr (sizeof(V) == 64) return _mm512_fmadd_ps(a, b, c);
    } else if constexpr (sizeof(V) >= 32) {
        if constexpr (sizeof(V) == 32) return _mm256_fmadd_pd(a, b, c);
        if constexpr (sizeof(V) == 64) return _mm512_fmadd_pd(a, b, c);
#endif
    } else {
        UNROLLED for (int i = 0; i < int(sizeof(V) / sizeof(a[0])); i++)
            c[i] = fused(a[i], b[i], c[i]);
        return c;
    }
#else
    return a * b + c;
#endif
}

// Keeps a loaded vector in its register, where GCC would load it again for each use.
template <class V> INLINE V held(V v) {
#if defined(__AVX2__)
    asm("" : "+v"(v));
#endif
    return v;
}

// Vectors in this file hold interleaved complex numbers.
template <class T, int... I> INLINE Vec<T> in_every_pair(const Cx<T> &value, Sequence<I...>) {
    if constexpr (sizeof(T) == 4) return Vec<T>(Like<int64_t, double>{} + load<int64_t>(&value));
    return Vec<T>{(I % 2 ? value.im : value.re)...};
}
template <class T> INLINE Vec<T> in_every_pair(const Cx<T> &value) {
    return in_every_pair(value, Upto<LANES<T>>{});
}
template <class V> INLINE V swapped(V v) { return swap_pairs(v, v); }
// The real parts of one vector and the imaginary parts of another.
DEFINE_SHUFFLE(by_part, I + I % 2 * W)

template <class T> struct Column {
    const int32_t *rows;
    const Cx<T> *values;
    Index size;
    bool is_sorted;
};

// It takes four entries at a time. A channel's rows are often consecutive, and then need no gather.
template <class T> struct OneFrame {
    static constexpr int FRAMES = 1;
    static constexpr int PARTS = sizeof(T) == 4 && VECTOR_BYTES > 16 ? 1 : 2, EACH = 4 / PARTS;
    using Part = typename VectorOf<T, 2 * EACH>::Type;
    using Quad = typename VectorOf<T, 4>::Type;
    using Halves = typename VectorOf<double, 2>::Type;

    static INLINE Quad two(const Cx<T> *a, const Cx<T> *b) {
        if constexpr (sizeof(T) == 8) {
            return Quad{a->re, a->im, b->re, b->im};
        } else {
#if defined(__SSE2__)
            return _mm_loadh_pi(Quad(Halves{load<double>(a)}), (const __m64 *)b);
#else
            return Quad(Halves{load<double>(a), load<double>(b)});
#endif
        }
    }
    static INLINE void put(Cx<T> *target, Quad q, int half = 0) {
        if constexpr (sizeof(T) == 4)
            store(target, Halves(q)[half]);
        else
            *target = {q[2 * half], q[2 * half + 1]};
    }
    static INLINE Part gather(const Cx<T> *r, const int32_t *rows) {
        const Quad low = two(r + rows[0], r + rows[1]);
        if constexpr (PARTS == 2) return low;
#if defined(__AVX2__)
        else
            return _mm256_set_m128(two(r + rows[2], r + rows[3]), low);
#endif
    }
    static INLINE Quad quad(const Part *parts, int i) {
        return load<Quad>((const Quad *)parts + i);
    }
    static INLINE Quad folded(const Part *sums) {
        const Quad q = quad(sums, 0) + quad(sums, 1);
        return q + Quad{q[2], q[3], q[2], q[3]};
    }
    template <class P> static INLINE P turned(P p) {
        if constexpr (sizeof(P) == sizeof(Quad))
            return P{p[1], p[0], p[3], p[2]};
        else
            return P{p[1], p[0], p[3], p[2], p[5], p[4], p[7], p[6]};
    }
    static INLINE bool is_run(Column<T> h, Index at) {
        return __builtin_expect(h.rows[at + 3] - h.rows[at] == (h.is_sorted ? 3 : 0), true);
    }

    // If `Real`, only the real part.
    template <bool Real> static INLINE void correlate(Column<T> h, const Cx<T> *r, Cx<T> *sum) {
        Part straight[PARTS] = {}, crossed[PARTS] = {};
        auto add = [](auto &straight, auto &crossed, auto values, auto residual) {
            straight = fused(values, residual, straight);
            if (!Real) crossed = fused(turned(values), residual, crossed);
        };
        Index at = 0;
        for (; at < (h.size & -4); at += 4) {
            const bool run = is_run(h, at);
            UNROLLED for (int i = 0; i < PARTS; i++)
                add(straight[i], crossed[i], load<Part>(h.values + at + i * EACH),
                    run ? load<Part>(r + h.rows[at] + i * EACH)
                        : gather(r, h.rows + at + i * EACH));
        }
        Quad s = folded(straight), c = folded(crossed);
        for (; at < h.size; at++)
            add(s, c, two(h.values + at, h.values + at), two(r + h.rows[at], r + h.rows[at]));
        s += turned(s), c -= turned(c);
        put(sum, Quad{s[0], c[1], s[2], c[3]});
    }

    // Returns the column's energy, which the first pass over a matrix thus has for free.
    // If `Real`, so is `step`.
    template <bool Real> static INLINE T subtract(Column<T> h, Cx<T> *r, const Cx<T> *step) {
        const Part along = -step->re - Part{};
        Part across, squares[PARTS] = {};
        UNROLLED for (int i = 0; i < 2 * EACH; i++)
            across[i] = i % 2 ? -1 : 1;
        across *= step->im;
        auto updated = [&](auto values, auto residual) {
            using P = decltype(values);
            residual = fused(values, load<P>(&along), residual);
            return Real ? residual : fused(turned(values), load<P>(&across), residual);
        };
        Index at = 0;
        for (; at < (h.size & -4); at += 4) {
            const bool run = is_run(h, at);
            const int32_t rows[4] = {h.rows[at], h.rows[at + 1], h.rows[at + 2], h.rows[at + 3]};
            UNROLLED for (int i = 0; i < PARTS; i++) {
                const Part values = held(load<Part>(h.values + at + i * EACH));
                squares[i] = fused(values, values, squares[i]);
                if (run) {
                    Cx<T> *first = r + rows[0] + i * EACH;
                    store(first, updated(values, load<Part>(first)));
                    continue;
                }
                UNROLLED for (int j = 0; j < EACH; j += 2) {
                    Cx<T> *a = r + rows[i * EACH + j], *b = r + rows[i * EACH + j + 1];
                    const Quad q = updated(quad(&values, j / 2), two(a, b));
                    put(a, q, 0), put(b, q, 1);
                }
            }
        }
        Quad energy = folded(squares);
        for (; at < h.size; at++) {
            const Quad value = two(h.values + at, h.values + at);
            put(r + h.rows[at], updated(value, two(r + h.rows[at], r + h.rows[at])));
            energy = fused(value, value, energy);
        }
        return energy[0] + energy[1];
    }
};

// A row of the residual is two vectors, which hold one number for each frame.
template <class T> struct FramesInLanes {
    static constexpr int FRAMES = LANES<T>;
    using V = Vec<T>;

    template <bool Crossed> static INLINE void products(Column<T> h, const V *r, V *totals) {
        V sums[4][2] = {};
        auto add = [&](V *sum, Index at) {
            const V value = in_every_pair(h.values[at]), *row = r + 2 * Index(h.rows[at]);
            UNROLLED for (int i = 0; i < 2; i++)
                sum[i] = fused(Crossed ? swapped(value) : value, row[i], sum[i]);
        };
        Index at = 0;
        for (; at < (h.size & -4); at += 4) {
            UNROLLED for (int i = 0; i < 4; i++)
                add(sums[i], at + i);
        }
        UNROLLED for (int i = 0; i < 2; i++)
            totals[i] = (sums[0][i] + sums[2][i]) + (sums[1][i] + sums[3][i]);
        for (; at < h.size; at++) add(totals, at);
    }

    template <bool Real> static INLINE void correlate(Column<T> h, const Cx<T> *r, Cx<T> *sums) {
        V straight[2], crossed[2] = {};
        products<false>(h, (const V *)r, straight);
        if (!Real) products<true>(h, (const V *)r, crossed);
        UNROLLED for (int i = 0; i < 2; i++)
            ((V *)sums)[i] =
                by_part(straight[i] + swapped(straight[i]), crossed[i] - swapped(crossed[i]));
    }

    static INLINE bool has_step(const Cx<T> *steps, int i) {
        return lanes_above(magnitude(((const V *)steps)[i]), V{});
    }

    template <bool Real> static INLINE T subtract(Column<T> h, Cx<T> *r, const Cx<T> *steps) {
        V along[2], across[2];
        UNROLLED for (int i = 0; i < 2; i++) {
            const V step = ((const V *)steps)[i];
            along[i] = -by_part(step, swapped(step)), across[i] = by_part(swapped(step), -step);
        }
        auto updated = [&](Index at, const V *row, int i) {
            const V value = in_every_pair(h.values[at]), sum = fused(value, along[i], row[i]);
            return Real ? sum : fused(swapped(value), across[i], sum);
        };
        // Stores limit this loop, and late in a chain a symbol seldom changes in both vectors.
        const bool is_moving[2] = {has_step(steps, 0), has_step(steps, 1)};
        auto row = [&](Index at) { return (V *)r + 2 * Index(h.rows[at]); };
        Index at = 0;
        for (; is_moving[0] && is_moving[1] && at < (h.size & -4); at += 4) {
            V *rows[4], sums[8];
            UNROLLED for (int i = 0; i < 8; i++)
                sums[i] = updated(at + i / 2, rows[i / 2] = row(at + i / 2), i % 2);
            UNROLLED for (int i = 0; i < 8; i++)
                rows[i / 2][i % 2] = sums[i];
        }
        for (int i = 0; i < 2; i++)
            for (Index rest = at; is_moving[i] && rest < h.size; rest++)
                row(rest)[i] = updated(rest, row(rest), i);
        return 0;
    }
};

}  // namespace
