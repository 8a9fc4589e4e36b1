"""Fills the structures of src/operators/operator.h."""

from cpython.buffer cimport PyBUF_READ, PyBUF_WRITE
from cpython.memoryview cimport PyMemoryView_FromMemory
from libc.stdint cimport int32_t, int64_t

from .problem cimport SparseModel
from .runner cimport address
from .shaped cimport ShapedModel, as_shaped
from .slots cimport SlotModel, as_slots
from .transform cimport Transform, as_transform


cdef extern from "operators/operator.h":
    enum:
        NODE_SLOTS, NODE_SHAPED, NODE_CELLS, NODE_SPARSE, NODE_CALLBACK, NODE_TO_SLOTS
        NODE_TO_FRAMES, NODE_PRODUCT, NODE_ROWS, NODE_COLUMNS

    ctypedef struct FrameShape:
        int64_t antennas, rows, columns

    ctypedef struct OperatorNode:
        int kind
        int64_t frames
        FrameShape sent, received
        const void *gains
        const OperatorNode *first
        const OperatorNode *second
        SlotModel slots
        const double *errors
        ShapedModel shaped
        SparseModel sparse
        Transform transform
        int (*call)(void *, int64_t, int, const void *, void *) noexcept nogil
        void *context


cdef inline int call_product(
    void *context, int64_t frame, int is_adjoint, const void *given, void *out
) noexcept with gil:
    """The context is a `Callback`, which keeps what goes wrong."""
    callback = <object>context
    try:
        inputs, outputs = callback.byte_counts(is_adjoint)
        callback.write_product(
            frame,
            is_adjoint,
            PyMemoryView_FromMemory(<char *>given, inputs, PyBUF_READ),
            PyMemoryView_FromMemory(<char *>out, outputs, PyBUF_WRITE),
        )
    except BaseException as error:
        callback.error = error
        return 1
    return 0


cdef inline FrameShape as_shape(shape) except *:
    return FrameShape(antennas=shape[0], rows=shape[1], columns=shape[2])


cdef inline OperatorNode *as_node(given, int size, list kept) except NULL:
    """The nodes live as long as `kept`. `size` is that of a complex value."""
    kinds = {
        "slots": NODE_SLOTS, "shaped": NODE_SHAPED, "cells": NODE_CELLS, "sparse": NODE_SPARSE,
        "callback": NODE_CALLBACK, "to slots": NODE_TO_SLOTS, "to frames": NODE_TO_FRAMES,
        "product": NODE_PRODUCT, "rows": NODE_ROWS, "columns": NODE_COLUMNS,
    }
    memory, model = bytearray(sizeof(OperatorNode)), given.model
    kept.append(memory)
    cdef OperatorNode *node = <OperatorNode *><char *>memory
    node.kind, node.frames = kinds[given.kind], given.frames
    node.sent, node.received = as_shape(given.sent_shape), as_shape(given.received_shape)
    cdef int64_t cells = node.sent.antennas * node.sent.rows * node.sent.columns
    node.gains = address(given.gains, node.frames * node.received.antennas * cells, size)
    if node.kind == NODE_SLOTS:
        node.slots = as_slots(model[0], node.frames, size)
        node.errors = <double *>address(model[1], node.frames, 8)
    elif node.kind == NODE_SHAPED:
        node.shaped = as_shaped(model, node.frames)
    elif node.kind == NODE_SPARSE:
        node.sparse.starts = <int64_t *>address(model[0], cells + 1, 8)
        node.sparse.indices = <int32_t *>address(model[1], node.sparse.starts[cells], 4)
        node.sparse.values = address(model[2], node.sparse.starts[cells], size)
    elif node.kind == NODE_CALLBACK:
        node.call, node.context = call_product, <void *>model
    elif node.kind == NODE_TO_SLOTS or node.kind == NODE_TO_FRAMES:
        node.transform = as_transform(model, node.sent.rows * node.sent.columns)
    elif given.parts:
        node.first = as_node(given.parts[0], size, kept)
        node.second = as_node(given.parts[1], size, kept)
    return node
