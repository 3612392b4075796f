/* The leading eigenpairs of symmetric matrices, through tridiagonal.h. */

enum {
    TIED = 4,        /* Eigenvalues within this many rounding errors share one shift's pull. */
    CLOSE = 1000,    /* Within this many, two iterations in a row would make vectors parallel. */
    ACCEPTED = 12,   /* The largest residual of an eigenvector, in rounding errors. */
    MAX_ROUNDS = 5,  /* Two are the rule; a cluster can take more. */
};

static int are_eigenvectors(const Tridiagonal *t, View vectors, const real *values) {
    for (Index r = 0; r < vectors.rows; r++) {
        real *z = &ENTRY(vectors, r, 0), *residual = t->work, limit = ACCEPTED * EPS * t->norm;
        real *padded = t->work + t->padded + 1; /* With a zero on each side, and whole vectors. */
        memset(padded - 1, 0, (size_t)(t->padded + 2) * sizeof(real));
        scaled(padded, z, t->side, 1);
        for (Index i = 0; i < t->side; i += LANES)
            AT(residual + i) = (AT(t->diagonal + i) - values[r]) * AT(padded + i) +
                               AT(t->beside + i) * AT(padded + i - 1) +
                               AT(t->beside + i + 1) * AT(padded + i + 1);
        if (!(dot(residual, residual, t->side) <= limit * limit)) return 0;
    }
    return 1;
}

/* T's eigenvectors by inverse iteration from the rows of `start`. Returns whether it succeeded. */
static int eigenvectors(const Tridiagonal *t, View vectors, const real *values, View start) {
    real rounding = EPS * t->norm;
    int clustered = 0;
    for (Index r = 1; r < vectors.rows; r++) clustered |= values[r - 1] - values[r] < CLOSE * rounding;
    copy(vectors, start, 1);
    for (int round = 0; round < MAX_ROUNDS; round++) {
        for (Index first = 0; first < vectors.rows; first += LANES) {
            View rows = rows_of(vectors, first, LANES);
            vec shifts = splat(2 * t->norm), *z = to_lanes(t, rows);
            /* A shift inside a tie would favour one of its vectors. Beside it, all grow alike. */
            for (Index r = first; r < first + rows.rows; r++) {
                int tied = r > 0 && values[r - 1] - values[r] < TIED * rounding;
                shifts[r - first] = values[r] + (tied ? TIED * rounding : 0);
            }
            for (int repeat = 0; repeat < (clustered ? 1 : 2); repeat++) solve(t, shifts, z);
            from_lanes(t, rows, rounding);
        }
        View dropped = {t->work, vectors.rows, vectors.rows, 0, 1};
        orthonormalize_rows(vectors, dropped, t->work);
        if ((round > 0 || !clustered) && are_eigenvectors(t, vectors, values)) return 1;
    }
    return 0;
}

/* values, vectors = the leading eigenpairs, from the lower triangle. There may be fewer vectors
 * than values. A matrix that is not finite gets NaN values, and one that fails gets NaN vectors. */
static int eigh(const Job *job, Index begin, Index end) {
    Tridiagonal t = allocate_tridiagonal(job->operands[2].rows);
    View start = packed(allocate(job->operands[1].rows * t.side), job->operands[1].rows, t.side);
    int status = t.diagonal && start.data ? 0 : OUT_OF_MEMORY;
    for (Index i = 0; !status && i < start.rows * t.side; i++) start.data[i] = scrambled((uint64_t)i);
    for (Index task = begin; task < end && status != OUT_OF_MEMORY; task++) {
        View values = matrix_of(job, 0, task), vectors = matrix_of(job, 1, task);
        reduce(&t, matrix_of(job, 2, task));
        for (Index first = 0; first < values.columns; first += LANES) {
            vec found = eigenvalues(&t, first);
            memcpy(values.data + first, &found, (size_t)least(LANES, values.columns - first) * sizeof(real));
        }
        real factor = eigenvectors(&t, vectors, values.data, start) ? 1 : NAN;
        for (Index first = 0; first < vectors.rows; first += LANES) {
            reflect(&t, to_lanes(&t, rows_of(vectors, first, LANES)), 0);
            from_lanes(&t, rows_of(vectors, first, LANES), factor);
        }
        rescale(values.data, values.columns, t.size);
        if (factor != 1) status = SOME_FAILED;
    }
    free(t.diagonal), free(start.data);
    return status;
}
