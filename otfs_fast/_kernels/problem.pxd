"""Fills the structures of src/detection/problem.h, for every detector's module."""

from libc.stdint cimport int32_t, int64_t, uint8_t

from .runner cimport Alphabet, PathSet, address, as_alphabet, as_paths, variant


cdef extern from "detection/problem.h":
    ctypedef struct Problem:
        int64_t frames, observed, cells
        const void *y
        const double *noise_var
        const double *power
        Alphabet alphabet
        const uint8_t *is_data
        const void *known
        void *estimates
        void *precisions

    ctypedef struct IdealModel:
        int64_t M, N, span
        PathSet paths

    ctypedef struct SparseModel:
        const int64_t *starts
        const int32_t *indices
        const void *values

    ctypedef struct BandedModel:
        int64_t M, N, rows, folds, taps, slot_period, weighted_rows, links
        const int64_t *times
        const int64_t *tap_delays
        const int32_t *columns
        const int32_t *reaches
        const double *weights
        PathSet paths


cdef inline Problem as_problem(problem, estimates, precisions, int64_t groups) except *:
    y = problem.y
    cdef int64_t frames = len(y), observed = y.size // frames
    cdef int64_t cells = estimates.shape[1]
    cdef int size = y.itemsize
    return Problem(
        frames=frames, observed=observed, cells=cells, y=address(y, frames * observed, size),
        noise_var=<double *>address(problem.noise_var, frames, 8),
        power=<double *>address(problem.power, frames, 8), alphabet=as_alphabet(problem.alphabet),
        is_data=<uint8_t *>address(problem.is_data, cells, 1),
        known=address(problem.known, cells, size),
        estimates=address(estimates, frames * cells, size),
        precisions=address(precisions, frames * groups, size // 2),
    )


cdef inline IdealModel as_ideal(model, int64_t frames) except *:
    return IdealModel(M=model.M, N=model.N, span=model.span, paths=as_paths(model.paths, frames))


cdef inline BandedModel as_banded(band, pattern, int64_t frames) except *:
    rows, folds, taps = pattern.columns.shape
    weighted_rows = len(pattern.weights)
    return BandedModel(
        M=band.framing.M, N=band.framing.N, rows=rows, folds=folds, taps=taps,
        slot_period=pattern.slot_period,
        weighted_rows=weighted_rows, times=<int64_t *>address(pattern.times, rows * folds, 8),
        tap_delays=<int64_t *>address(pattern.tap_delays, taps, 8),
        columns=<int32_t *>address(pattern.columns, rows * folds * taps, 4),
        reaches=<int32_t *>address(pattern.reaches, rows * folds * 2, 4),
        weights=<double *>address(pattern.weights, weighted_rows * folds * taps, 16),
        links=pattern.links, paths=as_paths(band.paths, frames),
    )


cdef inline int64_t frame_groups(int64_t frames, bint is_double) noexcept:
    """How many vectors the frames fill, one to a lane. Each variant doubles the width."""
    cdef int lanes = (2 if is_double else 4) << variant()
    return (frames + lanes - 1) // lanes
