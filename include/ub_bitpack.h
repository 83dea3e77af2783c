/* Arrays of codes, which are unsigned integers of 0 to 64 bits each.
 *
 * Codes of 8 bits or more keep their leading byte in a plane of its own, as in ByteSlice (Feng,
 * Lo, Kao and Xu, 2015), so that a filter compares 32 rows at once and looks at the rest only for
 * ties. The rest, or all of a narrower code, is packed without gaps, lowest bit first.
 *
 * Every function may read up to UB_OVERREAD bytes beyond the array.
 */
#ifndef UB_BITPACK_H
#define UB_BITPACK_H

#include <stddef.h>
#include <stdint.h>
#include <string.h>

#include "ub_cpu.h"

#ifdef __x86_64__
#include <immintrin.h>
#endif

#define UB_OVERREAD 32
#define UB_NEAR_ROWS 1024

typedef struct {
    uint8_t *lead; /* NULL below 8 bits */
    uint8_t *rest;
    int rest_bits;
} ub_codes;

UB_INLINE uint64_t ub_load(const uint8_t *at) {
    uint64_t word;
    memcpy(&word, at, 8);
    return word;
}

UB_INLINE uint64_t ub_ones(int bits) { return bits ? ~(uint64_t)0 >> (64 - bits) : 0; }
UB_INLINE int ub_bits_for(uint64_t highest) { return highest ? 64 - __builtin_clzll(highest) : 0; }

UB_INLINE ub_codes ub_codes_at(const uint8_t *start, int bits, size_t capacity) {
    uint8_t *at = (uint8_t *)start;
    return bits < 8 ? (ub_codes){NULL, at, bits} : (ub_codes){at, at + capacity, bits - 8};
}

UB_INLINE uint64_t ub_rest_at(const uint8_t *rest, int bits, size_t row) {
    size_t at = row * bits;
    return ub_load(rest + (at >> 3)) >> (at & 7) & (((uint64_t)1 << bits) - 1);
}

UB_INLINE uint64_t ub_code_at(const ub_codes *codes, size_t row) {
    uint64_t code = ub_rest_at(codes->rest, codes->rest_bits, row);
    return codes->lead ? (uint64_t)codes->lead[row] << codes->rest_bits | code : code;
}

/* It writes 8 bytes, of which those around the code keep their values. */
UB_INLINE void ub_put_code(const ub_codes *codes, size_t row, uint64_t code) {
    size_t at = row * codes->rest_bits;
    uint64_t mask = (((uint64_t)1 << codes->rest_bits) - 1) << (at & 7);
    uint64_t word = (ub_load(codes->rest + (at >> 3)) & ~mask) | (code << (at & 7) & mask);
    memcpy(codes->rest + (at >> 3), &word, 8);
    if (codes->lead) codes->lead[row] = (uint8_t)(code >> codes->rest_bits);
}

/* The codes are `words[i] - origin`. Up to 8 bytes beyond the last become zero. */
UB_INLINE void ub_pack_body(ub_codes codes, const uint64_t *words, size_t count, uint64_t origin) {
    int bits = codes.rest_bits, held = 0;
    uint64_t mask = ((uint64_t)1 << bits) - 1, pending = 0;
    uint8_t *restrict lead = codes.lead, *out = codes.rest;
    size_t i = 0;
    if (lead)
        for (size_t k = 0; k < count; k++) lead[k] = (uint8_t)((words[k] - origin) >> bits);
    if (!bits) return;
#define UB_REST(k) (((words[i + k] - origin) & mask) << k * bits)
#define UB_EMIT(ROWS, GROUP)                                                    \
    for (; i + ROWS <= count; i += ROWS) {                                      \
        pending |= (GROUP) << held;                                             \
        memcpy(out, &pending, 8);                                               \
        held += ROWS * bits;                                                    \
        out += held >> 3;                                                       \
        pending >>= held & ~7;                                                  \
        held &= 7;                                                              \
    }
    if (bits <= 14) UB_EMIT(4, UB_REST(0) | UB_REST(1) | UB_REST(2) | UB_REST(3))
    UB_EMIT(1, UB_REST(0))
}
UB_KERNEL(void, ub_pack, (ub_codes codes, const uint64_t *words, size_t count, uint64_t origin),
          (codes, words, count, origin))

