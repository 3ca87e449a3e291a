/* What the AVX2 and AVX-512 loops share: the processor check, and the splits, which are too small
 * a part of a sweep to gain from wider vectors. The including file defines TARGET. */
#include <immintrin.h>
#include <string.h>

#if defined(_MSC_VER)
#include <intrin.h>
#else
#include <cpuid.h>
#endif

#if defined(__GNUC__) || defined(__clang__)
#define FUNCTION static __attribute__((target(TARGET)))
#define INLINE FUNCTION inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 4") for
#else
#define FUNCTION static
#define INLINE static __forceinline
#define UNROLLED for
#endif

/* Whether CPUID leaf 7 lists these features, and the operating system saves these registers. */
static int supported(unsigned features, unsigned registers) {
    const unsigned popcnt_and_xgetbv = 1u << 23 | 1u << 27;
    unsigned basic[4] = {0}, extended[4] = {0}, saved;
#if defined(_MSC_VER)
    __cpuid((int *)basic, 0);
    if (basic[0] < 7) return 0;
    __cpuid((int *)basic, 1);
    __cpuidex((int *)extended, 7, 0);
    if ((basic[2] & popcnt_and_xgetbv) != popcnt_and_xgetbv) return 0;
    saved = (unsigned)_xgetbv(0);
#else
    __get_cpuid(1, basic, basic + 1, basic + 2, basic + 3);
    __get_cpuid_count(7, 0, extended, extended + 1, extended + 2, extended + 3);
    if ((basic[2] & popcnt_and_xgetbv) != popcnt_and_xgetbv) return 0;
    __asm__("xgetbv" : "=a"(saved) : "c"(0) : "edx");
#endif
    return (extended[1] & features) == features && (saved & registers) == registers;
}

INLINE uint32_t above(const uint8_t *bins, __m256i shift, __m256i limit) {
    __m256i x = _mm256_add_epi8(_mm256_loadu_si256((const __m256i *)bins), shift);
    return (uint32_t)_mm256_movemask_epi8(_mm256_cmpgt_epi8(x, limit));
}

FUNCTION int32_t split_ordered(const uint8_t *bins, int cut, int missing_left,
                               const uint32_t *parent, uint32_t *left, ptrdiff_t n_words) {
    /* Adding 1 wraps the missing bin round to 0; taking 128 makes the comparison a signed one. */
    __m256i shift = _mm256_set1_epi8((char)(missing_left - 128));
    __m256i limit = _mm256_set1_epi8((char)(cut + missing_left - 128));
    int64_t count = 0;
    ptrdiff_t w = 0;
    for (; w + 1 < n_words; w += 2) {
        uint64_t pair, second = above(bins + 32 * w + 32, shift, limit);
        memcpy(&pair, parent + w, 8);
        pair &= ~(above(bins + 32 * w, shift, limit) | second << 32);
        memcpy(left + w, &pair, 8);
        count += _mm_popcnt_u64(pair);
    }
    if (w < n_words) {
        left[w] = parent[w] & ~above(bins + 32 * w, shift, limit);
        count += _mm_popcnt_u32(left[w]);
    }
    return (int32_t)count;
}

FUNCTION int32_t split_subset(const uint8_t *bins, const uint8_t *subset, const uint32_t *parent,
                              uint32_t *left, ptrdiff_t n_words) {
    __m256i low = _mm256_broadcastsi128_si256(_mm_loadu_si128((const __m128i *)subset));
    __m256i high = _mm256_broadcastsi128_si256(_mm_loadu_si128((const __m128i *)subset + 1));
    __m256i bits = _mm256_set1_epi64x((long long)0x8040201008040201u);
    int32_t count = 0;
    for (ptrdiff_t w = 0; w < n_words; w++) {
        /* A bin's top bit picks a half of the subset, the next four a byte, the rest a bit. */
        __m256i x = _mm256_loadu_si256((const __m256i *)bins + w);
        __m256i at = _mm256_and_si256(_mm256_srli_epi16(x, 3), _mm256_set1_epi8(15));
        __m256i byte =
            _mm256_blendv_epi8(_mm256_shuffle_epi8(low, at), _mm256_shuffle_epi8(high, at), x);
        __m256i bit = _mm256_shuffle_epi8(bits, _mm256_and_si256(x, _mm256_set1_epi8(7)));
        __m256i chosen = _mm256_cmpeq_epi8(_mm256_and_si256(byte, bit), bit);
        uint32_t word = parent[w] & (uint32_t)_mm256_movemask_epi8(chosen);
        left[w] = word;
        count += _mm_popcnt_u32(word);
    }
    return count;
}

FUNCTION int32_t intersect(const uint32_t *chosen, const uint32_t *parent, uint32_t *left,
                           ptrdiff_t n_words) {
    int64_t count = 0;
    ptrdiff_t w = 0;
    UNROLLED (; w + 1 < n_words; w += 2) {
        uint64_t pair, kept;
        memcpy(&pair, parent + w, 8);
        memcpy(&kept, chosen + w, 8);
        pair &= kept;
        memcpy(left + w, &pair, 8);
        count += _mm_popcnt_u64(pair);
    }
    if (w < n_words) count += _mm_popcnt_u32(left[w] = parent[w] & chosen[w]);
    return (int32_t)count;
}

FUNCTION void complement(const uint32_t *parent, const uint32_t *left, uint32_t *right,
                         ptrdiff_t n_words) {
    for (ptrdiff_t w = 0; w < n_words; w++) right[w] = parent[w] & ~left[w];
}
