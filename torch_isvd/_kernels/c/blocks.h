/* Calling the other kernels on one real or complex block, whose entries take `planes` numbers each
 * and whose rows are contiguous. */

/* The matrices of an operand from number `index` on, where an entry has this many `bytes`. */
INLINE Operand from_matrix(Operand x, Index index, Index bytes) {
    x.data = x.data ? (char *)x.data + index * x.batch_step * bytes : NULL;
    return x;
}

INLINE Operand one_of(Operand x, Index index, Index planes) {
    return from_matrix(x, index, planes * (Index)sizeof(real));
}

/* The rows from `top` up to `bottom`, from column `left` on. */
INLINE Operand corner_of(Operand x, Index planes, Index top, Index bottom, Index left) {
    x.data = (real *)x.data + planes * (top * x.row_step + left);
    x.rows = bottom - top;
    x.columns -= left;
    return x;
}

/* The next `rows` x `columns` of `room`. */
INLINE Operand take_block(real **room, Index rows, Index columns, Index planes) {
    Operand block = {*room, rows, columns, rows * columns, columns, 1};
    *room += planes * rows * columns;
    return block;
}

static int run_multiply(MultiplyArguments arguments) {
    Job job = {.kernel = multiply_number, .batch = 1, .parts = 1, .multiply = arguments};
    return multiply(&job, 0, 1);
}

/* out = block @ a or, with a minuend, out = minuend - block @ a. */
static int times(Operand out, Operand block, Operand a, Operand minuend, Index planes) {
    return run_multiply((MultiplyArguments){out, block, a, minuend, planes == 2 ? COMPLEX : PLAIN});
}

/* out = block @ aᴴ. */
static int times_adjoint(Operand out, Operand block, Operand a, Index planes) {
    Operand adjoint = {a.data, a.columns, a.rows, 0, 1, a.row_step};
    return run_multiply(
        (MultiplyArguments){out, block, adjoint, {0}, planes == 2 ? CONJUGATED : PLAIN});
}

/* weights = block @ basisᴴ, and out = block - weights @ basis. */
static int project(Operand out, Operand weights, Operand block, Operand basis, Index planes) {
    int status = times_adjoint(weights, block, basis, planes);
    return status | times(out, weights, basis, block, planes);
}

static int orthonormalize_one(Operand basis, Operand factor, Operand block, Index planes) {
    Job job = {.batch = 1, .parts = 1, .orthonormalize = {basis, factor, block}};
    job.kernel = planes == 2 ? complex_orthonormalize_number : orthonormalize_number;
    return (planes == 2 ? complex_orthonormalize : orthonormalize)(&job, 0, 1);
}
