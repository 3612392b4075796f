/* The usual start of refinement as one call: two sketches are orthonormalised, and one step of
 * _integrators/kolmogorov_nagumo.py goes from the first basis Q towards the second.
 *
 * That step is C Q + C⁻¹ X, which spans what Q + Y X does for Y = C⁻². Y solves Y = I + X Xᴴ Y².
 * For two sketches X Xᴴ is at most 1/16, so each pass through that equation gains over two bits. */

/* half = -Y / 2, from `squares` = 4 X Xᴴ. `spare` has the same shape. */
static int solve_retraction(Operand half, Operand squares, Operand spare, Index planes) {
    const Operand absent = {0};
    Index length = planes * half.rows * half.rows;
    int status = 0;
    memset(half.data, 0, (size_t)length * sizeof(real));
    for (int pass = 0; pass < DIGITS / 2; pass++) {
        status |= times(spare, half, half, absent, planes);
        status |= times(half, squares, spare, absent, planes);
        for (Index r = 0; r < half.rows; r++) {
            ((real *)half.data)[planes * r * (half.rows + 1)] += 1;
        }
        rescale(half.data, length, -0.5);
    }
    return status;
}

static int average_pair(const Job *job, Index begin, Index end) {
    const AverageArguments *args = &job->average;
    const Operand absent = {0};
    Index planes = args->is_complex ? 2 : 1;
    Index width = args->basis.rows;
    Index length = args->basis.columns;
    real *start = allocate(3 * planes * width * (length + width));
    if (!start) {
        return OUT_OF_MEMORY;
    }
    real *room = start;
    Operand first = take_block(&room, width, length, planes);
    Operand second = take_block(&room, width, length, planes);
    Operand outside = take_block(&room, width, length, planes);
    Operand small = take_block(&room, width, width, planes);
    Operand squares = take_block(&room, width, width, planes);
    Operand half = take_block(&room, width, width, planes);
    const real *last_length = (real *)small.data + planes * (width * width - 1);
    int status = 0;
    for (Index task = begin; task < end; task++) {
        Operand sketches = one_of(args->sketches, task, planes);
        real *score = matrix_of(&args->score, task).data;
        status |=
            orthonormalize_one(first, small, corner_of(sketches, planes, 0, width, 0), planes);
        *score = *last_length;
        status |= orthonormalize_one(second, small,
                                     corner_of(sketches, planes, width, 2 * width, 0), planes);
        *score = *score > *last_length ? *score : *last_length;
        status |= project(outside, small, second, first, planes);
        status |= times_adjoint(small, first, second, planes);
        Operand lifted = second; /* 2 X. */
        status |= times(lifted, small, outside, absent, planes);
        status |= times_adjoint(squares, lifted, lifted, planes);
        status |= solve_retraction(half, squares, small, planes);
        status |= times(outside, half, lifted, first, planes);
        status |= orthonormalize_one(one_of(args->basis, task, planes), small, outside, planes);
    }
    isvd_free(start);
    return status;
}
