/* Between 32-bit residuals and their 16-bit copy. These run about once a sweep, so they are plain
 * C. The including file defines FUNCTION, and SLOT(i, half): where row 16 half + i of a word lies
 * in the copy. */

/* The dither makes the rounding errors cancel in a sum, even over rows of equal value. */
#define NARROWED(value, row, shift) \
    (((value) + (int32_t)(((uint32_t)(row) * 2654435769u) >> 1 >> (31 - (shift)))) >> (shift))

FUNCTION int64_t narrow(const int32_t *values, int16_t *shorts, int shift, ptrdiff_t n_words) {
    int64_t total = 0;
    for (ptrdiff_t w = 0; w < n_words; w++, values += 32, shorts += 32) {
        int32_t word_total = 0;
        for (int i = 0; i < 16; i++) {
            uint32_t row = 32 * (uint32_t)w + i;
            int32_t low = NARROWED(values[i], row, shift);
            int32_t high = NARROWED(values[i + 16], row + 16, shift);
            shorts[SLOT(i, 0)] = (int16_t)low;
            shorts[SLOT(i, 1)] = (int16_t)high;
            word_total += low + high;
        }
        total += word_total;
    }
    return total;
}

FUNCTION void widen(int32_t *values, int16_t *shorts, int shift, ptrdiff_t n_words) {
    for (ptrdiff_t w = 0; w < n_words; w++, values += 32, shorts += 32)
        for (int i = 0; i < 16; i++) {
            uint32_t row = 32 * (uint32_t)w + i;
            int32_t low = shorts[SLOT(i, 0)] - NARROWED(values[i], row, shift);
            int32_t high = shorts[SLOT(i, 1)] - NARROWED(values[i + 16], row + 16, shift);
            values[i] += (int32_t)((uint32_t)low << shift);
            values[i + 16] += (int32_t)((uint32_t)high << shift);
        }
}

FUNCTION int32_t largest_short(const int16_t *shorts, ptrdiff_t n_words) {
    int16_t low = 0, high = 0;
    for (ptrdiff_t i = 0; i < 32 * n_words; i++) {
        low = shorts[i] < low ? shorts[i] : low;
        high = shorts[i] > high ? shorts[i] : high;
    }
    return -low > high ? -low : high;
}

FUNCTION int64_t largest(const int32_t *values, ptrdiff_t n_words, int64_t *total) {
    int32_t low = 0, high = 0;
    int64_t sum = 0;
    for (ptrdiff_t i = 0; i < 32 * n_words; i++) {
        low = values[i] < low ? values[i] : low;
        high = values[i] > high ? values[i] : high;
        sum += values[i];
    }
    *total = sum;
    return -(int64_t)low > high ? -(int64_t)low : high;
}
