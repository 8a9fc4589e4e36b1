/* EP and LMMSE: one kernel for each kind of linear step. A task is one frame, except where frames
   share a vector. */
#ifndef OTFS_LINEAR_H
#define OTFS_LINEAR_H

#include "channel/slots.h"
#include "detection/problem.h"
#include "modulation/transform.h"

enum { LANES_ARE_SLOTS, LANES_ARE_FRAMES, NO_LANES };

/* One iteration is LMMSE. `prior` is null or holds LLRs per frame, cell and bit. Each of a frame's
   `groups` precisions serves a run of consecutive cells. If `earlier_estimates` and
   `earlier_precisions` (one a cell) are given, the iterations go on from them. `is_unsolved` marks
   the frames whose last linear step did not converge. */
typedef struct {
    int is_double;
    Problem problem;
    int64_t iterations, groups;
    double damping, tolerance;
    const void *prior, *earlier_estimates, *earlier_precisions;
    void *first_precisions; /* those of the first iteration */
    uint8_t *is_unsolved;

    IdealModel ideal;

    /* Row i of the Gram matrix starts at column `envelope[i]`. */
    BandedModel banded;
    int lanes;
    const int32_t *envelope;

    /* By rows, with unknown `positions[cell]` standing for each cell. */
    SparseModel sparse;
    const int32_t *positions;

    /* With `per_cell`, the symbols are time-frequency cells and each has its own variance. */
    SlotModel slots;
    int per_cell, is_exact;

    const void *dense; /* observed x cells, for all frames */
    Transform transform;
} EpJob;
OTFS_DECLARE(ep_diagonal)
OTFS_DECLARE(ep_banded)
OTFS_DECLARE(ep_sparse)
OTFS_DECLARE(ep_iterative)
OTFS_DECLARE(ep_dense)
OTFS_DECLARE(one_tap)

#endif
