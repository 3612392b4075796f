/* Products of a matrix with a narrow block, which BLAS runs at half speed. A is never repacked. */

/* The inner products of x with `count` rows, summed in two levels. */
INLINE void dots(int count, real *results, const real *x, View rows) {
    for (int r = 0; r < count; r++) results[r] = 0;
    Index i = 0;
    for (; rows.columns <= SHORT_ROW && i < rows.columns; i++)
        for (int r = 0; r < count; r++) results[r] += x[i] * ENTRY(rows, r, i);
    while (i < rows.columns) {
        vec sums[4] = {{0}};
        Index stop = least(i + 32 * LANES, rows.columns);
        for (; i + LANES <= stop; i += LANES)
            for (int r = 0; r < count; r++) sums[r] += AT(x + i) * AT(&ENTRY(rows, r, 0) + i);
        for (int r = 0; r < count && i < stop; r++)
            sums[r] += load_some(x + i, stop - i) * load_some(&ENTRY(rows, r, 0) + i, stop - i);
        for (int r = 0; r < count; r++) results[r] += total(sums[r]);
        i = stop;
    }
}

INLINE real dot(const real *x, real *y, Index length) {
    real result;
    dots(1, &result, x, packed(y, 1, length));
    return result;
}

/* The transpose of `block`, with zeros that fill its rows to whole vectors. */
static View pack(real *room, View block) {
    View result = packed(room, block.columns, round_up(block.rows, LANES));
    if (result.columns > block.rows) clear(result);
    copy(result, transposed(block), 1);
    return result;
}

/* The columns of `a` that a task takes, in whole panels. */
INLINE View part_of(const Job *job, Index task, View a) {
    Index share = round_up((a.columns + job->parts - 1) / job->parts, 4 * PANEL);
    return columns_of(a, least(task % job->parts * share, a.columns - 1),
                      task % job->parts * share < a.columns ? share : 0);
}

/* Across the grain of A's memory, a panel must be wide enough to be read at full speed. */
INLINE Index panel_columns(const Operand *a) { return least(a->row_step <= a->column_step ? PANEL : RUN, a->columns); }

/* For fetching what follows `panel` in memory during `products` with a block of this `width`. Null
 * unless the panel is one piece of memory. */
INLINE Ahead *next_panel(Ahead *room, View panel, Index width, Index products) {
    *room = (Ahead){(uintptr_t)&ENTRY(panel, 0, 0) + (uintptr_t)(panel.rows * panel.columns) * sizeof(real),
                    (float)VECTOR_BYTES / (float)(width * products)};
    return panel.row_step == 1 && panel.column_step == panel.rows ? room : NULL;
}

enum { TINY_SIDE = 7 }; /* Too short to fill a register, so setting up loops would be the cost. */

INLINE void multiply_unrolled(int depth, View out, View a, View b) {
    for (Index r = 0; r < out.rows; r++)
        for (Index c = 0; c < out.columns && c < TINY_SIDE; c++) {
            real sum = 0;
            for (int d = 0; d < depth; d++) sum += ENTRY(a, r, d) * ENTRY(b, d, c);
            ENTRY(out, r, c) = sum;
        }
}

/* out = a @ b, for a `b` of at most TINY_SIDE rows and columns. */
INLINE void multiply_tiny(View out, View a, View b) {
    if (b.rows == 2) multiply_unrolled(2, out, a, b);
    else if (b.rows == 3) multiply_unrolled(3, out, a, b);
    else multiply_unrolled((int)b.rows, out, a, b);
}

/* out = block @ A or, with a fourth operand, that less the product. A's rows are then contiguous. */
static int multiply(const Job *job, Index begin, Index end) {
    const Operand *shape = &job->operands[2];
    Index width = round_up(job->operands[1].rows, LANES);
    int subtracts = job->operands[3].data != NULL;
    int is_tiny = shape->rows <= TINY_SIDE && shape->columns <= TINY_SIDE;
    if (is_tiny && !subtracts && job->parts == 1) {
        for (Index task = begin; task < end; task++)
            multiply_tiny(matrix_of(job, 0, task), matrix_of(job, 1, task), matrix_of(job, 2, task));
        return 0;
    }
    int in_place = subtracts || (shape->column_step == 1 && shape->rows <= DEPTH);
    Index step = panel_columns(shape);
    GO_NARROWER_IF((in_place ? shape->columns : job->operands[1].rows) <= LANES / 2);
    real *room = allocate(in_place ? 0 : width * (shape->rows + step));
    if (!room) return OUT_OF_MEMORY;
    for (Index task = begin; task < end; task++) {
        Index index = job->parts == 1 ? task : task / job->parts;
        View out = matrix_of(job, 0, index), block = matrix_of(job, 1, index);
        View a = matrix_of(job, 2, index);
        if (job->parts > 1) out = part_of(job, task, out), a = part_of(job, task, a);
        if (in_place) {
            for (Index r = 0; r < out.rows && !subtracts; r++)
                memset(&ENTRY(out, r, 0), 0, (size_t)out.columns * sizeof(real));
            if (subtracts) copy(out, job->parts > 1 ? part_of(job, task, matrix_of(job, 3, index)) : matrix_of(job, 3, index), 1);
            accumulate(out, block, a, subtracts ? -1 : 1);
        } else {
            View packed_block = pack(room, block);
            for (Index start = 0; start < a.columns; start += step) {
                View panel = columns_of(a, start, step);
                View product = packed(room + width * a.rows, panel.columns, width);
                clear(product);
                stream(accumulate_ahead, product, transposed(panel), packed_block, next_panel(&(Ahead){0}, panel, width, 1));
                copy(columns_of(out, start, step), rows_of(transposed(product), 0, block.rows), 1);
            }
        }
    }
    free(room);
    return 0;
}

