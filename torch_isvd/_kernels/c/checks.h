/* Kernels that check what the others made. They share no loop with the products or eigensolvers
 * but an inner product. Each writes 1 or 0 to `passed`, if that is given, and reports any 0. */

/* As `probe` in _linalg/probes.py: from 1 to 2 in size, with mixed signs, and all different. */
INLINE real probe_weight(Index j) {
    uint32_t golden = 0x9E3779B9u * (uint32_t)j;
    real size = 1 + (real)(golden >> 8) * (real)0x1p-24;
    return golden * (uint32_t)j >> 31 ? -size : size;
}

/* The steps for one matrix. A complex one is given as the view of its real parts. */

/* out += a x, for a few columns of `a` that are contiguous. */
INLINE void add_columns(real *out, View a, const real *x) {
    for (Index r = 0; r < a.rows; r += LANES) {
        Index count = least(LANES, a.rows - r);
        vec sums[2] = {load_some(out + r, count), {0}};
        Index c = 0;
        for (; c + 2 <= a.columns; c += 2) {
            sums[0] += x[c] * load_some(&ENTRY(a, r, c), count);
            sums[1] += x[c + 1] * load_some(&ENTRY(a, r, c + 1), count);
        }
        if (c < a.columns) {
            sums[0] += x[c] * load_some(&ENTRY(a, r, c), count);
        }
        store_some(out + r, sums[0] + sums[1], count);
    }
}

/* Whether the rows of a complex matrix are contiguous. Otherwise its columns are. */
INLINE int is_by_complex_rows(View a) {
    return a.column_step == 2 || a.columns == 1;
}

/* out = a x, where a `sign` of -1 conjugates `a`. */
static void apply_complex(real *out, View a, const real *x, real sign) {
    vec signs = alternating(1, sign);
    for (Index r = 0; is_by_complex_rows(a) && r < a.rows; r++) {
        vec same = {0};
        vec crossed = {0};
        for (Index i = 0; i < 2 * a.columns; i += LANES) {
            vec entries = signs * load_up_to(&ENTRY(a, r, 0) + i, 2 * a.columns - i);
            vec factors = load_up_to(x + i, 2 * a.columns - i);
            same += entries * factors;
            crossed += entries * SHUFFLE(factors, factors, NEIGHBOUR);
        }
        out[2 * r] = total(same * alternating(1, -1));
        out[2 * r + 1] = total(crossed);
    }
    if (is_by_complex_rows(a)) {
        return;
    }
    memset(out, 0, 2 * (size_t)a.rows * sizeof(real));
    for (Index first = 0; first < a.columns; first += PANEL) {
        for (Index i = 0; i < 2 * a.rows; i += LANES) {
            vec by_real = {0};
            vec by_imaginary = {0};
            for (Index c = first; c < least(first + PANEL, a.columns); c++) {
                vec entries = load_up_to(&ENTRY(a, 0, c) + i, 2 * a.rows - i);
                by_real += x[2 * c] * entries;
                by_imaginary += x[2 * c + 1] * entries;
            }
            vec sum = signs * by_real + times_i(signs * by_imaginary);
            store_up_to(out + i, load_up_to(out + i, 2 * a.rows - i) + sum, 2 * a.rows - i);
        }
    }
}

static void one_apply(real *out, View a, const real *x, int is_adjoint, int parts) {
    a = is_adjoint ? transposed(a) : a;
    if (parts == 2) {
        apply_complex(out, a, x, is_adjoint ? -1 : 1);
        return;
    }
    if (a.row_step == 1 && (a.column_step != 1 || a.rows > a.columns)) {
        memset(out, 0, (size_t)a.rows * sizeof(real));
        for (Index c = 0; c < a.columns; c += PANEL) {
            add_columns(out, columns_of(a, c, PANEL), x + c);
        }
        return;
    }
    Index r = 0;
    for (; r + 4 <= a.rows; r += 4) {
        dots(4, out + r, x, rows_of(a, r, 4));
    }
    for (; r < a.rows; r++) {
        dots(1, out + r, x, rows_of(a, r, 1));
    }
}

