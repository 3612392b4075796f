/* `multiply_twice` on Intel's bfloat16 matrix unit, AMX, which is many times as fast as its
 * vectors. Each float is split into two bfloat16 numbers as it is read. Of the four products of
 * such pairs, three matter, and they leave an error of about 2⁻¹⁶. No copy of A is made.
 * A bfloat16 A has no low parts, and takes two products. */

#define ON_TILES __attribute__((target("amx-tile,amx-bf16,avx512f,avx512dq,avx512vl,fma")))

enum {
    SQUARE = 2 * LANES, /* Products go by squares of this side, which are 2 x 2 tile registers. */
    HALF = SQUARE,      /* The vectors that hold a square's high or low parts, two to a lane. */
};

/* Splits x and y, and leaves their high parts paired in to[0] and their low parts in to[HALF]. */
INLINE void split_pair(vec *to, vec x, vec y) {
    bits high_x = ((bits)x + 0x8000) & 0xFFFF0000;
    bits high_y = ((bits)y + 0x8000) & 0xFFFF0000;
    to[0] = (vec)(high_x >> 16 | high_y);
    to[HALF] = (vec)((bits)(x - (vec)high_x) >> 16 | ((bits)(y - (vec)high_y) & 0xFFFF0000));
}

INLINE vec load_padded(int is_whole, View a, Index row, Index column) {
    if (is_whole) {
        return AT(a.data + row * a.row_step + column);
    }
    if (row >= a.rows || column >= a.columns) {
        return splat(0);
    }
    return load_some(a.data + row * a.row_step + column, least(LANES, a.columns - column));
}

/* A square of a product's left or right factor, whose rows are contiguous. Either way, terms that
 * are LANES apart in the product's sums share a lane. The next part of A is fetched. */
INLINE void split_square(int is_left, int is_whole, vec *to, View a) {
    for (int i = 0; i < HALF; i++) {
        Index row = is_left ? i : i % LANES;
        Index column = is_left ? 0 : i / LANES * LANES;
        Index other_row = is_left ? row : row + LANES;
        Index other_column = is_left ? LANES : column;
        split_pair(to + i, load_padded(is_whole, a, row, column),
                   load_padded(is_whole, a, other_row, other_column));
        __builtin_prefetch((void *)((uintptr_t)a.data +
                                    (row * a.row_step + column + AT_ONCE * SQUARE) * sizeof(real)),
                           0, 2);
        __builtin_prefetch(
            (void *)((uintptr_t)a.data +
                     (other_row * a.row_step + other_column + AT_ONCE * SQUARE) * sizeof(real)),
            0, 2);
    }
}

/* `split_square` for a whole square of 16-bit entries, whose rows are `step` apart. */
INLINE void split_halves(int is_left, Entries entries, vec *to, const uint16_t *a, Index step) {
    for (int i = 0; i < HALF; i++) {
        const uint16_t *x = is_left ? a + i * step : a + i % LANES * step + i / LANES * LANES;
        const uint16_t *y = x + (is_left ? LANES : LANES * step);
        if (entries == BFLOAT16) {
            to[i] = (vec)((bits)load_halves(entries, x) >> 16 | (bits)load_halves(entries, y));
        } else {
            split_pair(to + i, load_halves(entries, x), load_halves(entries, y));
        }
        __builtin_prefetch((void *)((uintptr_t)(a + i * step) + 2 * AT_ONCE * SQUARE * sizeof *a),
                           0, 2);
    }
}

