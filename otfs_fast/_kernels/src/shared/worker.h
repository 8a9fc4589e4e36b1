/* What a kernel sees of the thread that runs it, and how a SIMD variant is picked. */
#ifndef OTFS_WORKER_H
#define OTFS_WORKER_H

#include <stddef.h>
#include <stdint.h>

/* `allocate` and `checkpoint` do not return if memory runs out or the call is interrupted:
   they unwind with longjmp, so kernels hold no objects with destructors. */
typedef struct Worker {
    int64_t (*next_task)(struct Worker *);                          /* -1 when none is left */
    void *(*allocate)(struct Worker *, int64_t count, size_t size); /* zeroed, 64-byte aligned */
    void (*checkpoint)(struct Worker *);
} Worker;

typedef void (*Kernel)(const void *job, Worker *);

/* Values for frame f of a batch come from (key, first_frame + f) alone. If `lap` is not 0, the
   frames of each lap of that many are taken in this `order`. */
typedef struct {
    uint32_t key[4];
    uint64_t first_frame, lap;
    const int64_t *order;
} Streams;

/* `count` paths a frame. Gains are complex; each job states the other units. */
typedef struct {
    const double *gains, *delays, *dopplers;
    int64_t count;
} PathSet;

/* A symbol is the sum of one complex point from each factor, and its label the OR of theirs.
   Square QAM has two factors, one an axis; any other constellation has one. */
typedef struct {
    const double *points;
    const int32_t *labels;
    int factors, size, bits;
} Alphabet;

#ifdef __cplusplus
#define OTFS_EXTERN extern "C"
#else
#define OTFS_EXTERN extern
#endif

/* Variants are numbered in the order of VARIANTS in setup.py. */
#if defined(__x86_64__) || defined(_M_X64)
#define OTFS_DECLARE(name)                                                   \
    OTFS_EXTERN void name##_0(const void *, Worker *);                       \
    OTFS_EXTERN void name##_1(const void *, Worker *);                       \
    OTFS_EXTERN void name##_2(const void *, Worker *);                       \
    static inline Kernel name##_kernel(int variant) {                        \
        return variant == 2 ? name##_2 : variant == 1 ? name##_1 : name##_0; \
    }
#else
#define OTFS_DECLARE(name)                             \
    OTFS_EXTERN void name##_0(const void *, Worker *); \
    static inline Kernel name##_kernel(int variant) { return (void)variant, name##_0; }
#endif

#endif
