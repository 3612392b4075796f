/* Matrices as views of memory, and copies between them. */

/* Room for `count` numbers, starting on a cache line. */
static real *allocate(Index count) {
    return isvd_allocate(round_up((count + 1) * (Index)sizeof(real), CACHE_LINE));
}

typedef struct {
    real *data;
    Index rows, columns, row_step, column_step;
} View;

#define ENTRY(view, row, column) \
    (view).data[(row) * (view).row_step + (column) * (view).column_step]

INLINE View matrix_of(const Operand *x, Index index) {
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
    a.data += start * a.row_step;
    a.rows = least(count, a.rows - start);
    return a;
}

INLINE View columns_of(View a, Index start, Index count) {
    return transposed(rows_of(transposed(a), start, count));
}

INLINE void clear(View a) {
    memset(a.data, 0, (size_t)(a.rows * a.row_step) * sizeof(real));
}

/* Row `row` of `count` matrices of an operand, from matrix `first` on, as the rows of a view. */
INLINE View across_batch(const Operand *x, Index first, Index count, Index row) {
    View a = rows_of(matrix_of(x, first), row, 1);
    a.rows = count;
    a.row_step = x->batch_step;
    return a;
}

/* The first `count` lanes of `length` vectors, as the rows of a view. */
INLINE View in_lanes(vec *z, Index count, Index length) {
    return (View){(real *)z, count, length, 1, LANES};
}

/* to = factor * from. They may be the same. */
INLINE void scaled(real *to, const real *from, Index length, real factor) {
    Index i = 0;
    for (; length <= SHORT_ROW && i < length; i++) {
        to[i] = factor * from[i];
    }
    for (; i + LANES <= length; i += LANES) {
        AT(to + i) = factor * AT(from + i);
    }
    if (i < length) {
        store_some(to + i, factor * load_some(from + i, length - i), length - i);
    }
}

INLINE void rescale(real *x, Index length, real factor) {
    scaled(x, x, length, factor);
}

/* `copy` for at most LANES rows and columns, from contiguous columns to contiguous rows. */
INLINE void copy_square(int is_whole, View to, View from, real factor) {
    vec square[LANES];
    UNROLLED
    for (int c = 0; c < LANES; c++) {
        square[c] = is_whole           ? AT(&ENTRY(from, 0, c))
                    : c < from.columns ? load_some(&ENTRY(from, 0, c), from.rows)
                                       : splat(0);
    }
    transpose(square);
    UNROLLED
    for (int r = 0; r < LANES; r++) {
        if (is_whole) {
            AT(&ENTRY(to, r, 0)) = factor * square[r];
        } else if (r < from.rows) {
            store_some(&ENTRY(to, r, 0), factor * square[r], from.columns);
        }
    }
}

/* to = factor * from, in the shape of `from`. */
static void copy(View to, View from, real factor) {
    if (to.column_step != 1) {
        to = transposed(to);
        from = transposed(from);
    }
    /* A square of registers pays once about a quarter of it is in use. */
    int fills_squares = 4 * least(from.rows, LANES) * least(from.columns, LANES) >= LANES * LANES;
    if (to.column_step == 1 && from.column_step == 1 && from.columns >= 4) {
        for (Index r = 0; r < from.rows; r++) {
            scaled(&ENTRY(to, r, 0), &ENTRY(from, r, 0), from.columns, factor);
        }
    } else if (to.column_step == 1 && from.row_step == 1 && fills_squares) {
        for (Index c = 0; c < from.columns; c += LANES) {
            for (Index r = 0; r < from.rows; r += LANES) {
                View part = rows_of(columns_of(from, c, LANES), r, LANES);
                View place = to;
                place.data = &ENTRY(to, r, c);
                if (part.rows == LANES && part.columns == LANES) {
                    copy_square(1, place, part, factor);
                } else {
                    copy_square(0, place, part, factor);
                }
            }
        }
    } else {
        for (Index c = 0; c < from.columns; c++) {
            for (Index r = 0; r < from.rows; r++) {
                ENTRY(to, r, c) = factor * ENTRY(from, r, c);
            }
        }
    }
}

/* The largest absolute entry, or NaN if there is a NaN or an infinity. */
INLINE real largest_of(const real *x, Index length) {
    real largest = 0;
    real nan = 0;
    Index i = 0;
    if (length >= LANES) {
        vec most = {0};
        vec nans = {0};
        for (; i + LANES <= length; i += LANES) {
            vec size = absolute(AT(x + i));
            most = larger(most, size);
            nans += 0 * size;
        }
        for (int lane = 0; lane < LANES; lane++) {
            largest = most[lane] > largest ? most[lane] : largest;
        }
        nan = total(nans);
    }
    for (; i < length; i++) {
        largest = ABS(x[i]) > largest ? ABS(x[i]) : largest;
        nan += 0 * x[i];
    }
    return largest + nan;
}
