// Layered belief propagation on 8-bit LLRs, with lanes along the lifting size.
//
// The check rule is that of Jones, Valles, Smith and Villasenor, "Approximate-min* constraint node
// updating for LDPC code decoding": the least reliable bit gets its sum-product message, and all
// others share the one made from every bit.
#pragma once

#include "coding/bytes.hpp"
#include "coding/coding.h"

namespace {

// The LLR of one unit. Its few digits make products exact, so fused multiply-adds change nothing.
constexpr float LLR_STEP = 13.0f / 64;
// log(1 + exp(-x)) in those units, rounded.
using Correction = Staircase<3, 6, 12>;
// A check can overrule any input. A saturated belief keeps its sign when one check reverses its
// message and another's is taken out; with larger messages, nearly decoded blocks fall apart.
constexpr int MAX_INPUT = 40, MAX_MESSAGE = 42, CERTAIN = 127;

// The reliability of the sum of two bits. At most one of them may be 128.
INLINE Bytes box_plus(Bytes a, Bytes b) {
    const Bytes low = smaller(a, b), high = larger(a, b);
    return low - Correction::at(high - low) + Correction::at(a + b);
}

// A column's beliefs are stored as the last row to update them saw them, followed by a copy of
// their first vector. So a row reads each shift with plain loads, and writes whole vectors.
class Layers {
    struct Check {
        Bytes least;
        SignedBytes to_least, to_others;
    };

    static constexpr int GROUP = 3;
    const Graph graph;
    const int lifting, chunks, stride, edges;
    int8_t *beliefs;
    SignedBytes *messages;  // by edge and chunk, as are the next two
    int32_t *to_update, *to_verify;
    int32_t *rotation;  // of each column between iterations, or -1 if no row has it
    Check *checks;
    SignedBytes last_lanes = {};

    // Leaves in each message what the other checks believe. `Width` chunks go side by side,
    // because each waits on its own last step.
    template <int Width> INLINE void read_chunks(int first, int degree, int chunk) {
        const Index count = chunks;
        const int8_t *source = beliefs;
        const int32_t *place = to_update + first * count + chunk;
        SignedBytes *message = messages + first * count + chunk, signs[Width] = {};
        auto take = [&](Index at, SignedBytes &sign) {
            const SignedBytes others =
                saturating_difference(load<SignedBytes>(source + place[at]), message[at]);
            message[at] = others, sign ^= others;
            return absolute(others);
        };
        Bytes least[Width], rest[Width];
        UNROLLED for (int w = 0; w < Width; w++) {
            const Bytes a = take(w, signs[w]), b = take(count + w, signs[w]);
            least[w] = smaller(a, b), rest[w] = smaller(larger(a, b), Bytes{} + CERTAIN);
        }
        for (Index at = 2 * count; at < degree * count; at += count) {
            UNROLLED for (int w = 0; w < Width; w++) {
                const Bytes next = take(at + w, signs[w]);
                rest[w] = box_plus(rest[w], larger(least[w], next));
                least[w] = smaller(least[w], next);
            }
        }
        UNROLLED for (int w = 0; w < Width; w++) {
            auto limited = [&](Bytes size) {
                return with_sign(SignedBytes(smaller(size, Bytes{} + MAX_MESSAGE)), signs[w]);
            };
            checks[chunk + w] = {least[w], limited(rest[w]), limited(box_plus(rest[w], least[w]))};
        }
    }

    template <int Width> INLINE void write_chunks(int first, int degree, int chunk) {
        const Index count = chunks, pitch = stride, end = lifting;
        const int32_t *columns = graph.columns + first;
        const bool is_last = chunk + Width == count;
        int8_t *const all = beliefs;
        SignedBytes *message = messages + first * count + chunk;
        Check own[Width];
        UNROLLED for (int w = 0; w < Width; w++)
            own[w] = checks[chunk + w];
        for (int e = 0; e < degree; e++, message += count) {
            int8_t *target = all + columns[e] * pitch;
            UNROLLED for (int w = 0; w < Width; w++) {
                const SignedBytes others = message[w];
                const SignedBytes reply =
                    absolute(others) == own[w].least ? own[w].to_least : own[w].to_others;
                const SignedBytes belief = saturating_sum(others, with_sign(reply, others));
                // Only what a saturated belief took in may be taken out of it later.
                message[w] = belief - others;
                store(target + (chunk + w) * VECTOR_BYTES, belief);
            }
            if (is_last) store(target + end, load<SignedBytes>(target));
        }
    }

