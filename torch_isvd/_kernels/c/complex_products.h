/* Complex products, each as one real product with A's own memory and a block of twice the rows.
 *
 * If A's rows are contiguous, the planes of a block times A give pairs. If its columns are, pairs
 * give planes. A conjugated A is served by conjugating the block and the result. */

INLINE Operand operand_of(View a) {
    return (Operand){a.data, a.rows, a.columns, 0, a.row_step, a.column_step};
}

/* The real block that stands for `block` in a product with `a`. */
static View real_block(real *room, View block, View a, real sign) {
    View result = packed(room, 2 * block.rows, as_real(a).rows);
    if (has_complex_rows(a)) {
        to_planes(result, block, sign);
    } else {
        to_pairs(result, block, -sign);
    }
    return result;
}

/* Room for two real blocks along A's rows, and for one along this many columns. */
static real *allocate_blocks(const Operand *block, Index columns) {
    return allocate(4 * block->rows * (2 * block->columns + columns));
}

static void subtract_from(View out, View minuend) {
    for (Index r = 0; r < out.rows; r++) {
        for (Index c = 0; c < out.columns; c += LANES) {
            Index left = out.columns - c;
            real *entry = &ENTRY(out, r, c);
            vec first = load_up_to(&ENTRY(minuend, r, c), left);
            store_up_to(entry, first - load_up_to(entry, left), left);
        }
    }
}

/* `multiply`. The rows of all operands but A are contiguous. */
static int multiply_complex(const Job *job, Index begin, Index end) {
    const MultiplyArguments *args = &job->multiply;
    real sign = sign_of(stored_as(args->entries, &args->a));
    real *room = allocate_blocks(&args->block, part_columns(args->a.columns, job->parts));
    int status = room ? 0 : OUT_OF_MEMORY;
    Job inner = {.kernel = job->kernel, .batch = 1, .parts = 1};
    for (Index task = begin; task < end && !status; task++) {
        Index index = task / job->parts;
        View a = part_of(complex_matrix_of(&args->a, index), task, job->parts);
        View out = part_of(complex_matrix_of(&args->out, index), task, job->parts);
        View block = real_block(room, complex_matrix_of(&args->block, index), a, sign);
        View product = packed(&ENTRY(block, block.rows, 0), block.rows, as_real(a).columns);
        inner.multiply = (MultiplyArguments){
            .out = operand_of(product), .block = operand_of(block), .a = operand_of(as_real(a))};
        status |= multiply(&inner, 0, 1);
        if (has_complex_rows(a)) {
            from_pairs(out, product, 1, sign);
        } else {
            from_planes(out, product, sign);
        }
        if (args->minuend.data) {
            View minuend = part_of(complex_matrix_of(&args->minuend, index), task, job->parts);
            subtract_from(as_real(out), as_real(minuend));
        }
    }
    isvd_free(room);
    return status;
}

/* `multiply_twice` or `split_twice`, whichever `real_twice` is. */
static int twice_complex(Kernel *real_twice, const Job *job, Index begin, Index end) {
    const TwiceArguments *args = &job->twice;
    real sign = sign_of(stored_as(args->entries, &args->a));
    Index kept_columns = args->image.data ? part_columns(args->a.columns, job->parts) : 0;
    real *room = allocate_blocks(&args->block, kept_columns);
    int status = room ? 0 : OUT_OF_MEMORY;
    Job inner = {.kernel = job->kernel, .batch = 1, .parts = 1};
    for (Index task = begin; task < end && !status; task++) {
        Index index = task / job->parts;
        View a = part_of(complex_matrix_of(&args->a, index), task, job->parts);
        View block = real_block(room, complex_matrix_of(&args->block, index), a, sign);
        View sum = packed(&ENTRY(block, block.rows, 0), block.rows, block.columns);
        View between = packed(&ENTRY(sum, sum.rows, 0), block.rows, as_real(a).columns);
        inner.twice = (TwiceArguments){
            .out = operand_of(sum),
            .block = operand_of(block),
            .a = operand_of(as_real(a)),
            .scale = operand_of(matrix_of(&args->scale, index)),
            .image = args->image.data ? operand_of(between) : (Operand){0},
            .entries = has_complex_rows(a) ? INTERLEAVED : PLAIN,
        };
        status |= real_twice(&inner, 0, 1);
        if (has_complex_rows(a)) {
            from_planes(complex_matrix_of(&args->out, task), sum, sign);
        } else {
            from_pairs(complex_matrix_of(&args->out, task), sum, -1, -sign);
        }
        if (!args->image.data) {
            continue;
        }
        View image = part_of(complex_matrix_of(&args->image, index), task, job->parts);
        if (has_complex_rows(a)) {
            from_pairs(image, between, 0, sign); /* After `mix_pairs`, the first rows are it. */
        } else {
            from_planes(image, between, sign);
        }
    }
    isvd_free(room);
    return status;
}