/* Eight codes of fewer than 8 bits become a byte each, by halving three times. */
#define UB_SPREAD_MASKS(bits)                                                   \
    uint64_t halves = ub_ones(4 * (bits)), quarters = ub_ones(2 * (bits)) * 0x100000001, \
             eighths = ub_ones(bits) * 0x1000100010001
#define UB_SPREAD(x, bits)                                                      \
    x = (x & halves) | (x >> 4 * (bits) & halves) << 32;                        \
    x = (x & quarters) | (x >> 2 * (bits) & quarters) << 16;                    \
    x = (x & eighths) | (x >> (bits) & eighths) << 8

/* One byte for each of the first `count` codes of up to 8 bits, and up to 7 more. */
static inline void ub_unpack_bytes(const ub_codes *codes, size_t count, uint8_t *out) {
    const uint8_t *rest = codes->rest;
    int bits = codes->rest_bits;
    if (codes->lead) {
        memcpy(out, codes->lead, count);
        return;
    }
    UB_SPREAD_MASKS(bits);
    for (size_t i = 0; i < count; i += 8, rest += bits) {
        uint64_t x = ub_load(rest);
        UB_SPREAD(x, bits);
        memcpy(out + i, &x, 8);
    }
}

/* What a range of codes says of the leading bytes. A tie is decided by the rest. */
typedef struct {
    uint8_t low, high;
    uint64_t low_ties, high_ties; /* all ones or all zeros */
} ub_lead_range;

UB_INLINE ub_lead_range ub_lead_range_of(const ub_codes *codes, uint64_t low, uint64_t high) {
    int bits = codes->lead ? codes->rest_bits : 0;
    uint64_t rest = ((uint64_t)1 << bits) - 1;
    return (ub_lead_range){(uint8_t)(low >> bits), (uint8_t)(high >> bits),
                           -(uint64_t)((low & rest) != 0), -(uint64_t)((high & rest) != rest)};
}

UB_INLINE void ub_settle_ties(const ub_codes *codes, const uint16_t *rows, size_t count,
                              size_t start, uint64_t low, uint64_t high, uint64_t *mask) {
    for (size_t i = 0; i < count; i++) {
        uint64_t fails = ub_code_at(codes, rows[i]) - low > high - low;
        mask[(rows[i] - start) / 64] &= ~(fails << rows[i] % 64);
    }
}

#ifdef __x86_64__
typedef uint64_t ub_four __attribute__((vector_size(32)));

