// Arithmetic on vectors of bytes. Every form of an operation gives the same bits.
#pragma once

#include "shared/simd.hpp"

#if defined(__aarch64__)
#include <arm_neon.h>
#endif

#if defined(__AVX512F__)
#define X86_BYTES(name, a, b) _mm512_##name##_epi8(__m512i(a), __m512i(b))
#elif defined(__AVX2__)
#define X86_BYTES(name, a, b) _mm256_##name##_epi8(__m256i(a), __m256i(b))
#elif defined(__SSE2__)
#define X86_BYTES(name, a, b) _mm_##name##_epi8(__m128i(a), __m128i(b))
#endif

namespace {

using Bytes = Vec<uint8_t>;
using SignedBytes = Vec<int8_t>;

INLINE SignedBytes saturating_sum(SignedBytes a, SignedBytes b) {
#if defined(X86_BYTES)
    return SignedBytes(X86_BYTES(adds, a, b));
#elif defined(__aarch64__)
    return SignedBytes(vqaddq_s8(int8x16_t(a), int8x16_t(b)));
#else
    const SignedBytes sum = SignedBytes(Bytes(a) + Bytes(b));
    return ((sum ^ a) & (sum ^ b)) < 0 ? (a >> 7) ^ 127 : sum;
#endif
}

INLINE SignedBytes saturating_difference(SignedBytes a, SignedBytes b) {
#if defined(X86_BYTES)
    return SignedBytes(X86_BYTES(subs, a, b));
#elif defined(__aarch64__)
    return SignedBytes(vqsubq_s8(int8x16_t(a), int8x16_t(b)));
#else
    const SignedBytes difference = SignedBytes(Bytes(a) - Bytes(b));
    return ((a ^ b) & (difference ^ a)) < 0 ? (a >> 7) ^ 127 : difference;
#endif
}

INLINE Bytes absolute(SignedBytes a) {
#if defined(__AVX512F__)
    return Bytes(_mm512_abs_epi8(__m512i(a)));
#elif defined(__AVX2__)
    return Bytes(_mm256_abs_epi8(__m256i(a)));
#else
    return smaller(Bytes(a), -Bytes(a));
#endif
}

// `a`, negated where `sign` is negative.
INLINE SignedBytes with_sign(SignedBytes a, SignedBytes sign) {
#if defined(__AVX2__) && !defined(__AVX512F__)
    return SignedBytes(X86_BYTES(sign, a, sign | 1));
#else
    const SignedBytes is_negative = sign < 0;
    return (a ^ is_negative) - is_negative;
#endif
}

// How many of the `Edges`, which are at most 15, lie above a value.
template <int... Edges> struct Staircase {
    template <int... I> static INLINE Bytes table(Sequence<I...>) { return Bytes{at(I % 16)...}; }
    static constexpr uint8_t at(int x) { return ((x < Edges) + ...); }

    static INLINE Bytes at(Bytes x) {
        const Bytes index = smaller(x, Bytes{} + 15);
#if defined(__AVX2__)
        return Bytes(X86_BYTES(shuffle, table(Upto<VECTOR_BYTES>{}), index));
#elif defined(__aarch64__)
        return Bytes(vqtbl1q_u8(uint8x16_t(table(Upto<16>{})), uint8x16_t(index)));
#else
        return Bytes(-((SignedBytes(index) < int8_t(Edges)) + ...));
#endif
    }
};

INLINE int count_negative(SignedBytes a) {
    constexpr uint64_t ONES = 0x0101010101010101u;
    uint64_t words[VECTOR_BYTES / 8], counts = 0;
    store(words, a);
    for (uint64_t word : words) counts += word >> 7 & ONES;
    return counts * ONES >> 56;
}

}  // namespace
