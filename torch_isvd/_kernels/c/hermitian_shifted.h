/* `solve_shifted` for Hermitian matrices. The rows of x and of the matrix are interleaved.
 *
 * Between the two transformations the system is real, so `solve_rows` takes the real parts and
 * the imaginary parts in turn. */
static int hermitian_solve_shifted(const Job *job, Index begin, Index end) {
    const ShiftedArguments *args = &job->shifted;
    Index side = args->matrix.rows;
    GO_NARROWER_IF(side < WIDE_COMPLEX_SIDE);
    Reduction q = allocate_reduction_for(&args->matrix, WITH_STRIPS | WITH_RESULT);
    vec *z = (vec *)allocate(2 * side * LANES);
    int status = q.work && z ? 0 : OUT_OF_MEMORY;
    for (Index task = begin; task < end && !status; task++) {
        reduce_any(&q, matrix_of(&args->matrix, task));
        Reduction tridiagonal = q;
        tridiagonal.reflectors = NULL;
        for (Index first = 0; first < args->x.rows; first += LANES) {
            View rows = rows_of(matrix_of(&args->x, task), first, LANES);
            real *shifts = matrix_of(&args->shifts, task).data + first;
            real *margins = matrix_of(&args->margins, task).data + first;
            real spare[LANES]; /* Both solves must raise the shifts from the same start. */
            memcpy(spare, shifts, (size_t)rows.rows * sizeof(real));
            pack((real *)z, rows);
            reflect_complex(&q, (Complex *)z, 1);
            for (int plane = 0; plane < 2; plane++) {
                View parts = {(real *)(z + plane), rows.rows, side, 1, 2 * LANES};
                solve_rows(&tridiagonal, parts, plane ? shifts : spare, margins,
                           (real)args->growth);
            }
            reflect_complex(&q, (Complex *)z, 0);
            copy(rows, in_lanes(z, rows.rows, 2 * side), 1);
        }
    }
    isvd_free(q.work);
    isvd_free(z);
    return status;
}
