// The normal equations of a channel on slots, for the spectra of what is sent. Within a
// time-frequency cell the channel is nearly a number, or with antennas a small matrix. That gives a
// preconditioner, and the filter's mean gain without a trace (Szego's theorem).
#pragma once

#include "channel/slot_channel.hpp"
#include "detection/linear/gradients.hpp"
#include "detection/linear/joint_messages.hpp"
#include "detection/linear/small_matrix.hpp"

namespace {

// Of a prior variance: the share that the linear step leaves, and the share that it explains.
struct Shares {
    double unexplained, explained;
    double mismatch;  // the mean square of 1 - preconditioner * system, if it is known
    Cx<double> cross[MAX_ANTENNAS];  // with joint messages: what it leaves with earlier antennas
};

template <class T> class SlotSystem {
    using V = Vec<T>;
    using C = CVec<T>;
    static constexpr int W = LANES<T>;
    Worker &worker;
    const SlotModel &model;
    const Index M, n_tx, strips, height, triangle;
    const SmallMatrix<T> small;
    V *node_powers, *mean_powers, *weights = nullptr;  // for one transmit antenna, or if diagonal
    C *mean_grams, *inverses;                          // for several: lower triangles, cell by cell
    Plane<T> *from, *to;
    Buffer<V> node_buffer;
    bool is_diagonal = false;  // the preconditioner, across the streams

    static void point(Plane<T> *planes, Index count, const C *data) {
        for (Index i = 0; i < count; i++)
            planes[i].data = (C *)data + i * planes[i].strips * planes[i].height;
    }

    INLINE void add_gram(Index s, Index m, int q, T weight, C *out) const {
        for (Index r = 0; r < model.n_rx; r++) {
            const C *h = channel.nodes.response(s, r, q) + m;
            for (Index i = 0, k = 0; i < n_tx; i++) {
                const C left = conj(h[i * M]) * weight;
                for (Index j = 0; j <= i; j++) add_product(out[k++], left, h[j * M]);
            }
        }
    }

    // Factorizes I + D^H gram D, where (D D^H)^-1 is the ridge.
    INLINE void factorize(const C *gram, Index s, Index m) const {
        const Index cell = s * height + m;
        if (joint.is_on) {
            const C *root = joint.of_cell(joint.roots, s * M + m);
            joint.unpack(small.matrix, gram);
            joint.template enclose<UPPER, LOWER>(small.matrix, root, small.matrix, root);
        }
        for (Index i = 0; !joint.is_on && i < n_tx; i++)
            for (Index j = 0; j <= i; j++)
                small.matrix[i * n_tx + j] =
                    *gram++ * (scales[i * plane + cell] * scales[j * plane + cell]);
        small.factorize(n_tx);
    }

    void average_one(Shares &shares) const {
        const V ridge = ridges[0];
        const Index size = M;
        for (Index s = 0; s < strips; s++)
            for (int q = 0; q < channel.nodes.count; q++) {
                const V *powers = node_powers + (s * channel.nodes.count + q) * size;
                const V *weight = weights + s * height;
                V left = {}, taken = {}, off = {};
                for (Index m = 0; m < size; m++) {
                    const V inverse = T(1) / (powers[m] + ridge);
                    const V gap = T(1) - (powers[m] + ridge) * weight[m];
                    left += inverse, taken += powers[m] * inverse, off += gap * gap;
                }
                const V inside = first_lanes<T>(model.N - s * W) * channel.nodes.weight(q);
                shares.unexplained += sum_lanes(left * ridge * inside) / (M * model.N);
                shares.explained += sum_lanes(taken * inside) / (M * model.N);
                shares.mismatch += sum_lanes(off * inside) / (M * model.N);
            }
    }

    void average_several(Shares *shares, double node_cells) const {
        // Among many subcarriers, neighbours are so alike that the nodes can take turns, if
        // that leaves each of them `node_cells`.
        const int count = channel.nodes.count, stride = M >= node_cells * count ? count : 1;
        C *gram = inverses + strips * M * triangle;
        for (Index s = 0; s < strips; s++)
            for (int q = 0; q < count; q++) {
                const Index first = q % stride, taken = ceil_div(M - first, stride);
                V left[MAX_ANTENNAS] = {}, right[MAX_ANTENNAS] = {};
                C cross[MAX_ANTENNAS * MAX_ANTENNAS];
                for (Index i = 0; joint.is_on && i < n_tx * n_tx; i++) cross[i] = C{};
                for (Index m = first; m < M; m += stride) {
                    for (Index k = 0; k < triangle; k++) gram[k] = C{};
                    add_gram(s, m, q, 1, gram);
                    factorize(gram, s, m);
                    for (Index t = 0; t < n_tx; t++) {
                        const auto own = small.shares(n_tx, t);
                        left[t] += own.unexplained, right[t] += own.explained;
                        for (Index u = 0; joint.is_on && u < t; u++)
                            cross[t * n_tx + u] += small.inverse(n_tx, t, u);
                    }
                }
                const V inside = first_lanes<T>(model.N - s * W) * channel.nodes.weight(q);
                for (Index t = 0; t < n_tx; t++) {
                    shares[t].unexplained += sum_lanes(left[t] * inside) / (taken * model.N);
                    shares[t].explained += sum_lanes(right[t] * inside) / (taken * model.N);
                    for (Index u = 0; joint.is_on && u < t; u++)
                        shares[t].cross[u] +=
                            sum_lanes(cross[t * n_tx + u] * inside) * (1.0 / (taken * model.N));
                }
            }
    }

  public:
    SlotChannel<T> channel;
    JointMessages<T> joint;
    const Index plane, size, rx_size;         // vectors in one antenna's plane, and in all of them
    const Plane<T> *rx_signal, *rx_residual;  // the last product, and what is left of the frame
    V *ridges, *scales;  // for each unknown: noise over variance, and its root^-1
    bool with_edges = true;
    double stream_gains[MAX_ANTENNAS] = {};  // from `weigh_pairs`

    SlotSystem(Worker &worker, const EpJob &job)
        : worker(worker),
          model(job.slots),
          M(model.M),
          n_tx(model.n_tx),
          strips(ceil_div(model.N, W)),
          height(round_up(M, W)),
          triangle(n_tx * (n_tx + 1) / 2),
          small(worker, n_tx),
          from(new_planes<T>(worker, n_tx, 0, model.N)),
          to(new_planes<T>(worker, n_tx, 0, model.N)),
          channel(worker, model),
          joint(worker, job, strips * M),
          plane(strips * height),
          size(n_tx * plane),
          rx_size(model.n_rx * strips * round_up(model.rows, W)),
          rx_signal(new_planes<T>(worker, model.n_rx, model.rows, model.N)),
          rx_residual(new_planes<T>(worker, model.n_rx, model.rows, model.N)),
          ridges(allocate<V>(worker, size)),
          scales(allocate<V>(worker, size)) {
        for (Index t = 0; t < n_tx; t++)
            from[t].rows = to[t].rows = M, from[t].height = to[t].height = height;
        if (n_tx == 1) {
            mean_powers = allocate<V>(worker, plane), weights = allocate<V>(worker, plane);
        } else {
            mean_grams = allocate<C>(worker, strips * M * triangle);
            inverses = allocate<C>(worker, (strips * M + 1) * triangle);
        }
    }

    void select(Index frame, double allowed_error) {
        channel.select(frame, allowed_error);
        SlotNodes<T> &nodes = channel.nodes;
        if (!channel.uses_nodes)  // the products go by delay, and so have made no nodes
            nodes.count = smaller(nodes.count, MAX_NODES), nodes.build(channel.paths);
        if (n_tx > 1) {
            memset(mean_grams, 0, strips * M * triangle * sizeof(C));
            for (Index s = 0; s < strips; s++)
                for (Index m = 0; m < M; m++)
                    for (int q = 0; q < nodes.count; q++)
                        add_gram(s, m, q, nodes.weight(q), mean_grams + (s * M + m) * triangle);
            return;
        }
        V *powers = node_powers = node_buffer.reserve(worker, strips * nodes.count * M);
        memset(mean_powers, 0, plane * sizeof(V));
        for (Index s = 0; s < strips; s++)
            for (int q = 0; q < nodes.count; q++, powers += M) {
                const T weight = nodes.weight(q);
                V *means = mean_powers + s * height;
                for (Index r = 0; r < model.n_rx; r++) {
                    const C *h = nodes.response(s, r, q);
                    for (Index m = 0, size = M; m < size; m++) {
                        const V power = norm(h[m]);
                        powers[m] = r ? powers[m] + power : power, means[m] += power * weight;
                    }
                }
            }
    }

    // Groups the antennas, and returns the greatest squared correlation in a group.
    double group_antennas() {
        Cx<double> gram[MAX_ANTENNAS * MAX_ANTENNAS] = {};
        for (Index s = 0; s < strips; s++)
            for (Index k = 0; k < triangle; k++) {
                C sum = {};
                for (Index m = 0; m < M; m++) sum += mean_grams[(s * M + m) * triangle + k];
                gram[k] += sum_lanes(sum * first_lanes<T>(model.N - s * W));
            }
        return joint.form_groups(gram);
    }

    // For streams on cells of their own: the preconditioner couples two by the overlap of those.
    void weigh_pairs(const T *overlaps) {
        is_diagonal = true;
        for (Index i = 0, k = 0; i < n_tx; i++)
            for (Index j = 0; j <= i; j++, k++) {
                V sum = {};
                for (Index cell = 0; cell < strips * M; cell++) {
                    C &gram = mean_grams[cell * triangle + k];
                    gram = gram * overlaps[k], sum += gram.re;
                }
                if (i == j) stream_gains[i] = sum_lanes(sum) / (M * model.N);
                is_diagonal &= i == j || overlaps[k] == 0;
            }
        if (!weights) weights = allocate<V>(worker, size);
    }

    // out += matrix in, in each cell, with the matrices of the joint messages.
    void add_mixed(C *__restrict out, const C *in, const C *matrices) const {
        for (Index s = 0; s < strips; s++)
            for (Index i = 0; i < n_tx; i++)
                for (Index j = 0; j < n_tx; j++)
                    for (Index m = 0, cell = s * height; m < M; m++, cell++)
                        add_product(out[i * plane + cell],
                                    joint.of_cell(matrices, s * M + m)[i * n_tx + j],
                                    in[j * plane + cell]);
    }

    // For new ridges.
    void prepare() const {
        if (n_tx == 1) {
            for (Index i = 0, count = plane; i < count; i++)
                weights[i] = T(1) / (mean_powers[i] + ridges[i]);
            return;
        }
        for (Index t = 0; is_diagonal && t < n_tx; t++)
            for (Index s = 0; s < strips; s++)
                for (Index m = 0, i = t * plane + s * height; m < M; m++, i++)
                    weights[i] = T(1) / (mean_grams[(s * M + m) * triangle + t * (t + 3) / 2].re +
                                         ridges[i]);
        for (Index s = 0; !is_diagonal && s < strips; s++)
            for (Index m = 0, cell = s * height; m < M; m++, cell++) {
                factorize(mean_grams + (s * M + m) * triangle, s, m);
                C *out = inverses + (s * M + m) * triangle;
                for (Index i = 0; i < n_tx; i++)
                    for (Index j = 0; j <= i; j++)
                        *out++ =
                            small.inverse(n_tx, i, j) *
                            (joint.is_on ? splat<V>(1)
                                         : scales[i * plane + cell] * scales[j * plane + cell]);
                if (!joint.is_on) continue;
                const C *root = joint.of_cell(joint.roots, s * M + m);
                joint.unpack(small.matrix, out -= triangle);
                joint.template enclose<LOWER, UPPER>(small.matrix, root, small.matrix, root);
                joint.pack(out, small.matrix);
            }
    }

    // The power that arrives of a symbol from each transmit antenna, all together.
    double gain() const {
        V sum = {};
        for (Index i = 0; n_tx == 1 && i < plane; i++) sum += mean_powers[i];
        for (Index cell = 0; n_tx > 1 && cell < strips * M; cell++)
            for (Index t = 0; t < n_tx; t++)
                sum += mean_grams[cell * triangle + t * (t + 3) / 2].re;
        return sum_lanes(sum) / (M * model.N);
    }

    // For one transmit antenna: each cell's mean power, and the preconditioner.
    const V *cell_powers() const { return mean_powers; }
    const V *cell_weights() const { return weights; }

    // Means over the frame for each transmit antenna, when each has one ridge.
    void average(Shares *shares, double node_cells) const {
        for (Index t = 0; t < n_tx; t++) shares[t] = Shares{0, 0, n_tx > 1 ? 1.0 : 0.0, {}};
        n_tx == 1 ? average_one(*shares) : average_several(shares, node_cells);
    }

    // For one transmit antenna: each cell's unexplained share, and as the imaginary part the rest.
    void share_cells(Index s, C *out) const {
        memset(out, 0, M * sizeof(C));
        const V ridge = ridges[0];
        for (int q = 0; q < channel.nodes.count; q++) {
            const V *powers = node_powers + (s * channel.nodes.count + q) * M;
            const T weight = channel.nodes.weight(q);
            for (Index m = 0, size = M; m < size; m++)
                out[m] += C{ridge, powers[m]} * (weight / (powers[m] + ridge));
        }
    }

    void forward(const C *in) const {
        point(from, n_tx, in);
        channel.forward(from, rx_signal);
        if (with_edges) channel.edges.add_forward(from, rx_signal);
    }
    void adjoint(const Plane<T> *in, C *out) const {
        point(to, n_tx, out);
        channel.adjoint(in, to);
        if (with_edges) channel.edges.add_adjoint(in, to);
        // The gradients sum over whole planes, so nothing may be left in their padding.
        for (Index s = 0; s < n_tx * strips; s++)
            memset(out + s * height + M, 0, (height - M) * sizeof(C));
    }

    double multiply(const C *__restrict p, C *__restrict out) const {
        forward(p), adjoint(rx_signal, out);
        if (joint.is_on) {
            add_mixed(out, p, joint.ridges);
            return sum_over<T>(size, [=](Index i) { return dot(out[i], p[i]); });
        }
        const V *ridge = ridges;
        return sum_over<T>(size,
                           [=](Index i) { return dot(out[i] = out[i] + p[i] * ridge[i], p[i]); });
    }

    double precondition(const C *__restrict r, C *__restrict out) const {
        if (const V *weight = weights; n_tx == 1 || is_diagonal)
            return sum_over<T>(size, [=](Index i) { return dot(out[i] = r[i] * weight[i], r[i]); });
        for (Index s = 0; s < strips; s++)
            for (Index m = 0, cell = s * height; m < M; m++, cell++) {
                const C *inverse = inverses + (s * M + m) * triangle;
                for (Index i = 0; i < n_tx; i++) {
                    const C own = r[i * plane + cell];
                    C sum = own * inverse[i].re;
                    for (Index j = 0; j < i; j++) {
                        add_product(sum, inverse[j], r[j * plane + cell]);
                        add_product(out[j * plane + cell], conj(inverse[j]), own);
                    }
                    out[i * plane + cell] = sum, inverse += i + 1;
                }
            }
        return sum_over<T>(size, [=](Index i) { return dot(out[i], r[i]); });
    }
};

}  // namespace
