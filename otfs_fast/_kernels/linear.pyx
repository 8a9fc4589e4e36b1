"""EP, LMMSE and the one-tap equalizer. Each function takes a `LinearJob` and a model."""

import numpy as np

from libc.stdint cimport int32_t, int64_t, uint8_t
from libc.string cimport memcpy, memset

from .problem cimport (
    BandedModel, IdealModel, Problem, SparseModel, as_banded, as_ideal, as_problem, frame_groups,
)
from .runner cimport Kernel, address, run, variant
from .shaped cimport ShapedModel, as_shaped
from .slots cimport SlotModel, as_slots
from .transform cimport Transform, as_transform


cdef extern from "detection/linear/linear.h":
    enum:
        LANES_ARE_SLOTS, LANES_ARE_FRAMES, NO_LANES

    ctypedef struct EpJob:
        int is_double, safeguards, lanes, per_cell, is_exact
        Problem problem
        int64_t iterations, groups, dense_stride
        double damping, tolerance
        const void *dense
        const void *prior
        const void *earlier_estimates
        const void *earlier_precisions
        void *first_precisions
        void *joint_llr
        uint8_t *is_unsolved
        uint8_t *is_joint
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


cdef extern from "detection/linear/shaped.h":
    ctypedef struct ShapedEpJob:
        EpJob ep
        int is_white
        ShapedModel channel, noise

    Kernel ep_shaped_kernel(int)


cdef extern from "detection/linear/callback.h":
    Kernel ep_callback_kernel(int)


cdef class Callback:
    """Lets a kernel call a user's precoder, and keeps what that raises."""

    cdef object call, shape, dtype, error


cdef int call_back(void *context, void *data, int backward) noexcept with gil:
    cdef Callback self = <Callback>context
    if self.error is not None:
        return 1
    try:
        frame = np.empty(self.shape, self.dtype)
        memcpy(address(frame, frame.size, frame.itemsize), data, frame.nbytes)
        frame = np.require(self.call(frame, bool(backward)), self.dtype, "CA")
        memcpy(data, address(frame, self.shape[1] * self.shape[2], frame.itemsize), frame.nbytes)
    except BaseException as error:
        self.error = error
        return 1
    return 0


