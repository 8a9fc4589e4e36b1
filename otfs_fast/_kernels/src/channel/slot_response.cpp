#include "channel/channel.h"
#include "channel/slot_paths.hpp"

template <class T> static void run_slot_response(const ResponseJob &job, Worker &worker) {
    const SlotModel &model = job.model;
    const Index M = model.M, N = model.N, pairs = model.n_rx * model.n_tx;
    const Index strips = ceil_div(N, LANES<T>);
    SlotPaths<T> paths(worker, model);
    Cx<T> *ones = allocate<Cx<T>>(worker, model.paths.count);
    for (Index p = 0; p < model.paths.count; p++) ones[p] = {1, 0};
    CVec<T> *responses = allocate<CVec<T>>(worker, strips * pairs * M);
    FOR_EACH_TASK(frame, worker) {
        paths.select(frame), paths.respond(ones, 1, responses);
        Cx<T> *out = (Cx<T> *)job.out + frame * pairs * M * N;
        for (Index row = 0; row < pairs * M; row++, out += N)
            for (Index s = 0; s < strips; s++)
                store_complex(out + s * LANES<T>, responses[s * pairs * M + row], N - s * LANES<T>);
    }
}
DEFINE_KERNEL(slot_response, ResponseJob)
