"""Channel estimation from pilots and data."""

from libc.stdint cimport int64_t, uint8_t

from .runner cimport Alphabet, Kernel, address, as_alphabet, run, variant


cdef extern from "estimation/bem/bem.h":
    const int DELAY_BY_DOPPLER, SAMPLE_BY_SLOT, SUBCARRIER_BY_SLOT

    ctypedef struct Basis:
        int64_t M, N, delays, dopplers, terms
        const double *ramp
        const double *delay_basis
        const double *doppler_basis
        const double *polynomials
        const double *delay_shares
        const double *doppler_shares
        const double *term_shares

    ctypedef struct FitJob:
        int is_double, domain, has_gaps
        Basis basis
        int64_t n_tx, n_rx, rows, edge, variance_count
        double sent_energy
        const int64_t *steps
        const double *tolerances
        const double *least_errors
        const double *data_shares
        const double *pilot_energies
        const int64_t *pilot_groups
        const double *pilot_responses
        const double *powers
        const double *loads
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
        double *interference
        double *cancelled
        void *cleaned
        void *residuals
        double *cell_maps

    ctypedef struct SoftSymbolsJob:
        int is_double
        Alphabet alphabet
        int64_t cells, precision_count, variance_count
        double most_lean
        const void *estimates
        const void *precisions
        const void *prior
        const uint8_t *is_data
        const uint8_t *is_joint
        void *means
        void *variances

    Kernel bem_fit_kernel(int)
    Kernel soft_symbols_kernel(int)

DOMAINS = {"doppler": DELAY_BY_DOPPLER, "time": SAMPLE_BY_SLOT, "frequency": SUBCARRIER_BY_SLOT}


cdef double *doubles(array, int64_t count) except? NULL:
    return <double *>address(array, count, 8)


cdef Basis as_basis(basis) except *:
    cdef int64_t M, N, delays, dopplers, terms
    M, delays = basis.delay_basis.shape
    terms, dopplers, N = basis.doppler_basis.shape
    return Basis(
        M=M, N=N, delays=delays, dopplers=dopplers, terms=terms,
        ramp=<double *>address(basis.ramp, M, 16),
        delay_basis=doubles(basis.delay_basis, M * delays),
        doppler_basis=doubles(basis.doppler_basis, terms * dopplers * N),
        polynomials=doubles(basis.polynomials, terms * M),
        delay_shares=doubles(basis.delay_shares, delays),
        doppler_shares=doubles(basis.doppler_shares, dopplers),
        term_shares=doubles(basis.term_shares, terms),
    )


def fit(
    design, senders, received, noise_var, symbols, state, cleaned, residuals, *,
    steps, tolerances, least_errors, int threads, cell_maps,
):
    cdef int64_t frames, n_rx, rows, n_tx = len(design.pilot)
    cdef int size = received.itemsize
    cdef FitJob job
    frames, n_rx, rows, _ = received.shape
    job.basis = as_basis(design.basis)
    cdef int64_t M = job.basis.M, cells = M * job.basis.N, antennas = frames * n_rx
    cdef int64_t functions = job.basis.delays * job.basis.dopplers
    pilot = design.pilot.astype(received.dtype)
    job.is_double, job.domain = size == 16, DOMAINS[design.domain]
    job.has_gaps = design.has_gaps
    job.n_tx, job.n_rx, job.rows, job.edge = n_tx, n_rx, rows, design.edge
    job.sent_energy = design.pilot_energy + design.data_share * senders.data_power
    job.steps = <int64_t *>address(steps, frames, 8)
    job.tolerances, job.least_errors = doubles(tolerances, frames), doubles(least_errors, frames)
    job.powers, job.loads = doubles(senders.powers, n_tx), doubles(senders.loads, n_tx)
    job.pilot_groups = <int64_t *>address(design.pilot_groups, n_tx, 8)
    job.pilot_responses = <double *>address(design.pilot_responses, n_tx * job.basis.delays * M, 16)
    job.data_shares = doubles(design.data_shares, M)
    job.pilot_energies = doubles(design.pilot_energies, n_tx * job.basis.delays * M)
    job.received = address(received, antennas * rows * job.basis.N, size)
    job.noise_var = doubles(noise_var, frames)
    job.pilot = address(pilot, n_tx * cells, size)
    job.is_data = <uint8_t *>address(design.is_data, cells, 1)
    job.means, job.variances, job.variance_count = NULL, NULL, 1
    if symbols is not None:
        job.variance_count = symbols.variances.shape[2]
        job.means = address(symbols.means, frames * n_tx * cells, size)
        job.variances = address(symbols.variances, frames * n_tx * job.variance_count, size // 2)
    job.coefficients = address(state.coefficients, antennas * n_tx * functions, 16)
    job.errors = doubles(state.errors, antennas * n_tx)
    job.excess = doubles(state.excess, antennas)
    job.progress = doubles(state.progress, antennas)
    job.interference = doubles(state.interference, antennas)
    job.cancelled = doubles(state.cancelled, antennas)
    job.cleaned = address(cleaned, antennas * cells, size)
    job.residuals = address(residuals, antennas * cells, size)
    job.cell_maps = doubles(cell_maps, frames * 2 * cells)
    run(bem_fit_kernel(variant()), &job, frames, threads)


def soft_symbols(
    estimates, precisions, prior, alphabet, is_data, symbols, double most_lean, int threads,
    is_joint=None,
):
    cdef int64_t frames, cells
    frames, cells = estimates.shape
    cdef int size = estimates.itemsize
    cdef int64_t precision_count = precisions.shape[1], variance_count = symbols.variances.shape[2]
    cdef SoftSymbolsJob job = SoftSymbolsJob(
        is_double=size == 16, alphabet=as_alphabet(alphabet), cells=cells, most_lean=most_lean,
        precision_count=precision_count, variance_count=variance_count,
        estimates=address(estimates, frames * cells, size),
        precisions=address(precisions, frames * precision_count, size // 2),
        prior=address(prior, frames * is_data.sum() * alphabet.bits, size // 2),
        is_data=<uint8_t *>address(is_data, cells, 1),
        is_joint=<uint8_t *>address(is_joint, frames, 1),
        means=address(symbols.means, frames * cells, size),
        variances=address(symbols.variances, frames * variance_count, size // 2),
    )
    run(soft_symbols_kernel(variant()), &job, frames, threads)
