// Unnormalized FFTs of any length, one independent transform per SIMD lane. The passes are in
// fft.cpp, so that they are compiled once for each instruction set and not once for each kernel.
#pragma once

#include "shared/elementary.hpp"

#define FFT_PLAN OTFS_NAME(fft_plan, OTFS_VARIANT)
#define FFT_RUN OTFS_NAME(fft_run, OTFS_VARIANT)

struct FftWeights {
    const void *gains, *window;
    bool adds;
};

extern "C" const void *FFT_PLAN(Worker *worker, int64_t size, bool is_double, bool is_weighted);
extern "C" void FFT_RUN(const void *plan, bool is_double, int sign, void *out, const void *in,
                        const FftWeights *weights);

namespace {

constexpr int FORWARD = -1, INVERSE = 1;

template <class T> class Fft {
    const void *plan;

  public:
    Fft(Worker &worker, Index size, bool is_weighted = false)
        : plan(FFT_PLAN(&worker, size, sizeof(T) == 8, is_weighted)) {}

    // x[k] = sum over n of in[n] exp(Sign j 2 pi n k / size); `in` may be `x`.
    template <int Sign> void run(CVec<T> *x, const CVec<T> *in) const {
        FFT_RUN(plan, sizeof(T) == 8, Sign, x, in, nullptr);
    }
    template <int Sign> void run(CVec<T> *x) const { run<Sign>(x, x); }

    // If it `is_weighted`: the INVERSE way, x (+)= window IFFT(gains in), and the FORWARD way its
    // adjoint. `in` is not `x`. Either weight may be null, but it `adds` only with the later one.
    template <int Sign>
    void run(CVec<T> *x, const CVec<T> *in, const CVec<T> *gains, const T *window,
             bool adds) const {
        const FftWeights weights = {gains, window, adds};
        FFT_RUN(plan, sizeof(T) == 8, Sign, x, in, &weights);
    }
};

}  // namespace
