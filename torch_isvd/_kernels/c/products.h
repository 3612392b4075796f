/* Products of a matrix with a narrow block, which BLAS runs at half speed. A is never repacked. */

/* The inner products of x with `count` rows, summed in two levels. */
INLINE void dots(int count, real *results, const real *x, View rows) {
    for (int r = 0; r < count; r++) {
        results[r] = 0;
    }
    Index i = 0;
    for (; rows.columns <= SHORT_ROW && i < rows.columns; i++) {
        for (int r = 0; r < count; r++) {
            results[r] += x[i] * ENTRY(rows, r, i);
        }
    }
    while (i < rows.columns) {
        vec sums[4] = {{0}};
        Index stop = least(i + DOT_DEPTH, rows.columns);
        for (; i + LANES <= stop; i += LANES) {
            for (int r = 0; r < count; r++) {
                sums[r] += AT(x + i) * AT(&ENTRY(rows, r, 0) + i);
            }
        }
        for (int r = 0; r < count && i < stop; r++) {
            sums[r] += load_some(x + i, stop - i) * load_some(&ENTRY(rows, r, 0) + i, stop - i);
        }
        for (int r = 0; r < count; r++) {
            results[r] += total(sums[r]);
        }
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
    if (result.columns > block.rows) {
        clear(result);
    }
    copy(result, transposed(block), 1);
    return result;
}

/* How many columns each of `parts` tasks takes. The last ones may get fewer, or none. */
INLINE Index part_columns(Index columns, Index parts) {
    return round_up((columns + parts - 1) / parts, PART_COLUMNS);
}

/* The columns of `a` that a task takes. */
INLINE View part_of(View a, Index task, Index parts) {
    Index share = part_columns(a.columns, parts);
    Index start = task % parts * share;
    return columns_of(a, least(start, a.columns - 1), start < a.columns ? share : 0);
}

/* The columns of A in use at once. If its rows are contiguous, long runs of them read faster,
 * unless they must be widened. */
INLINE Index panel_columns(Stored stored, const Operand *a, Index parts) {
    Index columns = least(a->columns, part_columns(a->columns, parts));
    return least(a->row_step <= a->column_step ? PANEL
                 : is_half(stored)             ? HALF_PANEL
                                               : RUN,
                 columns);
}

/* Sets `room` to prefetch the memory that follows `panel`, during this many `products` with a block
 * of this `width`. Returns null unless the panel is contiguous. */
INLINE Ahead *next_panel(Ahead *room, Stored stored, View panel, Index width, Index products) {
    uintptr_t start = is_half(stored) ? (uintptr_t)halves_at(stored, panel) : (uintptr_t)panel.data;
    uintptr_t bytes = is_half(stored) ? sizeof(uint16_t) : sizeof(real);
    *room = (Ahead){start + (uintptr_t)(panel.rows * panel.columns) * bytes,
                    (float)(LANES * bytes) / (float)(width * products)};
    return panel.row_step == 1 && panel.column_step == panel.rows ? room : NULL;
}

INLINE void multiply_unrolled(int depth, View out, View a, View b) {
    for (Index r = 0; r < out.rows; r++) {
        for (Index c = 0; c < out.columns && c < TINY_SIDE; c++) {
            real sum = 0;
            for (int d = 0; d < depth; d++) {
                sum += ENTRY(a, r, d) * ENTRY(b, d, c);
            }
            ENTRY(out, r, c) = sum;
        }
    }
}

/* out = a @ b, for a `b` of at most TINY_SIDE rows and columns. */
INLINE void multiply_tiny(View out, View a, View b) {
    if (b.rows == 2) {
        multiply_unrolled(2, out, a, b);
    } else if (b.rows == 3) {
        multiply_unrolled(3, out, a, b);
    } else {
        multiply_unrolled((int)b.rows, out, a, b);
    }
}

/* In complex_products.h. They call the real kernels in turn. */
static int multiply_complex(const Job *job, Index begin, Index end);
static int twice_complex(Kernel *real_twice, const Job *job, Index begin, Index end);

/* out = block @ A or, with a minuend, out = minuend - block @ A. A's rows are then contiguous. */
static int multiply(const Job *job, Index begin, Index end) {
    const MultiplyArguments *args = &job->multiply;
    Stored stored = stored_as(args->entries, &args->a);
    if (is_complex(stored)) {
        return multiply_complex(job, begin, end);
    }
    Index width = round_up(args->block.rows, LANES);
    int subtracts = args->minuend.data != NULL;
    int is_tiny = args->a.rows <= TINY_SIDE && args->a.columns <= TINY_SIDE;
    if (is_tiny && !subtracts && !is_half(stored) && job->parts == 1) {
        for (Index task = begin; task < end; task++) {
            multiply_tiny(matrix_of(&args->out, task), matrix_of(&args->block, task),
                          matrix_of(&args->a, task));
        }
        return 0;
    }
    int in_place =
        subtracts || (args->a.column_step == 1 && args->a.rows <= DEPTH && !is_half(stored));
    Index step = panel_columns(stored, &args->a, job->parts);
    GO_NARROWER_IF((in_place ? args->a.columns : args->block.rows) <= LANES / 2);
    Index blocks = in_place ? 0 : width * (args->a.rows + step);
    real *room = allocate(blocks + panel_room(stored, args->a.rows, step));
    if (!room) {
        return OUT_OF_MEMORY;
    }
    for (Index task = begin; task < end; task++) {
        Index index = job->parts == 1 ? task : task / job->parts;
        View out = matrix_of(&args->out, index);
        View block = matrix_of(&args->block, index);
        View a = matrix_of(&args->a, index);
        if (job->parts > 1) {
            out = part_of(out, task, job->parts);
            a = part_of(a, task, job->parts);
        }
        if (in_place) {
            for (Index r = 0; r < out.rows && !subtracts; r++) {
                memset(&ENTRY(out, r, 0), 0, (size_t)out.columns * sizeof(real));
            }
            if (subtracts) {
                copy(out,
                     job->parts > 1 ? part_of(matrix_of(&args->minuend, index), task, job->parts)
                                    : matrix_of(&args->minuend, index),
                     1);
            }
            accumulate(out, block, a, subtracts ? -1 : 1);
        } else {
            View packed_block = pack(room, block);
            for (Index start = 0; start < a.columns; start += step) {
                View panel = columns_of(a, start, step);
                View product = packed(room + width * a.rows, panel.columns, width);
                clear(product);
                stream(accumulate_ahead, product,
                       transposed(real_panel(stored, panel, room + blocks)), packed_block,
                       next_panel(&(Ahead){0}, stored, panel, width, 1));
                copy(columns_of(out, start, step), rows_of(transposed(product), 0, block.rows), 1);
            }
        }
    }
    isvd_free(room);
    return 0;
}

#if LANES == 16
#include "paired.h"
#endif

/* out = block @ A @ Aᵀ / scale², with A read from memory once. Each part has its own `out`.
 * `image`, if it is given, receives block @ A / scale. */
static int multiply_twice(const Job *job, Index begin, Index end) {
    const TwiceArguments *args = &job->twice;
    Stored stored = stored_as(args->entries, &args->a);
    if (is_complex(stored)) {
        return twice_complex(multiply_twice, job, begin, end);
    }
    Index width = round_up(args->block.rows, LANES);
#if LANES == 16
    if (suits_pairs(job)) {
        return paired_twice(job, begin, end);
    }
#endif
    GO_NARROWER_IF(args->block.rows <= LANES / 2);
    Index step = panel_columns(stored, &args->a, job->parts);
    Index blocks = width * (2 * args->a.rows + step);
    real *room = allocate(blocks + panel_room(stored, args->a.rows, step));
    if (!room) {
        return OUT_OF_MEMORY;
    }
    for (Index task = begin; task < end; task++) {
        Index index = task / job->parts;
        View a = part_of(matrix_of(&args->a, index), task, job->parts);
        View block = pack(room, matrix_of(&args->block, index));
        View sum = packed(room + width * a.rows, a.rows, width);
        real shrink = 1 / *matrix_of(&args->scale, index).data;
        clear(sum);
        for (Index start = 0; start < a.columns; start += step) {
            View panel = columns_of(a, start, step);
            View between = packed(room + 2 * width * a.rows, panel.columns, width);
            clear(between);
            Ahead place;
            Ahead *ahead = next_panel(&place, stored, panel, width, 2);
            panel = real_panel(stored, panel, room + blocks);
            stream(accumulate_ahead, between, transposed(panel), block, ahead);
            rescale(between.data, between.rows * width, shrink);
            if (stored.entries == INTERLEAVED) {
                mix_pairs(between);
            }
            stream(accumulate_ahead, sum, panel, between, ahead);
            if (args->image.data) {
                copy(columns_of(part_of(matrix_of(&args->image, index), task, job->parts), start,
                                step),
                     rows_of(transposed(between), 0, args->image.rows), 1);
            }
        }
        View out = matrix_of(&args->out, task);
        copy(out, rows_of(transposed(sum), 0, out.rows), shrink);
    }
    isvd_free(room);
    return 0;
}
