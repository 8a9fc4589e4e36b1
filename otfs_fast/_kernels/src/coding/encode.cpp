#include "coding/bytes.hpp"
#include "coding/rate_matching.hpp"

static void run_ldpc_encode(const EncodeJob &job, Worker &worker) {
    const CodeBlock &block = job.block;
    const Graph &graph = job.graph;
    const Index lifting = block.lifting, stride = 2 * lifting + VECTOR_BYTES;
    uint8_t *word = allocate<uint8_t>(worker, block.columns * lifting + VECTOR_BYTES);
    uint8_t *selected = allocate<uint8_t>(worker, block.n);
    // Each column twice in a row, so that any cyclic shift of it is a plain load.
    uint8_t *doubled = allocate<uint8_t>(worker, block.columns * stride);
    auto publish = [&](Index column, const uint8_t *bits) {
        memcpy(doubled + column * stride, bits, lifting);
        memcpy(doubled + column * stride + lifting, bits, lifting);
    };
    uint8_t *sum = allocate<uint8_t>(worker, lifting + VECTOR_BYTES);
    FOR_EACH_TASK(task, worker) {
        memcpy(word, job.bits + task * block.k, block.k);
        for (Index column = 0; column * lifting < block.k; column++)
            publish(column, word + column * lifting);
        for (int row = 0; row < graph.rows; row++) {
            const int last = graph.starts[row + 1] - 1;
            for (Index t = 0; t < lifting; t += VECTOR_BYTES) {
                Bytes parity = {};
                for (int e = graph.starts[row]; e < last; e++)
                    parity ^=
                        load<Bytes>(doubled + graph.columns[e] * stride + graph.shifts[e] + t);
                store(sum + t, parity);
            }
            memcpy(word + graph.columns[last] * lifting, sum, lifting);
            publish(graph.columns[last], sum);
        }
        const Index distinct = for_each_run(block, [&](Index start, Index done, Index count) {
            memcpy(selected + done, word + start, count);
        });
        repeat(selected, distinct, block.n);
        interleave<false>(block, selected, job.sent + task * block.n, [](uint8_t b) { return b; });
    }
}
DEFINE_PLAIN_KERNEL(ldpc_encode, EncodeJob)

// The register is kept in the top `width` bits of a word.
static void run_crc(const CrcJob &job, Worker &worker) {
    const uint32_t polynomial = job.polynomial << (32 - job.width);
    auto step = [=](uint32_t state) { return state << 1 ^ (state >> 31 ? polynomial : 0); };
    uint32_t after_byte[256] = {};
    for (uint32_t bit = 1, state = polynomial; bit < 256; bit *= 2, state = step(state))
        for (uint32_t low = 0; low < bit; low++) after_byte[bit + low] = state ^ after_byte[low];
    FOR_EACH_TASK(task, worker) {
        const uint8_t *bits = job.bits + task * job.length;
        uint32_t state = 0;
        Index i = 0;
        for (; i + 8 <= job.length; i += 8) {
            uint64_t eight = load<uint64_t>(bits + i);
            if (__BYTE_ORDER__ == __ORDER_BIG_ENDIAN__) eight = __builtin_bswap64(eight);
            const uint32_t packed = eight * 0x8040201008040201u >> 56;  // first bit on top
            state = state << 8 ^ after_byte[state >> 24 ^ packed];
        }
        for (; i < job.length; i++) state = step(state ^ uint32_t(bits[i]) << 31);
        for (int bit = 0; bit < job.width; bit++)
            job.parity[task * job.width + bit] = state >> (31 - bit) & 1;
    }
}
DEFINE_PLAIN_KERNEL(crc, CrcJob)
