/* What Python hands to a kernel. launching.py packs the same layout. */
#pragma once
#include <stdint.h>

typedef int64_t Index;

/* A batch of matrices. The steps between matrices, rows and columns count entries. An optional
 * operand that is absent is all zeros. */
typedef struct {
    void *data;
    Index rows, columns, batch_step, row_step, column_step;
} Operand;

/* How a product's matrix is stored. `_ENTRIES` in calls.py has the same numbers. With a complex
 * matrix the blocks are complex too, and all their steps count complex entries. */
typedef enum {
    PLAIN,
    BFLOAT16,
    FLOAT16,
    COMPLEX,
    CONJUGATED,  /* Complex, and the matrix is the conjugate of its memory. */
    INTERLEAVED, /* Complex rows as real ones, which only complex_products.h passes on. */
} Entries;

/* The arguments of the kernels. In each, the operands come first and the scalars last. */

typedef struct {
    Operand out, block, a;
    Operand minuend; /* Optional. */
    double entries;  /* Of A: one of `Entries`. */
} MultiplyArguments;

typedef struct {
    Operand out, block, a, scale;
    Operand image;  /* Optional. */
    double entries; /* Of A: one of `Entries`. */
} TwiceArguments;

typedef struct {
    Operand strips, block;
} PackArguments;

/* `starts` holds 64-bit integers, and `indices` 32-bit ones. */
typedef struct {
    Operand out, strips, starts, indices, values;
} SparseArguments;

typedef struct {
    Operand new_values, new_starts, new_indices, starts, indices, values;
} TransposeArguments;

typedef struct {
    Operand out, a;
    double block_side; /* The result is cut into square blocks of this side. */
    double entries;    /* Of A: one of `Entries`. */
} GramArguments;

typedef struct {
    Operand basis, factor, block;
} OrthonormalizeArguments;

typedef struct {
    Operand u, uh, vh;
} SignArguments;

/* The last rows of `basis` are the block whose `product` this is. All rows are contiguous. */
typedef struct {
    Operand next;      /* Orthonormal rows outside the basis that span the remainder. */
    Operand remainder; /* The product less its parts along the basis, from row `first` on. */
    Operand core;      /* It receives the sizes of those parts, as new rows and columns. */
    Operand product, basis;
    double is_complex, first;
    double least_kept; /* A row of `next` that keeps less of its length is projected again. */
} LanczosArguments;

/* Several steps on `A Aᴴ / scale²`. `basis`, `core` and `images` have room for just these steps. */
typedef struct {
    Operand next, remainder, core, basis; /* As the last step leaves them. */
    Operand images;                       /* Optional: they receive `basis @ A / scale`. */
    Operand block;                        /* The rows that the first step adds to the basis. */
    Operand a, scale;
    double entries, steps, least_kept;
    double kernel, parts, workers; /* Of each product's job. */
} LanczosRunArguments;

typedef struct {
    Operand basis;
    Operand score;    /* Real: the longer of what each sketch's last row adds to its other rows. */
    Operand sketches; /* The rows of one, and then those of the other. */
    double is_complex;
} AverageArguments;

/* A Hermitian matrix and its vectors come as interleaved real rows, so it is twice as wide as tall.
 */
typedef struct {
    Operand values, matrix;
    Operand vectors; /* Optional. */
    Operand kept;    /* Optional: room that carries the reduction over to a later job. */
    double known;    /* How many values an earlier job has found. */
} EighArguments;

typedef struct {
    Operand matrix, kept;
    double members; /* How many threads share each matrix. */
} ReduceArguments;

typedef struct {
    Operand x, shifts, margins, matrix;
    double growth; /* The factor by which a shift is raised. */
} ShiftedArguments;

/* The system of _derivative/system.py, in units of σ₁. If it is that `of_product`, b and c are
 * Vᵀ gᵀ and Uᵀ g for the cotangent g of U S Vᵀ, and the gradient is then xᵀ Vᵀ + U y. */
typedef struct {
    Operand x, y;
    Operand raised; /* The σ of each equation, as it was raised. */
    Operand b, c, uh, vh, s, a;
    Operand uh_copy, vh_copy; /* Optional: they receive `uh` and `vh`. */
    double of_product;
    double growth; /* The factor by which a squared singular value is raised. */
    double zero;   /* Singular values below this share of the first count as zero. */
    double tie;    /* Singular values within this share of each other count as equal. */
    double residual_share, rounding; /* For the check: see _derivative/check.py. */
} DiscardedArguments;

/* In this and the next, `s` is one row of values, or their diagonal matrix. */
typedef struct {
    Operand u, s, vh;
    Operand following; /* The first discarded value over the first. */
    Operand resolved;  /* 1 or 0, by `svd_resolves_cut` in _solvers/accuracy/rounding.py. */
    Operand a;
    double is_complex, cut_limit, least_gap, rounding;
} SmallSvdArguments;

