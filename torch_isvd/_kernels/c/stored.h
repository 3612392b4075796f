/* Matrices whose entries are not plain real numbers, and their conversion a panel at a time. */

/* A view of a 16-bit operand is cut like any other, but it only tells how many entries from
 * `origin` it starts. It must be read through `halves_at` or `real_panel`. */
typedef struct {
    Entries entries;
    const void *origin;
} Stored;

INLINE Stored stored_as(double entries, const Operand *a) {
    return (Stored){(Entries)entries, a->data};
}
INLINE int is_half(Stored stored) {
    return !IS_DOUBLE && (stored.entries == BFLOAT16 || stored.entries == FLOAT16);
}
INLINE int is_complex(Stored stored) {
    return stored.entries == COMPLEX || stored.entries == CONJUGATED;
}
INLINE real sign_of(Stored stored) {
    return stored.entries == CONJUGATED ? -1 : 1;
}
INLINE View stored_matrix_of(Stored stored, const Operand *x, Index index) {
    return is_complex(stored) ? complex_matrix_of(x, index) : matrix_of(x, index);
}
INLINE const uint16_t *halves_at(Stored stored, View a) {
    return (const uint16_t *)stored.origin +
           ((uintptr_t)a.data - (uintptr_t)stored.origin) / sizeof(real);
}

typedef uint32_t bits __attribute__((vector_size(VECTOR_BYTES)));

/* A vector of floats from 16-bit numbers, exactly. */
INLINE vec load_halves(Entries entries, const uint16_t *x) {
#if VECTOR_BYTES == 64
    __m256i halves = _mm256_loadu_si256((const __m256i *)x);
    if (entries == FLOAT16) {
        return (vec)_mm512_cvtph_ps(halves);
    }
    bits wide = (bits)_mm512_cvtepu16_epi32(halves);
#elif VECTOR_BYTES == 32
    bits wide = (bits)_mm256_cvtepu16_epi32(_mm_loadu_si128((const __m128i *)x));
#else
    bits wide = {x[0], x[1], x[2], x[3]};
#endif
    if (entries == BFLOAT16) {
        return (vec)(wide << 16);
    }
    typedef float floats __attribute__((vector_size(VECTOR_BYTES)));
    bits size = wide & 0x7FFF;
    bits normal = (size << 13) + ((127 - 15) << 23); /* The exponents' biases differ. */
    /* As the last bits of 0.5, a subnormal number's digits have their right weight of 2⁻²⁴. */
    bits subnormal = (bits)((floats)(size | 0x3F000000) - 0.5f);
    bits is_subnormal = (bits)(size < 0x0400);
    bits not_finite = (bits)(size >= 0x7C00) & 0x7F800000;
    bits sign = (wide & 0x8000) << 16;
    return (vec)((is_subnormal & subnormal) | (~is_subnormal & normal) | not_finite | sign);
}

INLINE void widen_rows(Entries entries, View to, const uint16_t *from, Index step) {
    for (Index r = 0; r < to.rows; r++) {
        const uint16_t *row = from + r * step;
        real *wide = &ENTRY(to, r, 0);
        Index c = 0;
        for (; c + LANES <= to.columns; c += LANES) {
            if (to.columns <= DEPTH) { /* The processor does not prefetch such short rows. */
                __builtin_prefetch((void *)((uintptr_t)(row + c) + 2 * ROWS_AHEAD * step), 0, 2);
            }
            AT(wide + c) = load_halves(entries, row + c);
        }
        if (c < to.columns) {
            uint16_t rest[VECTOR_BYTES / 4] = {0};
            memcpy(rest, row + c, (size_t)(to.columns - c) * sizeof *rest);
            AT(wide + c) = load_halves(entries, rest);
        }
    }
}

/* The numbers that `real_panel` may need for a panel of this shape. */
INLINE Index panel_room(Stored stored, Index rows, Index columns) {
    Index planes = is_complex(stored) ? 2 : is_half(stored);
    return planes * round_up(rows + 2 * LANES, LANES) * (columns + 2 * LANES);
}

/* The extra vector keeps the rows from competing for one set of the cache. */
INLINE View spaced(real *room, Index rows, Index columns) {
    return (View){room, rows, columns, round_up(columns, LANES) + LANES, 1};
}

/* A panel in real numbers, in `room` if it must be converted. A complex one gives its planes. Its
 * rows or its columns must be contiguous, unless it is plain. */
static View real_panel(Stored stored, View a, real *room) {
    if (is_complex(stored) && has_complex_rows(a)) {
        View planes = spaced(room, 2 * a.rows, a.columns);
        to_planes(planes, a, 1);
        return planes;
    }
    if (!is_half(stored)) {
        return is_complex(stored) ? as_real(a) : a;
    }
    View lines = a.column_step == 1 ? a : transposed(a);
    View wide = spaced(room, lines.rows, lines.columns);
    if (stored.entries == BFLOAT16) {
        widen_rows(BFLOAT16, wide, halves_at(stored, a), lines.row_step);
    } else {
        widen_rows(FLOAT16, wide, halves_at(stored, a), lines.row_step);
    }
    return a.column_step == 1 ? wide : transposed(wide);
}
