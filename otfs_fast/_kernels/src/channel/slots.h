/* A channel on slots of rectangular pulses, with delays anywhere between the samples. */
#ifndef OTFS_SLOTS_H
#define OTFS_SLOTS_H

#include "shared/worker.h"

/* It bounds `n_tx` in the detectors, and nothing else. */
#define MAX_ANTENNAS 16

/* Slot n has M samples from `start + n * period` on, in a stream of `length`. Position t of the
   stream carries sample `sources[t]` (n * M + l), times `prefix_weights[t]` if t < start and those
   are given; it is received in `sinks[t]` (n * rows + r). Either is -1 for none. Row `lead` is a
   slot's first sample. Gains are frames x n_rx x antennas x paths; delays are in samples;
   Dopplers are in cycles per sample. If `is_frozen`, the channel stands
   still during a slot and slots do not meet: the ideal pulses. Each of the `n_tx` streams has its
   own antenna, unless there are `weights`: frames x antennas x n_tx x M x N, in the job's
   precision.

   `tracks`, if given, is frames x paths x 3. The paths are then rays that interpolate others, whose
   delays are a + b t + c t^2. A ray reads the slot that its track reads. */
typedef struct {
    int64_t M, N, start, period, length, rows, lead, n_rx, n_tx, antennas;
    int is_frozen;
    const int32_t *sources, *sinks;
    const double *prefix_weights, *tracks;
    const void *weights;
    PathSet paths;
} SlotModel;

#endif
