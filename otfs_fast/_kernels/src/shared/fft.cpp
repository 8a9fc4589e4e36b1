// Decimation in time for prime factors up to 31, Bluestein's algorithm beyond. The butterflies read
// their inputs as late and write their outputs as early as they can, to fit in 16 registers.
#include "shared/fft.hpp"

namespace {

constexpr int MAX_RADIX = 31;

// Hides a pointer's origin, or the compiler keeps a register for each address of a butterfly.
template <class P> INLINE P *opaque(P *pointer) {
    asm("" : "+r"(pointer));
    return pointer;
}

struct Unweighted {};

template <class T> INLINE T conjugated(T weight) { return weight; }
template <class V> INLINE Cx<V> conjugated(const Cx<V> &weight) { return {weight.re, -weight.im}; }

// The inputs and outputs of one butterfly. An inverse butterfly is a forward one whose outputs
// after the first are in reverse order, so the direction costs no code. Only the first pass has no
// twiddles. It may weight its inputs, and the last pass its outputs.
template <class T, bool Twiddled, class Weight> struct Legs {
    using C = CVec<T>;
    static constexpr bool IS_WEIGHTED = !__is_same(Weight, Unweighted);
    const C *in;
    C *out;
    Index in_step, out_step, ahead;  // output k, after the first, is at `ahead + k * out_step`
    const Cx<T> *twiddles;
    const Weight *weights;
    bool adds;

    INLINE C get(int j) const {
        const C *source = opaque(in) + j * in_step;
        const C x = {source->re, source->im};
        if constexpr (IS_WEIGHTED && !Twiddled) return x * opaque(weights)[j * in_step];
        return Twiddled && j ? x * twiddles[j] : x;
    }
    INLINE void put(int k, C x) const {
        C *target = k ? opaque(out + ahead) + k * out_step : out;
        if constexpr (IS_WEIGHTED && Twiddled) {
            x = x * conjugated(k ? opaque(weights + ahead)[k * out_step] : *weights);
            if (adds) x += {target->re, target->im};
        }
        target->re = x.re, target->im = x.im;
    }
    INLINE void put_pair(int k, int other, C a, C b) const { put(k, a + b), put(other, a - b); }
};

template <class V> INLINE Cx<V> over_j(Cx<V> a) { return {a.im, -a.re}; }

// Clockwise turns.
template <class V> constexpr Element<V> DIAGONAL = 0.70710678118654752440;
template <class V> INLINE Cx<V> eighth(Cx<V> a) { return (a + over_j(a)) * DIAGONAL<V>; }
template <class V> INLINE Cx<V> three_eighths(Cx<V> a) { return (over_j(a) - a) * DIAGONAL<V>; }

template <class V> INLINE void three_point(Cx<V> *x, Cx<V> a, Cx<V> b, Cx<V> c) {
    constexpr Element<V> SINE = 0.86602540378443864676, HALF = 0.5;
    const Cx<V> sum = b + c, middle = a - sum * HALF, side = over_j(b - c) * SINE;
    x[0] = a + sum, x[1] = middle + side, x[2] = middle - side;
}

// Of inputs `first`, `first + step` and so on.
template <class L, class C> INLINE void four_point(C *x, const L &legs, int first, int step) {
    const C a = legs.get(first), c = legs.get(first + 2 * step), sum = a + c, difference = a - c;
    const C b = legs.get(first + step), d = legs.get(first + 3 * step), outer = b + d,
            turned = over_j(b - d);
    x[0] = sum + outer, x[2] = sum - outer, x[1] = difference + turned, x[3] = difference - turned;
}

// Outputs `first`, `first + 4` and so on.
template <class L, class C> INLINE void put_four(const L &legs, int first, C a, C b, C c, C d) {
    legs.put_pair(first, first + 8, a + c, b + d);
    legs.put_pair(first + 4, first + 12, a - c, over_j(b - d));
}

// `roots[k * (radix / 2) + j]` is exp(j 2 pi (k + 1) (j + 1) / radix).
template <int Radix, class L, class T>
INLINE void odd_butterfly(const L &legs, int radix, const Cx<T> *roots) {
    using C = CVec<T>;
    constexpr int MOST = (Radix ? Radix : MAX_RADIX) / 2;
    const int half = radix / 2;
    C sums[MOST], differences[MOST], cosines[MOST];
    const C first = legs.get(0);
    C total = first;
    for (int j = 0; j < half; j++) {
        const C a = legs.get(j + 1), b = legs.get(radix - 1 - j);
        total += sums[j] = a + b, differences[j] = a - b;
    }
    legs.put(0, total);
    _Pragma("GCC unroll 1") for (int k = 0; k < half; k++) {
        C sum = first;
        for (int j = 0; j < half; j++) sum += sums[j] * roots[k * half + j].re;
        cosines[k].re = sum.re, cosines[k].im = sum.im;
    }
    _Pragma("GCC unroll 1") for (int k = 0; k < half; k++) {
        C sum = differences[0] * roots[k * half].im;
        for (int j = 1; j < half; j++) sum += differences[j] * roots[k * half + j].im;
        legs.put_pair(k + 1, radix - 1 - k, {cosines[k].re, cosines[k].im}, over_j(sum));
    }
}

// Radix 0 stands for any odd radix, known only at run time.
template <int Radix, class L, class T>
INLINE void butterfly(const L &legs, int radix, const Cx<T> *roots) {
    CVec<T> x[4], y[4];
    if constexpr (Radix == 2) {
        legs.put_pair(0, 1, legs.get(0), legs.get(1));
    } else if constexpr (Radix == 3) {
        three_point(x, legs.get(0), legs.get(1), legs.get(2));
        legs.put(0, x[0]), legs.put(1, x[1]), legs.put(2, x[2]);
    } else if constexpr (Radix == 4) {
        four_point(x, legs, 0, 1);
        legs.put(0, x[0]), legs.put(2, x[2]), legs.put(1, x[1]), legs.put(3, x[3]);
    } else if constexpr (Radix == 6) {  // Good and Thomas's order needs no inner twiddles
        three_point(x, legs.get(0), legs.get(2), legs.get(4));
        three_point(y, legs.get(3), legs.get(5), legs.get(1));
        legs.put_pair(0, 3, x[0], y[0]), legs.put_pair(4, 1, x[1], y[1]);
        legs.put_pair(2, 5, x[2], y[2]);
    } else if constexpr (Radix == 8) {
        four_point(x, legs, 0, 2), four_point(y, legs, 1, 2);
        legs.put_pair(0, 4, x[0], y[0]), legs.put_pair(2, 6, x[2], over_j(y[2]));
        legs.put_pair(1, 5, x[1], eighth(y[1])), legs.put_pair(3, 7, x[3], three_eighths(y[3]));
    } else if constexpr (Radix == 16) {
        constexpr Cx<T> ONE = {0.92387953251128675613, -0.38268343236508977173};
        constexpr Cx<T> THREE = {-ONE.im, -ONE.re}, NINE = {-ONE.re, -ONE.im};  // sixteenths
        CVec<T> z[4], w[4];
        four_point(x, legs, 0, 4), four_point(z, legs, 2, 4);
        four_point(y, legs, 1, 4), four_point(w, legs, 3, 4);
        put_four(legs, 0, x[0], y[0], z[0], w[0]);
        put_four(legs, 1, x[1], y[1] * ONE, eighth(z[1]), w[1] * THREE);
        put_four(legs, 2, x[2], eighth(y[2]), over_j(z[2]), three_eighths(w[2]));
        put_four(legs, 3, x[3], y[3] * THREE, three_eighths(z[3]), w[3] * NINE);
    } else {
        odd_butterfly<Radix>(legs, radix, roots);
    }
}

// Turns `radix * count` transforms of length `done`, which follow one another, into `count` longer
// ones. The first pass gathers its inputs from all over, so that the others can work in place.
template <class T> struct Pass {
    using C = CVec<T>;
    using Run = void (*)(const Pass &, bool is_inverse, C *out, const C *in, const void *weights,
                         bool adds);
    Run run, run_with_gains, run_with_window;  // the last two for the usual radices only
    int radix;
    Index done, count;
    Cx<T> *twiddles[2], *roots;
    int32_t *sources;  // the first input of each butterfly of the first pass

    template <int Radix, bool Twiddled, class Weight = Unweighted>
    static void run_as(const Pass &pass, bool is_inverse, C *out, const C *in, const void *given,
                       bool adds) {
        const int radix = Radix ? Radix : pass.radix;
        const Index count = pass.count, span = Twiddled ? pass.done : 1;
        const Index step = is_inverse ? -span : span, ahead = is_inverse ? radix * span : 0;
        const Cx<T> *roots = pass.roots, *twiddles = pass.twiddles[is_inverse];
        const int32_t *sources = pass.sources;
        using L = Legs<T, Twiddled, Weight>;
        for (Index c = 0; c < count; c++, out += radix * span) {
            const Index first = Twiddled ? c * radix * span : sources[c];
            L legs = {in + first,
                      out,
                      Twiddled ? span : count,
                      step,
                      ahead,
                      twiddles,
                      L::IS_WEIGHTED ? (const Weight *)given + first : nullptr,
                      adds};
            for (; legs.out < out + span; legs.in++, legs.out++, legs.weights += L::IS_WEIGHTED) {
                butterfly<Radix>(legs, radix, roots);
                legs.twiddles += radix;
            }
        }
    }

    Run run_with(const C *) const { return run_with_gains; }
    Run run_with(const T *) const { return run_with_window; }

    template <int Radix, bool Twiddled> void allow_weights() {
        if (radix != Radix || Twiddled != (done > 1)) return;
        run_with_gains = run_as<Radix, Twiddled, C>, run_with_window = run_as<Radix, Twiddled, T>;
    }

    template <bool Twiddled> Run pick() const {
        switch (radix) {
            case 2:
                return run_as<2, Twiddled>;
            case 3:
                return run_as<3, Twiddled>;
            case 4:
                return run_as<4, Twiddled>;
            case 5:
                return run_as<5, Twiddled>;
            case 6:
                return run_as<6, Twiddled>;
            case 7:
                return run_as<7, Twiddled>;
            case 8:
                return run_as<8, Twiddled>;
            case 13:  // 5G's subcarrier counts are 12 times 52, 273 and the like
                return run_as<13, Twiddled>;
            case 16:  // only ever the first
                return run_as<16, false>;
            default:
                return run_as<0, Twiddled>;
        }
    }

    // `circle` holds the roots of unity of the whole transform.
    __attribute__((cold)) void plan(Worker &worker, const Cx<T> *circle, Index size) {
        const int half = radix / 2;
        count = size / (done * radix);
        run = done > 1 ? pick<true>() : pick<false>();
        allow_weights<8, false>(), allow_weights<16, false>();
        allow_weights<4, true>(), allow_weights<8, true>();
        twiddles[0] = allocate<Cx<T>>(worker, 2 * done * radix + half * half);
        twiddles[1] = twiddles[0] + done * radix, roots = twiddles[1] + done * radix;
        for (Index p = 0, at = 0; p < done; p++)
            for (int j = 0; j < radix; j++, at++)
                twiddles[0][at] = conj(twiddles[1][at] = circle[p * j * count]);
        for (int k = 0; k < half; k++)
            for (int j = 0; j < half; j++)
                roots[k * half + j] = circle[(k + 1) * (j + 1) % radix * done * count];
    }
};

template <class T> class Plan {
    using C = CVec<T>;
    Index size;
    int pass_count;
    Pass<T> passes[32];
    Cx<T> *chirp;
    C *work, *result, *filter;
    Plan *padded;

    void plan_bluestein(Worker &worker) {
        Index length = 1;
        while (length < 2 * size - 1) length *= 2;
        padded = allocate<Plan>(worker, 1);
        padded->plan(worker, length);
        chirp = allocate<Cx<T>>(worker, size);
        work = allocate<C>(worker, length), filter = allocate<C>(worker, length);
        for (Index i = 0; i < size; i++) {
            chirp[i] = scalar_phasor<T>(double(i * i % (2 * size)) / (2 * size));
            filter[i] = filter[(length - i) % length] =
                splat<Vec<T>>(conj(chirp[i]) * (T(1) / length));
        }
        padded->run(false, filter, filter);
    }

    __attribute__((noinline)) void bluestein(bool is_inverse, C *x, const C *in) const {
        const T sign = is_inverse ? 1 : -1;
        for (Index i = 0; i < size; i++) work[i] = C{in[i].re, in[i].im * sign} * chirp[i];
        memset(work + size, 0, (padded->size - size) * sizeof(C));
        padded->run(false, work, work);
        for (Index i = 0; i < padded->size; i++) work[i] = work[i] * filter[i];
        padded->run(true, work, work);
        for (Index i = 0; i < size; i++) {
            const C value = work[i] * chirp[i];
            x[i] = {value.re, value.im * sign};
        }
    }

  public:
    // The plan starts as zeroed memory.
    __attribute__((cold)) void plan(Worker &worker, Index length, bool is_weighted = false) {
        Index rest = size = length;
        auto take = [&](int radix) {
            passes[pass_count].radix = radix, passes[pass_count++].done = size / rest;
            rest /= radix;
        };
        // The first pass has no twiddles, so the largest radix goes there.
        constexpr int PRIMES[] = {31, 29, 23, 19, 17, 13, 11, 7, 5};
        for (int radix : PRIMES)
            while (rest % radix == 0) take(radix);
        if (!pass_count && rest % 3 && __builtin_ctzll(rest) % 3 == 1 && rest % 16 == 0) take(16);
        // A pass of radix 2 or 3 costs nearly as much as one of 4 or 6.
        while (rest % 8 == 0 && (rest % 32 != 16 || rest % 3 == 0)) take(8);
        while (rest % 6 == 0 && (rest % 4 || rest % 9 == 0)) take(6);
        for (int radix = 4; radix > 1; radix--)
            while (rest % radix == 0) take(radix);
        if (is_weighted) result = allocate<C>(worker, size);
        if (rest > 1) return plan_bluestein(worker);
        const Cx<T> *circle = phasor_table<T>(worker, size, 1.0 / size);
        for (int i = 0; i < pass_count; i++) passes[i].plan(worker, circle, size);
        work = allocate<C>(worker, size);
        if (!pass_count) return;
        // Each later pass's radix is a digit of the source, in reverse order.
        int32_t *sources = passes[0].sources = allocate<int32_t>(worker, passes[0].count);
        for (Index i = 1, known = 1; i < pass_count; known *= passes[i++].radix)
            for (Index c = known; c < known * passes[i].radix; c++)
                sources[c] = sources[c - known] + passes[i].count;
    }

    void run(bool is_inverse, C *x, const C *in) const {
        if (padded) return bluestein(is_inverse, x, in);
        if (!pass_count) x[0] = in[0];
        C *const place = in == x ? work : x;
        for (int i = 0; i < pass_count; i++, in = place)
            passes[i].run(passes[i], is_inverse, i + 1 < pass_count ? place : x, in, nullptr,
                          false);
    }

    // x (+)= conj(after) FFT(before in), where `in` is not `x`. Either weight may be null, and
    // without `after` nothing is added. Most lengths need no pass over memory for the weights.
    template <class Before, class After>
    void run(bool is_inverse, C *x, const C *in, const Before *before, const After *after,
             bool adds) const {
        const bool has_ends = pass_count > 1 && !padded;
        const auto head = before && has_ends ? passes[0].run_with(before) : nullptr;
        const auto tail = after && has_ends ? passes[pass_count - 1].run_with(after) : nullptr;
        const Index length = size;
        C *const place = after ? result : x;
        if (before && !head) {
            C *__restrict product = has_ends ? work : place;
            UNROLLED_BY_4 for (Index i = 0; i < length; i++)
                product[i] = in[i] * before[i];
            in = product;
        }
        if (!has_ends) run(is_inverse, place, in);
        for (int i = 0; has_ends && i < pass_count; i++, in = place) {
            if (tail && i + 1 == pass_count) return tail(passes[i], is_inverse, x, in, after, adds);
            (head && !i ? head : passes[i].run)(passes[i], is_inverse, place, in, before, false);
        }
        if (!after) return;
        if (!adds) memset(x, 0, length * sizeof(C));
        UNROLLED_BY_4 for (Index i = 0; i < length; i++)
            x[i] += place[i] * conjugated(after[i]);
    }
};

template <class T> const void *new_plan(Worker &worker, Index size, bool is_weighted) {
    Plan<T> *plan = allocate<Plan<T>>(worker, 1);
    plan->plan(worker, size, is_weighted);
    return plan;
}

template <class T>
void run_plan(const void *any, int sign, void *out, const void *in, const FftWeights *weights) {
    using C = CVec<T>;
    const Plan<T> &plan = *(const Plan<T> *)any;
    if (!weights) return plan.run(sign == INVERSE, (C *)out, (const C *)in);
    const C *gains = (const C *)weights->gains;
    const T *window = (const T *)weights->window;
    sign == INVERSE ? plan.run(true, (C *)out, (const C *)in, gains, window, weights->adds)
                    : plan.run(false, (C *)out, (const C *)in, window, gains, weights->adds);
}

}  // namespace

const void *FFT_PLAN(Worker *worker, int64_t size, bool is_double, bool is_weighted) {
    return (is_double ? new_plan<double> : new_plan<float>)(*worker, size, is_weighted);
}

void FFT_RUN(const void *plan, bool is_double, int sign, void *out, const void *in,
             const FftWeights *weights) {
    (is_double ? run_plan<double> : run_plan<float>)(plan, sign, out, in, weights);
}
