/* The direct solve of _derivative/direct.py in one call, which spares small matrices dozens of ops.
 * A is at least as wide as it is tall. `DiscardedArguments` in job.h says what is solved. */

/* The next `rows` x `columns` of `room`. */
INLINE View take(real **room, Index rows, Index columns) {
    *room += rows * columns;
    return packed(*room - rows * columns, rows, columns);
}

/* One matrix's system, in units of σ₁ and with right-hand sides of about unit size. */
typedef struct {
    View D, G, x, y;
    View inside;  /* The part of b in the span of U, for a product's gradient. */
    View columns; /* Rows 0 to 2: each equation's size, its shift σ², and that shift's margin. */
} Discarded;

INLINE Index discarded_room(Index m, Index n, Index rank) {
    return m * (n + m) + rank * (2 * m + n + 3);
}

static Discarded discarded_in(real *room, Index m, Index n, Index rank) {
    Discarded d;
    d.D = take(&room, m, n);
    d.G = take(&room, m, m);
    d.x = take(&room, rank, m);
    d.y = take(&room, rank, n);
    d.inside = take(&room, rank, m);
    d.columns = take(&room, 3, rank);
    return d;
}

/* Forms G = D Dᵀ, and in x the right-hand side σ b + D c. */
static void form_system(const DiscardedArguments *args, Index task, Discarded d, real *room) {
    Index rank = d.x.rows;
    Index m = d.D.rows;
    Index n = d.D.columns;
    real zero = (real)args->zero;
    View S = matrix_of(&args->s, task);
    real shrink = 1 / (*S.data < TINY ? TINY : *S.data);
    View Uh = take(&room, rank, m);
    View Vh = take(&room, rank, n);
    copy(Uh, matrix_of(&args->uh, task), 1);
    copy(Vh, matrix_of(&args->vh, task), 1);
    copy(d.x, matrix_of(&args->b, task), 1);
    copy(d.y, matrix_of(&args->c, task), 1);
    copy(d.D, matrix_of(&args->a, task), shrink);
    if (args->of_product) {
        View inner = packed(room, rank, rank);
        for (Index j = 0; j < rank * rank; j++) {
            inner.data[j] = dot(&ENTRY(d.y, j / rank, 0), &ENTRY(Vh, j % rank, 0), n);
        }
        clear(d.inside);
        accumulate(d.inside, transposed(inner), Uh, 1);
        accumulate(d.x, transposed(inner), Uh, -1);
        accumulate(d.y, inner, Vh, -1);
    }
    for (Index j = 0; j < rank; j++) {
        real share = ENTRY(S, 0, j) * shrink;
        real value = share <= zero ? 1 : share;
        real size = largest_of(&ENTRY(d.x, j, 0), m) + largest_of(&ENTRY(d.y, j, 0), n) + TINY;
        rescale(&ENTRY(d.x, j, 0), m, value / size);
        rescale(&ENTRY(d.y, j, 0), n, 1 / size);
        rescale(&ENTRY(Uh, j, 0), m, share);
        ENTRY(d.columns, 0, j) = share <= zero ? 0 : args->of_product ? size * share : size;
        ENTRY(d.columns, 1, j) = value * value;
        ENTRY(d.columns, 2, j) = 2 * value * (zero + (real)args->tie * value);
    }
    accumulate(d.D, transposed(Uh), Vh, -1);
    diagonal_block(d.G, d.D, room, packed(room + GRAM_STRIP * DEPTH, m, round_up(m, LANES)));
    View packed_y = pack(room, d.y);
    View Dc = packed(room + n * packed_y.columns, m, packed_y.columns);
    clear(Dc);
    accumulate(Dc, d.D, packed_y, 1);
    for (Index j = 0; j < rank; j++) {
        for (Index r = 0; r < m; r++) {
            ENTRY(d.x, j, r) += ENTRY(Dc, r, j);
        }
    }
}

