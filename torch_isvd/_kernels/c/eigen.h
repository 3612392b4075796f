/* The leading eigenpairs of symmetric matrices, one matrix at a time. */

enum { MAX_ROUNDS = 5 }; /* Of inverse iteration. Two are the rule; a cluster can take more. */

/* Eigenvalues `first`, `first + 1`, ... in descending order. Three probes give two bits. */
static vec eigenvalues(const Tridiagonal *t, Index first) {
    mask places, above[PROBES];
    for (int lane = 0; lane < LANES; lane++) places[lane] = first + lane;
    vec low = t->low, step = t->high - t->low;
    for (int bits = 0; bits < DIGITS + 2; bits += 2) {
        step /= 4;
        vec probes[PROBES] = {low + step, low + 2 * step, low + 3 * step};
        count_above(t, PROBES, probes, above);
        for (int j = 0; j < PROBES; j++) low = choose(above[j] > places, probes[j], low);
    }
    return low + step / 2;
}

static int are_eigenvectors(const Reduction *q, View vectors, const real *values) {
    for (Index first = 0; first < vectors.rows; first += LANES) {
        View rows = rows_of(vectors, first, LANES);
        mask passed = is_eigenvector(&q->t, to_lanes(q, rows), load_some(values + first, rows.rows));
        for (int lane = 0; lane < rows.rows; lane++)
            if (!passed[lane]) return 0;
    }
    return 1;
}

/* T's eigenvectors by inverse iteration from the rows of `start`. Returns whether it succeeded.
 * `values[-1]` must be far above the others. */
static int eigenvectors(const Reduction *q, View vectors, const real *values, View start) {
    real rounding = EPS * q->t.norm[0];
    int clustered = 0;
    for (Index r = 1; r < vectors.rows; r++) clustered |= values[r - 1] - values[r] < CLOSE * rounding;
    copy(vectors, start, 1);
    for (int round = 0; round < MAX_ROUNDS; round++) {
        for (Index first = 0; first < vectors.rows; first += LANES) {
            View rows = rows_of(vectors, first, LANES);
            vec shifts = shift_for(&q->t, AT(values + first), AT(values + first - 1)), *z = to_lanes(q, rows);
            for (int repeat = 0; repeat < (clustered ? 1 : 2); repeat++) solve(&q->t, shifts, z);
            from_lanes(q, rows, rounding);
        }
        View dropped = {q->work, vectors.rows, vectors.rows, 0, 1};
        orthonormalize_rows(vectors, dropped, q->work);
        if ((round > 0 || !clustered) && are_eigenvectors(q, vectors, values)) return 1;
    }
    return 0;
}

/* `eigh` on the matrices from `begin` to `end`. If `kept` is not null, it has room for each one's
 * reduction, and holds it already unless `known` is 0. */
static int eigh_each(const Job *job, Index begin, Index end, real *kept, Index known) {
    Index side = job->operands[MATRIX].rows, count = job->operands[VALUES].columns;
    Reduction q = allocate_reduction(side);
    View start = packed(allocate(job->operands[VECTORS].rows * side + count + 2 * LANES), job->operands[VECTORS].rows, side);
    int status = q.strips && start.data ? 0 : OUT_OF_MEMORY;
    for (Index i = 0; !status && i < start.rows * side; i++) start.data[i] = scrambled((uint64_t)i);
    for (Index task = begin; task < end && status != OUT_OF_MEMORY; task++) {
        real *values = start.data + start.rows * side + 1, *out = matrix_of(job, VALUES, task).data;
        if (kept) place_reduction(&q, kept + task * job->operands[KEPT].batch_step);
        if (!known) reduce(&q, matrix_of(job, MATRIX, task));
        bound(&q.t);
        real size = (*q.t.size)[0];
        values[-1] = 2 * q.t.norm[0], AT(values + count) = splat(0);
        for (Index r = 0; r < known; r++) values[r] = size == size ? out[r] / size : 0;
        for (Index first = known; first < count; first += LANES) AT(values + first) = eigenvalues(&q.t, first);
        scaled(out + known, values + known, count - known, size);
        if (!start.rows) continue;
        View vectors = matrix_of(job, VECTORS, task);
        real factor = eigenvectors(&q, vectors, values, start) ? 1 : NAN;
        for (Index first = 0; first < vectors.rows; first += LANES) {
            reflect(&q, to_lanes(&q, rows_of(vectors, first, LANES)), 0);
            from_lanes(&q, rows_of(vectors, first, LANES), factor);
        }
        if (factor != 1) status = SOME_FAILED;
    }
    free(q.strips), free(start.data);
    return status;
}

/* The leading eigenvalues, from the lower triangle, and as many vectors as VECTORS has rows, if it is
 * given. A matrix that is not finite gets NaN values, and one that fails gets NaN vectors.
 * KEPT, if given, carries the work over to a later call, which has the first `numbers[0]` values. */
static int eigh(const Job *job, Index begin, Index end) {
    const Operand *kept = &job->operands[KEPT];
    GO_NARROWER_IF(job->operands[MATRIX].rows < WIDE_SIDE);
    if (kept->data && kept->columns < reduction_room(job->operands[MATRIX].rows)) return OUT_OF_MEMORY;
    return eigh_each(job, begin, end, kept->data, (Index)job->numbers[0]);
}
