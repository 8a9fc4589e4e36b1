"""Gibbs sampling."""

from libc.stdint cimport int64_t, uint16_t
from libc.string cimport memset

from .problem cimport IdealModel, Problem, SparseModel, as_ideal, as_problem, as_sparse
from .runner cimport Kernel, Streams, address, as_streams, run, variant


cdef extern from "detection/gibbs/gibbs.h":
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

    Kernel gibbs_stencil_kernel(int)
    Kernel gibbs_sparse_kernel(int)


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
