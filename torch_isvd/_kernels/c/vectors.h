/* Numbers and vector registers. All that differs between instruction sets is here. */

#if IS_DOUBLE
typedef double real;
typedef int64_t integer;
#define EPS DBL_EPSILON
#define TINY DBL_MIN
#define DIGITS DBL_MANT_DIG
#define SQRT sqrt
#define ABS fabs
#define LANES (VECTOR_BYTES / 8)
#define TYPED(name) name##_pd
#else
typedef float real;
typedef int32_t integer;
#define EPS FLT_EPSILON
#define TINY FLT_MIN
#define DIGITS FLT_MANT_DIG
#define SQRT sqrtf
#define ABS fabsf
#define LANES (VECTOR_BYTES / 4)
#define TYPED(name) name##_ps
#endif

enum {
    CACHE_LINE = 64,
    REGISTERS = VECTOR_BYTES == 64 ? 32 : 16
};
typedef real vec __attribute__((vector_size(VECTOR_BYTES), aligned(sizeof(real)), may_alias));
typedef integer mask __attribute__((vector_size(VECTOR_BYTES))); /* -1 where a comparison holds. */

#define INLINE static inline __attribute__((always_inline))
/* An array stays in registers only if its loops unroll. */
#define UNROLLED _Pragma("GCC unroll 16")
#define AT(pointer) (*(vec *)(pointer))

INLINE Index least(Index a, Index b) {
    return a < b ? a : b;
}
INLINE Index round_up(Index count, Index unit) {
    return (count + unit - 1) / unit * unit;
}
INLINE vec splat(real value) {
    return value - (vec){0};
}
INLINE vec choose(mask where, vec a, vec b) {
    return (vec)((where & (mask)a) | (~where & (mask)b));
}
INLINE vec larger(vec a, vec b) {
    return choose(b > a, b, a);
}
INLINE vec absolute(vec a) {
    return (vec)((mask)a & ~(mask)splat(-0.0));
}

/* x[0], x[1], x[0], x[1], ... for floats. */
INLINE vec splat_pair(const real *x) {
    typedef int64_t pairs __attribute__((vector_size(VECTOR_BYTES)));
    int64_t pair;
    memcpy(&pair, x, sizeof pair);
    return (vec)(pair + (pairs){0});
}

/* `load_some` and `store_some` touch only the first `count` numbers. The other lanes load as 0. */
#if VECTOR_BYTES == 64
INLINE unsigned first_lanes(Index count) {
    return (1u << count) - 1;
}
INLINE vec load_some(const real *x, Index count) {
    return TYPED(_mm512_maskz_loadu)(first_lanes(count), x);
}
INLINE void store_some(real *x, vec a, Index count) {
    TYPED(_mm512_mask_storeu)(x, first_lanes(count), a);
}
INLINE vec square_roots(vec a) {
    return TYPED(_mm512_sqrt)(a);
}
INLINE real total(vec a) {
    return TYPED(_mm512_reduce_add)(a);
}
INLINE int any(mask where) {
    return _mm512_test_epi32_mask((__m512i)where, (__m512i)where) != 0;
}

#elif VECTOR_BYTES == 32
INLINE __m256i first_lanes(Index count) {
    __m256i words = _mm256_set1_epi32((int)count * (8 / LANES));
    return _mm256_cmpgt_epi32(words, _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7));
}
INLINE vec load_some(const real *x, Index count) {
    return TYPED(_mm256_maskload)(x, first_lanes(count));
}
INLINE void store_some(real *x, vec a, Index count) {
    TYPED(_mm256_maskstore)(x, first_lanes(count), a);
}
INLINE vec square_roots(vec a) {
    return TYPED(_mm256_sqrt)(a);
}
INLINE real total(vec a) {
    typedef real half __attribute__((vector_size(16)));
    half low, high;
    memcpy(&low, &a, 16);
    memcpy(&high, (char *)&a + 16, 16);
    half sum = low + high;
    return IS_DOUBLE ? sum[0] + sum[1] : (sum[0] + sum[LANES / 4]) + (sum[1] + sum[LANES / 2 - 1]);
}
INLINE int any(mask where) {
    return !_mm256_testz_si256((__m256i)where, (__m256i)where);
}

#else
INLINE vec load_some(const real *x, Index count) {
    vec a = {0};
    for (int lane = 0; lane < LANES; lane++) {
        a[lane] = lane < count ? x[lane] : 0;
    }
    return a;
}
INLINE void store_some(real *x, vec a, Index count) {
    for (int lane = 0; lane < LANES; lane++) {
        if (lane < count) {
            x[lane] = a[lane];
        }
    }
}
INLINE vec square_roots(vec a) {
    for (int lane = 0; lane < LANES; lane++) {
        a[lane] = SQRT(a[lane]);
    }
    return a;
}
INLINE real total(vec a) {
    return IS_DOUBLE ? a[0] + a[1] : (a[0] + a[LANES / 2]) + (a[1] + a[LANES - 1]);
}
INLINE int any(mask where) {
    uint64_t words[2];
    memcpy(words, &where, 16);
    return (words[0] | words[1]) != 0;
}
#endif

/* The lanes of a and b in turn, from lane `i` on. */
#define ZIP_2(i) (i), (i) + LANES
#define ZIP_4(i) ZIP_2(i), ZIP_2((i) + 1)
#define ZIP_8(i) ZIP_4(i), ZIP_4((i) + 2)
#define ZIP_16(i) ZIP_8(i), ZIP_8((i) + 4)
#if LANES == 16
#define ZIP_ORDER ZIP_16
#elif LANES == 8
#define ZIP_ORDER ZIP_8
#elif LANES == 4
#define ZIP_ORDER ZIP_4
#else
#define ZIP_ORDER ZIP_2
#endif
#ifdef __clang__
#define ZIP(a, b, i) __builtin_shufflevector(a, b, ZIP_ORDER(i))
#else
#define ZIP(a, b, i) __builtin_shuffle(a, b, (mask){ZIP_ORDER(i)})
#endif

/* Transposes a square of registers: log₂ LANES perfect shuffles do that. */
INLINE void transpose(vec rows[LANES]) {
    UNROLLED
    for (int round = 1; round < LANES; round *= 2) {
        vec next[LANES];
        UNROLLED
        for (int r = 0; r < LANES / 2; r++) {
            next[2 * r] = ZIP(rows[r], rows[r + LANES / 2], 0);
            next[2 * r + 1] = ZIP(rows[r], rows[r + LANES / 2], LANES / 2);
        }
        UNROLLED
        for (int r = 0; r < LANES; r++) {
            rows[r] = next[r];
        }
    }
}

INLINE vec lanes_dot(const vec *x, const vec *y, Index length) {
    /* Two sums, so that an addition need not wait for the one before. */
    vec even = {0};
    vec odd = {0};
    Index i = 0;
    for (; i + 2 <= length; i += 2) {
        even += x[i] * y[i];
        odd += x[i + 1] * y[i + 1];
    }
    if (i < length) {
        even += x[i] * y[i];
    }
    return even + odd;
}

/* A number in [-1, 1) that looks random, by the finaliser of the SplitMix64 generator. */
INLINE real scrambled(uint64_t key) {
    key = (key + 1) * 0x9E3779B97F4A7C15u;
    key = (key ^ (key >> 30)) * 0xBF58476D1CE4E5B9u;
    return (real)(int32_t)((key ^ (key >> 27)) >> 32) * (real)0x1p-31;
}
