// The normal equations of a channel on slots, for the spectra of what is sent. Within a
// time-frequency cell the channel is nearly a number, or with antennas a small matrix. That gives a
// preconditioner, and the filter's mean gain without a trace (Szego's theorem).
#pragma once

#include "channel/slot_channel.hpp"
#include "detection/linear/gradients.hpp"
#include "detection/linear/small_matrix.hpp"

namespace {

// Of a prior variance: the share that the linear step leaves, and the share that it explains.
struct Shares {
    double unexplained, explained;
    double mismatch;  // the mean square of 1 - preconditioner * system, if it is known
};

template <class T> class SlotSystem {
    using V = Vec<T>;
    using C = CVec<T>;
    static constexpr int W = LANES<T>;
    Worker &worker;
    const SlotModel &model;
    const Index M, senders, strips, height, triangle;
    const SmallMatrix<T> small;
    V *node_powers, *mean_powers, *weights;  // for one sender
    C *mean_grams, *inverses;                // for several: lower triangles, cell by cell
    Plane<T> *from, *to;
    Buffer<V> node_buffer;

    static void point(Plane<T> *planes, Index count, const C *data) {
        for (Index i = 0; i < count; i++)
            planes[i].data = (C *)data + i * planes[i].strips * planes[i].height;
    }

    INLINE void add_gram(Index s, Index m, int q, T weight, C *out) const {
        for (Index r = 0; r < model.receivers; r++) {
            const C *h = channel.nodes.response(s, r, q) + m;
            for (Index i = 0, k = 0; i < senders; i++) {
                const C left = conj(h[i * M]) * weight;
                for (Index j = 0; j <= i; j++) add_product(out[k++], left, h[j * M]);
            }
        }
    }

    // Factorizes I + D gram D, where D^-2 is the ridge.
    INLINE void factorize(const C *gram, Index cell) const {
        for (Index i = 0; i < senders; i++)
            for (Index j = 0; j <= i; j++)
                small.matrix[i * senders + j] =
                    *gram++ * (scales[i * plane + cell] * scales[j * plane + cell]);
        small.factorize(senders);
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

    void average_several(Shares *shares) const {
        // Among many subcarriers, neighbours are so alike that the nodes can take turns.
        const int count = channel.nodes.count, stride = M >= 32 * count ? count : 1;
        C *gram = inverses + strips * M * triangle;
        for (Index s = 0; s < strips; s++)
            for (int q = 0; q < count; q++) {
                const Index first = q % stride, taken = ceil_div(M - first, stride);
                V left[MAX_ANTENNAS] = {}, right[MAX_ANTENNAS] = {};
                for (Index m = first; m < M; m += stride) {
                    for (Index k = 0; k < triangle; k++) gram[k] = C{};
                    add_gram(s, m, q, 1, gram);
                    factorize(gram, s * height + m);
                    for (Index t = 0; t < senders; t++) {
                        const auto own = small.shares(senders, t);
                        left[t] += own.unexplained, right[t] += own.explained;
                    }
                }
                const V inside = first_lanes<T>(model.N - s * W) * channel.nodes.weight(q);
                for (Index t = 0; t < senders; t++) {
                    shares[t].unexplained += sum_lanes(left[t] * inside) / (taken * model.N);
                    shares[t].explained += sum_lanes(right[t] * inside) / (taken * model.N);
                }
            }
    }

  public:
    SlotChannel<T> channel;
    const Index plane, size, heard_size;  // vectors in one antenna's plane, and in all of them
    const Plane<T> *heard, *unheard;      // the last product, and what is left of the frame
    V *ridges, *scales;                   // for each unknown: noise over variance, and its root^-1
    bool with_edges = true, tracks_residual = false;

    SlotSystem(Worker &worker, const SlotModel &model)
        : worker(worker),
          model(model),
          M(model.M),
          senders(model.senders),
          strips(ceil_div(model.N, W)),
          height(round_up(M, W)),
          triangle(senders * (senders + 1) / 2),
          small(worker, senders),
          from(new_planes<T>(worker, senders, 0, model.N)),
          to(new_planes<T>(worker, senders, 0, model.N)),
          channel(worker, model),
          plane(strips * height),
          size(senders * plane),
          heard_size(model.receivers * strips * round_up(model.rows, W)),
          heard(new_planes<T>(worker, model.receivers, model.rows, model.N)),
          unheard(new_planes<T>(worker, model.receivers, model.rows, model.N)),
          ridges(allocate<V>(worker, size)),
          scales(allocate<V>(worker, size)) {
        for (Index t = 0; t < senders; t++)
            from[t].rows = to[t].rows = M, from[t].height = to[t].height = height;
        if (senders == 1) {
            mean_powers = allocate<V>(worker, plane), weights = allocate<V>(worker, plane);
        } else {
            mean_grams = allocate<C>(worker, strips * M * triangle);
            inverses = allocate<C>(worker, (strips * M + 1) * triangle);
        }
    }

    // `most_nodes` is for frames whose products go by delay, and so have made no nodes.
    void select(Index frame, double allowed_error, int most_nodes) {
        channel.select(frame, allowed_error);
        SlotNodes<T> &nodes = channel.nodes;
        if (!channel.uses_nodes)
            nodes.count = smaller(nodes.count, most_nodes), nodes.build(channel.paths);
        if (senders > 1) {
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
                for (Index r = 0; r < model.receivers; r++) {
                    const C *h = nodes.response(s, r, q);
                    for (Index m = 0, size = M; m < size; m++) {
                        const V power = norm(h[m]);
                        powers[m] = r ? powers[m] + power : power, means[m] += power * weight;
                    }
                }
            }
    }

    // For new ridges.
    void prepare() const {
        if (senders == 1) {
            for (Index i = 0, count = plane; i < count; i++)
                weights[i] = T(1) / (mean_powers[i] + ridges[i]);
            return;
        }
        for (Index s = 0; s < strips; s++)
            for (Index m = 0, cell = s * height; m < M; m++, cell++) {
                factorize(mean_grams + (s * M + m) * triangle, cell);
                C *out = inverses + (s * M + m) * triangle;
                for (Index i = 0; i < senders; i++)
                    for (Index j = 0; j <= i; j++)
                        *out++ = small.inverse(senders, i, j) *
                                 (scales[i * plane + cell] * scales[j * plane + cell]);
            }
    }

    // The power that arrives of a symbol from each sender, all together.
    double gain() const {
        V sum = {};
        for (Index i = 0; senders == 1 && i < plane; i++) sum += mean_powers[i];
        for (Index cell = 0; senders > 1 && cell < strips * M; cell++)
            for (Index t = 0; t < senders; t++)
                sum += mean_grams[cell * triangle + t * (t + 3) / 2].re;
        return sum_lanes(sum) / (M * model.N);
    }

    // Means over the frame for each sender, when each has one ridge.
    void average(Shares *shares) const {
        for (Index t = 0; t < senders; t++) shares[t] = Shares{0, 0, senders > 1 ? 1.0 : 0.0};
        senders == 1 ? average_one(*shares) : average_several(shares);
    }

    void forward(const C *in) const {
        point(from, senders, in);
        channel.forward(from, heard);
        if (with_edges) channel.edges.add_forward(from, heard);
    }
    void adjoint(const Plane<T> *in, C *out) const {
        point(to, senders, out);
        channel.adjoint(in, to);
        if (with_edges) channel.edges.add_adjoint(in, to);
        // The gradients sum over whole planes, so nothing may be left in their padding.
        for (Index s = 0; s < senders * strips; s++)
            memset(out + s * height + M, 0, (height - M) * sizeof(C));
    }

    double multiply(const C *__restrict p, C *__restrict out) const {
        forward(p), adjoint(heard, out);
        const V *ridge = ridges;
        return sum_over<T>(size,
                           [=](Index i) { return dot(out[i] = out[i] + p[i] * ridge[i], p[i]); });
    }

    double precondition(const C *__restrict r, C *__restrict out) const {
        if (const V *weight = weights; senders == 1)
            return sum_over<T>(size, [=](Index i) { return dot(out[i] = r[i] * weight[i], r[i]); });
        for (Index s = 0; s < strips; s++)
            for (Index m = 0, cell = s * height; m < M; m++, cell++) {
                const C *inverse = inverses + (s * M + m) * triangle;
                for (Index i = 0; i < senders; i++) {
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

    void advance(T step) const {
        C *__restrict left = unheard->data;
        const C *product = heard->data;
        for (Index i = 0, count = tracks_residual ? heard_size : 0; i < count; i++)
            left[i] -= product[i] * step;
    }
};

}  // namespace
