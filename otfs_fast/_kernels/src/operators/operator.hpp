// Applies a tree of nodes. A product leaves its input as it was, and the padding of planes zero.
#pragma once

#include "channel/slot_channel.hpp"
#include "modulation/cell_layout.hpp"
#include "operators/operator.h"
#include "pulses/shaped_channel.hpp"

namespace {

template <class Made, class... Arguments> Made *make(Worker &worker, const Arguments &...given) {
    return new (allocate<Made>(worker, 1)) Made(worker, given...);
}

template <class T> class Operator {
    using C = CVec<T>;
    using Values = Cx<T> *;
    static constexpr int W = LANES<T>;
    Worker &worker;
    const OperatorNode &node;
    const Index M, N, height, plane, n_tx, n_rx;
    Operator *first = nullptr, *second = nullptr;
    SlotChannel<T> *slots = nullptr;
    ShapedChannel<T> *shaped = nullptr;
    SymbolMap<T> *map = nullptr;
    const Fft<T> *fft = nullptr;
    Plane<T> *spectra = nullptr, *outputs = nullptr, *symbols = nullptr, *gains = nullptr;
    Values between = nullptr;
    Buffer<C> own_gains;
    const T *slot_weights = nullptr;
    Index frame = -1;
    bool call_failed = false;

    static Index size_of(FrameShape shape, bool is_in_slots) {
        const Index columns = is_in_slots ? round_up(shape.columns, W) : shape.columns;
        return shape.antennas * columns * (is_in_slots ? round_up(shape.rows, W) : shape.rows);
    }

    static void point(Plane<T> *planes, Index count, const Cx<T> *values) {
        for (Index i = 0; i < count; i++)
            planes[i].data = (C *)values + i * planes[i].strips * planes[i].height;
    }

    // The unitary FFT of each slot.
    template <int Sign> void transform(C *out, const C *in, Index antennas) const {
        const T unitary = T(1 / sqrt(double(M)));
        for (Index start = 0; start < antennas * plane; start += height) {
            fft->template run<Sign>(out + start, in + start);
            for (Index i = start; i < start + M; i++) out[i] = out[i] * unitary;
        }
    }

    void through_slots(const Cx<T> *in, Values out, bool is_adjoint) const {
        point(outputs, n_rx, is_adjoint ? in : out);
        if (is_adjoint) {
            slots->adjoint(outputs, spectra), slots->edges.add_adjoint(outputs, spectra);
            return transform<INVERSE>((C *)out, spectra->data, n_tx);
        }
        transform<FORWARD>(spectra->data, (const C *)in, n_tx);
        slots->forward(spectra, outputs), slots->edges.add_forward(spectra, outputs);
    }

    void through_cells(const Cx<T> *in, Values out, bool is_adjoint) const {
        const Index from = is_adjoint ? n_rx : n_tx, to = is_adjoint ? n_tx : n_rx;
        transform<FORWARD>(spectra->data, (const C *)in, from);
        for (Index a = 0; a < to; a++) {
            C *__restrict sum = outputs[a].data;
            memset(sum, 0, plane * sizeof(C));
            for (Index b = 0; b < from; b++) {
                const C *gain = gains[is_adjoint ? b * n_tx + a : a * n_tx + b].data;
                const C *x = spectra[b].data;
                const T sign = is_adjoint ? -1 : 1;
                for (Index i = 0, count = plane; i < count; i++)
                    add_product(sum[i], x[i], C{gain[i].re, gain[i].im * sign});
            }
        }
        transform<INVERSE>((C *)out, outputs->data, to);
    }

    void through_matrix(const Cx<T> *in, Values out, bool is_adjoint) const {
        const SparseModel &H = node.sparse;
        const Cx<T> *entries = (const Cx<T> *)H.values;
        memset(out, 0, (is_adjoint ? sent_size : received_size) * sizeof *out);
        for (Index column = 0; column < sent_size; column++) {
            checkpoint_every(1024, column, worker);
            const Index begin = H.starts[column], end = H.starts[column + 1];
            for (Index k = begin; is_adjoint && k < end; k++)
                add_product(out[column], conj(entries[k]), in[H.indices[k]]);
            for (Index k = begin; !is_adjoint && k < end; k++)
                add_product(out[H.indices[k]], entries[k], in[column]);
        }
    }

    void precode(const Cx<T> *in, Values out, bool to_slots) const {
        point(outputs, n_tx, to_slots ? out : in);
        for (Index a = 0; a < n_tx; a++)
            if (to_slots)
                map->layout.read(*symbols, in + a * M * N), map->to_slots(*symbols, outputs[a], 1);
            else
                map->to_symbols(outputs[a], *symbols, 1),
                    map->layout.write(*symbols, out + a * M * N);
    }

    void through_stack(const Cx<T> *in, Values out, bool is_adjoint) {
        const Index inputs = is_adjoint ? first->received_size : first->sent_size;
        const Index count = is_adjoint ? first->sent_size : first->received_size;
        first->apply(in, out, is_adjoint);
        if (is_adjoint == (node.kind == NODE_COLUMNS))
            return second->apply(in, out + count, is_adjoint);
        second->apply(in + inputs, between, is_adjoint);
        for (Index i = 0; i < count; i++) out[i] += between[i];
    }

    void gains_of_slots(C *out) {
        const SlotPaths<T> &paths = slots->paths;
        const double middle = node.slots.is_frozen ? 0 : (M - 1) / 2.0;
        const Index strips = plane / height, pairs = n_rx * n_tx;
        C *packed = own_gains.reserve(worker, pairs * strips * M + ceil_div(paths.count, W));
        Cx<T> *turns = (Cx<T> *)(packed + pairs * strips * M);
        for (Index p = 0; p < paths.count; p++)
            turns[p] = get_lane(phasor_ramp<T>(paths.doppler(p) * middle, 0), 0);
        slots->paths.respond(turns, 1, packed);
        for (Index s = 0; s < strips; s++)
            for (Index pair = 0; pair < pairs; pair++)
                memcpy(out + pair * plane + s * height, packed + (s * pairs + pair) * M,
                       M * sizeof(C));
    }

    void gains_of_parts(C *out) {
        const Index split = first->n_rx * first->n_tx * plane;
        C *left = own_gains.reserve(worker, split + second->n_rx * second->n_tx * plane);
        C *right = left + split;
        first->cell_gains(left), second->cell_gains(right);
        for (Index r = 0; r < n_rx; r++)
            for (Index t = 0; t < n_tx; t++, out += plane) {
                if (node.kind != NODE_PRODUCT) {
                    const C *own = r >= first->n_rx ? right + ((r - first->n_rx) * n_tx + t) * plane
                                   : t >= first->n_tx
                                       ? right + (r * second->n_tx + t - first->n_tx) * plane
                                       : left + (r * first->n_tx + t) * plane;
                    memcpy(out, own, plane * sizeof(C));
                    continue;
                }
                memset(out, 0, plane * sizeof(C));
                for (Index k = 0; k < first->n_tx; k++) {
                    const C *a = left + (r * first->n_tx + k) * plane;
                    const C *b = right + (k * n_tx + t) * plane;
                    for (Index i = 0; i < plane; i++) add_product(out[i], a[i], b[i]);
                }
            }
    }

  public:
    Index sent_size, received_size;  // in complex values, with any padding

    Operator(Worker &worker, const OperatorNode &node)
        : worker(worker),
          node(node),
          M(node.sent.rows),
          N(node.sent.columns),
          height(round_up(M, W)),
          plane(ceil_div(N, W) * height),
          n_tx(node.sent.antennas),
          n_rx(node.received.antennas) {
        const int kind = node.kind;
        sent_size = size_of(node.sent, kind <= NODE_CELLS || kind == NODE_TO_FRAMES);
        received_size = size_of(node.received, kind <= NODE_CELLS || kind == NODE_TO_SLOTS);
        if (node.gains) gains = new_planes<T>(worker, n_rx * n_tx, M, N);
        if (kind == NODE_SLOTS || kind == NODE_CELLS) {
            const Index most = kind == NODE_CELLS ? larger(n_rx, n_tx) : 0;
            fft = make<Fft<T>>(worker, M);
            spectra = new_planes<T>(worker, larger(n_tx, most), M, N);
            outputs = new_planes<T>(worker, larger(n_rx, most), node.received.rows, N);
        }
        if (kind == NODE_SLOTS) slots = make<SlotChannel<T>>(worker, node.slots);
        if (kind == NODE_SHAPED) {
            shaped = make<ShapedChannel<T>>(worker, node.shaped);
            slot_weights = shaped->new_slot_weights();
        }
        if (kind == NODE_TO_SLOTS || kind == NODE_TO_FRAMES) {
            map = make<SymbolMap<T>>(worker, node.transform, M, N);
            symbols = new_planes<T>(worker, 1, map->layout.rows, map->layout.columns);
            outputs = new_planes<T>(worker, n_tx, M, N);
        }
        if (kind < NODE_PRODUCT) return;
        first = make<Operator>(worker, *node.first), second = make<Operator>(worker, *node.second);
        sent_size = second->sent_size + (kind == NODE_COLUMNS ? first->sent_size : 0);
        received_size = first->received_size + (kind == NODE_ROWS ? second->received_size : 0);
        const Index room = kind == NODE_ROWS ? sent_size : second->received_size;
        between = (Values)allocate<C>(worker, ceil_div(room, W));
    }

    void select(Index index) {
        if (first) first->select(index), second->select(index);
        if (node.frames == 1 && frame == 0) return;
        frame = node.frames == 1 ? 0 : index;
        if (slots) slots->select(frame, node.errors[frame]);
        if (shaped) shaped->select(frame);
        for (Index pair = 0, pairs = n_rx * n_tx; gains && pair < pairs; pair++)
            gains[pair].read((const Cx<T> *)node.gains + (frame * pairs + pair) * M * N, N);
    }

    void apply(const Cx<T> *in, Values out, bool is_adjoint) {
        switch (node.kind) {
            case NODE_SLOTS:
                return through_slots(in, out, is_adjoint);
            case NODE_SHAPED:
                return is_adjoint ? shaped->adjoint((const C *)in, (C *)out)
                                  : shaped->forward((const C *)in, (C *)out);
            case NODE_CELLS:
                return through_cells(in, out, is_adjoint);
            case NODE_SPARSE:
                return through_matrix(in, out, is_adjoint);
            case NODE_CALLBACK:
                call_failed = call_failed || node.call(node.context, frame, is_adjoint, in, out);
                if (call_failed)
                    memset(out, 0, (is_adjoint ? sent_size : received_size) * sizeof *out);
                return;
            case NODE_TO_SLOTS:
            case NODE_TO_FRAMES:
                return precode(in, out, is_adjoint == (node.kind == NODE_TO_FRAMES));
            case NODE_PRODUCT:
                (is_adjoint ? first : second)->apply(in, between, is_adjoint);
                return (is_adjoint ? second : first)->apply(between, out, is_adjoint);
            default:
                return through_stack(in, out, is_adjoint);
        }
    }
    void forward(const C *in, C *out) { apply((const Cx<T> *)in, (Values)out, false); }
    void adjoint(const C *in, C *out) { apply((const Cx<T> *)in, (Values)out, true); }

    // At each subcarrier, in the middle of each slot: one plane for each pair of antennas.
    void cell_gains(C *out) {
        if (gains) return (void)memcpy(out, gains->data, n_rx * n_tx * plane * sizeof(C));
        if (shaped) return shaped->cell_gains(slot_weights, out);
        slots ? gains_of_slots(out) : gains_of_parts(out);
    }

    bool has_failed() const {
        return call_failed || (first && (first->has_failed() || second->has_failed()));
    }
};

}  // namespace
