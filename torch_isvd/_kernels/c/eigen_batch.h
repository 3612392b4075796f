/* The method of householder.h and eigen.h with one matrix in each lane, so that short sides and few
 * wanted vectors still fill the registers. No lane's result depends on another's. */

/* Entry (row, column) of a lower triangle that is stored in bands of rows, each column by column.
 * A band holds its whole square on the diagonal. */
INLINE vec *banded(vec *a, Index row, Index column) {
    Index first = row / BAND * BAND;
    return a + first * (first + BAND) / 2 + column * BAND + row % BAND;
}

/* Reflector i has i entries. */
INLINE vec *reflector(vec *reflectors, Index i) {
    return reflectors + i * (i - 1) / 2;
}

/* Fills `a` with `count` matrices, and returns the largest entry of each, or NaN. */
static vec load_bands(vec *a, vec *row, const Operand *matrix, Index first, Index count) {
    Index side = matrix->rows;
    vec size = splat(TINY);
    vec nans = {0};
    for (Index c = 0; c < side; c++) {
        row[c] = splat(0);
    }
    for (Index r = 0; r < round_up(side, BAND); r++) {
        if (r < side) {
            copy(in_lanes(row, count, side),
                 columns_of(across_batch(matrix, first, count, r), 0, round_up(r + 1, LANES)), 1);
        }
        for (Index c = 0; c <= r; c++) {
            vec entry = r < side ? row[c] : splat(0);
            *banded(a, r, c) = entry;
            size = larger(size, absolute(entry));
            nans += 0 * entry;
        }
        for (Index c = r / BAND * BAND; c < r; c++) {
            *banded(a, c, r) = *banded(a, r, c);
        }
    }
    vec shrink = 1 / size;
    vec *stop = banded(a, round_up(side, BAND), 0);
    for (vec *entry = a; entry < stop; entry++) {
        *entry = choose(nans == splat(0), *entry * shrink, splat(0));
    }
    return size + nans;
}

/* A -= u wᵀ + w uᵀ and then p = A v, on the first `count` rows, in one pass over the triangle. */
static void update_and_multiply_lanes(vec *a, Index count, const vec *u, const vec *w, const vec *v,
                                      vec *p) {
    for (Index first = 0; first < count; first += BAND) {
        vec us[BAND], ws[BAND], vs[BAND], sums[BAND];
        for (int r = 0; r < BAND; r++) {
            us[r] = u[first + r];
            ws[r] = w[first + r];
            vs[r] = v[first + r];
            sums[r] = splat(0);
        }
        for (Index c = 0; c < first + BAND; c++) {
            vec uc = u[c];
            vec wc = w[c];
            vec vc = v[c];
            vec mirrored = p[c];
            for (int r = 0; r < BAND; r++) {
                vec entry = a[r] - us[r] * wc - ws[r] * uc;
                a[r] = entry;
                sums[r] += entry * vc;
                mirrored += entry * vs[r];
            }
            p[c] = mirrored;
            a += BAND;
        }
        for (int r = 0; r < BAND; r++) {
            p[first + r] = sums[r]; /* The square has no mirror image. */
        }
    }
}

/* As `reduce`. `work` has 4 columns of whole bands. */
static void reduce_lanes(Tridiagonal *t, vec *a, vec *reflectors, vec *work) {
    Index padded = round_up(t->side, BAND);
    vec *u = work;
    vec *v = u + padded;
    vec *w = v + padded;
    vec *p = w + padded;
    memset(work, 0, 4 * (size_t)padded * sizeof(vec));
    t->beside[0] = splat(0);
    t->beside[t->side] = splat(0);
    for (Index i = t->side - 1; i >= 0; i--) {
        for (Index c = 0; c <= i; c++) {
            v[c] = *banded(a, i, c) - u[i] * w[c] - w[i] * u[c];
        }
        t->diagonal[i] = v[i];
        if (i == 0) {
            break;
        }
        vec last = v[i - 1];
        vec others = lanes_dot(v, v, i - 1);
        vec length = square_roots(others + last * last);
        mask is_done = others < splat(TINY / EPS);
        vec unit = choose(is_done, splat(0), 1 / square_roots(length * (length + absolute(last))));
        t->beside[i] = choose(is_done, last, choose(last < splat(0), length, -length));
        v[i - 1] -= t->beside[i];
        for (Index c = 0; c < i; c++) {
            v[c] *= unit;
            reflector(reflectors, i)[c] = v[c];
        }
        for (Index c = i; c < round_up(i + 1, BAND); c++) {
            v[c] = splat(0);
        }
        update_and_multiply_lanes(a, i, u, w, v, p);
        vec half = lanes_dot(p, v, i) / 2;
        vec *spare = u;
        for (Index c = 0; c < round_up(i, BAND); c++) {
            w[c] = p[c] - half * v[c];
        }
        u = v;
        v = spare;
    }
}

