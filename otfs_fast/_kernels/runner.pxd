from libc.stdint cimport int32_t, int64_t, uint32_t, uint64_t


cdef extern from "shared/worker.h" nogil:
    ctypedef struct Worker:
        int64_t (*next_task)(Worker *) noexcept nogil

    ctypedef void (*Kernel)(const void *job, Worker *worker) noexcept nogil

    ctypedef struct Streams:
        uint32_t key[4]
        uint64_t first_frame, lap
        const int64_t *order

    ctypedef struct PathSet:
        const double *gains
        const double *delays
        const double *dopplers
        int64_t count

    ctypedef struct Alphabet:
        const double *points
        const int32_t *labels
        int factors, size, bits


# A module's own parallel loop, which has each of `members` threads `join` the crew.
ctypedef void (*Fork)(void *crew, int members) noexcept nogil

cdef int variant() noexcept
cdef void join(void *crew, int member) noexcept nogil
cdef int run(Kernel kernel, const void *job, int64_t tasks, int threads, Fork fork=*) except -1
cdef void *address(object array, int64_t count, Py_ssize_t itemsize) except? NULL
cdef Streams as_streams(streams) except *
cdef PathSet as_paths(paths, int64_t frames) except *
cdef Alphabet as_alphabet(alphabet) except *
