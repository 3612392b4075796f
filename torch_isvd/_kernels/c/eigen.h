/* The leading eigenpairs of symmetric matrices, one matrix at a time: Householder's reduction,
 * bisection, inverse iteration and the back-transformation.
 *
 * Values and vectors go in groups of LANES. A function that takes `part` and `parts` does group
 * `part`, group `part + parts`, and so on. */

/* Eigenvalues `first`, `first + 1`, ... in descending order. Three probes give two bits. */
static vec eigenvalues(const Tridiagonal *t, Index first) {
    mask places, above[PROBES];
    for (int lane = 0; lane < LANES; lane++) {
        places[lane] = first + lane;
    }
    vec low = t->low;
    vec step = t->high - t->low;
    for (int bits = 0; bits < DIGITS + 2; bits += 2) {
        step /= 4;
        vec probes[PROBES] = {low + step, low + 2 * step, low + 3 * step};
        count_above(t, PROBES, probes, above);
        for (int j = 0; j < PROBES; j++) {
            low = choose(above[j] > places, probes[j], low);
        }
    }
    return low + step / 2;
}

/* Finds the values from `known` on: T's go to `q->values`, and the matrix's to the row `out`. */
static void bisect_groups(const Reduction *q, View out, Index known, Index part, Index parts) {
    for (Index first = known + part * LANES; first < out.columns; first += parts * LANES) {
        AT(q->values + first) = eigenvalues(&q->t, first);
        scaled(out.data + first, q->values + first, least(LANES, out.columns - first),
               (*q->t.size)[0]);
    }
}

static int are_eigenvectors(const Reduction *q, View vectors) {
    for (Index first = 0; first < vectors.rows; first += LANES) {
        View rows = rows_of(vectors, first, LANES);
        mask passed =
            is_eigenvector(&q->t, to_lanes(q, rows), load_some(q->values + first, rows.rows));
        for (int lane = 0; lane < rows.rows; lane++) {
            if (!passed[lane]) {
                return 0;
            }
        }
    }
    return 1;
}

/* Whether any two of the first `count` eigenvalues are close. */
static int has_cluster(const Reduction *q, Index count) {
    real rounding = EPS * q->t.norm[0];
    int found = 0;
    for (Index r = 1; r < count; r++) {
        found |= q->values[r - 1] - q->values[r] < CLOSE * rounding;
    }
    return found;
}

/* Fills the rows with the random vectors that inverse iteration starts from. */
static void randomize_groups(View vectors, Index part, Index parts) {
    for (Index first = part * LANES; first < vectors.rows; first += parts * LANES) {
        for (Index r = first; r < least(first + LANES, vectors.rows); r++) {
            for (Index c = 0; c < vectors.columns; c++) {
                ENTRY(vectors, r, c) = scrambled((uint64_t)(r * vectors.columns + c));
            }
        }
    }
}

/* One round of inverse iteration on the rows, without their orthonormalization. */
static void iterate_groups(const Reduction *q, View vectors, Index part, Index parts) {
    int repeats = has_cluster(q, vectors.rows) ? 1 : 2;
    for (Index first = part * LANES; first < vectors.rows; first += parts * LANES) {
        View rows = rows_of(vectors, first, LANES);
        vec shifts = shift_for(&q->t, AT(q->values + first), AT(q->values + first - 1));
        vec *z = to_lanes(q, rows);
        for (int repeat = 0; repeat < repeats; repeat++) {
            solve(&q->t, shifts, z);
        }
        from_lanes(q, rows, EPS * q->t.norm[0]);
    }
}

/* Gram-Schmidt on rows that are mostly orthogonal already. Each block of them is projected as a
 * whole, and then row by row only if that took much from it. `room` holds a block's weights. */
