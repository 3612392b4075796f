/* Eigenproblems of up to 8 x 8 by cyclic Jacobi rotations, with one matrix in each vector lane. */

INLINE void rotate(vec *x, vec *y, vec cosine, vec sine) {
    vec first = *x;
    *x = cosine * first - sine * *y;
    *y = sine * first + cosine * *y;
}

/* Leaves the eigenvalues on the diagonal of `a`, and the eigenvectors in the rows of `vectors`. */
static void diagonalize(Index side, vec a[][SMALL_SIDE], vec vectors[][SMALL_SIDE]) {
    for (Index r = 0; r < side; r++) {
        for (Index c = 0; c < side; c++) {
            vectors[r][c] = splat(r == c);
        }
    }
    int moved = 1;
    for (int sweep = 0; moved && sweep < MAX_SWEEPS; sweep++) {
        moved = 0;
        for (Index p = 0; p < side; p++) {
            for (Index q = p + 1; q < side; q++) {
                /* Lanes that have converged are left alone, so that no matrix affects another. */
                mask active = absolute(a[p][q]) > splat(EPS / 8);
                if (!any(active)) {
                    continue;
                }
                moved = 1;
                vec coupling = 2 * a[p][q];
                vec gap = a[q][q] - a[p][p];
                vec root = square_roots(gap * gap + coupling * coupling);
                vec tangent = coupling / (gap + choose(gap < splat(0), -root, root));
                tangent = choose(active, tangent, splat(0));
                vec cosine = 1 / square_roots(1 + tangent * tangent);
                vec sine = tangent * cosine;
                a[p][p] -= tangent * a[p][q];
                a[q][q] += tangent * a[p][q];
                a[p][q] = choose(active, splat(0), a[p][q]);
                a[q][p] = a[p][q];
                for (Index r = 0; r < side; r++) {
                    rotate(&vectors[p][r], &vectors[q][r], cosine, sine);
                    if (r == p || r == q) {
                        continue;
                    }
                    rotate(&a[p][r], &a[q][r], cosine, sine);
                    a[r][p] = a[p][r];
                    a[r][q] = a[q][r];
                }
            }
        }
    }
}

/* Lane i of `to` receives matrix `first + i` of an operand, for i below `lanes`. */
INLINE void load_lanes(vec to[][SMALL_SIDE], const Operand *x, Index first, Index lanes) {
    View a = matrix_of(x, first);
    Index step = x->batch_step;
    for (Index r = 0; r < a.rows; r++) {
        for (Index c = 0; c < a.columns; c++) {
            vec entry = {0}; /* Spare lanes repeat the last matrix. */
            for (int lane = 0; lane < LANES; lane++) {
                entry[lane] = (&ENTRY(a, r, c))[least(lane, lanes - 1) * step];
            }
            to[r][c] = entry;
        }
    }
}

/* As `eigh`, without `kept`. It cannot fail. */
static int small_eigh(const Job *job, Index begin, Index end) {
    const EighArguments *args = &job->eigh;
    Index side = args->matrix.rows;
    vec a[SMALL_SIDE][SMALL_SIDE], vectors[SMALL_SIDE][SMALL_SIDE];
    for (; begin < end; begin += LANES) {
        Index lanes = least(LANES, end - begin);
        vec size = splat(TINY);
        vec nans = {0}; /* NaN where a matrix is not finite, and 0 elsewhere. */
        load_lanes(a, &args->matrix, begin, lanes);
        for (Index r = 0; r < side; r++) {
            for (Index c = 0; c <= r; c++) {
                size = larger(size, absolute(a[r][c]));
                nans += 0 * a[r][c];
            }
        }
        for (Index r = 0; r < side; r++) {
            for (Index c = 0; c <= r; c++) {
                a[r][c] = choose(nans == splat(0), a[r][c] / size, splat(0));
                a[c][r] = a[r][c];
            }
        }
        diagonalize(side, a, vectors);
        for (Index r = 0; r < side; r++) {
            mask place = {0}; /* In descending order. */
            for (Index other = 0; other < side; other++) {
                place -= other < r ? a[other][other] >= a[r][r] : a[other][other] > a[r][r];
            }
            vec value = a[r][r] * size + nans;
            for (int lane = 0; lane < lanes; lane++) {
                View values = matrix_of(&args->values, begin + lane);
                View out = matrix_of(&args->vectors, begin + lane);
                if (place[lane] < values.columns) {
                    values.data[place[lane]] = value[lane];
                }
                for (Index c = 0; c < side && place[lane] < out.rows; c++) {
                    ENTRY(out, place[lane], c) = vectors[r][c][lane];
                }
            }
        }
    }
    return 0;
}
