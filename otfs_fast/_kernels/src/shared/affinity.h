/* Undoes OpenMP's binding of threads to CPUs.
 *
 * With OMP_PROC_BIND or OMP_PLACES set, the runtime pins every thread that opens a team to the
 * first place, for good, and the threads and processes that it starts inherit that one CPU.
 */
#ifndef OTFS_AFFINITY_H
#define OTFS_AFFINITY_H

#ifdef _OPENMP
#include <omp.h>
#endif

#if defined(_OPENMP) && defined(__linux__)
#include <sched.h>

typedef struct {
    int is_known;
    cpu_set_t sets[8]; /* one holds only 1024 CPUs */
} Cpus;

static inline void note_cpus(Cpus *cpus) {
    static int binds = -1;
    cpus->is_known = binds && !sched_getaffinity(0, sizeof cpus->sets, cpus->sets);
    if (binds < 0) binds = omp_get_proc_bind() != omp_proc_bind_false;
}

static inline void run_on(const Cpus *cpus) {
    if (cpus->is_known) (void)sched_setaffinity(0, sizeof cpus->sets, cpus->sets);
}

static inline int count_places(void) { return omp_get_num_places(); }
#define count_place_cpus(place) omp_get_place_num_procs(place)
#define list_place_cpus(place, ids) omp_get_place_proc_ids(place, ids)

#else
typedef struct {
    int is_known;
} Cpus;

static inline void note_cpus(Cpus *cpus) { cpus->is_known = 0; }
static inline void run_on(const Cpus *cpus) { (void)cpus; }
static inline int count_places(void) { return 0; }
#define count_place_cpus(place) 0
#define list_place_cpus(place, ids) (void)0
#endif

/* A member of a team works on its caller's CPUs. */
static inline void borrow_cpus(const Cpus *callers, Cpus *own) {
    note_cpus(own);
    run_on(callers);
}

/* The pool's threads are shared with other libraries, which get them back as they were. */
static inline void return_cpus(const Cpus *own) {
#ifdef _OPENMP
    if (own->is_known && omp_get_thread_num() != 0) run_on(own);
#endif
}

#endif
