/* Sturm counts and shifted solves for a symmetric tridiagonal matrix T. Each lane holds a matrix of
 * its own, or all hold the same one and work on different shifts. */

typedef struct {
    Index side;
    vec *size;     /* What the matrix was divided by, or NaN if it is not finite and T is zero. */
    vec *diagonal; /* T[i, i] */
    vec *beside;   /* T[i, i - 1], and 0 at both ends. */
    vec *work;     /* 3 columns. */
    vec low, high; /* Bounds on the eigenvalues. */
    vec norm;      /* A bound on their size, and at least 1. */
} Tridiagonal;

/* The vectors that a Tridiagonal takes, without its `work`. */
INLINE Index tridiagonal_room(Index side) {
    return 2 * side + 2;
}

INLINE Tridiagonal tridiagonal_in(vec *room, vec *work, Index side) {
    return (Tridiagonal){
        .side = side, .size = room, .diagonal = room + 1, .beside = room + 1 + side, .work = work};
}

/* Sets the bounds, from Gershgorin's discs. */
static void bound(Tridiagonal *t) {
    vec lowest = -t->diagonal[0];
    vec high = t->diagonal[0];
    for (Index i = 0; i < t->side; i++) {
        vec radius = absolute(t->beside[i]) + absolute(t->beside[i + 1]);
        lowest = larger(lowest, radius - t->diagonal[i]);
        high = larger(high, t->diagonal[i] + radius);
    }
    t->low = -lowest;
    t->high = high;
    t->norm = larger(larger(lowest, high), splat(1));
}

/* How many eigenvalues lie above each probe: the negative pivots of `probe - T` (Sturm). */
INLINE void count_above(const Tridiagonal *t, int count, const vec *probes, mask *above) {
    vec pivots[PROBES];
    for (int j = 0; j < count; j++) {
        pivots[j] = splat(1);
        above[j] = (mask){0};
    }
    for (Index i = 0; i < t->side; i++) {
        vec square = t->beside[i] * t->beside[i] + TINY; /* Never 0 / 0; infinities pass. */
        for (int j = 0; j < count; j++) {
            pivots[j] = (probes[j] - t->diagonal[i]) - square / pivots[j];
            above[j] -= pivots[j] < splat(0);
        }
    }
}

/* z = (shifts - T)⁻¹ z by elimination with row exchanges. Pivots are kept above rounding level. */
static void solve(const Tridiagonal *t, vec shifts, vec *z) {
    vec *inverses = t->work;
    vec *first = inverses + t->side;
    vec *second = first + t->side;
    vec floor = EPS / 4 * t->norm;
    vec pivot = shifts - t->diagonal[0];
    vec next = -t->beside[1];
    Index last = t->side - 1;
    for (Index i = 0; i < last; i++) {
        vec below = -t->beside[i + 1];
        vec middle = shifts - t->diagonal[i + 1];
        vec far = -t->beside[i + 2];
        vec upper = z[i];
        vec lower = z[i + 1];
        mask swap = absolute(below) > absolute(pivot);
        vec chosen = choose(swap, below, pivot);
        inverses[i] = 1 / choose(absolute(chosen) < floor, floor, chosen);
        vec ratio = choose(swap, pivot, below) * inverses[i];
        first[i] = choose(swap, middle, next);
        second[i] = choose(swap, far, splat(0));
        pivot = choose(swap, next, middle) - ratio * first[i];
        next = choose(swap, -ratio * far, far);
        z[i] = choose(swap, lower, upper);
        z[i + 1] = choose(swap, upper, lower) - ratio * z[i];
    }
    z[last] /= choose(absolute(pivot) < floor, floor, pivot);
    vec one = z[last];
    vec two = {0};
    for (Index i = last - 1; i >= 0; i--) {
        z[i] = (z[i] - second[i] * two - first[i] * one) * inverses[i];
        two = one;
        one = z[i];
    }
}

/* The shift for inverse iteration towards `value`, which follows `before`. A shift inside a tie
 * would favour one of its vectors. With a shift just above the tie, all of them grow alike. */
INLINE vec shift_for(const Tridiagonal *t, vec value, vec before) {
    vec tie = TIED * EPS * t->norm;
    return choose(before - value < tie, value + tie, value);
}

/* Where z is a unit eigenvector for `value`. The length counts, since a zero vector has no
 * residual. */
static mask is_eigenvector(const Tridiagonal *t, const vec *z, vec value) {
    vec squares = {0};
    vec limit = ACCEPTED * EPS * t->norm;
    mask is_unit = absolute(lanes_dot(z, z, t->side) - 1) < splat(0.5);
    for (Index i = 0; i < t->side; i++) {
        vec residual = (t->diagonal[i] - value) * z[i] + t->beside[i] * z[i - (i > 0)] +
                       t->beside[i + 1] * z[i + (i + 1 < t->side)];
        squares += residual * residual;
    }
    return is_unit & (squares <= limit * limit);
}
