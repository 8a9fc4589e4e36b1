#include "radio/radio.h"
#include "shared/simd.hpp"

namespace {

template <class T> void run_resample(const ResampleJob &job, Worker &worker) {
    constexpr Index W = LANES<T>;
    const Index whole = job.down / job.up, part = job.down % job.up;
    FOR_EACH_TASK(antenna, worker) {
        const Cx<T> *samples = (const Cx<T> *)job.samples + antenna * job.length;
        Cx<T> *out = (Cx<T> *)job.out + antenna * job.out_length;
        Index first = job.time / job.up, phase = job.time % job.up;
        for (Index m = 0; m < job.out_length; m++) {
            checkpoint_every(4096, m, worker);
            const T *taps = (const T *)job.taps + phase * job.tap_count;
            CVec<T> sum = {};
            for (Index k = 0; k < job.tap_count; k += W)
                sum += load_complex(samples + first + k, W) * load<Vec<T>>(taps + k);
            out[m] = cast<T>(sum_lanes(sum));
            first += whole, phase += part;
            if (phase >= job.up) first++, phase -= job.up;
        }
    }
}

}  // namespace

DEFINE_KERNEL(resample, ResampleJob)
