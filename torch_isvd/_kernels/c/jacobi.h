/* Eigenproblems of up to 8 x 8 by cyclic Jacobi rotations, with one matrix in each vector lane. */

enum { SMALL_SIDE = 8, MAX_SWEEPS = 16 }; /* Convergence is quadratic: about 5 sweeps do. */

INLINE void rotate(vec *x, vec *y, vec cosine, vec sine) {
    vec first = *x;
    *x = cosine * first - sine * *y, *y = sine * first + cosine * *y;
}

/* Leaves the eigenvalues on the diagonal of `a`, and the eigenvectors in the rows of `vectors`. */
static void diagonalize(Index side, vec a[][SMALL_SIDE], vec vectors[][SMALL_SIDE]) {
    for (Index r = 0; r < side; r++)
        for (Index c = 0; c < side; c++) vectors[r][c] = splat(r == c);
    for (int sweep = 0, moved = 1; moved && sweep < MAX_SWEEPS; sweep++) {
        moved = 0;
        for (Index p = 0; p < side; p++)
            for (Index q = p + 1; q < side; q++) {
                /* Lanes that have converged stand still, so that batch mates change nothing. */
                mask active = absolute(a[p][q]) > splat(EPS / 8);
                if (!any(active)) continue;
                moved = 1;
                vec coupling = 2 * a[p][q], gap = a[q][q] - a[p][p];
                vec root = square_roots(gap * gap + coupling * coupling);
                vec tangent = coupling / (gap + choose(gap < splat(0), -root, root));
                tangent = choose(active, tangent, splat(0));
                vec cosine = 1 / square_roots(1 + tangent * tangent), sine = tangent * cosine;
                a[p][p] -= tangent * a[p][q], a[q][q] += tangent * a[p][q];
                a[p][q] = a[q][p] = choose(active, splat(0), a[p][q]);
                for (Index r = 0; r < side; r++) {
                    rotate(&vectors[p][r], &vectors[q][r], cosine, sine);
                    if (r == p || r == q) continue;
                    rotate(&a[p][r], &a[q][r], cosine, sine);
                    a[r][p] = a[p][r], a[r][q] = a[q][r];
                }
            }
    }
}

/* Lane i of `to` receives matrix `first + i` of an operand, for i below `lanes`. */
INLINE void load_lanes(vec to[][SMALL_SIDE], const Job *job, int operand, Index first, Index lanes) {
    View a = matrix_of(job, operand, first);
    Index step = job->operands[operand].batch_step;
    for (Index r = 0; r < a.rows; r++)
        for (Index c = 0; c < a.columns; c++) {
            vec entry; /* Spare lanes repeat the last matrix. */
            for (int lane = 0; lane < LANES; lane++) entry[lane] = (&ENTRY(a, r, c))[least(lane, lanes - 1) * step];
            to[r][c] = entry;
        }
}

/* As `eigh`, without KEPT. It cannot fail. */
static int small_eigh(const Job *job, Index begin, Index end) {
    Index side = job->operands[MATRIX].rows;
    vec a[SMALL_SIDE][SMALL_SIDE], vectors[SMALL_SIDE][SMALL_SIDE];
    for (; begin < end; begin += LANES) {
        Index lanes = least(LANES, end - begin);
        vec size = splat(TINY), poison = {0};
        load_lanes(a, job, MATRIX, begin, lanes);
        for (Index r = 0; r < side; r++)
            for (Index c = 0; c <= r; c++) size = larger(size, absolute(a[r][c])), poison += 0 * a[r][c];
        for (Index r = 0; r < side; r++)
            for (Index c = 0; c <= r; c++)
                a[r][c] = a[c][r] = choose(poison == splat(0), a[r][c] / size, splat(0));
        diagonalize(side, a, vectors);
        for (Index r = 0; r < side; r++) {
            mask place = {0}; /* In descending order. */
            for (Index other = 0; other < side; other++)
                place -= other < r ? a[other][other] >= a[r][r] : a[other][other] > a[r][r];
            vec value = a[r][r] * size + poison;
            for (int lane = 0; lane < lanes; lane++) {
                View values = matrix_of(job, VALUES, begin + lane), out = matrix_of(job, VECTORS, begin + lane);
                if (place[lane] < values.columns) values.data[place[lane]] = value[lane];
                for (Index c = 0; c < side && place[lane] < out.rows; c++)
                    ENTRY(out, place[lane], c) = vectors[r][c][lane];
            }
        }
    }
    return 0;
}
