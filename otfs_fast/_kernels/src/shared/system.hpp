// The system's headers. They take longer to read than a small kernel does to compile, so setup.py
// precompiles them.
#include <math.h>
#include <stdlib.h>
#include <string.h>

#if defined(__AVX2__)
#include <immintrin.h>
#elif defined(__SSE2__)
#include <emmintrin.h>
#endif
