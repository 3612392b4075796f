/* householder.h for a Hermitian matrix A, whose rows are given as interleaved real rows.
 *
 * Eigenvectors are rows here, so the matrix that is reduced is B = Aᵀ. Reflections I - v vᴴ make it
 * tridiagonal, and a diagonal D of phases makes that real: B = size * Q D T Dᴴ Qᴴ. So all the work
 * on T is the real code's. Row r of A's lower triangle is column r of B's upper one. */

typedef struct __attribute__((may_alias)) {
    vec re, im;
} Complex;

/* sum + a b, and sum + a conj(b). Each is four multiply-adds. */
INLINE Complex add_product_of(Complex sum, Complex a, Complex b) {
    return (Complex){sum.re + a.re * b.re - a.im * b.im, sum.im + a.re * b.im + a.im * b.re};
}
INLINE Complex add_inner(Complex sum, Complex a, Complex b) {
    return (Complex){sum.re + a.re * b.re + a.im * b.im, sum.im + a.im * b.re - a.re * b.im};
}
INLINE Complex subtract_inner(Complex sum, Complex a, Complex b) {
    return (Complex){sum.re - a.re * b.re - a.im * b.im, sum.im - a.im * b.re + a.re * b.im};
}
INLINE Complex complex_zero(void) {
    return (Complex){splat(0), splat(0)};
}
INLINE Complex scaled_by(Complex z, vec factor) {
    return (Complex){z.re * factor, z.im * factor};
}
INLINE vec squared_modulus(Complex z) {
    return z.re * z.re + z.im * z.im;
}

/* Entry (c, r) of B after the update B -= u wᴴ + w uᴴ. */
INLINE Complex updated(Complex entry, Complex uc, Complex wc, Complex ur, Complex wr) {
    return subtract_inner(subtract_inner(entry, uc, wr), wc, ur);
}

/* Step i's numbers, from the entry `last` beside the diagonal and the squared length of the
 * `others`. Sets T's entry and phase i - 1, and changes `last`. The column times the result is v.
 */
static vec plan_reflection(Tridiagonal *t, Complex *phases, Index i, Complex *last, vec others) {
    vec square = squared_modulus(*last);
    mask is_zero = square < splat(TINY / EPS); /* Smaller squares would lose digits. */
    mask is_done = others < splat(TINY / EPS);
    square = choose(is_zero, splat(0), square);
    vec size = square_roots(square);
    Complex phase = {choose(is_zero, splat(1), last->re / size),
                     choose(is_zero, splat(0), last->im / size)};
    vec length = choose(is_done, size, square_roots(others + square));
    t->beside[i] = choose(is_done, length, -length);
    *last = scaled_by(phase, size + length);
    Complex next = add_product_of(complex_zero(), phases[i], phase);
    /* One step of Newton's method keeps the rounding errors from adding up in the modulus. */
    phases[i - 1] = scaled_by(next, (3 - squared_modulus(next)) / 2);
    return choose(is_done, splat(0), 1 / square_roots(length * (length + size)));
}

/* Entry c of a vector that the lanes share, whose imaginary parts start `gap` after its real
 * parts, or of an array of Complex. */
INLINE Complex entry_of(int is_shared, const real *v, Index gap, Index c) {
    return is_shared ? (Complex){splat(v[c]), splat(v[gap + c])} : ((const Complex *)v)[c];
}

/* z -= v (vᴴ z) on `count` entries. */
INLINE void reflect_once(int is_shared, Complex *z, Index count, const real *v, Index gap) {
    Complex sums[4] = {complex_zero(), complex_zero(), complex_zero(), complex_zero()};
    Index c = 0;
    for (; c + 4 <= count; c += 4) {
        UNROLLED
        for (int j = 0; j < 4; j++) {
            sums[j] = add_inner(sums[j], z[c + j], entry_of(is_shared, v, gap, c + j));
        }
    }
    for (; c < count; c++) {
        sums[0] = add_inner(sums[0], z[c], entry_of(is_shared, v, gap, c));
    }
    Complex along = {-((sums[0].re + sums[1].re) + (sums[2].re + sums[3].re)),
                     -((sums[0].im + sums[1].im) + (sums[2].im + sums[3].im))};
    for (c = 0; c < count; c++) {
        z[c] = add_product_of(z[c], entry_of(is_shared, v, gap, c), along);
    }
}

/* A complex vector is a padded row of real parts and one of imaginary parts. So is a strip's row.
 */
INLINE Complex load_planes(const real *x, Index gap) {
    return (Complex){AT(x), AT(x + gap)};
}
INLINE Complex splat_planes(const real *x, Index gap) {
    return (Complex){splat(x[0]), splat(x[gap])};
}
INLINE void store_planes(real *x, Index gap, Complex z) {
    AT(x) = z.re;
    AT(x + gap) = z.im;
}

