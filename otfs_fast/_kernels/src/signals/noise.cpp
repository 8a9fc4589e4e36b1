#include "shared/random.hpp"
#include "signals/signals.h"

template <class T> static void run_add_noise(const NoiseJob &job, Worker &worker) {
    constexpr Index BLOCK = 256;
    const Index chunks = ceil_div(job.length, SIGNAL_CHUNK);
    alignas(64) uint32_t words[2 * BLOCK];
    FOR_EACH_TASK(task, worker) {
        const Index row = task / chunks, begin = task % chunks * SIGNAL_CHUNK;
        const Index end = smaller<Index>(begin + SIGNAL_CHUNK, job.length);
        const Cx<T> *signal = (const Cx<T> *)job.signal + row * job.length;
        Cx<T> *out = (Cx<T> *)job.out + row * job.length;
        const T deviation = T(sqrt(job.noise_var[row]));
        const RandomStream stream(job.streams, row);
        for (Index block = begin; block < end; block += BLOCK) {
            const Index count = smaller(BLOCK, end - block);
            stream.fill(words, 2 * block, 2 * round_up(count, 16));
            for (Index i = 0; i < count; i += LANES<T>) {
                prefetch(signal + smaller(block + i + BLOCK, job.length - 1));
                prefetch(signal + smaller(block + i + BLOCK + LANES<T> / 2, job.length - 1));
                const uint32_t *pair = words + i / 16 * 32 + i % 16;
                CVec<T> noise = complex_normal<T>(load_words<T>(pair), load_words<T>(pair + 16));
                store_complex(out + block + i,
                              load_complex(signal + block + i, count - i) + noise * deviation,
                              count - i);
            }
        }
    }
}
DEFINE_KERNEL(add_noise, NoiseJob)
