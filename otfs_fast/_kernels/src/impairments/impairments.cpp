#include "impairments/impairments.h"
#include "shared/random.hpp"

namespace {

constexpr Index BLOCK = 256;

// Writes the walk's next BLOCK positions to `turns`, and returns the one after them.
template <class T>
double walk(const RandomStream &stream, Index first, double position, T jitter, double *turns) {
    alignas(64) uint32_t words[BLOCK];
    alignas(64) T steps[BLOCK];
    stream.fill(words, first, BLOCK);
    for (Index i = 0; i < BLOCK / 2; i += LANES<T>) {
        const Index at = i / 16 * 32 + i % 16;
        const CVec<T> pair =
            complex_normal<T>(load_words<T>(words + at), load_words<T>(words + at + 16));
        store(steps + at, pair.re * (jitter * T(sqrt(2.0))));
        store(steps + at + 16, pair.im * (jitter * T(sqrt(2.0))));
    }
    // Two steps at a time halve the chain of dependent additions.
    for (Index i = 0; i < BLOCK; i += 2) {
        turns[i] = position, turns[i + 1] = position + steps[i];
        position += double(steps[i]) + steps[i + 1];
    }
    return position - rint(position);
}

template <class T> void run_oscillator(const OscillatorJob &job, Worker &worker) {
    alignas(64) double turns[BLOCK] = {};
    const Wide<T> ramp = __builtin_convertvector(lane_numbers<T>(), Wide<T>) * job.drift;
    FOR_EACH_TASK(frame, worker) {
        const RandomStream stream(job.streams, frame);
        double position = 0;
        for (Index first = 0; first < job.length; first += BLOCK) {
            checkpoint_every(1024, first / BLOCK, worker);
            if (job.jitter > 0) position = walk(stream, first, position, T(job.jitter), turns);
            const Index count = smaller(BLOCK, job.length - first);
            for (Index i = 0; i < count; i += LANES<T>) {
                const CVec<T> turn =
                    wide_phasor<T>(load<Wide<T>>(turns + i) + (ramp + job.drift * (first + i)));
                for (Index row = 0; row < job.rows; row++) {
                    const Index at = (frame * job.rows + row) * job.length + first + i;
                    const CVec<T> in = load_complex((const Cx<T> *)job.samples + at, count - i);
                    store_complex((Cx<T> *)job.out + at, in * turn, count - i);
                }
            }
        }
    }
}

// The gain (1 + u^p)^(-1 / 2p) is taken through logarithms, so that u^p cannot overflow.
template <class T> void run_amplifier(const AmplifierJob &job, Worker &worker) {
    using V = Vec<T>;
    const V saturation = splat<V>(job.saturation_power), one = splat<V>(1);
    const T p = T(job.smoothness), exponent = T(-0.5 / job.smoothness);
    alignas(64) T levels[BLOCK];
    FOR_EACH_TASK(task, worker) {
        const Index end = smaller<Index>((task + 1) * AMPLIFIER_CHUNK, job.length);
        for (Index first = task * AMPLIFIER_CHUNK; first < end; first += BLOCK) {
            const Cx<T> *samples = (const Cx<T> *)job.samples + first;
            const Index count = smaller(BLOCK, end - first);
            // Short loops let the processor overlap their long chains of operations.
            for (Index i = 0; i < count; i += LANES<T>) {
                const V power = larger(norm(load_complex(samples + i, count - i)), splat<V>(1e-30));
                store(levels + i, log_ratio(power, saturation) * p);
            }
            for (Index i = 0; i < count; i += LANES<T>) {
                const V level = load<V>(levels + i);
                const V rest = log_ratio(one + exp_negative(-magnitude(level)), one);
                store(levels + i, (larger(level, V{}) + rest) * exponent);
            }
            for (Index i = 0; i < count; i += LANES<T>)
                store_complex(
                    (Cx<T> *)job.out + first + i,
                    load_complex(samples + i, count - i) * exp_negative(load<V>(levels + i)),
                    count - i);
        }
    }
}

}  // namespace

DEFINE_KERNEL(oscillator, OscillatorJob)
DEFINE_KERNEL(amplifier, AmplifierJob)
