/* The checks of _solvers/accuracy/check.py and _derivative/check.py, and that of a product.
 *
 * checks.h includes this file twice: for one matrix at a time, and for one matrix in each lane.
 * NUMBER is then `real` or `vec`, TRUTH the type of a comparison, and MATRIX the view. `work` has
 * room for the columns that each function names. */

/* out = a x, or aᴴ x if `is_adjoint`. */
#define APPLY(out, a, x, is_adjoint) NAME(apply)(out, a, x, is_adjoint, parts)

/* x -= (x bᴴ) b for the orthonormal rows of the real `basis`. */
static void NAME(project_out)(NUMBER *x, MATRIX basis, NUMBER *along, NUMBER *inside) {
    const int parts = 1;
    APPLY(along, basis, x, 0);
    APPLY(inside, basis, along, 1);
    for (Index i = 0; i < basis.columns; i++) {
        x[i] -= inside[i];
    }
}

/* Where the columns of `basis`, or its rows, are orthonormal. `work` has 2 columns. */
static TRUTH NAME(is_orthonormal)(MATRIX basis, int is_by_rows, int parts, const NUMBER *weights,
                                  NUMBER *work, Index longest, real allowed) {
    Index count = (is_by_rows ? basis.rows : basis.columns) * parts;
    NUMBER *back = work + longest;
    APPLY(work, basis, weights, is_by_rows);
    APPLY(back, basis, work, !is_by_rows);
    for (Index j = 0; j < count; j++) {
        back[j] -= weights[j];
    }
    return NAME(largest)(back, count) <= SAME(allowed);
}

/* Where the values `s` of A agree with its norm and with those that the eigensolver `reported`. */
static TRUTH NAME(are_leading)(const TripletArguments *args, MATRIX a, MATRIX s, MATRIX reported,
                               int parts) {
    NUMBER shrink = 1 / LARGER(*s.data, SAME(TINY));
    NUMBER kept = {0};
    NUMBER square = {0};
    real margin = 1 + (real)args->energy_share;
    TRUTH passed = (*s.data < SAME(INFINITY)) & (ENTRY(s, 0, s.columns - 1) >= SAME(0));
    for (Index j = 0; j < s.columns; j++) {
        square = (ENTRY(s, 0, j) * shrink) * (ENTRY(s, 0, j) * shrink);
        kept += square;
        passed &= ENTRY(s, 0, j) <= ENTRY(s, 0, j - (j > 0));
        for (Index i = j; reported.data && i < reported.columns; i++) {
            NUMBER claimed = ENTRY(reported, 0, i) * shrink;
            passed &= claimed * claimed <= margin * square + (real)args->reported_rounding;
        }
    }
    NUMBER energy = NAME(energy)(a, shrink, parts);
    real others = (real)(least(a.rows, a.columns) - s.columns);
    return passed & (kept <= margin * energy) & (energy <= margin * (kept + others * square));
}

/* `work` has 6 columns. */
static TRUTH NAME(are_triplets)(const TripletArguments *args, MATRIX a, MATRIX u, MATRIX s,
                                MATRIX vh, int parts, NUMBER *work, Index longest) {
    NUMBER *weights = work + 2 * longest;
    NUMBER *over = work + 3 * longest;
    NUMBER *image = work + 4 * longest;
    NUMBER *residual = work + 5 * longest;
    Index rank = s.columns;
    real share = (real)args->value_share;
    real size = 0;
    /* Dividing by the root of σ₁ twice keeps the products in range. */
    NUMBER root = ROOT(LARGER(*s.data, SAME(TINY)));
    NUMBER shrink = 1 / root;
    for (Index j = 0; j < rank; j++) {
        size += probe_weight(j) * probe_weight(j);
        weights[parts * j + parts - 1] = SAME(0);
        weights[parts * j] = SAME(probe_weight(j));
        over[parts * j + parts - 1] = SAME(0);
        over[parts * j] =
            probe_weight(j) / (ENTRY(s, 0, j) * shrink + (real)args->rounding / share * root);
    }
    size = SQRT(size);
    real skew = size * (real)args->skew;
    TRUTH passed = NAME(is_orthonormal)(u, 0, parts, weights, work, longest, skew) &
                   NAME(is_orthonormal)(vh, 1, parts, weights, work, longest, skew);
    APPLY(work, vh, over, 1);
    APPLY(image, a, work, 0);
    for (Index j = 0; j < rank; j++) {
        over[parts * j] *= ENTRY(s, 0, j) * shrink;
    }
    APPLY(residual, u, over, 0);
    NUMBER squares = {0};
    for (Index i = 0; i < a.rows * parts; i++) {
        residual[i] -= image[i] * shrink;
        squares += residual[i] * residual[i];
    }
    APPLY(work, u, residual, 1);
    for (Index j = 0; j < rank; j++) {
        real allowed = (ABS(probe_weight(j)) + (real)args->crosstalk * size) * share;
        passed &= NAME(largest)(work + parts * j, parts) <= SAME(allowed);
    }
    return passed & (ROOT(squares) <= SAME(size * share * (real)args->residual_times));
}

