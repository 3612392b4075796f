/* All the kernels, for the dtype and instruction set that the including file names. */
#include <float.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "job.h"

#if defined(AVX2) && defined(__clang__)
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#elif defined(AVX2)
#pragma GCC target("avx2,fma")
#endif

#include "vectors.h"

#include "products.h"
#include "rows.h"

#include "jacobi.h"
#include "tridiagonal.h"

#include "eigen.h"
#include "shifted.h"

#if defined(AVX2) && defined(__clang__)
#pragma clang attribute pop
#endif

/* In the order of `Kernel` in library.py. */
Kernel *const TABLE[] = {
    multiply, multiply_twice, gram, orthonormalize, fix_signs,
    small_eigh, eigh, solve_shifted, solve_discarded, small_solve_discarded,
};
