/* One symmetric matrix as `size * Q T Qᵀ`, with T tridiagonal. */

typedef struct {
    Index side, padded;
    Index planes; /* 2 for the Hermitian matrices of hermitian.h, which double the rows below. */
    Tridiagonal t;
    real *reflectors; /* Row i has i entries: the v of a factor I - v vᵀ of Q. */
    real *values; /* T's leading eigenvalues, as far as they are known. Entry -1 is above all. */
    real *strips; /* The lower triangle in strips of columns, each contiguous. */
    real *work;   /* 3 padded rows. */
    vec *lanes;   /* A padded column of vectors. */
} Reduction;

typedef struct {
    Reduction *q;
    Index parts;   /* Part i updates strips i, i + parts, and so on. */
    real *sums;    /* For each part, a padded row: its share of p from above the diagonal. */
    vec *mirrored; /* For each part, a padded column of vectors. */
} SharedReduction;

/* The numbers that the eigenvalues take, with a vector of padding at each end. */
INLINE Index values_room(Index side) {
    return round_up(side, LANES) + 2 * LANES;
}

/* The numbers that T, its eigenvalues and Q take. */
INLINE Index reduction_room(Index side) {
    return tridiagonal_room(side) * LANES + values_room(side) + side * round_up(side + 1, STRIP);
}

INLINE Index planes_of(const Operand *matrix) {
    return matrix->columns / matrix->rows;
}

/* Whether half of the widest registers would be quicker. */
INLINE int is_short(const Operand *matrix) {
    return matrix->rows < (planes_of(matrix) == 1 ? WIDE_SIDE : WIDE_COMPLEX_SIDE);
}

INLINE void place_reduction(Reduction *q, real *room) {
    q->t = tridiagonal_in((vec *)room, q->lanes + q->padded, q->side);
    room += tridiagonal_room(q->side) * LANES;
    q->values = room + LANES;
    q->reflectors = room + values_room(q->side);
}

enum {
    WITH_STRIPS = 1, /* Room for the matrix, which only `reduce` needs. */
    WITH_RESULT = 2, /* Room for T and Q. Without it, `place_reduction` must be called. */
};

/* Free `work` afterwards. It is null if there is no memory. */
static Reduction allocate_planes(Index side, Index planes, int contents) {
    Index padded = round_up(side + 1, STRIP);
    Index strips = contents & WITH_STRIPS ? planes * padded * padded : 0;
    Index result = contents & WITH_RESULT ? planes * reduction_room(side) : 0;
    Reduction q = {.side = side, .padded = padded, .planes = planes};
    q.work = allocate(padded * (3 * planes + 4 * LANES) + strips + result);
    if (!q.work) {
        return q;
    }
    q.lanes = (vec *)(q.work + 3 * planes * padded);
    q.strips = (real *)(q.lanes + 4 * padded);
    if (result) {
        place_reduction(&q, q.strips + strips);
    }
    return q;
}

INLINE Reduction allocate_reduction(Index side, int contents) {
    return allocate_planes(side, 1, contents);
}

INLINE Reduction allocate_reduction_for(const Operand *matrix, int contents) {
    return allocate_planes(matrix->rows, planes_of(matrix), contents);
}

/* Bounds T's eigenvalues. If the reduction `is_new`, also prepares the room for them. */
static void bound_reduction(Reduction *q, int is_new) {
    bound(&q->t);
    if (is_new) {
        clear(packed(q->values - LANES, 1, values_room(q->side)));
        q->values[-1] = 2 * q->t.norm[0];
    }
}

INLINE real *strip_row(const Reduction *q, Index column, Index row) {
    return q->strips + column * q->padded + row * STRIP;
}

/* Clears the work rows, and sets and returns the size: the largest number in the lower triangle. */
static real start_reduction(Reduction *q, View a) {
    memset(q->work, 0, 3 * (size_t)(q->planes * q->padded) * sizeof(real));
    real size = TINY;
    for (Index r = 0; r < q->side && size == size; r++) {
        real largest = largest_of(&ENTRY(a, r, 0), q->planes * (r + 1));
        if (!(largest <= size)) {
            size = largest;
        }
    }
    *q->t.size = splat(size);
    return size;
}

/* Fills the strips with the lower triangle of `a` over its largest entry. */
static void load_strips(Reduction *q, View a) {
    real size = start_reduction(q, a);
    for (Index c = 0; c < q->side; c += STRIP) {
        View strip = packed(strip_row(q, c, c), q->side - c, STRIP);
        if (size != size || q->side - c < STRIP) {
            clear(strip);
        }
        if (size != size) {
            continue;
        }
        copy(strip, columns_of(rows_of(a, c, q->side), c, STRIP), 1 / size);
        for (Index r = 0; r < least(STRIP, strip.rows); r++) {
            for (Index above = 0; above < r; above++) {
                ENTRY(strip, above, r) = ENTRY(strip, r, above);
            }
        }
    }
}

/* A -= u wᵀ + w uᵀ and then p = A v, on the first `count` rows, in one pass over strips `part`,
 * `part + parts`, and so on. What the entries above the diagonal add to p[r] is left in the lanes
 * of mirrored[r]. */