INLINE real *complex_entry(const Reduction *q, Index row, Index column) {
    Index first = column / COMPLEX_STRIP * COMPLEX_STRIP;
    return q->strips + 2 * (first * q->padded + row * COMPLEX_STRIP) + column - first;
}
INLINE real *complex_reflector(const Reduction *q, Index i) {
    return q->reflectors + 2 * i * q->padded;
}
INLINE Complex *phases_of(const Reduction *q) {
    return (Complex *)complex_reflector(q, q->side);
}

/* As `load_strips`. */
static void load_complex_strips(Reduction *q, View a) {
    real size = start_reduction(q, a);
    for (Index c = 0; c < q->side; c += COMPLEX_STRIP) {
        View strip = packed(complex_entry(q, c, c), 2 * (q->side - c), COMPLEX_STRIP);
        View z = {a.data, q->side, q->side, a.row_step, 2};
        if (size != size || q->side - c < COMPLEX_STRIP) {
            clear(strip);
        }
        if (size != size) {
            continue;
        }
        to_planes(strip, columns_of(rows_of(z, c, q->side), c, COMPLEX_STRIP), 1);
        rescale(strip.data, strip.rows * COMPLEX_STRIP, 1 / size);
        for (Index r = 0; r < least(COMPLEX_STRIP, q->side - c); r++) {
            for (Index above = 0; above < r; above++) {
                ENTRY(strip, 2 * above, r) = ENTRY(strip, 2 * r, above);
                ENTRY(strip, 2 * above + 1, r) = -ENTRY(strip, 2 * r + 1, above);
            }
            ENTRY(strip, 2 * r + 1, r) = 0;
        }
    }
}

/* As `update_strips`. Then `sums` gets the totals of `mirrored`. */
static void update_complex_strips(const Reduction *q, Index count, Index part, Index parts,
                                  const real *u, const real *v, Complex *mirrored, real *sums) {
    enum {
        VECTORS = COMPLEX_STRIP / LANES
    };
    Index gap = q->padded;
    const real *w = q->work;
    real *p = q->work + 2 * gap;
    for (Index r = COMPLEX_STRIP; r < count; r++) {
        mirrored[r] = complex_zero();
    }
    for (Index c = part * COMPLEX_STRIP; c < count; c += parts * COMPLEX_STRIP) {
        Complex uc[VECTORS], wc[VECTORS], vc[VECTORS], pc[VECTORS];
        for (int j = 0; j < VECTORS; j++) {
            uc[j] = load_planes(u + c + j * LANES, gap);
            wc[j] = load_planes(w + c + j * LANES, gap);
            vc[j] = load_planes(v + c + j * LANES, gap);
            pc[j] = complex_zero();
        }
        real *row = complex_entry(q, c, c);
        for (Index r = c; r < count; r++) {
            Complex ur = splat_planes(u + r, gap);
            Complex wr = splat_planes(w + r, gap);
            Complex vr = splat_planes(v + r, gap);
            int is_below = r >= c + COMPLEX_STRIP;
            Complex across = is_below ? mirrored[r] : complex_zero();
            UNROLLED
            for (int j = 0; j < VECTORS; j++) {
                Complex entry = load_planes(row + j * LANES, COMPLEX_STRIP);
                entry = updated(entry, uc[j], wc[j], ur, wr);
                store_planes(row + j * LANES, COMPLEX_STRIP, entry);
                pc[j] = add_product_of(pc[j], entry, vr);
                across = add_inner(across, vc[j], entry);
            }
            if (is_below) {
                mirrored[r] = across;
            }
            row += 2 * COMPLEX_STRIP;
        }
        for (int j = 0; j < VECTORS; j++) {
            store_planes(p + c + j * LANES, gap, pc[j]);
        }
    }
    for (Index r = COMPLEX_STRIP; r < count; r++) {
        sums[r] = total(mirrored[r].re);
        sums[gap + r] = total(mirrored[r].im);
    }
}

/* As `make_reflector`. */
static void make_complex_reflector(Reduction *q, Index i, const real *u, real *v) {
    Index gap = q->padded;
    Index stop = round_up(i + 1, COMPLEX_STRIP);
    const real *w = q->work;
    for (Index c = 0; c < stop; c += LANES) {
        Complex entry = load_planes(complex_entry(q, i, c), COMPLEX_STRIP);
        store_planes(v + c, gap,
                     updated(entry, load_planes(u + c, gap), load_planes(w + c, gap),
                             splat_planes(u + i, gap), splat_planes(w + i, gap)));
    }
    q->t.diagonal[i] = splat(v[i]);
    if (i == 0) {
        return;
    }
    Complex last = splat_planes(v + i - 1, gap);
    for (Index c = i - 1; c < stop; c++) {
        v[c] = 0;
        v[gap + c] = 0;
    }
    vec others = splat(dot(v, v, stop) + dot(v + gap, v + gap, stop));
    real unit = plan_reflection(&q->t, phases_of(q), i, &last, others)[0];
    rescale(v, stop, unit);
    rescale(v + gap, stop, unit);
    v[i - 1] = last.re[0] * unit;
    v[gap + i - 1] = last.im[0] * unit;
}