#if LANES == 16
#include "paired.h"
#endif

/* out = block @ A @ Aᵀ / scale², with A read from memory once. Each part has its own `out`.
 * A fifth operand, if there is one, receives block @ A / scale. */
static int multiply_twice(const Job *job, Index begin, Index end) {
    const Operand *shape = &job->operands[2];
    Index width = round_up(job->operands[1].rows, LANES);
#if LANES == 16
    if (suits_pairs(job)) return paired_twice(job, begin, end);
#endif
    GO_NARROWER_IF(job->operands[1].rows <= LANES / 2);
    Index step = panel_columns(shape);
    real *room = allocate(width * (2 * shape->rows + step));
    if (!room) return OUT_OF_MEMORY;
    for (Index task = begin; task < end; task++) {
        Index index = task / job->parts;
        View a = part_of(job, task, matrix_of(job, 2, index));
        View block = pack(room, matrix_of(job, 1, index));
        View sum = packed(room + width * a.rows, a.rows, width);
        real shrink = 1 / *matrix_of(job, 3, index).data;
        clear(sum);
        for (Index start = 0; start < a.columns; start += step) {
            View panel = columns_of(a, start, step);
            View between = packed(room + 2 * width * a.rows, panel.columns, width);
            clear(between);
            Ahead place, *ahead = next_panel(&place, panel, width, 2);
            stream(accumulate_ahead, between, transposed(panel), block, ahead);
            rescale(between.data, between.rows * width, shrink);
            stream(accumulate_ahead, sum, panel, between, ahead);
            if (job->operands[4].data)
                copy(columns_of(part_of(job, task, matrix_of(job, 4, index)), start, step),
                     rows_of(transposed(between), 0, job->operands[4].rows), 1);
        }
        View out = matrix_of(job, 0, task);
        copy(out, rows_of(transposed(sum), 0, out.rows), shrink);
    }
    free(room);
    return 0;
}

/* out = A @ Aᵀ, of which one triangle is computed. Each part has its own `out`. */
static int gram(const Job *job, Index begin, Index end) {
    Index side = job->operands[1].rows, padded = round_up(side, LANES);
    GO_NARROWER_IF(side <= LANES / 2);
    real *room = allocate(3 * LANES * DEPTH + side * padded);
    if (!room) return OUT_OF_MEMORY;
    View sum = packed(room + 3 * LANES * DEPTH, side, padded);
    for (Index task = begin; task < end; task++) {
        View a = matrix_of(job, 1, job->parts == 1 ? task : task / job->parts);
        View out = matrix_of(job, 0, task);
        if (job->parts > 1) a = part_of(job, task, a);
        if (side <= TINY_SIDE && a.columns <= TINY_SIDE) {
            multiply_tiny(out, a, transposed(a));
            continue;
        }
        if (side <= TINY_SIDE && a.column_step == 1) { /* A few long rows need no packing. */
            for (Index r = 0; r < side; r++)
                for (Index c = 0; c <= r; c++)
                    ENTRY(out, r, c) = ENTRY(out, c, r) = dot(&ENTRY(a, r, 0), &ENTRY(a, c, 0), a.columns);
            continue;
        }
        clear(sum);
        for (Index d = 0; d < a.columns; d += DEPTH)
            for (Index start = 0; start < side; start += 3 * LANES) {
                View below = rows_of(columns_of(a, d, DEPTH), start, side);
                View corner = columns_of(rows_of(sum, start, side), start, 3 * LANES);
                View strip = pack(room, rows_of(below, 0, 3 * LANES));
                for (Index r = 0; r < least(3 * LANES, below.rows); r += LANES) { /* A staircase. */
                    Index rows = r < 2 * LANES ? LANES : side;
                    accumulate(rows_of(corner, r, rows), rows_of(below, r, rows), columns_of(strip, 0, r + LANES), 1);
                }
            }
        for (Index start = 0; start < side; start += LANES) {
            View rows = rows_of(sum, start, LANES);
            copy(rows_of(out, start, LANES), columns_of(rows, 0, start + rows.rows), 1);
            copy(columns_of(out, start, LANES), transposed(columns_of(rows, 0, start)), 1);
        }
    }
    free(room);
    return 0;
}
