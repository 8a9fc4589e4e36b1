"""Detectors. The tuples are laid out like the structures of src/detectors.h."""

from libc.stdint cimport int32_t, int64_t, uint8_t, uint16_t
from libc.string cimport memset

from .runner cimport (
    Alphabet, Kernel, PathSet, Streams, address, as_alphabet, as_paths, as_streams, run, variant,
)


cdef extern from "detectors.h":
    enum:
        DOMAIN_OTFS, DOMAIN_OFDM, DOMAIN_PLAIN, LANES_ARE_SLOTS, LANES_ARE_FRAMES, NO_LANES

    ctypedef struct Problem:
        int64_t frames, observed, cells
        const void *y
        const double *noise_var
        const double *power
        Alphabet alphabet
        const uint8_t *is_data
        const void *known
        void *estimates
        void *precisions

    ctypedef struct IdealModel:
        int64_t M, N, span
        PathSet paths

    ctypedef struct SparseModel:
        const int64_t *starts
        const int32_t *indices
        const void *values
        int64_t period, keys
        const int64_t *key_starts
        const int64_t *shifts
        int interleaved

    ctypedef struct BandedModel:
        int64_t M, N, rows, folds, taps, slot_period
        const int64_t *times
        const int64_t *tap_delays
        const int32_t *columns
        PathSet paths

    ctypedef struct GibbsJob:
        int is_double, randomized, keep_last
        Problem problem
        IdealModel ideal
        SparseModel sparse
        Streams streams
        int64_t sweeps
        double temperature
        const void *start
        uint16_t *labels
        double *costs

    ctypedef struct EpJob:
        int is_double, domain, lanes
        Problem problem
        IdealModel ideal
        BandedModel banded
        SparseModel sparse
        const int32_t *envelope
        const int32_t *positions
        int64_t iterations
        double damping, tolerance
        const void *prior
        void *first_precisions

    ctypedef struct MessagePassingJob:
        int is_double
        Problem problem
        SparseModel sparse
        int64_t iterations, patience
        double damping

    ctypedef struct MrcJob:
        int is_double
        Problem problem
        BandedModel banded
        const void *start
        int64_t iterations
        double damping

    Kernel gibbs_stencil_kernel(int)
    Kernel gibbs_sparse_kernel(int)
    Kernel ep_ideal_kernel(int)
    Kernel ep_banded_kernel(int)
    Kernel message_passing_kernel(int)
    Kernel mrc_kernel(int)