/* Where `square` @ A = s `other` for orthonormal rows, or the same with Aᴴ unless A `is_wide`. This
 * is `_tests` in _full/checked.py. `work` has 5 columns. */
static TRUTH NAME(are_factors)(MATRIX a, MATRIX square, MATRIX s, MATRIX other, int is_wide,
                               int parts, real tolerance, NUMBER *work, Index longest) {
    NUMBER *weights = work + 2 * longest;
    NUMBER *image = work + 3 * longest;
    NUMBER *expected = work + 4 * longest;
    NUMBER shrink = 1 / ROOT(LARGER(NAME(largest_entry)(s), SAME(TINY)));
    real size = 0;
    for (Index j = 0; j < s.columns; j++) {
        size += probe_weight(j) * probe_weight(j);
        weights[parts * j + parts - 1] = SAME(0);
        weights[parts * j] = SAME(probe_weight(j));
    }
    real allowed = tolerance * SQRT(size);
    TRUTH passed = NAME(is_orthonormal)(square, 1, parts, weights, work, longest, allowed);
    if (other.data != square.data) {
        passed &= NAME(is_orthonormal)(other, 1, parts, weights, work, longest, allowed);
    }
    for (Index j = 0; j < s.columns; j++) {
        weights[parts * j] *= shrink;
    }
    APPLY(work, square, weights, 1);
    APPLY(image, a, work, is_wide);
    for (Index j = 0; j < s.columns; j++) {
        weights[parts * j] *= ENTRY(s, 0, j);
    }
    APPLY(expected, other, weights, 1);
    for (Index i = 0; i < parts * other.columns; i++) {
        image[i] = (image[i] - expected[i]) * shrink;
    }
    return passed & (NAME(largest)(image, parts * other.columns) <= SAME(allowed));
}

/* Where out = first @ middle @ second, to rounding. `middle` is optional. `work` has 3 columns. */
static TRUTH NAME(is_product)(MATRIX out, MATRIX first, MATRIX middle, MATRIX second, NUMBER *work,
                              Index longest) {
    const int parts = 1;
    NUMBER *found = work + longest;
    NUMBER *between = work + 2 * longest;
    NUMBER bound = NAME(largest_entry)(first) * NAME(largest_entry)(second);
    for (Index c = 0; c < out.columns; c++) {
        work[c] = SAME(probe_weight(c));
    }
    APPLY(found, out, work, 0);
    APPLY(between, second, work, 0);
    if (middle.data) {
        bound *= NAME(largest_entry)(middle);
        APPLY(work, middle, between, 0);
        memcpy(between, work, (size_t)middle.rows * sizeof(NUMBER));
    }
    APPLY(work, first, between, 0);
    for (Index r = 0; r < out.rows; r++) {
        found[r] -= work[r];
    }
    real terms = (real)((second.rows + 2) * (second.columns + 2));
    return NAME(largest)(found, out.rows) <= (bound + TINY) * (4 * EPS * terms);
}

/* One equation of the derivative's system, combined over the triplets: where
 * `own σ' - given - (other outside its basis) D`, outside `basis`, is small. `weights` has the
 * three sets of coefficients, and `work` has 4 columns. */