INLINE real one_largest(const real *x, Index length) {
    return largest_of(x, length);
}

/* With contiguous rows, which are as few as the memory allows. */
INLINE View in_lines(View a) {
    a = a.column_step == 1 && a.columns > 1 ? a : a.row_step == 1 ? transposed(a) : a;
    return a.row_step == a.columns ? packed(a.data, 1, a.rows * a.columns) : a;
}

static real one_largest_entry(View a) {
    vec most = {0};
    a = in_lines(a);
    for (Index r = 0; r < a.rows; r++) {
        for (Index c = 0; c < a.columns; c += LANES) {
            most = larger(most, absolute(load_some(&ENTRY(a, r, c), least(LANES, a.columns - c))));
        }
    }
    real largest = 0;
    for (int lane = 0; lane < LANES; lane++) {
        largest = most[lane] > largest ? most[lane] : largest;
    }
    return largest;
}

/* The sum of the squares of `shrink * a`. */
static real one_energy(View a, real shrink, int parts) {
    double energy = 0;
    if (parts == 2) {
        a = is_by_complex_rows(a) ? a : transposed(a);
        a = (View){a.data, a.rows, 2 * a.columns, a.row_step, 1};
    }
    a = in_lines(a);
    for (Index r = 0; r < a.rows; r++) {
        for (Index start = 0; start < a.columns; start += 4 * DOT_DEPTH) {
            const real *x = &ENTRY(a, r, start);
            Index length = least(4 * DOT_DEPTH, a.columns - start);
            vec sums[4] = {{0}};
            Index i = 0;
            for (; i + 4 * LANES <= length; i += 4 * LANES) {
                for (int j = 0; j < 4; j++) {
                    vec entries = shrink * AT(x + i + j * LANES);
                    sums[j] += entries * entries;
                }
            }
            for (; i < length; i += LANES) {
                vec entries = shrink * load_some(x + i, least(LANES, length - i));
                sums[0] += entries * entries;
            }
            energy += total(sums[0] + sums[1] + sums[2] + sums[3]);
        }
    }
    return (real)energy;
}

#define NAME(name) one_##name
#define NUMBER real
#define TRUTH int
#define MATRIX View
#define SAME(value) ((real)(value))
#define LARGER(a, b) ((b) > (a) ? (b) : (a))
#define ROOT SQRT
#define PICK(where, a, b) ((where) ? (a) : (b))
#include "check_steps.h"

/* The same steps for a real or complex matrix in each lane. */

INLINE void each_apply(vec *out, LaneView a, const vec *x, int is_adjoint, int parts) {
    real sign = is_adjoint ? -1 : 1;
    a = is_adjoint ? lanes_transposed(a) : a;
    for (Index r = 0; r < a.rows; r++) {
        vec re = {0};
        vec im = {0};
        for (Index c = 0; c < a.columns; c++) {
            const vec *entry = &ENTRY(a, r, c);
            re += entry[0] * x[parts * c];
            if (parts == 2) {
                re -= sign * entry[1] * x[2 * c + 1];
                im += entry[0] * x[2 * c + 1] + sign * entry[1] * x[2 * c];
            }
        }
        out[parts * r + parts - 1] = im;
        out[parts * r] = re;
    }
}

INLINE vec each_largest(const vec *x, Index length) {
    vec most = {0};
    vec nans = {0};
    for (Index i = 0; i < length; i++) {
        most = larger(most, absolute(x[i]));
        nans += 0 * x[i];
    }
    return most + nans;
}

INLINE vec each_largest_entry(LaneView a) {
    vec most = {0};
    for (Index r = 0; r < a.rows; r++) {
        for (Index c = 0; c < a.columns; c++) {
            most = larger(most, absolute(ENTRY(a, r, c)));
        }
    }
    return most;
}

INLINE vec each_energy(LaneView a, vec shrink, int parts) {
    vec sum = {0};
    for (Index i = 0; i < a.rows * a.columns * parts; i++) {
        sum += (a.data[i] * shrink) * (a.data[i] * shrink);
    }
    return sum;
}

