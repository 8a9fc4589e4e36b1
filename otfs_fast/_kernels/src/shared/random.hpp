// Counter-based random numbers: Threefry-4x32 with 13 rounds (Salmon, Moraes, Dror and Shaw,
// "Parallel random numbers: as easy as 1, 2, 3", 2011).
#pragma once

#include "shared/elementary.hpp"

namespace {

using Words = Like<uint32_t, float>;
// Word 64 c + 16 o + i of a stream is output o of counter (16 c + i, substream, frame), whatever
// the vector width.
constexpr Index WORD_CHUNK = 64;

INLINE void mix(Words &a, Words &b, int rotation) {
    a += b;
    b = (b << rotation | b >> (32 - rotation)) ^ a;
}

struct RandomStream {
    uint32_t key[5], substream;
    uint64_t frame;

    RandomStream(const Streams &streams, Index task, uint32_t substream = 0)
        : substream(substream), frame(streams.first_frame + task) {
        if (const uint64_t lap = streams.lap) frame += streams.order[frame % lap] - frame % lap;
        key[4] = 0x1BD11BDA;
        for (int i = 0; i < 4; i++) key[4] ^= key[i] = streams.key[i];
    }

    // `first` is a multiple of WORD_CHUNK, and `out` has room for `count` rounded up to one.
    void fill(uint32_t *__restrict out, Index first, Index count) const {
        constexpr int ROTATIONS[8][2] = {{10, 26}, {11, 21}, {13, 27}, {23, 5},
                                         {6, 20},  {17, 11}, {25, 10}, {18, 20}};
        const Words lanes = __builtin_convertvector(lane_numbers<float>(), Words);
        // Each round waits for the last, so two vectors go side by side where a chunk has two.
        constexpr int W = LANES<float>, WAYS = W < 16 ? 2 : 1;
        for (Index block = 0; block < round_up(count, WORD_CHUNK) / 4; block += WAYS * W) {
            Words ways[WAYS][4];
            UNROLLED for (int way = 0; way < WAYS; way++) {
                Words *x = ways[way];
                x[0] = lanes + uint32_t(first / 4 + block + way * W), x[1] = Words{} + substream;
                x[2] = Words{} + uint32_t(frame), x[3] = Words{} + uint32_t(frame >> 32);
            }
            UNROLLED for (int round = 0; round < 13; round++) {
                UNROLLED for (Words *x : ways) {
                    if (round % 4 == 0) {
                        UNROLLED for (int i = 0; i < 4; i++)
                            x[i] += key[(round / 4 + i) % 5] + (i == 3 ? round / 4 : 0);
                    }
                    mix(x[0], x[round % 2 ? 3 : 1], ROTATIONS[round % 8][0]);
                    mix(x[2], x[round % 2 ? 1 : 3], ROTATIONS[round % 8][1]);
                }
            }
            UNROLLED for (int i = 0; i < 4 * WAYS; i++)
                store(out + block / 16 * 64 + block % 16 + i / 4 * W + i % 4 * 16,
                      ways[i / 4][i % 4]);
        }
    }
};

template <class T> INLINE Like<uint32_t, T> load_words(const uint32_t *words) {
    return load<Like<uint32_t, T>>(words);
}

// In (0, 1], and as fine near 0 as the words are, which is what sets the reach of a tail.
template <class T> INLINE Vec<T> uniform(Like<uint32_t, T> words) {
    return __builtin_convertvector(words, Vec<T>) * T(0x1p-32) + T(0x1p-33);
}

template <class T> INLINE Vec<T> logistic(Like<uint32_t, T> words) {
    return log_ratio(__builtin_convertvector(words, Vec<T>) + T(0.5),
                     __builtin_convertvector(~words, Vec<T>) + T(0.5));
}

// `logistic` to within ROUGH_ERROR, from the fact that a number's bit pattern approximates its log.
// Signed numbers convert faster, so the lowest bits go; that shows only beyond odds of 1e7 to 1.
constexpr double ROUGH_ERROR = 0.0625;
template <class T> INLINE Vec<T> rough_logistic(Like<uint32_t, T> words) {
    using V = Vec<T>;
    const V a = __builtin_convertvector(Like<int32_t, T>(words >> 1 | 1), V),
            b = __builtin_convertvector(Like<int32_t, T>(~words >> 1 | 1), V);
    return __builtin_convertvector(Ints<V>(a) - Ints<V>(b), V) * T(LN2 / (1LL << MANTISSA_BITS<V>));
}

// Box-Muller, unit variance per complex number.
template <class T>
INLINE CVec<T> complex_normal(Like<uint32_t, T> radius, Like<uint32_t, T> angle) {
    return phasor(uniform<T>(angle)) * square_root(log_ratio(splat<Vec<T>>(1), uniform<T>(radius)));
}

}  // namespace
