/* Range filters over one column of a page.
 *
 * Each clears the bits of `mask` whose rows lie outside [low, high], 64 rows a word. A word that
 * is already zero is skipped, so a later column is touched only where earlier ones left rows.
 * Integers of either sign use one test: value - low <= high - low, unsigned.
 */
#ifndef UB_FILTER_H
#define UB_FILTER_H

#include <stddef.h>
#include <stdint.h>

#include "ub_cpu.h"

#define UB_INTEGER_TEST(T, x) ((T)((x) - low) <= (T)(high - low))
#define UB_FLOAT_TEST(T, x) (((x) >= low) & ((x) <= high))

/* VECTORS handles a leading share of the word's rows; the scalar loop takes the rest. */
#define UB_FILTER_BODY(T, TEST, VECTORS)                                        \
    for (size_t base = 0; base < rows; base += 64, mask++) {                    \
        if (!*mask) continue;                                                   \
        const T *v = (const T *)values + base;                                  \
        size_t count = rows - base < 64 ? rows - base : 64, i = 0;              \
        uint64_t hits = 0;                                                      \
        VECTORS                                                                 \
        for (; i < count; i++) hits |= (uint64_t)TEST(T, v[i]) << i;            \
        *mask &= hits;                                                          \
    }

#define UB_FILTER_ARGUMENTS(T) const void *values, size_t rows, T low, T high, uint64_t *mask

#ifdef __x86_64__
#include <immintrin.h>

/* AVX2 compares signed integers only, so both sides are shifted by the sign bit. */
#define UB_OUTSIDE(BITS, SET, T)                                                \
    _mm256_cmpgt_epi##BITS(                                                     \
        _mm256_sub_epi##BITS(_mm256_loadu_si256((const __m256i *)v),            \
                             SET((T)(low ^ (T)1 << (BITS - 1)))),               \
        SET((T)((T)(high - low) ^ (T)1 << (BITS - 1))))

UB_TARGET_AVX2 static inline uint32_t ub_lanes_u8(const uint8_t *v, uint8_t low, uint8_t high) {
    return ~(uint32_t)_mm256_movemask_epi8(UB_OUTSIDE(8, _mm256_set1_epi8, uint8_t));
}
UB_TARGET_AVX2 static inline uint32_t ub_lanes_u16(const uint16_t *v, uint16_t low, uint16_t high) {
    __m256i out = UB_OUTSIDE(16, _mm256_set1_epi16, uint16_t);
    __m128i bytes = _mm_packs_epi16(_mm256_castsi256_si128(out), _mm256_extracti128_si256(out, 1));
    return 0xFFFF ^ _mm_movemask_epi8(bytes);
}
UB_TARGET_AVX2 static inline uint32_t ub_lanes_u32(const uint32_t *v, uint32_t low, uint32_t high) {
    __m256i out = UB_OUTSIDE(32, _mm256_set1_epi32, uint32_t);
    return 0xFF ^ _mm256_movemask_ps(_mm256_castsi256_ps(out));
}
/* One bit for each of the eight 64-bit results of two comparisons. */
UB_TARGET_AVX2 static inline uint32_t ub_eight_bits(__m256 first, __m256 second) {
    __m256d mixed = _mm256_castps_pd(_mm256_shuffle_ps(first, second, 0x88));
    return _mm256_movemask_ps(_mm256_castpd_ps(_mm256_permute4x64_pd(mixed, 0xD8)));
}
UB_TARGET_AVX2 static inline uint32_t ub_lanes_u64(const uint64_t *v, uint64_t low, uint64_t high) {
    __m256 first = _mm256_castsi256_ps(UB_OUTSIDE(64, _mm256_set1_epi64x, uint64_t));
    v += 4;
    __m256 second = _mm256_castsi256_ps(UB_OUTSIDE(64, _mm256_set1_epi64x, uint64_t));
    return 0xFF ^ ub_eight_bits(first, second);
}
UB_TARGET_AVX2 static inline uint32_t ub_lanes_f32(const float *v, float low, float high) {
    __m256 x = _mm256_loadu_ps(v);
    return _mm256_movemask_ps(_mm256_and_ps(_mm256_cmp_ps(x, _mm256_set1_ps(low), _CMP_GE_OQ),
                                            _mm256_cmp_ps(x, _mm256_set1_ps(high), _CMP_LE_OQ)));
}
UB_TARGET_AVX2 static inline __m256 ub_inside_f64(const double *v, double low, double high) {
    __m256d x = _mm256_loadu_pd(v);
    return _mm256_castpd_ps(_mm256_and_pd(_mm256_cmp_pd(x, _mm256_set1_pd(low), _CMP_GE_OQ),
                                          _mm256_cmp_pd(x, _mm256_set1_pd(high), _CMP_LE_OQ)));
}
UB_TARGET_AVX2 static inline uint32_t ub_lanes_f64(const double *v, double low, double high) {
    return ub_eight_bits(ub_inside_f64(v, low, high), ub_inside_f64(v + 4, low, high));
}

#define UB_STEP(T) (sizeof(T) == 8 ? 8 : 32 / sizeof(T))
/* The last step of a short word overlaps the one before, and so leaves no rows over. */
#define UB_VECTORS(NAME, T)                                                     \
    if (count == 64) {                                                          \
        _Pragma("GCC unroll 8") for (; i < 64; i += UB_STEP(T))                 \
            hits |= (uint64_t)ub_lanes_##NAME(v + i, low, high) << i;           \
    } else if (count >= UB_STEP(T)) {                                           \
        for (; i + UB_STEP(T) < count; i += UB_STEP(T))                         \
            hits |= (uint64_t)ub_lanes_##NAME(v + i, low, high) << i;           \
        i = count - UB_STEP(T);                                                 \
        hits |= (uint64_t)ub_lanes_##NAME(v + i, low, high) << i;               \
        i = count;                                                              \
    }
#else
#define UB_VECTORS(NAME, T)
#endif

#define UB_FILTER(NAME, T, TEST)                                                \
    UB_TARGET_AVX2 static void ub_filter_avx2_##NAME(UB_FILTER_ARGUMENTS(T)) {         \
        UB_FILTER_BODY(T, TEST, UB_VECTORS(NAME, T))                            \
    }                                                                           \
    static inline void ub_filter_##NAME(UB_FILTER_ARGUMENTS(T)) {               \
        if (ub_has_avx2) {                                                      \
            ub_filter_avx2_##NAME(values, rows, low, high, mask);               \
            return;                                                             \
        }                                                                       \
        UB_FILTER_BODY(T, TEST, )                                               \
    }

UB_FILTER(u8, uint8_t, UB_INTEGER_TEST)
UB_FILTER(u16, uint16_t, UB_INTEGER_TEST)
UB_FILTER(u32, uint32_t, UB_INTEGER_TEST)
UB_FILTER(u64, uint64_t, UB_INTEGER_TEST)
UB_FILTER(f32, float, UB_FLOAT_TEST)
UB_FILTER(f64, double, UB_FLOAT_TEST)

#endif
