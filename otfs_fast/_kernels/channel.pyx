"""The ideal-pulse channel, propagation, responses and beams."""

from libc.stdint cimport int64_t

from .runner cimport Kernel, PathSet, address, as_paths, run, variant
from .slots cimport SlotModel, as_slots


cdef extern from "channel/channel.h":
    const int HALF_TAPS

    ctypedef struct IdealJob:
        int is_double, adjoint
        int64_t M, N, span
        PathSet paths
        const void *frames
        void *out

    ctypedef struct PropagateJob:
        int is_double
        int64_t length
        PathSet paths
        const void *signal
        void *out

    ctypedef struct SlotJob:
        int is_double, adjoint
        SlotModel model
        const void *streams
        void *out

    ctypedef struct ResponseJob:
        int is_double
        SlotModel model
        void *out

    ctypedef struct BeamJob:
        int is_double
        int64_t streams, antennas, cells
        const void *rows
        const double *ridges
        void *weights

    ctypedef struct InterpolatorJob:
        const double *delays
        double *weights

    Kernel ideal_apply_kernel(int)
    Kernel propagate_kernel(int)
    Kernel slot_apply_kernel(int)
    Kernel slot_response_kernel(int)
    Kernel beams_kernel(int)
    Kernel interpolator_kernel(int)

INTERPOLATOR_HALF_TAPS = HALF_TAPS


def ideal_apply(frames, paths, int64_t span, bint adjoint, out, int threads):
    count, M, N = frames.shape
    cdef int size = frames.itemsize
    cdef IdealJob job = IdealJob(
        is_double=size == 16, adjoint=adjoint, M=M, N=N, span=span, paths=as_paths(paths, count),
        frames=address(frames, count * M * N, size), out=address(out, count * M * N, size),
    )
    run(ideal_apply_kernel(variant()), &job, count, threads)


def propagate(signal, paths, out, int threads):
    count, length = signal.shape
    cdef int size = signal.itemsize
    cdef PropagateJob job = PropagateJob(
        is_double=size == 16, length=length, paths=as_paths(paths, count),
        signal=address(signal, count * length, size), out=address(out, count * length, size),
    )
    run(propagate_kernel(variant()), &job, count, threads)


def slot_apply(streams, model, bint adjoint, out, int threads):
    cdef int64_t count = len(streams)
    cdef int size = streams.itemsize
    cdef SlotModel slots = as_slots(model, count, size)
    antennas = (slots.n_rx, slots.n_tx) if adjoint else (slots.n_tx, slots.n_rx)
    cdef SlotJob job = SlotJob(
        is_double=size == 16, adjoint=adjoint, model=slots,
        streams=address(streams, count * antennas[0] * slots.length, size),
        out=address(out, count * antennas[1] * slots.length, size),
    )
    run(slot_apply_kernel(variant()), &job, count, threads)


def slot_response(model, out, int threads):
    cdef int64_t count = len(out)
    cdef int size = out.itemsize
    cdef SlotModel slots = as_slots(model, count, size)
    cdef ResponseJob job = ResponseJob(
        is_double=size == 16, model=slots,
        out=address(out, count * slots.n_rx * slots.n_tx * slots.M * slots.N, size),
    )
    run(slot_response_kernel(variant()), &job, count, threads)


def beams(rows, ridges, weights, int threads):
    count, streams, antennas, M, N = rows.shape
    cdef int size = rows.itemsize
    cdef BeamJob job = BeamJob(
        is_double=size == 16, streams=streams, antennas=antennas, cells=M * N,
        rows=address(rows, rows.size, size), ridges=<double *>address(ridges, count, 8),
        weights=address(weights, rows.size, size),
    )
    run(beams_kernel(variant()), &job, count, threads)


def interpolator(delays, weights):
    cdef int64_t count = delays.size
    cdef InterpolatorJob job = InterpolatorJob(
        delays=<double *>address(delays, count, 8),
        weights=<double *>address(weights, count * 2 * HALF_TAPS, 8),
    )
    run(interpolator_kernel(variant()), &job, count, 1)
