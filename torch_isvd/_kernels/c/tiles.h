/* The inner loops of all products. */

/* Memory that is prefetched, evenly through a product: `pace` bytes for each multiply-add. */
typedef struct {
    uintptr_t at;
    float pace;
} Ahead;

typedef enum {
    WHOLE,  /* b's columns fill whole vectors. */
    RAGGED, /* They fill part of one. */
    PAIRED, /* Each entry of `a` stands for two neighbours: see paired.h. */
} Form;

/* out += sign * a @ b on a tile of `rows` x `vectors` registers. */
INLINE void tile(int rows, int vectors, Form form, View out, View a, View b, real sign,
                 Ahead *ahead) {
    vec sums[16][3];
    UNROLLED
    for (int r = 0; r < rows; r++) {
        for (int v = 0; v < vectors; v++) {
            sums[r][v] = splat(0);
        }
    }
    /* A tile reads more rows of `a` at once than the processor's own prefetcher follows. */
    uintptr_t fetched = (uintptr_t)a.data + PREFETCH_BYTES;
    uintptr_t step = (uintptr_t)a.column_step * sizeof(real);
    if (ahead) {
        fetched = ahead->at;
        step = (uintptr_t)(ahead->pace * (float)(rows * vectors) + 0.5f);
        ahead->at += step * (uintptr_t)a.columns;
    }
    for (Index d = 0; d < a.columns; d++) {
        vec lanes[3];
        __builtin_prefetch((void *)fetched, 0, 2);
        for (int v = 0; v < vectors; v++) {
            lanes[v] = form == RAGGED ? load_some(b.data + d * b.row_step, b.columns)
                                      : AT(b.data + d * b.row_step + v * LANES);
        }
        UNROLLED
        for (int r = 0; r < rows; r++) {
            for (int v = 0; v < vectors; v++) {
                sums[r][v] +=
                    (form == PAIRED ? splat_pair(&ENTRY(a, r, d)) : splat(ENTRY(a, r, d))) *
                    lanes[v];
            }
        }
        fetched += step;
    }
    UNROLLED
    for (int r = 0; r < rows; r++) {
        for (int v = 0; v < vectors; v++) {
            real *to = out.data + r * out.row_step + v * LANES;
            if (form == RAGGED) {
                store_some(to, load_some(to, b.columns) + sign * sums[r][v], b.columns);
            } else {
                AT(to) += sign * sums[r][v];
            }
        }
    }
}

/* Tiles of `rows` rows from row `start` while they fit. Returns the first row that is left. */
INLINE Index tiles(int rows, int vectors, Form form, Index start, View out, View a, View b,
                   real sign, Ahead *ahead) {
    for (; start + rows <= a.rows; start += rows) {
        tile(rows, vectors, form, rows_of(out, start, rows), rows_of(a, start, rows), b, sign,
             ahead);
    }
    return start;
}

/* Tiles down one strip of b's columns. The tallest fill the registers with sums, which keeps both
 * multiply-add units busy. More than 8 rows need neighbouring entries: pointers would run out. */
INLINE void strip(int vectors, Form form, int is_by_columns, View out, View a, View b, real sign,
                  Ahead *ahead) {
    int tallest = vectors == 1      ? 8 + 8 * (is_by_columns && REGISTERS == 32)
                  : REGISTERS == 32 ? 8
                                    : 12 / vectors;
    if (is_by_columns) {
        a.row_step = form == PAIRED ? 2 : 1;
    }
    if (form == PAIRED) {
        /* As constants, the steps need no registers. */
        out.row_step = vectors * LANES;
        b.row_step = vectors * LANES;
    }
    Index done = tiles(tallest, vectors, form, 0, out, a, b, sign, ahead);
    if (tallest > 4) {
        done = tiles(4, vectors, form, done, out, a, b, sign, ahead);
    }
    done = tiles(2, vectors, form, done, out, a, b, sign, ahead);
    tiles(1, vectors, form, done, out, a, b, sign, ahead);
}

INLINE void strips(int is_by_columns, View out, View a, View b, real sign, Ahead *ahead) {
    for (Index done = 0; done < b.columns;) {
        Index left = (b.columns - done) / LANES;
        Index vectors = left == 4 ? 2 : least(left, 3);
        Index count = vectors ? vectors * LANES : b.columns - done;
        View to = columns_of(out, done, count);
        View by = columns_of(b, done, count);
        if (vectors == 3) {
            strip(3, WHOLE, is_by_columns, to, a, by, sign, ahead);
        } else if (vectors == 2) {
            strip(2, WHOLE, is_by_columns, to, a, by, sign, ahead);
        } else if (vectors == 1) {
            strip(1, WHOLE, is_by_columns, to, a, by, sign, ahead);
        } else {
            strip(1, RAGGED, 0, to, a, by, sign, ahead);
        }
        done += count;
    }
}

/* out += sign * a @ b. The rows of `out` and `b` are contiguous; `a` has any steps. */
static void accumulate_ahead(View out, View a, View b, real sign, Ahead *ahead) {
    if (a.row_step == 1) {
        strips(1, out, a, b, sign, ahead);
    } else {
        strips(0, out, a, b, sign, ahead);
    }
}

INLINE void accumulate(View out, View a, View b, real sign) {
    accumulate_ahead(out, a, b, sign, NULL);
}

typedef void Accumulate(View out, View a, View b, real sign, Ahead *ahead);

/* `add` for a large `a`, which is read in the order of its memory. */
static void stream(Accumulate *add, View out, View a, View b, Ahead *ahead) {
    if (a.column_step <= a.row_step) {
        for (Index r = 0; r < a.rows; r += PANEL) {
            for (Index d = 0; d < a.columns; d += RUN) {
                add(rows_of(out, r, PANEL), columns_of(rows_of(a, r, PANEL), d, RUN),
                    rows_of(b, d, RUN), 1, ahead);
            }
        }
    } else {
        for (Index d = 0; d < a.columns; d += PANEL) {
            for (Index r = 0; r < a.rows; r += RUN) {
                add(rows_of(out, r, RUN), columns_of(rows_of(a, r, RUN), d, PANEL),
                    rows_of(b, d, PANEL), 1, ahead);
            }
        }
    }
}