/* Eigenvalues `first` to `first + PROBES - 1`, by bisection. */
static void bisect(const Tridiagonal *t, Index first, vec *values) {
    vec step = t->high - t->low;
    vec probes[PROBES];
    mask above[PROBES];
    for (int j = 0; j < PROBES; j++) {
        values[j] = t->low;
    }
    for (int bits = 0; bits < DIGITS + 2; bits++) {
        step /= 2;
        for (int j = 0; j < PROBES; j++) {
            probes[j] = values[j] + step;
        }
        count_above(t, PROBES, probes, above);
        for (int j = 0; j < PROBES; j++) {
            values[j] = choose(above[j] > (integer)(first + j), probes[j], values[j]);
        }
    }
    for (int j = 0; j < PROBES; j++) {
        values[j] += step / 2;
    }
}

/* Returns the squared length of z. In those of the lanes `where` in which that would overflow, z is
 * first divided by its largest entry. A solve next to a multiple eigenvalue can make z that long.
 */
INLINE vec squared_length_in_range(vec *z, Index side, mask where) {
    vec squares = lanes_dot(z, z, side);
    mask is_long = where & (squares > splat(1 / TINY));
    if (!any(is_long)) {
        return squares;
    }
    vec largest = {0};
    for (Index i = 0; i < side; i++) {
        largest = larger(largest, absolute(z[i]));
    }
    for (Index i = 0; i < side; i++) {
        z[i] = choose(is_long, z[i] / largest, z[i]);
    }
    return lanes_dot(z, z, side);
}

/* In the lanes `where`, makes z a unit vector orthogonal to the `count` vectors before it. Returns
 * those of the lanes in which that took more than half of its squared length. */
static mask orthogonalize_lanes(vec *z, Index count, Index side, mask where) {
    if (!any(where)) {
        return where;
    }
    vec before = squared_length_in_range(z, side, where);
    for (const vec *earlier = z - count * side; earlier < z; earlier += side) {
        vec along = choose(where, lanes_dot(z, earlier, side), splat(0));
        for (Index i = 0; i < side; i++) {
            z[i] -= along * earlier[i];
        }
    }
    vec after = lanes_dot(z, z, side);
    vec unit = choose(where, 1 / square_roots(after), splat(1));
    for (Index i = 0; i < side; i++) {
        z[i] *= unit;
    }
    return where & ~(after >= before / 2);
}

/* T's eigenvectors, one after another in `z`. Returns the lanes in which that failed. */
static mask eigenvectors_in_lanes(const Tridiagonal *t, vec *z, Index count, const vec *values) {
    mask failed = {0};
    vec rounding = EPS * t->norm;
    vec before = 2 * t->norm;
    for (Index r = 0; r < count; r++) {
        vec shift = shift_for(t, values[r], before);
        for (Index i = 0; i < t->side; i++) {
            z[i] = rounding * scrambled((uint64_t)(r * t->side + i));
        }
        solve(t, shift, z);
        orthogonalize_lanes(z, r, t->side, before - values[r] < CLOSE * rounding);
        solve(t, shift, z);
        mask shrank = orthogonalize_lanes(z, r, t->side, ~(mask){0});
        failed |= orthogonalize_lanes(z, r, t->side, shrank) | ~is_eigenvector(t, z, values[r]);
        before = values[r];
        z += t->side;
    }
    return failed;
}

