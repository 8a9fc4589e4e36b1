"""A filter whose taps vary as sums of given functions of time."""

from libc.stdint cimport int64_t

from .runner cimport Kernel, address, run, variant


cdef extern from "estimation/taps/taps.h":
    ctypedef struct TapsJob:
        int is_double, adjoint, is_shared
        int64_t n_rx, n_signals, n_rotations, length
        const void *signals
        const void *rotations
        void *gains
        void *samples

    Kernel vary_taps_kernel(int)


def apply(signals, rotations, gains, samples, bint adjoint, int threads):
    cdef int64_t frames, n_rx, length, n_signals = signals.shape[1], n_rotations = len(rotations)
    frames, n_rx, length = samples.shape
    cdef int size = samples.itemsize
    cdef bint is_shared = len(signals) == 1
    cdef TapsJob job = TapsJob(
        is_double=size == 16, adjoint=adjoint, is_shared=is_shared,
        n_rx=n_rx, n_signals=n_signals, n_rotations=n_rotations, length=length,
        signals=address(signals, (1 if is_shared else frames) * n_signals * length, size),
        rotations=address(rotations, n_rotations * length, size),
        gains=address(gains, frames * n_rx * n_signals * n_rotations, size),
        samples=address(samples, frames * n_rx * length, size),
    )
    run(vary_taps_kernel(variant()), &job, frames, threads)
