"""Oscillators and amplifiers."""

from libc.stdint cimport int64_t

from .runner cimport Kernel, Streams, address, as_streams, run, variant


cdef extern from "impairments/impairments.h":
    const int AMPLIFIER_CHUNK

    ctypedef struct OscillatorJob:
        int is_double
        Streams streams
        double drift, jitter
        const void *samples
        int64_t rows, length
        void *out

    ctypedef struct AmplifierJob:
        int is_double
        double saturation_power, smoothness
        const void *samples
        int64_t length
        void *out

    Kernel oscillator_kernel(int)
    Kernel amplifier_kernel(int)


def oscillator(samples, out, *, streams, double drift, double jitter, int threads):
    frames, rows, length = samples.shape
    cdef int size = samples.itemsize
    cdef OscillatorJob job = OscillatorJob(
        is_double=size == 16, streams=as_streams(streams), drift=drift, jitter=jitter,
        samples=address(samples, samples.size, size), rows=rows, length=length,
        out=address(out, samples.size, size),
    )
    run(oscillator_kernel(variant()), &job, frames, threads)


def amplifier(samples, out, *, double saturation_power, double smoothness, int threads):
    cdef int size = samples.itemsize
    cdef int64_t length = samples.size
    cdef AmplifierJob job = AmplifierJob(
        is_double=size == 16, saturation_power=saturation_power, smoothness=smoothness,
        samples=address(samples, length, size), length=length, out=address(out, length, size),
    )
    run(amplifier_kernel(variant()), &job, -(-length // AMPLIFIER_CHUNK), threads)
