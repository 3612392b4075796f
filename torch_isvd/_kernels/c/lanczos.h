/* Lanczos steps with no Python between their parts, for real and complex blocks. A step is
 * `Lanczos._add` and the first rounds of `extend`, made of the same kernels. */

/* Fills the new columns of the core from its new rows, which begin at `start`. */
static void mirror_new_rows(Operand core, Index start, Index planes) {
    View whole = planes == 2 ? complex_matrix_of(&core, 0) : matrix_of(&core, 0);
    View rows = columns_of(rows_of(whole, start, core.rows), 0, start);
    View columns = rows_of(columns_of(whole, start, core.rows), 0, start);
    if (planes == 2) {
        copy_adjoint(columns, rows);
    } else {
        copy(columns, transposed(rows), 1);
    }
}

/* All of one step but its product with A. */
static int lanczos_step(const Job *job, Index begin, Index end) {
    const LanczosArguments *args = &job->lanczos;
    Index planes = args->is_complex ? 2 : 1;
    Index width = args->product.rows;
    Index length = args->product.columns;
    Index size = args->basis.rows;
    Index first = (Index)args->first;
    real *start = allocate(planes * width * (length + size + width));
    if (!start) {
        return OUT_OF_MEMORY;
    }
    real *room = start;
    Operand projected = take_block(&room, width, length, planes);
    Operand weights = take_block(&room, width, size, planes);
    Operand factor = take_block(&room, width, width, planes);
    int status = 0;
    for (Index task = begin; task < end; task++) {
        Operand next = one_of(args->next, task, planes);
        Operand remainder = one_of(args->remainder, task, planes);
        Operand core = one_of(args->core, task, planes);
        Operand basis = one_of(args->basis, task, planes);
        for (Index r = size - width; r < size; r++) {
            memset(corner_of(core, planes, r, size, 0).data, 0,
                   (size_t)(planes * first) * sizeof(real));
        }
        status |= project(remainder, corner_of(core, planes, size - width, size, first),
                          one_of(args->product, task, planes),
                          corner_of(basis, planes, first, size, 0), planes);
        mirror_new_rows(core, size - width, planes);
        status |= orthonormalize_one(next, factor, remainder, planes);
        int is_kept = 0;
        for (int round = 0; round < PROJECTIONS && !is_kept; round++) {
            status |= project(projected, weights, next, basis, planes);
            status |= orthonormalize_one(next, factor, projected, planes);
            is_kept = 1;
            for (Index r = 0; r < width; r++) {
                real kept = ((real *)factor.data)[planes * r * (width + 1)];
                is_kept &= !(kept < args->least_kept);
                status |= kept < LOST_ROW ? SOME_FAILED : 0;
            }
        }
        status |= is_kept ? 0 : SOME_FAILED;
    }
    isvd_free(start);
    return status;
}

/* Replaces `product`, which holds the partial results of `job`, by their sums. Those go in `room`,
 * which is followed by a row of ones. */
static int sum_parts(Job job, Operand *product, real *room, Index planes) {
    Index length = planes * product->batch_step;
    Index parts = job.parts;
    job.kernel = multiply_number;
    job.multiply = (MultiplyArguments){
        .out = {room, 1, length, length, length, 1},
        .block = {room + job.batch * length, 1, parts, 0, parts, 1},
        .a = {product->data, parts, length, parts * length, length, 1},
    };
    if (parts == 2) { /* Waking the threads would take longer. */
        job.workers = job.parts = 1;
    }
    product->data = room;
    return isvd_run(&job);
}

/* The step that brings the basis of `count` matrices, from number `first` on, to `size` rows. */
static int step_with_product(const Job *job, Index first, Index count, Index size, Operand block,
                             real *partial) {
    const LanczosRunArguments *args = &job->lanczos_run;
    Stored stored = stored_as(args->entries, &args->a);
    Index planes = is_complex(stored) ? 2 : 1;
    Index bytes = is_half(stored) ? 2 : planes * (Index)sizeof(real);
    Index start = size - block.rows;
    Operand basis = corner_of(one_of(args->basis, first, planes), planes, 0, size, 0);
    Operand core = corner_of(one_of(args->core, first, planes), planes, 0, size, 0);
    Operand images = one_of(args->images, first, planes);
    Operand newest = corner_of(basis, planes, start, size, 0);
    Operand product = {partial,       block.rows, block.columns, block.rows * block.columns,
                       block.columns, 1};
    for (Index i = 0; i < count; i++) {
        for (Index r = 0; r < block.rows; r++) {
            memcpy(corner_of(one_of(newest, i, planes), planes, r, r, 0).data,
                   corner_of(one_of(block, first + i, planes), planes, r, r, 0).data,
                   (size_t)(planes * block.columns) * sizeof(real));
        }
    }
    Job inner = {.kernel = (Index)args->kernel,
                 .is_double = IS_DOUBLE,
                 .threads = job->threads,
                 .workers = (Index)args->workers,
                 .batch = count,
                 .parts = (Index)args->parts,
                 .grain = 1};
    inner.twice = (TwiceArguments){
        .out = product,
        .block = newest,
        .a = from_matrix(args->a, first, bytes),
        .scale = one_of(args->scale, first, 1),
        .image = images.data ? corner_of(images, planes, start, size, 0) : images,
        .entries = args->entries,
    };
    int status = isvd_run(&inner);
    if (inner.parts > 1) {
        real *sums = partial + count * inner.parts * planes * product.batch_step;
        status |= sum_parts(inner, &product, sums, planes);
    }
    core.columns = size;
    inner.kernel = lanczos_step_number;
    inner.parts = 1;
    inner.lanczos = (LanczosArguments){
        .next = one_of(args->next, first, planes),
        .remainder = one_of(args->remainder, first, planes),
        .core = core,
        .product = product,
        .basis = basis,
        .is_complex = planes == 2,
        .least_kept = args->least_kept,
    };
    return status ? status : isvd_run(&inner);
}

/* If a product has several workers, this runs on the calling thread and starts them. Otherwise each
 * matrix takes all its steps at once, and stays in the cache for them. It stops at any failure. */
static int lanczos_run(const Job *job, Index begin, Index end) {
    const LanczosRunArguments *args = &job->lanczos_run;
    Index group = args->workers > 1 ? end - begin : 1;
    Index planes = is_complex(stored_as(args->entries, &args->a)) ? 2 : 1;
    Index width = args->block.rows;
    Index parts = (Index)args->parts;
    Index room = group * (parts + (parts > 1)) * planes * width * args->block.columns;
    real *partial = allocate(room + parts);
    int status = partial ? 0 : OUT_OF_MEMORY;
    for (Index part = 0; partial && part < parts; part++) {
        partial[room + part] = 1;
    }
    for (; begin < end && !status; begin += group) {
        Operand block = args->block;
        for (Index left = (Index)args->steps - 1; left >= 0 && !status; left--) {
            status = step_with_product(job, begin, group, args->basis.rows - left * width, block,
                                       partial);
            block = args->next;
        }
    }
    isvd_free(partial);
    return status;
}
