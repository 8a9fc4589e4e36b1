// What the linear step explains of each time-frequency cell, for symbols that are sent on those
// cells. A cell's ICI falls mostly on its neighbours, so the inverse's diagonal is taken from
// overlapping blocks of subcarriers. A block that spans the slot is exact.
#pragma once

#include "detection/linear/slot_system.hpp"

namespace {

template <class T> class CellShares {
    using V = Vec<T>;
    using C = CVec<T>;
    static constexpr int W = LANES<T>;
    static constexpr Index MAX_UNKNOWNS = 640;
    Worker &worker;
    const SlotModel &model;
    SlotSystem<T> &system;
    const JointMessages<T> &joint;
    const Index M, n_tx, strips, height;
    Index width = 0, room = 0;  // of a block, in subcarriers
    SmallMatrix<T> small;
    Buffer<C> band;   // H^H H by strip, subcarrier, lag and pair of transmit antennas
    bool *is_silent;  // by strip, subcarrier and stream: no slot has data there, so it is left out
    Cx<T> *overlaps[MAX_NODES + 1] = {};

    // The spectra of the products of two nodes' polynomials, by lag and pair of nodes.
    const Cx<T> *overlaps_of(int count) {
        if (overlaps[count]) return overlaps[count];
        const Index lags = smaller(M, MAX_UNKNOWNS);
        overlaps[count] = allocate<Cx<T>>(worker, lags * count * count);
        C *product = allocate<C>(worker, M);
        for (int pair = 0; pair < count * count; pair++) {
            const T *a = system.channel.nodes.basis(pair / count),
                    *b = system.channel.nodes.basis(pair % count);
            for (Index l = 0; l < M; l++) product[l] = {splat<V>(a[l] * b[l]), V{}};
            system.channel.fft.template run<FORWARD>(product);
            for (Index lag = 0; lag < lags; lag++)
                overlaps[count][lag * count * count + pair] = get_lane(product[lag], 0);
        }
        return overlaps[count];
    }

    C *band_at(Index s, Index m, Index lag) const {
        return band.data + ((s * M + m) * width + lag) * n_tx * n_tx;
    }

    void add_to_band(Index s, Index r, Index m, Index lag, const Cx<T> *overlap) const {
        const int count = system.channel.nodes.count;
        const C *h = system.channel.nodes.response(s, r, 0);
        const Index earlier = m >= lag ? m - lag : m - lag + M, pitch = n_tx * M;
        const bool *skips = is_silent + s * M * n_tx;
        C *out = band_at(s, m, lag);
        for (Index j = 0; j < n_tx; j++)
            for (int q = 0; !skips[earlier * n_tx + j] && q < count; q++) {
                C mixed = {};
                for (int p = 0; p < count; p++)
                    add_product(mixed, h[p * pitch + j * M + earlier], overlap[q * count + p]);
                for (Index i = 0; i < n_tx; i++)
                    if (!skips[m * n_tx + i])
                        add_product(out[i * n_tx + j], conj(h[q * pitch + i * M + m]), mixed);
            }
    }

    void whiten_jointly(Index s, Index first) const {
        typename JointMessages<T>::Matrix part;
        const C *roots[MAX_UNKNOWNS / 2];
        for (Index a = 0, m = wrap(first, M); a < width; a++, m = m + 1 < M ? m + 1 : 0) {
            roots[a] = joint.at(joint.roots, s * M + m);
            for (Index b = 0; b <= a; b++) {
                joint.template enclose<UPPER, LOWER>(part, roots[a], band_at(s, m, a - b),
                                                     roots[b]);
                for (Index t = 0; t < n_tx; t++)
                    for (Index u = 0; u < n_tx; u++)
                        small.matrix[((a * n_tx + t) * width + b) * n_tx + u] = part[t * n_tx + u];
            }
        }
    }

    // Entry (i, j), with j <= i, of a cell's D or D^-1; see joint_messages.hpp.
    C root(bool is_inverse, Index s, Index m, Index i, Index j) const {
        if (joint.is_on)
            return joint.at(is_inverse ? joint.inverse_roots : joint.roots,
                            s * M + m)[i * n_tx + j];
        const V scale = system.scales[i * system.plane + s * height + m];
        return {i != j ? V{} : is_inverse ? T(1) / scale : scale, V{}};
    }

    void solve_block(Index s, Index first, Index margin) const {
        const Index plane = system.plane;
        V scales[MAX_UNKNOWNS];
        Index n = 0, places[MAX_UNKNOWNS], offsets[MAX_UNKNOWNS];  // the last within a row's band
        const C *rows[MAX_UNKNOWNS];
        for (Index a = 0, m = wrap(first - margin, M); a < width; a++, m = m + 1 < M ? m + 1 : 0)
            for (Index t = 0; t < n_tx; t++) {
                places[a * n_tx + t] = n, scales[n] = system.scales[t * plane + s * height + m];
                rows[n] = band_at(s, m, a) + t * n_tx, offsets[n] = t - a * n_tx * n_tx;
                n += !is_silent[(s * M + m) * n_tx + t];
            }
        for (Index i = 0; !joint.is_on && i < n; i++)
            for (Index j = 0; j <= i; j++)
                small.matrix[i * n + j] = rows[i][offsets[j]] * (scales[i] * scales[j]);
        if (joint.is_on) whiten_jointly(s, first - margin);
        small.factorize(n);
        for (Index a = margin, m = first; a < width - margin && m < M; a++, m++)
            for (Index t = 0; t < n_tx; t++) {
                const Index cell = t * plane + s * height + m;
                if (is_silent[(s * M + m) * n_tx + t]) {
                    unexplained[cell] = splat<V>(1), explained[cell] = splat<V>(1e-6);
                    continue;
                }
                const auto own = small.shares(n, places[a * n_tx + t]);
                unexplained[cell] = own.unexplained, explained[cell] = own.explained;
                for (Index u = 0; joint.is_on && u < t; u++)
                    joint.at(cross, s * M + m)[t * n_tx + u] =
                        small.inverse(n, a * n_tx + t, a * n_tx + u);
            }
    }

    // The shares of one subcarrier, with a solve for all slots that are `spacing` apart.
    bool probe_subcarrier(Gradients<T> &gradients, Index m, Index spacing, double reduction) const {
        bool is_solved = true;
        for (Index probe = 0; probe < spacing * n_tx; probe++) {
            const Index t = probe % n_tx, plane = system.plane;
            auto is_probed = [&](Index s) {
                V marks = {};
                for (Index i = 0, n = s * W; i < W && n < model.N; i++, n++)
                    marks[i] = n % spacing == probe / n_tx;
                return marks > 0;
            };
            memset(gradients.residual, 0, system.size * sizeof(C));
            for (Index s = 0; s < strips; s++)
                for (Index u = 0; u <= t; u++)
                    gradients.residual[u * plane + s * height + m] =
                        conj(root(true, s, m, t, u)) * (is_probed(s) ? splat<V>(1) : V{});
            is_solved &= gradients.solve(system, 0, reduction, worker);
            system.forward(gradients.solution), system.adjoint(system.rx_signal, gradients.product);
            for (Index s = 0, cell = m; s < strips; s++, cell += height) {
                auto put = [marks = is_probed(s)](V &target, V value) {
                    target = marks ? value : target;
                };
                C left[MAX_ANTENNAS] = {}, taken = {};
                for (Index i = t; i < n_tx; i++) {
                    for (Index k = 0; k <= i; k++)
                        add_product(left[i], root(true, s, m, i, k),
                                    gradients.solution[k * plane + cell]);
                    add_product(taken, conj(root(false, s, m, i, t)),
                                gradients.product[i * plane + cell]);
                    if (i == t || !joint.is_on) continue;
                    C &entry = joint.at(cross, s * M + m)[i * n_tx + t];
                    put(entry.re, left[i].re), put(entry.im, left[i].im);
                }
                put(unexplained[t * plane + cell], left[t].re);
                put(explained[t * plane + cell],
                    left[t].re < T(0.5) ? T(1) - left[t].re : taken.re);
            }
        }
        return is_solved;
    }

    // Whether both shares are positive definite in each of a subcarrier's cells, as true ones are.
    bool are_possible(Index m) const {
        typename JointMessages<T>::Matrix left, taken, root, inverse;
        for (Index s = 0; s < strips; s++) {
            V least = splat<V>(1);
            for (Index t = 0; t < n_tx; t++) {
                const Index cell = t * system.plane + s * height + m;
                least = smaller(least, smaller(unexplained[cell], explained[cell]));
                left[t * (n_tx + 1)] = {unexplained[cell], V{}};
                taken[t * (n_tx + 1)] = {explained[cell], V{}};
                for (Index u = 0, i = t * n_tx; joint.is_on && u < t; u++, i++)
                    left[i] = joint.at(cross, s * M + m)[i], taken[i] = C{} - left[i];
            }
            if (joint.is_on)
                least = smaller(joint.factorize(root, inverse, left),
                                joint.factorize(root, inverse, taken));
            if (lanes_above(V{}, first_lanes<T>(model.N - s * W) > 0 ? least : V{})) return false;
        }
        return true;
    }

  public:
    V *unexplained, *explained;
    C *cross;  // with joint messages: what is left between antennas, below each cell's diagonal

    CellShares(Worker &worker, const EpJob &job, SlotSystem<T> &system)
        : worker(worker),
          model(job.slots),
          system(system),
          joint(system.joint),
          M(model.M),
          n_tx(model.n_tx),
          strips(ceil_div(model.N, W)),
          height(round_up(M, W)),
          small(worker, 0),
          unexplained(allocate<V>(worker, system.size)),
          explained(allocate<V>(worker, system.size)),
          cross(allocate<C>(worker, joint.sites * n_tx * n_tx)) {
        is_silent = allocate<bool>(worker, strips * M * n_tx);
        for (Index i = 0; i < strips * M * n_tx; i++) {
            const Index t = i % n_tx, m = i / n_tx % M, first = i / (n_tx * M) * W;
            is_silent[i] = job.are_streams_apart;
            for (Index n = first; is_silent[i] && n < smaller<Index>(first + W, model.N); n++)
                is_silent[i] = !job.problem.is_data[(t * M + m) * model.N + n];
        }
    }

    // For a new channel.
    void select(Index subcarriers) {
        const int count = system.channel.nodes.count;
        width = count == 1 ? 1 : smaller(smaller(subcarriers, M), MAX_UNKNOWNS / n_tx);
        if (width > room) small = SmallMatrix<T>(worker, (room = width) * n_tx);
        const Index size = strips * M * width * n_tx * n_tx;
        memset(band.reserve(worker, size), 0, size * sizeof(C));
        const Cx<T> *overlap = overlaps_of(count);
        for (Index s = 0; s < strips; s++)
            for (Index m = 0; m < M; m++) {
                checkpoint_every(32, m, worker);
                for (Index r = 0; r < model.n_rx; r++)
                    for (Index lag = 0; lag < width; lag++)
                        add_to_band(s, r, m, lag, overlap + lag * count * count);
            }
    }

    void from_blocks() const {
        const Index margin = width == M ? 0 : width / 4;
        for (Index s = 0; s < strips; s++)
            for (Index first = 0; first < M; first += width - 2 * margin) {
                if (width > 16) checkpoint(worker);
                solve_block(s, first, margin);
            }
    }

    // Slots that run into each other couple all subcarriers, so each takes a solve of its own.
    // Slots that are `spacing` apart share one. A sure symbol's tiny share can drown in another
    // slot's probe, or in the solve's error, and then the subcarrier is probed again without them.
    bool by_probing(Gradients<T> &gradients, Index spacing, double reduction) const {
        bool is_solved = true;
        for (Index m = 0; m < M; m++) {
            is_solved &= probe_subcarrier(gradients, m, smaller(spacing, model.N), reduction);
            if (!are_possible(m))
                is_solved &= probe_subcarrier(gradients, m, model.N, by_precision<T>(1e-10, 1e-20));
        }
        return is_solved;
    }
};

}  // namespace