static TRUTH NAME(equation_holds)(MATRIX own, MATRIX given, MATRIX basis, MATRIX other,
                                  MATRIX other_basis, MATRIX a, int is_adjoint, NUMBER shrink,
                                  const NUMBER *weights, NUMBER *work, Index longest,
                                  real allowed) {
    const int parts = 1;
    NUMBER *residual = work + longest;
    NUMBER *term = work + 2 * longest;
    NUMBER *spare = work + 3 * longest;
    APPLY(work, other, weights, 1);
    NAME(project_out)(work, other_basis, term, spare);
    for (Index i = 0; i < other.columns; i++) {
        work[i] *= shrink;
    }
    APPLY(residual, a, work, is_adjoint);
    APPLY(term, own, weights + longest, 1);
    APPLY(spare, given, weights + 2 * longest, 1);
    for (Index i = 0; i < own.columns; i++) {
        residual[i] = term[i] - spare[i] - residual[i] * shrink;
    }
    NAME(project_out)(residual, basis, term, spare);
    return NAME(largest)(residual, own.columns) <= SAME(allowed);
}

INLINE NUMBER NAME(largest_in_row)(MATRIX a, Index row) {
    a.data += row * a.row_step;
    a.rows = 1;
    return NAME(largest_entry)(a);
}

/* Where the result of `solve_discarded` solves its system. `work` has 8 columns. */
static TRUTH NAME(is_solution)(const DiscardedArguments *args, const MATRIX *operands, NUMBER *work,
                               Index longest) {
    const int parts = 1;
    MATRIX x = operands[0];
    MATRIX y = operands[1];
    MATRIX raised = operands[2];
    MATRIX b = operands[3];
    MATRIX c = operands[4];
    MATRIX uh = operands[5];
    MATRIX vh = operands[6];
    MATRIX s = operands[7];
    MATRIX a = operands[8];
    NUMBER *weights = work + 4 * longest;
    NUMBER *inner = work + 7 * longest;
    NUMBER shrink = 1 / LARGER(*s.data, SAME(TINY));
    real share = (real)args->residual_share;
    real size = 0;
    TRUTH passed = shrink > SAME(0);
    for (Index j = 0; j < s.columns; j++) {
        NUMBER value = ENTRY(s, 0, j) * shrink;
        NUMBER factor = (real)args->of_product * value + (real)(1 - args->of_product);
        NUMBER given = NAME(largest_in_row)(b, j) + NAME(largest_in_row)(c, j) + 4 * TINY;
        NUMBER found = NAME(largest_in_row)(x, j) + NAME(largest_in_row)(y, j);
        NUMBER rounding = (real)args->rounding / share * (found + (real)args->of_product * given);
        NUMBER terms = factor * given + ENTRY(raised, 0, j) * found + rounding + 4 * TINY;
        weights[j] = PICK(value > SAME((real)args->zero), probe_weight(j) / terms, SAME(0));
        weights[longest + j] = weights[j] * ENTRY(raised, 0, j);
        weights[2 * longest + j] = weights[j] * factor;
        inner[j] = probe_weight(j) / (given + found);
        passed &= ENTRY(raised, 0, j) >= (1 - 4 * EPS) * value;
        size += probe_weight(j) * probe_weight(j);
    }
    real allowed = share * SQRT(size);
    shrink = ROOT(shrink);
    passed &= NAME(equation_holds)(x, b, uh, y, vh, a, 0, shrink, weights, work, longest, allowed);
    passed &= NAME(equation_holds)(y, c, vh, x, uh, a, 1, shrink, weights, work, longest, allowed);
    if (args->of_product) { /* Inside the span of U, x is b. */
        APPLY(work, x, inner, 1);
        APPLY(weights, b, inner, 1);
        for (Index i = 0; i < x.columns; i++) {
            work[i] -= weights[i];
        }
        APPLY(inner, uh, work, 0);
        passed &= NAME(largest)(inner, s.columns) <= SAME(allowed);
    }
    return passed;
}

#undef APPLY
#undef NAME
#undef NUMBER
#undef TRUTH
#undef MATRIX
#undef SAME
#undef LARGER
#undef ROOT
#undef PICK
