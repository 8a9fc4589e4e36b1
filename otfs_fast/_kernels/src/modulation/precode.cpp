#include "modulation/modulation.h"
#include "modulation/precoder.hpp"

template <class T> static void run_precode(const PrecodeJob &job, Worker &worker) {
    using C = CVec<T>;
    constexpr int W = LANES<T>;
    const Index rows = job.rows, N = job.N, period = job.period;
    const Precoder<T> precoder(worker, job.transform, rows, N);
    const T scale = precoder.unitary;
    // Where rows do not mix, W of them at a time stay in the first-level cache.
    const Index step = precoder.has_first_half ? rows : W;
    Plane<T> grid(worker, step, N);
    C *slots = grid.new_band(worker);
    FOR_EACH_TASK(frame, worker) {
        for (Index first = 0; first < rows; first += step) {
            grid.rows = smaller(step, rows - first);
            const Index in_grid = (frame * rows + first) * N,
                        in_stream = frame * job.length + job.start + first;
            if (job.to_stream) {
                grid.read((const Cx<T> *)job.source + in_grid, N);
                for (Index s = 0; precoder.has_first_half && s < grid.strips; s++)
                    precoder.template first_half<INVERSE>(s, grid.strip(s), grid.strip(s));
            }
            for (Index b = 0; b < grid.bands(); b++) {
                const Index count = grid.rows - b * W;
                if (job.to_stream) {
                    grid.get_band(b, slots);
                    precoder.template second_half<INVERSE>(first / W + b, slots, slots);
                    Cx<T> *out = (Cx<T> *)job.out + in_stream + b * W;
                    for (Index n = 0; n < N; n++)
                        store_complex(out + n * period, slots[n] * scale, count);
                } else {
                    const Cx<T> *stream = (const Cx<T> *)job.source + in_stream + b * W;
                    for (Index n = 0; n < N; n++)
                        slots[n] = load_complex(stream + n * period, count) * scale;
                    precoder.template second_half<FORWARD>(first / W + b, slots, slots);
                    grid.set_band(b, slots);
                }
            }
            if (job.to_stream) continue;
            for (Index s = 0; precoder.has_first_half && s < grid.strips; s++)
                precoder.template first_half<FORWARD>(s, grid.strip(s), grid.strip(s));
            grid.write((Cx<T> *)job.out + in_grid, N);
        }
    }
}
DEFINE_KERNEL(precode, PrecodeJob)
