/* The row loops in plain C, shaped so that compilers vectorise them for NEON and SSE2. */
#include <string.h>

#include "rows.h"

/* A table, because a shift by a different count in each lane does not vectorise on SSE2. */
#define FOUR_BITS(i) 1u << (i), 2u << (i), 4u << (i), 8u << (i)
static const uint32_t BIT[32] = {FOUR_BITS(0),  FOUR_BITS(4),  FOUR_BITS(8),  FOUR_BITS(12),
                                 FOUR_BITS(16), FOUR_BITS(20), FOUR_BITS(24), FOUR_BITS(28)};

static const uint16_t SHORT_BIT[16] = {FOUR_BITS(0), FOUR_BITS(4), FOUR_BITS(8), FOUR_BITS(12)};

/* GCC would unroll a loop this short before it tried to vectorise it. */
#if defined(__GNUC__) && !defined(__clang__)
#define EIGHT_AT_A_TIME _Pragma("GCC unroll 8") for
#else
#define EIGHT_AT_A_TIME for
#endif

enum { TILE_WORDS = 32, MOST_SHORT_WORDS = 128 };

static void update(int32_t *values, const uint32_t *rows, uint32_t delta, ptrdiff_t n_words) {
    for (ptrdiff_t w = 0; w < n_words; w++, values += 32) {
        uint32_t word = rows[w];
        for (int i = 0; i < 32; i++)
            values[i] = (int32_t)((uint32_t)values[i] + (delta & -(uint32_t)!!(word & BIT[i])));
    }
}

/* With rows NULL, the sum of all the values. */
static int64_t sum(const int32_t *values, const uint32_t *rows, ptrdiff_t n_words) {
    int32_t lanes[32] = {0};
    int64_t total = 0;
    for (ptrdiff_t w = 0; w < n_words; w++, values += 32) {
        uint32_t word = rows ? rows[w] : ~0u;
        for (int i = 0; i < 32; i++) lanes[i] += values[i] & -(int32_t)!!(word & BIT[i]);
    }
    for (int i = 0; i < 32; i++) total += lanes[i];
    return total;
}

static void update_shorts(int16_t *values, const uint32_t *rows, uint16_t delta, ptrdiff_t n_words) {
    for (ptrdiff_t w = 0; w < n_words; w++)
        for (int half = 0; half < 2; half++, values += 16) {
            uint16_t bits = (uint16_t)(rows[w] >> 16 * half);
            EIGHT_AT_A_TIME (int i = 0; i < 16; i++)
                values[i] = (int16_t)(values[i] + (delta & -!!(bits & SHORT_BIT[i])));
        }
}

static int64_t sum_shorts(const int16_t *values, const uint32_t *rows, ptrdiff_t n_words) {
    int32_t lanes[16] = {0}, total = 0;
    for (ptrdiff_t w = 0; w < n_words; w++, values += 32) {
        uint32_t word = rows ? rows[w] : ~0u;
        uint16_t low = (uint16_t)word, high = (uint16_t)(word >> 16);
        EIGHT_AT_A_TIME (int i = 0; i < 16; i++)
            lanes[i] += (int16_t)(values[i] & -!!(low & SHORT_BIT[i])) +
                        (int16_t)(values[i + 16] & -!!(high & SHORT_BIT[i]));
    }
    for (int i = 0; i < 16; i++) total += lanes[i];
    return total;
}

static void run_short_pass(const Pass *pass, ptrdiff_t first, ptrdiff_t n_words) {
    int16_t weighted[32 * MOST_SHORT_WORDS], *values = pass->shorts + 32 * first;
    for (int k = 0; k < pass->n_updates; k++)
        update_shorts(values, pass->update_rows[k] + first, (uint16_t)pass->deltas[k], n_words);
    if (pass->weights) {
        const int16_t *weights = pass->short_weights + 32 * first;
        for (ptrdiff_t i = 0; i < 32 * n_words; i++)
            weighted[i] = (int16_t)((weights[i] * values[i] + (1 << 14) - (values[i] < 0)) >> 15);
        values = weighted;
        pass->sums[pass->n_sums] += sum_shorts(values, NULL, n_words);
    }
    for (int k = 0; k < pass->n_sums; k++)
        pass->sums[k] += sum_shorts(values, pass->sum_rows[k] + first, n_words);
}

