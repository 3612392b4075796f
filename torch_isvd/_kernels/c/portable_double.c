#define TABLE portable_double
#define IS_DOUBLE 1
#define VECTOR_BYTES 16 /* SSE2 and NEON, which every 64-bit processor has. */
#include "kernels.h"
