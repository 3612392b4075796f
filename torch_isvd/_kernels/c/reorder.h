/* The last step of a pivoted layer, which takes PyTorch three passes and a slow gather. */

/* out = [left, right][:, order] + bias. A task is one of `parts` runs of rows. It fails, and writes
 * nothing, if an index is out of range. */
static int reorder(const Job *job, Index begin, Index end) {
    const ReorderArguments *args = &job->reorder;
    const int32_t *order = args->order.data;
    const real *bias = args->bias.data;
    View out = matrix_of(&args->out, 0);
    View left = matrix_of(&args->left, 0);
    View right = matrix_of(&args->right, 0);
    for (Index c = 0; c < out.columns; c++) {
        if (order[c] < 0 || order[c] >= out.columns) {
            return SOME_FAILED;
        }
    }
    real *joined = allocate(out.columns);
    if (!joined) {
        return OUT_OF_MEMORY;
    }
    for (Index r = out.rows * begin / job->parts; r < out.rows * end / job->parts; r++) {
        real *row = &ENTRY(out, r, 0);
        memcpy(joined, &ENTRY(left, r, 0), (size_t)left.columns * sizeof(real));
        memcpy(joined + left.columns, &ENTRY(right, r, 0), (size_t)right.columns * sizeof(real));
        UNROLLED
        for (Index c = 0; c < out.columns; c++) {
            row[c] = joined[order[c]];
        }
        for (Index c = 0; bias && c < out.columns; c += LANES) {
            Index count = out.columns - c;
            store_up_to(row + c, load_up_to(row + c, count) + load_up_to(bias + c, count), count);
        }
    }
    isvd_free(joined);
    return 0;
}
