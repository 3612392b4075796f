/* The SVD of small real or complex matrices by one-sided Jacobi rotations, one matrix in each lane.
 *
 * The rows of the wide m x n matrix are rotated in pairs until they are orthogonal, and so are the
 * rows of an identity beside them. A is never squared, so the accuracy is that of LAPACK's SVD. In
 * the end A = Σ σⱼ leftⱼᵀ rightⱼ, with no conjugate, so a tall matrix can simply be transposed. */

typedef struct {
    Index m, n;  /* In numbers: a complex row has twice as many. */
    Index count; /* The rows. */
    vec *rows;   /* Each has n numbers of the matrix, then m of the rotations, then its σ. */
    int parts;
} Rotated;

INLINE vec *right_row(const Rotated *w, Index r) {
    return w->rows + r * (w->n + w->m + 1);
}

INLINE vec *left_row(const Rotated *w, Index r) {
    return right_row(w, r) + w->n;
}

INLINE vec *value_of(const Rotated *w, Index r) {
    return left_row(w, r) + w->m;
}

/* x *= re + i im, for a row of `length` numbers. */
INLINE void turn_lanes(int parts, vec *x, Index length, vec re, vec im) {
    for (Index i = 0; i < length; i += parts) {
        vec first = x[i];
        x[i] = parts == 1 ? re * first : re * first - im * x[i + 1];
        if (parts == 2) {
            x[i + 1] = re * x[i + 1] + im * first;
        }
    }
}

/* The imaginary part of Σ x conj(y). */
INLINE vec imaginary_dot(int parts, const vec *x, const vec *y, Index length) {
    vec sum = {0};
    for (Index i = 0; parts == 2 && i < length; i += 2) {
        sum += x[i + 1] * y[i] - x[i] * y[i + 1];
    }
    return sum;
}

/* Makes two rows orthogonal, unless one has a squared length below `negligible`. Returns whether
 * any lane changed. Lanes that have converged are left alone, so that no matrix affects another. */
INLINE int rotate_pair(int parts, const Rotated *w, vec *x, vec *y, vec negligible) {
    vec first = {0};
    vec second = {0};
    vec coupling = {0};
    for (Index i = 0; i < w->n; i++) {
        first += x[i] * x[i];
        second += y[i] * y[i];
        coupling += x[i] * y[i];
    }
    vec imaginary = imaginary_dot(parts, x, y, w->n);
    vec square = coupling * coupling + imaginary * imaginary;
    mask active = (square > (ORTHOGONAL * EPS) * (ORTHOGONAL * EPS) * first * second) &
                  (first > negligible) & (second > negligible);
    if (!any(active)) {
        return 0;
    }
    if (parts == 2) { /* Turning y makes the coupling real. */
        vec size = square_roots(square);
        vec inverse = 1 / size;
        turn_lanes(2, y, w->n + w->m, choose(active, coupling * inverse, splat(1)),
                   choose(active, imaginary * inverse, splat(0)));
        coupling = size;
    }
    vec gap = second - first;
    vec root = square_roots(gap * gap + 4 * square);
    vec sum = absolute(gap) + root;
    vec scale = 1 / square_roots(2 * root * sum);
    vec cosine = choose(active, sum * scale, splat(1));
    vec sine =
        choose(active, choose(gap < splat(0), -2 * coupling, 2 * coupling) * scale, splat(0));
    for (Index i = 0; i < w->n + w->m; i++) {
        rotate(x + i, y + i, cosine, sine);
    }
    return 1;
}

/* Makes the rows orthogonal, with unit length and in descending order. A negligible row is 0. */
INLINE void rotate_rows(int parts, const Rotated *w, vec negligible) {
    int moved = 1;
    for (int sweep = 0; moved && sweep < MAX_SVD_SWEEPS; sweep++) {
        moved = 0;
        /* In this order, neighbouring rotations share no row, and so need not wait for each other.
         */
        for (Index sum = 1; sum < 2 * w->count - 2; sum++) {
            for (Index p = sum < w->count ? 0 : sum - w->count + 1; 2 * p < sum; p++) {
                moved |= rotate_pair(parts, w, right_row(w, p), right_row(w, sum - p), negligible);
            }
        }
    }
    for (Index r = 0; r < w->count; r++) {
        vec *x = right_row(w, r);
        vec square = lanes_dot(x, x, w->n);
        vec length = square_roots(square);
        /* Rounding has changed the length of the rotations' row by the same factor. */
        vec drift = 1 / square_roots(lanes_dot(x + w->n, x + w->n, w->m));
        *value_of(w, r) = length * drift;
        turn_lanes(1, x, w->n, choose(square > negligible, 1 / length, splat(0)), splat(0));
        for (Index i = 0; i < w->m; i++) { /* A is the adjoint of the rotations times the rows. */
            x[w->n + i] *= parts == 2 && i % 2 ? -drift : drift;
        }
        for (Index q = r; q > 0; q--) {
            mask is_larger = *value_of(w, q) > *value_of(w, q - 1);
            if (!any(is_larger)) {
                break;
            }
            vec *lower = right_row(w, q);
            for (vec *upper = right_row(w, q - 1); upper < right_row(w, q); upper++, lower++) {
                vec before = *upper;
                *upper = choose(is_larger, *lower, before);
                *lower = choose(is_larger, before, *lower);
            }
        }
    }
}

