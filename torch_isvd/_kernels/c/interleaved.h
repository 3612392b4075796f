/* Complex rows as they lie in memory: each real part is followed by its imaginary part.
 *
 * A real product needs two rows for each complex one, in one of two forms. As "planes" they are the
 * real parts and the imaginary parts. As "pairs" both are interleaved rows. A `sign` of -1 below
 * conjugates the complex matrix. */

#define EACH_2(f, i) f(i), f((i) + 1)
#define EACH_4(f, i) EACH_2(f, i), EACH_2(f, (i) + 2)
#define EACH_8(f, i) EACH_4(f, i), EACH_4(f, (i) + 4)
#define EACH_16(f, i) EACH_8(f, i), EACH_8(f, (i) + 8)
#if LANES == 16
#define EACH_LANE(f) EACH_16(f, 0)
#elif LANES == 8
#define EACH_LANE(f) EACH_8(f, 0)
#elif LANES == 4
#define EACH_LANE(f) EACH_4(f, 0)
#else
#define EACH_LANE(f) EACH_2(f, 0)
#endif

/* Lane i of the result is lane f(i) of a and b in a row. */
#ifdef __clang__
#define SHUFFLE(a, b, f) __builtin_shufflevector(a, b, EACH_LANE(f))
#else
#define SHUFFLE(a, b, f) __builtin_shuffle(a, b, (mask){EACH_LANE(f)})
#endif
#define NEIGHBOUR(i) ((i) ^ 1)
#define EVEN(i) (2 * (i))
#define ODD(i) (2 * (i) + 1)
#define IS_ODD(i) (-((i) % 2))

INLINE vec alternating(real even, real odd) {
    return choose((mask){EACH_LANE(IS_ODD)}, splat(odd), splat(even));
}
INLINE vec times_i(vec z) {
    return SHUFFLE(z, z, NEIGHBOUR) * alternating(-1, 1);
}

/* `load_some` and `store_some` for any `count` of numbers that are left in a row. */
INLINE vec load_up_to(const real *x, Index count) {
    return count >= LANES ? AT(x) : count > 0 ? load_some(x, count) : splat(0);
}
INLINE void store_up_to(real *x, vec a, Index count) {
    if (count >= LANES) {
        AT(x) = a;
    } else if (count > 0) {
        store_some(x, a, count);
    }
}

/* The real parts of a matrix of a complex operand. Each imaginary part is the next number. */
INLINE View complex_matrix_of(const Operand *x, Index index) {
    real *data = (real *)x->data + 2 * index * x->batch_step;
    return (View){data, x->rows, x->columns, 2 * x->row_step, 2 * x->column_step};
}

INLINE int has_complex_rows(View z) {
    return z.column_step == 2;
}

/* The same memory as a real matrix, whose contiguous side is twice as long. */
INLINE View as_real(View z) {
    return has_complex_rows(z) ? (View){z.data, z.rows, 2 * z.columns, z.row_step, 1}
                               : (View){z.data, 2 * z.rows, z.columns, 1, z.column_step};
}

/* Here and below, the rows of both matrices are contiguous. */
static void to_planes(View planes, View z, real sign) {
    for (Index r = 0; r < z.rows; r++) {
        for (Index c = 0; c < z.columns; c += LANES) {
            Index left = z.columns - c;
            vec first = load_up_to(&ENTRY(z, r, c), 2 * left);
            vec second = load_up_to(&ENTRY(z, r, c) + LANES, 2 * left - LANES);
            store_up_to(&ENTRY(planes, 2 * r, c), SHUFFLE(first, second, EVEN), left);
            store_up_to(&ENTRY(planes, 2 * r + 1, c), sign * SHUFFLE(first, second, ODD), left);
        }
    }
}

static void from_planes(View z, View planes, real sign) {
    for (Index r = 0; r < z.rows; r++) {
        for (Index c = 0; c < z.columns; c += LANES) {
            Index left = z.columns - c;
            vec re = load_up_to(&ENTRY(planes, 2 * r, c), left);
            vec im = sign * load_up_to(&ENTRY(planes, 2 * r + 1, c), left);
            store_up_to(&ENTRY(z, r, c), ZIP(re, im, 0), 2 * left);
            store_up_to(&ENTRY(z, r, c) + LANES, ZIP(re, im, LANES / 2), 2 * left - LANES);
        }
    }
}

/* Each row z becomes the two rows z and i z. */
static void to_pairs(View pairs, View z, real sign) {
    vec signs = alternating(1, sign);
    for (Index r = 0; r < z.rows; r++) {
        for (Index c = 0; c < 2 * z.columns; c += LANES) {
            Index left = 2 * z.columns - c;
            vec entries = signs * load_up_to(&ENTRY(z, r, 0) + c, left);
            store_up_to(&ENTRY(pairs, 2 * r, c), entries, left);
            store_up_to(&ENTRY(pairs, 2 * r + 1, c), times_i(entries), left);
        }
    }
}

/* Each two rows x and y become the row x + turn i y, for a real `turn`. */
static void from_pairs(View z, View pairs, real turn, real sign) {
    vec signs = alternating(1, sign);
    for (Index r = 0; r < z.rows; r++) {
        for (Index c = 0; c < 2 * z.columns; c += LANES) {
            Index left = 2 * z.columns - c;
            vec x = load_up_to(&ENTRY(pairs, 2 * r, c), left);
            vec y = load_up_to(&ENTRY(pairs, 2 * r + 1, c), left);
            store_up_to(&ENTRY(z, r, 0) + c, signs * (x + turn * times_i(y)), left);
        }
    }
}

/* Each two rows x and y become z = x + i y and -i z. This takes the product of planes with
 * interleaved rows to the pairs for a product with their adjoint. It commutes with transposition,
 * so either the rows or the columns may be contiguous. */
static void mix_pairs(View pairs) {
    if (pairs.column_step != 1) {
        pairs = transposed(pairs);
    }
    for (Index r = 0; r < pairs.rows; r += 2) {
        for (Index c = 0; c < pairs.columns; c += LANES) {
            Index left = pairs.columns - c;
            real *x = &ENTRY(pairs, r, c);
            real *y = &ENTRY(pairs, r + 1, c);
            vec z = load_up_to(x, left) + times_i(load_up_to(y, left));
            store_up_to(x, z, left);
            store_up_to(y, -times_i(z), left);
        }
    }
}

/* to = fromᴴ. */
static void copy_adjoint(View to, View from) {
    for (Index c = 0; c < from.columns; c++) {
        for (Index r = 0; r < from.rows; r++) {
            const real *entry = &ENTRY(from, r, c);
            real *place = &ENTRY(to, c, r);
            place[0] = entry[0];
            place[1] = -entry[1];
        }
    }
}
