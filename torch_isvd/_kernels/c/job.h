/* What Python hands to a kernel. library.py packs the same layout. */
#pragma once
#include <stdint.h>

typedef int64_t Index;

/* A batch of matrices. The steps between batches, rows and columns count entries. */
typedef struct {
    void *data;
    Index rows, columns, batch_step, row_step, column_step;
} Operand;

/* Each matrix of the batch is cut into `parts`; one part of one matrix is a task. A thread takes
 * tasks in multiples of `grain`. */
typedef struct {
    Index kernel, is_double, threads, batch, parts, grain;
    double numbers[3];
    Operand operands[8];
} Job;

/* Does the tasks from `begin` up to `end`, and returns a sum of these flags. */
typedef int Kernel(const Job *job, Index begin, Index end);
enum { OUT_OF_MEMORY = 1, SOME_FAILED = 2 };

/* The operands of the three `eigh` kernels. */
enum { VALUES, MATRIX, VECTORS, KEPT };

/* Whether the compiler knows AMX, and whether this process may use it. */
#if defined(__x86_64__) && defined(__linux__) && (__GNUC__ >= 11 || __clang_major__ >= 12)
#define TILES_COMPILE 1
#else
#define TILES_COMPILE 0
#endif
extern int isvd_has_tiles;

/* Each table is kernels.h, compiled for one dtype and one instruction set. */
extern Kernel *const portable_float[], *const portable_double[];
extern Kernel *const avx2_float[], *const avx2_double[];
extern Kernel *const avx512_float[], *const avx512_double[];
