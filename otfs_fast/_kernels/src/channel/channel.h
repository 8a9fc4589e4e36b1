/* Jobs that apply channels. A task is one frame. */
#ifndef OTFS_CHANNEL_H
#define OTFS_CHANNEL_H

#include "channel/slots.h"

/* Delays and Dopplers are in bins; a negative span keeps all Doppler spreading. */
typedef struct {
    int is_double, adjoint;
    int64_t M, N, span;
    PathSet paths;
    const void *frames;
    void *out;
} IdealJob;
OTFS_DECLARE(ideal_apply)

/* Delays are in samples and may be negative; Dopplers are in cycles per sample. */
typedef struct {
    int is_double;
    int64_t length;
    PathSet paths;
    const void *signal;
    void *out;
} PropagateJob;
OTFS_DECLARE(propagate)

/* Streams are frames x antennas x length. Only the samples of the slots are read, and those that
   are not written are left alone. */
typedef struct {
    int is_double, adjoint;
    SlotModel model;
    const void *streams;
    void *out;
} SlotJob;
OTFS_DECLARE(slot_apply)

/* The gain of each subcarrier at each slot's first sample: frames x n_rx x n_tx x M x N. */
typedef struct {
    int is_double;
    SlotModel model;
    void *out;
} ResponseJob;
OTFS_DECLARE(slot_response)

/* From rows R, frames x streams x antennas x cells, to weights with columns of unit norm, frames x
   antennas x streams x cells. They follow R^H (R R^H + ridge)^-1, or R^H if there are no ridges. */
typedef struct {
    int is_double;
    int64_t streams, antennas, cells;
    const void *rows;
    const double *ridges;
    void *weights;
} BeamJob;
OTFS_DECLARE(beams)

/* A fractional delay d has taps at floor(d) - HALF_TAPS + 1 to floor(d) + HALF_TAPS. */
#define HALF_TAPS 16

/* A task is one delay, and fills 2 * HALF_TAPS weights. */
typedef struct {
    const double *delays;
    double *weights;
} InterpolatorJob;
OTFS_DECLARE(interpolator)

#endif
