/* The loops over rows, compiled once for each instruction set.
 *
 * A set of rows is a bit mask: bit i of word w stands for row 32 w + i. Every array is padded to
 * whole words. All sums are of integers, so each instruction set gives the same bits.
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
    const uint32_t **update_rows; /* deltas[k] is added, modulo 2^32, to the rows update_rows[k] */
    int32_t *deltas;
    int n_updates;
    const uint32_t **sum_rows; /* sums[k] grows by the sum over sum_rows[k] */
    int64_t *sums;             /* with weights, sums[n_sums] grows by the sum over all rows */
    int n_sums;
} Pass;

typedef struct {
    /* Words first to last - 1. Sums are taken in at least eight 32-bit lanes and widened at the
     * end, so the caller keeps (last - first) * max|residual| below 2^29. */
    void (*run_pass)(const Pass *pass, ptrdiff_t first, ptrdiff_t last);

    /* left = the rows of parent whose bin is at most cut, where bin 255 (missing) goes left only
     * if missing_left. Returns their number. */
    int32_t (*split_ordered)(const uint8_t *bins, int cut, int missing_left,
                             const uint32_t *parent, uint32_t *left, ptrdiff_t n_words);

    /* The same, for the rows whose bin has its bit set in the 32 bytes of subset. */
    int32_t (*split_subset)(const uint8_t *bins, const uint8_t *subset, const uint32_t *parent,
                            uint32_t *left, ptrdiff_t n_words);

    /* right = the rows of parent that are not in left. */
    void (*complement)(const uint32_t *parent, const uint32_t *left, uint32_t *right,
                       ptrdiff_t n_words);
} RowLoops;

/* Each returns NULL where the processor, or the operating system, lacks the instructions. */
const RowLoops *portable_loops(void);
const RowLoops *avx2_loops(void);
const RowLoops *avx512_loops(void);

#endif
