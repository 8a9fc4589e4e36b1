"""Fills the structure of src/channel/slots.h."""

from libc.stdint cimport int32_t, int64_t

from .runner cimport PathSet, address


cdef extern from "channel/slots.h":
    ctypedef struct SlotModel:
        int64_t M, N, start, period, length, rows, lead, n_rx, n_tx, antennas
        int is_frozen
        const int32_t *sources
        const int32_t *sinks
        const double *prefix_weights
        const double *tracks
        const void *weights
        PathSet paths


cdef inline SlotModel as_slots(model, int64_t frames, int size) except *:
    """`size` is that of a complex value."""
    framing, wiring, paths = model.framing, model.wiring, model.paths
    _, n_rx, antennas, count = paths.gains.shape
    n_tx, cells = model.streams, framing.M * framing.N
    cdef int64_t length = framing.n_samples
    return SlotModel(
        M=framing.M, N=framing.N, start=framing.start, period=framing.period, length=length,
        rows=wiring.rows, lead=wiring.lead, n_rx=n_rx, n_tx=n_tx, antennas=antennas,
        is_frozen=model.is_frozen, sources=<int32_t *>address(wiring.sources, length, 4),
        sinks=<int32_t *>address(wiring.sinks, length, 4),
        prefix_weights=<double *>address(wiring.prefix_weights, framing.start, 16),
        weights=address(model.weights, frames * antennas * n_tx * cells, size),
        tracks=<double *>address(model.tracks, frames * count, 24),
        paths=PathSet(
            gains=<double *>address(paths.gains, frames * n_rx * antennas * count, 16),
            delays=<double *>address(paths.delays, frames * count, 8),
            dopplers=<double *>address(paths.dopplers, frames * count, 8), count=count,
        ),
    )
