#include "shared/elementary.hpp"
#include "signals/signals.h"

// Without their sign, bit patterns order like magnitudes, and NaN lies above infinity.
template <class T> static void run_peak(const PeakJob &job, Worker &worker) {
    using V = Vec<T>;
    FOR_EACH_TASK(chunk, worker) {
        const T *values = (const T *)job.values + chunk * SIGNAL_CHUNK;
        const Index count = smaller<Index>(SIGNAL_CHUNK, job.length - chunk * SIGNAL_CHUNK);
        Ints<V> peak = {};
        const Index whole = count - count % LANES<T>;
        UNROLLED_BY_4 for (Index i = 0; i < whole; i += LANES<T>) {
            prefetch((const char *)(values + i) + 2048);  // the hardware's stops at each page
            peak = larger(peak, Ints<V>(magnitude(load<V>(values + i))));
        }
        peak = larger(peak, Ints<V>(magnitude(load_some<V>(values + whole, count - whole))));
        for (int i = 1; i < LANES<T>; i++) peak[0] = larger(+peak[0], +peak[i]);
        job.peaks[chunk] = V(peak)[0];
    }
}
DEFINE_KERNEL(peak, PeakJob)
