#include "channel/interpolator.hpp"

namespace {

// The stream is worked through in blocks that stay in the first-level cache. Each block's
// phase is computed afresh, so rounding does not build up along the stream.
template <class T> class Propagator {
    using V = Vec<T>;
    using C = CVec<T>;
    static constexpr int W = LANES<T>;
    static constexpr Index VECTORS = W, BLOCK = VECTORS * W, MARGIN = BLOCK + 2 * HALF_TAPS;
    struct Ray {
        C within_vector;   // gain and phase across the lanes
        C across_vectors;  // phase at each vector of a block
    };
    const PropagateJob &job;
    Worker &worker;
    T *re, *im;  // the input, with zeros on both sides
    Ray *rays;
    DelayFilter *filters;
    C *block_phases;  // per path, the phase at the start of each of W blocks

    // Adds the paths from `begin` to `end`, which share a delay, to one block.
    INLINE void add_tap(Index begin, Index end, Index block, C *__restrict out) const {
        const DelayFilter &filter = filters[begin];
        const Index start = block - filter.first;
        if (start + BLOCK <= 0 || start - filter.count >= job.length) return;
        C gains[VECTORS];
        for (Index p = begin; p < end; p++) {
            const C coarse = rays[p].across_vectors * get_lane(block_phases[p], block / BLOCK % W);
            const C fine = rays[p].within_vector;
            if (p == begin) {
                for (Index v = 0; v < VECTORS; v++) gains[v] = fine * get_lane(coarse, v);
            } else {
                for (Index v = 0; v < VECTORS; v++)
                    add_product(gains[v], fine, get_lane(coarse, v));
            }
        }
        constexpr int STEP = W < 4 ? W : 4;
        for (Index v = 0; v < VECTORS; v += STEP) {
            C delayed[STEP] = {};
            for (int j = 0; j < filter.count; j++) {
                const T weight = T(filter.weights[j]);
                UNROLLED for (int i = 0; i < STEP; i++) {
                    const Index at = start + (v + i) * W - j;
                    delayed[i] += C{load<V>(re + at), load<V>(im + at)} * weight;
                }
            }
            UNROLLED for (int i = 0; i < STEP; i++)
                add_product(out[v + i], gains[v + i], delayed[i]);
        }
    }

  public:
    Propagator(const PropagateJob &job, Worker &worker)
        : job(job),
          worker(worker),
          re(allocate<T>(worker, job.length + 2 * MARGIN) + MARGIN),
          im(allocate<T>(worker, job.length + 2 * MARGIN) + MARGIN),
          rays(allocate<Ray>(worker, job.paths.count)),
          filters(allocate<DelayFilter>(worker, job.paths.count)),
          block_phases(allocate<C>(worker, job.paths.count)) {}

    void run(Index frame) {
        const Index P = job.paths.count, length = job.length;
        const Cx<double> *gains = (const Cx<double> *)job.paths.gains + frame * P;
        const double *delays = job.paths.delays + frame * P,
                     *dopplers = job.paths.dopplers + frame * P;
        const Cx<T> *signal = (const Cx<T> *)job.signal + frame * length;
        for (Index t = 0; t < length; t += W) {
            C samples = load_complex(signal + t, length - t);
            store(re + t, samples.re), store(im + t, samples.im);
        }
        for (Index p = 0; p < P; p++) {
            rays[p].within_vector =
                phasor_ramp<T>(-dopplers[p] * delays[p], dopplers[p]) * cast<T>(gains[p]);
            rays[p].across_vectors = phasor_ramp<T>(0, dopplers[p] * W);
            filters[p] = DelayFilter(delays[p]);
        }
        for (Index block = 0; block < length; block += BLOCK) {
            if (block / BLOCK % W == 0) {
                checkpoint(worker);
                for (Index p = 0; p < P; p++)
                    block_phases[p] = phasor_ramp<T>(dopplers[p] * block, dopplers[p] * BLOCK);
            }
            C sums[VECTORS] = {};
            for (Index begin = 0, end = 0; begin < P; begin = end) {
                while (end < P && delays[end] == delays[begin]) end++;
                add_tap(begin, end, block, sums);
            }
            Cx<T> *out = (Cx<T> *)job.out + frame * length;
            for (Index v = 0, t = block; v < VECTORS && t < length; v++, t += W)
                store_complex(out + t, sums[v], length - t);
        }
    }
};

template <class T> void run_propagate(const PropagateJob &job, Worker &worker) {
    Propagator<T> propagator(job, worker);
    FOR_EACH_TASK(frame, worker) propagator.run(frame);
}

void run_interpolator(const InterpolatorJob &job, Worker &worker) {
    FOR_EACH_TASK(i, worker) {
        const DelayFilter filter(job.delays[i]);
        double *weights = job.weights + i * 2 * HALF_TAPS;
        memset(weights, 0, sizeof filter.weights);
        memcpy(weights + (filter.count == 1 ? HALF_TAPS - 1 : 0), filter.weights,
               filter.count * sizeof(double));
    }
}

}  // namespace
DEFINE_KERNEL(propagate, PropagateJob)
DEFINE_PLAIN_KERNEL(interpolator, InterpolatorJob)
