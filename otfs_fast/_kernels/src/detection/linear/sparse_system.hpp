// The normal equations of a sparse matrix, in an envelope; matrix.cpp says what a system does.
// A cell's antennas must lie in their order, and within each other's envelope, to be coupled.
#pragma once

#include "detection/linear/blocks.hpp"
#include "detection/linear/envelope.hpp"
#include "detection/linear/linear.h"

namespace {

template <class T> class SparseSystem {
    const EpJob &job;
    Worker &worker;
    const Index size;
    const bool is_real;
    const int32_t *positions;
    const Envelope<T> envelope;
    Cx<T> *gram, *factor, *matched, *ridges, *unknowns;
    bool has_gram = false;

    Index place(Index i, Index j) const { return envelope.place(positions[i], positions[j]); }

    void find_gram() const {
        const SparseModel &H = job.sparse;
        for (Index row = 0; row < job.problem.observed; row++) {
            checkpoint(worker);
            envelope.accumulate(gram, matched, H.indices + H.starts[row],
                                (const Cx<T> *)H.values + H.starts[row],
                                H.starts[row + 1] - H.starts[row], {});
        }
        for (Index i = 0; is_real && i < envelope.entries; i++) gram[i].im = 0;
    }

  public:
    SparseSystem(const EpJob &job, Worker &worker, bool is_real)
        : job(job),
          worker(worker),
          size(job.problem.cells),
          is_real(is_real),
          positions(job.positions),
          envelope(worker, size, job.envelope),
          gram(allocate<Cx<T>>(worker, envelope.entries)),
          factor(allocate<Cx<T>>(worker, envelope.entries)),
          matched(allocate<Cx<T>>(worker, size)),
          ridges(allocate<Cx<T>>(worker, size)),
          unknowns(allocate<Cx<T>>(worker, size)) {}

    void observe(Index frame) {
        if (!has_gram) has_gram = true, find_gram();
        const SparseModel &H = job.sparse;
        const Cx<T> *y = (const Cx<T> *)job.problem.y + frame * job.problem.observed;
        memset(matched, 0, size * sizeof *matched);
        for (Index row = 0; row < job.problem.observed; row++)
            for (Index i = H.starts[row]; i < H.starts[row + 1]; i++)
                add_product(matched[H.indices[i]], conj(((const Cx<T> *)H.values)[i]), y[row]);
        for (Index i = 0; is_real && i < size; i++) matched[i].im = 0;
    }

    Cx<T> gram_at(Index i, Index j) const { return gram[place(i, j)]; }

    void solve(const T *ridge, const Blocks<T> *added, Cx<T> *x, T *diagonal) const {
        for (Index i = 0; i < size; i++) {
            const Index at = positions[i];
            ridges[at].re = ridge[i], unknowns[at] = x[i] + matched[at];
        }
        if (added) {
            memcpy(factor, gram, envelope.entries * sizeof *gram);
            added->for_each([&](Index i, Index j, Cx<T> value) { factor[place(i, j)] += value; });
        }
        envelope.factorize(added ? factor : gram, ridges, factor);
        envelope.solve(factor, unknowns);
        envelope.invert(factor, ridges);
        for (Index i = 0; i < size; i++)
            x[i] = unknowns[positions[i]], diagonal[i] = ridges[positions[i]].re;
    }

    Cx<T> inverse_at(Index i, Index j) const { return factor[place(i, j)]; }
};

}  // namespace
