/* Modulation. A task is one frame. */
#ifndef OTFS_MODULATION_H
#define OTFS_MODULATION_H

#include "modulation/transform.h"

/* Between `rows` x N grids and streams of `length` samples, in which slot n starts at
   `start + n * period`. Other samples are left alone. The transform has no `call`. */
typedef struct {
    int is_double, to_stream;
    int64_t rows, N, start, period, length;
    Transform transform;
    const void *source;
    void *out;
} PrecodeJob;
OTFS_DECLARE(precode)

#endif
