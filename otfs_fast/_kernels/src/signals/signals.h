/* Jobs on plain signals and symbols. Unless a job says otherwise, a task is one row. */
#ifndef OTFS_SIGNALS_H
#define OTFS_SIGNALS_H

#include "shared/worker.h"

#define SIGNAL_CHUNK 16384

/* The largest magnitude in each chunk of SIGNAL_CHUNK real values; NaN if any is NaN. */
typedef struct {
    int is_double;
    const void *values;
    int64_t length;
    double *peaks;
} PeakJob;
OTFS_DECLARE(peak)

/* Rows of `length` words, a multiple of 64. */
typedef struct {
    Streams streams;
    int64_t length;
    uint32_t *words;
} WordsJob;
OTFS_DECLARE(random_words)

/* Random labels of `bits` bits, and the points they stand for. */
typedef struct {
    int is_double;
    Streams streams;
    const void *points;
    int bits;
    int64_t length;
    uint16_t *labels;
    void *symbols;
} SourceJob;
OTFS_DECLARE(random_symbols)

/* A task is one chunk of SIGNAL_CHUNK samples of one row. */
typedef struct {
    int is_double;
    Streams streams;
    const void *signal;
    const double *noise_var;
    int64_t length;
    void *out;
} NoiseJob;
OTFS_DECLARE(add_noise)

/* Labels, or if `llr` is set extrinsic LLRs, from Gaussian estimates. A task is one chunk of
   SIGNAL_CHUNK symbols. `precisions` (default 1) and `prior` may be null. */
typedef struct {
    int is_double;
    Alphabet alphabet;
    const void *estimates, *precisions, *prior;
    int64_t length;
    uint16_t *labels;
    void *llr;
    double max_llr;
} DemapJob;
OTFS_DECLARE(demap)

typedef struct {
    const uint16_t *sent, *found;
    int64_t length;
    int64_t *errors;
} BitErrorsJob;
OTFS_DECLARE(bit_errors)

/* The sum of the squares of each row's `length` real numbers. A task is one row. */
typedef struct {
    int is_double;
    const void *values;
    int64_t length;
    double *energies;
} EnergyJob;
OTFS_DECLARE(energy)

/* Sets `is_canonical` if compressed columns are well formed, with rising rows. There is one task.
   `starts` may hold anything but at its ends, which must be 0 and the number of indices. */
typedef struct {
    const int32_t *starts, *indices;
    int64_t rows, columns;
    int *is_canonical;
} IndexOrderJob;
OTFS_DECLARE(index_order)

#endif
