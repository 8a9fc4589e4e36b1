"""Targets from an echo, and their bound. The fields follow src/sensing/sensing.h."""

from libc.stdint cimport int32_t, int64_t

from .runner cimport Kernel, address, run, variant


cdef extern from "sensing/sensing.h":
    ctypedef struct Transmission:
        const void *samples
        int is_shared
        int64_t length, antennas, M, N, start, period
        const int32_t *sources
        const double *prefix_weights
        double max_delay

    ctypedef struct TargetSet:
        int64_t most
        double *gains
        double *delays
        double *dopplers
        double *sines
        double *deviations

    ctypedef struct Window:
        int64_t density, block, fft_size
        double wanted_delay, wanted_doppler, max_doppler

    ctypedef struct DetectJob:
        int is_double
        Transmission sent
        Window window
        const void *echoes
        const double *noise_var
        double false_alarm
        TargetSet found
        double *aliases
        double *shares_left

    ctypedef struct BoundJob:
        Transmission sent
        TargetSet targets

    Kernel detect_targets_kernel(int)
    Kernel target_bound_kernel(int)


cdef Transmission as_transmission(sent, int64_t frames, int size) except *:
    cdef int64_t length = sent.samples.shape[1], rows = 1 if len(sent.samples) == 1 else frames
    M, N, start, period, sources, weights = sent.slots or (0, 0, 0, 0, None, None)
    return Transmission(
        samples=address(sent.samples, rows * length, size), is_shared=rows == 1, length=length,
        antennas=sent.antennas, M=M, N=N, start=start, period=period,
        sources=<int32_t *>address(sources, length, 4),
        prefix_weights=<double *>address(weights, start, 16), max_delay=sent.max_delay,
    )


cdef TargetSet as_targets(targets, int64_t frames) except *:
    cdef int64_t most = targets.gains.shape[1]
    return TargetSet(
        most=most, gains=<double *>address(targets.gains, frames * most, 16),
        delays=<double *>address(targets.delays, frames * most, 8),
        dopplers=<double *>address(targets.dopplers, frames * most, 8),
        sines=<double *>address(targets.sines, frames * most, 8),
        deviations=<double *>address(targets.deviations, frames * most * 3, 8),
    )


def detect(
    echoes, sent, window, noise_var, double false_alarm, found, aliases, shares_left, int threads
):
    cdef int64_t frames = len(echoes)
    cdef int size = echoes.itemsize
    cdef Transmission typed = as_transmission(sent, frames, size)
    cdef DetectJob job = DetectJob(
        is_double=size == 16, sent=typed,
        window=Window(
            density=window.density, block=window.block, fft_size=window.fft_size,
            wanted_delay=window.wanted_delay, wanted_doppler=window.wanted_doppler,
            max_doppler=window.max_doppler,
        ),
        echoes=address(echoes, frames * typed.antennas * typed.length, size),
        noise_var=<double *>address(noise_var, frames, 8), false_alarm=false_alarm,
        found=as_targets(found, frames), aliases=<double *>address(aliases, frames * 2, 8),
        shares_left=<double *>address(shares_left, frames, 8),
    )
    run(detect_targets_kernel(variant()), &job, frames, threads)


def bound(sent, targets, int threads):
    cdef int64_t frames = len(targets.gains)
    cdef BoundJob job = BoundJob(
        sent=as_transmission(sent, frames, 16), targets=as_targets(targets, frames)
    )
    run(target_bound_kernel(variant()), &job, frames, threads)