/* Adds the `sums` of this many `parts` to p, and then is as `make_update`. */
static void make_complex_update(const Reduction *q, Index i, real *v, const real *sums,
                                Index parts) {
    Index gap = q->padded;
    Index stop = round_up(i, COMPLEX_STRIP);
    real *w = q->work;
    real *p = w + 2 * gap;
    for (Index plane = 0; plane < 2 * parts; plane++) {
        for (Index r = COMPLEX_STRIP; r < i; r += LANES) {
            AT(p + plane % 2 * gap + r) += load_up_to(sums + plane * gap + r, i - r);
        }
    }
    real half = (dot(p, v, stop) + dot(p + gap, v + gap, stop)) / 2;
    for (Index c = 0; c < stop; c += LANES) {
        AT(w + c) = AT(p + c) - half * AT(v + c);
        AT(w + gap + c) = AT(p + gap + c) - half * AT(v + gap + c);
    }
}

/* As `reduce_in_team`, with two rows of `sums` and two columns of `mirrored` for each part. */
static void reduce_hermitian_in_team(void *argument, Index member, Index size, void (*wait)(void)) {
    const SharedReduction *shared = argument;
    Reduction *q = shared->q;
    const real *u = q->work + 4 * q->padded;
    for (Index i = q->side - 1; i > 0 && (member == 0 || i >= TEAM_ROWS); i--) {
        int is_shared = i >= TEAM_ROWS;
        Index parts = is_shared ? shared->parts : 1;
        real *v = complex_reflector(q, i);
        if (member == 0) {
            make_complex_reflector(q, i, u, v);
        }
        if (is_shared) {
            wait();
        }
        for (Index part = member; part < parts; part += size) {
            update_complex_strips(q, i, part, parts, u, v,
                                  (Complex *)shared->mirrored + part * q->padded,
                                  shared->sums + 2 * part * q->padded);
        }
        if (is_shared) {
            wait();
        }
        if (member == 0) {
            make_complex_update(q, i, v, shared->sums, parts);
        }
        u = v;
    }
    if (member == 0) {
        make_complex_reflector(q, 0, u, complex_reflector(q, 0));
    }
}

static void reduce_hermitian(SharedReduction *shared, View a) {
    Reduction *q = shared->q;
    load_complex_strips(q, a);
    phases_of(q)[q->side - 1] = (Complex){splat(1), splat(0)};
    q->t.beside[0] = splat(0);
    q->t.beside[q->side] = splat(0);
    isvd_run_team(reduce_hermitian_in_team, shared, shared->parts);
}

/* `reduce` for either kind of matrix. */
static void reduce_any(Reduction *q, View a) {
    if (q->planes == 1) {
        reduce(q, a);
    } else {
        SharedReduction alone = {q, 1, (real *)(q->lanes + 2 * q->padded), q->lanes};
        reduce_hermitian(&alone, a);
    }
}

/* z = Q D z, or Dᴴ Qᴴ z if `inverse`. */
static void reflect_complex(const Reduction *q, Complex *z, int inverse) {
    const Complex *phases = phases_of(q);
    for (Index i = 0; i < q->side && !inverse; i++) {
        z[i] = add_product_of(complex_zero(), z[i], phases[i]);
    }
    for (Index step = 2; step < q->side; step++) {
        Index count = inverse ? q->side + 1 - step : step;
        reflect_once(1, z, count, complex_reflector(q, count), q->padded);
    }
    for (Index i = 0; i < q->side && inverse; i++) {
        z[i] = add_inner(complex_zero(), z[i], phases[i]);
    }
}

/* Up to LANES eigenvectors of T, each in the first half of an interleaved row, become A's. */
static void transform_to_complex(const Reduction *q, View rows) {
    vec *real_parts = to_lanes(q, rows);
    Complex *z = (Complex *)real_parts;
    for (Index i = q->side - 1; i >= 0; i--) {
        vec entry = real_parts[i];
        z[i] = (Complex){entry, splat(0)};
    }
    reflect_complex(q, z, 0);
    copy(rows, in_lanes(real_parts, rows.rows, 2 * q->side), 1);
}
