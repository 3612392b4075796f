/* rows.h for complex blocks, whose rows are contiguous. */

/* As `orthonormalize`. A row is orthogonal to a complex q if, as a real row, it is orthogonal to q
 * and to i q. Its weights along those two are the real and imaginary parts of the factor's entry.
 */
static int complex_orthonormalize(const Job *job, Index begin, Index end) {
    const OrthonormalizeArguments *args = &job->orthonormalize;
    Index width = 2 * args->basis.rows;
    Index length = 2 * args->basis.columns;
    GO_NARROWER_IF(length < WIDE_ROW);
    Index step = round_up(length, LANES);
    real *room = allocate(width * (step + 1));
    if (!room) {
        return OUT_OF_MEMORY;
    }
    View pairs = {room, width, length, step, 1};
    for (Index task = begin; task < end; task++) {
        View basis = complex_matrix_of(&args->basis, task);
        View factor = as_real(complex_matrix_of(&args->factor, task));
        copy(as_real(basis), as_real(complex_matrix_of(&args->block, task)), 1);
        clear(factor);
        for (Index r = 0; r < basis.rows; r++) {
            orthonormalize_or_replace(&ENTRY(basis, r, 0), rows_of(pairs, 0, 2 * r),
                                      &ENTRY(factor, r, 0), room + width * step);
            to_pairs(rows_of(pairs, 2 * r, 2), rows_of(basis, r, 1), 1);
        }
    }
    isvd_free(room);
    return 0;
}

/* The size of the first of the largest entries among `length` numbers, and where it starts. The
 * squares are taken in units of `unit`. */
static real largest_modulus(const real *z, Index length, real unit, Index *place) {
    vec most = {0};
    mask starts = {0};
    for (Index c = 0; c < length; c += LANES) {
        vec entries = load_up_to(z + c, length - c) * (1 / unit);
        vec neighbours = SHUFFLE(entries, entries, NEIGHBOUR);
        vec squares = entries * entries + neighbours * neighbours;
        mask is_larger = squares > most;
        most = choose(is_larger, squares, most);
        starts = (is_larger & (integer)(c / LANES)) | (~is_larger & starts);
    }
    int best = 0;
    for (int lane = 2; lane < LANES; lane += 2) {
        if (most[lane] > most[best] || (most[lane] == most[best] && starts[lane] < starts[best])) {
            best = lane;
        }
    }
    *place = (Index)starts[best] * LANES + best;
    return SQRT(most[best]) * unit;
}

INLINE void turn_row(real *z, Index length, real cosine, real sine) {
    for (Index c = 0; c < length; c += LANES) {
        vec entries = load_up_to(z + c, length - c);
        store_up_to(z + c, cosine * entries + sine * times_i(entries), length - c);
    }
}

/* As `fix_signs`: the first of the largest entries becomes real and positive, and U is Uhᴴ. */
static int fix_phases(const Job *job, Index begin, Index end) {
    const SignArguments *args = &job->signs;
    Index length = 2 * args->uh.columns;
    GO_NARROWER_IF(length < WIDE_ROW);
    for (Index task = begin; task < end; task++) {
        View left = complex_matrix_of(&args->uh, task);
        View right = complex_matrix_of(&args->vh, task);
        for (Index r = 0; r < left.rows; r++) {
            real *u = &ENTRY(left, r, 0);
            real unit = largest_of(u, length);
            if (!(unit >= TINY)) {
                continue;
            }
            /* Its exponent alone scales the entries without rounding. */
            unit = ((vec)((mask)splat(unit) & (mask)splat(INFINITY)))[0];
            Index pivot, other;
            real size = largest_modulus(u, length, unit, &pivot);
            real cosine = u[pivot] / size;
            real sine = -u[pivot + 1] / size;
            turn_row(u, length, cosine, sine);
            turn_row(&ENTRY(right, r, 0), 2 * right.columns, cosine, sine);
            /* Rounding must leave the pivot real, and still the largest among ties. */
            u[pivot] = largest_modulus(u, length, unit, &other) * (1 + 3 * EPS);
            u[pivot + 1] = 0;
        }
        copy_adjoint(complex_matrix_of(&args->u, task), left);
    }
    return 0;
}
