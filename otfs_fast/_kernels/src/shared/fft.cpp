// Stockham passes for prime factors up to 31, Bluestein's algorithm beyond.
#include "shared/fft.hpp"

namespace {

constexpr int MAX_RADIX = 31;

template <int Sign, class V> INLINE Cx<V> times_j(Cx<V> a) {
    return Sign > 0 ? Cx<V>{-a.im, a.re} : Cx<V>{a.im, -a.re};
}
template <int Sign, class V> INLINE Cx<V> signed_root(Cx<V> root) {
    return Sign > 0 ? root : conj(root);
}

template <int Sign, int Radix, class V> INLINE void butterfly(Cx<V> *x) {
    if constexpr (Radix > 1) {
        constexpr int HALF = Radix / 2;
        constexpr Element<V> DIAGONAL = 0.70710678118654752440;
        Cx<V> even[HALF], odd[HALF];
        UNROLLED for (int i = 0; i < HALF; i++)
            even[i] = x[2 * i], odd[i] = x[2 * i + 1];
        butterfly<Sign, HALF>(even);
        butterfly<Sign, HALF>(odd);
        UNROLLED for (int i = 0; i < HALF; i++) {
            int eighths = 8 * i / Radix;
            Cx<V> turned = eighths >= 2 ? times_j<Sign>(odd[i]) : odd[i];
            if (eighths % 2) turned = (turned + times_j<Sign>(turned)) * DIAGONAL;
            x[i] = even[i] + turned, x[i + HALF] = even[i] - turned;
        }
    }
}

template <class T> class Plan {
    using C = CVec<T>;
    Index size;
    int radices[40], passes;
    Cx<T> *roots, *chirp;
    C *work, *filter;
    Plan *padded;

    template <int Sign> INLINE void odd_butterfly(C *x, int radix) const {
        C sums[MAX_RADIX / 2 + 1], differences[MAX_RADIX / 2 + 1], first = x[0];
        const Index step = size / radix;
        for (int j = 1; j <= radix / 2; j++) {
            sums[j] = x[j] + x[radix - j], differences[j] = x[j] - x[radix - j];
            x[0] += sums[j];
        }
        for (int k = 1; k <= radix / 2; k++) {
            C cosines = first, sines = {};
            for (int j = 1, turn = k; j <= radix / 2;
                 j++, turn -= turn + k >= radix ? radix - k : -k) {
                cosines += sums[j] * roots[turn * step].re;
                sines += differences[j] * roots[turn * step].im;
            }
            x[k] = cosines + times_j<Sign>(sines), x[radix - k] = cosines - times_j<Sign>(sines);
        }
    }

    // Radix 0 stands for any odd radix, known only at run time.
    template <int Sign, int Radix>
    void pass(const C *in, C *out, Index stride, int any_radix) const {
        const int radix = Radix ? Radix : any_radix;
        const Index span = size / radix, groups = span / stride;
        const Cx<T> *table = roots;
        for (Index p = 0; p < groups; p++)
            for (Index q = 0; q < stride; q++) {
                C x[Radix ? Radix : MAX_RADIX];
                UNROLLED_BY_8 for (int j = 0; j < radix; j++)
                    x[j] = in[q + stride * p + span * j];
                if constexpr (Radix && Radix % 2 == 0)
                    butterfly<Sign, Radix>(x);
                else
                    odd_butterfly<Sign>(x, radix);
                if (p) {
                    UNROLLED_BY_8 for (int k = 1; k < radix; k++)
                        x[k] = x[k] * signed_root<Sign>(table[p * k * stride]);
                }
                UNROLLED_BY_8 for (int k = 0; k < radix; k++)
                    out[q + stride * (radix * p + k)] = x[k];
            }
    }

    void plan_bluestein(Worker &worker) {
        Index length = 1;
        while (length < 2 * size - 1) length *= 2;
        padded = allocate<Plan>(worker, 1);
        *padded = Plan(worker, length);
        chirp = allocate<Cx<T>>(worker, size);
        work = allocate<C>(worker, length), filter = allocate<C>(worker, length);
        for (Index i = 0; i < size; i++) {
            chirp[i] = scalar_phasor<T>(double(i * i % (2 * size)) / (2 * size));
            filter[i] = filter[(length - i) % length] =
                splat<Vec<T>>(conj(chirp[i]) * (T(1) / length));
        }
        padded->template run<FORWARD>(filter);
    }

    template <int Sign> void bluestein(C *x, const C *in) const {
        for (Index i = 0; i < size; i++) work[i] = signed_root<Sign>(in[i]) * chirp[i];
        memset(work + size, 0, (padded->size - size) * sizeof(C));
        padded->template run<FORWARD>(work);
        for (Index i = 0; i < padded->size; i++) work[i] = work[i] * filter[i];
        padded->template run<INVERSE>(work);
        for (Index i = 0; i < size; i++) x[i] = signed_root<Sign>(work[i] * chirp[i]);
    }

  public:
    Plan(Worker &worker, Index size) : size(size), passes(0), padded(nullptr) {
        Index rest = size;
        // Leaving 4 x 4 for last avoids a pass of radix 2.
        for (; rest % 8 == 0 && rest % 32 != 16; rest /= 8) radices[passes++] = 8;
        for (; rest % 4 == 0; rest /= 4) radices[passes++] = 4;
        for (int radix = 2; radix <= MAX_RADIX; radix++)
            for (; rest % radix == 0; rest /= radix) radices[passes++] = radix;
        if (rest > 1) {
            plan_bluestein(worker);
            return;
        }
        roots = phasor_table<T>(worker, size, 1.0 / size);
        work = allocate<C>(worker, size);
    }

    // x[k] = sum over n of in[n] exp(Sign j 2 pi n k / size); `in` may be `x`.
    template <int Sign> void run(C *x) const { run<Sign>(x, x); }
    template <int Sign> void run(C *x, const C *in) const {
        if (padded) return bluestein<Sign>(x, in);
        if (!passes) x[0] = in[0];
        Index stride = 1;
        for (int i = 0; i < passes; stride *= radices[i++]) {
            C *out = in == x && i < passes - 1 ? work : x;  // the last pass can work in place
            switch (radices[i]) {
                case 8:
                    pass<Sign, 8>(in, out, stride, 0);
                    break;
                case 4:
                    pass<Sign, 4>(in, out, stride, 0);
                    break;
                case 2:
                    pass<Sign, 2>(in, out, stride, 0);
                    break;
                case 3:
                    pass<Sign, 3>(in, out, stride, 0);
                    break;
                case 5:
                    pass<Sign, 5>(in, out, stride, 0);
                    break;
                case 7:
                    pass<Sign, 7>(in, out, stride, 0);
                    break;
                case 13:  // 5G's subcarrier counts are 12 times 52, 273 and the like
                    pass<Sign, 13>(in, out, stride, 0);
                    break;
                default:
                    pass<Sign, 0>(in, out, stride, radices[i]);
            }
            in = out;
        }
    }
};

template <class T> const void *new_plan(Worker &worker, Index size) {
    return &(*allocate<Plan<T>>(worker, 1) = Plan<T>(worker, size));
}

template <class T> void run_plan(const void *plan, int sign, void *out, const void *in) {
    const Plan<T> &typed = *(const Plan<T> *)plan;
    if (sign == FORWARD)
        typed.template run<FORWARD>((CVec<T> *)out, (const CVec<T> *)in);
    else
        typed.template run<INVERSE>((CVec<T> *)out, (const CVec<T> *)in);
}

}  // namespace

const void *FFT_PLAN(Worker *worker, int64_t size, bool is_double) {
    return is_double ? new_plan<double>(*worker, size) : new_plan<float>(*worker, size);
}

void FFT_RUN(const void *plan, bool is_double, int sign, void *out, const void *in) {
    is_double ? run_plan<double>(plan, sign, out, in) : run_plan<float>(plan, sign, out, in);
}
