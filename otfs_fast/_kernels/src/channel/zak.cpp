#include "channel/channel.h"
#include "shared/plane.hpp"

template <class T> static void run_zak(const ZakJob &job, Worker &worker) {
    constexpr int W = LANES<T>;
    const Index rows = job.rows, N = job.N, period = job.period;
    const Fft<T> fft(worker, N);
    Plane<T> tile(worker, W, N);  // W delay rows at a time
    CVec<T> *slots = tile.new_band(worker);
    const T scale = T(1 / sqrt(double(N)));
    FOR_EACH_TASK(frame, worker) {
        for (Index row = 0; row < rows; row += W) {
            const Index count = tile.rows = smaller<Index>(W, rows - row);
            const Index in_grid = (frame * rows + row) * N,
                        in_stream = frame * job.length + job.start + row;
            if (job.to_stream) {
                tile.read((const Cx<T> *)job.source + in_grid, N);
                tile.get_band(0, slots);
                fft.template run<INVERSE>(slots);
                Cx<T> *out = (Cx<T> *)job.out + in_stream;
                for (Index n = 0; n < N; n++)
                    store_complex(out + n * period, slots[n] * scale, count);
            } else {
                const Cx<T> *stream = (const Cx<T> *)job.source + in_stream;
                for (Index n = 0; n < N; n++)
                    slots[n] = load_complex(stream + n * period, count) * scale;
                fft.template run<FORWARD>(slots);
                tile.set_band(0, slots);
                tile.write((Cx<T> *)job.out + in_grid, N);
            }
        }
    }
}
DEFINE_KERNEL(zak, ZakJob)
