// Bit selection and bit interleaving: TS 38.212 section 5.4.2.
#pragma once

#include "coding/coding.h"
#include "shared/simd.hpp"

namespace {

// Calls `visit(place in the word, place among the selected bits, count)` for each run, and returns
// the number of distinct bits.
template <class Visit> INLINE Index for_each_run(const CodeBlock &block, Visit visit) {
    Index done = 0;
    for (const int32_t *run = block.runs; run < block.runs + 2 * block.run_count; run += 2)
        visit(run[0], done, run[1]), done += run[1];
    return done;
}

template <class T> void repeat(T *selected, Index distinct, Index n) {
    for (Index done = distinct; done < n; done += distinct)
        memcpy(selected + done, selected, smaller(distinct, n - done) * sizeof(T));
}

template <bool Inverse, int Rows, class From, class To, class Convert>
INLINE void transpose_rows(const From *__restrict from, To *__restrict to, Index length,
                           Convert convert) {
    for (Index i = 0; i < length; i++) {
        UNROLLED for (int row = 0; row < Rows; row++) {
            const Index selected = row * length + i, sent = i * Rows + row;
            to[Inverse ? selected : sent] = convert(from[Inverse ? sent : selected]);
        }
    }
}

// Bits beyond the last whole symbol keep their places.
template <bool Inverse, class From, class To, class Convert>
void interleave(const CodeBlock &block, const From *from, To *to, Convert convert) {
    const int rows = block.bits_per_symbol;
    const Index length = block.n / rows, whole = rows == 1 ? 0 : length * rows;
    if (rows == 2)  // a constant lets the compiler shuffle vectors
        transpose_rows<Inverse, 2>(from, to, length, convert);
    else if (rows == 4)
        transpose_rows<Inverse, 4>(from, to, length, convert);
    else if (rows > 1)
        for (int row = 0; row < rows; row++) {
            const From *source = from + (Inverse ? row : row * length);
            To *target = to + (Inverse ? row * length : row);
            for (Index i = 0; i < length; i++)
                target[Inverse ? i : i * rows] = convert(source[Inverse ? i * rows : i]);
        }
    transpose_rows<Inverse, 1>(from + whole, to + whole, block.n - whole, convert);
}

}  // namespace
