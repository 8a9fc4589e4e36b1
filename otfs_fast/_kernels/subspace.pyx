"""Channel estimation from pilots and data."""

from libc.stdint cimport int64_t, uint8_t

from .runner cimport Alphabet, Kernel, address, as_alphabet, run, variant


cdef extern from "estimation/subspace/subspace.h":
    const int DELAY_BY_DOPPLER, SAMPLE_BY_SLOT, SUBCARRIER_BY_SLOT

    ctypedef struct Basis:
        int64_t M, N, delays, dopplers, terms
        const double *ramp
        const double *delay_modes
        const double *doppler_modes
        const double *polynomials
        const double *delay_shares
        const double *doppler_shares
        const double *term_shares

    ctypedef struct FitJob:
        int is_double, domain
        Basis basis
        int64_t senders, receivers, rows, edge, steps, variance_count
        double sent_energy, tolerance
        const double *data_shares
        const double *pilot_energies
        const void *received
        const double *noise_var
        const void *pilot
        const void *means
        const void *variances
        const uint8_t *is_data
        void *coefficients
        double *errors
        double *excess
        double *progress
        double *doubt
        void *cleaned

    ctypedef struct SoftSymbolsJob:
        int is_double
        Alphabet alphabet
        int64_t cells, precision_count, variance_count
        const void *estimates
        const void *precisions
        const void *prior
        const uint8_t *is_data
        void *means
        void *variances

    Kernel subspace_fit_kernel(int)
    Kernel soft_symbols_kernel(int)

DOMAINS = {"doppler": DELAY_BY_DOPPLER, "time": SAMPLE_BY_SLOT, "frequency": SUBCARRIER_BY_SLOT}


cdef double *doubles(array, int64_t count) except? NULL:
    return <double *>address(array, count, 8)


cdef Basis as_basis(basis) except *:
    cdef int64_t M, N, delays, dopplers, terms
    M, delays = basis.delay_modes.shape
    terms, dopplers, N = basis.doppler_modes.shape
    return Basis(
        M=M, N=N, delays=delays, dopplers=dopplers, terms=terms,
        ramp=<double *>address(basis.ramp, M, 16),
        delay_modes=doubles(basis.delay_modes, M * delays),
        doppler_modes=doubles(basis.doppler_modes, terms * dopplers * N),
        polynomials=doubles(basis.polynomials, terms * M),
        delay_shares=doubles(basis.delay_shares, delays),
        doppler_shares=doubles(basis.doppler_shares, dopplers),
        term_shares=doubles(basis.term_shares, terms),
    )


def fit(
    design, received, noise_var, symbols, state, cleaned, *,
    int64_t steps, double tolerance, int threads,
):
    cdef int64_t frames, receivers, rows, senders = len(design.pilot)
    cdef int size = received.itemsize
    cdef FitJob job
    frames, receivers, rows, _ = received.shape
    job.basis = as_basis(design.basis)
    cdef int64_t M = job.basis.M, cells = M * job.basis.N, antennas = frames * receivers
    cdef int64_t modes = job.basis.delays * job.basis.dopplers
    pilot = design.pilot.astype(received.dtype)
    job.is_double, job.domain = size == 16, DOMAINS[design.domain]
    job.senders, job.receivers, job.rows, job.edge = senders, receivers, rows, design.edge
    job.sent_energy, job.steps, job.tolerance = design.sent_energy, steps, tolerance
    job.data_shares = doubles(design.data_shares, M)
    job.pilot_energies = doubles(design.pilot_energies, senders * job.basis.delays * M)
    job.received = address(received, antennas * rows * job.basis.N, size)
    job.noise_var = doubles(noise_var, frames)
    job.pilot = address(pilot, senders * cells, size)
    job.is_data = <uint8_t *>address(design.is_data, cells, 1)
    job.means, job.variances, job.variance_count = NULL, NULL, 1
    if symbols is not None:
        job.variance_count = symbols.variances.shape[2]
        job.means = address(symbols.means, frames * senders * cells, size)
        job.variances = address(symbols.variances, frames * senders * job.variance_count, size // 2)
    job.coefficients = address(state.coefficients, antennas * senders * modes, 16)
    job.errors = doubles(state.errors, antennas * senders)
    job.excess = doubles(state.excess, antennas)
    job.progress = doubles(state.progress, antennas)
    job.doubt = doubles(state.doubt, antennas)
    job.cleaned = address(cleaned, antennas * cells, size)
    run(subspace_fit_kernel(variant()), &job, frames, threads)


def soft_symbols(estimates, precisions, prior, alphabet, is_data, symbols, int threads):
    cdef int64_t frames, cells
    frames, cells = estimates.shape
    cdef int size = estimates.itemsize
    cdef int64_t precision_count = precisions.shape[1], variance_count = symbols.variances.shape[2]
    cdef SoftSymbolsJob job = SoftSymbolsJob(
        is_double=size == 16, alphabet=as_alphabet(alphabet), cells=cells,
        precision_count=precision_count, variance_count=variance_count,
        estimates=address(estimates, frames * cells, size),
        precisions=address(precisions, frames * precision_count, size // 2),
        prior=address(prior, frames * is_data.sum() * alphabet.bits, size // 2),
        is_data=<uint8_t *>address(is_data, cells, 1),
        means=address(symbols.means, frames * cells, size),
        variances=address(symbols.variances, frames * variance_count, size // 2),
    )
    run(soft_symbols_kernel(variant()), &job, frames, threads)