/* Completes the solution from x, and stores it. */
static void store_solution(const DiscardedArguments *args, Index task, Discarded d) {
    accumulate(d.y, d.x, d.D, 1);
    for (Index j = 0; j < d.x.rows; j++) {
        real value = SQRT(ENTRY(d.columns, 1, j));
        matrix_of(&args->raised, task).data[j] = value;
        rescale(&ENTRY(d.x, j, 0), d.x.columns, ENTRY(d.columns, 0, j));
        rescale(&ENTRY(d.y, j, 0), d.y.columns, ENTRY(d.columns, 0, j) / value);
    }
    for (Index i = 0; args->of_product && i < d.x.rows * d.x.columns; i++) {
        d.x.data[i] += d.inside.data[i];
    }
    copy(matrix_of(&args->x, task), d.x, 1);
    copy(matrix_of(&args->y, task), d.y, 1);
    if (args->uh_copy.data) {
        copy(matrix_of(&args->uh_copy, task), matrix_of(&args->uh, task), 1);
        copy(matrix_of(&args->vh_copy, task), matrix_of(&args->vh, task), 1);
    }
}

/* z = Qᵀ z for the Q of `reduce_lanes`. */
static void reflect_lanes_back(vec *reflectors, Index side, vec *z, Index count) {
    for (Index i = side - 1; i >= 2; i--) {
        for (vec *x = z; x < z + count * side; x += side) {
            const vec *v = reflector(reflectors, i);
            vec along = lanes_dot(v, x, i);
            for (Index c = 0; c < i; c++) {
                x[c] -= along * v[c];
            }
        }
    }
}

/* The vectors that `solve_in_lanes` needs. */
INLINE Index lane_solve_room(Index side, Index rank) {
    Index padded = round_up(side, BAND);
    return padded * (padded + BAND + 8) / 2 + tridiagonal_room(side) + side * (side - 1) / 2 +
           rank * (side + 2);
}

/* `solve_rows` for `count` systems that are `step` numbers apart, with one in each lane. */
static void solve_in_lanes(Discarded d, Index step, Index count, real growth, vec *bands) {
    Index side = d.G.rows;
    Index rank = d.x.rows;
    Index padded = round_up(side, BAND);
    vec *work = bands + padded * (padded + BAND) / 2;
    vec *reflectors = work + 4 * padded + tridiagonal_room(side);
    vec *z = reflectors + side * (side - 1) / 2;
    vec *shifts = z + rank * side;
    Tridiagonal t = tridiagonal_in(work + 4 * padded, work, side);
    *t.size = load_bands(bands, work, &(Operand){d.G.data, side, side, step, side, 1}, 0, count);
    reduce_lanes(&t, bands, reflectors, work);
    bound(&t);
    View all_x = {d.x.data, count, rank * side, step, 1};
    View all_shifts = {&ENTRY(d.columns, 1, 0), count, 2 * rank, step, 1};
    memset(z, 0, (size_t)(rank * (side + 2)) * sizeof(vec));
    copy(in_lanes(z, count, rank * side), all_x, 1);
    copy(in_lanes(shifts, count, 2 * rank), all_shifts, 1);
    for (Index j = 0; j < rank; j += REFLECTED) {
        Index rows = least(REFLECTED, rank - j);
        reflect_lanes_back(reflectors, side, z + j * side, rows);
        for (Index r = j; r < j + rows; r++) {
            solve_raised(&t, shifts + r, shifts[rank + r], growth, z + r * side);
        }
        reflect_lanes(reflectors, side, z + j * side, rows);
    }
    copy(all_x, in_lanes(z, count, rank * side), 1);
    copy(columns_of(all_shifts, 0, rank), in_lanes(shifts, count, rank), 1);
}

