// Preconditioned conjugate gradients on (H^H H + ridge) u = H^H e, for flat arrays of vectors.
#pragma once

#include "shared/simd.hpp"

namespace {

constexpr Index MAX_STEPS = 1000;

// The sum of a vector for each index, in blocks so that single precision does not pile up errors.
template <class T, class Term> INLINE double sum_over(Index count, Term term) {
    double total = 0;
    for (Index first = 0; first < count; first += 1024) {
        Vec<T> even = {}, odd = {};
        const Index end = smaller(first + 1024, count);
        Index i = first;
        for (; i + 2 <= end; i += 2) even += term(i), odd += term(i + 1);
        if (i < end) even += term(i);
        total += sum_lanes(even + odd);
    }
    return total;
}

// A system has `multiply(p, out)`, which applies H^H H + ridge and returns p^H out; and
// `precondition(r, out)`, which returns r^H out.
template <class T> struct Gradients {
    using C = CVec<T>;
    const Index size;
    C *solution, *residual, *direction, *product, *preconditioned;

    Gradients(Worker &worker, Index size)
        : size(size),
          solution(allocate<C>(worker, size)),
          residual(allocate<C>(worker, size)),
          direction(allocate<C>(worker, size)),
          product(allocate<C>(worker, size)),
          preconditioned(allocate<C>(worker, size)) {}

    // Takes the right side in `residual`, and returns whether `left` came down to `enough`, or
    // by the factor `reduction`. The last preconditioned residual is added to the solution, which
    // costs no product.
    template <class System>
    bool solve(System &system, double enough, double reduction, Worker &worker) {
        C *__restrict u = solution, *__restrict r = residual, *__restrict p = direction;
        const C *__restrict q = product, *z = direction;
        const Index n = size;
        // r^H P r: about the squared error, in the norm of the system.
        double left = system.precondition(r, p);
        // Past the second factor, rounding is all that is left.
        enough = larger(enough, left * larger<double>(reduction, by_precision<T>(1e-12, 1e-28)));
        if (!(left > enough)) return memcpy(u, z, n * sizeof(C)), true;
        z = preconditioned;
        for (Index steps = 1;; steps++) {
            checkpoint(worker);
            const double curvature = system.multiply(p, product), before = left;
            const T step = curvature > 0 ? T(left / curvature) : 0;
            for (Index i = 0; i < n; i++) r[i] -= q[i] * step;
            left = system.precondition(r, preconditioned);
            const bool is_done = !(left > enough) || steps == MAX_STEPS || step == 0;
            if (steps == 1) memset(u, 0, n * sizeof(C));
            if (is_done) {
                const T last = left <= enough;  // or it could be far larger than the solution
                for (Index i = 0; i < n; i++) u[i] += p[i] * step + z[i] * last;
                return left <= enough;
            }
            const T kept = T(left / before);
            for (Index i = 0; i < n; i++) u[i] += p[i] * step, p[i] = z[i] + p[i] * kept;
        }
    }
};

}  // namespace
