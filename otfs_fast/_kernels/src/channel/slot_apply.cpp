#include "channel/channel.h"
#include "channel/slot_channel.hpp"

template <class T> static void run_slot_apply(const SlotJob &job, Worker &worker) {
    const SlotModel &model = job.model;
    const Index M = model.M, length = model.length, period = model.period;
    const Index first = model.start - model.lead, last = first + model.N * period;
    SlotChannel<T> channel(worker, model);
    const Plane<T> *spectra = new_planes<T>(worker, model.senders, M, model.N),
                   *heard = new_planes<T>(worker, model.receivers, model.rows, model.N);
    const Index inputs = job.adjoint ? model.receivers : model.senders,
                outputs = job.adjoint ? model.senders : model.receivers;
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
            read_columns((job.adjoint ? heard : spectra)[i], in + i * length + model.start, period);
        if (job.adjoint) {
            channel.adjoint(heard, spectra), channel.edges.add_adjoint(heard, spectra);
            for (Index t = 0; t < outputs; t++) {
                spectra[t].template transform_strips<INVERSE>(channel.fft), scale(spectra[t]);
                write_columns(spectra[t], out + t * length + model.start, period);
            }
            continue;
        }
        for (Index t = 0; t < inputs; t++)
            spectra[t].template transform_strips<FORWARD>(channel.fft), scale(spectra[t]);
        channel.forward(spectra, heard), channel.edges.add_forward(spectra, heard);
        for (Index r = 0; r < outputs; r++, out += length) {
            write_columns(heard[r], out + first, period);
            // A frame's one prefix is kept in rows past the slots, if it is wanted.
            for (Index time = first ? 0 : last; time < length;
                 time = time + 1 == first ? last : time + 1)
                if (const Index sink = model.sinks[time]; sink >= 0 && sink % model.rows >= period)
                    out[time] = heard[r].get(sink % model.rows, sink / model.rows);
        }
    }
}
DEFINE_KERNEL(slot_apply, SlotJob)
