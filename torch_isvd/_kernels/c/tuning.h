/* The tuned constants of the kernels, each with its reason. Those that decide how work is cut among
 * threads are in cuts.py. */

/* Products. */
enum {
    /* Rows up to this long go entry by entry, because a vector load would wait for a partial store
     * just before it. */
    SHORT_ROW = 4,
    /* Sides up to this cannot fill a register, so setting up the loops would be the main cost. */
    TINY_SIDE = 7,
    /* Rows or columns of A in use at once: whole tiles, and few enough for the prefetcher. */
    PANEL = REGISTERS == 32 ? 16 : 24,
    /* Entries of each of those in use at once, so that a panel stays in the L2 cache. That cache is
     * larger on processors with more registers. */
    RUN = REGISTERS == 32 ? 4096 : 1024,
    /* A task's columns come in multiples of this, so that only the last has a partial panel. */
    PART_COLUMNS = 4 * PANEL,
    /* Terms that a product sums in registers. Summing in two levels keeps the rounding small. */
    DEPTH = 256,
    /* The same for an inner product, which sums 32 terms in each lane. */
    DOT_DEPTH = 32 * LANES,
    /* Columns of a Gram matrix that are computed at once: the width of the widest tile. */
    GRAM_STRIP = 3 * LANES,
    /* How far ahead a tile prefetches, so that the memory arrives before it is needed. */
    PREFETCH_BYTES = 3 * CACHE_LINE,
    /* On a shorter side, rearranging the blocks for paired.h costs more than it saves. */
    PAIRED_SIDE = 192,
    /* Squares of A that split.h converts at a time. So many stay in the L1 cache. */
    AT_ONCE = 4,
    /* Columns of a 16-bit matrix with contiguous rows that are widened at once: two cache lines of
     * each row, and few enough for the floats to stay in the L2 cache. */
    HALF_PANEL = 64,
    /* How many of those short rows ahead to prefetch, which covers the latency of memory. */
    ROWS_AHEAD = 16,
    /* How many entries ahead a sparse product prefetches: about the misses that a core overlaps. */
    SPARSE_AHEAD = 24,
    /* Starting a sparse row and storing its sum take about as long as this many entries. */
    SPARSE_ROW_COST = 8,
    /* Sparse rows whose sums, a cache line each, stay in the L1 cache until they are transposed. */
    SPARSE_ROWS = 256,
    /* The same for the L2 cache, when the sums go through several panels. */
    SPARSE_PANEL_ROWS = 8192,
    /* Shorter rows mostly leave partial vectors, and are quicker in narrower registers. */
    WIDE_ROW = 4 * LANES,
    /* Of a new Lanczos block. A row that still shrinks after these is left to Python. */
    PROJECTIONS = 2,
};

/* A Lanczos row that keeps less of its length needs fresh random numbers, which Python draws. It is
 * `ROUGH` in _linalg/orthonormal.py. */
#define LOST_ROW 1e-3f

/* Outside this scale and its reciprocal, AMX would flush the low parts of numbers to zero. */
#define LEAST_SPLIT_SHRINK 1e-20f

/* Eigenproblems. A rounding error here is EPS times the norm of the matrix. */
enum {
    /* The largest side for Jacobi's method, whose work grows faster than Householder's. It is
     * `JACOBI_SIDE` in calls.py. */
    SMALL_SIDE = 8,
    /* Jacobi's method converges quadratically, and about 5 sweeps are usually enough. */
    MAX_SWEEPS = 16,
    /* The one-sided method takes up to 10 on a side of 32, and more where the rank is deficient. */
    MAX_SVD_SWEEPS = 40,
    /* Rows whose cosine is this many rounding errors are orthogonal. A rotation leaves about one.
     */
    ORTHOGONAL = 2,
    /* The size that it scales a matrix to. Fourth powers of its negligible and of its largest rows
     * then stay in the range of a float. */
    JACOBI_SCALE = 1 << 20,
    /* A check takes matrices of up to this many entries in lanes, since their rows are too short.
     */
    LANE_ENTRIES = 256,
    /* Columns that the reduction updates together. Two vectors share each scalar's load. */
    STRIP = 2 * LANES,
    /* On a shorter side, the widest registers would mostly hold padding. */
    WIDE_SIDE = 160,
    /* The same two for a Hermitian matrix. Each vector of a strip takes eight registers. */
    COMPLEX_STRIP = REGISTERS / 16 * LANES,
    WIDE_COMPLEX_SIDE = 96,
    /* With fewer rows left, a step of the reduction takes about as long as its two barriers, so one
     * thread does the rest. */
    TEAM_ROWS = 256,
    /* Rows that the batched reduction updates together. Each takes four registers. */
    BAND = REGISTERS / 8,
    COMPLEX_BAND = BAND / 2,
    /* Vectors that share each reflector while it is in the L1 cache. */
    REFLECTED = 4,
    /* Eigenvectors that are made orthogonal to the earlier ones by one product. */
    VECTOR_BLOCK = 32,
    /* Sturm counts at once. Three take no longer than one, which waits for its own divisions. */
    PROBES = 3,
    /* Eigenvalues within this many rounding errors cannot be told apart by a shift. */
    TIED = 4,
    /* Within this many, two inverse iterations in a row would make the vectors parallel. */
    CLOSE = 1000,
    /* The largest residual of an eigenvector, in rounding errors. Bisection alone leaves a few. */
    ACCEPTED = 12,
    /* Rounds of inverse iteration. One or two are the rule, and a cluster can take more. */
    MAX_ROUNDS = 5,
};
