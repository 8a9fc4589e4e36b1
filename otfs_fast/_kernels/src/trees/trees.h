/* Searches of a tree or a trellis, in double precision. */
#ifndef OTFS_TREES_H
#define OTFS_TREES_H

#include "shared/worker.h"

/* A task is a frame: `columns` holds its matrix column by column, and `prior` is null or has an LLR
   for each symbol's bit. It gets the labels of the most likely symbols, and unless `llr` is null,
   their max-log LLRs with the prior. A frame that takes more than `max_nodes` sets `is_given_up`,
   which ends all the others too. */
typedef struct {
    int64_t rows, symbols, max_nodes;
    int bits;
    const double *columns, *y, *noise_var, *points, *prior;
    uint16_t *labels;
    double *llr;
    volatile uint8_t *is_given_up;
} SphereJob;
OTFS_DECLARE(sphere)

/* A task is as many blocks as a vector has lanes. The register holds the newest input in its bit
   `memory`, and `words[register]` has output j in its bit j. `llr` is blocks x steps x outputs,
   and `extrinsic` likewise. `inputs` gets the posterior LLR of each step's input. */
typedef struct {
    int64_t blocks, steps;
    int memory, outputs, is_terminated;
    const uint8_t *words;
    const double *llr;
    double *extrinsic, *inputs;
} BcjrJob;
OTFS_DECLARE(bcjr)

#endif
