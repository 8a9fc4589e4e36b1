"""EP and LMMSE."""

from libc.stdint cimport int32_t, int64_t
from libc.string cimport memset

from .problem cimport (
    BandedModel, IdealModel, Problem, SparseModel, as_banded, as_ideal, as_problem, as_sparse,
    frame_groups,
)
from .runner cimport Kernel, address, run, variant


cdef extern from "detection/linear/linear.h":
    enum:
        DOMAIN_OTFS, DOMAIN_OFDM, DOMAIN_PLAIN, LANES_ARE_SLOTS, LANES_ARE_FRAMES, NO_LANES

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

    Kernel ep_ideal_kernel(int)
    Kernel ep_banded_kernel(int)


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