/* Eight rows at a time, from a multiple of 8 on, where the rest starts at a whole byte. */
UB_TARGET_AVX2 static inline void ub_unpack_avx2(const ub_codes *codes, size_t start, size_t count,
                                                 uint64_t add, uint64_t flip, uint64_t *out) {
    uint64_t bits = codes->rest_bits, mask = ((uint64_t)1 << bits) - 1;
    const uint8_t *rest = codes->rest + start / 8 * bits, *lead = codes->lead;
    size_t second = bits / 4, third = bits / 2, fourth = 3 * bits / 4;
    ub_four front = {0, bits, 2 * bits, 3 * bits}, back = front + 4 * bits;
    const ub_four low_byte = {0, 0x0808080808080808, 0, 0x0808080808080808};
    /* Two neighbours share a load of 16 bytes, from the byte in which the first of them starts. */
#define UB_PICKS(at)                                                            \
    (__m256i)((ub_four)_mm256_shuffle_epi8(                                     \
                  (__m256i)((at >> 3) - (ub_four)_mm256_unpacklo_epi64((__m256i)(at >> 3), \
                                                                       (__m256i)(at >> 3))), \
                  (__m256i)low_byte) + 0x0706050403020100)
    __m256i front_picks = UB_PICKS(front), back_picks = UB_PICKS(back);
    ub_four front_shifts = front & 7, back_shifts = back & 7, lead_shifts = {bits, bits, bits, bits};
#define UB_FOUR(low, high, picks, shifts)                                       \
    ((ub_four)_mm256_shuffle_epi8(_mm256_loadu2_m128i((const __m128i *)(rest + high), \
                                                      (const __m128i *)(rest + low)), picks) \
         >> shifts & mask)
#define UB_LEADS(at) ((ub_four)_mm256_cvtepu8_epi64(_mm_loadl_epi64((const __m128i *)(at))))
    for (size_t i = 0; i < count; i += 8, rest += bits) {
        ub_four a = UB_FOUR(0, second, front_picks, front_shifts);
        ub_four b = UB_FOUR(third, fourth, back_picks, back_shifts);
        if (lead) {
            a |= UB_LEADS(lead + start + i) << lead_shifts;
            b |= UB_LEADS(lead + start + i + 4) << lead_shifts;
        }
        _mm256_storeu_si256((__m256i *)(out + i), (__m256i)((a + add) ^ flip));
        _mm256_storeu_si256((__m256i *)(out + i + 4), (__m256i)((b + add) ^ flip));
    }
}

UB_TARGET_AVX2 static inline void ub_filter_codes_avx2(const ub_codes *codes, size_t start,
                                                       size_t count, uint64_t low, uint64_t high,
                                                       uint64_t *mask) {
    ub_lead_range range = ub_lead_range_of(codes, low, high);
    __m256i lows = _mm256_set1_epi8(range.low), highs = _mm256_set1_epi8(range.high);
    size_t bits = codes->lead ? 0 : codes->rest_bits, stop = start + count, waiting = 0;
    uint64_t *whole_mask = mask;
    uint16_t tied_rows[128]; /* their rests are on the way from memory meanwhile */
    UB_SPREAD_MASKS(bits);
    for (size_t first = start; first < stop; first += 64, mask++) {
        uint64_t hits = 0, ties = 0;
        if (!*mask) continue;
        for (size_t half = 0; half < 64 && first + half < stop; half += 32) {
            __m256i x;
            if (codes->lead) {
                x = _mm256_loadu_si256((const __m256i *)(codes->lead + first + half));
                ub_four tied = ((ub_four)_mm256_cmpeq_epi8(x, lows) & range.low_ties) |
                               ((ub_four)_mm256_cmpeq_epi8(x, highs) & range.high_ties);
                ties |= (uint64_t)(uint32_t)_mm256_movemask_epi8((__m256i)tied) << half;
            } else {
                const uint8_t *at = codes->rest + (first + half) / 8 * bits;
                ub_four y = {ub_load(at), ub_load(at + bits), ub_load(at + 2 * bits),
                             ub_load(at + 3 * bits)};
                UB_SPREAD(y, bits);
                x = (__m256i)y;
            }
            __m256i inside = _mm256_cmpeq_epi8(x, _mm256_min_epu8(_mm256_max_epu8(x, lows), highs));
            hits |= (uint64_t)(uint32_t)_mm256_movemask_epi8(inside) << half;
        }
        hits &= *mask & (stop - first < 64 ? ub_ones(stop - first) : ~(uint64_t)0);
        *mask = hits;
        for (ties &= hits; ties; ties &= ties - 1) {
            size_t row = tied_rows[waiting++] = first + __builtin_ctzll(ties);
            __builtin_prefetch(codes->rest + row * codes->rest_bits / 8);
        }
        if (waiting > 64) {
            ub_settle_ties(codes, tied_rows, waiting, start, low, high, whole_mask);
            waiting = 0;
        }
    }
    ub_settle_ties(codes, tied_rows, waiting, start, low, high, whole_mask);
}
#endif

