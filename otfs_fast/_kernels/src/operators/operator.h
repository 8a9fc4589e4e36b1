/* A linear map as a tree of nodes. Each takes and gives either slots or frames, antenna first.
   Slots are planes of time samples, and frames are complex values in C order. */
#ifndef OTFS_OPERATOR_H
#define OTFS_OPERATOR_H

#include "channel/slots.h"
#include "detection/problem.h"
#include "modulation/transform.h"
#include "pulses/pulses.h"

enum {
    /* Between slots */
    NODE_SLOTS,  /* `slots`, whose products may be wrong by the powers `errors` */
    NODE_SHAPED, /* `shaped` */
    NODE_CELLS,  /* `gains` */
    /* Between frames */
    NODE_SPARSE,   /* `sparse`, by columns */
    NODE_CALLBACK, /* `call`, which returns nonzero on failure */
    /* From one to the other, by `transform` */
    NODE_TO_SLOTS,
    NODE_TO_FRAMES,
    /* Of `first` and `second` */
    NODE_PRODUCT,
    NODE_ROWS,
    NODE_COLUMNS
};

typedef struct {
    int64_t antennas, rows, columns;
} FrameShape;

/* With `frames` of 1, every frame has the same map. `gains` is null or holds a matrix for each
   time-frequency cell: frames x outputs x inputs x M x N. */
typedef struct OperatorNode {
    int kind;
    int64_t frames;
    FrameShape sent, received;
    const void *gains;
    const struct OperatorNode *first, *second;
    SlotModel slots;
    const double *errors;
    ShapedModel shaped;
    SparseModel sparse;
    Transform transform;
    int (*call)(void *context, int64_t frame, int is_adjoint, const void *in, void *out);
    void *context;
} OperatorNode;

#endif
