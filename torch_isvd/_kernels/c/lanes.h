/* Small matrices with one of the batch in each vector lane, and their way from and to memory.
 *
 * A complex operand is given as the view of its real parts, and each imaginary part follows its
 * real part. `parts` is 2 for such an operand, and 1 for a real one. */

/* As `View`. `ENTRY` works on it. */
typedef struct {
    vec *data;
    Index rows, columns, row_step, column_step;
} LaneView;

INLINE LaneView lanes_transposed(LaneView a) {
    return (LaneView){a.data, a.columns, a.rows, a.column_step, a.row_step};
}

/* Takes from `room` a view in the layout of `x`, if each of its matrices is one piece of memory. */
static int lay_out(LaneView *a, vec **room, const Operand *x, int parts) {
    int is_by_rows = (x->columns == 1 || x->column_step == parts) &&
                     (x->rows == 1 || x->row_step == x->columns * parts);
    int is_by_columns = x->row_step == parts && x->column_step == x->rows * parts;
    *a = is_by_columns ? (LaneView){*room, x->rows, x->columns, parts, x->rows * parts}
                       : (LaneView){*room, x->rows, x->columns, x->columns * parts, parts};
    *room += x->rows * x->columns * parts;
    return is_by_rows || is_by_columns;
}

/* The memory of `count` such matrices, as the rows of a view. */
INLINE View in_memory(const Operand *x, Index first, Index count, int parts) {
    return (View){matrix_of(x, first).data, count, x->rows * x->columns * parts, x->batch_step, 1};
}

/* `count` matrices from matrix `first` on, in space that is taken from `room`. Spare lanes are 0.
 */
static LaneView load_matrices(vec **room, const Operand *x, Index first, Index count, int parts) {
    LaneView a;
    int is_one_piece = lay_out(&a, room, x, parts);
    Index entries = *room - a.data;
    if (!x->data) {
        return (LaneView){0};
    }
    if (count < LANES) {
        memset(a.data, 0, (size_t)entries * sizeof(vec));
    }
    if (is_one_piece) {
        copy(in_lanes(a.data, count, entries), in_memory(x, first, count, parts), 1);
        return a;
    }
    for (Index r = 0; r < a.rows; r++) {
        for (Index c = 0; c < a.columns; c++) {
            const real *from = &ENTRY(matrix_of(x, first), r, c);
            for (int part = 0; part < parts; part++) {
                for (int lane = 0; lane < count; lane++) {
                    (&ENTRY(a, r, c))[part][lane] = from[lane * x->batch_step + part];
                }
            }
        }
    }
    return a;
}

/* Writes `a`, which `lay_out` made for `x`, to `count` matrices of `x`. */
static void store_matrices(const Operand *x, Index first, Index count, int parts, LaneView a) {
    LaneView same;
    vec *room = a.data;
    if (lay_out(&same, &room, x, parts)) {
        copy(in_memory(x, first, count, parts), in_lanes(a.data, count, room - a.data), 1);
        return;
    }
    for (int lane = 0; lane < count; lane++) {
        View to = matrix_of(x, first + lane);
        for (Index r = 0; r < a.rows; r++) {
            for (Index c = 0; c < a.columns; c++) {
                for (int part = 0; part < parts; part++) {
                    (&ENTRY(to, r, c))[part] = (&ENTRY(a, r, c))[part][lane];
                }
            }
        }
    }
}

INLINE Index entries_of(const Operand *x) {
    return x->rows * x->columns;
}
