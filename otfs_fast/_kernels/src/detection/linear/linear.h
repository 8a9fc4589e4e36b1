/* EP and LMMSE. A task is one frame, except where frames share a vector. */
#ifndef OTFS_LINEAR_H
#define OTFS_LINEAR_H

#include "detection/problem.h"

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

#endif
