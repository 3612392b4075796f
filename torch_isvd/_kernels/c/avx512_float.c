#if defined(__x86_64__)
#define TABLE avx512_float
#define NARROWER_TABLE avx2_float
#define IS_DOUBLE 0
#define VECTOR_BYTES 64
#include "kernels.h"
#endif
