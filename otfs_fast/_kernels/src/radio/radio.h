/* A radio's front end. The modules of the same names in otfs_fast/radio have the equations.
   Delays are in link samples, of which each has `factor` of the radio's, and frequencies are in
   cycles per link sample. Samples are complex, in single precision. */
#ifndef OTFS_RADIO_H
#define OTFS_RADIO_H

#include "shared/worker.h"

#define TABLE_ALIGNMENT 16

/* A row an antenna. Beyond its ends it is silent. */
typedef struct {
    const float *samples;
    int64_t antennas, length;
} Recording;

/* Each row is its real parts and then its imaginary parts, both padded to TABLE_ALIGNMENT. */
typedef struct {
    const float *values;
    int64_t rows, columns;
} Table;

/* `count` values from `first` on, `step` apart. */
typedef struct {
    double first, step;
    int64_t count;
} Steps;

typedef struct {
    double place, frequency, share;
} Sighting;

/* One task: `blocks` stretches of one chirp's length from `first` on, each with one candidate at
   most. `response` is the chirp's matched filter on two such stretches, and `taps` the pulse's.
   A faint candidate within `inside` samples after `*last_clear` is passed over. */
typedef struct {
    Recording recording;
    int64_t factor, chirp, reach, bins, first, blocks, inside, tap_count;
    double faint, clear, least_share;
    const float *response, *preamble, *taps;
    int64_t *last_clear, *count;
    Sighting *sightings;
} SearchJob;
OTFS_DECLARE(search)

typedef struct {
    double delay, first_path, grid_phase, frequency, frequency_error, gain, noise_var, dc_var,
        clock;
} Timing;

/* The tables of `ClockFit`. Without a postamble, `distance` is 0. */
typedef struct {
    int64_t distance;
    double usual_error;
    Table ratio, ramps;
    Steps lags;
} Postamble;

/* A task is a preamble with its guards: `size` samples from one of `starts`. The tables are those
   of `PreambleFit`, and `aliases` are pairs of indices into `bins`. */
typedef struct {
    Recording recording;
    int64_t factor, chirp, size, alias_count, mode_count;
    const int64_t *starts, *bins, *aliases;
    const double *frequencies, *shares;
    Table still, moving, turning, paths, ranges;
    Steps lags, range_starts;
    double first_path_share;
    Postamble postamble;
    Timing *timing;
    double *dc;
} TimingJob;
OTFS_DECLARE(timing)

/* A task is a frame: `length` samples from one of `starts`, with `margin` of them on each side.
   With `clocks`, it is first retimed, by the rows of `sincs`: interpolators for even steps from
   half a sample early to half a sample late.
   With `timing`, the DC is refined in place, without the last `tails` samples, and taken out.
   With `M`, the frame is `N` slots of subcarriers, each after `prefix` link samples, and late by
   one of `delays`. Otherwise each has its own `taps`, and every `stride`th sample is kept. */
typedef struct {
    Recording recording;
    int64_t factor, length, margin, tails, M, N, prefix, tap_count, stride, out_length;
    int64_t sinc_count, sinc_length;
    const int64_t *starts;
    const double *frequencies, *delays, *clocks;
    const float *taps, *sincs;
    const Timing *timing;
    double *dc;
    float *out;
} CutJob;
OTFS_DECLARE(cut)

typedef struct {
    double middle, mean, power;
} Tuning;

/* A task is a frame, which is turned in place so that the middle of its Doppler range is `shift`.
   Here times are in the frame's samples, `density` for each link sample. The tables are those of
   `PilotFit`. `modes` has `mode_count` rows and then one for each transmit antenna. */
typedef struct {
    float *samples;
    int64_t antennas, length, density, lags, mode_count;
    const int64_t *firsts;
    const double *shares;
    const Timing *timing;
    Table waves, ramps, modes;
    Steps centres;
    double doppler, lobe, shift;
    Tuning *tuning;
} FrequencyJob;
OTFS_DECLARE(frequency)

/* A task is an antenna. With `t = time + m down`, output `m` is the sum over `k` of
   `taps[t % up][k] samples[t / up + k]`. `tap_count` is a multiple of TABLE_ALIGNMENT. */
typedef struct {
    int is_double;
    const void *samples, *taps;
    int64_t length, up, down, time, tap_count, out_length;
    void *out;
} ResampleJob;
OTFS_DECLARE(resample)

#endif
