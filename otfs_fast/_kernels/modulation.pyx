"""Precoders, between grids of symbols and streams of samples."""

from libc.stdint cimport int64_t

from .runner cimport Kernel, address, run, variant
from .transform cimport Transform, as_transform


cdef extern from "modulation/modulation.h":
    ctypedef struct PrecodeJob:
        int is_double, to_stream
        int64_t rows, N, start, period, length
        Transform transform
        const void *source
        void *out

    Kernel precode_kernel(int)


def precode(precoder, framing, grids, streams, bint to_stream, int threads):
    count, rows, N = grids.shape
    cdef int size = grids.itemsize
    cdef int64_t length = framing.n_samples
    cdef void *grid_data = address(grids, count * rows * N, size)
    cdef void *stream_data = address(streams, count * length, size)
    cdef PrecodeJob job = PrecodeJob(
        is_double=size == 16, to_stream=to_stream, rows=rows, N=N, start=framing.start,
        period=framing.period, length=length, transform=as_transform(precoder, rows * N),
        source=stream_data, out=grid_data,
    )
    if to_stream:
        job.source, job.out = grid_data, stream_data
    run(precode_kernel(variant()), &job, count, threads)