static int orthonormalize_vectors(View vectors, real *room, real *spare) {
    int status = 0;
    for (Index start = 0; start < vectors.rows; start += VECTOR_BLOCK) {
        View block = rows_of(vectors, start, VECTOR_BLOCK);
        View factor = packed(room, block.rows, block.rows);
        orthonormalize_rows(block, factor, spare);
        if (start == 0) {
            continue;
        }
        status |= project(operand_of(block), operand_of(packed(room, block.rows, start)),
                          operand_of(block), operand_of(rows_of(vectors, 0, start)), 1);
        orthonormalize_rows(block, factor, spare);
        int is_kept = 1;
        for (Index r = 0; r < block.rows; r++) {
            is_kept &= 2 * ENTRY(factor, r, r) * ENTRY(factor, r, r) > 1;
        }
        for (Index r = start; r < start + block.rows && !is_kept; r++) {
            orthonormalize_or_replace(&ENTRY(vectors, r, 0), rows_of(vectors, 0, r), room, spare);
        }
    }
    return status;
}

/* After the first round, iterates until the rows are orthonormal eigenvectors of T. If that fails,
 * they become NaN and SOME_FAILED is returned. */
static int converge(const Reduction *q, View vectors) {
    int is_clustered = has_cluster(q, vectors.rows);
    real *room = allocate(VECTOR_BLOCK * vectors.rows);
    int status = room ? SOME_FAILED : OUT_OF_MEMORY;
    for (int round = 0; round < MAX_ROUNDS && status == SOME_FAILED; round++) {
        if (round > 0) {
            iterate_groups(q, vectors, 0, 1);
        }
        status |= orthonormalize_vectors(vectors, room, q->work);
        if ((round > 0 || !is_clustered) && are_eigenvectors(q, vectors)) {
            status &= ~SOME_FAILED;
        }
    }
    if (status) {
        copy(vectors, vectors, NAN);
    }
    isvd_free(room);
    return status;
}

/* Turns eigenvectors of T into those of the matrix. */
static void transform_groups(const Reduction *q, View vectors, Index part, Index parts) {
    for (Index first = part * LANES; first < vectors.rows; first += parts * LANES) {
        View rows = rows_of(vectors, first, LANES);
        if (q->planes == 2) {
            transform_to_complex(q, rows);
        } else {
            reflect(q, to_lanes(q, rows), 0);
            from_lanes(q, rows, 1);
        }
    }
}

/* `eigh` on the matrices from `begin` to `end`. If `is_kept`, each reduction is in `args->kept`,
 * where an earlier job has left it unless `known` is 0. */
static int eigh_each(const EighArguments *args, Index begin, Index end, int is_kept, Index known) {
    Index side = args->matrix.rows;
    Index wanted = args->vectors.rows;
    Reduction q = allocate_reduction_for(&args->matrix, WITH_STRIPS | (is_kept ? 0 : WITH_RESULT));
    View start = packed(allocate(wanted * side), wanted, side);
    int status = q.work && start.data ? 0 : OUT_OF_MEMORY;
    if (!status) {
        randomize_groups(start, 0, 1);
    }
    for (Index task = begin; task < end && status != OUT_OF_MEMORY; task++) {
        if (is_kept) {
            place_reduction(&q, matrix_of(&args->kept, task).data);
        }
        if (!known) {
            reduce_any(&q, matrix_of(&args->matrix, task));
        }
        bound_reduction(&q, !known);
        bisect_groups(&q, matrix_of(&args->values, task), known, 0, 1);
        if (!wanted) {
            continue;
        }
        View vectors = columns_of(matrix_of(&args->vectors, task), 0, side);
        copy(vectors, start, 1);
        iterate_groups(&q, vectors, 0, 1);
        status |= converge(&q, vectors);
        transform_groups(&q, vectors, 0, 1);
    }
    isvd_free(q.work);
    isvd_free(start.data);
    return status;
}

/* The leading eigenvalues, from the lower triangle, and as many vectors as `vectors` has rows. A
 * matrix that is not finite gets NaN values, and one that fails gets NaN vectors. */
static int eigh(const Job *job, Index begin, Index end) {
    const EighArguments *args = &job->eigh;
    GO_NARROWER_IF(is_short(&args->matrix));
    if (args->kept.data &&
        args->kept.columns < planes_of(&args->matrix) * reduction_room(args->matrix.rows)) {
        return OUT_OF_MEMORY;
    }
    return eigh_each(args, begin, end, args->kept.data != NULL, (Index)args->known);
}
