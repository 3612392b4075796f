/* The derivative's systems, through householder.h. */

/* x[j] = (shifts[j] - G)⁻¹ x[j] for the G in `q`. Until a shift exceeds G's eigenvalues by its
 * margin, it is first multiplied by `growth`. Both x and the shifts change in place. */
static void solve_rows(Reduction *q, View x, real *given, const real *wanted, real growth) {
    /* A G far below the shifts would make them overflow in its own units. */
    real size = (*q->t.size)[0];
    real ceiling = 1 / (EPS * EPS);
    bound(&q->t);
    for (Index first = 0; first < x.rows; first += LANES) {
        View rows = rows_of(x, first, LANES);
        vec unscaled = splat(1);
        vec margins = {0};
        for (int lane = 0; lane < rows.rows; lane++) {
            unscaled[lane] = given[first + lane];
            margins[lane] = wanted[first + lane];
        }
        mask near = (unscaled / size < splat(ceiling)) & (margins > splat(0));
        mask above;
        vec shifts = choose(near, unscaled / size, splat(ceiling));
        margins = choose(near, margins / size, splat(0));
        for (;;) {
            vec probe = shifts - margins;
            count_above(&q->t, 1, &probe, &above);
            mask low = (above > (mask){0}) & (shifts > splat(TINY)) & (shifts < splat(ceiling));
            if (!any(low)) {
                break;
            }
            shifts = choose(low, shifts * growth, shifts);
            unscaled = choose(low, unscaled * growth, unscaled);
        }
        vec *z = to_lanes(q, rows);
        vec factors = shifts / unscaled + 0 * size;
        reflect(q, z, 1);
        solve(&q->t, shifts, z);
        reflect(q, z, 0);
        for (Index i = 0; i < q->side; i++) {
            z[i] *= factors;
        }
        for (int lane = 0; lane < rows.rows; lane++) {
            given[first + lane] = unscaled[lane];
        }
        from_lanes(q, rows, 1);
    }
}

/* `solve_rows` for each matrix. */
static int solve_shifted(const Job *job, Index begin, Index end) {
    const ShiftedArguments *args = &job->shifted;
    GO_NARROWER_IF(args->matrix.rows < WIDE_SIDE);
    Reduction q = allocate_reduction(args->matrix.rows, WITH_STRIPS | WITH_RESULT);
    if (!q.work) {
        return OUT_OF_MEMORY;
    }
    for (Index task = begin; task < end; task++) {
        reduce(&q, matrix_of(&args->matrix, task));
        solve_rows(&q, matrix_of(&args->x, task), matrix_of(&args->shifts, task).data,
                   matrix_of(&args->margins, task).data, (real)args->growth);
    }
    free(q.work);
    return 0;
}

/* The next `rows` x `columns` of `room`. */
INLINE View take(real **room, Index rows, Index columns) {
    *room += rows * columns;
    return packed(*room - rows * columns, rows, columns);
}

/* The direct solve of _derivative/tail.py in one call, which spares small matrices dozens of ops.
 * A is at least as wide as it is tall. */
static int solve_discarded(const Job *job, Index begin, Index end) {
    const DiscardedArguments *args = &job->discarded;
    Index rank = args->x.rows;
    Index m = args->a.rows;
    Index n = args->a.columns;
    GO_NARROWER_IF(n < WIDE_ROW);
    Reduction q = allocate_reduction(m, WITH_STRIPS | WITH_RESULT);
    real *start = allocate(m * (2 * n + m) + rank * (m + 2 * n + 3));
    int status = q.work && start ? 0 : OUT_OF_MEMORY;
    real growth = (real)args->growth;
    real zero = (real)args->zero;
    real tie = (real)args->tie;
    for (Index task = begin; task < end && !status; task++) {
        real *room = start;
        View D = take(&room, m, n);
        View Dt = take(&room, n, m);
        View G = take(&room, m, m);
        View x = take(&room, rank, m);
        View y = take(&room, rank, n);
        View SVh = take(&room, rank, n);
        real *sizes = room;
        real *shifts = room + rank;
        real *margins = room + 2 * rank;
        View S = matrix_of(&args->s, task);
        real shrink = 1 / (*S.data < TINY ? TINY : *S.data);
        copy(x, matrix_of(&args->b, task), 1);
        copy(y, matrix_of(&args->c, task), 1);
        copy(SVh, matrix_of(&args->vh, task), 1);
        copy(D, matrix_of(&args->a, task), shrink);
        for (Index j = 0; j < rank; j++) {
            real share = ENTRY(S, 0, j) * shrink;
            real value = share <= zero ? 1 : share;
            real size = largest_of(&ENTRY(x, j, 0), m) + largest_of(&ENTRY(y, j, 0), n) + TINY;
            rescale(&ENTRY(x, j, 0), m, value / size);
            rescale(&ENTRY(y, j, 0), n, 1 / size);
            rescale(&ENTRY(SVh, j, 0), n, share);
            sizes[j] = share <= zero ? 0 : size;
            shifts[j] = value * value;
            margins[j] = 2 * value * (zero + tie * value);
        }
        accumulate(D, transposed(matrix_of(&args->uh, task)), SVh, -1);
        copy(Dt, transposed(D), 1);
        clear(G);
        for (Index d = 0; d < n; d += DEPTH) {
            accumulate(G, columns_of(D, d, DEPTH), rows_of(Dt, d, DEPTH), 1);
            accumulate(x, columns_of(y, d, DEPTH), rows_of(Dt, d, DEPTH), 1);
        }
        reduce(&q, G);
        solve_rows(&q, x, shifts, margins, growth);
        accumulate(y, x, D, 1);
        for (Index j = 0; j < rank; j++) {
            rescale(&ENTRY(x, j, 0), m, sizes[j]);
            rescale(&ENTRY(y, j, 0), n, sizes[j] / SQRT(shifts[j]));
        }
        copy(matrix_of(&args->x, task), x, 1);
        copy(matrix_of(&args->y, task), y, 1);
    }
    free(q.work);
    free(start);
    return status;
}

