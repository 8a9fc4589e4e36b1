/* Jobs that estimate a channel from pilots and data. A task is one frame. */
#ifndef OTFS_SUBSPACE_H
#define OTFS_SUBSPACE_H

#include "shared/worker.h"

/* What the rows and columns of a frame are. */
enum { DELAY_BY_DOPPLER, SAMPLE_BY_SLOT, SUBCARRIER_BY_SLOT };

/* A channel is a sum of delay modes times Doppler modes. Within a slot, a Doppler mode is a sum
   of polynomials, the first of which is 1. Modes and polynomials are real, with a mean square of
   1, and come in falling order of their share of the channel's power. */
typedef struct {
    int64_t M, N, delays, dopplers, terms;
    const double *ramp;          /* M, complex: the factor that all delay modes have */
    const double *delay_modes;   /* M x delays */
    const double *doppler_modes; /* terms x dopplers x N */
    const double *polynomials;   /* terms x M */
    const double *delay_shares, *doppler_shares, *term_shares;
} Basis;

/* Improves `coefficients`, for each receive antenna on its own. */
typedef struct {
    int is_double, domain;
    Basis basis;
    int64_t senders, receivers;
    int64_t rows;       /* of a received frame; those past M are not used */
    int64_t edge;       /* nor are this many first samples of each slot */
    double sent_energy; /* the mean of a cell, over all senders together */
    /* With a guard of whole rows: the share of the data's power that each received row gets (M),
       and the pilot's energy there (senders x delays x M). Else null. */
    const double *data_shares, *pilot_energies;
    int64_t steps;
    double tolerance;
    const void *received;    /* frames x receivers x rows x N */
    const double *noise_var; /* frames */
    const void *pilot;       /* senders x M x N */
    /* The data, as far as they are known, and the variance of the rest. Null before detection. */
    const void *means;      /* frames x senders x M x N */
    const void *variances;  /* real: frames x senders x variance_count */
    int64_t variance_count; /* 1, or M N for subcarriers by slots */
    const uint8_t *is_data; /* M x N */
    void *coefficients;     /* complex double: frames x receivers x senders x delays x dopplers */
    double *errors;         /* their error's power: frames x receivers x senders */
    /* Powers, each frames x receivers: what the noise and the data's variances leave unexplained;
       how far the coefficients moved; and all that disturbed this fit besides the noise. */
    double *excess, *progress, *doubt;
    void *cleaned; /* `received` without the pilot, if rows = M; or null */
} FitJob;
OTFS_DECLARE(subspace_fit)

/* Symbol means that do not depend on their own observation's noise, and their error variances.
   Here a frame is that of one sender. */
typedef struct {
    int is_double;
    Alphabet alphabet;
    int64_t cells, precision_count, variance_count; /* both counts are 1 or `cells` */
    const void *estimates, *precisions;
    const void *prior;      /* LLRs: frames x data cells x bits, or null */
    const uint8_t *is_data; /* other cells get a mean and a variance of 0 */
    void *means, *variances;
} SoftSymbolsJob;
OTFS_DECLARE(soft_symbols)

#endif