/* All the squares of `a`, row by row. */
INLINE void split(int is_left, Stored stored, vec *to, View a) {
    real edge[SQUARE * (SQUARE + LANES)];
    for (Index r = 0; r < a.rows; r += SQUARE) {
        for (Index c = 0; c < a.columns; c += SQUARE) {
            View square = columns_of(rows_of(a, r, SQUARE), c, SQUARE);
            if (square.rows < SQUARE || square.columns < SQUARE) {
                split_square(is_left, 0, to, real_panel(stored, square, edge));
            } else if (stored.entries == BFLOAT16) {
                split_halves(is_left, BFLOAT16, to, halves_at(stored, square), a.row_step);
            } else if (stored.entries == FLOAT16) {
                split_halves(is_left, FLOAT16, to, halves_at(stored, square), a.row_step);
            } else {
                split_square(is_left, 1, to, square);
            }
            to += 2 * HALF;
        }
    }
    __asm__ volatile("" ::: "memory"); /* GCC does not know that loading a tile reads memory. */
}

#define LOAD_TILES(first, second, from)                    \
    do {                                                   \
        _tile_loadd(first, (from), VECTOR_BYTES);          \
        _tile_loadd(second, (from) + LANES, VECTOR_BYTES); \
    } while (0)
#define MULTIPLY_TILES()         \
    do {                         \
        _tile_dpbf16ps(0, 4, 6); \
        _tile_dpbf16ps(1, 4, 7); \
        _tile_dpbf16ps(2, 5, 6); \
        _tile_dpbf16ps(3, 5, 7); \
    } while (0)

/* Adds `count` products of split squares to the square at `out`. Those on the left follow each
 * other, and those on the right are `step` squares apart. An exact factor has no low parts. */
ON_TILES INLINE void add_squares(real *out, Index row_step, const vec *left, const vec *right,
                                 Index count, Index step, int is_left_exact, int is_right_exact) {
    real *lower = out + LANES * row_step;
    Index bytes = row_step * (Index)sizeof(real);
    _tile_loadd(0, out, bytes);
    _tile_loadd(1, out + LANES, bytes);
    _tile_loadd(2, lower, bytes);
    _tile_loadd(3, lower + LANES, bytes);
    for (; count > 0; count--) {
        LOAD_TILES(6, 7, right);
        if (!is_left_exact) {
            LOAD_TILES(4, 5, left + HALF);
            MULTIPLY_TILES();
        }
        LOAD_TILES(4, 5, left);
        MULTIPLY_TILES();
        if (!is_right_exact) {
            LOAD_TILES(6, 7, right + HALF);
            MULTIPLY_TILES();
        }
        left += 2 * HALF;
        right += step * 2 * HALF;
    }
    _tile_stored(0, out, bytes);
    _tile_stored(1, out + LANES, bytes);
    _tile_stored(2, lower, bytes);
    _tile_stored(3, lower + LANES, bytes);
    __asm__ volatile("" ::: "memory");
}

INLINE Index squares(Index length) {
    return (length + SQUARE - 1) / SQUARE;
}

/* Room for a `width` x `length` result of a product with `a`, in the layout that the tiles give. */
INLINE View result_for(View a, real *room, Index width, Index length) {
    Index rows = squares(width) * SQUARE;
    Index columns = squares(length) * SQUARE;
    /* The extra line keeps rows from competing for one set of the cache. */
    View all =
        a.column_step == 1 ? packed(room, rows, columns + LANES) : packed(room, columns, rows);
    clear(all);
    return columns_of(rows_of(a.column_step == 1 ? all : transposed(all), 0, width), 0, length);
}

/* `block`, split for products with `a`. */
static void split_for(View a, vec *to, View block, real factor, real *spare) {
    View laid_out = result_for(a, spare, block.rows, block.columns);
    copy(laid_out, block, factor);
    if (a.column_step == 1) {
        split(1, (Stored){PLAIN, NULL}, to, laid_out);
    } else {
        split(0, (Stored){PLAIN, NULL}, to, transposed(laid_out));
    }
}

