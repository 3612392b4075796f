/* A symmetric matrix as `size * Q T Qᵀ` with T tridiagonal, and what is cheap in that form.
 * The functions on T work on several shifts or vectors at once, one in each lane. */

enum { STRIP = 2 * LANES };

typedef struct {
    Index side, padded;
    real size;        /* The largest entry, or NaN if the matrix is not finite and T is zero. */
    real low, high;   /* Bounds on T's eigenvalues. */
    real norm;        /* A bound on their size, and at least 1. */
    real *diagonal;   /* T[i, i] */
    real *beside;     /* T[i, i - 1], and 0 at both ends. */
    real *reflectors; /* Row i has i entries: the v of a factor I - v vᵀ of Q. */
    real *strips;     /* The lower triangle in strips of columns, each contiguous. */
    real *work;       /* 3 padded rows. */
    vec *lanes;       /* 4 padded columns of vectors. */
} Tridiagonal;

/* Free `diagonal` afterwards. It is null if there is no memory. */
static Tridiagonal allocate_tridiagonal(Index side) {
    Index padded = round_up(side + 1, STRIP);
    Tridiagonal t = {.side = side, .padded = padded};
    if (!(t.diagonal = allocate(padded * (5 + 4 * LANES + 2 * padded)))) return t;
    memset(t.diagonal, 0, 2 * (size_t)padded * sizeof(real));
    t.beside = t.diagonal + padded, t.work = t.beside + padded;
    t.reflectors = t.work + 3 * padded, t.strips = t.reflectors + padded * padded;
    t.lanes = (vec *)(t.strips + padded * padded);
    return t;
}

INLINE real *strip_row(const Tridiagonal *t, Index column, Index row) {
    return t->strips + column * t->padded + row * STRIP;
}

/* Fills the strips with the lower triangle of `a` over its largest entry. */
static void load_strips(Tridiagonal *t, View a) {
    t->size = TINY;
    for (Index r = 0; r < t->side && t->size == t->size; r++) {
        real largest = largest_of(&ENTRY(a, r, 0), r + 1);
        if (!(largest <= t->size)) t->size = largest;
    }
    for (Index c = 0; c < t->side; c += STRIP) {
        View strip = packed(strip_row(t, c, c), t->side - c, STRIP);
        if (t->size != t->size || t->side - c < STRIP) clear(strip);
        if (t->size != t->size) continue;
        copy(strip, columns_of(rows_of(a, c, t->side), c, STRIP), 1 / t->size);
        for (Index r = 0; r < least(STRIP, strip.rows); r++)
            for (Index above = 0; above < r; above++) ENTRY(strip, above, r) = ENTRY(strip, r, above);
    }
}

/* A -= u wᵀ + w uᵀ and then p = A v, on the first `count` rows, in one pass over the triangle. */
static void update_and_multiply(const Tridiagonal *t, Index count, const real *u, const real *w,
                                const real *v, real *p) {
    vec *mirrored = t->lanes; /* What the entries above the diagonal add to each entry of p. */
    for (Index r = STRIP; r < count; r++) mirrored[r] = splat(0);
    for (Index c = 0; c < count; c += STRIP) {
        vec u0 = AT(u + c), u1 = AT(u + c + LANES), w0 = AT(w + c), w1 = AT(w + c + LANES);
        vec v0 = AT(v + c), v1 = AT(v + c + LANES), p0 = {0}, p1 = {0};
        vec *row = (vec *)strip_row(t, c, c);
        for (Index r = c; r < count; r++, row += 2) {
            real ur = u[r], wr = w[r], vr = v[r];
            vec a0 = row[0] - ur * w0 - wr * u0, a1 = row[1] - ur * w1 - wr * u1;
            row[0] = a0, row[1] = a1, p0 += vr * a0, p1 += vr * a1;
            if (r >= c + STRIP) mirrored[r] = mirrored[r] + a0 * v0 + a1 * v1;
        }
        AT(p + c) = p0, AT(p + c + LANES) = p1;
    }
    for (Index r = STRIP; r < count; r++) p[r] += total(mirrored[r]);
}

/* Householder's reduction, from the last row up. Each reflection is applied during the next. */
static void reduce(Tridiagonal *t, View a) {
    real *w = t->work, *p = w + t->padded, *u = p + t->padded;
    load_strips(t, a);
    memset(t->work, 0, 3 * (size_t)t->padded * sizeof(real));
    for (Index i = t->side - 1; i >= 0; i--) {
        real *v = t->reflectors + i * t->padded;
        Index stop = round_up(i + 1, STRIP);
        for (Index c = 0; c < stop; c += LANES) {
            vec stored = AT(strip_row(t, c / STRIP * STRIP, i) + c % STRIP);
            AT(v + c) = stored - u[i] * AT(w + c) - w[i] * AT(u + c);
        }
        t->diagonal[i] = v[i];
        if (i == 0) break;
        real last = v[i - 1];
        for (Index c = i - 1; c < stop; c++) v[c] = 0;
        real others = dot(v, v, stop), length = SQRT(others + last * last);
        if (others < TINY / EPS) { /* There is nothing to remove, and squares would underflow. */
            t->beside[i] = last;
            rescale(v, stop, 0);
        } else {
            real unit = 1 / SQRT(length * (length + ABS(last)));
            t->beside[i] = last < 0 ? length : -length;
            rescale(v, stop, unit);
            v[i - 1] = (last - t->beside[i]) * unit;
        }
        update_and_multiply(t, i, u, w, v, p);
        real half = dot(p, v, stop) / 2;
        for (Index c = 0; c < stop; c += LANES) AT(w + c) = AT(p + c) - half * AT(v + c);
        u = v;
    }
    t->low = t->high = t->diagonal[0];
    for (Index i = 0; i < t->side; i++) { /* Gershgorin's discs. */
        real radius = ABS(t->beside[i]) + ABS(t->beside[i + 1]), center = t->diagonal[i];
        if (center - radius < t->low) t->low = center - radius;
        if (center + radius > t->high) t->high = center + radius;
    }
    t->norm = t->high > -t->low ? t->high : -t->low;
    if (t->norm < 1) t->norm = 1;
}

