/* run_pass, for any vector width. Up to four updates and four sums share one trip through the
 * residuals, in a loop compiled for exactly those counts so that everything stays in registers.
 *
 * The including file defines Vector, LANES and these operations on vectors:
 *   splat, load, store, add, weigh, widened_sum, and
 *   add_where(to, value, rows, j), which adds in the lanes of vector j of the word at rows.
 */
enum { FUSED = 4, PER_WORD = 32 / LANES };

#if defined(__GNUC__) || defined(__clang__)
#define UNROLLED _Pragma("GCC unroll 4") for
#else
#define UNROLLED for
#endif

/* Updates u to u + n_updates - 1, then sums s to s + n_sums - 1. */
INLINE void fused(const Pass *pass, ptrdiff_t first, ptrdiff_t last, int u, int s,
                  const int n_updates, const int n_sums, const int weighted) {
    const uint32_t *update_rows[FUSED], *sum_rows[FUSED];
    Vector deltas[FUSED], sums[FUSED], total = splat(0);
    int32_t *residuals = pass->residuals + 32 * first;
    const float *weights = weighted ? pass->weights + 32 * first : NULL;
    UNROLLED (int k = 0; k < n_updates; k++) {
        update_rows[k] = pass->update_rows[u + k];
        deltas[k] = splat(pass->deltas[u + k]);
    }
    UNROLLED (int k = 0; k < n_sums; k++) {
        sum_rows[k] = pass->sum_rows[s + k];
        sums[k] = splat(0);
    }
    for (ptrdiff_t w = first; w < last; w++, residuals += 32) {
        Vector x[PER_WORD];
        UNROLLED (int j = 0; j < PER_WORD; j++) x[j] = load(residuals + LANES * j);
        UNROLLED (int k = 0; k < n_updates; k++)
            UNROLLED (int j = 0; j < PER_WORD; j++)
                x[j] = add_where(x[j], deltas[k], update_rows[k] + w, j);
        if (n_updates) UNROLLED (int j = 0; j < PER_WORD; j++) store(residuals + LANES * j, x[j]);
        if (weighted) {
            UNROLLED (int j = 0; j < PER_WORD; j++) {
                x[j] = weigh(x[j], weights + LANES * j);
                total = add(total, x[j]);
            }
            weights += 32;
        }
        UNROLLED (int k = 0; k < n_sums; k++)
            UNROLLED (int j = 0; j < PER_WORD; j++)
                sums[k] = add_where(sums[k], x[j], sum_rows[k] + w, j);
    }
    UNROLLED (int k = 0; k < n_sums; k++) pass->sums[s + k] += widened_sum(sums[k]);
    if (weighted && s == 0) pass->sums[pass->n_sums] += widened_sum(total);
}

#define EACH_SUM_COUNT(F, W, U) F(W, U, 0) F(W, U, 1) F(W, U, 2) F(W, U, 3) F(W, U, 4)
#define EACH_COUNT(F, W)                                                    \
    EACH_SUM_COUNT(F, W, 0) EACH_SUM_COUNT(F, W, 1) EACH_SUM_COUNT(F, W, 2) \
    EACH_SUM_COUNT(F, W, 3) EACH_SUM_COUNT(F, W, 4)
#define DEFINE(W, U, S)                                                                      \
    FUNCTION void fused_##W##U##S(const Pass *pass, ptrdiff_t first, ptrdiff_t last, int u, \
                                  int s) {                                                   \
        fused(pass, first, last, u, s, U, S, W);                                             \
    }
#define NAME(W, U, S) fused_##W##U##S,

EACH_COUNT(DEFINE, 0)
EACH_COUNT(DEFINE, 1)

static void (*const FUSED_LOOPS[2][(FUSED + 1) * (FUSED + 1)])(const Pass *, ptrdiff_t, ptrdiff_t,
                                                               int, int) = {
    {EACH_COUNT(NAME, 0)}, {EACH_COUNT(NAME, 1)}};

#define LOOP(weighted, n_updates, n_sums) FUSED_LOOPS[weighted][(n_updates) * (FUSED + 1) + (n_sums)]
#define AT_MOST_FUSED(n) ((n) < FUSED ? (n) : FUSED)

static void run_pass(const Pass *pass, ptrdiff_t first, ptrdiff_t last) {
    int weighted = pass->weights != NULL, u = 0;
    for (; pass->n_updates - u > FUSED; u += FUSED) LOOP(0, FUSED, 0)(pass, first, last, u, 0);
    LOOP(weighted, pass->n_updates - u, AT_MOST_FUSED(pass->n_sums))(pass, first, last, u, 0);
    for (int s = FUSED; s < pass->n_sums; s += FUSED)
        LOOP(weighted, 0, AT_MOST_FUSED(pass->n_sums - s))(pass, first, last, 0, s);
}
