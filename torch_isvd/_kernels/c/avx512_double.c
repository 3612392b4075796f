#if defined(__x86_64__)
#define TABLE avx512_double
#define NARROWER_TABLE avx2_double
#define IS_DOUBLE 1
#define VECTOR_BYTES 64
#include "kernels.h"
#endif
