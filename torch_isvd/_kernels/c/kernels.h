/* All the kernels, for the dtype and vector size that the including file names. */
#include <float.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>
#if VECTOR_BYTES > 16
#include <immintrin.h>
#endif

#include "job.h"

#if VECTOR_BYTES == 64 && defined(__clang__)
#pragma clang attribute push(__attribute__((target("avx512f,avx512dq,avx512vl,fma"))), \
                             apply_to = function)
#elif VECTOR_BYTES == 32 && defined(__clang__)
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#elif VECTOR_BYTES == 64
#pragma GCC target("avx512f,avx512dq,avx512vl,fma")
#elif VECTOR_BYTES == 32
#pragma GCC target("avx2,fma")
#endif

/* Work that cannot fill the widest registers is quicker in those of half the size. */
#ifdef NARROWER_TABLE
#define GO_NARROWER_IF(condition)                                \
    do {                                                         \
        if (condition) {                                         \
            return NARROWER_TABLE[job->kernel](job, begin, end); \
        }                                                        \
    } while (0)
#else
#define GO_NARROWER_IF(condition) (void)0
#endif

#include "vectors.h"

#include "tuning.h"
#include "views.h"

#include "interleaved.h"
#include "stored.h"
#include "lanes.h"

#include "tiles.h"

#include "products.h"
#include "complex_products.h"
#include "gram.h"
#if TILES_COMPILE && VECTOR_BYTES == 64 && !IS_DOUBLE
#include "split.h"
#else
#define split_twice multiply_twice
#endif
#include "rows.h"
#include "complex_rows.h"
#include "blocks.h"
#include "average.h"
#include "lanczos.h"
#include "sparse.h"

#include "jacobi.h"
#include "tridiagonal.h"
#include "householder.h"
#include "hermitian.h"
#include "hermitian_batch.h"

#include "eigen.h"
#include "eigen_batch.h"
#include "eigen_stages.h"
#include "shifted.h"
#include "hermitian_shifted.h"

#include "checks.h"
#include "discarded.h"
#include "gram_values.h"
#include "small_svd.h"

#if VECTOR_BYTES > 16 && defined(__clang__)
#pragma clang attribute pop
#endif

#define TABLE_ENTRY(name, Arguments) name,
Kernel *const TABLE[] = {FOR_EACH_KERNEL(TABLE_ENTRY)};
