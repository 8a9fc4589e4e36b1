"""A radio's front end: the search for preambles, timing, cutting, frequency and resampling."""

from libc.stdint cimport int64_t
from libc.string cimport memset

from .runner cimport Kernel, address, run, variant


cdef extern from "radio/radio.h":
    const int TABLE_ALIGNMENT

    ctypedef struct Recording:
        const float *samples
        int64_t antennas, length

    ctypedef struct Table:
        const float *values
        int64_t rows, columns

    ctypedef struct Steps:
        double first, step
        int64_t count

    ctypedef struct Sighting:
        pass

    ctypedef struct Timing:
        pass

    ctypedef struct Tuning:
        pass

    ctypedef struct SearchJob:
        Recording recording
        int64_t factor, chirp, reach, bins, first, blocks, inside, tap_count
        double faint, clear, least_share
        const float *response
        const float *preamble
        const float *taps
        int64_t *last_clear
        int64_t *count
        Sighting *sightings

    ctypedef struct Postamble:
        int64_t distance
        double usual_error
        Table ratio, ramps
        Steps lags

    ctypedef struct TimingJob:
        Recording recording
        int64_t factor, chirp, size, alias_count, mode_count
        const int64_t *starts
        const int64_t *bins
        const int64_t *aliases
        const double *frequencies
        const double *shares
        Table still, moving, turning, paths, ranges
        Steps lags, range_starts
        double first_path_share
        Postamble postamble
        Timing *timing
        double *dc

    ctypedef struct CutJob:
        Recording recording
        int64_t factor, length, margin, tails, M, N, prefix, tap_count, stride, out_length
        int64_t sinc_count, sinc_length
        const int64_t *starts
        const double *frequencies
        const double *delays
        const double *clocks
        const float *taps
        const float *sincs
        const Timing *timing
        double *dc
        float *out

    ctypedef struct FrequencyJob:
        float *samples
        int64_t antennas, length, density, lags, mode_count
        const int64_t *firsts
        const double *shares
        const Timing *timing
        Table waves, ramps, modes
        Steps centres
        double doppler, lobe, shift
        Tuning *tuning

    ctypedef struct ResampleJob:
        int is_double
        const void *samples
        const void *taps
        int64_t length, up, down, time, tap_count, out_length
        void *out

    Kernel search_kernel(int)
    Kernel timing_kernel(int)
    Kernel cut_kernel(int)
    Kernel frequency_kernel(int)
    Kernel resample_kernel(int)

ALIGNMENT = TABLE_ALIGNMENT


cdef Recording as_recording(samples) except *:
    cdef int64_t antennas, length
    antennas, length = samples.shape
    return Recording(<float *>address(samples, antennas * length, 8), antennas, length)


cdef Table as_table(table) except *:
    values, width = table
    cdef int64_t rows = len(values), columns = width
    cdef int64_t pitch = (columns + TABLE_ALIGNMENT - 1) // TABLE_ALIGNMENT * TABLE_ALIGNMENT
    return Table(<float *>address(values, 2 * rows * pitch, 4), rows, columns)


cdef Steps as_steps(steps) except *:
    first, step, count = steps
    return Steps(first, step, count)


cdef Postamble as_postamble(fit) except *:
    cdef Postamble out
    memset(&out, 0, sizeof(out))
    if fit is not None:
        out.distance, out.usual_error, out.lags = fit.distance, fit.usual_error, as_steps(fit.lags)
        out.ratio, out.ramps = as_table(fit.ratio), as_table(fit.ramps)
    return out


