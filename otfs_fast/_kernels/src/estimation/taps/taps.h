/* A filter whose taps vary as sums of given functions of time. A task is one frame. */
#ifndef OTFS_TAPS_H
#define OTFS_TAPS_H

#include "shared/worker.h"

/* samples[r, n] = sum over e and q of gains[r, e, q] signals[e, n] rotations[q, n]

   The adjoint writes `gains`, from `samples`. All are complex, and all but `rotations` have a
   leading axis of frames. With `is_shared`, every frame has the first one's signals. */
typedef struct {
    int is_double, adjoint, is_shared;
    int64_t n_rx, n_signals, n_rotations, length;
    const void *signals, *rotations;
    void *gains, *samples;
} TapsJob;
OTFS_DECLARE(vary_taps)

#endif
