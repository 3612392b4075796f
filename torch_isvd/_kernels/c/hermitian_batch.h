/* hermitian.h with one matrix in each lane, for eigen_batch.h. */

/* As `banded`. */
INLINE Complex *complex_banded(Complex *a, Index row, Index column) {
    Index first = row / COMPLEX_BAND * COMPLEX_BAND;
    return a + first * (first + COMPLEX_BAND) / 2 + column * COMPLEX_BAND + row % COMPLEX_BAND;
}

/* The phases come first, and then reflector i with its i entries. */
INLINE Complex *lane_reflector(Complex *phases, Index side, Index i) {
    return phases + side + i * (i - 1) / 2;
}

/* As `load_bands`. */
static vec load_complex_bands(Complex *a, Complex *row, const Operand *matrix, Index first,
                              Index count) {
    Index side = matrix->rows;
    Index padded = round_up(side, COMPLEX_BAND);
    vec size = splat(TINY);
    vec nans = {0};
    memset(row, 0, (size_t)side * sizeof(Complex));
    for (Index r = 0; r < padded; r++) {
        if (r < side) {
            View rows = across_batch(matrix, first, count, r);
            copy(in_lanes((vec *)row, count, 2 * side),
                 columns_of(rows, 0, round_up(2 * r + 2, LANES)), 1);
        }
        for (Index c = 0; c <= r; c++) {
            Complex entry = r < side ? row[c] : complex_zero();
            *complex_banded(a, r, c) = entry;
            size = larger(size, larger(absolute(entry.re), absolute(entry.im)));
            nans += 0 * entry.re + 0 * entry.im;
        }
        complex_banded(a, r, r)->im = splat(0);
        for (Index c = r / COMPLEX_BAND * COMPLEX_BAND; c < r; c++) {
            Complex entry = *complex_banded(a, r, c);
            *complex_banded(a, c, r) = (Complex){entry.re, -entry.im};
        }
    }
    vec shrink = 1 / size;
    for (vec *part = (vec *)a; part < (vec *)complex_banded(a, padded, 0); part++) {
        *part = choose(nans == splat(0), *part * shrink, splat(0));
    }
    return size + nans;
}

/* As `update_and_multiply_lanes`. */
static void update_complex_lanes(Complex *a, Index count, const Complex *u, const Complex *w,
                                 const Complex *v, Complex *p) {
    for (Index first = 0; first < count; first += COMPLEX_BAND) {
        Complex us[COMPLEX_BAND], ws[COMPLEX_BAND], vs[COMPLEX_BAND], sums[COMPLEX_BAND];
        for (int r = 0; r < COMPLEX_BAND; r++) {
            us[r] = u[first + r];
            ws[r] = w[first + r];
            vs[r] = v[first + r];
            sums[r] = complex_zero();
        }
        for (Index c = 0; c < first + COMPLEX_BAND; c++) {
            Complex uc = {u[c].re, u[c].im};
            Complex wc = {w[c].re, w[c].im};
            Complex vc = {v[c].re, v[c].im};
            Complex pc = {p[c].re, p[c].im};
            UNROLLED
            for (int r = 0; r < COMPLEX_BAND; r++) {
                Complex entry = updated(a[r], uc, wc, us[r], ws[r]);
                store_planes((real *)(a + r), LANES, entry);
                sums[r] = add_inner(sums[r], vc, entry);
                pc = add_product_of(pc, entry, vs[r]);
            }
            store_planes((real *)(p + c), LANES, pc);
            a += COMPLEX_BAND;
        }
        for (int r = 0; r < COMPLEX_BAND; r++) {
            p[first + r] = sums[r]; /* The square has no mirror image. */
        }
    }
}

/* As `reduce_lanes`. */
static void reduce_complex_lanes(Tridiagonal *t, Complex *a, Complex *phases, Complex *work) {
    Index padded = round_up(t->side, COMPLEX_BAND);
    Complex *u = work;
    Complex *v = u + padded;
    Complex *w = v + padded;
    Complex *p = w + padded;
    memset(work, 0, 4 * (size_t)padded * sizeof(Complex));
    t->beside[0] = splat(0);
    t->beside[t->side] = splat(0);
    phases[t->side - 1] = (Complex){splat(1), splat(0)};
    for (Index i = t->side - 1; i >= 0; i--) {
        for (Index c = 0; c <= i; c++) {
            v[c] = updated(*complex_banded(a, i, c), u[c], w[c], u[i], w[i]);
        }
        t->diagonal[i] = v[i].re;
        if (i == 0) {
            break;
        }
        vec others = lanes_dot((vec *)v, (vec *)v, 2 * (i - 1));
        vec unit = plan_reflection(t, phases, i, v + i - 1, others);
        for (Index c = 0; c < i; c++) {
            v[c] = scaled_by(v[c], unit);
            lane_reflector(phases, t->side, i)[c] = v[c];
        }
        for (Index c = i; c < round_up(i + 1, COMPLEX_BAND); c++) {
            v[c] = complex_zero();
        }
        update_complex_lanes(a, i, u, w, v, p);
        vec half = lanes_dot((vec *)p, (vec *)v, 2 * i) / 2;
        Complex *spare = u;
        for (Index c = 0; c < round_up(i, COMPLEX_BAND); c++) {
            w[c] = (Complex){p[c].re - half * v[c].re, p[c].im - half * v[c].im};
        }
        u = v;
        v = spare;
    }
}

/* z = Q D x for `count` real vectors x. */
static void reflect_complex_lanes(Complex *phases, Index side, Complex *z, const vec *x,
                                  Index count) {
    for (Index r = 0; r < count; r++) {
        for (Index i = 0; i < side; i++) {
            z[r * side + i] = scaled_by(phases[i], x[r * side + i]);
        }
    }
    for (Index i = 2; i < side; i++) {
        for (Index r = 0; r < count; r++) {
            reflect_once(0, z + r * side, i, (real *)lane_reflector(phases, side, i), 0);
        }
    }
}
