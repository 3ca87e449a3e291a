/* AVX2 passes over unweighted rows, in blocks of eight words.
 *
 * Adding to a set of rows through its mask costs the same for every leaf. These loops turn the
 * masks of a tree's leaves into each row's leaf index, and look up its delta, which costs about
 * the same for any number of leaves. The k-th set has index k + 1, and rows in none have index 0.
 *
 * A block's 16-bit copy is kept as a plane of low bytes and a plane of high bytes. Byte i of their
 * j-th vectors is row 8 i + j, so bit j of a mask's byte i speaks of that very lane. Any words
 * after the last whole block are left to the loops of fused_pass.h.
 */
enum { BLOCK_WORDS = 8, MOST_INDEXED = 15, FEWEST_INDEXED_WIDE = 4 };

typedef struct {
    Vector low, high;
} Planes;

#if defined(__GNUC__) || defined(__clang__)
#define EACH(i, n) _Pragma("GCC unroll 16") for (int i = 0; i < (n); i++)
/* GCC would otherwise put off all the additions, and run out of registers. */
#define ADD_NOW(a, b) __asm__ volatile("" : "+x"(a), "+x"(b))
#else
#define EACH(i, n) for (int i = 0; i < (n); i++)
#define ADD_NOW(a, b)
#endif

INLINE Vector byte_splat(int x) { return _mm256_set1_epi8((char)x); }
INLINE Vector keep_bits(Vector x, int bits) { return _mm256_and_si256(x, byte_splat(bits)); }

INLINE Vector nibble(Vector x, int high) {
    return keep_bits(high ? _mm256_srli_epi16(x, 4) : x, 15);
}

/* The low halves of a and b, or their high halves. */
INLINE Vector halves(Vector a, Vector b, int high) {
    return high ? _mm256_permute2x128_si256(a, b, 0x31) : _mm256_permute2x128_si256(a, b, 0x20);
}

INLINE Vector zero_to_fifteen(void) {
    const int64_t low = 0x0706050403020100, high = 0x0f0e0d0c0b0a0908;
    return _mm256_setr_epi64x(low, high, low, high);
}

/* A table of one byte of each index's delta. */
INLINE Vector table_of(const int32_t *deltas, int n, int byte) {
    Vector table = splat(0);
    EACH(k, MOST_INDEXED) if (k < n) {
        Vector at = _mm256_cmpeq_epi8(zero_to_fifteen(), byte_splat(k + 1));
        table = _mm256_or_si256(table, keep_bits(at, deltas[k] >> 8 * byte));
    }
    return table;
}

/* Exchanges the marked bits of b with the bits of a that lie this far above them. */
INLINE void swap_bits(Vector *a, Vector *b, int distance, int marked) {
    Vector differ = keep_bits(_mm256_xor_si256(_mm256_srli_epi16(*a, distance), *b), marked);
    *a = _mm256_xor_si256(*a, _mm256_slli_epi16(differ, distance));
    *b = _mm256_xor_si256(*b, differ);
}

/* Indices 1, 2 or 4 bits wide. Row 8 i + j has field j / width of byte i of vector j % width. */
INLINE void index_block(const uint32_t **sets, int n, ptrdiff_t w, int width, Vector *indices) {
    EACH(bit, 4) indices[bit] = splat(0);
    EACH(k, (1 << width) - 1) {
        if (k >= width && k == n) break;
        Vector set = load(sets[k] + w);
        EACH(bit, 4) if ((k + 1) >> bit & 1) indices[bit] = _mm256_or_si256(indices[bit], set);
    }
    EACH(k, width / 2) swap_bits(indices + 2 * k, indices + 2 * k + 1, 1, 0x55);
    EACH(k, width / 4 * 2) swap_bits(indices + k, indices + k + 2, 2, 0x33);
}

/* The entries of rows 8 i + j. The table is spread to suit their field, outside the loop. */
INLINE Vector look_up(Vector table, const Vector *indices, int j, int width) {
    Vector field = _mm256_srli_epi16(zero_to_fifteen(), j % 4 / width * width);
    if (width < 4) table = _mm256_shuffle_epi8(table, keep_bits(field, (1 << width) - 1));
    return _mm256_shuffle_epi8(table, nibble(indices[j % width], j / 4));
}

