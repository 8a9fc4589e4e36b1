// Small Hermitian matrices, one in each lane: antennas in a cell, or a few neighbouring cells.
#pragma once

#include "shared/simd.hpp"

namespace {

// For the positive semidefinite S, whose lower triangle is in `matrix` (n x n), this works on
// I + S = F D F^H. The identity is kept apart, so that a tiny S does not drown in rounding.
template <class T> struct SmallMatrix {
    using V = Vec<T>;
    using C = CVec<T>;
    C *matrix, *row;
    V *inverse_pivots, *excess;  // 1 / D, and D - 1

    SmallMatrix(Worker &worker, Index largest)
        : matrix(allocate<C>(worker, largest * largest)),
          row(allocate<C>(worker, largest)),
          inverse_pivots(allocate<V>(worker, largest)),
          excess(allocate<V>(worker, largest)) {}

    // Leaves the inverse of F below the diagonal.
    void factorize(Index n) const {
        C *__restrict scaled = row;
        for (Index i = 0; i < n; i++) {
            C *own = matrix + i * n;
            V rest = own[i].re;
            for (Index j = 0; j < i; j++) {
                const C *other = matrix + j * n;
                C straight = own[j], crossed = {};
                for (Index k = 0; k < j; k++)
                    straight -= scaled[k] * other[k].re, crossed += scaled[k] * other[k].im;
                scaled[j] = {straight.re - crossed.im, straight.im + crossed.re};
                rest -= dot(scaled[j], own[j] = scaled[j] * inverse_pivots[j]);
            }
            excess[i] = larger(rest, own[i].re * by_precision<T>(1e-7, 1e-15));
            inverse_pivots[i] = T(1) / (T(1) + excess[i]);
        }
        for (Index i = 1; i < n; i++) {
            C *own = matrix + i * n;
            for (Index j = 0; j < i; j++) {
                C straight = own[j], crossed = {};
                for (Index k = j + 1; k < i; k++) {
                    const C entry = matrix[k * n + j];
                    straight += own[k] * entry.re, crossed += own[k] * entry.im;
                }
                own[j] = {crossed.im - straight.re, -crossed.re - straight.im};
            }
        }
    }

    void solve(Index n, C *x) const {
        for (Index i = n - 1; i >= 0; i--) {
            C sum = x[i];
            for (Index j = 0; j < i; j++) add_product(sum, matrix[i * n + j], x[j]);
            x[i] = sum * inverse_pivots[i];
        }
        for (Index i = 1; i < n; i++)
            for (Index j = 0; j < i; j++) add_product(x[j], conj(matrix[i * n + j]), x[i]);
    }

    // Entry (i, i) of the inverse, and one less that.
    struct Shares {
        V unexplained, explained;
    };
    INLINE Shares shares(Index n, Index i) const {
        V others = {};
        for (Index k = i + 1; k < n; k++) others += norm(matrix[k * n + i]) * inverse_pivots[k];
        const V own = excess[i] * inverse_pivots[i];
        return {inverse_pivots[i] + others,
                larger(own - others, own * by_precision<T>(1e-6, 1e-14))};
    }

    // Entry (i, j) of the inverse, for j <= i.
    INLINE C inverse(Index n, Index i, Index j) const {
        C sum = i == j ? C{inverse_pivots[i], V{}} : matrix[i * n + j] * inverse_pivots[i];
        for (Index k = i + 1; k < n; k++)
            add_product(sum, matrix[k * n + j] * inverse_pivots[k], conj(matrix[k * n + i]));
        return sum;
    }
};

}  // namespace