/* For the rows from `start` on: out[i] = (code + add) ^ flip. */
static inline void ub_unpack(const ub_codes *codes, size_t start, size_t count, uint64_t add,
                             uint64_t flip, uint64_t *restrict out) {
    ub_codes own = *codes;
    size_t i = 0;
#ifdef __x86_64__
    if (ub_has_avx2 && count >= 16) {
        for (; (start + i) & 7; i++) out[i] = (ub_code_at(&own, start + i) + add) ^ flip;
        size_t whole = (count - i) & ~(size_t)7;
        ub_unpack_avx2(codes, start + i, whole, add, flip, out + i);
        i += whole;
    }
#endif
    for (; i < count; i++) out[i] = (ub_code_at(&own, start + i) + add) ^ flip;
}

/* For the listed rows: out[i] = (code + add) ^ flip. Where they lie close together, it is quicker
 * to unpack all between them. */
UB_INLINE void ub_gather_body(const ub_codes *codes, const uint16_t *rows, size_t count,
                              uint64_t add, uint64_t flip, uint64_t *restrict out) {
    const uint8_t *lead = codes->lead, *rest = codes->rest;
    int bits = codes->rest_bits;
    uint64_t unit = (uint64_t)1 << bits, near[UB_NEAR_ROWS];
    if (ub_has_avx2 && count >= 24) {
        uint16_t first = UINT16_MAX, last = 0;
        for (size_t i = 0; i < count; i++) {
            first = rows[i] < first ? rows[i] : first;
            last = rows[i] > last ? rows[i] : last;
        }
        size_t start = first & ~7, span = last + 1 - start;
        if (span <= UB_NEAR_ROWS && span <= 2 * count) {
            ub_unpack(codes, start, span, add, flip, near);
            _Pragma("GCC unroll 4") for (size_t i = 0; i < count; i++) out[i] = near[rows[i] - start];
            return;
        }
    }
    if (lead)
        for (size_t i = 0; i < count; i++)
            out[i] = (lead[rows[i]] * unit + ub_rest_at(rest, bits, rows[i]) + add) ^ flip;
    else
        for (size_t i = 0; i < count; i++) out[i] = (ub_rest_at(rest, bits, rows[i]) + add) ^ flip;
}
UB_KERNEL(void, ub_gather,
          (const ub_codes *codes, const uint16_t *rows, size_t count, uint64_t add, uint64_t flip,
           uint64_t *out),
          (codes, rows, count, add, flip, out))

/* Clear the bits of `mask` whose codes lie outside [low, high], which is not empty and no wider
 * than the codes. Bit 0 is row `start`, a multiple of 64. Words that are zero are skipped. */
static inline void ub_filter_codes(const ub_codes *codes, size_t start, size_t count, uint64_t low,
                                   uint64_t high, uint64_t *mask) {
#ifdef __x86_64__
    if (ub_has_avx2) {
        ub_filter_codes_avx2(codes, start, count, low, high, mask);
        return;
    }
#endif
    ub_lead_range range = ub_lead_range_of(codes, low, high);
    uint8_t spread[72], width = range.high - range.low;
    for (size_t first = start, stop = start + count; first < stop; first += 64, mask++) {
        size_t rows = stop - first < 64 ? stop - first : 64;
        uint64_t hits = 0, ties = 0;
        if (!*mask) continue;
        const uint8_t *bytes = codes->lead ? codes->lead + first : spread;
        if (!codes->lead) {
            ub_codes part = {NULL, codes->rest + first / 8 * codes->rest_bits, codes->rest_bits};
            ub_unpack_bytes(&part, rows, spread);
        }
        for (size_t i = 0; i < rows; i++) {
            hits |= (uint64_t)((uint8_t)(bytes[i] - range.low) <= width) << i;
            ties |= (((bytes[i] == range.low) & range.low_ties) |
                     ((bytes[i] == range.high) & range.high_ties)) << i;
        }
        *mask &= hits;
        for (ties &= *mask; ties; ties &= ties - 1) {
            uint16_t row = first + __builtin_ctzll(ties);
            ub_settle_ties(codes, &row, 1, first, low, high, mask);
        }
    }
}

#endif
