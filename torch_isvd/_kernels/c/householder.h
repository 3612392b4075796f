/* One symmetric matrix as `size * Q T Qᵀ`, with T tridiagonal. */

enum {
    STRIP = 2 * LANES,
    WIDE_SIDE = 160, /* On a shorter side, the widest registers would mostly hold padding. */
};

typedef struct {
    Index side, padded;
    Tridiagonal t;
    real *reflectors; /* Row i has i entries: the v of a factor I - v vᵀ of Q. */
    real *strips;     /* The lower triangle in strips of columns, each contiguous. */
    real *work;       /* 3 padded rows. */
    vec *lanes;       /* A padded column of vectors. */
} Reduction;

/* The numbers that T and Q take. */
INLINE Index reduction_room(Index side) {
    return tridiagonal_room(side) * LANES + side * round_up(side + 1, STRIP);
}

INLINE void place_reduction(Reduction *q, real *room) {
    q->t = tridiagonal_in((vec *)room, q->lanes + q->padded, q->side);
    q->reflectors = room + tridiagonal_room(q->side) * LANES;
}

/* Free `strips` afterwards. It is null if there is no memory. */
static Reduction allocate_reduction(Index side) {
    Index padded = round_up(side + 1, STRIP);
    Reduction q = {.side = side, .padded = padded};
    if (!(q.strips = allocate(padded * (padded + 3 + 4 * LANES) + reduction_room(side)))) return q;
    q.work = q.strips + padded * padded, q.lanes = (vec *)(q.work + 3 * padded);
    place_reduction(&q, (real *)(q.lanes + 4 * padded));
    return q;
}

INLINE real *strip_row(const Reduction *q, Index column, Index row) {
    return q->strips + column * q->padded + row * STRIP;
}

/* Fills the strips with the lower triangle of `a` over its largest entry. */
static void load_strips(Reduction *q, View a) {
    real size = TINY;
    for (Index r = 0; r < q->side && size == size; r++) {
        real largest = largest_of(&ENTRY(a, r, 0), r + 1);
        if (!(largest <= size)) size = largest;
    }
    *q->t.size = splat(size);
    for (Index c = 0; c < q->side; c += STRIP) {
        View strip = packed(strip_row(q, c, c), q->side - c, STRIP);
        if (size != size || q->side - c < STRIP) clear(strip);
        if (size != size) continue;
        copy(strip, columns_of(rows_of(a, c, q->side), c, STRIP), 1 / size);
        for (Index r = 0; r < least(STRIP, strip.rows); r++)
            for (Index above = 0; above < r; above++) ENTRY(strip, above, r) = ENTRY(strip, r, above);
    }
}

/* A -= u wᵀ + w uᵀ and then p = A v, on the first `count` rows, in one pass over the triangle. */
static void update_and_multiply(const Reduction *q, Index count, const real *u, const real *w,
                                const real *v, real *p) {
    vec *mirrored = q->lanes; /* What the entries above the diagonal add to each entry of p. */
    for (Index r = STRIP; r < count; r++) mirrored[r] = splat(0);
    for (Index c = 0; c < count; c += STRIP) {
        vec u0 = AT(u + c), u1 = AT(u + c + LANES), w0 = AT(w + c), w1 = AT(w + c + LANES);
        vec v0 = AT(v + c), v1 = AT(v + c + LANES), p0 = {0}, p1 = {0};
        vec *row = (vec *)strip_row(q, c, c);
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
static void reduce(Reduction *q, View a) {
    real *w = q->work, *p = w + q->padded, *u = p + q->padded;
    load_strips(q, a);
    memset(q->work, 0, 3 * (size_t)q->padded * sizeof(real));
    for (Index i = q->side - 1; i >= 0; i--) {
        real *v = q->reflectors + i * q->padded;
        Index stop = round_up(i + 1, STRIP);
        for (Index c = 0; c < stop; c += LANES) {
            vec stored = AT(strip_row(q, c / STRIP * STRIP, i) + c % STRIP);
            AT(v + c) = stored - u[i] * AT(w + c) - w[i] * AT(u + c);
        }
        q->t.diagonal[i] = splat(v[i]);
        if (i == 0) break;
        real last = v[i - 1];
        for (Index c = i - 1; c < stop; c++) v[c] = 0;
        real others = dot(v, v, stop), length = SQRT(others + last * last);
        if (others < TINY / EPS) { /* There is nothing to remove, and squares would underflow. */
            q->t.beside[i] = splat(last);
            rescale(v, stop, 0);
        } else {
            real unit = 1 / SQRT(length * (length + ABS(last)));
            real beside = last < 0 ? length : -length;
            rescale(v, stop, unit);
            v[i - 1] = (last - beside) * unit, q->t.beside[i] = splat(beside);
        }
        update_and_multiply(q, i, u, w, v, p);
        real half = dot(p, v, stop) / 2;
        for (Index c = 0; c < stop; c += LANES) AT(w + c) = AT(p + c) - half * AT(v + c);
        u = v;
    }
    q->t.beside[0] = q->t.beside[q->side] = splat(0);
}

/* z = Q z, or Qᵀ z if `inverse`. */
static void reflect(const Reduction *q, vec *z, int inverse) {
    for (Index step = 2; step < q->side; step++) {
        Index count = inverse ? q->side + 1 - step : step, i = 0;
        const real *v = q->reflectors + count * q->padded;
        vec sums[4] = {{0}};
        for (; i + 4 <= count; i += 4)
            for (int j = 0; j < 4; j++) sums[j] += v[i + j] * z[i + j];
        for (; i < count; i++) sums[0] += v[i] * z[i];
        vec along = (sums[0] + sums[1]) + (sums[2] + sums[3]);
        for (i = 0; i < count; i++) z[i] -= v[i] * along;
    }
}

/* Moves up to LANES rows into the lanes, and back. */
static vec *to_lanes(const Reduction *q, View rows) { return (vec *)pack((real *)q->lanes, rows).data; }

static void from_lanes(const Reduction *q, View rows, real factor) {
    copy(rows, in_lanes(q->lanes, rows.rows, q->side), factor);
}