cdef EpJob as_job(given) except *:
    cdef EpJob job
    estimates, precisions = given.estimates, given.precisions
    cdef int size = estimates.itemsize
    memset(&job, 0, sizeof(job))
    job.is_double, job.groups = size == 16, precisions.shape[1]
    job.iterations, job.damping = given.schedule.iterations, given.schedule.damping
    job.tolerance, job.safeguards = given.schedule.tolerance, given.schedule.safeguards
    job.is_exact = given.schedule.solver == "exact" or not job.safeguards
    job.problem = as_problem(given.problem, estimates, precisions, job.groups)
    job.prior = address(given.prior, estimates.size * job.problem.alphabet.bits, size // 2)
    job.earlier_estimates = address(given.earlier_estimates, estimates.size, size)
    job.earlier_precisions = address(given.earlier_precisions, estimates.size, size // 2)
    job.first_precisions = address(given.first_precisions, precisions.size, size // 2)
    job.is_unsolved = <uint8_t *>address(given.is_unsolved, len(estimates), 1)
    job.joint_llr = address(given.joint_llr, estimates.size * job.problem.alphabet.bits, size // 2)
    job.is_joint = <uint8_t *>address(given.is_joint, len(estimates), 1)
    return job


cdef int run_precoded(Kernel kernel, EpJob *job, given, precoder, M, N, int64_t tasks) except -1:
    cdef Callback callback = Callback()
    job.transform = as_transform(precoder, M * N)
    if precoder.call is not None:
        callback.call, callback.shape = precoder.call, (1, M, N)
        callback.dtype = given.estimates.dtype
        job.transform.call, job.transform.context = call_back, <void *>callback
    run(kernel, job, tasks, given.threads)
    if callback.error is not None:
        raise callback.error
    return 0


cdef int run_on_slots(Kernel kernel, given, model, precoder) except -1:
    cdef EpJob job = as_job(given)
    job.slots, job.per_cell = as_slots(model, job.problem.frames), precoder.is_spectral
    return run_precoded(kernel, &job, given, precoder, job.slots.M, job.slots.N, job.problem.frames)


def diagonal(given, model):
    cdef EpJob job = as_job(given)
    job.ideal = as_ideal(model, job.problem.frames)
    run(ep_diagonal_kernel(variant()), &job, job.problem.frames, given.threads)


def banded(given, model, precoder, envelope, bint across_frames):
    cdef EpJob job = as_job(given)
    job.banded = as_banded(model, job.problem.frames)
    if job.banded.slot_period:
        job.lanes = LANES_ARE_SLOTS
    else:
        job.lanes = LANES_ARE_FRAMES if across_frames else NO_LANES
    unknowns = (job.banded.M + job.banded.links) * (1 if job.banded.slot_period else job.banded.N)
    job.envelope = <int32_t *>address(envelope, unknowns, 4)
    tasks = job.problem.frames
    if job.lanes == LANES_ARE_FRAMES:
        tasks = frame_groups(tasks, job.is_double)
    run_precoded(ep_banded_kernel(variant()), &job, given, precoder, model.M, model.N, tasks)


cdef EpJob as_matrix_job(given, int64_t n_tx) except *:
    cdef EpJob job = as_job(given)
    job.slots.n_tx, job.per_cell = n_tx, given.joint_llr is not None
    return job


def dense(given, matrices, n_tx):
    """`matrices` has one for each frame, or one for all."""
    cdef EpJob job = as_matrix_job(given, n_tx)
    size = job.problem.observed * job.problem.cells
    job.dense_stride = size if len(matrices) > 1 else 0
    count = job.dense_stride * (job.problem.frames - 1) + size
    job.dense = address(matrices, count, given.estimates.itemsize)
    run(ep_dense_kernel(variant()), &job, job.problem.frames, given.threads)


def sparse(given, rows, n_tx=1):
    cdef EpJob job = as_matrix_job(given, n_tx)
    count = rows.starts[job.problem.observed]
    job.sparse.starts = <int64_t *>address(rows.starts, job.problem.observed + 1, 8)
    job.sparse.indices = <int32_t *>address(rows.indices, count, 4)
    job.sparse.values = address(rows.values, count, given.estimates.itemsize)
    job.envelope = <int32_t *>address(rows.envelope, job.problem.cells, 4)
    job.positions = <int32_t *>address(rows.positions, job.problem.cells, 4)
    run(ep_sparse_kernel(variant()), &job, job.problem.frames, given.threads)


def by_callback(given, step, bint per_cell):
    """For one frame. `step` is a precoder whose `call` is the linear step; see callback.cpp."""
    cdef EpJob job = as_job(given)
    job.per_cell = per_cell
    run_precoded(ep_callback_kernel(variant()), &job, given, step, 2, job.problem.cells, 1)


def iterative(given, model, precoder):
    run_on_slots(ep_iterative_kernel(variant()), given, model, precoder)


def shaped(given, channel, noise, precoder):
    cdef ShapedEpJob job
    job.ep, job.is_white = as_job(given), noise is None
    job.channel = as_shaped(channel, job.ep.problem.frames)
    if noise is not None:
        job.noise = as_shaped(noise, 1)
    job.ep.slots.n_tx = job.channel.n_tx
    job.ep.transform = as_transform(precoder, job.channel.M * job.channel.N)
    run(ep_shaped_kernel(variant()), &job, job.ep.problem.frames, given.threads)


def one_tap(given, model, precoder):
    run_on_slots(one_tap_kernel(variant()), given, model, precoder)
