"""Fills the structures of src/detection/forms.h."""

from cpython.buffer cimport PyBUF_READ, PyBUF_WRITE
from cpython.memoryview cimport PyMemoryView_FromMemory
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memset

from .runner cimport address
from .slots cimport SlotModel, as_slots
from .transform cimport SLOTS_AS_THEY_ARE, SLOTS_BY_FOURIER, SLOTS_BY_WALSH


cdef extern from "detection/forms.h":
    enum: SLOTS_BY_ANY_MATRIX

    ctypedef struct SparseForm:
        const int64_t *starts
        const int32_t *indices
        const void *values
        int is_sorted
        double weak_power
        int (*residual)(void *context, int64_t frame, const void *x, void *out) noexcept nogil
        void *context

    ctypedef struct SlotForm:
        SlotModel slots
        int is_spectral, along_slots
        int64_t matrices
        const void *spreading

    ctypedef struct Form:
        SparseForm sparse
        SlotForm on_slots


cdef inline int call_residual(
    void *context, int64_t frame, const void *x, void *out
) noexcept with gil:
    """The context is a `WeakEntries`, which keeps what goes wrong."""
    weak = <object>context
    try:
        weak.write_residual(
            frame,
            PyMemoryView_FromMemory(<char *>x, weak.sent_bytes, PyBUF_READ),
            PyMemoryView_FromMemory(<char *>out, weak.received_bytes, PyBUF_WRITE),
        )
    except BaseException as error:
        weak.error = error
        return 1
    return 0


cdef inline Form as_form(given, int64_t frames, int64_t cells, int size) except *:
    cdef Form form
    memset(&form, 0, sizeof(form))
    if given.is_on_slots:
        N, matrices = given.slots.framing.N, len(given.spreading)
        kinds = {
            None: SLOTS_AS_THEY_ARE, "fourier": SLOTS_BY_FOURIER, "walsh": SLOTS_BY_WALSH,
            "any": SLOTS_BY_ANY_MATRIX,
        }
        form.on_slots = SlotForm(
            slots=as_slots(given.slots, frames, size), is_spectral=given.is_spectral,
            along_slots=kinds[given.along_slots], matrices=matrices,
            spreading=address(given.spreading, matrices * N * N, size),
        )
        return form
    form.sparse.starts = <int64_t *>address(given.starts, cells + 1, 8)
    form.sparse.indices = <int32_t *>address(given.indices, form.sparse.starts[cells], 4)
    form.sparse.values = address(given.values, form.sparse.starts[cells], size)
    form.sparse.is_sorted, weak = given.is_sorted, given.weak
    if weak is not None:
        form.sparse.weak_power = weak.power
        form.sparse.residual, form.sparse.context = call_residual, <void *>weak
    return form


cdef inline int raise_any_error(given) except -1:
    """What `call_residual` could not raise."""
    if not given.is_on_slots and given.weak is not None and given.weak.error is not None:
        raise given.weak.error
    return 0