/* z = Q z, or Qᵀ z if `inverse`. */
static void reflect(const Tridiagonal *t, vec *z, int inverse) {
    for (Index step = 2; step < t->side; step++) {
        Index count = inverse ? t->side + 1 - step : step, i = 0;
        const real *v = t->reflectors + count * t->padded;
        vec sums[4] = {{0}};
        for (; i + 4 <= count; i += 4)
            for (int j = 0; j < 4; j++) sums[j] += v[i + j] * z[i + j];
        for (; i < count; i++) sums[0] += v[i] * z[i];
        vec along = (sums[0] + sums[1]) + (sums[2] + sums[3]);
        for (i = 0; i < count; i++) z[i] -= v[i] * along;
    }
}

/* How many eigenvalues lie above each probe: the negative pivots of `probe - T` (Sturm). */
INLINE void count_above(const Tridiagonal *t, int count, const vec *probes, mask *above) {
    vec pivots[3];
    for (int j = 0; j < count; j++) pivots[j] = splat(1), above[j] = (mask){0};
    for (Index i = 0; i < t->side; i++) {
        real square = t->beside[i] * t->beside[i] + TINY; /* Never 0 / 0; infinities pass. */
        for (int j = 0; j < count; j++) {
            pivots[j] = (probes[j] - t->diagonal[i]) - square / pivots[j];
            above[j] -= pivots[j] < splat(0);
        }
    }
}

/* Eigenvalues `first`, `first + 1`, ... in descending order. Three probes take no longer than one,
 * because each waits for its own divisions, and they give two bits. */
static vec eigenvalues(const Tridiagonal *t, Index first) {
    mask places, above[3];
    for (int lane = 0; lane < LANES; lane++) places[lane] = first + lane;
    vec low = splat(t->low);
    real step = t->high - t->low;
    for (int bits = 0; bits < DIGITS + 2; bits += 2) {
        step /= 4;
        vec probes[3] = {low + step, low + 2 * step, low + 3 * step};
        count_above(t, 3, probes, above);
        for (int j = 0; j < 3; j++) low = choose(above[j] > places, probes[j], low);
    }
    return low + step / 2;
}

/* z = (shifts - T)⁻¹ z by elimination with row exchanges. Pivots are kept above rounding level. */
static void solve(const Tridiagonal *t, vec shifts, vec *z) {
    vec *inverses = t->lanes + t->padded, *first = inverses + t->padded, *second = first + t->padded;
    vec floor = splat(EPS * t->norm / 4), pivot = shifts - t->diagonal[0], next = splat(-t->beside[1]);
    Index last = t->side - 1;
    for (Index i = 0; i < last; i++) {
        vec below = splat(-t->beside[i + 1]), middle = shifts - t->diagonal[i + 1];
        vec far = splat(-t->beside[i + 2]), upper = z[i], lower = z[i + 1];
        mask swap = absolute(below) > absolute(pivot);
        vec chosen = choose(swap, below, pivot);
        inverses[i] = 1 / choose(absolute(chosen) < floor, floor, chosen);
        vec ratio = choose(swap, pivot, below) * inverses[i];
        first[i] = choose(swap, middle, next), second[i] = choose(swap, far, splat(0));
        pivot = choose(swap, next, middle) - ratio * first[i];
        next = choose(swap, -ratio * far, far);
        z[i] = choose(swap, lower, upper), z[i + 1] = choose(swap, upper, lower) - ratio * z[i];
    }
    vec one = z[last] /= choose(absolute(pivot) < floor, floor, pivot), two = {0};
    for (Index i = last - 1; i >= 0; i--) {
        z[i] = (z[i] - second[i] * two - first[i] * one) * inverses[i];
        two = one, one = z[i];
    }
}

/* Moves up to LANES rows into the lanes, and back. */
static vec *to_lanes(const Tridiagonal *t, View rows) {
    return (vec *)pack((real *)t->lanes, rows).data;
}

static void from_lanes(const Tridiagonal *t, View rows, real factor) {
    copy(rows, rows_of(transposed(packed((real *)t->lanes, t->side, LANES)), 0, rows.rows), factor);
}
