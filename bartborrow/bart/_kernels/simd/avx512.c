/* The row loops for AVX-512, whose mask registers take a set of rows as it is stored. */
#include "rows.h"

#ifdef ROWS_X86
#include <string.h>

#define TARGET "avx512f,avx2,popcnt"
#include "x86.h"

#define LANES 16
typedef __m512i Vector;

INLINE Vector splat(int32_t x) { return _mm512_set1_epi32(x); }
INLINE Vector load(const int32_t *at) { return _mm512_loadu_si512(at); }
INLINE void store(int32_t *at, Vector x) { _mm512_storeu_si512(at, x); }
INLINE Vector add(Vector a, Vector b) { return _mm512_add_epi32(a, b); }

INLINE Vector weigh(Vector x, const float *weights) {
    return _mm512_cvttps_epi32(_mm512_mul_ps(_mm512_cvtepi32_ps(x), _mm512_loadu_ps(weights)));
}

INLINE Vector add_where(Vector to, Vector value, const uint32_t *rows, int j) {
    __mmask16 half;
    memcpy(&half, (const char *)rows + 2 * j, 2);
    return _mm512_mask_add_epi32(to, half, to, value);
}

INLINE int64_t widened_sum(Vector x) {
    return _mm512_reduce_add_epi64(
        _mm512_add_epi64(_mm512_cvtepi32_epi64(_mm512_castsi512_si256(x)),
                         _mm512_cvtepi32_epi64(_mm512_extracti64x4_epi64(x, 1))));
}

#include "fused_pass.h"

const RowLoops *avx512_loops(void) {
    static const RowLoops loops = {run_pass, split_ordered, split_subset, complement};
    return supported(1u << 5 | 1u << 16, 0xe6) ? &loops : NULL;
}
#else
const RowLoops *avx512_loops(void) { return NULL; }
#endif
