/* Gram matrices. One triangle is computed, and copied to the other. A complex one is put
 * together from the real Gram matrix of A's planes. */

/* Adds a @ aᵀ to the lower triangle of `sum`, for at most DEPTH columns. `room` has space for a
 * packed strip, and the rows of `sum` are padded. */
static void add_triangle(View sum, View a, real *room) {
    Index side = a.rows;
    for (Index start = 0; start < side; start += GRAM_STRIP) {
        View below = rows_of(a, start, side);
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

/* The same for all of lower @ upperᵀ, which are two sets of A's rows. */
static void add_rectangle(View sum, View lower, View upper, real *room) {
    for (Index start = 0; start < upper.rows; start += GRAM_STRIP) {
        View strip = pack(room, rows_of(upper, start, GRAM_STRIP));
        accumulate(columns_of(sum, start, GRAM_STRIP), lower, strip, 1);
    }
}

/* Fills both triangles of `out` from the lower one of `sum`. They may be the same. */
static void mirror_triangle(View out, View sum) {
    for (Index start = 0; start < sum.rows; start += LANES) {
        View rows = rows_of(sum, start, LANES);
        copy(rows_of(out, start, LANES), columns_of(rows, 0, start + rows.rows), 1);
        copy(columns_of(out, start, LANES), transposed(columns_of(rows, 0, start)), 1);
    }
}

/* out = a @ aᵀ, with `room` and `sum` as for `add_triangle`. */
static void diagonal_block(View out, View a, real *room, View sum) {
    clear(sum);
    for (Index d = 0; d < a.columns; d += DEPTH) {
        add_triangle(sum, columns_of(a, d, DEPTH), room);
    }
    mirror_triangle(out, sum);
}

/* One block of out = a @ aᵀ, and its mirror image. The blocks below the diagonal are numbered
 * first, since they take twice as long as those on it. */
static void gram_block(View out, Stored stored, View a, Index block, Index block_side, real *room) {
    Index across = (a.rows + block_side - 1) / block_side;
    Index row = 1;
    for (; row < across && block >= row; row++) {
        block -= row;
    }
    Index left = block * block_side;
    Index top = row < across ? row * block_side : left;
    View lower = rows_of(a, top, block_side);
    View upper = rows_of(a, left, block_side);
    Index planes = is_complex(stored) ? 2 : 1;
    View sum = packed(room + GRAM_STRIP * DEPTH, planes * lower.rows,
                      round_up(planes * upper.rows, LANES));
    real *panels = &ENTRY(sum, sum.rows, 0);
    clear(sum);
    for (Index d = 0; d < a.columns; d += DEPTH) {
        View panel = real_panel(stored, columns_of(lower, d, DEPTH), panels);
        if (top == left) {
            add_triangle(sum, panel, room);
        } else {
            real *second = panels + panel_room(stored, block_side, DEPTH);
            add_rectangle(sum, panel, real_panel(stored, columns_of(upper, d, DEPTH), second),
                          room);
        }
    }
    View place = columns_of(rows_of(out, top, block_side), left, block_side);
    View mirrored = columns_of(rows_of(out, left, block_side), top, block_side);
    if (top == left) {
        mirror_triangle(is_complex(stored) ? sum : place, sum);
    }
    if (is_complex(stored)) {
        from_pairs(place, sum, -1, -sign_of(stored));
        if (top != left) {
            copy_adjoint(mirrored, place);
        }
    } else if (top != left) {
        copy(place, columns_of(sum, 0, upper.rows), 1);
        copy(mirrored, transposed(place), 1);
    }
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
    Stored stored = stored_as(args->entries, &args->a);
    Index planes = is_complex(stored) ? 2 : 1;
    GO_NARROWER_IF(planes * side <= LANES / 2);
    Index sums = planes * block_side * round_up(planes * block_side, LANES);
    real *room = allocate(GRAM_STRIP * DEPTH + sums +
                          least(blocks, 2) * panel_room(stored, block_side, DEPTH));
    if (!room) {
        return OUT_OF_MEMORY;
    }
    for (Index task = begin; task < end; task++) {
        View a = stored_matrix_of(stored, &args->a, job->parts == 1 ? task : task / job->parts);
        View out = stored_matrix_of(stored, &args->out, blocks == 1 ? task : task / blocks);
        if (slices > 1) {
            a = part_of(a, task / blocks, slices);
        }
        if (stored.entries != PLAIN || blocks > 1) {
            gram_block(out, stored, a, task % blocks, block_side, room);
        } else if (side <= TINY_SIDE && a.columns <= TINY_SIDE) {
            multiply_tiny(out, a, transposed(a));
        } else if (side <= TINY_SIDE && a.column_step == 1) {
            /* A few long rows need no packing. */
            for (Index r = 0; r < side; r++) {
                for (Index c = 0; c <= r; c++) {
                    ENTRY(out, r, c) = dot(&ENTRY(a, r, 0), &ENTRY(a, c, 0), a.columns);
                    ENTRY(out, c, r) = ENTRY(out, r, c);
                }
            }
        } else {
            diagonal_block(out, a, room,
                           packed(room + GRAM_STRIP * DEPTH, side, round_up(side, LANES)));
        }
    }
    isvd_free(room);
    return 0;
}
