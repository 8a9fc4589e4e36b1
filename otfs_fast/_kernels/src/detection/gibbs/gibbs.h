/* Gibbs sampling. A task is one frame. */
#ifndef OTFS_GIBBS_H
#define OTFS_GIBBS_H

#include "detection/problem.h"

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

#endif
