"""Paths from a pilot's response. The fields follow the header that is bound below."""

from libc.stdint cimport int64_t

from .runner cimport Kernel, address, run, variant


cdef extern from "estimation/pilot_response/pilot_response.h":
    ctypedef struct Quadrature:
        const double *points
        const double *weights
        int64_t count

    ctypedef struct ResponseModel:
        int integer_delays, has_jumps
        int64_t rows, slots, pieces, steps, isi_rank
        double max_delay, max_doppler
        const double *pulses
        const double *row_times
        const double *isi_shapes
        const double *isi_powers
        Quadrature band, span

    ctypedef struct Rounding:
        double deviations, least_at_zero, most

    ctypedef struct ResponseFitJob:
        Rounding rounding
        ResponseModel model
        const double *responses
        const double *noise_var
        const double *doppler_bounds
        int64_t wanted, most
        double false_alarm
        double *gains
        double *delays
        double *dopplers
        double *delay_deviations
        double *scatter
        double *excess

    Kernel response_fit_kernel(int)


cdef Quadrature as_quadrature(rule) except *:
    cdef int64_t count = len(rule.points)
    return Quadrature(
        points=<double *>address(rule.points, count, 8),
        weights=<double *>address(rule.weights, count, 8), count=count,
    )


cdef ResponseModel as_model(model, int64_t rows, int64_t slots) except *:
    cdef int64_t pieces = len(model.pulses), rank = len(model.isi_powers)
    return ResponseModel(
        integer_delays=model.integer_delays, has_jumps=model.has_jumps, rows=rows,
        slots=slots, pieces=pieces - 1, steps=model.steps, isi_rank=rank,
        max_delay=model.max_delay, max_doppler=model.max_doppler,
        pulses=<double *>address(model.pulses, pieces * 4 * rows, 16),
        row_times=<double *>address(model.row_times, rows, 8),
        isi_shapes=<double *>address(model.isi_shapes, rank * rows, 16),
        isi_powers=<double *>address(model.isi_powers, rank, 8),
        band=as_quadrature(model.band), span=as_quadrature(model.span),
    )


def fit(responses, model, noise_var, doppler_bounds, rule, rounding, out, int threads):
    frames, rows, slots = responses.shape
    cdef int64_t most = out.gains.shape[1]
    cdef ResponseFitJob job = ResponseFitJob(
        model=as_model(model, rows, slots),
        responses=<double *>address(responses, frames * rows * slots, 16),
        noise_var=<double *>address(noise_var, frames, 8),
        doppler_bounds=<double *>address(doppler_bounds, frames, 8),
        rounding=Rounding(rounding.deviations, rounding.least_at_zero, rounding.most),
        wanted=rule.wanted, most=most, false_alarm=rule.false_alarm,
        gains=<double *>address(out.gains, frames * most, 16),
        delays=<double *>address(out.delays, frames * most, 8),
        dopplers=<double *>address(out.dopplers, frames * most, 8),
        delay_deviations=<double *>address(out.delay_deviations, frames * most, 8),
        scatter=<double *>address(out.scatter, frames, 8),
        excess=<double *>address(out.excess, frames, 8),
    )
    run(response_fit_kernel(variant()), &job, frames, threads)