cdef Problem as_problem(problem, estimates, precisions, int64_t groups) except *:
    y, noise_var, power, alphabet, is_data, known = problem
    frames, observed = y.shape
    cdef int64_t cells = estimates.shape[1]
    cdef int size = y.itemsize
    return Problem(
        frames=frames, observed=observed, cells=cells, y=address(y, frames * observed, size),
        noise_var=<double *>address(noise_var, frames, 8),
        power=<double *>address(power, frames, 8), alphabet=as_alphabet(alphabet),
        is_data=<uint8_t *>address(is_data, cells, 1), known=address(known, cells, size),
        estimates=address(estimates, frames * cells, size),
        precisions=address(precisions, frames * groups, size // 2),
    )


cdef IdealModel as_ideal(model, int64_t frames) except *:
    M, N, span, paths = model
    return IdealModel(M=M, N=N, span=span, paths=as_paths(paths, frames))


cdef SparseModel as_sparse(model, int64_t frames, int size) except *:
    starts, indices, values, key_starts, shifts, interleaved = model
    cdef int64_t keys = 0 if shifts is None else shifts.size
    cdef int64_t period = 0 if shifts is None else values.shape[2]
    return SparseModel(
        starts=<int64_t *>address(starts, starts.size, 8),
        indices=<int32_t *>address(indices, starts[starts.size - 1], 4),
        values=address(values, frames * keys * period if period else indices.size, size),
        period=period, keys=keys, key_starts=<int64_t *>address(key_starts, indices.size + 1, 8),
        shifts=<int64_t *>address(shifts, keys, 8), interleaved=interleaved,
    )


cdef BandedModel as_banded(model, int64_t frames) except *:
    M, N, slot_period, times, tap_delays, columns, paths = model
    rows, folds, taps = columns.shape
    return BandedModel(
        M=M, N=N, rows=rows, folds=folds, taps=taps, slot_period=slot_period,
        times=<int64_t *>address(times, rows * folds, 8),
        tap_delays=<int64_t *>address(tap_delays, taps, 8),
        columns=<int32_t *>address(columns, rows * folds * taps, 4), paths=as_paths(paths, frames),
    )


def gibbs(
    problem, bint is_ideal, model, settings, streams, start,
    estimates, precisions, labels, costs, int threads,
):
    cdef GibbsJob job
    cdef int size = estimates.itemsize
    frames, cells = estimates.shape
    memset(&job, 0, sizeof(job))
    job.is_double = size == 16
    job.sweeps, job.temperature, job.randomized, job.keep_last = settings
    job.problem = as_problem(problem, estimates, precisions, 1 if is_ideal else cells)
    job.streams = as_streams(streams)
    job.start = address(start, frames * cells, size)
    job.labels = <uint16_t *>address(labels, frames * cells, 2)
    job.costs = <double *>address(costs, frames, 8)
    if is_ideal:
        job.ideal = as_ideal(model, frames)
        run(gibbs_stencil_kernel(variant()), &job, frames, threads)
    else:
        job.sparse = as_sparse(model, frames, size)
        run(gibbs_sparse_kernel(variant()), &job, frames, threads)


cdef EpJob ep_job(problem, settings, prior, results, int64_t groups) except *:
    estimates, precisions, first_precisions = results
    cdef EpJob job
    cdef int size = estimates.itemsize
    memset(&job, 0, sizeof(job))
    job.is_double = size == 16
    job.iterations, job.damping, job.tolerance = settings
    job.problem = as_problem(problem, estimates, precisions, groups)
    job.prior = address(prior, estimates.size * job.problem.alphabet.bits, size // 2)
    job.first_precisions = address(first_precisions, precisions.size, size // 2)
    return job


def ep_ideal(problem, model, settings, prior, results, int threads):
    cdef EpJob job = ep_job(problem, settings, prior, results, 1)
    job.ideal = as_ideal(model, job.problem.frames)
    run(ep_ideal_kernel(variant()), &job, job.problem.frames, threads)


def ep_banded(
    problem, model, envelope, bint is_ofdm, bint across_frames, settings, prior,
    results, int threads,
):
    groups = results[0].shape[1] if is_ofdm else model[0]
    cdef EpJob job = ep_job(problem, settings, prior, results, groups)
    job.banded = as_banded(model, job.problem.frames)
    job.domain = DOMAIN_OFDM if is_ofdm else DOMAIN_OTFS
    if job.banded.slot_period:
        job.lanes = LANES_ARE_SLOTS
    else:
        job.lanes = LANES_ARE_FRAMES if across_frames else NO_LANES
    unknowns = job.banded.M if job.banded.slot_period else job.problem.cells
    job.envelope = <int32_t *>address(envelope, unknowns, 4)
    tasks = job.problem.frames
    if job.lanes == LANES_ARE_FRAMES:
        tasks = frame_groups(tasks, job.is_double)
    run(ep_banded_kernel(variant()), &job, tasks, threads)


def ep_matrix(
    problem, model, envelope, positions, settings, prior, results,
    int threads,
):
    cdef EpJob job = ep_job(problem, settings, prior, results, results[0].shape[1])
    job.domain, job.lanes = DOMAIN_PLAIN, NO_LANES
    job.sparse = as_sparse(model, job.problem.frames, results[0].itemsize)
    job.envelope = <int32_t *>address(envelope, job.problem.cells, 4)
    job.positions = <int32_t *>address(positions, job.problem.cells, 4)
    run(ep_banded_kernel(variant()), &job, job.problem.frames, threads)


def message_passing(problem, model, settings, estimates, precisions, int threads):
    cdef MessagePassingJob job
    job.is_double = estimates.itemsize == 16
    job.iterations, job.damping, job.patience = settings
    job.problem = as_problem(problem, estimates, precisions, estimates.shape[1])
    job.sparse = as_sparse(model, job.problem.frames, estimates.itemsize)
    run(message_passing_kernel(variant()), &job, job.problem.frames, threads)


def mrc(problem, model, settings, start, estimates, precisions, int threads):
    cdef MrcJob job
    job.is_double = estimates.itemsize == 16
    job.iterations, job.damping = settings
    job.problem = as_problem(problem, estimates, precisions, model[0])
    job.banded = as_banded(model, job.problem.frames)
    job.start = address(start, estimates.size, estimates.itemsize)
    run(mrc_kernel(variant()), &job, frame_groups(job.problem.frames, job.is_double), threads)


cdef int64_t frame_groups(int64_t frames, bint is_double) noexcept:
    """How many vectors the frames fill, one to a lane. Each variant doubles the width."""
    cdef int lanes = (2 if is_double else 4) << variant()
    return (frames + lanes - 1) // lanes
