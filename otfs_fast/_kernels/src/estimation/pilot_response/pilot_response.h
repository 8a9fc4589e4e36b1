/* Paths, off the grid in delay and Doppler, from the response of one pilot sample a slot. */
#ifndef OTFS_PILOT_RESPONSE_H
#define OTFS_PILOT_RESPONSE_H

#include "shared/worker.h"

/* A rule for the mean over an interval; the weights sum to 1. */
typedef struct {
    const double *points, *weights;
    int64_t count;
} Quadrature;

/* A path of unit gain gives, in row r of slot n,
       pulse_r(delay) exp(j 2 pi doppler (row_times[r] + (n - (slots - 1) / 2) / slots)) /
   sqrt(slots), with its delay in samples and its Doppler in bins.

   `pulses` is (pieces + 1) x 4 x rows, complex: piece i is a cubic in x = i - delay * steps,
   for x in [0, 1), lowest power first. The data's ISI adds, in each slot, noise along `isi_rank`
   orthonormal shapes (isi_rank x rows, complex), with these powers for a channel of unit power.
   Errors are measured over a `band`, in cycles per sample, and a `span` of the slots' time.
   `has_jumps` says that the channel jumps as a delay passes an integer. */
typedef struct {
    int integer_delays, has_jumps;
    int64_t rows, slots, pieces, steps, isi_rank;
    double max_delay, max_doppler;
    const double *pulses, *row_times, *isi_shapes, *isi_powers;
    Quadrature band, span;
} ResponseModel;

/* See path_fit/pilot_response.py. */
typedef struct {
    double deviations, least_at_zero, most;
} Rounding;

/* `responses` is frames x rows x slots, complex. `wanted` is the number of paths, or negative to
   find it. The first four outputs have `most` places a frame. `scatter` gets the power of the
   error that noise gives the fit, and `excess` the energy left beyond what noise leaves.
   `doppler_bounds` is null, or has a bound tighter than the model's for each frame.
   A task is one frame. */
typedef struct {
    ResponseModel model;
    Rounding rounding;
    const double *responses, *noise_var, *doppler_bounds;
    int64_t wanted, most;
    double false_alarm;
    double *gains, *delays, *dopplers, *delay_deviations, *scatter, *excess;
} ResponseFitJob;
OTFS_DECLARE(response_fit)

#endif