static int solve_discarded(const Job *job, Index begin, Index end) {
    const DiscardedArguments *args = &job->discarded;
    Index rank = args->x.rows;
    Index m = args->a.rows;
    Index n = args->a.columns;
    int is_in_lanes = job->grain > 1;
    GO_NARROWER_IF(is_in_lanes ? end - begin <= LANES / 2 : n < WIDE_ROW);
    Index group = is_in_lanes ? LANES : 1;
    Index step = round_up(discarded_room(m, n, rank), LANES);
    Index forming = (m + n) * (rank + round_up(rank, LANES)) + GRAM_STRIP * DEPTH + m * (m + LANES);
    Index solving = is_in_lanes ? LANES * lane_solve_room(m, rank) : 0;
    Reduction q = allocate_reduction(is_in_lanes ? 1 : m, WITH_STRIPS | WITH_RESULT);
    real *start = allocate(group * step + (forming > solving ? forming : solving));
    int status = q.work && start ? 0 : OUT_OF_MEMORY;
    for (; begin < end && !status; begin += group) {
        Index count = least(group, end - begin);
        real *room = start + group * step;
        Discarded first = discarded_in(start, m, n, rank);
        for (Index i = 0; i < count; i++) {
            form_system(args, begin + i, discarded_in(start + i * step, m, n, rank), room);
        }
        if (is_in_lanes) {
            solve_in_lanes(first, step, count, (real)args->growth, (vec *)room);
        } else {
            reduce(&q, first.G);
            solve_rows(&q, first.x, &ENTRY(first.columns, 1, 0), &ENTRY(first.columns, 2, 0),
                       (real)args->growth);
        }
        for (Index i = 0; i < count; i++) {
            store_solution(args, begin + i, discarded_in(start + i * step, m, n, rank));
        }
    }
    isvd_free(q.work);
    isvd_free(start);
    return status;
}

/* out += sign * a @ b, in each lane. */
INLINE void add_lane_product(LaneView out, LaneView a, LaneView b, real sign) {
    for (Index r = 0; r < out.rows; r++) {
        for (Index c = 0; c < out.columns; c++) {
            vec sum = {0};
            for (Index d = 0; d < a.columns; d++) {
                sum += ENTRY(a, r, d) * ENTRY(b, d, c);
            }
            ENTRY(out, r, c) += sign * sum;
        }
    }
}

/* Zeros from `room`, with contiguous rows. */
INLINE LaneView lane_zeros(vec **room, Index rows, Index columns) {
    memset(*room, 0, (size_t)(rows * columns) * sizeof(vec));
    *room += rows * columns;
    return (LaneView){*room - rows * columns, rows, columns, columns, 1};
}

/* Stores `a`, which has any layout, in `x`. */
static void store_copy(const Operand *x, Index first, Index count, LaneView a, vec *room) {
    LaneView out;
    lay_out(&out, &room, x, 1);
    for (Index r = 0; r < a.rows; r++) {
        for (Index c = 0; c < a.columns; c++) {
            ENTRY(out, r, c) = ENTRY(a, r, c);
        }
    }
    store_matrices(x, first, count, 1, out);
}

/* Solves equation j in place, in the eigenvectors of G = D Dᵀ. Returns σ as it was raised. */
INLINE vec solve_small_row(const DiscardedArguments *args, LaneView x, LaneView y, Index j,
                           vec share, LaneView D, vec G[][SMALL_SIDE], vec vectors[][SMALL_SIDE],
                           vec top) {
    mask is_zero = share <= splat((real)args->zero);
    vec value = choose(is_zero, splat(1), share);
    vec shift = value * value;
    vec least_shift = top + 2 * value * ((real)args->zero + (real)args->tie * value);
    vec size = splat(TINY);
    vec right_side[SMALL_SIDE], weights[SMALL_SIDE];
    while (any(shift < least_shift)) {
        shift = choose(shift < least_shift, shift * (real)args->growth, shift);
    }
    for (Index r = 0; r < D.rows; r++) {
        size = larger(size, absolute(ENTRY(x, j, r)));
    }
    for (Index c = 0; c < D.columns; c++) {
        size = larger(size, absolute(ENTRY(y, j, c)));
    }
    vec shrink = 1 / size;
    for (Index c = 0; c < D.columns; c++) {
        ENTRY(y, j, c) *= shrink;
    }
    for (Index r = 0; r < D.rows; r++) {
        right_side[r] = ENTRY(x, j, r) * shrink * value;
        for (Index c = 0; c < D.columns; c++) {
            right_side[r] += ENTRY(y, j, c) * ENTRY(D, r, c);
        }
    }
    for (Index i = 0; i < D.rows; i++) {
        weights[i] = lanes_dot(right_side, vectors[i], D.rows) / (shift - G[i][i]);
    }
    size = choose(is_zero, splat(0), size);
    if (args->of_product) {
        size *= share;
    }
    for (Index r = 0; r < D.rows; r++) {
        vec entry = {0};
        for (Index i = 0; i < D.rows; i++) {
            entry += weights[i] * vectors[i][r];
        }
        for (Index c = 0; c < D.columns; c++) {
            ENTRY(y, j, c) += entry * ENTRY(D, r, c);
        }
        ENTRY(x, j, r) = entry * size;
    }
    value = square_roots(shift);
    size /= value;
    for (Index c = 0; c < D.columns; c++) {
        ENTRY(y, j, c) *= size;
    }
    return value;
}

