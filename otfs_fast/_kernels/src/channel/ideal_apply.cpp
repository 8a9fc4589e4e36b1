#include "channel/channel.h"
#include "channel/ideal_response.hpp"

template <class T> static void run_ideal_apply(const IdealJob &job, Worker &worker) {
    const Index M = job.M, N = job.N;
    const Plane<T> plane(worker, M, N);
    const Symplectic<T> transform(worker, M, N);
    IdealResponse<T> response(worker, job.paths, N, job.span, transform.along_doppler);
    CVec<T> *band = plane.new_band(worker), *gains = plane.new_band(worker);
    const T scale = T(1.0 / (M * N)), imaginary_scale = job.adjoint ? -scale : scale;
    FOR_EACH_TASK(frame, worker) {
        response.select(frame);
        plane.read((const Cx<T> *)job.frames + frame * M * N, N);
        transform.begin(plane);
        for (Index b = 0; b < plane.bands(); b++) {
            checkpoint_every(16, b, worker);
            transform.get_band(plane, b, band);
            response.band(b, M, gains);
            for (Index n = 0; n < N; n++)
                band[n] = band[n] * CVec<T>{gains[n].re * scale, gains[n].im * imaginary_scale};
            transform.set_band(plane, b, band);
        }
        transform.end(plane);
        plane.write((Cx<T> *)job.out + frame * M * N, N);
    }
}
DEFINE_KERNEL(ideal_apply, IdealJob)
