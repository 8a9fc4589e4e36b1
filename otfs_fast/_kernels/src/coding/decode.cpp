// From LLRs as they were sent to the decoder's bytes, and back.
#include "coding/layers.hpp"
#include "coding/rate_matching.hpp"

namespace {

// True LLRs that are all below FAINT hardly ever decode, since their messages round to zero. But
// signs such as +-1 should, so these are first tried with their peak raised to CLEAR.
constexpr float FAINT = 4, CLEAR = 10;

// A block that still fails a few checks after many iterations is caught in a trapping set, mostly
// because messages are clipped. A second try with smaller inputs halves the error floor.
constexpr int MANY_ITERATIONS = 20, FEW_CHECKS = 24;
constexpr float SECOND_GAIN = 0.7f;

// Fetches this block's output and the next block's input a little at a time, while the
// arithmetic leaves memory idle.
struct Prefetcher {
    static constexpr int LINE = 64, LINES = 6;
    uintptr_t output = 0, next_input = 0;
    Index left = 0;

    INLINE void operator()() {
        if (left <= 0) return;
        UNROLLED for (int i = 0; i < LINES; i++) {
            prefetch((const void *)(output + i * LINE));
            prefetch((const void *)(next_input + i * LINE));
        }
        output += LINES * LINE, next_input += LINES * LINE, left -= LINES * LINE;
    }
};

struct Decoder {
    const DecodeJob &job;
    const CodeBlock &block;
    Worker &worker;
    Layers layers;
    const Index size, distinct;
    float *selected;
    int8_t *inputs, *beliefs;
    int iterations = 0;
    Prefetcher prefetcher;

    Decoder(const DecodeJob &job, Worker &worker)
        : job(job),
          block(job.block),
          worker(worker),
          layers(worker, block, job.graph),
          size(block.columns * block.lifting),
          distinct(for_each_run(block, [](Index, Index, Index) {})),
          selected(allocate<float>(worker, block.n)),
          inputs(allocate<int8_t>(worker, size)),
          beliefs(allocate<int8_t>(worker, size)) {
        memset(inputs + block.k, CERTAIN, block.systematic - block.k);
    }

    // Undoes the interleaver and adds up repeated bits. A NaN stays one.
    template <class T> void receive(const T *llr) {
        interleave<true>(block, llr, selected, [most = job.max_llr](float value) {
            return smaller(most, larger(-most, value));
        });
        for (Index done = distinct; done < block.n; done += distinct) {
            float *__restrict sums = selected, *__restrict terms = selected + done;
            for (Index i = 0, end = smaller(distinct, block.n - done); i < end; i++)
                sums[i] += terms[i];
        }
    }

    // The bit patterns of magnitudes are in order, with NaN above all.
    float peak() const {
        int32_t most = 0;
        for (Index i = 0; i < distinct; i++)
            most = larger(most, load<int32_t>(selected + i) & INT32_MAX);
        return load<float>(&most);
    }

    void quantize(float gain) {
        constexpr float ROUNDER = 0x1.8p23f;      // leaves the nearest integer in a sum's low bits
        const float most = MAX_INPUT + 0 * gain;  // GCC clamps to a constant with slow blends
        for_each_run(block, [&](Index start, Index done, Index count) {
            const float *__restrict from = selected + done;
            int8_t *__restrict to = inputs + start;
            for (Index i = 0; i < count; i++) {
                const float sum = clamp(from[i] * gain, -most, most) + ROUNDER;
                to[i] = int8_t(load<int32_t>(&sum));
            }
        });
    }

    // Erased bits read as zeros, which satisfy every check.
    bool is_decided() const {
        uint8_t doubts = 0;
        for (Index i = 0; i < block.k; i++) doubts |= beliefs[i] == 0;
        for (Index i = block.k; i < block.systematic; i++) doubts |= beliefs[i] <= 0;
        return !doubts;
    }

    bool decode(float gain) {
        quantize(gain / LLR_STEP);
        memcpy(beliefs, inputs, size);
        layers.start(inputs, block.columns);
        for (iterations = 1;; iterations++) {
            checkpoint_every(64, iterations, worker);
            layers.iterate(prefetcher);
            const bool is_word = layers.fails_at_most(0),
                       is_last = iterations >= job.max_iterations;
            if (is_word || is_last) layers.read(beliefs, block.columns);
            if (is_word && is_decided()) return true;
            if (is_last) return false;
        }
    }

    // A try that fails leaves nothing behind: a failed block's LLRs are on the input's own scale.
    bool decode_at_best_gain(float peak) {
        if (peak > 1e-30f && peak < FAINT && decode(CLEAR / peak)) return true;
        if (decode(1)) return true;
        const bool is_trapped = job.max_iterations >= MANY_ITERATIONS &&
                                layers.fails_at_most(smaller(FEW_CHECKS, block.lifting / 4));
        return is_trapped && (decode(SECOND_GAIN) || decode(1));
    }

    void write_bits(uint8_t *__restrict bits) const {
        const int8_t *__restrict from = beliefs;
        for (Index i = 0, end = block.k; i < end; i++) bits[i] = from[i] < 0;
    }

    // What the checks said is added to the LLRs as they came, neither rounded nor clipped.
    template <class T> void write_posterior(T *out) {
        for_each_run(block, [&](Index start, Index done, Index count) {
            const int8_t *__restrict after = beliefs + start, *__restrict before = inputs + start;
            float *__restrict sums = selected + done;
            for (Index i = 0; i < count; i++) sums[i] += (after[i] - before[i]) * LLR_STEP;
        });
        repeat(selected, distinct, block.n);
        interleave<false>(block, selected, out, [](float value) { return value; });
    }
};

template <class T> void run_ldpc_decode(const DecodeJob &job, Worker &worker) {
    Decoder decoder(job, worker);
    const Index n = job.block.n;
    FOR_EACH_TASK(task, worker) {
        const T *llr = (const T *)job.llr + task * n;
        T *posterior = (T *)job.posterior + task * n;
        decoder.prefetcher = {uintptr_t(posterior), uintptr_t(llr + n), Index(n * sizeof(T))};
        decoder.receive(llr);
        const float peak = decoder.peak();
        if (peak != peak) {
            job.iterations[task] = -1;
            continue;
        }
        job.is_valid[task] = decoder.decode_at_best_gain(peak);
        job.iterations[task] = decoder.iterations;
        decoder.write_bits(job.bits + task * job.block.k);
        decoder.write_posterior(posterior);
    }
}

}  // namespace
DEFINE_KERNEL(ldpc_decode, DecodeJob)
