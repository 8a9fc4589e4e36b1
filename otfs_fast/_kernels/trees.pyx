"""The sphere decoder, and the BCJR decoder of convolutional codes."""

from libc.stdint cimport int64_t, uint8_t, uint16_t

from .runner cimport Kernel, address, run, variant


cdef extern from "trees/trees.h":
    ctypedef struct SphereJob:
        int64_t rows, symbols, max_nodes
        int bits
        const double *columns
        const double *y
        const double *noise_var
        const double *points
        const double *prior
        uint16_t *labels
        double *llr
        uint8_t *is_given_up

    ctypedef struct BcjrJob:
        int64_t blocks, steps
        int memory, outputs, is_terminated
        const uint8_t *words
        const double *llr
        double *extrinsic
        double *inputs

    Kernel sphere_kernel(int)
    Kernel bcjr_kernel(int)


def sphere(columns, y, noise_var, points, prior, labels, llr, int64_t max_nodes, int threads):
    """Returns whether every frame's search came to its end."""
    frames, symbols, rows = columns.shape
    cdef int bits = points.size.bit_length() - 1
    cdef uint8_t is_given_up = 0
    cdef SphereJob job = SphereJob(
        rows=rows, symbols=symbols, max_nodes=max_nodes, bits=bits,
        columns=<double *>address(columns, frames * symbols * rows, 16),
        y=<double *>address(y, frames * rows, 16),
        noise_var=<double *>address(noise_var, frames, 8),
        points=<double *>address(points, 1 << bits, 16),
        prior=<double *>address(prior, frames * symbols * bits, 8),
        labels=<uint16_t *>address(labels, frames * symbols, 2),
        llr=<double *>address(llr, frames * symbols * bits, 8), is_given_up=&is_given_up,
    )
    run(sphere_kernel(variant()), &job, frames, threads)
    return not is_given_up


def bcjr(words, bint is_terminated, llr, extrinsic, inputs, int threads):
    blocks, steps, outputs = llr.shape
    cdef int memory = words.size.bit_length() - 2, lanes = 2 << variant()
    cdef BcjrJob job = BcjrJob(
        blocks=blocks, steps=steps, memory=memory, outputs=outputs, is_terminated=is_terminated,
        words=<uint8_t *>address(words, 2 << memory, 1),
        llr=<double *>address(llr, blocks * steps * outputs, 8),
        extrinsic=<double *>address(extrinsic, blocks * steps * outputs, 8),
        inputs=<double *>address(inputs, blocks * steps, 8),
    )
    run(bcjr_kernel(variant()), &job, (blocks + lanes - 1) // lanes, threads)
