/* Message passing, where a task is one frame, and MRC, where it is a vector of frames. */
#ifndef OTFS_DETECTION_H
#define OTFS_DETECTION_H

#include "detection/problem.h"

typedef struct {
    int is_double;
    Problem problem;
    SparseModel sparse;
    int64_t iterations, patience;
    double damping;
    const void *prior; /* null, or LLRs by frame, cell and bit */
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
