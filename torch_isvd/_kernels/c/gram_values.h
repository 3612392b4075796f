/* The singular values of the Gram route, and whether rounding has left them accurate. */

/* `resolves_with_cut` of _solvers/accuracy/rounding.py, for an error of `noise` in G. */
static int resolves(const GramValuesArguments *args, View squares, Index rank, real noise) {
    real top = SQRT(*squares.data);
    real floor = (real)args->rounding * top;
    real next = squares.columns > rank && squares.data[rank] > 0 ? squares.data[rank] : 0;
    real following = SQRT(next);
    real discarded = next > noise ? SQRT(next - noise) : 0;
    real above = INFINITY;
    real value = top;
    int is_resolved = 1;
    for (Index j = 0; j < rank; j++) {
        real below = j + 1 < rank ? SQRT(squares.data[j + 1]) : following;
        real allowed = 2 * (real)args->value_error * discarded + floor;
        real gap = value - following;
        if (args->vectors) {
            gap = above - value < value - below ? above - value : value - below;
        }
        gap = gap < (real)args->least_gap * value ? (real)args->least_gap * value : gap;
        real for_vectors = 2 * (real)args->vector_error * gap + floor / 10;
        is_resolved &= noise <= allowed * (value + floor);
        is_resolved &= !args->subspaces || noise <= for_vectors * (value + floor);
        above = value;
        value = below;
    }
    if (args->subspaces && squares.columns > rank) {
        real gap = squares.data[rank - 1] - squares.data[rank];
        is_resolved &= noise / gap <= gap / squares.data[rank - 1] * (real)args->cut_allowance;
    }
    return is_resolved;
}

/* The values are the diagonal of `factor`, kept in descending order. */
static int gram_values(const Job *job, Index begin, Index end) {
    const GramValuesArguments *args = &job->gram_values;
    Index rank = args->factor.rows;
    real smallest = (real)args->smallest;
    for (Index task = begin; task < end; task++) {
        View s = matrix_of(&args->s, task);
        View squares = matrix_of(&args->squares, task);
        View factor = matrix_of(&args->factor, task);
        real top = *squares.data;
        real noise = (real)args->noise * top < smallest ? smallest : (real)args->noise * top;
        int is_resolved = top > smallest && top < 1 / smallest;
        real value = INFINITY;
        clear(s);
        for (Index j = 0; j < rank; j++) {
            value = ENTRY(factor, j, j) > value ? value : ENTRY(factor, j, j);
            ENTRY(s, s.rows > 1 ? j : 0, j) = value;
        }
        for (Index j = 0; j < squares.columns; j++) {
            matrix_of(&args->reported, task).data[j] =
                squares.data[j] < 0 ? 0 : SQRT(squares.data[j]);
        }
        real next = squares.columns > rank && squares.data[rank] > 0 ? squares.data[rank] : 0;
        *matrix_of(&args->following, task).data = SQRT(next / top);
        *matrix_of(&args->resolved, task).data =
            is_resolved && resolves(args, squares, rank, noise);
    }
    return 0;
}
