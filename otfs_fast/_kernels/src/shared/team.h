/* The state that the threads of one call share: task counter, scratch memory, interruption. */
#ifndef OTFS_TEAM_H
#define OTFS_TEAM_H

#include <setjmp.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "shared/cpu.h"
#include "shared/worker.h"

#ifdef _WIN32
#include <windows.h>
#define fetch_add(counter, n) InterlockedExchangeAdd64(counter, n)
static double seconds_now(void) { return GetTickCount64() * 1e-3; }
static void nap(void) { Sleep(1); }
#else
#define fetch_add(counter, n) __atomic_fetch_add(counter, n, __ATOMIC_ACQ_REL)
static double seconds_now(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec + now.tv_nsec * 1e-9;
}
static void nap(void) {
    struct timespec pause = {0, 200000};
    nanosleep(&pause, NULL);
}
#endif

#define POLL_SECONDS 0.05
#define SPIN_SECONDS 0.002
#define CHECKPOINTS_PER_CLOCK_READ 4

typedef struct {
    Kernel kernel;
    const void *job;
    int64_t tasks;
    int (*interrupted)(void); /* takes the GIL; only the calling thread may use it */
    volatile int64_t next, busy, stopped, out_of_memory;
} Team;

typedef struct {
    Worker worker;
    Team *team;
    int is_caller;
    unsigned checkpoints, float_mode;
    double next_poll;
    void *blocks; /* a list, linked through each block's first word */
    jmp_buf exit;
} Member;

static void poll_if_due(Member *self) {
    if (self->team->stopped || seconds_now() < self->next_poll) return;
    unsigned mode = get_float_mode();
    set_float_mode(self->float_mode); /* signal handlers are the user's code */
    if (self->team->interrupted()) fetch_add(&self->team->stopped, 1);
    set_float_mode(mode);
    self->next_poll = seconds_now() + POLL_SECONDS;
}

static void checkpoint(Worker *worker) {
    Member *self = (Member *)worker;
    if (self->is_caller && ++self->checkpoints % CHECKPOINTS_PER_CLOCK_READ == 0) poll_if_due(self);
    if (self->team->stopped) longjmp(self->exit, 1);
}

static int64_t next_task(Worker *worker) {
    Team *team = ((Member *)worker)->team;
    checkpoint(worker);
    int64_t task = fetch_add(&team->next, 1);
    return task < team->tasks ? task : -1;
}

static void *allocate(Worker *worker, int64_t count, size_t size) {
    Member *self = (Member *)worker;
    int fits = count >= 0 && (uint64_t)count < (SIZE_MAX / 2) / size;
    void **block = fits ? (void **)calloc((size_t)count * size + 64 + sizeof(void *), 1) : NULL;
    if (!block) {
        fetch_add(&self->team->out_of_memory, 1);
        fetch_add(&self->team->stopped, 1);
        longjmp(self->exit, 1);
    }
    *block = self->blocks;
    self->blocks = block;
    return (void *)(((uintptr_t)(block + 1) + 63) & ~(uintptr_t)63);
}

static void run_kernel(Member *self) {
    if (!setjmp(self->exit)) self->team->kernel(self->team->job, &self->worker);
}

static void join_team(Team *team, int is_caller) {
    Member self = {{next_task, allocate, checkpoint}, team, is_caller};
    self.next_poll = seconds_now() + POLL_SECONDS;
    self.float_mode = get_float_mode();
    fetch_add(&team->busy, 1);
    /* Decaying fill-in of a factorization goes subnormal, which is a hundred times slower. */
    set_float_mode(self.float_mode | FLUSH_SUBNORMALS);
    run_kernel(&self);
    set_float_mode(self.float_mode);
    while (self.blocks) {
        void *block = self.blocks;
        self.blocks = *(void **)block;
        free(block);
    }
    fetch_add(&team->busy, -1);
    /* At OpenMP's own barrier the caller would be deaf to Ctrl-C. */
    for (double start = seconds_now(); is_caller && team->busy; poll_if_due(&self))
        if (seconds_now() > start + SPIN_SECONDS) nap();
}

#endif