#define NAME(name) each_##name
#define NUMBER vec
#define TRUTH mask
#define MATRIX LaneView
#define SAME(value) splat(value)
#define LARGER larger
#define ROOT square_roots
#define PICK choose
#include "check_steps.h"

/* The kernels. */

/* Whether to take a matrix in each lane. Otherwise rows or columns must be contiguous. */
INLINE int goes_in_lanes(const Operand *a, Index tasks) {
    return entries_of(a) <= LANE_ENTRIES && tasks > 2;
}

/* Room for `columns` columns of vectors and, if they go in lanes, for the matrices of `operands`.
 */
static vec *room_for_check(const Operand *operands, int count, int is_in_lanes, Index columns) {
    Index entries = 0;
    for (int i = 0; i < count; i++) {
        entries += 2 * entries_of(operands + i);
    }
    return (vec *)allocate(is_in_lanes ? LANES * (entries + columns) : columns);
}

/* Records whether matrix `task` passed this check and an `earlier` one, if there is one. */
INLINE int record(const Operand *passed, const Operand *earlier, Index task, int is_passed) {
    is_passed = is_passed && (!earlier->data || *matrix_of(earlier, task).data == 1);
    if (passed->data) {
        *matrix_of(passed, task).data = (real)is_passed;
    }
    return is_passed ? 0 : SOME_FAILED;
}

static int record_lanes(const Operand *passed, const Operand *earlier, Index first, Index count,
                        mask is_passed) {
    int status = 0;
    for (int lane = 0; lane < count; lane++) {
        status |= record(passed, earlier, first + lane, is_passed[lane] != 0);
    }
    return status;
}

INLINE View optional(const Operand *x, Index task) {
    return x->data ? matrix_of(x, task) : (View){0};
}

static int check_triplets(const Job *job, Index begin, Index end) {
    const TripletArguments *args = &job->triplets;
    int parts = args->is_complex ? 2 : 1;
    int is_in_lanes = goes_in_lanes(&args->a, end - begin);
    Index longest = parts * (args->a.rows + args->a.columns);
    vec *work = room_for_check(&args->a, 5, is_in_lanes, 6 * longest);
    int status = work ? 0 : OUT_OF_MEMORY;
    for (Index task = begin; work && !is_in_lanes && task < end; task++) {
        View a = matrix_of(&args->a, task);
        View s = matrix_of(&args->s, task);
        int is_passed = one_are_leading(args, a, s, optional(&args->reported, task), parts) &&
                        one_are_triplets(args, a, matrix_of(&args->u, task), s,
                                         matrix_of(&args->vh, task), parts, (real *)work, longest);
        status |= record(&args->passed, &args->earlier, task, is_passed);
    }
    for (Index first = begin; work && is_in_lanes && first < end; first += LANES) {
        Index count = least(LANES, end - first);
        vec *room = work + 6 * longest;
        LaneView a = load_matrices(&room, &args->a, first, count, parts);
        LaneView u = load_matrices(&room, &args->u, first, count, parts);
        LaneView vh = load_matrices(&room, &args->vh, first, count, parts);
        LaneView s = load_matrices(&room, &args->s, first, count, 1);
        LaneView reported = load_matrices(&room, &args->reported, first, count, 1);
        mask is_passed = each_are_leading(args, a, s, reported, parts) &
                         each_are_triplets(args, a, u, s, vh, parts, work, longest);
        status |= record_lanes(&args->passed, &args->earlier, first, count, is_passed);
    }
    isvd_free(work);
    return status;
}

