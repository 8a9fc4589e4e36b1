#include "estimation/correlator.hpp"

namespace {

template <class T> struct MatrixSink {
    static constexpr Index HALF = LANES<T> / 2, LINE = 64;
    Cx<T> *out;
    Index rows, columns, first_doppler;
    char *tails;

    INLINE Cx<T> *at(Index delay, Index index) const {
        const Index doppler = first_doppler + index;
        return out + delay * columns + (doppler < 0 ? doppler + columns : doppler);
    }
    // A matrix larger than the cache is written in whole lines that bypass it. Rows are not
    // aligned, so each keeps its last line from one batch to the next.
    bool take_columns(const Columns<T> &batch) const {
        if (!tails) return false;
        constexpr Index ROWS = 8;  // staged together, so that their stores have landed when read
        Vec<T> staged[ROWS][LINE / VECTOR_BYTES + 16];
        const Index vectors = ceil_div(batch.count, HALF), bytes = batch.count * sizeof *out;
        const bool is_first = batch.first == batch.begin,
                   is_last = batch.first + batch.count == batch.end;
        for (Index top = 0; top < rows; top += ROWS) {
            const Index count = smaller(ROWS, rows - top);
            for (Index r = 0; r < count; r++) {
                memcpy(staged[r], tails + (top + r) * LINE, LINE);
                const Vec<T> *values = batch.values + batch.rows[top + r];
                for (Index i = 0; i < vectors; i++)
                    staged[r][LINE / VECTOR_BYTES + i] = values[i * batch.pitch];
            }
            for (Index r = 0; r < count; r++) {
                const char *source = (const char *)staged[r] + LINE;
                char *target = (char *)(out + (top + r) * columns + batch.first);
                Index done = -Index(uintptr_t(target) % LINE);
                if (is_first && done) memcpy(target, source, smaller(bytes, done += LINE));
                for (; done + LINE <= bytes; done += LINE) {
                    UNROLLED for (int i = 0; i < LINE; i += VECTOR_BYTES)
                        stream(target + done + i, load<Vec<float>>(source + done + i));
                }
                if (is_last && done < bytes) memcpy(target + done, source + done, bytes - done);
                if (!is_last) memcpy(tails + (top + r) * LINE, source + bytes - LINE, LINE);
            }
        }
        if (is_last) finish_streaming();
        return true;
    }
    INLINE void dopplers(Index delay, Index index, Vec<T> values, Index count) const {
        if (first_doppler + index >= 0 || first_doppler + index + HALF <= 0)
            return store_some(at(delay, index), values, count);
        for (Index i = 0; i < smaller(count, HALF); i++)
            *at(delay, index + i) = {values[2 * i], values[2 * i + 1]};
    }
    INLINE void delays(Index delay, Index index, Vec<T> values, Index count) const {
        Cx<T> *target = at(delay, index);
        for (Index i = 0; i < smaller(count, HALF); i++)
            memcpy(target + i * columns, (Cx<T> *)&values + i, sizeof *target);
    }
};

template <class T> void run_matched_filter(const MatchedFilterJob &job, Worker &worker) {
    const Search &search = job.search;
    const Correlator<T> correlator(worker, search);
    const bool is_large = search.first_doppler == 0 && search.delays * search.dopplers > 100000;
    char *tails = is_large ? allocate<char>(worker, search.delays * MatrixSink<T>::LINE) : nullptr;
    FOR_EACH_TASK(task, worker) {
        const Index frame = task / job.parts;
        const MatrixSink<T> sink = {(Cx<T> *)job.out + frame * search.delays * search.dopplers,
                                    search.delays, search.dopplers, search.first_doppler, tails};
        correlator.scan((const Cx<T> *)job.received + frame * search.length, task % job.parts,
                        job.parts, sink);
    }
}

}  // namespace
DEFINE_KERNEL(matched_filter, MatchedFilterJob)
