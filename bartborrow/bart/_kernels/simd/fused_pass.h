/* run_pass, for any vector width. Up to four updates and four sums share one trip through the
 * residuals, in a loop compiled for exactly those counts so that everything stays in registers.
 *
 * The including file defines Vector, LANES and these operations on vectors:
 *   splat, load, store, add, weigh, widened_sum, and
 *   add_where(to, value, rows, j), which adds in the lanes of vector j of the word at rows.
 * It defines their short_ twins for 16-bit lanes, where short_sum_where adds into 32-bit lanes that
 * short_finish then totals.
 */
enum { FUSED = 4, PER_WORD = 32 / LANES };

#if defined(__GNUC__) || defined(__clang__)
#define TWO_AT_A_TIME _Pragma("GCC unroll 2") for
#define OUT_OF_LINE __attribute__((noinline))
#else
#define TWO_AT_A_TIME for
#define OUT_OF_LINE __declspec(noinline)
#endif
#define EACH_VECTOR UNROLLED (int j = 0; j < n_vectors; j++)

/* Updates u to u + n_updates - 1, then sums s to s + n_sums - 1. */
INLINE void fused(const Pass *pass, ptrdiff_t first, ptrdiff_t last, int u, int s,
                  const int n_updates, const int n_sums, const int weighted, const int shorts) {
    const int n_vectors = shorts ? PER_WORD / 2 : PER_WORD;
    const uint32_t *update_rows[FUSED], *sum_rows[FUSED];
    Vector deltas[FUSED], sums[FUSED], total = splat(0);
    Vector *values = shorts ? (Vector *)pass->shorts : (Vector *)pass->residuals;
    const Vector *weights =
        shorts ? (const Vector *)pass->short_weights : (const Vector *)pass->weights;
    UNROLLED (int k = 0; k < n_updates; k++) {
        update_rows[k] = pass->update_rows[u + k];
        deltas[k] = shorts ? short_splat(pass->deltas[u + k]) : splat(pass->deltas[u + k]);
    }
    UNROLLED (int k = 0; k < n_sums; k++) {
        sum_rows[k] = pass->sum_rows[s + k];
        sums[k] = splat(0);
    }
    TWO_AT_A_TIME (ptrdiff_t w = first; w < last; w++) {
        Vector x[PER_WORD];
        EACH_VECTOR x[j] = load(values + n_vectors * w + j);
        UNROLLED (int k = 0; k < n_updates; k++) EACH_VECTOR
            x[j] = shorts ? short_add_where(x[j], deltas[k], update_rows[k] + w, j)
                          : add_where(x[j], deltas[k], update_rows[k] + w, j);
        if (n_updates) EACH_VECTOR store(values + n_vectors * w + j, x[j]);
        if (weighted) EACH_VECTOR {
            const Vector *weight = weights + n_vectors * w + j;
            x[j] = shorts ? short_weigh(x[j], load(weight)) : weigh(x[j], (const float *)weight);
            total = add(total, shorts ? short_pair_sums(x[j]) : x[j]);
        }
        UNROLLED (int k = 0; k < n_sums; k++) EACH_VECTOR
            sums[k] = shorts ? short_sum_where(sums[k], x[j], sum_rows[k] + w, j)
                             : add_where(sums[k], x[j], sum_rows[k] + w, j);
    }
    UNROLLED (int k = 0; k < n_sums; k++)
        pass->sums[s + k] += shorts ? short_finish(sums[k]) : widened_sum(sums[k]);
    if (weighted && s == 0)
        pass->sums[pass->n_sums] += shorts ? lane_sum(total) : widened_sum(total);
}

/* W is the kind of pass: 1 if weighted, plus 2 if in 16 bits. */
#define EACH_SUM_COUNT(F, W, U) F(W, U, 0) F(W, U, 1) F(W, U, 2) F(W, U, 3) F(W, U, 4)
#define EACH_COUNT(F, W)                                                    \
    EACH_SUM_COUNT(F, W, 0) EACH_SUM_COUNT(F, W, 1) EACH_SUM_COUNT(F, W, 2) \
    EACH_SUM_COUNT(F, W, 3) EACH_SUM_COUNT(F, W, 4)
#define DEFINE(W, U, S)                                                                      \
    FUNCTION void fused_##W##U##S(const Pass *pass, ptrdiff_t first, ptrdiff_t last, int u, \
                                  int s) {                                                   \
        fused(pass, first, last, u, s, U, S, W & 1, W / 2);                                   \
    }
#define NAME(W, U, S) fused_##W##U##S,

EACH_COUNT(DEFINE, 0)
EACH_COUNT(DEFINE, 1)
EACH_COUNT(DEFINE, 2)
EACH_COUNT(DEFINE, 3)

static void (*const FUSED_LOOPS[4][(FUSED + 1) * (FUSED + 1)])(const Pass *, ptrdiff_t, ptrdiff_t,
                                                               int, int) = {
    {EACH_COUNT(NAME, 0)}, {EACH_COUNT(NAME, 1)}, {EACH_COUNT(NAME, 2)}, {EACH_COUNT(NAME, 3)}};

#define LOOP(kind, n_updates, n_sums) FUSED_LOOPS[kind][(n_updates) * (FUSED + 1) + (n_sums)]
#define AT_MOST_FUSED(n) ((n) < FUSED ? (n) : FUSED)

/* Kept apart, so that the usual pass saves no registers on its way. */
OUT_OF_LINE static void run_trips(const Pass *pass, ptrdiff_t first, ptrdiff_t last, int kind) {
    int u = 0;
    for (; pass->n_updates - u > FUSED; u += FUSED)
        LOOP(kind & 2, FUSED, 0)(pass, first, last, u, 0);
    LOOP(kind, pass->n_updates - u, AT_MOST_FUSED(pass->n_sums))(pass, first, last, u, 0);
    for (int s = FUSED; s < pass->n_sums; s += FUSED)
        LOOP(kind, 0, AT_MOST_FUSED(pass->n_sums - s))(pass, first, last, 0, s);
}

static void run_pass(const Pass *pass, ptrdiff_t first, ptrdiff_t last) {
    int kind = (pass->weights != NULL) + 2 * (pass->shorts != NULL);
    if (pass->n_updates > FUSED || pass->n_sums > FUSED) run_trips(pass, first, last, kind);
    else LOOP(kind, pass->n_updates, pass->n_sums)(pass, first, last, 0, 0);
}
