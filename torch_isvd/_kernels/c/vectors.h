/* Numbers, vector registers and matrix views. */

#if IS_DOUBLE
typedef double real;
typedef int64_t integer;
#define EPS DBL_EPSILON
#define TINY DBL_MIN
#define DIGITS DBL_MANT_DIG
#define SQRT sqrt
#define ABS fabs
#else
typedef float real;
typedef int32_t integer;
#define EPS FLT_EPSILON
#define TINY FLT_MIN
#define DIGITS FLT_MANT_DIG
#define SQRT sqrtf
#define ABS fabsf
#endif

#ifdef AVX2
#define VECTOR_BYTES 32
#else
#define VECTOR_BYTES 16 /* SSE2 and NEON, which every 64-bit processor has. */
#endif

enum { LANES = VECTOR_BYTES / sizeof(real), CACHE_LINE = 64 };
typedef real vec __attribute__((vector_size(VECTOR_BYTES), aligned(sizeof(real)), may_alias));
typedef integer mask __attribute__((vector_size(VECTOR_BYTES))); /* -1 where a comparison holds. */

#define INLINE static inline __attribute__((always_inline))
#define AT(pointer) (*(vec *)(pointer))

INLINE Index least(Index a, Index b) { return a < b ? a : b; }
INLINE Index round_up(Index count, Index unit) { return (count + unit - 1) / unit * unit; }
INLINE vec splat(real value) { return value - (vec){0}; }
INLINE vec choose(mask where, vec a, vec b) { return (vec)((where & (mask)a) | (~where & (mask)b)); }
INLINE vec larger(vec a, vec b) { return choose(b > a, b, a); }
INLINE vec absolute(vec a) { return (vec)((mask)a & ~(mask)splat(-0.0)); }

INLINE vec square_roots(vec a) {
#if defined(AVX2) && IS_DOUBLE
    return __builtin_ia32_sqrtpd256(a);
#elif defined(AVX2)
    return __builtin_ia32_sqrtps256(a);
#else
    for (int lane = 0; lane < LANES; lane++) a[lane] = SQRT(a[lane]);
    return a;
#endif
}

INLINE real total(vec a) {
#ifdef AVX2
    typedef real half __attribute__((vector_size(16)));
    half low, high;
    memcpy(&low, &a, 16), memcpy(&high, (char *)&a + 16, 16);
    half sum = low + high;
#else
    vec sum = a;
#endif
#if IS_DOUBLE
    return sum[0] + sum[1];
#else
    return (sum[0] + sum[2]) + (sum[1] + sum[3]);
#endif
}

INLINE int any(mask where) {
    uint64_t words[VECTOR_BYTES / 8], found = 0;
    memcpy(words, &where, VECTOR_BYTES);
    for (int i = 0; i < VECTOR_BYTES / 8; i++) found |= words[i];
    return found != 0;
}

/* A number in [-1, 1) that looks random, by the finaliser of the SplitMix64 generator. */
INLINE real scrambled(uint64_t key) {
    key = (key + 1) * 0x9E3779B97F4A7C15u;
    key = (key ^ (key >> 30)) * 0xBF58476D1CE4E5B9u;
    return (real)(int32_t)((key ^ (key >> 27)) >> 32) * (real)0x1p-31;
}

/* Room for `count` numbers, starting on a cache line. */
static real *allocate(Index count) {
    return aligned_alloc(CACHE_LINE, (size_t)round_up((count + 1) * (Index)sizeof(real), CACHE_LINE));
}

typedef struct {
    real *data;
    Index rows, columns, row_step, column_step;
} View;

#define ENTRY(view, row, column) (view).data[(row) * (view).row_step + (column) * (view).column_step]

INLINE View matrix_of(const Job *job, int operand, Index index) {
    const Operand *x = &job->operands[operand];
    real *data = (real *)x->data + index * x->batch_step;
    return (View){data, x->rows, x->columns, x->row_step, x->column_step};
}

INLINE View packed(real *data, Index rows, Index columns) {
    return (View){data, rows, columns, columns, 1};
}

INLINE View transposed(View a) {
    return (View){a.data, a.columns, a.rows, a.column_step, a.row_step};
}

/* At most `count` rows or columns, from `start`. */
INLINE View rows_of(View a, Index start, Index count) {
    a.data += start * a.row_step, a.rows = least(count, a.rows - start);
    return a;
}

INLINE View columns_of(View a, Index start, Index count) {
    return transposed(rows_of(transposed(a), start, count));
}

INLINE void clear(View a) { memset(a.data, 0, (size_t)(a.rows * a.row_step) * sizeof(real)); }

/* to = factor * from. They may be the same. */
INLINE void scaled(real *to, const real *from, Index length, real factor) {
    Index i = 0;
    for (; i + LANES <= length; i += LANES) AT(to + i) = factor * AT(from + i);
    for (; i < length; i++) to[i] = factor * from[i];
}

INLINE void rescale(real *x, Index length, real factor) { scaled(x, x, length, factor); }

/* to = factor * from, in the shape of `from`. */
static void copy(View to, View from, real factor) {
    if (to.column_step == 1 && from.column_step == 1 && from.columns >= LANES) {
        for (Index r = 0; r < from.rows; r++) scaled(&ENTRY(to, r, 0), &ENTRY(from, r, 0), from.columns, factor);
        return;
    }
    if (to.column_step != 1) to = transposed(to), from = transposed(from);
    /* A transposition, a register at a time, so that both sides use whole cache lines. */
    Index start = 0;
    for (; start + LANES <= from.columns && to.column_step == 1; start += LANES)
        for (Index r = 0; r < from.rows; r++) {
            vec gathered;
            for (int lane = 0; lane < LANES; lane++) gathered[lane] = ENTRY(from, r, start + lane);
            AT(&ENTRY(to, r, start)) = factor * gathered;
        }
    for (Index c = start; c < from.columns; c++)
        for (Index r = 0; r < from.rows; r++) ENTRY(to, r, c) = factor * ENTRY(from, r, c);
}

/* The largest absolute entry, or NaN if there is a NaN or an infinity. */
INLINE real largest_of(const real *x, Index length) {
    real largest = 0, nan = 0;
    Index i = 0;
    if (length >= LANES) {
        vec most = {0}, poison = {0};
        for (; i + LANES <= length; i += LANES) {
            vec size = absolute(AT(x + i));
            most = larger(most, size), poison += 0 * size;
        }
        for (int lane = 0; lane < LANES; lane++) largest = most[lane] > largest ? most[lane] : largest;
        nan = total(poison);
    }
    for (; i < length; i++) largest = ABS(x[i]) > largest ? ABS(x[i]) : largest, nan += 0 * x[i];
    return largest + nan;
}