INLINE void update_strips(const Reduction *q, Index count, Index part, Index parts, const real *u,
                          const real *w, const real *v, real *p, vec *mirrored) {
    for (Index r = STRIP; r < count; r++) {
        mirrored[r] = splat(0);
    }
    for (Index c = part * STRIP; c < count; c += parts * STRIP) {
        vec u0 = AT(u + c);
        vec u1 = AT(u + c + LANES);
        vec w0 = AT(w + c);
        vec w1 = AT(w + c + LANES);
        vec v0 = AT(v + c);
        vec v1 = AT(v + c + LANES);
        vec p0 = {0};
        vec p1 = {0};
        vec *row = (vec *)strip_row(q, c, c);
        for (Index r = c; r < count; r++) {
            real ur = u[r];
            real wr = w[r];
            real vr = v[r];
            vec a0 = row[0] - ur * w0 - wr * u0;
            vec a1 = row[1] - ur * w1 - wr * u1;
            row[0] = a0;
            row[1] = a1;
            p0 += vr * a0;
            p1 += vr * a1;
            if (r >= c + STRIP) {
                mirrored[r] = mirrored[r] + a0 * v0 + a1 * v1;
            }
            row += 2;
        }
        AT(p + c) = p0;
        AT(p + c + LANES) = p1;
    }
}

/* `update_strips` on the whole triangle, with p complete. */
static void update_and_multiply(const Reduction *q, Index count, const real *u, const real *w,
                                const real *v, real *p) {
    vec *mirrored = q->lanes;
    update_strips(q, count, 0, 1, u, w, v, p, mirrored);
    for (Index r = STRIP; r < count; r++) {
        p[r] += total(mirrored[r]);
    }
}

/* Brings row i up to date with the pending update u wᵀ + w uᵀ. Sets row i of T, and the reflector v
 * that removes the rest of the row. */
INLINE void make_reflector(Reduction *q, Index i, const real *u, const real *w, real *v) {
    Index stop = round_up(i + 1, STRIP);
    for (Index c = 0; c < stop; c += LANES) {
        vec stored = AT(strip_row(q, c / STRIP * STRIP, i) + c % STRIP);
        AT(v + c) = stored - u[i] * AT(w + c) - w[i] * AT(u + c);
    }
    q->t.diagonal[i] = splat(v[i]);
    if (i == 0) {
        return;
    }
    real last = v[i - 1];
    for (Index c = i - 1; c < stop; c++) {
        v[c] = 0;
    }
    real others = dot(v, v, stop);
    real length = SQRT(others + last * last);
    if (others < TINY / EPS) { /* There is nothing to remove, and squares would underflow. */
        q->t.beside[i] = splat(last);
        rescale(v, stop, 0);
    } else {
        real unit = 1 / SQRT(length * (length + ABS(last)));
        real beside = last < 0 ? length : -length;
        rescale(v, stop, unit);
        v[i - 1] = (last - beside) * unit;
        q->t.beside[i] = splat(beside);
    }
}

/* From p = A v for reflector i, sets the w for which the reflection is A -= v wᵀ + w vᵀ. */
INLINE void make_update(Index i, const real *p, real *v, real *w) {
    Index stop = round_up(i + 1, STRIP);
    real half = dot(p, v, stop) / 2;
    for (Index c = 0; c < stop; c += LANES) {
        AT(w + c) = AT(p + c) - half * AT(v + c);
    }
}

/* Householder's reduction, from row `last` up. Each reflection is applied during the next, and `u`
 * is the reflector that is still to be applied. */
static void reduce_rows(Reduction *q, Index last, const real *u) {
    real *w = q->work;
    real *p = w + q->padded;
    for (Index i = last; i >= 0; i--) {
        real *v = q->reflectors + i * q->padded;
        make_reflector(q, i, u, w, v);
        if (i == 0) {
            break;
        }
        update_and_multiply(q, i, u, w, v, p);
        make_update(i, p, v, w);
        u = v;
    }
    q->t.beside[0] = splat(0);
    q->t.beside[q->side] = splat(0);
}

static void reduce(Reduction *q, View a) {
    load_strips(q, a);
    reduce_rows(q, q->side - 1, q->work + 2 * q->padded);
}

/* Reflects z by `first` and then by `second`, in two passes over `length` entries. */
INLINE void reflect_twice(real *first, real *second, Index length, vec *z) {
    vec sums[2][4] = {{{0}}};
    Index i = 0;
    for (; i + 4 <= length; i += 4) {
        for (int j = 0; j < 4; j++) {
            sums[0][j] += first[i + j] * z[i + j];
            sums[1][j] += second[i + j] * z[i + j];
        }
    }
    for (; i < length; i++) {
        sums[0][0] += first[i] * z[i];
        sums[1][0] += second[i] * z[i];
    }
    vec along = (sums[0][0] + sums[0][1]) + (sums[0][2] + sums[0][3]);
    vec later = (sums[1][0] + sums[1][1]) + (sums[1][2] + sums[1][3]);
    later -= dot(first, second, length) * along;
    for (i = 0; i < length; i++) {
        z[i] = z[i] - first[i] * along - second[i] * later;
    }
}

/* z = Q z, or Qᵀ z if `inverse`. Without reflectors, Q is the identity. Each reflector is followed
 * by a zero, and reflector 1 is all zeros, so it can make their number even. */
static void reflect(const Reduction *q, vec *z, int inverse) {
    for (Index step = 2 - q->side % 2; step + 1 < q->side && q->reflectors; step += 2) {
        Index longer = inverse ? q->side + 1 - q->side % 2 - step : step + 1;
        real *v = q->reflectors + longer * q->padded;
        reflect_twice(inverse ? v : v - q->padded, inverse ? v - q->padded : v, longer, z);
    }
}

/* Moves up to LANES rows into the lanes, and back. */
static vec *to_lanes(const Reduction *q, View rows) {
    return (vec *)pack((real *)q->lanes, rows).data;
}

static void from_lanes(const Reduction *q, View rows, real factor) {
    copy(rows, in_lanes(q->lanes, rows.rows, q->side), factor);
}