static void run_pass(const Pass *pass, ptrdiff_t first, ptrdiff_t last) {
    int32_t weighted[32 * TILE_WORDS];
    if (pass->shorts) {
        run_short_pass(pass, first, last - first);
        return;
    }
    for (; first < last; first += TILE_WORDS) {
        ptrdiff_t n_words = last - first < TILE_WORDS ? last - first : TILE_WORDS;
        int32_t *values = pass->residuals + 32 * first;
        for (int k = 0; k < pass->n_updates; k++)
            update(values, pass->update_rows[k] + first, (uint32_t)pass->deltas[k], n_words);
        if (pass->weights) {
            const float *weights = pass->weights + 32 * first;
            for (ptrdiff_t i = 0; i < 32 * n_words; i++)
                weighted[i] = (int32_t)(weights[i] * (float)values[i]);
            values = weighted;
            pass->sums[pass->n_sums] += sum(values, NULL, n_words);
        }
        for (int k = 0; k < pass->n_sums; k++)
            pass->sums[k] += sum(values, pass->sum_rows[k] + first, n_words);
    }
}

/* Packs 32 bytes, each 0 or 1, into a word: the product gathers eight of them in its top byte. */
static inline uint32_t pack(const uint8_t *flags) {
    const uint16_t probe = 1;
    uint64_t gather = *(const uint8_t *)&probe ? 0x0102040810204080u : 0x8040201008040201u;
    uint32_t word = 0;
    for (int j = 0; j < 4; j++) {
        uint64_t eight;
        memcpy(&eight, flags + 8 * j, 8);
        word |= (uint32_t)((eight * gather) >> 56) << (8 * j);
    }
    return word;
}

static int32_t count(const uint32_t *rows, ptrdiff_t n_words) {
    uint32_t total = 0;
    for (ptrdiff_t w = 0; w < n_words; w++) {
        uint32_t x = rows[w] - ((rows[w] >> 1) & 0x55555555u);
        x = (x & 0x33333333u) + ((x >> 2) & 0x33333333u);
        x = (x + (x >> 4)) & 0x0f0f0f0fu;
        x += x >> 8;
        total += (x + (x >> 16)) & 63;
    }
    return (int32_t)total;
}

static int32_t split_ordered(const uint8_t *bins, int cut, int missing_left,
                             const uint32_t *parent, uint32_t *left, ptrdiff_t n_words) {
    /* Adding 1 wraps the missing bin round to 0, below every cut. */
    uint8_t shift = (uint8_t)missing_left, limit = (uint8_t)(cut + missing_left), flags[32];
    for (ptrdiff_t w = 0; w < n_words; w++, bins += 32) {
        for (int i = 0; i < 32; i++) flags[i] = (uint8_t)(bins[i] + shift) <= limit;
        left[w] = parent[w] & pack(flags);
    }
    return count(left, n_words);
}

static int32_t split_subset(const uint8_t *bins, const uint8_t *subset, const uint32_t *parent,
                            uint32_t *left, ptrdiff_t n_words) {
    uint8_t flags[32];
    for (ptrdiff_t w = 0; w < n_words; w++, bins += 32) {
        for (int i = 0; i < 32; i++) flags[i] = (subset[bins[i] >> 3] >> (bins[i] & 7)) & 1;
        left[w] = parent[w] & pack(flags);
    }
    return count(left, n_words);
}

static int32_t intersect(const uint32_t *chosen, const uint32_t *parent, uint32_t *left,
                         ptrdiff_t n_words) {
    for (ptrdiff_t w = 0; w < n_words; w++) left[w] = parent[w] & chosen[w];
    return count(left, n_words);
}

static void complement(const uint32_t *parent, const uint32_t *left, uint32_t *right,
                       ptrdiff_t n_words) {
    for (ptrdiff_t w = 0; w < n_words; w++) right[w] = parent[w] & ~left[w];
}

#define FUNCTION static
#define SLOT(i, half) (16 * (half) + (i))
#include "latents.h"
#include "narrow.h"
#include "reals.h"

const RowLoops *portable_loops(void) {
    static const RowLoops loops = ALL_LOOPS;
    return &loops;
}
