"""Runs a kernel's tasks on an OpenMP team, in the chosen SIMD variant."""

import threading
from array import array as typed_array

from cpython.buffer cimport (
    PyBUF_C_CONTIGUOUS, PyBUF_FORMAT, PyBuffer_Release, PyObject_GetBuffer,
)
from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange


cdef extern from "shared/team.h" nogil:
    const char *SIMD_NAMES
    const int HAS_OPENMP
    int usable_variants()
    int openmp_default_threads()
    int openmp_thread_limit()
    void release_openmp_pool()

    ctypedef struct Team:
        Kernel kernel
        const void *job
        int64_t tasks, next, busy, stopped, out_of_memory
        int (*interrupted)() noexcept nogil

    void join_team(Team *team, int is_caller)


cdef extern from "shared/affinity.h" nogil:
    ctypedef struct Cpus:
        int is_known

    void note_cpus(Cpus *cpus)
    void run_on(const Cpus *cpus)
    void borrow_cpus(const Cpus *callers, Cpus *own)
    void return_cpus(const Cpus *own)
    int count_places()
    int count_place_cpus(int place)
    void list_place_cpus(int place, int *ids)

BUILT = tuple(SIMD_NAMES.decode().split())
USABLE = BUILT[:usable_variants()]
OPENMP = bool(HAS_OPENMP)
THREAD_LIMIT = openmp_thread_limit()

cdef int chosen = len(USABLE) - 1
cdef bint refuses_long = False
cdef object this_thread = threading.local()


class Cancelled(BaseException):
    """The event given to `watch` was set."""


def choose(name):
    global chosen
    chosen = USABLE.index(name)


def choice():
    return USABLE[chosen]


def refuse_long():
    """For the tests: refuse 64-bit integers whose type has another width on Windows."""
    global refuses_long
    refuses_long = True


def default_threads():
    cdef Cpus cpus
    note_cpus(&cpus)
    threads = openmp_default_threads()  # LLVM's runtime binds a thread that only asks
    run_on(&cpus)
    return threads


def places():
    """The sets of CPUs that OpenMP binds threads to."""
    found = []
    for place in range(count_places()):
        listed = typed_array("i", [0] * count_place_cpus(place))
        if listed:
            list_place_cpus(place, <int *><size_t>listed.buffer_info()[0])
        found.append(set(listed))
    return found


def release_pool():
    with nogil:
        release_openmp_pool()


def watch(event):
    """Make this thread's kernels stop when `event` is set; signals reach the main thread only."""
    this_thread.event = event


cdef int interrupted() noexcept with gil:
    try:
        PyErr_CheckSignals()
        event = getattr(this_thread, "event", None)
        if event is not None and event.is_set():
            raise Cancelled
    except BaseException as error:
        this_thread.error = error
        return 1
    return 0


cdef int variant() noexcept:
    return chosen


cdef struct Crew:
    Team *team
    Cpus callers


cdef void join(void *crew, int member) noexcept nogil:
    """Work on tasks until none is left. Member 0 must be the calling thread, which hears Ctrl-C."""
    cdef Cpus own
    borrow_cpus(&(<Crew *>crew).callers, &own)
    join_team((<Crew *>crew).team, member == 0)
    return_cpus(&own)


cdef int run(
    Kernel kernel, const void *job, int64_t tasks, int threads, Fork fork=NULL
) except -1:
    cdef Team team = Team(
        kernel=kernel, job=job, tasks=tasks, next=0, busy=0, stopped=0, out_of_memory=0,
        interrupted=interrupted,
    )
    cdef int member, members = min(threads, tasks) if HAS_OPENMP else min(1, tasks)
    cdef Crew crew
    crew.team = &team
    with nogil:
        if members == 1:
            join_team(&team, True)
        elif members > 1:
            note_cpus(&crew.callers)
            if fork:
                fork(&crew, members)
            else:
                # A static schedule gives member 0 to the calling thread.
                for member in prange(members, num_threads=members, schedule="static"):
                    join(&crew, member)
    error = this_thread.__dict__.pop("error", None) if team.stopped else None
    if error is not None:
        raise error
    if team.out_of_memory:
        raise MemoryError("not enough memory for the working arrays; try fewer threads")
    return 0


cdef void *address(object array, int64_t count, Py_ssize_t itemsize) except? NULL:
    """The data of a contiguous array with exactly these dimensions, or NULL for None."""
    cdef Py_buffer view
    if array is None:
        return NULL
    PyObject_GetBuffer(array, &view, PyBUF_C_CONTIGUOUS | (PyBUF_FORMAT if refuses_long else 0))
    cdef bint matches = view.itemsize == itemsize and view.len == count * itemsize
    cdef bint is_unstated = refuses_long and itemsize == 8 and view.format[0] in b"lL"
    cdef void *data = view.buf
    PyBuffer_Release(&view)
    if not (matches and array.flags.aligned):
        raise SystemError(f"a kernel expected {count} aligned items of {itemsize} bytes")
    if is_unstated:
        raise SystemError("a kernel's 64-bit integers must be of type INT64")
    return data


cdef Streams as_streams(streams) except *:
    cdef Streams typed
    typed.key[0], typed.key[1], typed.key[2], typed.key[3] = streams.key
    typed.first_frame = streams.first_frame
    typed.lap = 0 if streams.order is None else len(streams.order)
    typed.order = <int64_t *>address(streams.order, typed.lap, 8)
    return typed


cdef PathSet as_paths(paths, int64_t frames) except *:
    gains, delays, dopplers = paths
    cdef int64_t count = gains.shape[1]
    return PathSet(
        gains=<double *>address(gains, frames * count, 16),
        delays=<double *>address(delays, frames * count, 8),
        dopplers=<double *>address(dopplers, frames * count, 8),
        count=count,
    )


cdef Alphabet as_alphabet(alphabet) except *:
    points, labels, bits = alphabet[:3]
    factors, size = points.shape
    return Alphabet(
        points=<double *>address(points, factors * size, 16),
        labels=<int32_t *>address(labels, factors * size, 4),
        factors=factors, size=size, bits=bits,
    )
