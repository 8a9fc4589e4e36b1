"""Checks of arguments, random sources, noise, demapping and error counts."""

from libc.math cimport INFINITY, fabs, fmin, rint
from libc.stdint cimport int32_t, int64_t, uint16_t, uint32_t

from .runner cimport Alphabet, Kernel, Streams, address, as_alphabet, as_streams, run, variant


cdef extern from "signals/signals.h":
    const int SIGNAL_CHUNK

    ctypedef struct PeakJob:
        int is_double
        const void *values
        int64_t length
        double *peaks

    ctypedef struct EnergyJob:
        int is_double
        const void *values
        int64_t length
        double *energies

    ctypedef struct IndexOrderJob:
        const int32_t *starts
        const int32_t *indices
        int64_t rows, columns
        int *is_canonical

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
        double max_llr

    ctypedef struct BitErrorsJob:
        const uint16_t *sent
        const uint16_t *found
        int64_t length
        int64_t *errors

    Kernel peak_kernel(int)
    Kernel energy_kernel(int)
    Kernel index_order_kernel(int)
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


def energies(values, out):
    """The sum of the squared magnitudes in each of `len(out)` equal runs of complex `values`."""
    cdef int64_t rows = len(out)
    cdef EnergyJob job
    job.is_double, job.length = values.itemsize == 16, 2 * (values.size // rows)
    job.values = address(values, rows * job.length // 2, 16 if job.is_double else 8)
    job.energies = <double *>address(out, rows, 8)
    run(energy_kernel(variant()), &job, rows, 1)


def is_canonical(starts, indices, int64_t rows):
    """Whether these 32-bit compressed columns are well formed, with no row out of order."""
    cdef int answer = 0
    cdef IndexOrderJob job
    job.rows, job.columns, job.is_canonical = rows, starts.size - 1, &answer
    job.starts = <int32_t *>address(starts, starts.size, 4)
    job.indices = <int32_t *>address(indices, indices.size, 4)
    if job.columns > 0 and job.starts[0] == 0 and job.starts[job.columns] == indices.size:
        run(index_order_kernel(variant()), &job, 1, 1)
    return bool(answer)


# The next two are for the few numbers of one frame, where each NumPy call costs more than they do.
def extremes(values):
    """The lowest and the highest of some doubles."""
    cdef int64_t count = values.size, i
    cdef const double *numbers = <double *>address(values, count, 8)
    cdef double lowest = INFINITY, highest = -INFINITY
    for i in range(count):
        lowest, highest = min(lowest, numbers[i]), max(highest, numbers[i])
    return lowest, highest


def to_bins(values, double bins_per_unit, bins, roundings):
    """Fill `bins`, and `roundings` unless it is None; see `rounding_of`. Returns the largest."""
    # What a few operations in single precision lose, and the most of a bin put down to that.
    cdef double single_rounding = 2.0**-22, max_rounding = 1e-3
    cdef int64_t count = values.size, i
    cdef const double *given = <double *>address(values, count, 8)
    cdef double *scaled = <double *>address(bins, count, 8)
    cdef double *kept = <double *>address(roundings, count, 8)
    cdef double largest = 0, size, rounding
    for i in range(count):
        if fabs(given[i]) > largest or given[i] != given[i]:
            largest = fabs(given[i])
    largest *= bins_per_unit
    for i in range(count):
        size, rounding = fabs(given[i]), 1e-11 * (1 + largest)
        if <float>fmin(size, 1e30) == size:
            rounding += fmin(size * (bins_per_unit * single_rounding), max_rounding)
        scaled[i] = given[i] * bins_per_unit
        if fabs(scaled[i] - rint(scaled[i])) < rounding:
            scaled[i] = rint(scaled[i])
        if kept:
            kept[i] = rounding
    return largest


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


def demap(alphabet, estimates, precisions, prior, labels, llr, double max_llr, int threads):
    cdef int size = estimates.itemsize
    cdef int64_t length = estimates.size, bits = alphabet[2]
    cdef DemapJob job = DemapJob(
        is_double=size == 16, alphabet=as_alphabet(alphabet),
        estimates=address(estimates, length, size),
        precisions=address(precisions, length, size // 2),
        prior=address(prior, length * bits, size // 2), length=length,
        labels=<uint16_t *>address(labels, length, 2), llr=address(llr, length * bits, size // 2),
        max_llr=max_llr,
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
