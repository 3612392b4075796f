/* A matrix in compressed rows times a narrow block. _kernels/sparse.py explains the layouts.
 * Nothing here checks an index. */

/* Regroups a block into strips of rows, each stored by columns, so that all that one entry of the
 * sparse matrix needs from a strip is in one cache line. */
static int pack_strips(const Job *job, Index begin, Index end) {
    const PackArguments *args = &job->pack;
    Index width = args->strips.columns;
    GO_NARROWER_IF(width <= LANES / 2);
    for (Index task = begin; task < end; task++) {
        Index strip = task / job->parts;
        View from = rows_of(matrix_of(&args->block, 0), strip * width, width);
        View to = part_of(transposed(matrix_of(&args->strips, strip)), task, job->parts);
        if (from.rows < width) {
            clear(transposed(to));
        }
        copy(to, part_of(from, task, job->parts), 1);
    }
    return 0;
}

/* The first row of part `part`, such that all parts have about the same work. */
static Index first_row(const Operand *starts, Index part, Index parts) {
    Index low = 0;
    Index rows = starts->columns - 1;
    Index high = rows;
    while (low < high) {
        Index middle = (low + high) / 2;
        Index before = 0;
        Index all = 0;
        for (Index panel = 0; panel < starts->rows; panel++) {
            const int64_t *row = (const int64_t *)starts->data + panel * starts->row_step;
            before += row[middle] - row[0] + SPARSE_ROW_COST * middle;
            all += row[rows] - row[0] + SPARSE_ROW_COST * rows;
        }
        if (before * parts < all * part) {
            low = middle + 1;
        } else {
            high = middle;
        }
    }
    return low;
}

INLINE void add_entry(int vectors, vec *sums, real value, const int32_t *index, Index ahead,
                      View strip) {
    __builtin_prefetch(strip.data + index[ahead] * strip.row_step);
    for (int v = 0; v < vectors; v++) {
        sums[v] += value * AT(strip.data + *index * strip.row_step + v * LANES);
    }
}

/* sums += the rows that begin at `starts` times the strip, whose rows take so many `vectors`. */
INLINE void add_sparse_rows(int vectors, View sums, const int64_t *starts,
                            const SparseArguments *args, View strip) {
    const int32_t *indices = args->indices.data;
    const real *values = args->values.data;
    int chains = vectors == 1 ? 4 : 2; /* So that no addition waits for the one before. */
    for (Index r = 0; r < sums.rows; r++) {
        for (Index e = starts[r]; e < starts[r + 1];) {
            Index stop = least(e + DEPTH, starts[r + 1]);
            Index ahead = stop + SPARSE_AHEAD <= args->indices.columns ? SPARSE_AHEAD : 0;
            vec partial[4][4] = {{{0}}};
            for (; e + chains <= stop; e += chains) {
                UNROLLED
                for (int chain = 0; chain < chains; chain++) {
                    add_entry(vectors, partial[chain], values[e + chain], indices + e + chain,
                              ahead, strip);
                }
            }
            for (; e < stop; e++) {
                add_entry(vectors, partial[0], values[e], indices + e, ahead, strip);
            }
            for (int v = 0; v < vectors; v++) {
                vec sum = partial[0][v] + partial[1][v];
                if (chains == 4) {
                    sum += partial[2][v] + partial[3][v];
                }
                AT(&ENTRY(sums, r, v * LANES)) += sum;
            }
        }
    }
}

/* out = block @ Aᵀ. A task is one strip of the block and one part of A's rows. Whole vectors are
 * loaded from the strip, so a vector's worth of memory must follow it. */
static int sparse_multiply(const Job *job, Index begin, Index end) {
    const SparseArguments *args = &job->sparse;
    Index width = args->strips.columns;
    GO_NARROWER_IF(width <= LANES / 2);
    Index vectors = (width + LANES - 1) / LANES;
    /* Each panel's part of the strip should stay in the cache for many rows. With one panel, it is
     * the sums that should. */
    Index step = args->starts.rows > 1 ? SPARSE_PANEL_ROWS : SPARSE_ROWS;
    real *room = allocate(step * vectors * LANES);
    if (!room) {
        return OUT_OF_MEMORY;
    }
    for (Index task = begin; task < end; task++) {
        View strip = matrix_of(&args->strips, task / job->parts);
        View out = rows_of(matrix_of(&args->out, 0), task / job->parts * width, width);
        Index first = first_row(&args->starts, task % job->parts, job->parts);
        Index stop = first_row(&args->starts, task % job->parts + 1, job->parts);
        for (; first < stop; first += step) {
            View sums = packed(room, least(step, stop - first), vectors * LANES);
            clear(sums);
            for (Index panel = 0; panel < args->starts.rows; panel++) {
                const int64_t *starts =
                    (const int64_t *)args->starts.data + panel * args->starts.row_step + first;
                if (vectors == 1) {
                    add_sparse_rows(1, sums, starts, args, strip);
                } else if (vectors == 2) {
                    add_sparse_rows(2, sums, starts, args, strip);
                } else {
                    add_sparse_rows(4, sums, starts, args, strip);
                }
            }
            copy(columns_of(out, first, step), rows_of(transposed(sums), 0, out.rows), 1);
        }
    }
    isvd_free(room);
    return 0;
}

/* Aᵀ in panels, by a counting sort. A task is one panel, which is an equal share of A's rows. */
static int sparse_transpose(const Job *job, Index begin, Index end) {
    const TransposeArguments *args = &job->transpose;
    const int64_t *starts = args->starts.data;
    const int32_t *indices = args->indices.data;
    const real *values = args->values.data;
    int32_t *new_indices = args->new_indices.data;
    real *new_values = args->new_values.data;
    Index rows = args->starts.columns - 1;
    Index columns = args->new_starts.columns - 1;
    for (Index panel = begin; panel < end; panel++) {
        Index top = rows * panel / job->parts;
        Index bottom = rows * (panel + 1) / job->parts;
        int64_t *new_starts = (int64_t *)args->new_starts.data + panel * args->new_starts.row_step;
        /* next[c] is first column c's count, then its start, and in the end the next one's. */
        int64_t *next = new_starts + 1;
        memset(next, 0, (size_t)columns * sizeof *next);
        for (Index e = starts[top], stop = starts[bottom]; e < stop; e++) {
            next[indices[e]]++;
        }
        Index place = starts[top];
        new_starts[0] = place;
        for (Index c = 0; c < columns; c++) {
            Index count = next[c];
            next[c] = place;
            place += count;
        }
        for (Index r = top; r < bottom; r++) {
            for (Index e = starts[r], stop = starts[r + 1]; e < stop; e++) {
                Index soon = next[indices[least(e + SPARSE_AHEAD, place - 1)]];
                __builtin_prefetch(new_indices + soon, 1);
                __builtin_prefetch(new_values + soon, 1);
                Index to = next[indices[e]]++;
                new_indices[to] = (int32_t)r;
                new_values[to] = values[e];
            }
        }
    }
    return 0;
}
