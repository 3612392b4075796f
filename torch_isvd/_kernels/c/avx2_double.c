#if defined(__x86_64__)
#define TABLE avx2_double
#define IS_DOUBLE 1
#define AVX2
#include "kernels.h"
#endif
