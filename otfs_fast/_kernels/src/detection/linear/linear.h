/* EP and LMMSE: one kernel for each kind of linear step. A task is one frame, except where frames
   share a vector. */
#ifndef OTFS_LINEAR_H
#define OTFS_LINEAR_H

#include "channel/slots.h"
#include "detection/problem.h"
#include "modulation/transform.h"

enum { LANES_ARE_SLOTS, LANES_ARE_FRAMES, NO_LANES };

/* What EP does beyond its equations; see detection/safeguards.py. */
enum {
    MEASURED_VARIANCE = 1,
    WEAK_ROWS = 2,
    STRAGGLERS = 4,
    BEST_ITERATE = 8,
    NOISE_FLOOR = 16,
    SEAM = 32,
    SPLIT_ROW = 64,
    KNOWN_CELLS = 128
};

/* See detection/tuning.py. */
typedef struct {
    double coupling, solve_error, node_cells, cell_strictness, ici_power, block_width, block_growth,
        narrowest_block, widest_block, weak_isi, known_overlap, headroom, probe_error,
        users_leniency, least_noise, stragglers, haste, drift, least_excess, reach_cells,
        first_sign, later_sign, distrust_power, most_distrust, seam_ici, seam_rows, seam_spreads,
        seam_margin, seam_lead;
} Tuning;

/* One iteration is LMMSE. `prior` is null or holds LLRs per frame, cell and bit. Each of a frame's
   `groups` precisions serves a run of consecutive cells. If `earlier_estimates` and
   `earlier_precisions` (one a cell) are given, the iterations go on from them. `is_unsolved` marks
   the frames whose last linear step did not converge. */
typedef struct {
    int is_double, safeguards;
    Problem problem;
    int64_t iterations, groups;
    double damping, tolerance;
    Tuning tuning;
    const void *prior, *earlier_estimates, *earlier_precisions;
    void *first_precisions; /* those of the first iteration */
    uint8_t *is_unsolved;
    int32_t *taken; /* each frame's iterations */
    /* If this is set, the step may take a cell's symbols together. It then marks the
       frame in `is_joint`, and writes extrinsic LLRs by frame, cell and bit. */
    void *joint_llr;
    uint8_t *is_joint;
    /* If there are any, each of these equal runs of cells has its own points for the alphabet. */
    int64_t streams;
    const double *stream_points;
    int are_streams_apart; /* most cells with data have it in only some of the streams */

    IdealModel ideal;

    /* Row i of the Gram matrix starts at column `envelope[i]`. */
    BandedModel banded;
    int lanes;
    const int32_t *envelope;

    /* By rows, with unknown `positions[cell]` standing for each cell. */
    SparseModel sparse;
    const int32_t *positions;

    /* By rows. Each frame's matrix lies `dense_stride` entries after the last, which may be 0. */
    const void *dense;
    int64_t dense_stride;

    /* With `per_cell`, the symbols are time-frequency cells and each has its own variance. */
    SlotModel slots;
    int per_cell, is_exact;

    Transform transform;
} EpJob;
OTFS_DECLARE(ep_diagonal)
OTFS_DECLARE(ep_banded)
OTFS_DECLARE(ep_sparse)
OTFS_DECLARE(ep_dense)
OTFS_DECLARE(ep_iterative)
OTFS_DECLARE(one_tap)

#endif
