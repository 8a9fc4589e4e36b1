// The symbol side of EP for antennas that are hard to tell apart. It works on all their `Beliefs`
// at once, and does what those do with matrices in place of variances.
#pragma once

#include "detection/linear/beliefs.hpp"
#include "detection/linear/tuples.hpp"

namespace {

template <class T> class JointBeliefs {
    using V = Vec<T>;
    using C = CVec<T>;
    using Matrix = typename AntennaAlgebra<T>::Matrix;
    static constexpr int W = LANES<T>;
    const EpJob &job;
    JointMessages<T> &messages;
    Beliefs<T> *const own;
    const CellLayout layout;
    const Index n, bits, strips;
    const bool per_cell;
    Tuples<T> tuples;
    Residuals<T> residuals;
    C *spreads, *kept_precisions;
    T mean_trust;

    Index site_of(Index s, Index row) const { return per_cell ? s * layout.rows + row : s == 0; }

    CellEvidence<T> cell;
    void read_cell(Index s, Index row) {
        const Index place = s * layout.rows + row;
        const V inside = first_lanes<T>(layout.columns - s * W);
        cell.precision = messages.at(messages.precisions, site_of(s, row));
        cell.trust = residuals.has_weak_rows ? residuals.trust(s, row) : splat<V>(1);
        cell.lanes = lanes_above(inside, V{});
        C estimates[MAX_ANTENNAS];
        for (Index a = 0; a < n; a++) {
            const KnownCells<T> &known = *own[a].known;
            estimates[a] = own[a].estimate.strip(s)[row];
            if (known.values.rows) estimates[a] -= known.values.strip(s)[row];
            cell.is_data[a] = known.values.rows ? known.is_data.strip(s)[row].re : splat<V>(1);
            cell.priors[a] = own[a].prior_llr ? own[a].prior_llr + place * bits : nullptr;
        }
        for (Index a = 0; a < n; a++) {
            C sum = {};
            for (Index b = 0; b < n; b++) add_product(sum, cell.precision[a * n + b], estimates[b]);
            cell.linear[a] = sum * cell.trust;
        }
    }

    // Sets the cell's posterior means. Returns its expected residual, under the claimed precision.
    V denoise_cell(Index s, Index row, C *covariance, V &moved) {
        C means[MAX_ANTENNAS], errors[MAX_ANTENNAS];
        read_cell(s, row);
        for (Index first = 0; first < n; first += messages.group_size)
            tuples.moments(cell, messages.order + first, smaller(messages.group_size, n - first),
                           means, covariance);
        for (Index a = 0; a < n; a++) {
            if (own[a].known->values.rows) means[a] += own[a].known->values.strip(s)[row];
            own[a].posterior.strip(s)[row] = means[a];
            moved += norm(means[a] - own[a].earlier.strip(s)[row]);
            errors[a] = means[a] - own[a].estimate.strip(s)[row];
        }
        V residual = {};
        for (Index a = 0; a < n; a++)
            for (Index b = 0; b < n; b++)
                residual += dot(cell.precision[a * n + b],
                                covariance[a * n + b] + errors[a] * conj(errors[b]));
        for (Index i = 0; own->dimensions > 1 && i < n * n; i++)
            covariance[i] = covariance[i] * own->dimensions;
        return residual * own->dimensions / T(n);
    }

    double denoise_once() {
        V *by_row = residuals.cleared_sums();
        Cx<double> pooled[MAX_ANTENNAS * MAX_ANTENNAS] = {};
        double moved = 0, variance = 0, trusted = 0;
        Matrix shared = {}, total, first_strip;
        const Index apart = own->apart->head;
        for (Index s = 0; s < strips; s++) {
            const auto inside = first_lanes<T>(layout.columns - s * W) > 0;
            auto sum = [=](V values) { return sum_lanes(inside ? values : V{}); };
            V step = {}, errors = {}, traces = {}, trusts = {};
            for (Index i = 0; i < n * n; i++) total[i] = C{};
            for (Index row = 0; row < layout.rows; row++) {
                C *covariance = per_cell ? messages.at(spreads, s * layout.rows + row) : shared;
                const V residual = denoise_cell(s, row, covariance, step);
                errors += residual;
                if (by_row) by_row[row] += inside ? residual : V{};
                for (Index i = 0; i < n * n; i++) total[i] += covariance[i];
                for (Index i = 0; i < n * n; i += n + 1)
                    traces += covariance[i].re, trusts += covariance[i].re * cell.trust;
            }
            residuals.by_column[s] = inside ? errors : V{};
            moved += sum(step), variance += sum(traces), trusted += sum(trusts);
            for (Index i = 0; i < n * n; i++) {
                if (s == 0) first_strip[i] = total[i] * T(1.0 / layout.rows);
                if (s == 0 && apart) set_lane(total[i], 0, {});
                pooled[i] += {sum(total[i].re), sum(total[i].im)};
            }
        }
        mean_trust = residuals.has_weak_rows && variance > 0 ? T(trusted / variance) : 1;
        for (Index i = 0; !per_cell && i < n * n; i++) {
            const double counts = own[i / n].known->data_count * own[i % n].known->data_count;
            const double count = larger(sqrt(counts) - apart * layout.rows, 1.0);
            spreads[i] = spreads[n * n + i] = splat<V>(pooled[i] * (1 / count));
            if (apart) set_lane(spreads[n * n + i], 0, get_lane(first_strip[i], 0));
        }
        uncertainty = INFINITY;
        for (Index i = 0; i < n * n; i += n + 1)
            uncertainty = smaller(uncertainty, pooled[i].re / layout.cells());
        return moved / (n * layout.cells());
    }

    // For each antenna, `damping` where its group's block of `a` is positive definite, or else 0.
    void steps_where_definite(const C *a, V damping, V *steps) const {
        for (Index first = 0; first < n; first += messages.group_size) {
            const AntennaAlgebra<T> group = {smaller(messages.group_size, n - first)};
            const Index *members = messages.order + first;
            Matrix block, root, inverse;
            for (Index i = 0; i < group.n; i++)
                for (Index j = 0; j < group.n; j++)
                    block[i * group.n + j] = a[members[i] * n + members[j]];
            const V step = group.factorize(root, inverse, block) > 0 ? damping : V{};
            for (Index i = 0; i < group.n; i++) steps[members[i]] = step;
        }
    }

    // With the posterior's covariance K K^H, the next prior's is K (I - K^H precision K)^-1 K^H.
    // `pull` is that times the precision. An antenna's step is 0 where its group's is not proper.
    void update_covariance(Index site, V damping, C *pull, V *steps) const {
        Matrix root, inverse, a, b;
        C *spread = messages.at(spreads, site),
          *covariance = messages.at(messages.covariances, site);
        const C *precision = messages.at(messages.precisions, site);
        // Without this, two rival tuples would leave it singular to the working precision.
        for (Index i = 0; i < n * n; i += n + 1)
            spread[i].re += spread[i].re * by_precision<T>(1e-3, 1e-9) + T(LEAST_VARIANCE);
        messages.factorize(root, inverse, spread);
        messages.template enclose<UPPER, LOWER>(a, root, precision, root);
        for (Index i = 0; i < n * n; i++) a[i] = a[i] * -mean_trust;
        for (Index i = 0; i < n * n; i += n + 1) a[i].re += T(MOST_SHARE);
        steps_where_definite(a, damping, steps);
        for (Index i = 0; i < n * n; i++) a[i] = a[i] * (steps[i / n] > 0 ? splat<V>(1) : V{});
        for (Index i = 0; i < n * n; i += n + 1) a[i].re += T(1 - MOST_SHARE);
        messages.invert(b, a), messages.template enclose<LOWER, UPPER>(a, root, b, root);
        messages.template multiply<WHOLE, WHOLE>(pull, a, precision);
        for (Index i = 0; i < n * n; i++) {
            const V step = steps[i / n];
            auto damped = [=](V old, V next) { return step > 0 ? old + (next - old) * step : old; };
            covariance[i] = {damped(covariance[i].re, a[i].re), damped(covariance[i].im, a[i].im)};
        }
    }

  public:
    double uncertainty;                // the posterior's mean variance, on the surest antenna
    static constexpr double fall = 0;  // only for streams that are apart, which are never joint

    JointBeliefs(Worker &worker, const EpJob &job, const Symbols<T> *symbols, Beliefs<T> *own,
                 JointMessages<T> &messages)
        : job(job),
          messages(messages),
          own(own),
          layout(own->layout),
          n(messages.n),
          bits(symbols->bits),
          strips(own->mean.strips),
          per_cell(job.per_cell),
          tuples(worker, symbols, n),
          residuals(worker, job, layout, !per_cell),
          spreads(allocate<C>(worker, messages.sites * n * n)),
          kept_precisions(allocate<C>(worker, messages.sites * n * n)) {}

    // After each antenna's own `begin`.
    void begin() {
        residuals.begin_frame();
        memset(spreads, 0, messages.sites * n * n * sizeof(C));
        memset(messages.covariances, 0, messages.sites * n * n * sizeof(C));
        for (Index site = 0; site < messages.sites; site++)
            for (Index a = 0; a < n; a++)
                messages.at(messages.covariances, site)[a * (n + 1)].re =
                    per_cell ? own[a].variance[site]
                    : site   ? own[a].variance[0]
                             : splat<V>(((const T *)own[a].variance)[layout.columns / 2]);
    }

    double denoise() {
        for (Index a = 0; a < n; a++) own[a].age();
        residuals.has_weak_rows = false;
        const double moved = denoise_once();
        if (!residuals.contradict(layout.cells(), 2 * n / own->dimensions)) return moved;
        const T factor = T(1 / residuals.excess);
        for (Index i = 0; i < messages.sites * n * n; i++)
            messages.precisions[i] = messages.precisions[i] * factor;
        for (Index a = 0; a < n; a++)
            for (Index i = 0; i < strips * own->depth; i++) own[a].precision[i] *= factor;
        return movement_if_corrected(job, denoise_once());
    }

    double error() const {
        double total = 0, trace = 1e-30;
        for (Index s = 0; !per_cell && s < strips; s++) total += sum_lanes(residuals.by_column[s]);
        for (Index a = 0; a < n; a++) trace += messages.precisions[a * (n + 1)].re[0];
        return total / trace;
    }

    void swap_estimates() {
        for (Index a = 0; a < n; a++) own[a].swap_estimates();
        C *precisions = messages.precisions;
        messages.precisions = kept_precisions, kept_precisions = precisions;
    }

    void feed_back(double damping) const {
        Matrix pull;
        V steps[MAX_ANTENNAS];
        if (!per_cell) update_covariance(0, splat<V>(damping), pull, steps);
        for (Index s = strips - 1; s >= 0; s--)
            for (Index row = 0; row < layout.rows; row++) {
                const Index site = site_of(s, row);
                const V inside = first_lanes<T>(layout.columns - s * W);
                if (per_cell) update_covariance(site, inside * T(damping), pull, steps);
                if (!per_cell && s + row == 0) update_covariance(1, splat<V>(damping), pull, steps);
                C errors[MAX_ANTENNAS];
                for (Index a = 0; a < n; a++)
                    errors[a] = (own[a].posterior.strip(s)[row] - own[a].estimate.strip(s)[row]) *
                                mean_trust;
                for (Index a = 0; a < n; a++) {
                    C &mean = own[a].mean.strip(s)[row], next = own[a].posterior.strip(s)[row];
                    for (Index b = 0; b < n; b++) add_product(next, pull[a * n + b], errors[b]);
                    next = mean + (next - mean) * steps[a];
                    const auto moves = steps[a] * inside > 0;
                    if (const KnownCells<T> &known = *own[a].known; known.values.rows)
                        next = next * known.is_data.strip(s)[row].re + known.values.strip(s)[row];
                    mean = {moves ? next.re : mean.re, moves ? next.im : mean.im};
                    own[a].variance[per_cell ? site : s] =
                        messages.at(messages.covariances, site)[a * (n + 1)].re;
                }
            }
    }

    // Each bit's LLR less its own prior, by antenna, cell and bit.
    void write_llrs(T *out) {
        V llrs[MAX_ANTENNAS * MAX_JOINT_BITS];
        residuals.has_weak_rows = false;
        for (Index s = 0; s < strips; s++)
            for (Index row = 0; row < layout.rows; row++) {
                read_cell(s, row);
                for (Index first = 0; first < n; first += messages.group_size) {
                    // Walked from both ends, each member is a later one at least once. One that is
                    // alone borrows a neighbour, with which it has no coupling.
                    const Index size = clamp<Index>(n - first, 2, messages.group_size);
                    const Index *members = messages.order + smaller(first, n - 2);
                    Index reversed[MAX_ANTENNAS];
                    for (Index j = 0; j < size; j++) reversed[j] = members[size - 1 - j];
                    tuples.llrs(cell, members, size, llrs);
                    if (first < n - 1) tuples.llrs(cell, reversed, size, llrs);
                }
                for (Index i = 0; i < n * bits; i++) {
                    const Index a = i / bits, bit = i % bits;
                    const V llr = cell.priors[a] ? llrs[i] - cell.priors[a][bit] : llrs[i];
                    T *to = out + (a * layout.cells() + layout.cell(row, s * W)) * bits + bit;
                    for (Index k = 0; k < smaller<Index>(W, layout.columns - s * W); k++)
                        to[k * layout.column_step * bits] = llr[k];
                }
            }
    }
};

}  // namespace
