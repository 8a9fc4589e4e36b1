/* Jobs that estimate a channel from pilots and data. A task is one frame. */
#ifndef OTFS_BEM_H
#define OTFS_BEM_H

#include "shared/worker.h"

/* What the rows and columns of a frame are. */
enum { DELAY_BY_DOPPLER, SAMPLE_BY_SLOT, SUBCARRIER_BY_SLOT };

/* A basis expansion model (BEM): a channel is a sum of delay functions times Doppler functions.
   Within a slot, a Doppler function is a sum of polynomials, the first of which is 1. All are real,
   with a mean square of 1, and come in falling order of their share of the channel's power. */
typedef struct {
    int64_t M, N, delays, dopplers, terms;
    const double *ramp;          /* M, complex: the factor that all delay functions have */
    const double *delay_basis;   /* M x delays */
    const double *doppler_basis; /* terms x dopplers x N */
    const double *polynomials;   /* terms x M */
    const double *delay_shares, *doppler_shares, *term_shares;
} Basis;

/* Improves `coefficients`, for each receive antenna on its own. */
typedef struct {
    int is_double, domain;
    int has_gaps; /* whether some slots have no pilot; only for subcarriers by slots */
    Basis basis;
    int64_t n_tx, n_rx;
    int64_t rows;       /* of a received frame; those past M are not used */
    int64_t edge;       /* nor are this many first samples of each slot */
    double sent_energy; /* the mean of a cell, over all transmit antennas at their `powers` */
    /* With a guard of entire rows: the share of the data's power that each received row gets (M),
       and the pilot's energy there (n_tx x delays x M). Else null. */
    const double *data_shares, *pilot_energies;
    /* Antennas with one number in `pilot_groups` (n_tx) have pilots that differ only by their row.
       `pilot_responses` are the complex amplitudes of `pilot_energies`. Null if no two do. */
    const int64_t *pilot_groups;
    const double *pilot_responses;
    /* For each transmit antenna: its channel's expected power over the mean of all, and the share
       of the data cells that it sends on. */
    const double *powers, *loads;
    /* For each frame: its IterationLimit, and the least error of a gain under unknown symbols. */
    const int64_t *steps;
    const double *tolerances, *least_errors;
    const void *received;    /* frames x n_rx x rows x N */
    const double *noise_var; /* frames */
    const void *pilot;       /* n_tx x M x N */
    /* The data, as far as they are known, and the variance of the rest. Null before detection. */
    const void *means;      /* frames x n_tx x M x N */
    const void *variances;  /* real: frames x n_tx x variance_count */
    int64_t variance_count; /* 1, or M N for subcarriers by slots */
    const uint8_t *is_data; /* M x N */
    void *coefficients;     /* complex double: frames x n_rx x n_tx x delays x dopplers */
    double *errors;         /* their error's power: frames x n_rx x n_tx */
    /* Powers, each frames x n_rx: what the noise and the data's variances leave unexplained;
       how far the coefficients moved; all that disturbed this fit besides the noise; and the part
       of the data's variances that the residual does not show. */
    double *excess, *progress, *interference, *cancelled;
    void *cleaned; /* `received` without the pilot, if rows = M; or null */
    /* What a fit to the data leaves of `received`'s first M rows, where there is an excess. */
    void *residuals;
    /* For subcarriers by slots, or null: frames x 2 x M x N, as means over the antennas. First each
       cell's information about its gain, then its residual's power if that is beyond chance. */
    double *cell_maps;
} FitJob;
OTFS_DECLARE(bem_fit)

/* Symbol means that do not depend on their own observation's noise, and their error variances.
   Here a frame is that of one transmit antenna. */
typedef struct {
    int is_double;
    Alphabet alphabet;
    int64_t cells, precision_count, variance_count; /* both counts are 1 or `cells` */
    const void *estimates, *precisions;
    double most_lean;       /* cells whose means lean further on their observations tell nothing */
    const void *prior;      /* LLRs: frames x data cells x bits, or null */
    const uint8_t *is_data; /* other cells get a mean and a variance of 0 */
    /* Frames whose LLRs hold the observation too, so that precisions only group cells; or null. */
    const uint8_t *is_joint;
    void *means, *variances;
} SoftSymbolsJob;
OTFS_DECLARE(soft_symbols)

#endif
