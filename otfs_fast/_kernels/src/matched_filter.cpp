#include "correlator.hpp"

namespace {

template <class T> struct MatrixSink {
    static constexpr Index HALF = LANES<T> / 2;
    Cx<T> *out;
    Index columns, first_doppler;

    INLINE Cx<T> *at(Index delay, Index index) const {
        const Index doppler = first_doppler + index;
        return out + delay * columns + (doppler < 0 ? doppler + columns : doppler);
    }
    INLINE void dopplers(Index delay, Index index, Vec<T> values, Index count) const {
        if (first_doppler + index >= 0 || first_doppler + index + HALF <= 0) return store_some(at(delay, index), values, count);
        for (Index i = 0; i < smaller(count, HALF); i++) *at(delay, index + i) = {values[2 * i], values[2 * i + 1]};
    }
    INLINE void delays(Index delay, Index index, Vec<T> values, Index count) const {
        Cx<T> *target = at(delay, index);
        for (Index i = 0; i < smaller(count, HALF); i++) memcpy(target + i * columns, (Cx<T> *)&values + i, sizeof *target);
    }
};

template <class T> void run_matched_filter(const MatchedFilterJob &job, Worker &worker) {
    const Search &search = job.search;
    const Correlator<T> correlator(worker, search);
    FOR_EACH_TASK(task, worker) {
        const Index frame = task / job.parts;
        const MatrixSink<T> sink = {(Cx<T> *)job.out + frame * search.delays * search.dopplers, search.dopplers, search.first_doppler};
        correlator.scan((const Cx<T> *)job.received + frame * search.length, task % job.parts, job.parts, sink);
    }
}

}  // namespace
DEFINE_KERNEL(matched_filter, MatchedFilterJob)
