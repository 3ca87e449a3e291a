/* The loops over rows, compiled once for each instruction set.
 *
 * A set of rows is a bit mask: bit i of word w stands for row 32 w + i. Every array is padded to
 * whole words. Sums are of integers, or in a fixed order, so each instruction set gives the same
 * bits.
 */
#ifndef BARTBORROW_ROWS_H
#define BARTBORROW_ROWS_H

#include <stddef.h>
#include <stdint.h>

#if defined(__x86_64__) || (defined(_M_X64) && !defined(_M_ARM64EC))
#define ROWS_X86 1
#endif

/* One pass over the residuals: first the updates, then the sums. */
typedef struct {
    int32_t *residuals;
    const float *weights; /* NULL, or in [0, 1]: sums are then of trunc(weight * residual) */
    int16_t *shorts;      /* if not NULL, the pass works on this 16-bit copy instead */
    const int16_t *short_weights; /* times 2^15; products round half away from zero, unbiased */
    const uint32_t **update_rows; /* deltas[k] is added, with wraparound, to the rows update_rows[k] */
    int32_t *deltas;
    int n_updates;
    int first_disjoint, n_disjoint; /* a run of those sets that share no row, such as leaves */
    const uint32_t **sum_rows; /* sums[k] grows by the sum over sum_rows[k] */
    int64_t *sums;             /* with weights, sums[n_sums] grows by the sum over all rows */
    int n_sums;
} Pass;

typedef struct {
    /* Words first to last - 1. Sums are taken in at least eight 32-bit lanes and widened at the
     * end, so the caller keeps (last - first) * max|residual| below 2^29. In 16 bits it takes
     * at most 128 words, and no value of -2^15. */
    void (*run_pass)(const Pass *pass, ptrdiff_t first, ptrdiff_t last);

    /* left = the rows of parent whose bin is at most cut, where bin 255 (missing) goes left only
     * if missing_left. Returns their number. */
    int32_t (*split_ordered)(const uint8_t *bins, int cut, int missing_left,
                             const uint32_t *parent, uint32_t *left, ptrdiff_t n_words);

    /* The same, for the rows whose bin has its bit set in the 32 bytes of subset. */
    int32_t (*split_subset)(const uint8_t *bins, const uint8_t *subset, const uint32_t *parent,
                            uint32_t *left, ptrdiff_t n_words);

    /* The same, for the rows that are also in the set chosen. */
    int32_t (*intersect)(const uint32_t *chosen, const uint32_t *parent, uint32_t *left,
                         ptrdiff_t n_words);

    /* right = the rows of parent that are not in left. */
    void (*complement)(const uint32_t *parent, const uint32_t *left, uint32_t *right,
                       ptrdiff_t n_words);

    /* shorts = values / 2^shift, rounded, in an order that suits run_pass. Returns their sum. */
    int64_t (*narrow)(const int32_t *values, int16_t *shorts, int shift, ptrdiff_t n_words);

    /* Adds to the values all that has been added to their copy, which is then spent. */
    void (*widen)(int32_t *values, int16_t *shorts, int shift, ptrdiff_t n_words);

    /* The largest absolute value; in 32 bits, also the sum. */
    int32_t (*largest_short)(const int16_t *shorts, ptrdiff_t n_words);
    int64_t (*largest)(const int32_t *values, ptrdiff_t n_words, int64_t *total);

    /* On n real numbers, with no padding: sum(a * b), and total += multiple * values. */
    double (*dot)(const double *a, const double *b, ptrdiff_t n);
    void (*add_multiple)(double *total, double multiple, const double *values, ptrdiff_t n);

    /* On n rows of a probit model, whose latent value is intercept + step * latent. It has its
     * event's sign if its error, negated where there is no event, exceeds the bound. */
    void (*latent_bounds)(const uint8_t *events, const int32_t *latent, const int32_t *residuals,
                          double intercept, double step, double *bounds, ptrdiff_t n);

    /* Takes such errors as the new residuals. True if a latent value reaches the limit in size. */
    int (*store_latents)(const uint8_t *events, int32_t *latent, int32_t *residuals,
                         double per_step, const double *errors, int32_t limit, ptrdiff_t n);
} RowLoops;

#define ALL_LOOPS                                                                              \
    {run_pass, split_ordered, split_subset, intersect, complement, narrow, widen,              \
     largest_short, largest, dot, add_multiple, latent_bounds, store_latents}

/* Each returns NULL where the processor, or the operating system, lacks the instructions. */
const RowLoops *portable_loops(void);
const RowLoops *avx2_loops(void);
const RowLoops *avx512_loops(void);

/* Faster on many rows. Its passes take no weights. In 16 bits they start at a multiple of 8 words,
 * and end at one or at the copy's last word. */
const RowLoops *avx2_block_loops(void);

#endif
