/* Detection jobs. A task is one frame, except where frames share a vector. */
#ifndef OTFS_DETECTORS_H
#define OTFS_DETECTORS_H

#include "worker.h"

/* Each frame has `observed` inputs and `cells` symbols. If `is_data` is set, the cells where
   it is zero hold the values in `known`. Detectors return, for each cell, an unbiased estimate
   and the inverse of its error variance. */
typedef struct {
    int64_t frames, observed, cells;
    const void *y;
    const double *noise_var, *power; /* per frame; `power` is the channel's mean gain */
    Alphabet alphabet;
    const uint8_t *is_data;
    const void *known;
    void *estimates, *precisions;
} Problem;

/* Delays and Dopplers are in bins; a negative span keeps all Doppler leakage. */
typedef struct {
    int64_t M, N, span;
    PathSet paths;
} IdealModel;

/* One compressed sparse matrix for all frames, or with `period` set, one matrix per frame made
   of period x period blocks. Block column c has blocks `starts[c]` to `starts[c + 1]`, block b
   lies in block row `indices[b]`, and its entry (k + q, k) is the sum over its keys of
   values[frame, key, q] exp(-j 2 pi k shifts[key] / period). With `interleaved`, position k of
   block c is cell k * blocks + c rather than c * period + k. */
typedef struct {
    const int64_t *starts;
    const int32_t *indices;
    const void *values;
    int64_t period, keys;
    const int64_t *key_starts, *shifts;
    int interleaved;
} SparseModel;

/* The time-domain matrix of a waveform. Row r sums `folds` samples of the received stream, at
   `times[r, fold]`; tap j of each multiplies unknown `columns[r, fold, j]`, or none if that is
   negative. With `slot_period` set the rows describe one slot, and all N slots are alike and
   independent. Delays are in samples, Dopplers in cycles per sample. */
typedef struct {
    int64_t M, N, rows, folds, taps, slot_period;
    const int64_t *times, *tap_delays;
    const int32_t *columns;
    PathSet paths;
} BandedModel;

/* `start` is null for a random start. `precisions` has one value per frame for the ideal model
   and one per cell for the sparse one. */
typedef struct {
    int is_double, randomized, keep_last;
    Problem problem;
    IdealModel ideal;
    SparseModel sparse;
    Streams streams;
    int64_t sweeps;
    double temperature;
    const void *start;
    uint16_t *labels;
    double *costs;
} GibbsJob;
OTFS_DECLARE(gibbs_stencil)
OTFS_DECLARE(gibbs_sparse)

enum { DOMAIN_OTFS, DOMAIN_OFDM, DOMAIN_PLAIN };
enum { LANES_ARE_SLOTS, LANES_ARE_FRAMES, NO_LANES };

/* One iteration is LMMSE. `prior` is null or holds LLRs per frame, cell and bit. `precisions`
   has one value per frame for the ideal model, per delay row for OTFS, and otherwise per cell.
   DOMAIN_PLAIN takes `sparse` by rows, with unknown `positions[cell]` standing for each cell.
   Row i of the Gram matrix starts at column `envelope[i]`. */
typedef struct {
    int is_double, domain, lanes;
    Problem problem;
    IdealModel ideal;
    BandedModel banded;
    SparseModel sparse;
    const int32_t *envelope, *positions;
    int64_t iterations;
    double damping, tolerance;
    const void *prior;
    void *first_precisions; /* those of the first iteration */
} EpJob;
OTFS_DECLARE(ep_ideal)
OTFS_DECLARE(ep_banded)

typedef struct {
    int is_double;
    Problem problem;
    SparseModel sparse;
    int64_t iterations, patience;
    double damping;
} MessagePassingJob;
OTFS_DECLARE(message_passing)

/* `start` holds first estimates of the symbols; `precisions` has one value per delay row. */
typedef struct {
    int is_double;
    Problem problem;
    BandedModel banded;
    const void *start;
    int64_t iterations;
    double damping;
} MrcJob;
OTFS_DECLARE(mrc)

#endif