/* out += block @ a, from `result_for` and `split_for`. `a` is read in the order of its memory. */
ON_TILES static void add_product(View out, const vec *block, Stored stored, View a) {
    vec own[AT_ONCE * 2 * HALF] __attribute__((aligned(CACHE_LINE)));
    int is_right = a.column_step == 1;
    int is_exact = stored.entries == BFLOAT16;
    View lines = is_right ? a : transposed(a);
    Index across = squares(out.rows);
    Index depth = squares(a.rows);
    for (Index r = 0; r < squares(lines.rows); r++) {
        for (Index c = 0; c < squares(lines.columns); c += AT_ONCE) {
            View part =
                columns_of(rows_of(lines, r * SQUARE, SQUARE), c * SQUARE, AT_ONCE * SQUARE);
            Index count = squares(part.columns);
            if (is_right) {
                split(0, stored, own, part);
            } else {
                split(1, stored, own, part);
            }
            for (Index w = 0; w < across; w++) {
                if (is_right) {
                    for (Index i = 0; i < count; i++) {
                        add_squares(&ENTRY(out, w * SQUARE, (c + i) * SQUARE), out.row_step,
                                    block + (w * depth + r) * 2 * HALF, own + i * 2 * HALF, 1, 0, 0,
                                    is_exact);
                    }
                } else {
                    add_squares(&ENTRY(out, w * SQUARE, r * SQUARE), out.column_step, own,
                                block + (c * across + w) * 2 * HALF, count, across, is_exact, 0);
                }
            }
        }
    }
}

ON_TILES static int split_twice(const Job *job, Index begin, Index end) {
    const TwiceArguments *args = &job->twice;
    static const struct {
        uint8_t palette, unused[15];
        uint16_t bytes[16];
        uint8_t rows[16];
    } SHAPES = {1, {0}, {64, 64, 64, 64, 64, 64, 64, 64}, {16, 16, 16, 16, 16, 16, 16, 16}};
    Stored stored = stored_as(args->entries, &args->a);
    if (is_complex(stored)) {
        return twice_complex(split_twice, job, begin, end);
    }
    int is_by_columns = args->a.row_step == 1 && args->a.column_step != 1;
    int is_by_rows = args->a.column_step == 1 && args->a.row_step != 1;
    if (!isvd_has_tiles || !(is_by_columns || is_by_rows) || args->image.data) {
        return multiply_twice(job, begin, end);
    }
    Index width = args->block.rows;
    Index step =
        is_by_columns ? SQUARE : panel_columns((Stored){PLAIN, NULL}, &args->a, job->parts);
    Index longest = squares(args->a.rows > step ? args->a.rows : step) * SQUARE + LANES;
    Index each = squares(width) * SQUARE * longest;
    real *room = allocate(5 * each);
    real *spare = room + 4 * each;
    if (!room) {
        return OUT_OF_MEMORY;
    }
    vec *block = (vec *)room;
    vec *image = (vec *)(room + each);
    int status = 0;
    _tile_loadconfig(&SHAPES);
    for (Index task = begin; task < end; task++) {
        Index index = task / job->parts;
        real shrink = 1 / *matrix_of(&args->scale, index).data;
        if (!(shrink > LEAST_SPLIT_SHRINK && shrink < 1 / LEAST_SPLIT_SHRINK)) {
            status |= multiply_twice(job, task, task + 1);
            continue;
        }
        View a = part_of(matrix_of(&args->a, index), task, job->parts);
        split_for(a, block, matrix_of(&args->block, index), 1, spare);
        View sum = result_for(transposed(a), room + 2 * each, width, a.rows);
        for (Index start = 0; start < a.columns; start += step) {
            View panel = columns_of(a, start, step);
            View between = result_for(a, room + 3 * each, width, panel.columns);
            add_product(between, block, stored, panel);
            if (stored.entries == INTERLEAVED) {
                mix_pairs(between);
            }
            split_for(transposed(a), image, between, shrink, spare);
            add_product(sum, image, stored, transposed(panel));
        }
        copy(matrix_of(&args->out, task), sum, shrink);
    }
    _tile_release();
    isvd_free(room);
    return status;
}
