// The linear step for ideal pulses: one gain per time-frequency cell, between two transforms.
#include "channel/ideal_response.hpp"
#include "detection/linear/loop.hpp"

namespace {

template <class T> class DiagonalStep {
    using V = Vec<T>;
    using C = CVec<T>;
    static constexpr int W = LANES<T>;
    const EpJob &job;
    Worker &worker;
    const Index M, N, bands;
    const bool is_real;
    const Plane<T> received;
    const Symplectic<T> transform;
    IdealResponse<T> response;
    C *band, *gains, *matched;  // `matched` is the spectrum of H^H y, by band and slot
    T *power, *mirrored;        // the spectrum of H^H H, by slot and subcarrier

    T *power_at(Index b, Index n) const { return power + (n * bands + b) * W; }

    // Real symbols see Re(H^H H), whose spectrum is the mean of each cell and its mirror image.
    void symmetrize() {
        const Index pitch = bands * W;
        for (Index n = 0; n < N; n++) {
            const T *__restrict row = power + n * pitch, *__restrict mirror =
                                                             power + (n ? N - n : 0) * pitch;
            T *__restrict out = mirrored + n * pitch;
            out[0] = (row[0] + mirror[0]) / 2;
            Index m = 1;
            for (; m + W <= M; m += W) {
                const V flipped = load<V>(mirror + M - m - W + 1);
                store(out + m, (load<V>(row + m) + reversed(flipped, flipped)) * T(0.5));
            }
            for (; m < M; m++) out[m] = (row[m] + mirror[M - m]) / 2;
        }
        T *spare = power;
        power = mirrored, mirrored = spare;
    }

  public:
    const StepShape shape;

    DiagonalStep(const EpJob &job, Worker &worker, const Symbols<T> &symbols)
        : job(job),
          worker(worker),
          M(job.ideal.M),
          N(job.ideal.N),
          bands(ceil_div(M, W)),
          is_real(symbols.is_real),
          received(worker, M, N),
          transform(worker, M, N),
          response(worker, job.ideal.paths, N, job.ideal.span, transform.along_doppler),
          band(received.new_band(worker)),
          gains(received.new_band(worker)),
          matched(allocate<C>(worker, bands * N)),
          power(allocate<T>(worker, bands * N * W)),
          mirrored(allocate<T>(worker, bands * N * W)),
          shape{CellLayout::natural(M, N), Pooling::WHOLE_FRAME, is_real, 1, 1} {}

    void observe(Index frame, int) {
        const Plane<T> &plane = received;
        response.select(frame);
        plane.read((const Cx<T> *)job.problem.y + frame * M * N, N);
        transform.begin(plane);
        for (Index b = 0; b < bands; b++) {
            checkpoint_every(16, b, worker);
            transform.get_band(plane, b, band);
            response.band(b, M, gains);
            for (Index n = 0; n < N; n++) {
                matched[b * N + n] = band[n] * conj(gains[n]);
                store(power_at(b, n), norm(gains[n]));
            }
        }
        if (is_real) symmetrize();
    }

    bool equalize(Index frame, const Beliefs<T> *only, unsigned, bool mean_is_zero) {
        const Beliefs<T> &beliefs = *only;
        const Plane<T> &plane = beliefs.estimate;
        const double variance = beliefs.variance[0][0],
                     level = larger(job.problem.power[frame], 1e-12);
        const T ridge = T(clamp(job.problem.noise_var[frame] / variance,
                                level * by_precision<T>(1e-9, 1e-20), level * 1e12));
        for (Index s = 0; !mean_is_zero && s < plane.strips; s++)
            transform.along_delay.template run<FORWARD>(plane.strip(s), beliefs.mean.strip(s));
        double explained = 0, unexplained = 0;
        for (Index b = 0; b < bands; b++) {
            checkpoint_every(16, b, worker);
            if (!mean_is_zero) transform.get_band(plane, b, band);
            V gain_sum = {}, inverse_sum = {};
            for (Index n = 0; n < N; n++) {
                const V p = load<V>(power_at(b, n)), inverse = T(1) / (p + ridge);
                band[n] = (mean_is_zero ? matched[b * N + n] : matched[b * N + n] - band[n] * p) *
                          inverse;
                gain_sum += p * inverse, inverse_sum += inverse;
            }
            explained += sum_lanes(gain_sum),
                unexplained += sum_lanes(inverse_sum * first_lanes<T>(M - b * W));
            transform.set_band(plane, b, band);
        }
        // Dividing by the filter's mean gain removes its bias, and the transforms' factor M N.
        const T scale = explained > 1e-30 ? T(1 / explained) : 0,
                imaginary_scale = is_real ? 0 : scale;
        const double noise_var = larger(job.problem.noise_var[frame], variance * ridge);
        for (Index s = 0; s < plane.strips; s++) {
            C *estimates = plane.strip(s);
            const C *means = beliefs.mean.strip(s);
            transform.along_delay.template run<INVERSE>(estimates);
            for (Index row = 0; row < M; row++)
                estimates[row] = {means[row].re + estimates[row].re * scale,
                                  means[row].im + estimates[row].im * imaginary_scale};
            beliefs.precision[s] = splat<V>(explained / (unexplained * noise_var));
        }
        return true;
    }
};

template <class T> void run_ep_diagonal(const EpJob &job, Worker &worker) {
    run_loop<T, DiagonalStep<T>>(job, worker);
}

}  // namespace
DEFINE_KERNEL(ep_diagonal, EpJob)
