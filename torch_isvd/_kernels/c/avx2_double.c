#if defined(__x86_64__)
#define TABLE avx2_double
#define IS_DOUBLE 1
#define VECTOR_BYTES 32
#include "kernels.h"
#endif
