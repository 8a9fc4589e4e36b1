"""Random sources, noise, demapping and error counts."""

from libc.stdint cimport int64_t, uint16_t, uint32_t

from .runner cimport Alphabet, Kernel, Streams, address, as_alphabet, as_streams, run, variant


cdef extern from "signals/signals.h":
    const int SIGNAL_CHUNK

    ctypedef struct PeakJob:
        int is_double
        const void *values
        int64_t length
        double *peaks

    ctypedef struct WordsJob:
        Streams streams
        int64_t length
        uint32_t *words

    ctypedef struct SourceJob:
        int is_double
        Streams streams
        const void *points
        int bits
        int64_t length
        uint16_t *labels
        void *symbols

    ctypedef struct NoiseJob:
        int is_double
        Streams streams
        const void *signal
        const double *noise_var
        int64_t length
        void *out

    ctypedef struct DemapJob:
        int is_double
        Alphabet alphabet
        const void *estimates
        const void *precisions
        const void *prior
        int64_t length
        uint16_t *labels
        void *llr

    ctypedef struct BitErrorsJob:
        const uint16_t *sent
        const uint16_t *found
        int64_t length
        int64_t *errors

    Kernel peak_kernel(int)
    Kernel random_words_kernel(int)
    Kernel random_symbols_kernel(int)
    Kernel add_noise_kernel(int)
    Kernel demap_kernel(int)
    Kernel bit_errors_kernel(int)


cdef int64_t chunks(int64_t length) noexcept:
    return (length + SIGNAL_CHUNK - 1) // SIGNAL_CHUNK


def peak(values, int real_size):
    """The largest magnitude of any real or imaginary part; NaN if there is one."""
    cdef int64_t length = values.nbytes // real_size, count = chunks(length), i
    cdef bytearray peaks = bytearray(8 * count)
    cdef PeakJob job = PeakJob(
        is_double=real_size == 8, values=address(values, values.size, values.itemsize),
        length=length, peaks=<double *><char *>peaks,
    )
    run(peak_kernel(variant()), &job, count, 1)
    cdef double highest = 0
    for i in range(count):
        if job.peaks[i] > highest or job.peaks[i] != job.peaks[i]:
            highest = job.peaks[i]
    return highest


def random_words(streams, words):
    frames, length = words.shape
    cdef WordsJob job = WordsJob(
        streams=as_streams(streams), length=length,
        words=<uint32_t *>address(words, frames * (length - length % 64), 4),
    )
    run(random_words_kernel(variant()), &job, frames, 1)


def random_symbols(streams, points, int bits, labels, symbols, int threads):
    frames, length = labels.shape
    cdef int size = symbols.itemsize
    cdef SourceJob job = SourceJob(
        is_double=size == 16, streams=as_streams(streams), points=address(points, 1 << bits, size),
        bits=bits, length=length, labels=<uint16_t *>address(labels, frames * length, 2),
        symbols=address(symbols, frames * length, size),
    )
    run(random_symbols_kernel(variant()), &job, frames, threads)


def add_noise(streams, signal, noise_var, out, int threads):
    rows, length = signal.shape
    cdef int size = signal.itemsize
    cdef NoiseJob job = NoiseJob(
        is_double=size == 16, streams=as_streams(streams),
        signal=address(signal, rows * length, size),
        noise_var=<double *>address(noise_var, rows, 8), length=length,
        out=address(out, rows * length, size),
    )
    run(add_noise_kernel(variant()), &job, rows * chunks(length), threads)


def demap(alphabet, estimates, precisions, prior, labels, llr, int threads):
    cdef int size = estimates.itemsize
    cdef int64_t length = estimates.size, bits = alphabet[2]
    cdef DemapJob job = DemapJob(
        is_double=size == 16, alphabet=as_alphabet(alphabet),
        estimates=address(estimates, length, size),
        precisions=address(precisions, length, size // 2),
        prior=address(prior, length * bits, size // 2), length=length,
        labels=<uint16_t *>address(labels, length, 2), llr=address(llr, length * bits, size // 2),
    )
    run(demap_kernel(variant()), &job, chunks(length), threads)


def bit_errors(sent, found, errors):
    frames, length = sent.shape
    cdef BitErrorsJob job = BitErrorsJob(
        sent=<uint16_t *>address(sent, frames * length, 2),
        found=<uint16_t *>address(found, frames * length, 2), length=length,
        errors=<int64_t *>address(errors, frames, 8),
    )
    run(bit_errors_kernel(variant()), &job, frames, 1)
