// A beamformer before the paths: in each time-frequency cell, a matrix from streams to antennas.
// Without one, each stream has its own antenna.
#pragma once

#include "channel/slots.h"
#include "shared/columns.hpp"

namespace {

template <class T> class SlotWeights {
    using C = CVec<T>;
    const SlotModel &model;
    const Index M, count;
    const Plane<T> *planes;  // by antenna, then stream
    C *spectrum;

  public:
    const bool are_given;

    SlotWeights(Worker &worker, const SlotModel &model)
        : model(model),
          M(model.M),
          count(model.weights ? model.antennas * model.n_tx : 0),
          planes(new_planes<T>(worker, count, M, model.N)),
          spectrum(allocate<C>(worker, count ? M : 0)),
          are_given(count) {}

    void select(Index frame) const {
        const Index cells = M * model.N;
        for (Index i = 0; i < count; i++)
            planes[i].read((const Cx<T> *)model.weights + (frame * count + i) * cells, model.N);
    }

    const C *of(Index antenna, Index stream, Index s) const {
        return planes[antenna * model.n_tx + stream].strip(s);
    }

    // What an antenna sends in a strip of slots. It lasts until the next call.
    const C *sent(const Plane<T> *streams, Index antenna, Index s) const {
        if (!are_given) return streams[antenna].strip(s);
        memset(spectrum, 0, M * sizeof(C));
        for (Index t = 0; t < model.n_tx; t++) {
            const C *weight = of(antenna, t, s), *x = streams[t].strip(s);
            for (Index m = 0; m < M; m++) add_product(spectrum[m], weight[m], x[m]);
        }
        return spectrum;
    }

    // The adjoint of that: the streams gain whatever `add` adds to the antenna's spectrum.
    template <class Add>
    void add_adjoint(const Plane<T> *streams, Index antenna, Index s, Add add) const {
        if (are_given) memset(spectrum, 0, M * sizeof(C));
        add(are_given ? spectrum : streams[antenna].strip(s));
        for (Index t = 0; are_given && t < model.n_tx; t++) {
            const C *weight = of(antenna, t, s);
            C *x = streams[t].strip(s);
            for (Index m = 0; m < M; m++) add_product(x[m], conj(weight[m]), spectrum[m]);
        }
    }

    // The same for a response: `fill` gives an antenna's, and `out` has one for each stream.
    template <class Fill> void combine(C *out, Index s, Fill fill) const {
        if (are_given) memset(out, 0, model.n_tx * M * sizeof(C));
        for (Index antenna = 0; antenna < model.antennas; antenna++) {
            fill(antenna, are_given ? spectrum : out + antenna * M);
            for (Index t = 0; are_given && t < model.n_tx; t++) {
                const C *weight = of(antenna, t, s);
                C *__restrict sum = out + t * M;
                for (Index m = 0; m < M; m++) add_product(sum[m], weight[m], spectrum[m]);
            }
        }
    }
};

}  // namespace
