"""Fills the structure of src/modulation/transform.h."""

from libc.stdint cimport int64_t

from .runner cimport address


cdef extern from "modulation/transform.h":
    enum:
        SLOTS_AS_THEY_ARE, SLOTS_BY_FOURIER, SLOTS_BY_WALSH

    ctypedef struct Transform:
        int along_samples, along_slots, call_keeps_rows
        const double *before
        const double *between
        const double *after
        int (*call)(void *context, void *frame, int backward) noexcept nogil
        void *context


cdef inline Transform as_transform(precoder, int64_t cells) except *:
    kinds = {None: SLOTS_AS_THEY_ARE, "fourier": SLOTS_BY_FOURIER, "walsh": SLOTS_BY_WALSH}
    return Transform(
        along_samples=precoder.along_samples, along_slots=kinds[precoder.along_slots],
        call_keeps_rows=precoder.call_keeps_rows,
        before=<double *>address(precoder.before, cells, 16),
        between=<double *>address(precoder.between, cells, 16),
        after=<double *>address(precoder.after, cells, 16), call=NULL, context=NULL,
    )
