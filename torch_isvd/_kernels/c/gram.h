/* Gram matrices. One triangle is computed, and copied to the other. */

/* out = a @ aᵀ. `room` has space for a packed strip, and `sum` for `out` with padded rows. */
static void diagonal_block(View out, View a, real *room, View sum) {
    Index side = a.rows;
    clear(sum);
    for (Index d = 0; d < a.columns; d += DEPTH) {
        for (Index start = 0; start < side; start += GRAM_STRIP) {
            View below = rows_of(columns_of(a, d, DEPTH), start, side);
            View corner = columns_of(rows_of(sum, start, side), start, GRAM_STRIP);
            View strip = pack(room, rows_of(below, 0, GRAM_STRIP));
            /* Near the diagonal, each group of rows needs one more vector than the one above. */
            for (Index r = 0; r < least(GRAM_STRIP, below.rows); r += LANES) {
                Index rows = r < GRAM_STRIP - LANES ? LANES : side;
                accumulate(rows_of(corner, r, rows), rows_of(below, r, rows),
                           columns_of(strip, 0, r + LANES), 1);
            }
        }
    }
    for (Index start = 0; start < side; start += LANES) {
        View rows = rows_of(sum, start, LANES);
        copy(rows_of(out, start, LANES), columns_of(rows, 0, start + rows.rows), 1);
        copy(columns_of(out, start, LANES), transposed(columns_of(rows, 0, start)), 1);
    }
}

/* sum = lower @ upperᵀ, for two sets of A's rows. */
static void off_diagonal_block(View lower, View upper, real *room, View sum) {
    clear(sum);
    for (Index d = 0; d < lower.columns; d += DEPTH) {
        for (Index start = 0; start < upper.rows; start += GRAM_STRIP) {
            View strip = pack(room, rows_of(columns_of(upper, d, DEPTH), start, GRAM_STRIP));
            accumulate(columns_of(sum, start, GRAM_STRIP), columns_of(lower, d, DEPTH), strip, 1);
        }
    }
}

/* One block of out = a @ aᵀ, and its mirror image. The blocks below the diagonal are numbered
 * first, since they take twice as long as those on it. */
static void gram_block(View out, View a, Index block, Index block_side, real *room) {
    Index across = (a.rows + block_side - 1) / block_side;
    Index row = 1;
    for (; row < across && block >= row; row++) {
        block -= row;
    }
    Index left = block * block_side;
    Index top = row < across ? row * block_side : left;
    View lower = rows_of(a, top, block_side);
    View upper = rows_of(a, left, block_side);
    View sum = packed(room + GRAM_STRIP * DEPTH, lower.rows, round_up(upper.rows, LANES));
    View place = columns_of(rows_of(out, top, block_side), left, block_side);
    if (top == left) {
        diagonal_block(place, lower, room, sum);
        return;
    }
    off_diagonal_block(lower, upper, room, sum);
    View result = columns_of(sum, 0, upper.rows);
    copy(place, result, 1);
    copy(columns_of(rows_of(out, left, block_side), top, block_side), transposed(result), 1);
}

/* out = A @ Aᵀ. A task is one block of the result for one slice of A's columns, and each slice has
 * its own `out`. */
static int gram(const Job *job, Index begin, Index end) {
    const GramArguments *args = &job->gram;
    Index side = args->a.rows;
    Index block_side = side <= TINY_SIDE ? side : (Index)args->block_side;
    Index across = (side + block_side - 1) / block_side;
    Index blocks = across * (across + 1) / 2;
    Index slices = job->parts / blocks;
    GO_NARROWER_IF(side <= LANES / 2);
    real *room = allocate(GRAM_STRIP * DEPTH + block_side * round_up(block_side, LANES));
    if (!room) {
        return OUT_OF_MEMORY;
    }
    for (Index task = begin; task < end; task++) {
        View a = matrix_of(&args->a, job->parts == 1 ? task : task / job->parts);
        View out = matrix_of(&args->out, blocks == 1 ? task : task / blocks);
        if (slices > 1) {
            a = part_of(a, task / blocks, slices);
        }
        if (side <= TINY_SIDE && a.columns <= TINY_SIDE) {
            multiply_tiny(out, a, transposed(a));
        } else if (side <= TINY_SIDE && a.column_step == 1) {
            /* A few long rows need no packing. */
            for (Index r = 0; r < side; r++) {
                for (Index c = 0; c <= r; c++) {
                    ENTRY(out, r, c) = dot(&ENTRY(a, r, 0), &ENTRY(a, c, 0), a.columns);
                    ENTRY(out, c, r) = ENTRY(out, r, c);
                }
            }
        } else if (blocks == 1) {
            diagonal_block(out, a, room,
                           packed(room + GRAM_STRIP * DEPTH, side, round_up(side, LANES)));
        } else {
            gram_block(out, a, task % blocks, block_side, room);
        }
    }
    free(room);
    return 0;
}
