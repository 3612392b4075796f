/* All of a Lanczos step but its product with A, as one call. It is `Lanczos._add` and the first
 * rounds of `extend`, made of the same kernels, for real and complex blocks. */

/* One matrix of an operand, whose entries take `planes` numbers each. */
INLINE Operand one_of(Operand x, Index index, Index planes) {
    x.data = (real *)x.data + planes * index * x.batch_step;
    return x;
}

/* The rows from `top` up to `bottom` of one matrix, from column `left` on. */
INLINE Operand corner_of(Operand x, Index planes, Index top, Index bottom, Index left) {
    x.data = (real *)x.data + planes * (top * x.row_step + left);
    x.rows = bottom - top;
    x.columns -= left;
    return x;
}

/* weights = block @ basisᴴ, and out = block - weights @ basis. */
static int project(Operand out, Operand weights, Operand block, Operand basis, Index planes) {
    Operand adjoint = {basis.data, basis.columns, basis.rows, 0, 1, basis.row_step};
    Job job = {.kernel = multiply_number, .batch = 1, .parts = 1};
    job.multiply = (MultiplyArguments){
        .out = weights, .block = block, .a = adjoint, .entries = planes == 2 ? CONJUGATED : PLAIN};
    int status = multiply(&job, 0, 1);
    job.multiply = (MultiplyArguments){.out = out,
                                       .block = weights,
                                       .a = basis,
                                       .minuend = block,
                                       .entries = planes == 2 ? COMPLEX : PLAIN};
    return status | multiply(&job, 0, 1);
}

static int orthonormalize_one(Operand basis, Operand factor, Operand block, Index planes) {
    Job job = {.batch = 1, .parts = 1, .orthonormalize = {basis, factor, block}};
    job.kernel = planes == 2 ? complex_orthonormalize_number : orthonormalize_number;
    return (planes == 2 ? complex_orthonormalize : orthonormalize)(&job, 0, 1);
}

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

static int lanczos_step(const Job *job, Index begin, Index end) {
    const LanczosArguments *args = &job->lanczos;
    Index planes = args->is_complex ? 2 : 1;
    Index width = args->product.rows;
    Index length = args->product.columns;
    Index size = args->basis.rows;
    Index first = (Index)args->first;
    real *room = allocate(planes * width * (length + size + width));
    if (!room) {
        return OUT_OF_MEMORY;
    }
    Operand projected = {room, width, length, 0, length, 1};
    Operand weights = {room + planes * width * length, width, size, 0, size, 1};
    Operand factor = {room + planes * width * (length + size), width, width, 0, width, 1};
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
    free(room);
    return status;
}
