"""Paths from an embedded pilot's echo. The fields follow src/estimation/echo/echo.h."""

from libc.stdint cimport int64_t

from .runner cimport Kernel, address, run, variant


cdef extern from "estimation/echo/echo.h":
    ctypedef struct Quadrature:
        const double *points
        const double *weights
        int64_t count

    ctypedef struct EchoModel:
        int whole_delays, is_ragged
        int64_t rows, slots, pieces, steps, leaks
        double max_delay, max_doppler
        const double *pulses
        const double *row_times
        const double *leak_shapes
        const double *leak_powers
        Quadrature band, span

    ctypedef struct EchoFitJob:
        EchoModel model
        const double *echoes
        const double *noise_var
        const double *doppler_bounds
        int64_t wanted, most
        double false_alarm
        double *gains
        double *delays
        double *dopplers
        double *delay_deviations
        double *scatter
        double *surplus

    Kernel echo_fit_kernel(int)


cdef Quadrature as_quadrature(rule) except *:
    cdef int64_t count = len(rule.points)
    return Quadrature(
        points=<double *>address(rule.points, count, 8),
        weights=<double *>address(rule.weights, count, 8), count=count,
    )


cdef EchoModel as_model(model, int64_t rows, int64_t slots) except *:
    cdef int64_t pieces = len(model.pulses), leaks = len(model.leak_powers)
    return EchoModel(
        whole_delays=model.whole_delays, is_ragged=model.is_ragged, rows=rows, slots=slots,
        pieces=pieces - 1, steps=model.steps, leaks=leaks,
        max_delay=model.max_delay, max_doppler=model.max_doppler,
        pulses=<double *>address(model.pulses, pieces * 4 * rows, 16),
        row_times=<double *>address(model.row_times, rows, 8),
        leak_shapes=<double *>address(model.leak_shapes, leaks * rows, 16),
        leak_powers=<double *>address(model.leak_powers, leaks, 8),
        band=as_quadrature(model.band), span=as_quadrature(model.span),
    )


def fit(echoes, model, noise_var, doppler_bounds, rule, out, int threads):
    frames, rows, slots = echoes.shape
    cdef int64_t most = out.gains.shape[1]
    cdef EchoFitJob job = EchoFitJob(
        model=as_model(model, rows, slots),
        echoes=<double *>address(echoes, frames * rows * slots, 16),
        noise_var=<double *>address(noise_var, frames, 8),
        doppler_bounds=<double *>address(doppler_bounds, frames, 8),
        wanted=rule.wanted, most=most, false_alarm=rule.false_alarm,
        gains=<double *>address(out.gains, frames * most, 16),
        delays=<double *>address(out.delays, frames * most, 8),
        dopplers=<double *>address(out.dopplers, frames * most, 8),
        delay_deviations=<double *>address(out.delay_deviations, frames * most, 8),
        scatter=<double *>address(out.scatter, frames, 8),
        surplus=<double *>address(out.surplus, frames, 8),
    )
    run(echo_fit_kernel(variant()), &job, frames, threads)
