#include "shared/elementary.hpp"
#include "signals/signals.h"

// Without their sign, bit patterns order like magnitudes, and NaN lies above infinity.
template <class T> static void run_peak(const PeakJob &job, Worker &worker) {
    using V = Vec<T>;
    FOR_EACH_TASK(chunk, worker) {
        const T *values = (const T *)job.values + chunk * SIGNAL_CHUNK;
        const Index count = smaller<Index>(SIGNAL_CHUNK, job.length - chunk * SIGNAL_CHUNK);
        Ints<V> peak = {};
        for (Index i = 0; i < count; i += LANES<T>)
            peak = larger(peak, Ints<V>(magnitude(load_some<V>(values + i, count - i))));
        for (int i = 1; i < LANES<T>; i++) peak[0] = larger(+peak[0], +peak[i]);
        job.peaks[chunk] = V(peak)[0];
    }
}
DEFINE_KERNEL(peak, PeakJob)
