/* `multiply_twice` for blocks that are no wider than one of the widest float registers.
 *
 * There, loading A's entries one at a time is the limit. So two neighbours are loaded at once, and
 * each row of the other factor has two slots for each of its entries. Along A's contiguous side the
 * slots belong to the two neighbours. Along its other side both hold the same entry. */

static void accumulate_pairs(View out, View a, View b, real sign, Ahead *ahead) {
    if (a.row_step == 2 && b.columns == LANES) {
        strip(1, PAIRED, 1, out, a, b, sign, ahead);
    } else if (a.row_step == 2) {
        strip(2, PAIRED, 1, out, a, b, sign, ahead);
    } else if (b.columns == LANES) {
        strip(1, PAIRED, 0, out, a, b, sign, ahead);
    } else {
        strip(2, PAIRED, 0, out, a, b, sign, ahead);
    }
}

/* out += a @ b. An odd length ends with a pair that overlaps the one before, in an empty slot. */
static void stream_pairs(View out, View a, View b, Ahead *ahead) {
    int is_by_rows = a.column_step == 1;
    View lines = is_by_rows ? a : transposed(a);
    View pairs = {a.data, lines.rows, lines.columns / 2, lines.row_step, 2};
    stream(accumulate_pairs, out, is_by_rows ? pairs : transposed(pairs), b, ahead);
    if (lines.columns % 2 == 0) {
        return;
    }
    View last = {a.data + lines.columns - 2, lines.rows, 1, lines.row_step, 2};
    if (is_by_rows) {
        accumulate_pairs(out, last, rows_of(b, pairs.columns, 1), 1, NULL);
    } else {
        accumulate_pairs(rows_of(out, pairs.columns, 1), transposed(last), b, 1, NULL);
    }
}

/* Cleared room for `length` columns of a block, along the contiguous side if `is_paired`. */
INLINE View slots_for(real *room, Index slots, Index length, int is_paired) {
    View result = packed(room, is_paired ? (length + 1) / 2 : length, slots);
    clear(result);
    return result;
}

/* Where column i of `length` begins. Its entries are two slots apart. */
INLINE real *slot(View slots, Index i, Index length, int is_paired) {
    return is_paired ? &ENTRY(slots, i / 2, i % 2 || i == length - 1) : &ENTRY(slots, i, 0);
}

static void from_slots(View block, View slots, int is_paired) {
    for (Index i = 0; i < block.columns; i++) {
        const real *column = slot(slots, i, block.columns, is_paired);
        for (Index r = 0; r < block.rows; r++) {
            ENTRY(block, r, i) = column[2 * r];
        }
    }
}

/* Scales a product of `length` columns. Unless it `is_paired`, each entry is first made the sum of
 * its two slots. */
static void finish(View slots, Index length, int is_paired, real factor) {
    for (vec *z = (vec *)slots.data; z < (vec *)&ENTRY(slots, slots.rows, 0); z++) {
        if (!is_paired) {
            *z += _mm512_permute_ps(*z, _MM_SHUFFLE(2, 3, 0, 1));
        }
        *z *= factor;
    }
    for (Index i = 0; is_paired && length % 2 && i < slots.columns; i += 2) {
        ENTRY(slots, slots.rows - 1, i) = 0;
    }
}

INLINE int suits_pairs(const Job *job) {
    const TwiceArguments *args = &job->twice;
    const Operand *a = &args->a;
    Index across = a->row_step * a->column_step; /* The step that is not 1. */
    return args->block.rows <= LANES && least(a->rows, a->columns) >= PAIRED_SIDE &&
           least(a->row_step, a->column_step) == 1 && across > 2 && args->entries != INTERLEAVED;
}

static int paired_twice(const Job *job, Index begin, Index end) {
    const TwiceArguments *args = &job->twice;
    Index slots = round_up(2 * args->block.rows, LANES);
    Stored stored = stored_as(args->entries, &args->a);
    Index step = panel_columns(stored, &args->a, job->parts);
    int is_by_columns = args->a.row_step == 1;
    Index blocks = slots * (2 * args->a.rows + step);
    real *room = allocate(blocks + panel_room(stored, args->a.rows, step));
    if (!room) {
        return OUT_OF_MEMORY;
    }
    for (Index task = begin; task < end; task++) {
        Index index = task / job->parts;
        View a = part_of(matrix_of(&args->a, index), task, job->parts);
        View given = matrix_of(&args->block, index);
        View block = slots_for(room, slots, a.rows, is_by_columns);
        View sum = slots_for(room + slots * a.rows, slots, a.rows, is_by_columns);
        for (Index i = 0; i < a.rows; i++) {
            real *column = slot(block, i, a.rows, is_by_columns);
            for (Index r = 0; r < given.rows; r++) {
                column[2 * r] = ENTRY(given, r, i);
            }
        }
        if (!is_by_columns) {
            finish(block, a.rows, 0, 1); /* This fills the second slots. */
        }
        real shrink = 1 / *matrix_of(&args->scale, index).data;
        for (Index start = 0; start < a.columns; start += step) {
            View panel = columns_of(a, start, step);
            View between =
                slots_for(room + 2 * slots * a.rows, slots, panel.columns, !is_by_columns);
            Ahead place;
            Ahead *ahead = next_panel(&place, stored, panel, slots / 2, 2);
            panel = real_panel(stored, panel, room + blocks);
            /* The pair of a lone column begins before it, where a widened panel has padding. */
            for (Index r = 0;
                 is_half(stored) && !is_by_columns && panel.columns == 1 && r < panel.rows; r++) {
                (&ENTRY(panel, r, 0))[-1] = 0;
            }
            stream_pairs(between, transposed(panel), block, ahead);
            finish(between, panel.columns, !is_by_columns, shrink);
            stream_pairs(sum, panel, between, ahead);
            if (args->image.data) {
                from_slots(columns_of(part_of(matrix_of(&args->image, index), task, job->parts),
                                      start, step),
                           between, !is_by_columns);
            }
        }
        finish(sum, a.rows, is_by_columns, shrink);
        from_slots(matrix_of(&args->out, task), sum, is_by_columns);
    }
    isvd_free(room);
    return 0;
}
