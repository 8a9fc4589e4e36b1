"""Message passing and MRC."""

from libc.stdint cimport int64_t

from .problem cimport (
    BandedModel, Problem, SparseModel, as_banded, as_problem, as_sparse, frame_groups,
)
from .runner cimport Kernel, address, run, variant


cdef extern from "detection/detection.h":
    ctypedef struct MessagePassingJob:
        int is_double
        Problem problem
        SparseModel sparse
        int64_t iterations, patience
        double damping
        const void *prior

    ctypedef struct MrcJob:
        int is_double
        Problem problem
        BandedModel banded
        const void *start
        int64_t iterations
        double damping

    Kernel message_passing_kernel(int)
    Kernel mrc_kernel(int)


def message_passing(problem, model, settings, prior, estimates, precisions, int threads):
    cdef MessagePassingJob job
    job.is_double = estimates.itemsize == 16
    job.iterations, job.damping, job.patience = settings
    job.problem = as_problem(problem, estimates, precisions, estimates.shape[1])
    job.sparse = as_sparse(model, job.problem.frames, estimates.itemsize)
    job.prior = address(prior, estimates.size * job.problem.alphabet.bits, precisions.itemsize)
    run(message_passing_kernel(variant()), &job, job.problem.frames, threads)


def mrc(problem, model, settings, start, estimates, precisions, int threads):
    cdef MrcJob job
    job.is_double = estimates.itemsize == 16
    job.iterations, job.damping = settings.iterations, settings.damping
    job.problem = as_problem(problem, estimates, precisions, model.M)
    job.banded = as_banded(model, job.problem.frames)
    job.start = address(start, estimates.size, estimates.itemsize)
    run(mrc_kernel(variant()), &job, frame_groups(job.problem.frames, job.is_double), threads)
