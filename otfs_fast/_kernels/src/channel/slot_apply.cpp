#include "channel/channel.h"
#include "channel/slot_channel.hpp"

template <class T> static void run_slot_apply(const SlotJob &job, Worker &worker) {
    const SlotModel &model = job.model;
    const Index M = model.M, length = model.length, period = model.period;
    const Index first = model.start - model.lead, last = first + model.N * period;
    SlotChannel<T> channel(worker, model);
    const Plane<T> *spectra = new_planes<T>(worker, model.n_tx, M, model.N),
                   *rx_signal = new_planes<T>(worker, model.n_rx, model.rows, model.N);
    const Index inputs = job.adjoint ? model.n_rx : model.n_tx,
                outputs = job.adjoint ? model.n_tx : model.n_rx;
    channel.nodes.are_kept = job.adjoint;
    auto fetch = [&](Index s, Index receiver) { channel.nodes.fetch(channel.paths, s, receiver); };
    auto scale = [&](const Plane<T> &plane) {
        const T unitary = T(1 / sqrt(double(M)));
        for (Index i = 0; i < plane.strips * plane.height; i++)
            plane.data[i] = plane.data[i] * unitary;
    };
    FOR_EACH_TASK(frame, worker) {
        channel.select(frame, 0);
        const Cx<T> *in = (const Cx<T> *)job.streams + frame * inputs * length;
        Cx<T> *out = (Cx<T> *)job.out + frame * outputs * length;
        for (Index i = 0; i < inputs; i++)
            read_columns((job.adjoint ? rx_signal : spectra)[i], in + i * length + model.start,
                         period);
        if (job.adjoint) {
            channel.adjoint(rx_signal, spectra), channel.edges.add_adjoint(rx_signal, spectra);
            for (Index t = 0; t < outputs; t++) {
                spectra[t].template transform_strips<INVERSE>(channel.fft), scale(spectra[t]);
                write_columns(spectra[t], out + t * length + model.start, period);
            }
            continue;
        }
        for (Index t = 0; t < inputs; t++)
            spectra[t].template transform_strips<FORWARD>(channel.fft), scale(spectra[t]);
        channel.forward(spectra, rx_signal, fetch), channel.edges.add_forward(spectra, rx_signal);
        for (Index r = 0; r < outputs; r++, out += length) {
            write_columns(rx_signal[r], out + first, period);
            // A frame's one prefix is kept in rows past the slots, if it is wanted.
            for (Index time = first ? 0 : last; time < length;
                 time = time + 1 == first ? last : time + 1)
                if (const Index sink = model.sinks[time]; sink >= 0 && sink % model.rows >= period)
                    out[time] = rx_signal[r].get(sink % model.rows, sink / model.rows);
        }
    }
}
DEFINE_KERNEL(slot_apply, SlotJob)
