// The coefficients' covariance where several antennas' embedded pilots differ only by their row.
//
// Fractional delays give each pilot tails, which reach the others' rows and look alike there. So
// the information is kept whole across those antennas and the delay functions. Doppler functions
// count as orthogonal, and are the SIMD lanes.
#pragma once

#include "detection/linear/small_matrix.hpp"
#include "estimation/bem/expansion.hpp"

namespace {

class CoupledPilots {
    using V = Vec<double>;
    using C = CVec<double>;
    static constexpr int W = LANES<double>;
    const FitJob &job;
    const Basis &basis;
    Worker &worker;
    const Index row_vectors;
    C *const responses, *const weighted;

    // Unknown i is a delay function of one of the antennas; `functions[i]` counts those of all.
    struct Group {
        Index count, *functions;
        SmallMatrix<double> *matrices;  // for each vector of Doppler functions
        V *roots;                       // of the priors: vectors x count
    } *groups;
    Index group_count = 0, vectors = 0;
    C *column;

    // `visit(q, k)` for each lane of vector `v` that holds a coefficient `k` of this function.
    template <class Visit> void each_lane(Index function, Index v, Visit visit) const {
        for (Index q = 0; q < smaller<Index>(W, basis.dopplers - v * W); q++)
            visit(q, function * basis.dopplers + v * W + q);
    }

    void write_information(const Group &group, const double *row_weights,
                           const double *from_data) const {
        const Index n = group.count;
        for (Index i = 0; i < n; i++) {
            checkpoint_every(16, i, worker);
            const C *own = responses + group.functions[i] * row_vectors;
            for (Index r = 0; r < row_vectors; r++)
                weighted[r] = conj(own[r]) * load_some<V>(row_weights + r * W, basis.M - r * W);
            for (Index j = 0; j <= i; j++) {
                const C *other = responses + group.functions[j] * row_vectors;
                C sum = {};
                for (Index r = 0; r < row_vectors; r++) add_product(sum, weighted[r], other[r]);
                Coefficient entry = sum_lanes(sum);
                if (i == j) entry.re += from_data[group.functions[i] / basis.delays];
                for (Index v = 0; v < vectors; v++)
                    group.matrices[v].matrix[i * n + j] =
                        splat<V>(entry) * (group.roots[v * n + i] * group.roots[v * n + j]);
            }
        }
    }

  public:
    CoupledPilots(const FitJob &job, Worker &worker)
        : job(job),
          basis(job.basis),
          worker(worker),
          row_vectors(ceil_div(basis.M, W)),
          responses(allocate<C>(worker, job.n_tx * basis.delays * row_vectors)),
          weighted(allocate<C>(worker, row_vectors)),
          groups(allocate<Group>(worker, job.n_tx)),
          column(allocate<C>(worker, job.n_tx * basis.delays)) {
        for (Index i = 0; i < job.n_tx * basis.delays; i++)
            for (Index r = 0; r < row_vectors; r++)
                responses[i * row_vectors + r] =
                    load_complex((const Coefficient *)job.pilot_responses + i * basis.M + r * W,
                                 basis.M - r * W);
        for (Index tx = 0; tx < job.n_tx; tx++) {
            groups[job.pilot_groups[tx]].count += basis.delays;
            group_count = larger<Index>(group_count, job.pilot_groups[tx] + 1);
        }
        const Index most_vectors = ceil_div(basis.dopplers, W);
        for (Group *group = groups; group < groups + group_count; group++) {
            group->functions = allocate<Index>(worker, group->count);
            group->roots = allocate<V>(worker, most_vectors * group->count);
            group->matrices = allocate<SmallMatrix<double>>(worker, most_vectors);
            for (Index v = 0; v < most_vectors; v++)
                group->matrices[v] = SmallMatrix<double>(worker, group->count);
        }
    }

    // For the first `delays` and `dopplers` functions. `from_data` is each antenna's information
    // about a coefficient. Sets each antenna's `errors`, and returns the effective unknowns.
    double factorize(const double *priors, Index delays, Index dopplers, const double *row_weights,
                     const double *from_data, double *errors) {
        double effective = 0;
        vectors = ceil_div(dopplers, W);
        for (Index g = 0; g < group_count; g++) groups[g].count = 0;
        for (Index tx = 0; tx < job.n_tx; tx++) {
            Group &group = groups[job.pilot_groups[tx]];
            for (Index d = 0; d < delays; d++)
                group.functions[group.count++] = tx * basis.delays + d;
            errors[tx] = 0;
        }
        for (const Group *group = groups; group < groups + group_count; group++) {
            const Index n = group->count;
            for (Index v = 0; v < vectors; v++)
                for (Index i = 0; i < n; i++) {
                    V &root = group->roots[v * n + i] = V{};
                    each_lane(group->functions[i], v,
                              [&](Index q, Index k) { lane(root, q) = sqrt(priors[k]); });
                }
            write_information(*group, row_weights, from_data);
            for (Index v = 0; v < vectors; v++) {
                checkpoint(worker);
                group->matrices[v].factorize(n);
                for (Index i = 0; i < n; i++) {
                    const auto shares = group->matrices[v].shares(n, i);
                    const V root = group->roots[v * n + i];
                    errors[group->functions[i] / basis.delays] +=
                        sum_lanes(root * root * shares.unexplained);
                    effective += sum_lanes(shares.explained);
                }
            }
        }
        return effective;
    }

    // The covariance times `in`. Coefficients that are not in use are left as they are.
    void multiply(const Coefficient *in, Coefficient *out) const {
        for (const Group *group = groups; group < groups + group_count; group++)
            for (Index v = 0, n = group->count; v < vectors; v++) {
                const V *roots = group->roots + v * n;
                for (Index i = 0; i < n; i++) {
                    C given = {};
                    each_lane(group->functions[i], v,
                              [&](Index q, Index k) { set_lane(given, q, in[k]); });
                    column[i] = given * roots[i];
                }
                group->matrices[v].solve(n, column);
                for (Index i = 0; i < n; i++) {
                    const C found = column[i] * roots[i];
                    each_lane(group->functions[i], v,
                              [&](Index q, Index k) { out[k] = get_lane(found, q); });
                }
            }
    }
};

}  // namespace
