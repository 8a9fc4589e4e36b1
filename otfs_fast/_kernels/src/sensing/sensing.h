/* Targets from the echo of known samples. A task is one frame. */
#ifndef OTFS_SENSING_H
#define OTFS_SENSING_H

#include "shared/worker.h"

/* A target of unit gain gives, in sample t of `length` at antenna r of `antennas`,
       s(t - delay) exp(j 2 pi doppler (t - (length - 1) / 2) / length)
                    exp(j pi sine (r - (antennas - 1) / 2)),
   with its delay in samples, at most `max_delay`, and its Doppler in cycles a frame.

   `samples` has s at the integers: a row for each frame, or if `is_shared` one for all. Between
   them s is the sum of a slot's subcarriers, with the slots laid out as in channel/slots.h, or if
   `sources` is null what the sampled model interpolates. */
typedef struct {
    const void *samples;
    int is_shared;
    int64_t length, antennas, M, N, start, period;
    const int32_t *sources;
    const double *prefix_weights;
    double max_delay;
} Transmission;

/* `most` places a frame. `deviations` has three values for each: delay, Doppler and sine. */
typedef struct {
    int64_t most;
    double *gains, *delays, *dopplers, *sines, *deviations;
} TargetSet;

/* The matched filter has `density` delays a sample. It sums `block` samples at a time, and takes
   an FFT of `fft_size` over the sums. Targets are wanted up to `wanted_delay` and `wanted_doppler`,
   and cancelled up to the transmission's `max_delay` and `max_doppler`. */
typedef struct {
    int64_t density, block, fft_size;
    double wanted_delay, wanted_doppler, max_doppler;
} Window;

/* `echoes` is frames x antennas x length. `noise_var` may be null. `aliases` gets, for each frame,
   the least difference of delay and Doppler within the window that leaves its echo much the same;
   it stays zero if there is none. `shares_left` gets the share of each echo's energy that its
   targets do not explain. */
typedef struct {
    int is_double;
    Transmission sent;
    Window window;
    const void *echoes;
    const double *noise_var;
    double false_alarm;
    TargetSet found;
    double *aliases, *shares_left;
} DetectJob;
OTFS_DECLARE(detect_targets)

/* Writes the targets' `deviations` for a noise variance of 1. Samples are in double precision. */
typedef struct {
    Transmission sent;
    TargetSet targets;
} BoundJob;
OTFS_DECLARE(target_bound)

#endif
