// Products with the channel and its adjoint, from the spectra of the slots that are sent to the
// received samples. Each slot is first taken as cyclic, where the channel is a sum of terms
// diag(time) IFFT diag(frequency): one for each node in time, or one for each delay if that is
// fewer. Then the edges are put right.
#pragma once

#include "channel/slot_edges.hpp"
#include "channel/slot_nodes.hpp"

namespace {

template <class T> class SlotChannel {
    using C = CVec<T>;
    static constexpr int W = LANES<T>;
    Worker &worker;
    const SlotModel &model;
    const Index M, lead, cyclic, strips;
    C *scratch, *mixed;
    Cx<T> *rotation;     // of each row, by the nodes' common shift
    Buffer<C> by_delay;  // gains by strip, delay, antenna pair and row

    struct AreKept {
        void operator()(Index, Index) const {}
    };

    void build_delay_gains() {
        const Index size = paths.delay_count * paths.pairs * cyclic;
        memset(by_delay.reserve(worker, strips * size), 0, strips * size * sizeof(C));
        const T unitary = T(1 / sqrt(double(M)));
        for (Index d = 0, p = 0; d < paths.delay_count; d++)
            for (; p < paths.ends[d]; p++) {
                checkpoint_every(16, p, worker);
                fill_rotation(paths.doppler(p));
                for (Index s = 0; s < strips; s++)
                    for (Index pair = 0; pair < paths.pairs; pair++) {
                        const C value = paths.slot_phases(p, s) * (paths.gain(pair, p) * unitary);
                        C *out = delay_gains(s, d, pair);
                        for (Index r = 0; r < cyclic; r++) add_product(out[r], value, rotation[r]);
                    }
            }
    }
    C *delay_gains(Index s, Index d, Index pair) const {
        return by_delay.data + ((s * paths.delay_count + d) * paths.pairs + pair) * cyclic;
    }

    void fill_rotation(double doppler) const {
        for (Index r = 0; r < cyclic; r += W)
            store_complex(rotation + r, phasor_ramp<T>(doppler * (r - lead), doppler), W);
    }

    // out (+)= gains times the slot in `scratch`, continued back through its prefix
    template <class Gain> INLINE void emit(C *__restrict out, const Gain *gains, bool adds) const {
        const C *__restrict slot = scratch;
        for (Index r = 0, l = wrap(-lead, M); r < lead; r++, l = l + 1 < M ? l + 1 : 0)
            out[r] = adds ? out[r] + slot[l] * gains[r] : slot[l] * gains[r];
        out += lead, gains += lead;
        if (adds) {
            UNROLLED_BY_4 for (Index l = 0, size = M; l < size; l++)
                out[l] += slot[l] * gains[l];
        } else {
            UNROLLED_BY_4 for (Index l = 0, size = M; l < size; l++)
                out[l] = slot[l] * gains[l];
        }
    }

    void forward_by_nodes(const Plane<T> *spectra, Index s, Index receiver, C *out) const {
        const Index size = M;
        for (int q = 0; q < nodes.count; q++) {
            const C *response = nodes.response(s, receiver, q), *x = spectra[0].strip(s);
            if (model.n_tx > 1) {
                C *__restrict sum = mixed;
                UNROLLED_BY_4 for (Index m = 0; m < size; m++)
                    sum[m] = x[m] * response[m];
                for (Index t = 1; t < model.n_tx; t++) {
                    x = spectra[t].strip(s), response += size;
                    for (Index m = 0; m < size; m++) add_product(sum[m], x[m], response[m]);
                }
                x = mixed, response = nullptr;
            }
            if (lead) {
                fft.template run<INVERSE>(scratch, x, response, nullptr, false);
                emit(out, nodes.basis(q), q > 0);
            } else {
                fft.template run<INVERSE>(out, x, response, nodes.basis(q), q > 0);
            }
        }
        for (Index r = 0; nodes.shift != 0 && r < cyclic; r++) out[r] = out[r] * rotation[r];
    }

    void adjoint_by_nodes(const C *in, Index s, Index receiver, const Plane<T> *spectra) const {
        const Index size = M;
        if (nodes.shift != 0) {
            for (Index l = 0; l < size; l++) mixed[l] = in[l] * conj(rotation[l]);
            in = mixed;
        }
        for (int q = 0; q < nodes.count; q++) {
            const C *response = nodes.response(s, receiver, q);
            if (model.n_tx == 1) {
                fft.template run<FORWARD>(spectra->strip(s), in, response, nodes.basis(q),
                                          receiver || q);
                continue;
            }
            fft.template run<FORWARD>(scratch, in, nullptr, nodes.basis(q), false);
            const C *term = scratch;
            for (Index t = 0; t < model.n_tx; t++, response += size) {
                C *__restrict x = spectra[t].strip(s);
                if (receiver || q) {
                    UNROLLED_BY_4 for (Index m = 0; m < size; m++)
                        add_product(x[m], term[m], conj(response[m]));
                } else {
                    UNROLLED_BY_4 for (Index m = 0; m < size; m++)
                        x[m] = term[m] * conj(response[m]);
                }
            }
        }
    }

    void forward_by_delays(const Plane<T> *spectra, Index s, const Plane<T> *rx_signal) const {
        for (Index a = 0; a < model.antennas; a++) {
            const C *sent = paths.weights.sent(spectra, a, s);
            for (Index d = 0; d < paths.delay_count; d++) {
                checkpoint_every(64, d, worker);
                apply_ramp<-1>(scratch, sent, paths.ramp(d), M);
                fft.template run<INVERSE>(scratch);
                for (Index r = 0; r < model.n_rx; r++)
                    emit(rx_signal[r].strip(s), delay_gains(s, d, r * model.antennas + a), d || a);
            }
        }
    }

    void add_adjoint_by_delays(const Plane<T> *rx_signal, Index s, Index antenna, C *x) const {
        for (Index d = 0; d < paths.delay_count; d++) {
            checkpoint_every(64, d, worker);
            memset(scratch, 0, M * sizeof(C));
            for (Index r = 0; r < model.n_rx; r++) {
                const C *in = rx_signal[r].strip(s),
                        *gains = delay_gains(s, d, r * model.antennas + antenna);
                for (Index l = 0; l < M; l++) add_product(scratch[l], in[l], conj(gains[l]));
            }
            fft.template run<FORWARD>(scratch);
            apply_ramp<1>(scratch, scratch, paths.ramp(d), M);
            for (Index m = 0; m < M; m++) x[m] += scratch[m];
        }
    }

    void adjoint_by_delays(const Plane<T> *rx_signal, Index s, const Plane<T> *spectra) const {
        for (Index t = 0; t < model.n_tx; t++) memset(spectra[t].strip(s), 0, M * sizeof(C));
        for (Index a = 0; a < model.antennas; a++)
            paths.weights.add_adjoint(spectra, a, s,
                                      [&](C *x) { add_adjoint_by_delays(rx_signal, s, a, x); });
    }

  public:
    const Fft<T> fft;
    SlotPaths<T> paths;
    SlotNodes<T> nodes;
    SlotEdges<T> edges;
    bool uses_nodes;

    SlotChannel(Worker &worker, const SlotModel &model)
        : worker(worker),
          model(model),
          M(model.M),
          lead(model.lead),
          cyclic(M + lead),
          strips(ceil_div(model.N, W)),
          scratch(allocate<C>(worker, M)),
          mixed(allocate<C>(worker, M)),
          rotation(allocate<Cx<T>>(worker, cyclic + W)),
          fft(worker, M, true),
          paths(worker, model),
          nodes(worker, model),
          edges(worker, model, paths, fft) {}

    // The products' error may have the power `allowed_error`, for unit symbols. It is never made
    // smaller than rounding.
    void select(Index frame, double allowed_error) {
        if ((paths.select(frame) || model.tracks) && !model.is_frozen) edges.locate(frame);
        edges.weigh(allowed_error);
        double power = 0;
        for (Index p = 0; p < paths.count; p++) power += paths.powers[p];
        nodes.plan(paths, larger(allowed_error, power * by_precision<T>(1e-13, 1e-30)));
        // Behind a beamformer, the nodes are as wide as the streams and the delays as the array.
        const Index terms = paths.delay_count * model.antennas / model.n_tx;
        uses_nodes = nodes.count <= clamp<Index>(terms, 1, MAX_NODES);
        if (!uses_nodes) return build_delay_gains();
        nodes.build(paths);
        if (nodes.shift != 0) fill_rotation(nodes.shift);
    }

    // Both leave the edges to the caller. Nodes that are not kept come from `fetch(s, receiver)`.
    template <class Fetch = AreKept>
    void forward(const Plane<T> *spectra, const Plane<T> *rx_signal, Fetch fetch = {}) const {
        for (Index s = 0; s < strips; s++) {
            if (!uses_nodes) forward_by_delays(spectra, s, rx_signal);
            for (Index r = 0; r < model.n_rx; r++) {
                C *out = rx_signal[r].strip(s);
                if (uses_nodes) fetch(s, r), forward_by_nodes(spectra, s, r, out);
                memset(out + cyclic, 0, (model.rows - cyclic) * sizeof(C));
            }
        }
    }

    // For models with no lead.
    void adjoint(const Plane<T> *rx_signal, const Plane<T> *spectra) const {
        for (Index s = 0; s < strips; s++) {
            if (!uses_nodes) adjoint_by_delays(rx_signal, s, spectra);
            for (Index r = 0; uses_nodes && r < model.n_rx; r++)
                adjoint_by_nodes(rx_signal[r].strip(s), s, r, spectra);
        }
    }
};

}  // namespace
