/* What imperfect hardware does to rows of samples. */
#ifndef OTFS_IMPAIRMENTS_H
#define OTFS_IMPAIRMENTS_H

#include "shared/worker.h"

#define AMPLIFIER_CHUNK 16384

/* Turns each sample by a phase that starts at 0 and then moves by `drift` plus a Gaussian step of
   standard deviation `jitter`, both in turns. A task is a frame, whose `rows` share the phase. */
typedef struct {
    int is_double;
    Streams streams;
    double drift, jitter;
    const void *samples;
    int64_t rows, length;
    void *out;
} OscillatorJob;
OTFS_DECLARE(oscillator)

/* Rapp's curve. A task is one chunk of AMPLIFIER_CHUNK samples. */
typedef struct {
    int is_double;
    double saturation_power, smoothness;
    const void *samples;
    int64_t length;
    void *out;
} AmplifierJob;
OTFS_DECLARE(amplifier)

#endif