cdef Timing *as_timing(figures, int64_t frames) except? NULL:
    return <Timing *>address(figures, frames * sizeof(Timing) // 8, 8)


def search(recording, plan, sightings, *, int64_t first, int64_t last_clear):
    cdef int64_t factor = plan.factor, chirp = plan.chirp, blocks = len(sightings), count = 0
    cdef int64_t tap_count = len(plan.taps)
    cdef SearchJob job = SearchJob(
        recording=as_recording(recording), factor=factor, chirp=chirp, reach=plan.reach,
        bins=plan.bins, first=first, blocks=blocks, inside=plan.inside, tap_count=tap_count,
        faint=plan.faint, clear=plan.clear, least_share=plan.least_share,
        response=<float *>address(plan.response, 2 * factor * chirp, 8),
        preamble=<float *>address(plan.preamble, 2 * chirp, 8),
        taps=<float *>address(plan.taps, tap_count, 4), last_clear=&last_clear, count=&count,
        sightings=<Sighting *>address(sightings, blocks * sizeof(Sighting) // 8, 8),
    )
    run(search_kernel(variant()), &job, 1, 1)
    return count, last_clear


def timing(recording, fit, starts, frequencies, out, *, double first_path_share, int threads):
    cdef int64_t frames = len(starts), aliases = len(fit.aliases), modes = len(fit.shares)
    cdef Recording samples = as_recording(recording)
    cdef Table still = as_table(fit.still)
    cdef TimingJob job = TimingJob(
        recording=samples, factor=fit.burst.oversampling, chirp=fit.burst.chirp, size=fit.size,
        alias_count=aliases, mode_count=modes, starts=<int64_t *>address(starts, frames, 8),
        bins=<int64_t *>address(fit.bins, still.columns, 8),
        aliases=<int64_t *>address(fit.aliases, 2 * aliases, 8),
        frequencies=<double *>address(frequencies, frames, 8),
        shares=<double *>address(fit.shares, modes, 8), still=still, moving=as_table(fit.moving),
        turning=as_table(fit.turning), paths=as_table(fit.paths), ranges=as_table(fit.ranges),
        lags=as_steps(fit.lags), range_starts=as_steps(fit.range_starts),
        first_path_share=first_path_share, timing=as_timing(out.figures, frames),
        dc=<double *>address(out.dc, frames * samples.antennas, 16),
        postamble=as_postamble(fit.clock),
    )
    run(timing_kernel(variant()), &job, frames, threads)


def cut(
    recording, match, starts, frequencies, out, *, clocks, sincs, figures, dc, int64_t factor,
    int64_t length, int64_t margin, int64_t tails, int threads,
):
    cdef int64_t frames = len(starts), out_length = out.shape[2]
    cdef int64_t tap_count = 0 if match.taps is None else match.taps.shape[1]
    cdef Recording samples = as_recording(recording)
    cdef CutJob job = CutJob(
        recording=samples, factor=factor, length=length, margin=margin, tails=tails, M=match.M,
        N=match.N, prefix=match.prefix, tap_count=tap_count, stride=match.stride,
        out_length=out_length, starts=<int64_t *>address(starts, frames, 8),
        frequencies=<double *>address(frequencies, frames, 8),
        delays=<double *>address(match.delays, frames, 8),
        clocks=<double *>address(clocks, frames, 8), sincs=<float *>address(sincs, sincs.size, 4),
        sinc_count=sincs.shape[0], sinc_length=sincs.shape[1],
        taps=<float *>address(match.taps, frames * tap_count, 4), timing=as_timing(figures, frames),
        dc=<double *>address(dc, frames * samples.antennas, 16),
        out=<float *>address(out, frames * samples.antennas * out_length, 8),
    )
    run(cut_kernel(variant()), &job, frames, threads)


def frequency(samples, fit, figures, out, *, int threads):
    cdef int64_t frames, antennas, length, modes = len(fit.shares)
    frames, antennas, length = samples.shape
    cdef Table waves = as_table(fit.waves)
    cdef FrequencyJob job = FrequencyJob(
        samples=<float *>address(samples, frames * antennas * length, 8), antennas=antennas,
        length=length, density=fit.density, lags=fit.lags, mode_count=modes,
        firsts=<int64_t *>address(fit.firsts, waves.rows, 8),
        shares=<double *>address(fit.shares, modes, 8), timing=as_timing(figures, frames),
        waves=waves, ramps=as_table(fit.ramps), modes=as_table(fit.modes),
        centres=as_steps(fit.centres), doppler=fit.doppler, lobe=fit.lobe, shift=fit.shift,
        tuning=<Tuning *>address(out, frames * sizeof(Tuning) // 8, 8),
    )
    run(frequency_kernel(variant()), &job, frames, threads)


def resample(samples, taps, out, *, int64_t down, int64_t time):
    cdef int64_t antennas, length, up, tap_count, out_length = out.shape[1]
    cdef int size = samples.itemsize
    (antennas, length), (up, tap_count) = samples.shape, taps.shape
    if out_length and (time + (out_length - 1) * down) // up + tap_count > length:
        raise SystemError("the resampler was given too few samples")
    cdef ResampleJob job = ResampleJob(
        is_double=size == 16, samples=address(samples, antennas * length, size),
        taps=address(taps, up * tap_count, size // 2), length=length, up=up, down=down, time=time,
        tap_count=tap_count, out_length=out_length, out=address(out, antennas * out_length, size),
    )
    run(resample_kernel(variant()), &job, antennas, 1)
