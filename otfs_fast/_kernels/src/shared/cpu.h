/* What the processor and the OpenMP runtime offer. */
#ifndef OTFS_CPU_H
#define OTFS_CPU_H

#include <limits.h>

#if defined(__x86_64__) || defined(_M_X64)
#include <xmmintrin.h>
#define SIMD_NAMES "baseline avx2 avx512"
#define FLUSH_SUBNORMALS 0x8040u
#define get_float_mode() _mm_getcsr()
#define set_float_mode(mode) _mm_setcsr(mode)

#ifdef _MSC_VER
#include <immintrin.h>
#include <intrin.h>
#define read_cpuid(leaf, r) __cpuidex((int *)r, leaf, 0)
#define enabled_registers() (unsigned)_xgetbv(0)
#else
#include <cpuid.h>
#define read_cpuid(leaf, r) __cpuid_count(leaf, 0, r[0], r[1], r[2], r[3])
static unsigned enabled_registers(void) {
    unsigned low, high;
    __asm__("xgetbv" : "=a"(low), "=d"(high) : "c"(0));
    return low;
}
#endif

static int has_all(unsigned flags, unsigned wanted) { return (flags & wanted) == wanted; }

static int usable_variants(void) {
    const unsigned fma_osxsave_avx = 1u << 12 | 1u << 27 | 1u << 28;
    const unsigned bmi_avx2_bmi2 = 1u << 3 | 1u << 5 | 1u << 8;
    const unsigned avx512_f_dq_bw_vl = 1u << 16 | 1u << 17 | 1u << 30 | 1u << 31;
    unsigned r[4];
    read_cpuid(0, r);
    if (r[0] < 7) return 1;
    read_cpuid(1, r);
    if (!has_all(r[2], fma_osxsave_avx) || !has_all(enabled_registers(), 0x06)) return 1;
    read_cpuid(7, r);
    if (!has_all(r[1], bmi_avx2_bmi2)) return 1;
    return has_all(r[1], avx512_f_dq_bw_vl) && has_all(enabled_registers(), 0xe6) ? 3 : 2;
}

#else
#if defined(__aarch64__) || defined(_M_ARM64)
#define SIMD_NAMES "neon"
#else
#define SIMD_NAMES "baseline"
#endif
#define FLUSH_SUBNORMALS 0u
#define get_float_mode() 0u
#define set_float_mode(mode) (void)(mode)
static int usable_variants(void) { return 1; }
#endif

#ifdef _OPENMP
#include <omp.h>
#define HAS_OPENMP 1
#define openmp_default_threads() omp_get_max_threads()
#if _OPENMP >= 200805 /* MSVC's is older */
#define openmp_thread_limit() omp_get_thread_limit()
#else
#define openmp_thread_limit() INT_MAX
#endif
#else
#define HAS_OPENMP 0
#define openmp_default_threads() 1
#define openmp_thread_limit() INT_MAX
#endif

/* GCC's runtime hangs in a forked child that inherits a thread pool; LLVM's copes by itself. */
#if defined(_OPENMP) && !defined(__clang__) && __GNUC__ >= 9
#define release_openmp_pool() (void)omp_pause_resource_all(omp_pause_soft)
#else
#define release_openmp_pool() (void)0
#endif

#endif
