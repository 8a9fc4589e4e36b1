"""Message passing and MRC."""

from libc.stdint cimport int32_t, int64_t

from .forms cimport Form, SlotForm, as_form, raise_any_error
from .problem cimport Problem, as_problem
from .runner cimport Kernel, address, run, variant


cdef extern from "detection/detection.h":
    ctypedef struct MessagePassingJob:
        int is_double
        Problem problem
        Form form
        int64_t iterations, patience, most_edges
        double damping, prune
        const void *prior
        int32_t *taken

    ctypedef struct MrcJob:
        int is_double
        Problem problem
        SlotForm form
        const void *start
        int64_t iterations
        double damping
        int32_t *taken

    Kernel message_passing_kernel(int)
    Kernel mrc_kernel(int)


def message_passing(problem, form, settings, most_edges, prior, out, int threads):
    cdef MessagePassingJob job
    estimates, precisions = out.estimates, out.precisions
    job.taken = <int32_t *>address(out.iterations, len(estimates), 4)
    job.is_double = estimates.itemsize == 16
    job.iterations, job.patience = settings.iterations, settings.patience
    job.damping, job.prune, job.most_edges = settings.damping, settings.prune, most_edges
    job.problem = as_problem(problem, estimates, precisions, estimates.shape[1])
    job.form = as_form(form, job.problem.frames, job.problem.cells, estimates.itemsize)
    job.prior = address(prior, estimates.size * job.problem.alphabet.bits, precisions.itemsize)
    run(message_passing_kernel(variant()), &job, job.problem.frames, threads)
    raise_any_error(form)


def mrc(problem, form, settings, start, out, int threads):
    cdef MrcJob job
    estimates, precisions = out.estimates, out.precisions
    job.taken = <int32_t *>address(out.iterations, len(estimates), 4)
    job.is_double = estimates.itemsize == 16
    job.iterations, job.damping = settings.iterations, settings.damping
    frames, cells = estimates.shape
    job.problem = as_problem(problem, estimates, precisions, cells // form.slots.framing.N)
    job.form = as_form(form, frames, cells, estimates.itemsize).on_slots
    job.start = address(start, estimates.size, estimates.itemsize)
    run(mrc_kernel(variant()), &job, frames, threads)
