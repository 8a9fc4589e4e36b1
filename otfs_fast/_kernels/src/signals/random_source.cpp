#include "shared/random.hpp"
#include "signals/signals.h"

static void run_random_words(const WordsJob &job, Worker &worker) {
    FOR_EACH_TASK(frame, worker)
        RandomStream(job.streams, frame).fill(job.words + frame * job.length, 0, job.length);
}
DEFINE_PLAIN_KERNEL(random_words, WordsJob)

template <class T> static void run_random_symbols(const SourceJob &job, Worker &worker) {
    const Index length = job.length, word_count = ceil_div(length, 2);
    const Cx<T> *points = (const Cx<T> *)job.points;
    const uint16_t mask = (1 << job.bits) - 1;
    uint32_t *words = allocate<uint32_t>(worker, round_up(word_count, WORD_CHUNK));
    FOR_EACH_TASK(frame, worker) {
        RandomStream(job.streams, frame).fill(words, 0, word_count);
        uint16_t *__restrict labels = job.labels + frame * length;
        Cx<T> *__restrict symbols = (Cx<T> *)job.symbols + frame * length;
        for (Index i = 0; i < length; i++)
            labels[i] = load<uint16_t>((const char *)words + 2 * i) & mask;
        UNROLLED_BY_8 for (Index i = 0; i < length; i++)
            memcpy(symbols + i, points + labels[i], sizeof *points);
    }
}
DEFINE_KERNEL(random_symbols, SourceJob)
