/* What every detector is given: frames, and a channel in one of its forms. */
#ifndef OTFS_PROBLEM_H
#define OTFS_PROBLEM_H

#include "shared/worker.h"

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
   independent. Delays are in samples, Dopplers in cycles per sample. With `reaches` set, the taps
   are the M cyclic lags of the continuous model, and a fold hears only the paths whose delays,
   rounded up, lie from `reaches[r, fold, 0]` to `reaches[r, fold, 1]`. The entries of the first
   `weighted_rows` rows are multiplied by `weights`. */
typedef struct {
    int64_t M, N, rows, folds, taps, slot_period, weighted_rows;
    const int64_t *times, *tap_delays;
    const int32_t *columns, *reaches;
    const double *weights;
    PathSet paths;
} BandedModel;

#endif
