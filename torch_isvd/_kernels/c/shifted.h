/* Systems (shift - G) x = b for a symmetric G, through its tridiagonal form. */

/* z = (shift - size * T)⁻¹ z in each lane. Until the shift exceeds the eigenvalues by its margin,
 * it is first multiplied by `growth`, in place. */
static void solve_raised(const Tridiagonal *t, vec *shift, vec margin, real growth, vec *z) {
    /* A matrix far below the shift would make that overflow in its own units. */
    vec size = *t->size;
    vec ceiling = splat(1 / (EPS * EPS));
    mask near = (*shift / size < ceiling) & (margin > splat(0));
    vec own = choose(near, *shift / size, ceiling);
    margin = choose(near, margin / size, splat(0));
    for (;;) {
        vec probe = own - margin;
        mask above;
        count_above(t, 1, &probe, &above);
        mask low = (above > (mask){0}) & (own > splat(TINY)) & (own < ceiling);
        if (!any(low)) {
            break;
        }
        own = choose(low, own * growth, own);
        *shift = choose(low, *shift * growth, *shift);
    }
    vec factor = own / *shift + 0 * size;
    solve(t, own, z);
    for (Index i = 0; i < t->side; i++) {
        z[i] *= factor;
    }
}

/* `solve_raised` for each row of x, with its own shift and margin, and the matrix in `q`. */
static void solve_rows(Reduction *q, View x, real *shifts, const real *margins, real growth) {
    bound(&q->t);
    for (Index first = 0; first < x.rows; first += LANES) {
        View rows = rows_of(x, first, LANES);
        vec shift = load_some(shifts + first, rows.rows);
        vec *z = to_lanes(q, rows);
        shift = choose(shift == splat(0), splat(1), shift); /* The spare lanes. */
        reflect(q, z, 1);
        solve_raised(&q->t, &shift, load_some(margins + first, rows.rows), growth, z);
        reflect(q, z, 0);
        store_some(shifts + first, shift, rows.rows);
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
    isvd_free(q.work);
    return 0;
}
