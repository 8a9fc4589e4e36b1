/* Message passing and MRC. A task is one frame. */
#ifndef OTFS_DETECTION_H
#define OTFS_DETECTION_H

#include "detection/forms.h"

/* On slots, an entry is an edge if its power is above `prune` times the noise variance and it is
   among the `most_edges` strongest. */
typedef struct {
    int is_double;
    Problem problem;
    Form form;
    int64_t iterations, patience, most_edges;
    double damping, prune;
    const void *prior; /* null, or LLRs by frame, cell and bit */
    int32_t *taken;    /* each frame's iterations */
} MessagePassingJob;
OTFS_DECLARE(message_passing)

/* `start` holds first estimates of the symbols; `precisions` has one value per delay row. */
typedef struct {
    int is_double;
    Problem problem;
    SlotForm form;
    const void *start;
    int64_t iterations;
    double damping;
    int32_t *taken;
} MrcJob;
OTFS_DECLARE(mrc)

#endif
