// Vector types and their basic operations. Each kernel is compiled once per instruction set;
// everything has internal linkage so that the linker cannot mix the variants up.
#pragma once

#include "shared/system.hpp"
#include "shared/worker.h"

#define INLINE inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 32")
#define UNROLLED_BY_4 _Pragma("GCC unroll 4")
#define UNROLLED_BY_8 _Pragma("GCC unroll 8")
#define OTFS_PASTE(name, variant) name##_##variant
#define OTFS_NAME(name, variant) OTFS_PASTE(name, variant)
#define OTFS_ENTRY(name) \
    extern "C" void OTFS_NAME(name, OTFS_VARIANT)(const void *job, Worker *worker)
// Entry points for `run_<name>`, a template on the precision or a plain function.
#define DEFINE_KERNEL(name, Job)                                                                  \
    OTFS_ENTRY(name) {                                                                            \
        const Job &typed = *(const Job *)job;                                                     \
        typed.is_double ? run_##name<double>(typed, *worker) : run_##name<float>(typed, *worker); \
    }
#define DEFINE_PLAIN_KERNEL(name, Job) \
    OTFS_ENTRY(name) { run_##name(*(const Job *)job, *worker); }
#define FOR_EACH_TASK(task, worker) for (Index task; (task = (worker).next_task(&(worker))) >= 0;)

namespace {

#if defined(__AVX512F__)
constexpr int VECTOR_BYTES = 64;
#elif defined(__AVX2__)
constexpr int VECTOR_BYTES = 32;
#else
constexpr int VECTOR_BYTES = 16;
#endif

using Index = int64_t;
constexpr double PI = 3.14159265358979323846;

template <class T, int Lanes> struct VectorOf {
    typedef T Type __attribute__((vector_size(sizeof(T) * Lanes)));
};
template <class T> constexpr int LANES = VECTOR_BYTES / sizeof(T);
// `Like<U, T>` holds one U for each lane of `Vec<T>`.
template <class U, class T> using Like = typename VectorOf<U, LANES<T>>::Type;
template <class T> using Vec = Like<T, T>;

template <class V> struct Traits {
    using Element = V;
};
template <> struct Traits<Vec<float>> {
    using Element = float;
    using Integer = int32_t;
};
template <> struct Traits<Vec<double>> {
    using Element = double;
    using Integer = int64_t;
};
template <class V> using Element = typename Traits<V>::Element;
template <class V> using Ints = Like<typename Traits<V>::Integer, Element<V>>;
template <class V> constexpr int WIDTH = sizeof(V) / sizeof(Element<V>);

template <class T> constexpr T by_precision(double single, double twice) {
    return T(sizeof(T) == 4 ? single : twice);
}

template <class T> T *allocate(Worker &worker, Index count) {
    return (T *)worker.allocate(&worker, count, sizeof(T));
}
INLINE void checkpoint(Worker &worker) { worker.checkpoint(&worker); }
// For long loops with short steps.
INLINE void checkpoint_every(Index period, Index step, Worker &worker) {
    if (step % period == period - 1) checkpoint(worker);
}

// Brings memory that will be needed soon into the second-level cache.
INLINE void prefetch(const void *address) { __builtin_prefetch(address, 0, 2); }

constexpr Index ceil_div(Index a, Index b) { return (a + b - 1) / b; }
constexpr Index round_up(Index a, Index b) { return ceil_div(a, b) * b; }
constexpr Index wrap(Index a, Index n) { return (a % n + n) % n; }

template <class V> INLINE V larger(V a, V b) { return a > b ? a : b; }
template <class V> INLINE V smaller(V a, V b) { return a < b ? a : b; }
template <class V> INLINE V splat(double value) { return Element<V>(value) - V{}; }
template <class V> INLINE V clamp(V x, V low, V high) { return smaller(larger(x, low), high); }
template <class V> INLINE Element<V> &lane(V &v, Index i) { return ((Element<V> *)&v)[i]; }
template <class V> INLINE Element<V> lane(const V &v, Index i) {
    return ((const Element<V> *)&v)[i];
}

template <class V> INLINE V load(const void *source) {
    V v;
    memcpy(&v, source, sizeof v);
    return v;
}
template <class V> INLINE void store(void *target, V v) { memcpy(target, &v, sizeof v); }

// An aligned store that bypasses the cache. Other threads see it after `finish_streaming`.
INLINE void stream(void *target, Vec<float> v) {
#if defined(__AVX512F__)
    _mm512_stream_ps((float *)target, v);
#elif defined(__AVX2__)
    _mm256_stream_ps((float *)target, v);
#elif defined(__SSE2__)
    _mm_stream_ps((float *)target, v);
#else
    store(target, v);
#endif
}
INLINE void finish_streaming() {
#if defined(__SSE2__)
    _mm_sfence();
#endif
}

// These two touch only the first `count` elements in memory; missing lanes read as zero.
template <class V, class T> INLINE V load_some(const T *source, Index count) {
    if (count * Index(sizeof(T)) >= Index(sizeof(V))) return load<V>(source);
    V v = {};
    if (count > 0) memcpy(&v, source, count * sizeof(T));
    return v;
}
template <class V, class T> INLINE void store_some(T *target, V v, Index count) {
    if (count * Index(sizeof(T)) >= Index(sizeof(V))) return store(target, v);
    V copy = v;
    if (count > 0) memcpy(target, &copy, count * sizeof(T));
}

template <int... I> struct Sequence {};
template <int N, int... I> struct Upto : Upto<N - 1, N - 1, I...> {};
template <int... I> struct Upto<0, I...> : Sequence<I...> {};

#ifdef __clang__
#define SHUFFLE(V, a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define SHUFFLE(V, a, b, ...) __builtin_shuffle(a, b, Ints<V>{__VA_ARGS__})
#endif
#define DEFINE_SHUFFLE(name, index)                                        \
    template <class V, int... I> INLINE V name(V a, V b, Sequence<I...>) { \
        [[maybe_unused]] constexpr int W = WIDTH<V>;                       \
        return SHUFFLE(V, a, b, (index)...);                               \
    }                                                                      \
    template <class V> INLINE V name(V a, V b) { return name(a, b, Upto<WIDTH<V>>{}); }
DEFINE_SHUFFLE(zip_low, I / 2 + I % 2 * W)
DEFINE_SHUFFLE(zip_high, W / 2 + I / 2 + I % 2 * W)
DEFINE_SHUFFLE(evens, 2 * I)
DEFINE_SHUFFLE(odds, 2 * I + 1)
DEFINE_SHUFFLE(swap_pairs, I ^ 1)
DEFINE_SHUFFLE(reversed, W - 1 - I)

#if defined(__AVX2__) && !defined(__AVX512F__)
// AVX2 shuffles are cheap only within each half of a vector, which the generic forms ignore.
template <int Halves> INLINE Vec<float> halves_of(Vec<float> a, Vec<float> b) {
    return _mm256_permute2f128_ps(a, b, Halves);
}
INLINE Vec<float> two_halves(const float *low, const float *high) {
    return _mm256_insertf128_ps(_mm256_castps128_ps256(_mm_loadu_ps(low)), _mm_loadu_ps(high), 1);
}
constexpr int LOW_HALVES = 0x20, HIGH_HALVES = 0x31;

INLINE void transpose_square(Vec<float> *rows) {
    Vec<float> quads[8];
    UNROLLED for (int i = 0; i < 8; i += 4) {
        const Vec<float> a = _mm256_unpacklo_ps(rows[i], rows[i + 1]),
                         b = _mm256_unpackhi_ps(rows[i], rows[i + 1]),
                         c = _mm256_unpacklo_ps(rows[i + 2], rows[i + 3]),
                         d = _mm256_unpackhi_ps(rows[i + 2], rows[i + 3]);
        quads[i] = _mm256_shuffle_ps(a, c, 0x44), quads[i + 1] = _mm256_shuffle_ps(a, c, 0xee);
        quads[i + 2] = _mm256_shuffle_ps(b, d, 0x44), quads[i + 3] = _mm256_shuffle_ps(b, d, 0xee);
    }
    UNROLLED for (int i = 0; i < 4; i++) {
        rows[i] = halves_of<LOW_HALVES>(quads[i], quads[i + 4]);
        rows[i + 4] = halves_of<HIGH_HALVES>(quads[i], quads[i + 4]);
    }
}
#endif

template <class V, int... I> INLINE V lane_numbers(Sequence<I...>) { return V{I...}; }
template <class T> INLINE Vec<T> lane_numbers() { return lane_numbers<Vec<T>>(Upto<LANES<T>>{}); }
// One in the first `count` lanes, zero in the rest.
template <class T> INLINE Vec<T> first_lanes(Index count) {
    return lane_numbers<T>() < T(count) ? splat<Vec<T>>(1) : Vec<T>{};
}

template <class V> INLINE void transpose_square(V *rows) {
    constexpr int W = WIDTH<V>;
    UNROLLED for (int round = 1; round < W; round *= 2) {
        V next[W];
        UNROLLED for (int i = 0; i < W / 2; i++) {
            next[2 * i] = zip_low(rows[i], rows[i + W / 2]);
            next[2 * i + 1] = zip_high(rows[i], rows[i + W / 2]);
        }
        UNROLLED for (int i = 0; i < W; i++)
            rows[i] = next[i];
    }
}

template <class V> INLINE double sum_lanes(V v) {
    UNROLLED for (int round = 1; round < WIDTH<V>; round *= 2)
        v = evens(v, v) + odds(v, v);
    return v[0];
}

// Bit i is set where a[i] > b[i].
template <class V> INLINE unsigned lanes_above(V a, V b) {
    [[maybe_unused]] constexpr bool single = sizeof(Element<V>) == 4;
#if defined(__AVX512F__)
    if constexpr (single)
        return _mm512_cmp_ps_mask(a, b, _CMP_GT_OQ);
    else
        return _mm512_cmp_pd_mask(a, b, _CMP_GT_OQ);
#elif defined(__AVX2__)
    if constexpr (single)
        return _mm256_movemask_ps(V(a > b));
    else
        return _mm256_movemask_pd(V(a > b));
#elif defined(__SSE2__)
    if constexpr (single)
        return _mm_movemask_ps(V(a > b));
    else
        return _mm_movemask_pd(V(a > b));
#else
    unsigned bits = 0;
    UNROLLED for (int i = 0; i < WIDTH<V>; i++)
        bits |= unsigned(a[i] > b[i]) << i;
    return bits;
#endif
}

// A complex number, or with a vector type, one complex number per lane.
template <class V> struct Cx {
    V re, im;
    INLINE void operator+=(Cx b) { re += b.re, im += b.im; }
    INLINE void operator-=(Cx b) { re -= b.re, im -= b.im; }
};
template <class T> using CVec = Cx<Vec<T>>;

template <class V> INLINE Cx<V> operator+(Cx<V> a, Cx<V> b) { return {a.re + b.re, a.im + b.im}; }
template <class V> INLINE Cx<V> operator-(Cx<V> a, Cx<V> b) { return {a.re - b.re, a.im - b.im}; }
template <class V, class S> INLINE Cx<V> operator*(Cx<V> a, S s) { return {a.re * s, a.im * s}; }
template <class V, class U> INLINE Cx<V> operator*(Cx<V> a, Cx<U> b) {
    return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}
template <class V> INLINE Cx<V> conj(Cx<V> a) { return {a.re, -a.im}; }
template <class V> INLINE V norm(Cx<V> a) { return a.re * a.re + a.im * a.im; }
// Re(conj(a) b)
template <class V, class U> INLINE V dot(Cx<V> a, Cx<U> b) { return a.re * b.re + a.im * b.im; }
// sum += a b, written so that it compiles to four fused multiply-adds.
template <class V, class U> INLINE void add_product(Cx<V> &sum, Cx<V> a, Cx<U> b) {
    sum.re = sum.re + a.re * b.re - a.im * b.im;
    sum.im = sum.im + a.re * b.im + a.im * b.re;
}
template <class V, class U> INLINE void subtract_product(Cx<V> &sum, Cx<V> a, Cx<U> b) {
    sum.re = sum.re - a.re * b.re + a.im * b.im;
    sum.im = sum.im - a.re * b.im - a.im * b.re;
}
template <class T, class U> INLINE Cx<T> cast(Cx<U> a) { return {T(a.re), T(a.im)}; }
template <class V, class U> INLINE Cx<V> splat(Cx<U> a) { return {splat<V>(a.re), splat<V>(a.im)}; }
template <class V> INLINE Cx<double> sum_lanes(Cx<V> a) {
    return {sum_lanes(a.re), sum_lanes(a.im)};
}
template <class V> INLINE Cx<Element<V>> get_lane(const Cx<V> &v, Index i) {
    return {lane(v.re, i), lane(v.im, i)};
}
template <class V> INLINE void set_lane(Cx<V> &v, Index i, Cx<Element<V>> value) {
    lane(v.re, i) = value.re, lane(v.im, i) = value.im;
}

// Between NumPy's interleaved complex numbers and split vectors, at most `count` of them.
template <class T> INLINE CVec<T> load_complex(const Cx<T> *source, Index count) {
    constexpr int HALF = LANES<T> / 2;
#if defined(__AVX2__) && !defined(__AVX512F__)
    if constexpr (sizeof(T) == 4)
        if (count >= 8) {
            const float *parts = (const float *)source;
            const Vec<float> a = two_halves(parts, parts + 8),
                             b = two_halves(parts + 4, parts + 12);
            return {_mm256_shuffle_ps(a, b, 0x88), _mm256_shuffle_ps(a, b, 0xdd)};
        }
#endif
    auto low = load_some<Vec<T>>(source, count);
    auto high = count > HALF ? load_some<Vec<T>>(source + HALF, count - HALF) : Vec<T>{};
    return {evens(low, high), odds(low, high)};
}
template <class T> INLINE void store_complex(Cx<T> *target, CVec<T> v, Index count) {
    constexpr int HALF = LANES<T> / 2;
#if defined(__AVX2__) && !defined(__AVX512F__)
    if constexpr (sizeof(T) == 4)
        if (count >= 8) {
            const Vec<float> a = _mm256_unpacklo_ps(v.re, v.im), b = _mm256_unpackhi_ps(v.re, v.im);
            store(target, halves_of<LOW_HALVES>(a, b));
            return store(target + HALF, halves_of<HIGH_HALVES>(a, b));
        }
#endif
    store_some(target, zip_low(v.re, v.im), count);
    if (count > HALF) store_some(target + HALF, zip_high(v.re, v.im), count - HALF);
}

}  // namespace
