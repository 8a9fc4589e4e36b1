/* A unitary map from M x N symbols to M x N time samples, as data. */
#ifndef OTFS_TRANSFORM_H
#define OTFS_TRANSFORM_H

#include "shared/worker.h"

enum { SLOTS_AS_THEY_ARE, SLOTS_BY_FOURIER, SLOTS_BY_WALSH };

/* In order: the factors `before`, an inverse FFT along the samples, the factors `between`, an
   inverse FFT or a Walsh transform along the slots, and the factors `after`. Factors are complex
   and may be null; `after` is N x M. If `call` is set it takes the place of all that: it maps one
   frame in place, and returns nonzero on failure. */
typedef struct {
    int along_samples, along_slots;
    const double *before, *between, *after;
    int (*call)(void *context, void *frame, int backward);
    void *context;
    int call_keeps_rows; /* it mixes only slots */
} Transform;

#endif