/* Where row r is zero, it becomes the unit vector that lies furthest outside the rows before it,
 * less its parts along them. */
static void complete_row(const Rotated *w, Index r) {
    int parts = w->parts;
    vec *x = right_row(w, r);
    mask is_zero = lanes_dot(x, x, w->n) < splat(0.5);
    if (!any(is_zero)) {
        return;
    }
    vec least_inside = splat(2);
    vec place = {0};
    for (Index i = 0; i < w->n; i += parts) {
        vec inside = {0};
        for (Index q = 0; q < r; q++) {
            inside += lanes_dot(right_row(w, q) + i, right_row(w, q) + i, parts);
        }
        place = choose(inside < least_inside, splat((real)i), place);
        least_inside = choose(inside < least_inside, inside, least_inside);
    }
    for (Index i = 0; i < w->n; i++) {
        x[i] = choose(is_zero & (place == splat((real)i)), splat(1), x[i]);
    }
    for (Index q = 0; q < 2 * r; q++) { /* Twice, for orthogonality to rounding. */
        const vec *y = right_row(w, q % r);
        vec re = choose(is_zero, lanes_dot(x, y, w->n), splat(0));
        vec im = choose(is_zero, imaginary_dot(parts, x, y, w->n), splat(0));
        for (Index i = 0; i < w->n; i++) {
            x[i] -= parts == 1 ? re * y[i] : re * y[i] + (i % 2 ? im * y[i - 1] : -im * y[i + 1]);
        }
    }
    vec unit = choose(is_zero, 1 / square_roots(lanes_dot(x, x, w->n)), splat(1));
    turn_lanes(1, x, w->n, unit, splat(0));
}

/* Turns u so that the first of its largest entries is real and positive, and v the other way. */
INLINE void fix_phase(int parts, vec *u, Index u_length, vec *v, Index v_length) {
    vec most = {0};
    vec re = splat(1);
    vec im = {0};
    vec place = {0};
    for (Index i = 0; i < u_length; i += parts) {
        vec size = absolute(u[i]);
        if (parts == 2) {
            size = u[i] * u[i] + u[i + 1] * u[i + 1];
        }
        mask is_larger = size > most;
        most = choose(is_larger, size, most);
        re = choose(is_larger, u[i], re);
        im = choose(is_larger, u[i + parts - 1], im);
        place = choose(is_larger, splat((real)i), place);
    }
    vec size = most;
    if (parts == 2) {
        size = square_roots(most);
    }
    turn_lanes(parts, u, u_length, re / size, -im / size);
    turn_lanes(parts, v, v_length, re / size, im / size);
    /* Rounding must leave a complex pivot real, and still the largest among ties. */
    for (Index i = 0; parts == 2 && i < u_length; i += 2) {
        u[i] = choose(place == splat((real)i), size * (1 + 4 * EPS), u[i]);
        u[i + 1] = choose(place == splat((real)i), splat(0), u[i + 1]);
    }
}

/* Fills `w` with the wide matrices `a` over a power of two, which it returns; or NaN. */
static vec load_rows(const Rotated *w, LaneView a, vec *negligible) {
    vec size = {0};
    vec nans = {0};
    for (Index i = 0; i < w->count * w->n; i++) {
        size = larger(size, absolute(a.data[i]));
        nans += 0 * a.data[i];
    }
    vec unit = (vec)((mask)larger(size, splat(TINY)) & (mask)splat(INFINITY));
    mask is_finite = nans == splat(0);
    vec shrink = 1 / unit;
    size = size * shrink * (JACOBI_SCALE * EPS / 8);
    *negligible = size * size;
    for (Index r = 0; r < w->count; r++) {
        for (Index c = 0; c < a.columns; c++) {
            for (int part = 0; part < w->parts; part++) {
                vec entry = (&ENTRY(a, r, c))[part] * shrink * JACOBI_SCALE;
                right_row(w, r)[c * w->parts + part] = choose(is_finite, entry, splat(0));
            }
        }
        for (Index i = 0; i < w->m; i++) {
            left_row(w, r)[i] = splat(i == r * w->parts);
        }
    }
    return unit + nans;
}

