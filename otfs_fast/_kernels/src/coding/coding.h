/* Jobs of the 5G NR LDPC code. A task is one code block, and a bit takes a byte. */
#ifndef OTFS_CODING_H
#define OTFS_CODING_H

#include "shared/worker.h"

/* Rows of a lifted base graph. Row r has edges `starts[r]` to `starts[r + 1]`, and edge e joins
   its check t to bit `(t + shifts[e]) % lifting` of column `columns[e]`. */
typedef struct {
    const int32_t *starts, *columns, *shifts;
    int rows;
} Graph;

/* The word has `columns * lifting` bits: `k` of information, zeros up to `systematic`, then parity.
   `n` of them are sent: its `runs`, pairs of a start and a length, over and over, and these
   interleaved over `bits_per_symbol` rows. */
typedef struct {
    int lifting, columns, k, systematic, bits_per_symbol, run_count;
    const int32_t *runs;
    int64_t n;
} CodeBlock;

/* Each row in turn gives the column of its last edge, whose shift is 0. */
typedef struct {
    CodeBlock block;
    Graph graph;
    const uint8_t *bits;
    uint8_t *sent;
} EncodeJob;
OTFS_DECLARE(ldpc_encode)

/* `iterations` gets the number that each block used, or -1 if its LLRs hold a NaN. */
typedef struct {
    int is_double;
    CodeBlock block;
    Graph graph;
    int max_iterations;
    float max_llr;
    const void *llr;
    uint8_t *bits, *is_valid;
    int32_t *iterations;
    void *posterior;
} DecodeJob;
OTFS_DECLARE(ldpc_decode)

/* The remainder of each row of bits times x^width. `polynomial` lacks its leading term. */
typedef struct {
    uint32_t polynomial;
    int width;
    const uint8_t *bits;
    int64_t length;
    uint8_t *parity;
} CrcJob;
OTFS_DECLARE(crc)

#endif