/* Updates u to u + n - 1. */
INLINE void update_planes(const Pass *pass, ptrdiff_t first, ptrdiff_t last, int u, int n,
                          const int width) {
    const uint32_t **sets = pass->update_rows + u;
    Planes *planes = (Planes *)(pass->shorts + 32 * first);
    /* Every high byte gets a carry, which is taken back where there was none. */
    Vector low = table_of(pass->deltas + u, n, 0), indices[4];
    Vector high = _mm256_add_epi8(table_of(pass->deltas + u, n, 1), byte_splat(1));
    for (ptrdiff_t w = first; w < last; w += BLOCK_WORDS, planes += 8) {
        index_block(sets, n, w, width, indices);
        EACH(j, 8) {
            Vector before = load(&planes[j].low);
            Vector after = _mm256_add_epi8(before, look_up(low, indices, j, width));
            Vector no_carry = _mm256_cmpeq_epi8(_mm256_max_epu8(before, after), after);
            Vector change = _mm256_add_epi8(look_up(high, indices, j, width), no_carry);
            store(&planes[j].low, after);
            store(&planes[j].high, _mm256_add_epi8(load(&planes[j].high), change));
        }
    }
}

/* Sums s to s + n - 1. In 128 words a 16-bit lane takes 256 bytes, which just fit. */
INLINE void sum_planes(const Pass *pass, ptrdiff_t first, ptrdiff_t last, int s, const int n) {
    const Planes *planes = (const Planes *)(pass->shorts + 32 * first);
    Vector low[2], high[2], sets[2];
    EACH(k, n) low[k] = high[k] = splat(0);
    for (ptrdiff_t w = first; w < last; w += BLOCK_WORDS, planes += 8) {
        EACH(k, n) sets[k] = load(pass->sum_rows[s + k] + w);
        EACH(j, 8) {
            Vector lows = load(&planes[j].low), highs = load(&planes[j].high);
            EACH(k, n) {
                Vector kept = look_up(short_splat(256), sets + k, j, 1);
                low[k] = _mm256_add_epi16(low[k], _mm256_maddubs_epi16(lows, kept));
                high[k] = _mm256_add_epi16(high[k], _mm256_maddubs_epi16(kept, highs));
                ADD_NOW(low[k], high[k]);
            }
        }
    }
    EACH(k, n) {
        Vector lows = add(_mm256_and_si256(low[k], splat(0xffff)), _mm256_srli_epi32(low[k], 16));
        pass->sums[s + k] += lane_sum(add(lows, _mm256_madd_epi16(high[k], short_splat(256))));
    }
}

/* How many updates, from the u-th on, can share one index. */
INLINE int indexed_together(const Pass *pass, int u) {
    int n = u < pass->first_disjoint ? 1 : pass->first_disjoint + pass->n_disjoint - u;
    return n < 1 ? 1 : n > MOST_INDEXED ? MOST_INDEXED : n;
}

INLINE void run_planes(const Pass *pass, ptrdiff_t first, ptrdiff_t last) {
    for (int u = 0, n; u < pass->n_updates; u += n) {
        n = indexed_together(pass, u);
        if (n == 1) update_planes(pass, first, last, u, 1, 1);
        else if (n == 2) update_planes(pass, first, last, u, 2, 2);
        else if (n == 3) update_planes(pass, first, last, u, 3, 2);
        else update_planes(pass, first, last, u, n, 4);
    }
    for (int s = 0; s < pass->n_sums; s += 2) {
        if (pass->n_sums - s == 1) sum_planes(pass, first, last, s, 1);
        else sum_planes(pass, first, last, s, 2);
    }
}

/* Byte i of the four vectors, side by side. In each half, fours[k] has i from 4 k to 4 k + 3. */
INLINE void interleave(const Vector *x, Vector *fours) {
    Vector a[2] = {_mm256_unpacklo_epi8(x[0], x[1]), _mm256_unpackhi_epi8(x[0], x[1])};
    Vector b[2] = {_mm256_unpacklo_epi8(x[2], x[3]), _mm256_unpackhi_epi8(x[2], x[3])};
    EACH(k, 2) {
        fours[2 * k] = _mm256_unpacklo_epi16(a[k], b[k]);
        fours[2 * k + 1] = _mm256_unpackhi_epi16(a[k], b[k]);
    }
}