INLINE void store_lanes(const Operand *x, Index first, Index lanes, Index row, const vec *from,
                        vec factor) {
    for (int lane = 0; lane < lanes; lane++) {
        View to = matrix_of(x, first + lane);
        for (Index c = 0; c < to.columns; c++) {
            ENTRY(to, row, c) = from[c][lane] * factor[lane];
        }
    }
}

/* As `solve_discarded`, for sides of up to 8, with one matrix in each lane. */
static int small_solve_discarded(const Job *job, Index begin, Index end) {
    const DiscardedArguments *args = &job->discarded;
    typedef vec Small[SMALL_SIDE][SMALL_SIDE];
    Index rank = args->x.rows;
    Index m = args->a.rows;
    Index n = args->a.columns;
    real growth = (real)args->growth;
    real zero = (real)args->zero;
    real tie = (real)args->tie;
    Small x, y, Uh, Vh, S, D, G, vectors;
    for (; begin < end; begin += LANES) {
        Index lanes = least(LANES, end - begin);
        load_lanes(x, &args->b, begin, lanes);
        load_lanes(y, &args->c, begin, lanes);
        load_lanes(Uh, &args->uh, begin, lanes);
        load_lanes(Vh, &args->vh, begin, lanes);
        load_lanes(S, &args->s, begin, lanes);
        load_lanes(D, &args->a, begin, lanes);
        vec shrink = 1 / larger(S[0][0], splat(TINY));
        vec size = splat(TINY);
        vec top = {0};
        for (Index r = 0; r < m; r++) {
            for (Index c = 0; c < n; c++) {
                for (Index j = 0; j < rank; j++) {
                    D[r][c] -= Uh[j][r] * S[0][j] * Vh[j][c];
                }
                D[r][c] *= shrink;
            }
            for (Index c = 0; c <= r; c++) {
                G[r][c] = lanes_dot(D[r], D[c], n);
            }
            size = larger(size, G[r][r]);
        }
        for (Index r = 0; r < m; r++) {
            for (Index c = 0; c <= r; c++) {
                G[r][c] /= size;
                G[c][r] = G[r][c];
            }
        }
        diagonalize(m, G, vectors);
        for (Index r = 0; r < m; r++) {
            G[r][r] *= size;
            top = larger(top, G[r][r]);
        }
        for (Index j = 0; j < rank; j++) {
            mask is_zero = S[0][j] * shrink <= splat(zero);
            vec value = choose(is_zero, splat(1), S[0][j] * shrink);
            vec shift = value * value;
            vec margin = 2 * value * (zero + tie * value);
            vec scale = splat(TINY);
            vec weights[SMALL_SIDE];
            while (any(shift < top + margin)) {
                shift = choose(shift < top + margin, shift * growth, shift);
            }
            for (Index r = 0; r < m; r++) {
                scale = larger(scale, absolute(x[j][r]));
            }
            for (Index c = 0; c < n; c++) {
                scale = larger(scale, absolute(y[j][c]));
            }
            for (Index c = 0; c < n; c++) {
                y[j][c] /= scale;
            }
            for (Index r = 0; r < m; r++) {
                x[j][r] = x[j][r] / scale * value + lanes_dot(y[j], D[r], n);
            }
            for (Index i = 0; i < m; i++) {
                weights[i] = lanes_dot(x[j], vectors[i], m) / (shift - G[i][i]);
            }
            for (Index r = 0; r < m; r++) {
                x[j][r] = splat(0);
                for (Index i = 0; i < m; i++) {
                    x[j][r] += weights[i] * vectors[i][r];
                }
                for (Index c = 0; c < n; c++) {
                    y[j][c] += x[j][r] * D[r][c];
                }
            }
            scale = choose(is_zero, splat(0), scale);
            store_lanes(&args->x, begin, lanes, j, x[j], scale);
            store_lanes(&args->y, begin, lanes, j, y[j], scale / square_roots(shift));
        }
    }
    return 0;
}