  public:
    Layers(Worker &worker, const CodeBlock &block, const Graph &graph)
        : graph(graph),
          lifting(block.lifting),
          chunks(ceil_div(lifting, VECTOR_BYTES)),
          stride((chunks + 1) * VECTOR_BYTES),
          edges(graph.starts[graph.rows]),
          beliefs(allocate<int8_t>(worker, block.columns * stride)),
          messages(allocate<SignedBytes>(worker, edges * chunks)),
          to_update(allocate<int32_t>(worker, edges * chunks)),
          to_verify(allocate<int32_t>(worker, edges * chunks)),
          rotation(allocate<int32_t>(worker, block.columns)),
          checks(allocate<Check>(worker, chunks)) {
        for (int t = (chunks - 1) * VECTOR_BYTES; t < lifting; t++)
            last_lanes[t % VECTOR_BYTES] = -1;
        for (int column = 0; column < block.columns; column++) rotation[column] = -1;
        for (int e = 0; e < edges; e++) rotation[graph.columns[e]] = graph.shifts[e];
        int32_t *const tables[] = {to_verify, to_update};
        for (int32_t *places : tables)
            for (int e = 0; e < edges; e++) {
                const int column = graph.columns[e];
                int t = graph.shifts[e] - rotation[column] + lifting;
                for (int chunk = 0; chunk < chunks; chunk++, t += VECTOR_BYTES) {
                    if (t >= lifting) t -= lifting;
                    places[e * chunks + chunk] = column * stride + t;
                }
                if (places == to_update) rotation[column] = graph.shifts[e];
            }
    }

    void start(const int8_t *word, int columns) {
        memset(messages, 0, edges * chunks * sizeof(SignedBytes));
        for (int column = 0; column < columns; column++, word += lifting) {
            const int shift = rotation[column];
            if (shift < 0) continue;
            int8_t *target = beliefs + column * stride;
            memcpy(target, word + shift, lifting - shift);
            memcpy(target + lifting - shift, word, shift);
            store(target + lifting, load<SignedBytes>(target));
        }
    }

    template <class Task> void iterate(Task &between_rows) {
        for (int row = 0; row < graph.rows; row++) {
            between_rows();
            const int first = graph.starts[row], degree = graph.starts[row + 1] - first;
            int chunk = 0;
            for (; chunk + GROUP <= chunks; chunk += GROUP)
                read_chunks<GROUP>(first, degree, chunk);
            for (; chunk < chunks; chunk++) read_chunks<1>(first, degree, chunk);
            for (chunk = 0; chunk + GROUP <= chunks; chunk += GROUP)
                write_chunks<GROUP>(first, degree, chunk);
            for (; chunk < chunks; chunk++) write_chunks<1>(first, degree, chunk);
        }
    }

    bool fails_at_most(int checks_allowed) const {
        for (int row = 0; row < graph.rows; row++)
            for (int chunk = 0; chunk < chunks; chunk++) {
                SignedBytes signs = {};
                for (int e = graph.starts[row]; e < graph.starts[row + 1]; e++)
                    signs ^= load<SignedBytes>(beliefs + to_verify[e * chunks + chunk]);
                checks_allowed -= count_negative(chunk == chunks - 1 ? signs & last_lanes : signs);
                if (checks_allowed < 0) return false;
            }
        return true;
    }

    // Columns that no row has are left as they are.
    void read(int8_t *word, int columns) const {
        for (int column = 0; column < columns; column++, word += lifting) {
            const int shift = rotation[column];
            if (shift < 0) continue;
            const int8_t *source = beliefs + column * stride;
            memcpy(word + shift, source, lifting - shift);
            memcpy(word, source + lifting - shift, shift);
        }
    }
};

}  // namespace