static int check_factors(const Job *job, Index begin, Index end) {
    const FactorArguments *args = &job->factors;
    const Operand absent = {0};
    int parts = args->is_complex ? 2 : 1;
    int is_wide = args->a.rows <= args->a.columns;
    int is_in_lanes = goes_in_lanes(&args->a, end - begin);
    real tolerance = (real)args->tolerance;
    Index longest = parts * (args->a.rows + args->a.columns);
    vec *work = room_for_check(&args->a, 4, is_in_lanes, 5 * longest);
    int status = work ? 0 : OUT_OF_MEMORY;
    for (Index task = begin; work && !is_in_lanes && task < end; task++) {
        int is_passed = one_are_factors(matrix_of(&args->a, task), matrix_of(&args->square, task),
                                        matrix_of(&args->s, task), matrix_of(&args->other, task),
                                        is_wide, parts, tolerance, (real *)work, longest);
        status |= record(&absent, &absent, task, is_passed);
    }
    for (Index first = begin; work && is_in_lanes && first < end; first += LANES) {
        Index count = least(LANES, end - first);
        vec *room = work + 5 * longest;
        LaneView a = load_matrices(&room, &args->a, first, count, parts);
        LaneView square = load_matrices(&room, &args->square, first, count, parts);
        LaneView s = load_matrices(&room, &args->s, first, count, 1);
        LaneView other = load_matrices(&room, &args->other, first, count, parts);
        mask is_passed =
            each_are_factors(a, square, s, other, is_wide, parts, tolerance, work, longest);
        status |= record_lanes(&absent, &absent, first, count, is_passed);
    }
    isvd_free(work);
    return status;
}

static int check_product(const Job *job, Index begin, Index end) {
    const ProductArguments *args = &job->product;
    int is_in_lanes =
        goes_in_lanes(&args->out, end - begin) && goes_in_lanes(&args->second, end - begin);
    Index longest = args->out.rows + args->out.columns + args->second.rows;
    vec *work = room_for_check(&args->out, 4, is_in_lanes, 3 * longest);
    int status = work ? 0 : OUT_OF_MEMORY;
    for (Index task = begin; work && !is_in_lanes && task < end; task++) {
        int is_passed = one_is_product(matrix_of(&args->out, task), matrix_of(&args->first, task),
                                       optional(&args->middle, task),
                                       matrix_of(&args->second, task), (real *)work, longest);
        status |= record(&args->passed, &args->earlier, task, is_passed);
    }
    for (Index task = begin; work && is_in_lanes && task < end; task += LANES) {
        Index count = least(LANES, end - task);
        vec *room = work + 3 * longest;
        LaneView out = load_matrices(&room, &args->out, task, count, 1);
        LaneView first = load_matrices(&room, &args->first, task, count, 1);
        LaneView middle = load_matrices(&room, &args->middle, task, count, 1);
        LaneView second = load_matrices(&room, &args->second, task, count, 1);
        mask is_passed = each_is_product(out, first, middle, second, work, longest);
        status |= record_lanes(&args->passed, &args->earlier, task, count, is_passed);
    }
    isvd_free(work);
    return status;
}

/* It takes the arguments that `solve_discarded` took, and only reports. */
static int check_solution(const Job *job, Index begin, Index end) {
    enum {
        OPERANDS = 9
    };
    const DiscardedArguments *args = &job->discarded;
    const Operand operands[OPERANDS] = {args->x,  args->y,  args->raised, args->b, args->c,
                                        args->uh, args->vh, args->s,      args->a};
    const Operand absent = {0};
    int is_in_lanes = goes_in_lanes(&args->a, end - begin);
    Index longest = args->a.rows + args->a.columns;
    vec *work = room_for_check(operands, OPERANDS, is_in_lanes, 8 * longest);
    int status = work ? 0 : OUT_OF_MEMORY;
    for (Index task = begin; work && !is_in_lanes && task < end; task++) {
        View views[OPERANDS];
        for (int i = 0; i < OPERANDS; i++) {
            views[i] = matrix_of(operands + i, task);
        }
        status |=
            record(&absent, &absent, task, one_is_solution(args, views, (real *)work, longest));
    }
    for (Index first = begin; work && is_in_lanes && first < end; first += LANES) {
        Index count = least(LANES, end - first);
        vec *room = work + 8 * longest;
        LaneView views[OPERANDS];
        for (int i = 0; i < OPERANDS; i++) {
            views[i] = load_matrices(&room, operands + i, first, count, 1);
        }
        mask is_passed = each_is_solution(args, views, work, longest);
        status |= record_lanes(&absent, &absent, first, count, is_passed);
    }
    isvd_free(work);
    return status;
}
