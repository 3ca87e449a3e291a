/* The row loops for AVX2. */
#include "rows.h"

#ifdef ROWS_X86
#define TARGET "avx2,popcnt"
#include "x86.h"

#define LANES 8
typedef __m256i Vector;

INLINE Vector splat(int32_t x) { return _mm256_set1_epi32(x); }
INLINE Vector load(const void *at) { return _mm256_loadu_si256((const Vector *)at); }
INLINE void store(void *at, Vector x) { _mm256_storeu_si256((Vector *)at, x); }
INLINE Vector add(Vector a, Vector b) { return _mm256_add_epi32(a, b); }

INLINE Vector weigh(Vector x, const float *weights) {
    return _mm256_cvttps_epi32(_mm256_mul_ps(_mm256_cvtepi32_ps(x), _mm256_loadu_ps(weights)));
}

/* Each lane keeps its own bit of the word, and vpsignd zeroes the value where that is clear. It
 * would negate the value for bit 31, so the last vector reads the word shifted down a byte. */
INLINE Vector add_where(Vector to, Vector value, const uint32_t *rows, int j) {
    Vector word = splat((int32_t)*rows);
    int b = 1 << 8 * (j < 3 ? j : 2);
    Vector bits = _mm256_setr_epi32(b, b << 1, b << 2, b << 3, b << 4, b << 5, b << 6, b << 7);
    if (j == 3) word = _mm256_srli_epi32(word, 8);
    return add(to, _mm256_sign_epi32(value, _mm256_and_si256(word, bits)));
}

INLINE int64_t widened_sum(Vector x) {
    Vector four = _mm256_add_epi64(_mm256_cvtepi32_epi64(_mm256_castsi256_si128(x)),
                                   _mm256_cvtepi32_epi64(_mm256_extracti128_si256(x, 1)));
    __m128i two = _mm_add_epi64(_mm256_castsi256_si128(four), _mm256_extracti128_si256(four, 1));
    return _mm_cvtsi128_si64(_mm_add_epi64(two, _mm_unpackhi_epi64(two, two)));
}

/* In 16 bits, rows i and 16 + i are neighbours. Both halves of a 32-bit lane then keep the same
 * bit of their half of the word, so one multiply-add sums both, scaled by that bit. */
#define SLOT(i, half) (2 * (i) + (half))

INLINE Vector low_bits(void) {
    int b = 0x10001;
    return _mm256_setr_epi32(b, b << 1, b << 2, b << 3, b << 4, b << 5, b << 6, b << 7);
}

INLINE Vector short_splat(int32_t x) { return _mm256_set1_epi16((int16_t)x); }
INLINE Vector short_pair_sums(Vector x) { return _mm256_madd_epi16(x, short_splat(1)); }

INLINE Vector short_weigh(Vector x, Vector weights) {
    return _mm256_sign_epi16(_mm256_mulhrs_epi16(_mm256_abs_epi16(x), weights), x);
}

/* Bit 15 negates the value, so it is negated there beforehand, outside the loop. */
INLINE Vector short_add_where(Vector to, Vector value, const uint32_t *rows, int j) {
    Vector bits = j ? _mm256_slli_epi32(low_bits(), 8) : low_bits();
    Vector kept = _mm256_and_si256(splat((int32_t)*rows), bits);
    return _mm256_add_epi16(to, _mm256_sign_epi16(j ? _mm256_sign_epi16(value, bits) : value, kept));
}

INLINE Vector short_sum_where(Vector to, Vector value, const uint32_t *rows, int j) {
    Vector word = j ? _mm256_srli_epi32(splat((int32_t)*rows), 8) : splat((int32_t)*rows);
    return add(to, _mm256_madd_epi16(value, _mm256_and_si256(word, low_bits())));
}

INLINE int32_t lane_sum(Vector x) {
    __m128i four = _mm_add_epi32(_mm256_castsi256_si128(x), _mm256_extracti128_si256(x, 1));
    __m128i two = _mm_add_epi32(four, _mm_unpackhi_epi64(four, four));
    return _mm_cvtsi128_si32(_mm_add_epi32(two, _mm_srli_epi64(two, 32)));
}

INLINE int32_t short_finish(Vector sums) {
    return lane_sum(_mm256_srav_epi32(sums, _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7)));
}

#include "fused_pass.h"
#include "latents.h"
#include "narrow.h"
#include "reals.h"
/* Last, as it builds on those. */
#include "blocks.h"

const RowLoops *avx2_loops(void) {
    static const RowLoops loops = ALL_LOOPS;
    return supported(1u << 5, 0x06) ? &loops : NULL;
}

const RowLoops *avx2_block_loops(void) {
    static const RowLoops loops = {
        run_blocks, split_ordered, split_subset, intersect, complement, narrow_blocks, widen_blocks,
        largest_in_blocks, largest, dot, add_multiple, latent_bounds, store_latents};
    return avx2_loops() ? &loops : NULL;
}
#else
const RowLoops *avx2_loops(void) { return NULL; }
const RowLoops *avx2_block_loops(void) { return NULL; }
#endif
