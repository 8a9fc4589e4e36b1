// The normal equations of a dense matrix; matrix.cpp says what a system does.
//
// With A = U^H U and X = U^-H, the inverse is X^H X. The Gram matrix and both triangles come from
// one product, of a few columns' conjugates with a strip of columns. All three lie as a `Plane`
// does, but a strip holds only the rows on its own side of the diagonal.
#pragma once

#include "detection/linear/blocks.hpp"
#include "detection/linear/linear.h"
#include "shared/plane.hpp"

namespace {

template <class T> class DenseSystem {
    using V = Vec<T>;
    using C = CVec<T>;
    static constexpr int W = LANES<T>;
    // A tile's sums fill half of the registers. DEPTH rows of a strip stay in the first cache, and
    // as many rows of a PANEL of columns in the second.
    static constexpr int TILE = VECTOR_BYTES == 64 ? 8 : W < 4 ? W : 4;
    static constexpr Index DEPTH = 14336 / sizeof(C), PANEL = 64;
    const EpJob &job;
    Worker &worker;
    const Index rows, size, strips, padded;
    const bool is_real;
    const Plane<T> chunk;  // of H's rows
    C *gram, *factor, *inverse_factor, *matched, *sums;
    T *ridges, *scales;  // the second is one over U's diagonal
    const Cx<T> *H = nullptr;
    bool is_reusable = false;  // X is that of this Gram matrix and `ridges` alone

    Index triangle() const { return strips * (strips + 1) / 2 * W; }
    // Both are indexed by the row.
    static C *upper(C *matrix, Index s) { return matrix + s * (s + 1) / 2 * W; }
    C *lower(Index s) const { return inverse_factor + s * padded - s * (s + 1) / 2 * W; }

    // out[i] += sign * the sum over rows k of conj(a[k], in lane first + i) b[k].
    static void add_tile(C *out, T sign, const C *a, Index first, const C *b, Index count) {
        C tile[TILE] = {};
        const T *left = (const T *)a + first;
        for (Index k = 0; k < count; k++, left += 2 * W) {
            const V re = b[k].re, im = b[k].im;
            UNROLLED for (int i = 0; i < TILE; i++) {
                tile[i].re = tile[i].re + re * left[i] + im * left[W + i];
                tile[i].im = tile[i].im + im * left[i] - re * left[W + i];
            }
        }
        UNROLLED for (int i = 0; i < TILE; i++)
            out[i] += tile[i] * sign;
    }

    void find_gram() {
        memset(gram, 0, triangle() * sizeof(C));
        for (Index top = 0; top < rows; top += DEPTH) {
            Plane<T> part = chunk;
            part.rows = smaller(DEPTH, rows - top), part.read(H + top * size, size);
            for (Index panel = 0; panel < padded; panel += PANEL) {
                checkpoint(worker);
                for (Index s = panel / W; s < strips; s++)
                    for (Index i = panel; i < smaller(panel + PANEL, (s + 1) * W); i += TILE)
                        add_tile(upper(gram, s) + i, 1, part.strip(i / W), i % W, part.strip(s),
                                 part.rows);
            }
        }
        for (Index i = 0; is_real && i < triangle(); i++) gram[i].im = V{};
    }

    // Both triangles obey Z[i] = (B[i] - the sum over k < i of conj(U[k, i]) Z[k]) / U[i, i], with
    // B = A or B = I. This takes the terms of rows `first` to `last` from the tile at row i.
    void eliminate(C *strip, Index i, Index first, Index last) const {
        if (first < last)
            add_tile(strip + i, -1, upper(factor, i / W) + first, i % W, strip + first,
                     last - first);
    }

    // Finishes the tile at row i, which lacks only its own rows' terms.
    template <bool IsDiagonal> void finish(C *strip, Index i) const {
        const C *above = upper(factor, i / W);
        for (Index row = i; row < i + TILE; row++) {
            C sum = strip[row];
            for (Index k = i; k < row; k++)
                subtract_product(sum, strip[k], conj(get_lane(above[k], row % W)));
            if (IsDiagonal) scales[row] = 1 / sqrt(larger(lane(sum.re, row % W), scales[row]));
            strip[row] = sum * scales[row];
            if (IsDiagonal) strip[row] = strip[row] * (T(1) - first_lanes<T>(row % W));
        }
    }

    void factorize() const {
        memset(inverse_factor, 0, triangle() * sizeof(C));
        for (Index i = 0; i < padded; i++) {
            T &diagonal = lane(upper(factor, i / W)[i].re, i % W);
            // The margin keeps a singular matrix positive definite despite rounding.
            const T margin = larger(diagonal * by_precision<T>(2e-6, 4e-15), T(1e-24));
            diagonal += scales[i] = i < size ? larger(ridges[i], margin) : 1;  // the least pivot
            lane(lower(i / W)[i].re, i % W) = 1;
        }
        for (Index panel = 0; panel < padded; panel += PANEL) {
            const Index end = smaller(panel + PANEL, padded);
            for (Index top = 0; top < panel; top += DEPTH) {
                checkpoint(worker);
                const Index last = smaller(top + DEPTH, panel);
                for (Index s = 0; s < strips; s++)
                    for (Index i = panel; i < end; i += TILE)
                        i < (s + 1) * W ? eliminate(upper(factor, s), i, top, last)
                                        : eliminate(lower(s), i, larger(top, s * W), last);
            }
            for (Index s = panel / W; s < strips; s++)
                for (Index i = panel; i < smaller(end, (s + 1) * W); i += TILE) {
                    C *strip = upper(factor, s);
                    eliminate(strip, i, panel, i);
                    i / W == s ? finish<true>(strip, i) : finish<false>(strip, i);
                }
            for (Index s = 0; s * W < end; s++)
                for (Index first = larger(panel, s * W), i = first; i < end; i += TILE)
                    eliminate(lower(s), i, first, i), finish<false>(lower(s), i);
        }
    }

    // x = U^-H (x + H^H y). A product with X would lose the digits of U's condition number.
    void substitute_forward(Cx<T> *x) const {
        for (Index s = 0; s < strips; s++) {
            const C *strip = upper(factor, s);
            C rest = load_complex(x + s * W, size - s * W) + matched[s];
            for (Index k = 0; k < s * W; k++) subtract_product(rest, conj(strip[k]), x[k]);
            for (Index k = s * W; k < smaller(size, (s + 1) * W); k++)
                subtract_product(rest, conj(strip[k]), x[k] = get_lane(rest, k % W) * scales[k]);
        }
    }

    // x = U^-1 x
    void substitute_back(Cx<T> *x) const {
        memset(sums, 0, padded * sizeof(C));
        for (Index s = strips - 1; s >= 0; s--) {
            const C *strip = upper(factor, s);
            C known = {};
            for (Index k = smaller(size, (s + 1) * W) - 1; k >= s * W; k--) {
                x[k] = (x[k] - cast<T>(sum_lanes(sums[k] + strip[k] * known))) * scales[k];
                set_lane(known, k % W, x[k]);
            }
            for (Index k = 0; k < s * W; k++) add_product(sums[k], strip[k], known);
        }
    }

  public:
    DenseSystem(const EpJob &job, Worker &worker, bool is_real)
        : job(job),
          worker(worker),
          rows(job.problem.observed),
          size(job.problem.cells),
          strips(ceil_div(size, W)),
          padded(strips * W),
          is_real(is_real),
          chunk(worker, smaller(DEPTH, rows), size),
          gram(allocate<C>(worker, triangle())),
          factor(allocate<C>(worker, triangle())),
          inverse_factor(allocate<C>(worker, triangle())),
          matched(allocate<C>(worker, strips)),
          sums(allocate<C>(worker, padded)),
          ridges(allocate<T>(worker, size)),
          scales(allocate<T>(worker, padded)) {}

    void observe(Index frame) {
        const Cx<T> *matrix = (const Cx<T> *)job.dense + frame * job.dense_stride;
        if (matrix != H) H = matrix, is_reusable = false, find_gram();
        const Cx<T> *y = (const Cx<T> *)job.problem.y + frame * rows;
        memset(matched, 0, strips * sizeof(C));
        for (Index k = 0; k < rows; k++)
            for (Index s = 0; s < strips; s++)
                add_product(matched[s], conj(load_complex(H + k * size + s * W, size - s * W)),
                            y[k]);
        for (Index s = 0; is_real && s < strips; s++) matched[s].im = V{};
    }

    Cx<T> gram_at(Index i, Index j) const { return conj(get_lane(upper(gram, i / W)[j], i % W)); }

    void solve(const T *ridge, const Blocks<T> *added, Cx<T> *x, T *diagonal) {
        if (added || !is_reusable || memcmp(ridge, ridges, size * sizeof(T))) {
            memcpy(ridges, ridge, size * sizeof(T)), memcpy(factor, gram, triangle() * sizeof(C));
            if (added)
                added->for_each([&](Index i, Index j, Cx<T> value) {
                    C &entry = upper(factor, i / W)[j];
                    set_lane(entry, i % W, get_lane(entry, i % W) + conj(value));
                });
            factorize(), is_reusable = !added;
        }
        substitute_forward(x), substitute_back(x);
        for (Index s = 0; s < strips; s++) {
            V energy = {};
            for (Index k = s * W; k < size; k++) energy += norm(lower(s)[k]);
            store_some(diagonal + s * W, energy, size - s * W);
        }
    }

    Cx<T> inverse_at(Index i, Index j) const {
        const C *left = lower(i / W), *right = lower(j / W);
        Cx<T> sum = {};
        for (Index k = i; k < size; k++)
            add_product(sum, conj(get_lane(left[k], i % W)), get_lane(right[k], j % W));
        return sum;
    }
};

}  // namespace