/* Updates u to u + n - 1 of the 32-bit residuals, whose rows are in their own order. */
INLINE void update_wide(const Pass *pass, ptrdiff_t first, ptrdiff_t last, int u, int n) {
    Vector tables[4], indices[4], words[4], bytes[4], deltas[4];
    EACH(b, 4) tables[b] = table_of(pass->deltas + u, n, b);
    for (ptrdiff_t w = first; w < last; w += BLOCK_WORDS) {
        index_block(pass->update_rows + u, n, w, 4, indices);
        interleave(indices, words);
        EACH(i, BLOCK_WORDS) {
            Vector *values = (Vector *)(pass->residuals + 32 * (w + i));
            Vector index = halves(nibble(words[i % 4], 0), nibble(words[i % 4], 1), i / 4);
            EACH(b, 4) bytes[b] = _mm256_shuffle_epi8(tables[b], index);
            interleave(bytes, deltas);
            EACH(j, 4) store(values + j, add(load(values + j), deltas[j]));
        }
    }
}

INLINE void run_wide(const Pass *pass, ptrdiff_t first, ptrdiff_t last) {
    Pass sums = *pass;
    for (int u = 0, n; u < pass->n_updates; u += n) {
        n = indexed_together(pass, u);
        if (n < FEWEST_INDEXED_WIDE) LOOP(0, n, 0)(pass, first, last, u, 0);
        else update_wide(pass, first, last, u, n);
    }
    sums.n_updates = 0;
    run_pass(&sums, first, last);
}

FUNCTION void run_blocks(const Pass *pass, ptrdiff_t first, ptrdiff_t last) {
    ptrdiff_t end = last - (last - first) % BLOCK_WORDS;
    if (pass->shorts) run_planes(pass, first, end);
    else if (pass->n_disjoint >= FEWEST_INDEXED_WIDE) run_wide(pass, first, end);
    else end = first;
    if (end < last) run_pass(pass, end, last);
}

/* From the order of fused_pass.h to planes, or back. Each word's two vectors trade bytes, to part
 * the low from the high, and then the words' 32-bit lanes are transposed. */
FUNCTION void turn_blocks(int16_t *shorts, ptrdiff_t n_words) {
    for (Vector *at = (Vector *)shorts; n_words >= BLOCK_WORDS; n_words -= BLOCK_WORDS, at += 16) {
        Vector x[2][8], y[8];
        EACH(i, 8) {
            Vector a = load(at + 2 * i), b = load(at + 2 * i + 1);
            x[0][i] = _mm256_blendv_epi8(_mm256_slli_epi16(b, 8), a, short_splat(255));
            x[1][i] = _mm256_blendv_epi8(b, _mm256_srli_epi16(a, 8), short_splat(255));
        }
        EACH(plane, 2) {
            EACH(step, 2) {
                EACH(i, 8) y[i] = x[plane][i];
                EACH(i, 4) {
                    int from = i + (i & 2);
                    x[plane][2 * i] = _mm256_unpacklo_epi32(y[from], y[from + 2]);
                    x[plane][2 * i + 1] = _mm256_unpackhi_epi32(y[from], y[from + 2]);
                }
            }
            EACH(j, 8)
                store(at + 2 * j + plane, halves(x[plane][j % 4], x[plane][j % 4 + 4], j / 4));
        }
    }
}

FUNCTION int64_t narrow_blocks(const int32_t *values, int16_t *shorts, int shift,
                               ptrdiff_t n_words) {
    int64_t total = narrow(values, shorts, shift, n_words);
    turn_blocks(shorts, n_words);
    return total;
}

FUNCTION void widen_blocks(int32_t *values, int16_t *shorts, int shift, ptrdiff_t n_words) {
    turn_blocks(shorts, n_words);
    widen(values, shorts, shift, n_words);
}

FUNCTION int32_t largest_in_blocks(const int16_t *shorts, ptrdiff_t n_words) {
    ptrdiff_t end = n_words - n_words % BLOCK_WORDS;
    int32_t most = largest_short(shorts + 32 * end, n_words - end);
    uint16_t lanes[16];
    Vector sizes = splat(0);
    for (const Planes *at = (const Planes *)shorts; at < (const Planes *)shorts + end; at++) {
        Vector low = load(&at->low), high = load(&at->high);
        sizes = _mm256_max_epu16(sizes, _mm256_abs_epi16(_mm256_unpacklo_epi8(low, high)));
        sizes = _mm256_max_epu16(sizes, _mm256_abs_epi16(_mm256_unpackhi_epi8(low, high)));
    }
    store(lanes, sizes);
    for (int i = 0; i < 16; i++) most = lanes[i] > most ? lanes[i] : most;
    return most;
}
