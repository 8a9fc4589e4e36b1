// The coefficients' covariance where only some slots have pilots.
//
// Those slots cannot tell all Doppler functions apart, so the information is kept whole across
// them. Antennas and delay functions count as orthogonal, and the latter are the SIMD lanes.
#pragma once

#include "detection/linear/small_matrix.hpp"
#include "estimation/bem/expansion.hpp"

namespace {

class CoupledSlots {
    using V = Vec<double>;
    using C = CVec<double>;
    static constexpr int W = LANES<double>;
    const Basis &basis;
    Worker &worker;
    const Index n_tx, vectors;
    SmallMatrix<double> *const matrices;  // antennas x vectors
    V *const roots;                       // of the priors: antennas x vectors x Doppler functions
    C *const column;
    Index count = 0;  // Doppler functions in use

    // `visit(lane, k)` for each coefficient `k` of one matrix's Doppler function `q`.
    template <class Visit> void each_lane(Index matrix, Index q, Visit visit) const {
        const Index tx = matrix / vectors, first = matrix % vectors * W;
        for (Index i = 0; i < smaller<Index>(W, basis.delays - first); i++)
            visit(i, (tx * basis.delays + first + i) * basis.dopplers + q);
    }

    double information(const double *by_slot, Index q, Index r) const {
        double sum = 0;
        for (Index p = 0; p < basis.terms; p++) {
            const double *term = basis.doppler_basis + p * basis.dopplers * basis.N;
            for (Index n = 0; n < basis.N; n++)
                sum += by_slot[n] * term[q * basis.N + n] * term[r * basis.N + n];
        }
        return sum;
    }

  public:
    CoupledSlots(const FitJob &job, Worker &worker)
        : basis(job.basis),
          worker(worker),
          n_tx(job.n_tx),
          vectors(ceil_div(basis.delays, W)),
          matrices(allocate<SmallMatrix<double>>(worker, n_tx * vectors)),
          roots(allocate<V>(worker, n_tx * vectors * basis.dopplers)),
          column(allocate<C>(worker, basis.dopplers)) {
        for (Index i = 0; i < n_tx * vectors; i++)
            matrices[i] = SmallMatrix<double>(worker, basis.dopplers);
    }

    struct Trace {
        double error, effective;  // the covariance's, and the effective number of unknowns
    };

    // One antenna's first `dopplers` functions, from each slot's information about its gain.
    Trace factorize(Index tx, const double *priors, Index dopplers, const double *by_slot) {
        const Index first = tx * vectors, end = first + vectors;
        count = dopplers;
        for (Index q = 0; q < count; q++) {
            checkpoint_every(16, q, worker);
            for (Index i = first; i < end; i++) {
                V &root = roots[i * count + q] = V{};
                each_lane(i, q, [&](Index d, Index k) { lane(root, d) = sqrt(priors[k]); });
            }
            for (Index r = 0; r <= q; r++) {
                const double entry = information(by_slot, q, r);
                for (Index i = first; i < end; i++)
                    matrices[i].matrix[q * count + r] = {
                        roots[i * count + q] * roots[i * count + r] * entry, V{}};
            }
        }
        Trace trace = {};
        for (Index i = first; i < end; i++) {
            checkpoint(worker);
            matrices[i].factorize(count);
            for (Index q = 0; q < count; q++) {
                const auto shares = matrices[i].shares(count, q);
                const V root = roots[i * count + q];
                trace.error += sum_lanes(root * root * shares.unexplained);
                trace.effective += sum_lanes(shares.explained);
            }
        }
        return trace;
    }

    // The covariance times `in`. Coefficients that are not in use are left as they are.
    void multiply(const Coefficient *in, Coefficient *out) const {
        for (Index i = 0; i < n_tx * vectors; i++) {
            for (Index q = 0; q < count; q++) {
                C given = {};
                each_lane(i, q, [&](Index d, Index k) { set_lane(given, d, in[k]); });
                column[q] = given * roots[i * count + q];
            }
            matrices[i].solve(count, column);
            for (Index q = 0; q < count; q++) {
                const C found = column[q] * roots[i * count + q];
                each_lane(i, q, [&](Index d, Index k) { out[k] = get_lane(found, d); });
            }
        }
    }
};

}  // namespace
