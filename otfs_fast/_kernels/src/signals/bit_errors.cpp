#include "shared/simd.hpp"
#include "signals/signals.h"

static void run_bit_errors(const BitErrorsJob &job, Worker &worker) {
    constexpr Index BLOCK = 2048;  // its count fits 16 bits
    FOR_EACH_TASK(frame, worker) {
        const uint16_t *sent = job.sent + frame * job.length,
                       *found = job.found + frame * job.length;
        int64_t total = 0;
        for (Index begin = 0; begin < job.length; begin += BLOCK) {
            uint16_t count = 0;
            for (Index i = begin, end = smaller(begin + BLOCK, job.length); i < end; i++) {
                uint16_t x = sent[i] ^ found[i];
                x -= x >> 1 & 0x5555;
                x = (x & 0x3333) + (x >> 2 & 0x3333);
                x = (x + (x >> 4)) & 0x0f0f;
                count += (x + (x >> 8)) & 0x1f;
            }
            total += count;
        }
        job.errors[frame] = total;
    }
}
DEFINE_PLAIN_KERNEL(bit_errors, BitErrorsJob)