/* As `solve_discarded`, for a short side of up to 8, with all the work in lanes. */
static int small_solve_discarded(const Job *job, Index begin, Index end) {
    const DiscardedArguments *args = &job->discarded;
    Index rank = args->x.rows;
    Index m = args->a.rows;
    Index n = args->a.columns;
    vec G[SMALL_SIDE][SMALL_SIDE], vectors[SMALL_SIDE][SMALL_SIDE];
    vec *start = (vec *)allocate(LANES * (m * n + rank * (2 * m + 3 * n + rank + 1)));
    if (!start) {
        return OUT_OF_MEMORY;
    }
    for (; begin < end; begin += LANES) {
        Index count = least(LANES, end - begin);
        vec *room = start;
        LaneView x = load_matrices(&room, &args->b, begin, count, 1);
        LaneView y = load_matrices(&room, &args->c, begin, count, 1);
        LaneView Uh = load_matrices(&room, &args->uh, begin, count, 1);
        LaneView Vh = load_matrices(&room, &args->vh, begin, count, 1);
        LaneView S = load_matrices(&room, &args->s, begin, count, 1);
        LaneView D = load_matrices(&room, &args->a, begin, count, 1);
        LaneView inner = lane_zeros(&room, rank, rank);
        vec shrink = 1 / larger(*S.data, splat(TINY));
        vec size = splat(TINY);
        vec top = {0};
        if (args->of_product) {
            add_lane_product(inner, y, lanes_transposed(Vh), 1);
            add_lane_product(x, lanes_transposed(inner), Uh, -1);
            add_lane_product(y, inner, Vh, -1);
        }
        for (Index r = 0; r < m; r++) {
            for (Index c = 0; c < n; c++) {
                ENTRY(D, r, c) *= shrink;
                for (Index j = 0; j < rank; j++) {
                    ENTRY(D, r, c) -= ENTRY(Uh, j, r) * (S.data[j] * shrink) * ENTRY(Vh, j, c);
                }
            }
            for (Index other = 0; other <= r; other++) {
                G[r][other] = splat(0);
                for (Index c = 0; c < n; c++) {
                    G[r][other] += ENTRY(D, r, c) * ENTRY(D, other, c);
                }
            }
            size = larger(size, G[r][r]);
        }
        vec inverse = 1 / size;
        for (Index r = 0; r < m; r++) {
            for (Index c = 0; c <= r; c++) {
                G[r][c] *= inverse;
                G[c][r] = G[r][c];
            }
        }
        diagonalize(m, G, vectors);
        for (Index r = 0; r < m; r++) {
            G[r][r] *= size;
            top = larger(top, G[r][r]);
        }
        for (Index j = 0; j < rank; j++) {
            S.data[j] = solve_small_row(args, x, y, j, S.data[j] * shrink, D, G, vectors, top);
        }
        if (args->of_product) {
            add_lane_product(x, lanes_transposed(inner), Uh, 1);
        }
        store_copy(&args->x, begin, count, x, room);
        store_copy(&args->y, begin, count, y, room);
        store_copy(&args->raised, begin, count, S, room);
        if (args->uh_copy.data) {
            store_copy(&args->uh_copy, begin, count, Uh, room);
            store_copy(&args->vh_copy, begin, count, Vh, room);
        }
    }
    isvd_free(start);
    return 0;
}