/* z = Q z for `count` vectors. */
static void reflect_lanes(vec *reflectors, Index side, vec *z, Index count) {
    for (Index i = 2; i < side; i++) {
        for (vec *x = z; x < z + count * side; x += side) {
            const vec *v = reflector(reflectors, i);
            vec along = lanes_dot(v, x, i);
            for (Index c = 0; c < i; c++) {
                x[c] -= along * v[c];
            }
        }
    }
}

/* As `eigh`. Tasks come in whole vectors, and `kept` has a matrix for every lane of the last. */
static int batch_eigh(const Job *job, Index begin, Index end) {
    const EighArguments *args = &job->eigh;
    Index side = args->matrix.rows;
    Index padded = round_up(side, BAND);
    Index known = (Index)args->known;
    Index count = args->values.columns;
    GO_NARROWER_IF(end - begin <= LANES / 2 && !args->kept.data);
    Index wanted = args->vectors.rows;
    Index planes = planes_of(&args->matrix);
    Index triangle = planes * padded * (padded + BAND) / 2;
    Index reduction =
        tridiagonal_room(side) + (planes == 2 ? side * (side + 1) : side * (side - 1) / 2);
    Index columns = 4 * planes * padded; /* They later hold REFLECTED complex vectors. */
    _Static_assert(REFLECTED <= 4, "the work columns must hold the reflected vectors");
    const Operand *kept = &args->kept;
    if (kept->data && kept->columns < reduction) {
        return OUT_OF_MEMORY;
    }
    /* The vectors take the triangle's place. */
    Index shared = wanted * side > triangle ? wanted * side : triangle;
    vec *a = (vec *)allocate(LANES * (shared + columns + count + PROBES + reduction));
    if (!a) {
        return OUT_OF_MEMORY;
    }
    vec *work = a + shared;
    vec *values = work + columns;
    int status = 0;
    for (; begin < end; begin += LANES) {
        Index lanes = least(LANES, end - begin);
        vec *room = kept->data ? (vec *)((real *)kept->data + begin * kept->columns)
                               : values + count + PROBES;
        vec *reflectors = room + tridiagonal_room(side);
        Tridiagonal t = tridiagonal_in(room, work, side);
        if (!known && planes == 2) {
            *t.size =
                load_complex_bands((Complex *)a, (Complex *)work, &args->matrix, begin, lanes);
            reduce_complex_lanes(&t, (Complex *)a, (Complex *)reflectors, (Complex *)work);
        } else if (!known) {
            *t.size = load_bands(a, work, &args->matrix, begin, lanes);
            reduce_lanes(&t, a, reflectors, work);
        }
        bound(&t);
        View out = across_batch(&args->values, begin, lanes, 0);
        memset(values, 0, (size_t)known * sizeof(vec));
        copy(in_lanes(values, lanes, known), columns_of(out, 0, known), 1);
        for (Index r = 0; r < known; r++) {
            values[r] = choose(*t.size == *t.size, values[r] / *t.size, splat(0));
        }
        for (Index first = known; first < count; first += PROBES) {
            bisect(&t, first, values + first);
        }
        mask failed = eigenvectors_in_lanes(&t, a, wanted, values);
        for (Index r = known; r < count; r++) {
            values[r] *= *t.size;
        }
        copy(columns_of(out, known, count), in_lanes(values + known, lanes, count - known), 1);
        for (Index r = 0; r < wanted; r++) {
            Index group = least(REFLECTED, wanted - r);
            if (r % REFLECTED == 0 && planes == 2) {
                reflect_complex_lanes((Complex *)reflectors, side, (Complex *)work, a + r * side,
                                      group);
            } else if (r % REFLECTED == 0) {
                reflect_lanes(reflectors, side, a + r * side, group);
            }
            vec *z = planes == 2 ? work + r % REFLECTED * 2 * side : a + r * side;
            copy(across_batch(&args->vectors, begin, lanes, r), in_lanes(z, lanes, planes * side),
                 1);
        }
        /* A tight cluster needs the further rounds that `eigh_each` gives. */
        for (int lane = 0; lane < lanes; lane++) {
            if (failed[lane]) {
                status |= eigh_each(args, begin + lane, begin + lane + 1, 0, 0);
            }
        }
    }
    isvd_free(a);
    return status;
}
