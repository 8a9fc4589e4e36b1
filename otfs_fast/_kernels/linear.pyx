"""EP, LMMSE and the one-tap equalizer. Each function fills a `Solution` for a `Problem`."""

import numpy as np

from libc.stdint cimport int32_t, int64_t, uint8_t
from libc.string cimport memcpy, memset

from .operator cimport OperatorNode, as_node
from .problem cimport (
    BandedModel, IdealModel, Problem, SparseModel, as_banded, as_ideal, as_problem, frame_groups,
)
from .runner cimport Kernel, address, run, variant
from .slots cimport SlotModel, as_slots
from .transform cimport Transform, as_transform


cdef extern from "detection/linear/linear.h":
    enum:
        LANES_ARE_SLOTS, LANES_ARE_FRAMES, NO_LANES

    ctypedef struct Tuning:
        pass

    ctypedef struct EpJob:
        int is_double, safeguards, lanes, per_cell, is_exact, are_streams_apart
        Problem problem
        int64_t iterations, groups, dense_stride, streams
        double damping, tolerance
        const double *stream_points
        Tuning tuning
        const void *dense
        const void *prior
        const void *earlier_estimates
        const void *earlier_precisions
        void *first_precisions
        void *joint_llr
        uint8_t *is_unsolved
        uint8_t *is_joint
        int32_t *taken
        IdealModel ideal
        BandedModel banded
        SparseModel sparse
        SlotModel slots
        const int32_t *envelope
        const int32_t *positions
        Transform transform

    Kernel ep_diagonal_kernel(int)
    Kernel ep_banded_kernel(int)
    Kernel ep_sparse_kernel(int)
    Kernel ep_dense_kernel(int)
    Kernel ep_iterative_kernel(int)
    Kernel one_tap_kernel(int)


cdef extern from "detection/linear/general.h":
    ctypedef struct GeneralJob:
        EpJob ep
        const OperatorNode *channel
        const OperatorNode *noise
        int is_tall
        int64_t probes
        const void *signs
        const void *noise_powers
        const double *energies

    Kernel ep_general_kernel(int)


cdef class UsersPrecoder:
    """Lets a kernel call a user's precoder, and keeps what that raises."""

    cdef object call, shape, dtype, error


cdef int call_back(void *context, void *data, int backward) noexcept with gil:
    cdef UsersPrecoder self = <UsersPrecoder>context
    if self.error is not None:
        return 1
    try:
        frame = np.empty(self.shape, self.dtype)
        memcpy(address(frame, frame.size, frame.itemsize), data, frame.nbytes)
        frame = np.require(self.call(frame, bool(backward)), self.dtype, ["C", "A"])
        memcpy(data, address(frame, self.shape[1] * self.shape[2], frame.itemsize), frame.nbytes)
    except BaseException as error:
        self.error = error
        return 1
    return 0


cdef Tuning as_tuning(tuning) except *:
    """Its fields are the tuple's last ones, in their order."""
    cdef Tuning values
    cdef int i, count = sizeof(Tuning) // sizeof(double)
    for i in range(count):
        (<double *>&values)[i] = tuning[i - count]
    return values


