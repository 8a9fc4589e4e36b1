"""The 5G NR LDPC code and its CRCs."""

from libc.stdint cimport int32_t, int64_t, uint8_t, uint32_t

from .runner cimport Kernel, address, run, variant


cdef extern from "coding/coding.h":
    ctypedef struct Graph:
        const int32_t *starts
        const int32_t *columns
        const int32_t *shifts
        int rows

    ctypedef struct CodeBlock:
        int lifting, columns, k, systematic, bits_per_symbol, run_count
        const int32_t *runs
        int64_t n

    ctypedef struct EncodeJob:
        CodeBlock block
        Graph graph
        const uint8_t *bits
        uint8_t *sent

    ctypedef struct DecodeJob:
        int is_double
        CodeBlock block
        Graph graph
        int max_iterations
        float max_llr
        const void *llr
        uint8_t *bits
        uint8_t *is_valid
        int32_t *iterations
        void *posterior

    ctypedef struct CrcJob:
        uint32_t polynomial
        int width
        const uint8_t *bits
        int64_t length
        uint8_t *parity

    Kernel ldpc_encode_kernel(int)
    Kernel ldpc_decode_kernel(int)
    Kernel crc_kernel(int)


cdef Graph as_graph(graph) except *:
    cdef int rows = len(graph.starts) - 1, edges = graph.starts[rows]
    return Graph(
        starts=<int32_t *>address(graph.starts, rows + 1, 4),
        columns=<int32_t *>address(graph.columns, edges, 4),
        shifts=<int32_t *>address(graph.shifts, edges, 4), rows=rows,
    )


cdef CodeBlock as_block(block) except *:
    cdef int run_count = len(block.runs)
    return CodeBlock(
        lifting=block.lifting, columns=block.columns, k=block.k, systematic=block.systematic,
        bits_per_symbol=block.bits_per_symbol, run_count=run_count,
        runs=<int32_t *>address(block.runs, 2 * run_count, 4), n=block.n,
    )


def encode(block, bits, sent, int threads):
    cdef int64_t count = len(bits)
    cdef EncodeJob job = EncodeJob(
        block=as_block(block), graph=as_graph(block.encoder),
        bits=<uint8_t *>address(bits, count * block.k, 1),
        sent=<uint8_t *>address(sent, count * block.n, 1),
    )
    run(ldpc_encode_kernel(variant()), &job, count, threads)


def decode(block, llr, out, *, int max_iterations, float max_llr, int threads):
    cdef int64_t count = len(llr)
    cdef int size = llr.itemsize
    cdef DecodeJob job = DecodeJob(
        is_double=size == 8, block=as_block(block), graph=as_graph(block.decoder),
        max_iterations=max_iterations, max_llr=max_llr, llr=address(llr, count * block.n, size),
        bits=<uint8_t *>address(out.bits, count * block.k, 1),
        is_valid=<uint8_t *>address(out.is_valid, count, 1),
        iterations=<int32_t *>address(out.iterations, count, 4),
        posterior=address(out.llr, count * block.n, size),
    )
    run(ldpc_decode_kernel(variant()), &job, count, threads)


def crc(uint32_t polynomial, bits, parity):
    rows, length = bits.shape
    width = parity.shape[1]
    cdef CrcJob job = CrcJob(
        polynomial=polynomial, width=width, bits=<uint8_t *>address(bits, rows * length, 1),
        length=length, parity=<uint8_t *>address(parity, rows * width, 1),
    )
    run(crc_kernel(variant()), &job, rows, 1)
