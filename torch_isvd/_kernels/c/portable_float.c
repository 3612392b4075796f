#define TABLE portable_float
#define IS_DOUBLE 0
#define VECTOR_BYTES 16 /* SSE2 and NEON, which every 64-bit processor has. */
#include "kernels.h"
