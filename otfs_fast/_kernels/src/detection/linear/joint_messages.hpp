// EP's messages where a cell's symbols are taken together: each variance becomes a covariance
// across the transmit antennas. A site is what shares one: the frame, or a strip's row of cells.
// A frame has a second site for its first strip, whose first lane is the row of split_row.hpp.
//
// With the prior's covariance V = noise D D^H, the linear step finds U, the mean of
// (I + D^H H^H H D)^-1 over a site, and E = I - U. Both keep their digits however small V gets.
#pragma once

#include "detection/linear/antenna_matrix.hpp"
#include "detection/linear/safeguards.hpp"

namespace {

// The denoiser walks all values of a group's symbols but one. These bits of them, or one symbol's.
constexpr int GROUP_BITS = 6, MAX_JOINT_BITS = 8;

template <class T> struct JointMessages : AntennaAlgebra<T> {
    using V = Vec<T>;
    using C = CVec<T>;
    using Algebra = AntennaAlgebra<T>;
    using Algebra::n;
    using typename Algebra::Matrix;
    Index sites, group_size;
    bool per_cell;
    bool is_on = false;         // in this frame
    Index order[MAX_ANTENNAS];  // of the antennas: each run of `group_size` is a group
    Index group_of[MAX_ANTENNAS];
    C *covariances, *precisions;        // to and from the linear step; zero between groups
    C *roots, *inverse_roots, *ridges;  // D, D^-1 and noise V^-1

    JointMessages(Worker &worker, const EpJob &job, Index cells) : Algebra{job.slots.n_tx} {
        const Index bits = job.problem.alphabet.bits;
        const bool is_possible = job.joint_llr && job.is_joint && n > 1 && bits <= MAX_JOINT_BITS;
        per_cell = job.per_cell, sites = !is_possible ? 0 : per_cell ? cells : 2;
        group_size = smaller(n, larger<Index>(GROUP_BITS / bits, 1) + 1);
        auto matrices = [&] { return allocate<C>(worker, sites * n * n); };
        covariances = matrices(), precisions = matrices();
        roots = matrices(), inverse_roots = matrices(), ridges = matrices();
    }

    template <class Value> Value *at(Value *matrices, Index site) const {
        return matrices + site * n * n;
    }
    // For a time-frequency cell.
    const C *of_cell(const C *matrices, Index cell) const { return at(matrices, per_cell * cell); }

    // For a new channel, with this mean of H^H H (packed). Each antenna that is left takes those
    // most coupled to it into its group. Returns the greatest squared correlation in a group.
    double form_groups(const Cx<double> *gram) {
        auto entry = [=](Index a, Index b) {
            return gram[larger(a, b) * (larger(a, b) + 1) / 2 + smaller(a, b)];
        };
        double greatest = 0;
        for (Index i = 0; i < n; i++) order[i] = i;
        for (Index i = 0; i < n; i++) {
            const Index first = order[i - i % group_size];
            auto coupling = [&](Index a) {
                return norm(entry(a, first)) / (entry(a, a).re * entry(first, first).re + 1e-300);
            };
            for (Index j = i + 1; i % group_size && j < n; j++)
                if (const Index a = order[j]; coupling(a) > coupling(order[i]))
                    order[j] = order[i], order[i] = a;
            if (i % group_size) greatest = larger(greatest, coupling(order[i]));
            group_of[order[i]] = i / group_size;
        }
        return greatest;
    }

    // For new covariances, or for `raised` ones in their place.
    void prepare(double noise, const C *raised = nullptr) const {
        for (Index site = 0; site < sites; site++) {
            C *root = at(roots, site), *inverse = at(inverse_roots, site);
            this->factorize(root, inverse, at(raised ? raised : covariances, site));
            for (Index i = 0; i < n * n; i++)
                root[i] = root[i] * T(1 / sqrt(noise)), inverse[i] = inverse[i] * T(sqrt(noise));
            this->template multiply<UPPER, LOWER>(at(ridges, site), inverse, inverse);
        }
    }

    // From U and the diagonal of E. Sets the site's precision, D^-H U^-1 E D^-1 / noise, and gives
    // each antenna's marginal one, and the `gain` D E^-1 D^-1 that takes the solution's bias out.
    void conclude(Index site, double noise, C *unexplained, const V *diagonal, C *gain,
                  V *marginals) const {
        Matrix explained, a, b;
        for (Index i = 0; i < n; i++)
            for (Index j = 0; j < n; j++) {
                if (group_of[i] != group_of[j]) unexplained[i * n + j] = C{};
                explained[i * n + j] = i == j ? C{diagonal[i], V{}} : C{} - unexplained[i * n + j];
            }
        const C *inverse = at(inverse_roots, site);
        this->invert(a, explained),
            this->template enclose<LOWER, LOWER>(gain, at(roots, site), a, inverse);
        // U^-1 E as E + E U^-1 E, which is Hermitian as it stands.
        this->invert(a, unexplained),
            this->template enclose<WHOLE, WHOLE>(b, explained, a, explained);
        for (Index i = 0; i < n * n; i++) b[i] = (b[i] + explained[i]) * T(1 / noise);
        this->template enclose<UPPER, LOWER>(at(precisions, site), inverse, b, inverse);
        memcpy(b, at(precisions, site), n * n * sizeof(C)), this->invert(a, b);
        for (Index i = 0; i < n; i++) marginals[i] = T(1) / a[i * n + i].re;
    }
};

}  // namespace
