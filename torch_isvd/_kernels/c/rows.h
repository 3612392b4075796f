/* Work on the rows of a block: Gram-Schmidt with its safeguards, and the sign convention. */

/* Takes from x its parts along `count` rows, and adds their sizes to `weights`. */
INLINE void remove_parts(int count, real *x, View rows, real *weights) {
    real sizes[4];
    dots(count, sizes, x, rows);
    Index i = 0;
    for (; rows.columns <= SHORT_ROW && i < rows.columns; i++) {
        for (int r = 0; r < count; r++) {
            x[i] -= sizes[r] * ENTRY(rows, r, i);
        }
    }
    for (; i + LANES <= rows.columns; i += LANES) {
        vec rest = AT(x + i);
        for (int r = 0; r < count; r++) {
            rest -= sizes[r] * AT(&ENTRY(rows, r, 0) + i);
        }
        AT(x + i) = rest;
    }
    if (i < rows.columns) {
        vec rest = load_some(x + i, rows.columns - i);
        for (int r = 0; r < count; r++) {
            rest -= sizes[r] * load_some(&ENTRY(rows, r, i), rows.columns - i);
        }
        store_some(x + i, rest, rows.columns - i);
    }
    for (int r = 0; r < count; r++) {
        weights[r] += sizes[r];
    }
}

/* Makes x a unit vector orthogonal to `earlier`, and fills in its row of the triangular factor.
 * Returns 0 if nothing but rounding error was left of it. */
static int orthonormalize_row(real *x, View earlier, real *weights) {
    Index length = earlier.columns;
    Index count = earlier.rows;
    real before = dot(x, x, length);
    real unit = 1;
    for (Index r = 0; r <= count; r++) {
        weights[r] = 0;
    }
    if (!(before > SQRT(TINY) && before < 1 / SQRT(TINY))) { /* Its squares leave the range. */
        if ((unit = largest_of(x, length)) < TINY) {
            return 0;
        }
        rescale(x, length, 1 / unit);
        before = dot(x, x, length);
    }
    real after = before;
    real rounding = EPS * EPS * before / 16;
    /* A pass that keeps half of the squared length leaves x orthogonal to working precision. */
    for (int pass = 0; count > 0 && after > rounding && (pass == 0 || after < before / 2); pass++) {
        Index r = 0;
        for (; r + 4 <= count; r += 4) {
            remove_parts(4, x, rows_of(earlier, r, 4), weights + r);
        }
        for (; r < count; r++) {
            remove_parts(1, x, rows_of(earlier, r, 1), weights + r);
        }
        before = after;
        after = dot(x, x, length);
    }
    weights[count] = SQRT(after);
    if (after <= rounding) {
        weights[count] = 0;
    } else {
        rescale(x, length, 1 / weights[count]);
    }
    if (unit != 1) {
        rescale(weights, count + 1, unit);
    }
    return !(after <= rounding);
}

/* `orthonormalize_row`, but a row that depends on the earlier ones is replaced by a random one.
 * `spare` has as much room as `weights`. */
INLINE void orthonormalize_or_replace(real *x, View earlier, real *weights, real *spare) {
    /* A random row fails only if the earlier rows happen to span it. */
    for (uint64_t attempt = 0; !orthonormalize_row(x, earlier, weights); attempt++) {
        for (Index i = 0; i < earlier.columns; i++) {
            x[i] = scrambled((attempt << 56) + ((uint64_t)earlier.rows << 32) + (uint64_t)i);
        }
        weights = spare;
    }
}

/* In place. `factor` may have a row step of 0, to be dropped. `spare` has room for one of its rows.
 */
static void orthonormalize_rows(View block, View factor, real *spare) {
    for (Index r = 0; r < block.rows; r++) {
        orthonormalize_or_replace(&ENTRY(block, r, 0), rows_of(block, 0, r), &ENTRY(factor, r, 0),
                                  spare);
        for (Index c = r + 1; c < block.rows; c++) {
            ENTRY(factor, r, c) = 0;
        }
    }
}

/* basis, factor = the orthonormal rows and the lower triangle with factor @ basis = block.
 * `basis` may be `block`. */
static int orthonormalize(const Job *job, Index begin, Index end) {
    const OrthonormalizeArguments *args = &job->orthonormalize;
    GO_NARROWER_IF(args->basis.columns < WIDE_ROW);
    real *spare = allocate(args->basis.rows);
    if (!spare) {
        return OUT_OF_MEMORY;
    }
    for (Index task = begin; task < end; task++) {
        View basis = matrix_of(&args->basis, task);
        View block = matrix_of(&args->block, task);
        if (block.data != basis.data) {
            copy(basis, block, 1);
        }
        orthonormalize_rows(basis, matrix_of(&args->factor, task), spare);
    }
    isvd_free(spare);
    return 0;
}

/* Turns each row of Uh so that the first of its largest entries is positive, and the same row of
 * Vh with it. Both are changed in place; U receives the transpose of Uh. */
static int fix_signs(const Job *job, Index begin, Index end) {
    const SignArguments *args = &job->signs;
    GO_NARROWER_IF(args->uh.rows <= LANES / 2);
    for (Index task = begin; task < end; task++) {
        View left = matrix_of(&args->uh, task);
        View right = matrix_of(&args->vh, task);
        for (Index r = 0; r < left.rows; r++) {
            real *u = &ENTRY(left, r, 0);
            real largest = largest_of(u, left.columns);
            Index pivot = 0;
            while (pivot + LANES < left.columns &&
                   !any(absolute(AT(u + pivot)) >= splat(largest)) && largest == largest) {
                pivot += LANES;
            }
            while (ABS(u[pivot]) < largest) {
                pivot++;
            }
            if (u[pivot] < 0) {
                rescale(u, left.columns, -1);
                rescale(&ENTRY(right, r, 0), right.columns, -1);
            }
        }
        copy(matrix_of(&args->u, task), transposed(left), 1);
    }
    return 0;
}
