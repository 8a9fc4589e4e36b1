// Hermitian systems stored by envelope: row i holds columns first[i] to i. That covers a band,
// a cyclic band (its last rows are long) and leakage between slots, and the factor fills
// nothing outside it. L is a scalar, or a vector with one system per lane.
#pragma once

#include "simd.hpp"

namespace {

template <class L> class Envelope {
    using C = Cx<L>;
    Worker &worker;
    const Index size;
    const int32_t *first;
    Index *origins;  // entry (i, j) is at origins[i] + j
    int32_t *below;
    C *scratch, *sums;
    Index period;  // rows between checkpoints

  public:
    Index entries = 0;

    Envelope(Worker &worker, Index size, const int32_t *first)
        : worker(worker), size(size), first(first), origins(allocate<Index>(worker, size)),
          below(allocate<int32_t>(worker, size)), scratch(allocate<C>(worker, size)), sums(allocate<C>(worker, size)) {
        for (Index i = 0; i < size; i++) origins[i] = entries - first[i], entries += i - first[i] + 1;
        period = entries > 64 * size ? 1 : 256;
    }

    // Adds one row of A to A^H A and to A^H y. Negative columns are skipped; columns may repeat.
    INLINE void accumulate(C *gram, C *matched, const int32_t *columns, const C *values, Index count, C y) const {
        for (Index a = 0; a < count; a++) {
            const Index i = columns[a];
            if (i < 0) continue;
            const C left = conj(values[a]);
            add_product(matched[i], left, y);
            gram[origins[i] + i].re += norm(left);
            for (Index b = a + 1; b < count; b++) {
                const Index j = columns[b];
                if (j < 0) continue;
                if (j < i) add_product(gram[origins[i] + j], left, values[b]);
                else if (j > i) add_product(gram[origins[j] + i], conj(values[b]), conj(left));
                else gram[origins[i] + i].re += dot(values[a], values[b]) * Element<L>(2);
            }
        }
    }

    // gram + diag(Re ridge) = F D F^H, with 1 / D on the diagonal of `factor`.
    void factorize(const C *gram, const C *ridge, C *factor) const {
        using T = Element<L>;
        C *scaled = scratch;  // row i of F D
        for (Index i = 0; i < size; i++) {
            if ((i & (period - 1)) == period - 1) checkpoint(worker);
            const Index origin = origins[i], begin = first[i];
            // The margin keeps a singular matrix positive definite despite rounding.
            const L diagonal = gram[origin + i].re, margin = diagonal * by_precision<T>(2e-6, 4e-15);
            const L least = larger(larger(ridge[i].re, margin), splat<L>(1e-24));
            L pivot = diagonal + least;
            for (Index j = begin; j < i; j++) {
                const Index other = origins[j];
                C straight = gram[origin + j], crossed = {};
                for (Index k = larger<Index>(begin, first[j]); k < j; k++) {
                    const C a = scaled[k], b = factor[other + k];
                    straight -= a * b.re, crossed += a * b.im;
                }
                const C sum = scaled[j] = {straight.re - crossed.im, straight.im + crossed.re};
                const C entry = factor[origin + j] = sum * factor[other + j].re;
                pivot -= dot(sum, entry);
            }
            factor[origin + i] = {T(1) / larger(pivot, least), L{}};
        }
    }

    void solve(const C *factor, C *x) const {
        for (Index i = 0; i < size; i++) {
            C sum = x[i];
            for (Index j = first[i], origin = origins[i]; j < i; j++) subtract_product(sum, factor[origin + j], x[j]);
            x[i] = sum;
        }
        for (Index i = 0; i < size; i++) x[i] = x[i] * factor[origins[i] + i].re;
        for (Index i = size - 1; i > 0; i--) {
            const C known = x[i];
            for (Index j = i - 1, origin = origins[i]; j >= first[i]; j--) subtract_product(x[j], conj(factor[origin + j]), known);
        }
    }

    // Overwrites the factor with the inverse's entries in the envelope (Takahashi's recurrence).
    void invert(C *factor, C *diagonal) const {
        C *column = scratch;
        Index count = 0;  // rows below j that reach column j, from the bottom up
        for (Index j = size - 1; j >= 0; j--) {
            if ((j & (period - 1)) == period - 1) checkpoint(worker);
            Index kept = 0;
            for (Index a = 0; a < count; a++)
                if (first[below[a]] <= j) below[kept++] = below[a];
            for (Index a = 0; a < kept; a++) {
                const Index i = below[a];
                const C entry = column[a] = factor[origins[i] + j];
                C sum = entry * -factor[origins[i] + i].re;
                for (Index b = 0; b < a; b++) {
                    const C inverse = factor[origins[below[b]] + i];
                    subtract_product(sums[b], inverse, entry);
                    subtract_product(sum, conj(inverse), column[b]);
                }
                sums[a] = sum;
            }
            L total = factor[origins[j] + j].re;
            for (Index a = 0; a < kept; a++) total -= dot(factor[origins[below[a]] + j] = sums[a], column[a]);
            diagonal[j] = factor[origins[j] + j] = {total, L{}};
            below[kept] = int32_t(j), count = kept + 1;
        }
    }
};

}  // namespace
