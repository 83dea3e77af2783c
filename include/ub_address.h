/* The addresses of many rows at once: what curves/keymap.pxd does for one value, to the same bits.
 *
 * One value is a long chain of steps that wait for each other, so each step runs over a stretch.
 * Only for processors with AVX2 and BMI2.
 */
#ifndef UB_ADDRESS_H
#define UB_ADDRESS_H

#include <stddef.h>
#include <stdint.h>

#include "ub_bits.h"

#ifdef __x86_64__
#include <immintrin.h>

#define UB_PAIRS(first, second) \
    _mm256_insertf128_pd(_mm256_castpd128_pd256(_mm_loadu_pd(first)), _mm_loadu_pd(second), 1)

/* The cells of the guide into which floats fall, and whether any is NaN. `count` is a multiple
 * of 4. */
__attribute__((target("avx2")))
static int ub_float_cells(const double *values, size_t count, double origin, double scale,
                          double last, int32_t *cells) {
    __m256d missing = _mm256_setzero_pd();
    for (size_t i = 0; i < count; i += 4) {
        __m256d value = _mm256_loadu_pd(values + i), place = (value - origin) * scale;
        missing = _mm256_or_pd(missing, _mm256_cmp_pd(value, value, _CMP_UNORD_Q));
        place = _mm256_min_pd(_mm256_max_pd(place, _mm256_setzero_pd()), _mm256_set1_pd(last));
        _mm_storeu_si128((__m128i *)(cells + i), _mm256_cvttpd_epi32(place));
    }
    return _mm256_movemask_pd(missing);
}

/* Each piece starts with its position, span, slope and origin. A value that is not above `lowest`
 * has the position of its piece. With `relative`, values are distances from the origin already. */
__attribute__((target("avx2,bmi2")))
static void ub_spread_along(const void *const *pieces, const double *values, size_t count,
                            int relative, double lowest, int shift, uint64_t highest,
                            ub_address mask, int low_bits, ub_address *target) {
    const __m256d whole = _mm256_set1_pd(0x1p52); /* added to a whole number, it shows its bits */
    const __m256i most = _mm256_set1_epi64x((int64_t)highest);
    const __m128i by = _mm_cvtsi32_si128(shift);
    uint64_t keys[count], upper = ub_high(mask), lower = (uint64_t)mask;
    for (size_t i = 0; i < count; i += 4) {
        const double *const *of = (const double *const *)pieces + i;
        __m256d a = UB_PAIRS(of[0], of[2]), c = UB_PAIRS(of[0] + 2, of[2] + 2);
        __m256d b = UB_PAIRS(of[1], of[3]), d = UB_PAIRS(of[1] + 2, of[3] + 2);
        __m256d value = _mm256_loadu_pd(values + i);
        __m256d step = value;
        if (!relative) step -= _mm256_unpackhi_pd(c, d);
        step = _mm256_min_pd(step * _mm256_unpacklo_pd(c, d), _mm256_unpackhi_pd(a, b));
        step = _mm256_and_pd(step, _mm256_cmp_pd(value, _mm256_set1_pd(lowest), _CMP_GT_OQ));
        step = _mm256_round_pd(step, _MM_FROUND_TO_ZERO | _MM_FROUND_NO_EXC) + whole;
        __m256i key = _mm256_castpd_si256(_mm256_xor_pd(step, whole));
        key = _mm256_srl_epi64(key + _mm256_castpd_si256(_mm256_unpacklo_pd(a, b)), by);
        key = _mm256_blendv_epi8(key, most, _mm256_cmpgt_epi64(key, most));
        _mm256_storeu_si256((__m256i *)(keys + i), key);
    }
    for (size_t i = 0; i < count; i++)
        target[i] |= ub_join(_pdep_u64(keys[i] >> low_bits, upper), _pdep_u64(keys[i], lower));
}
#else
#define ub_float_cells(...) 1
#define ub_spread_along(...) ((void)0)
#endif

#endif
