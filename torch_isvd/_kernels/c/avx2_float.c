#if defined(__x86_64__)
#define TABLE avx2_float
#define IS_DOUBLE 0
#define VECTOR_BYTES 32
#include "kernels.h"
#endif