/* _solvers/accuracy/ explains the scalars of this and the next. */
typedef struct {
    Operand s, following;
    Operand reported; /* The roots of `squares`. */
    Operand resolved; /* 1 or 0. */
    Operand squares, factor;
    double noise, smallest, rounding, value_error, vector_error, least_gap, cut_allowance;
    double subspaces, vectors;
} GramValuesArguments;

typedef struct {
    Operand passed;
    Operand earlier; /* Optional: 1 for the matrices that passed the tests before this one. */
    Operand a, u, s, vh;
    Operand reported; /* Optional. */
    double is_complex, value_share, rounding, residual_times, crosstalk, skew;
    double energy_share, reported_rounding;
} TripletArguments;

typedef struct {
    Operand passed, earlier; /* Both optional. */
    Operand out, first;
    Operand middle; /* Optional. */
    Operand second;
} ProductArguments;

/* A full decomposition, with its vectors as rows. It only reports. */
typedef struct {
    Operand a;
    Operand square, s, other; /* The vectors on A's short side, the values, and the others. */
    double is_complex, tolerance;
} FactorArguments;

/* Each kernel and its arguments. The tables are made from this list, and library.py refuses a
 * library whose list differs from its `Kernel`. */
#define FOR_EACH_KERNEL(X)                             \
    X(multiply, MultiplyArguments)                     \
    X(multiply_twice, TwiceArguments)                  \
    X(gram, GramArguments)                             \
    X(orthonormalize, OrthonormalizeArguments)         \
    X(fix_signs, SignArguments)                        \
    X(small_eigh, EighArguments)                       \
    X(eigh, EighArguments)                             \
    X(batch_eigh, EighArguments)                       \
    X(solve_shifted, ShiftedArguments)                 \
    X(solve_discarded, DiscardedArguments)             \
    X(small_solve_discarded, DiscardedArguments)       \
    X(split_twice, TwiceArguments)                     \
    X(complex_orthonormalize, OrthonormalizeArguments) \
    X(fix_phases, SignArguments)                       \
    X(hermitian_solve_shifted, ShiftedArguments)       \
    X(pack_strips, PackArguments)                      \
    X(sparse_multiply, SparseArguments)                \
    X(sparse_transpose, TransposeArguments)            \
    X(tridiagonalize, ReduceArguments)                 \
    X(find_values, EighArguments)                      \
    X(start_vectors, EighArguments)                    \
    X(finish_vectors, EighArguments)                   \
    X(transform_vectors, EighArguments)                \
    X(small_svd, SmallSvdArguments)                    \
    X(gram_values, GramValuesArguments)                \
    X(check_triplets, TripletArguments)                \
    X(check_product, ProductArguments)                 \
    X(check_solution, DiscardedArguments)              \
    X(lanczos_step, LanczosArguments)                  \
    X(check_factors, FactorArguments)                  \
    X(lanczos_run, LanczosRunArguments)                \
    X(average_pair, AverageArguments)

#define NUMBER_OF(name, Arguments) name##_number,
enum {
    FOR_EACH_KERNEL(NUMBER_OF)
};

/* Each matrix of the batch is cut into `parts`, and one part of one matrix is a task. */
typedef struct {
    Index kernel, is_double;
    Index threads; /* The size of PyTorch's pool. */
    Index workers; /* How many of those threads take tasks. */
    Index batch, parts;
    Index grain; /* A thread takes tasks in multiples of this. */
    union {
        MultiplyArguments multiply;
        TwiceArguments twice;
        PackArguments pack;
        SparseArguments sparse;
        TransposeArguments transpose;
        GramArguments gram;
        OrthonormalizeArguments orthonormalize;
        SignArguments signs;
        LanczosArguments lanczos;
        LanczosRunArguments lanczos_run;
        AverageArguments average;
        EighArguments eigh;
        ReduceArguments reduce;
        ShiftedArguments shifted;
        DiscardedArguments discarded;
        SmallSvdArguments small_svd;
        GramValuesArguments gram_values;
        TripletArguments triplets;
        ProductArguments product;
        FactorArguments factors;
    };
} Job;

/* Does the tasks from `begin` up to `end`, and returns a union of the flags below. */
typedef int Kernel(const Job *job, Index begin, Index end);
enum {
    OUT_OF_MEMORY = 1,
    SOME_FAILED = 2
};

/* Takes the tasks from `begin` up to `end` through each of the jobs, on this thread. */
int isvd_run_tasks(const Job *jobs, Index count, Index begin, Index end);

/* Shares a job's tasks among its workers. A kernel may start a job too, if that has one worker or
 * the kernel runs on the calling thread. */
int isvd_run(const Job *job);

/* Memory that starts on a cache line, or null. It must be given to `isvd_free`, as null may be. */
void *isvd_allocate(Index bytes);
void isvd_free(void *memory);

/* Work for a team of `size` threads. Every member must call `wait` equally often, and it returns
 * once all have called it. */
typedef void TeamWork(void *argument, Index member, Index size, void (*wait)(void));

/* Runs `work` on at most `size` threads. */
void isvd_run_team(TeamWork *work, void *argument, Index size);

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
