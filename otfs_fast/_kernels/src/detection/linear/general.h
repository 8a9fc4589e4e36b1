/* EP and LMMSE on any operator. A task is one frame. */
#ifndef OTFS_GENERAL_H
#define OTFS_GENERAL_H

#include "detection/linear/linear.h"
#include "operators/operator.h"

/* The noise is white, or its covariance is `noise_var` times `noise`, which is repeated if it has
   fewer antennas than the channel.

   Without `probes`, both are between slots, which `y` holds one after the other. If `is_tall`,
   `noise` is the inverse of the covariance.

   With `probes`, both are between frames. `signs` has that many rows of unit values, which are zero
   on known cells, and `noise_powers` is about the covariance's diagonal. Each of the job's groups
   of cells shares a gain; or each cell has its own, and `energies` has about those of the columns.
 */
typedef struct {
    EpJob ep; /* first, so that the loop can take the job for this */
    const OperatorNode *channel, *noise;
    int is_tall;
    int64_t probes;
    const void *signs, *noise_powers;
    const double *energies;
} GeneralJob;
OTFS_DECLARE(ep_general)

#endif