/* Stores rows of `w`, from `row` on, as the rows of `x` or, if it `is_by_columns`, its columns. */
static void store_rows(const Operand *x, int is_by_columns, Index first, Index count,
                       const Rotated *w, const vec *row, vec *room) {
    LaneView out;
    lay_out(&out, &room, x, w->parts);
    LaneView rows = is_by_columns ? lanes_transposed(out) : out;
    for (Index r = 0; r < rows.rows; r++, row += w->n + w->m + 1) {
        for (Index c = 0; c < rows.columns; c++) {
            for (int part = 0; part < w->parts; part++) {
                (&ENTRY(rows, r, c))[part] = row[c * w->parts + part];
            }
        }
    }
    store_matrices(x, first, count, w->parts, out);
}

static void store_values(const SmallSvdArguments *args, Index first, Index count, const Rotated *w,
                         vec unit, vec *room) {
    int is_core = args->s.rows > 1;
    Index rank = args->s.columns;
    LaneView out;
    lay_out(&out, &room, &args->s, 1);
    memset(out.data, 0, (size_t)entries_of(&args->s) * sizeof(vec));
    for (Index r = 0; r < rank; r++) {
        ENTRY(out, is_core ? r : 0, r) = *value_of(w, r) / JACOBI_SCALE * unit;
    }
    store_matrices(&args->s, first, count, 1, out);
    vec shrink = 1 / (*value_of(w, 0) + TINY);
    vec kept = *value_of(w, rank - 1) * shrink;
    vec following = {0};
    vec resolved = splat(1);
    if (rank < w->count) {
        following = *value_of(w, rank) * shrink;
        vec gap = kept - following;
        mask is_promised = gap >= kept * (real)args->least_gap + (real)args->rounding;
        resolved =
            choose(is_promised & (gap * gap < (real)args->cut_limit * kept), splat(0), resolved);
    }
    store_matrices(&args->following, first, count, 1, (LaneView){&following, 1, 1, 1, 1});
    store_matrices(&args->resolved, first, count, 1, (LaneView){&resolved, 1, 1, 1, 1});
}

/* The leading triplets. A matrix that is not finite gets NaN values. */
static int small_svd(const Job *job, Index begin, Index end) {
    const SmallSvdArguments *args = &job->small_svd;
    int parts = args->is_complex ? 2 : 1;
    int is_tall = args->a.rows > args->a.columns;
    Index m = least(args->a.rows, args->a.columns);
    Index n = args->a.rows + args->a.columns - m;
    GO_NARROWER_IF(end - begin <= LANES / 2);
    vec *start = (vec *)allocate(LANES * m * (parts * (2 * n + m) + 1));
    if (!start) {
        return OUT_OF_MEMORY;
    }
    Rotated w = {m * parts, n * parts, m, start + m * n * parts, parts};
    for (; begin < end; begin += LANES) {
        Index count = least(LANES, end - begin);
        vec *room = start;
        vec negligible;
        LaneView a = load_matrices(&room, &args->a, begin, count, parts);
        vec unit = load_rows(&w, is_tall ? lanes_transposed(a) : a, &negligible);
        if (parts == 1) {
            rotate_rows(1, &w, negligible);
        } else {
            rotate_rows(2, &w, negligible);
        }
        for (Index r = 0; r < args->s.columns; r++) {
            complete_row(&w, r);
        }
        for (Index r = 0; r < args->s.columns; r++) {
            if (is_tall) {
                fix_phase(parts, right_row(&w, r), w.n, left_row(&w, r), w.m);
            } else {
                fix_phase(parts, left_row(&w, r), w.m, right_row(&w, r), w.n);
            }
        }
        store_rows(&args->u, 1, begin, count, &w, is_tall ? w.rows : left_row(&w, 0), start);
        store_rows(&args->vh, 0, begin, count, &w, is_tall ? left_row(&w, 0) : w.rows, start);
        store_values(args, begin, count, &w, unit, start);
    }
    isvd_free(start);
    return 0;
}