cdef EpJob as_job(problem, schedule, out) except *:
    cdef EpJob job
    estimates, precisions = out.estimates, out.precisions
    cdef int size = estimates.itemsize
    memset(&job, 0, sizeof(job))
    job.is_double, job.groups = size == 16, precisions.shape[1]
    job.iterations, job.damping = schedule.iterations, schedule.damping
    job.tolerance, job.safeguards = schedule.tolerance, schedule.safeguards
    job.tuning = as_tuning(schedule.tuning)
    job.is_exact = schedule.solver == "exact" or not job.safeguards
    job.problem = as_problem(problem, estimates, precisions, job.groups)
    job.prior = address(problem.prior, estimates.size * job.problem.alphabet.bits, size // 2)
    job.earlier_estimates = address(problem.earlier_estimates, estimates.size, size)
    job.earlier_precisions = address(problem.earlier_precisions, estimates.size, size // 2)
    job.first_precisions = address(out.first_precisions, precisions.size, size // 2)
    job.is_unsolved = <uint8_t *>address(out.is_unsolved, len(estimates), 1)
    job.joint_llr = address(out.joint_llr, estimates.size * job.problem.alphabet.bits, size // 2)
    job.is_joint = <uint8_t *>address(out.is_joint, len(estimates), 1)
    job.taken = <int32_t *>address(out.iterations, len(estimates), 4)
    job.are_streams_apart = problem.are_streams_apart
    if (points := problem.alphabet.stream_points) is not None:
        job.streams = len(points)
        count = job.streams * job.problem.alphabet.factors * job.problem.alphabet.size
        job.stream_points = <double *>address(points, count, 16)
    return job


cdef int run_precoded(Kernel kernel, EpJob *job, problem, precoder, int64_t tasks) except -1:
    cdef UsersPrecoder own = UsersPrecoder()
    _, M, N = problem.operator.sent_shape
    job.transform = as_transform(precoder, M * N)
    if precoder.call is not None:
        own.call, own.shape, own.dtype = precoder.call, (1, M, N), problem.y.dtype
        job.transform.call, job.transform.context = call_back, <void *>own
    run(kernel, job, tasks, problem.threads)
    if own.error is not None:
        raise own.error
    return 0


cdef int run_on_slots(Kernel kernel, problem, schedule, out, model, precoder) except -1:
    cdef EpJob job = as_job(problem, schedule, out)
    job.slots = as_slots(model, job.problem.frames, problem.y.itemsize)
    job.per_cell = precoder.is_spectral
    return run_precoded(kernel, &job, problem, precoder, job.problem.frames)


def diagonal(problem, schedule, out, model):
    cdef EpJob job = as_job(problem, schedule, out)
    job.ideal = as_ideal(model, job.problem.frames)
    run(ep_diagonal_kernel(variant()), &job, job.problem.frames, problem.threads)


def banded(problem, schedule, out, pattern, envelope, bint across_frames):
    cdef EpJob job = as_job(problem, schedule, out)
    job.banded = as_banded(problem.operator.band, pattern, job.problem.frames)
    if job.banded.slot_period:
        job.lanes = LANES_ARE_SLOTS
    else:
        job.lanes = LANES_ARE_FRAMES if across_frames else NO_LANES
    unknowns = (job.banded.M + job.banded.links) * (1 if job.banded.slot_period else job.banded.N)
    job.envelope = <int32_t *>address(envelope, unknowns, 4)
    tasks = job.problem.frames
    if job.lanes == LANES_ARE_FRAMES:
        tasks = frame_groups(tasks, job.is_double)
    run_precoded(ep_banded_kernel(variant()), &job, problem, problem.operator.precoder, tasks)


cdef EpJob as_matrix_job(problem, schedule, out, int64_t n_tx) except *:
    cdef EpJob job = as_job(problem, schedule, out)
    job.slots.n_tx, job.per_cell = n_tx, out.joint_llr is not None
    return job


def dense(problem, schedule, out, matrices, n_tx):
    """`matrices` has one for each frame, or one for all."""
    cdef EpJob job = as_matrix_job(problem, schedule, out, n_tx)
    size = job.problem.observed * job.problem.cells
    job.dense_stride = size if len(matrices) > 1 else 0
    count = job.dense_stride * (job.problem.frames - 1) + size
    job.dense = address(matrices, count, out.estimates.itemsize)
    run(ep_dense_kernel(variant()), &job, job.problem.frames, problem.threads)


def sparse(problem, schedule, out, rows, n_tx=1):
    cdef EpJob job = as_matrix_job(problem, schedule, out, n_tx)
    count = rows.starts[job.problem.observed]
    job.sparse.starts = <int64_t *>address(rows.starts, job.problem.observed + 1, 8)
    job.sparse.indices = <int32_t *>address(rows.indices, count, 4)
    job.sparse.values = address(rows.values, count, out.estimates.itemsize)
    job.envelope = <int32_t *>address(rows.envelope, job.problem.cells, 4)
    job.positions = <int32_t *>address(rows.positions, job.problem.cells, 4)
    run(ep_sparse_kernel(variant()), &job, job.problem.frames, problem.threads)


def iterative(problem, schedule, out, model, precoder):
    run_on_slots(ep_iterative_kernel(variant()), problem, schedule, out, model, precoder)


def general(problem, schedule, out, channel, noise, bint is_tall, probing):
    cdef GeneralJob job
    cdef int size = problem.y.itemsize
    nodes = []
    memset(&job, 0, sizeof(job))
    job.ep, job.is_tall = as_job(problem, schedule, out), is_tall
    job.channel = as_node(channel, size, nodes)
    if noise is not None:
        job.noise = as_node(noise, size, nodes)
    cdef int64_t frames = job.ep.problem.frames, cells = job.ep.problem.cells
    if probing is None:
        n_tx, M, N = channel.sent_shape
        job.ep.slots.n_tx, job.ep.transform = n_tx, as_transform(problem.operator.precoder, M * N)
    else:
        job.probes, job.ep.per_cell = len(probing.signs), probing.energies is not None
        job.signs = address(probing.signs, job.probes * cells, size)
        job.noise_powers = address(probing.noise_powers, job.ep.problem.observed, size // 2)
        job.energies = <double *>address(probing.energies, frames * cells, 8)
    run(ep_general_kernel(variant()), &job, frames, problem.threads)


def one_tap(problem, schedule, out, model, precoder):
    run_on_slots(one_tap_kernel(variant()), problem, schedule, out, model, precoder)
