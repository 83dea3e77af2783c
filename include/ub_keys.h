/* Loops over keys, which are 64-bit integers that sort as the numbers of a column do and keep
 * every bit of them. They are plain C, for the compiler to vectorize.
 *
 * A decimal is an integer n that stands for the float n / 10^e, as in ALP (Afroozeh, Kuffo and
 * Boncz, 2023). Both are exact as doubles, so the quotient is the float that its digits parse to.
 */
#ifndef UB_KEYS_H
#define UB_KEYS_H

#include <stddef.h>
#include <stdint.h>

#include "ub_bits.h"

#define UB_SIGN ((uint64_t)1 << 63)
/* Added to a number below 2^51, it leaves the nearest integer in the low bits of the sum. */
#define UB_MAGIC 6755399441055744.0
#define UB_MAGIC_BITS 0x4338000000000000

static const double ub_powers_of_ten[23] = {1e0,  1e1,  1e2,  1e3,  1e4,  1e5,  1e6,  1e7,
                                            1e8,  1e9,  1e10, 1e11, 1e12, 1e13, 1e14, 1e15,
                                            1e16, 1e17, 1e18, 1e19, 1e20, 1e21, 1e22};

UB_INLINE uint64_t ub_key_of_f64(uint64_t bits) { return bits ^ (-(bits >> 63) | UB_SIGN); }
UB_INLINE uint64_t ub_f64_of_key(uint64_t key) { return key ^ (((key >> 63) - 1) | UB_SIGN); }
UB_INLINE uint32_t ub_key_of_f32(uint32_t bits) { return bits ^ (-(bits >> 31) | 0x80000000); }
UB_INLINE uint32_t ub_f32_of_key(uint32_t key) { return key ^ (((key >> 31) - 1) | 0x80000000); }

UB_INLINE uint32_t ub_float_bits(float value) {
    uint32_t bits;
    memcpy(&bits, &value, 4);
    return bits;
}

UB_INLINE float ub_bits_float(uint32_t bits) {
    float value;
    memcpy(&value, &bits, 4);
    return value;
}

/* `storage` is numbered as in the file format. */
UB_INLINE void ub_make_keys_body(int storage, const void *values, size_t count,
                                 uint64_t *restrict keys) {
#define UB_KEYS(STORAGE, T, KEY)                                                \
    case STORAGE:                                                               \
        for (size_t i = 0; i < count; i++) {                                    \
            T x = ((const T *)values)[i];                                       \
            keys[i] = KEY;                                                      \
        }                                                                       \
        break;
    switch (storage) {
        UB_KEYS(0, int8_t, (uint64_t)(int64_t)x ^ UB_SIGN)
        UB_KEYS(1, int16_t, (uint64_t)(int64_t)x ^ UB_SIGN)
        UB_KEYS(2, int32_t, (uint64_t)(int64_t)x ^ UB_SIGN)
        UB_KEYS(3, uint64_t, x ^ UB_SIGN)
        UB_KEYS(4, uint8_t, x)
        UB_KEYS(5, uint16_t, x)
        UB_KEYS(6, uint32_t, x)
        UB_KEYS(7, uint64_t, x)
        UB_KEYS(8, uint32_t, ub_key_of_f32(x))
        UB_KEYS(9, uint64_t, ub_key_of_f64(x))
    }
}
UB_KERNEL(void, ub_make_keys, (int storage, const void *values, size_t count, uint64_t *keys),
          (storage, values, count, keys))

/* In 16 lanes, whose comparisons do not wait for each other. `count` is at least 1. */
UB_INLINE void ub_extremes_body(const uint64_t *keys, size_t count, uint64_t *low, uint64_t *high) {
    int64_t least = keys[0] ^ UB_SIGN, most = least, lows[16], highs[16];
    size_t i = 0;
    for (int lane = 0; lane < 16; lane++) lows[lane] = highs[lane] = least;
    for (; i + 16 <= count; i += 16)
        for (int lane = 0; lane < 16; lane++) {
            int64_t key = keys[i + lane] ^ UB_SIGN;
            lows[lane] = key < lows[lane] ? key : lows[lane];
            highs[lane] = key > highs[lane] ? key : highs[lane];
        }
    for (int lane = 0; lane < 16; lane++) {
        least = lows[lane] < least ? lows[lane] : least;
        most = highs[lane] > most ? highs[lane] : most;
    }
    for (; i < count; i++) {
        int64_t key = keys[i] ^ UB_SIGN;
        least = key < least ? key : least;
        most = key > most ? key : most;
    }
    *low = least ^ UB_SIGN, *high = most ^ UB_SIGN;
}
UB_KERNEL(void, ub_extremes, (const uint64_t *keys, size_t count, uint64_t *low, uint64_t *high),
          (keys, count, low, high))

/* The bits of the float that the decimal `n` stands for. */
UB_INLINE uint64_t ub_decimal_bits(uint64_t n, double power, int single) {
    double value = (ub_bits_double(n + UB_MAGIC_BITS) - UB_MAGIC) / power;
    return single ? ub_float_bits((float)value) : ub_double_bits(value);
}

/* The key of the decimal, below 2^48 in size, that gives the very same float; or else 0. */
UB_INLINE uint64_t ub_decimal_key(uint64_t key, double power, int single) {
    uint64_t bits = single ? ub_f32_of_key((uint32_t)key) : ub_f64_of_key(key);
    double value = single ? ub_bits_float((uint32_t)bits) : ub_bits_double(bits);
    uint64_t n = ub_double_bits(value * power + UB_MAGIC) - UB_MAGIC_BITS;
    uint64_t fits = (n + ((uint64_t)1 << 48)) >> 49 == 0;
    return (n ^ UB_SIGN) & -(fits & (ub_decimal_bits(n, power, single) == bits));
}

UB_INLINE void ub_make_decimals_body(const uint64_t *keys, size_t count, double power, int single,
                                     uint64_t *restrict decimals) {
    if (single)
        for (size_t i = 0; i < count; i++) decimals[i] = ub_decimal_key(keys[i], power, 1);
    else
        for (size_t i = 0; i < count; i++) decimals[i] = ub_decimal_key(keys[i], power, 0);
}
UB_KERNEL(void, ub_make_decimals,
          (const uint64_t *keys, size_t count, double power, int single, uint64_t *decimals),
          (keys, count, power, single, decimals))

/* These turn each word, in place, into the bits of its float. */
UB_INLINE void ub_decimals_to_floats_body(uint64_t *words, size_t count, double power, int single) {
    if (single)
        for (size_t i = 0; i < count; i++) words[i] = ub_decimal_bits(words[i], power, 1);
    else
        for (size_t i = 0; i < count; i++) words[i] = ub_decimal_bits(words[i], power, 0);
}
UB_KERNEL(void, ub_decimals_to_floats, (uint64_t *words, size_t count, double power, int single),
          (words, count, power, single))

UB_INLINE void ub_keys_to_floats_body(uint64_t *words, size_t count, int single) {
    if (single)
        for (size_t i = 0; i < count; i++) words[i] = ub_f32_of_key((uint32_t)words[i]);
    else
        for (size_t i = 0; i < count; i++) words[i] = ub_f64_of_key(words[i]);
}
UB_KERNEL(void, ub_keys_to_floats, (uint64_t *words, size_t count, int single), (words, count, single))

/* Keep the low `width` bytes of each word: 1, 2 or 4. */
UB_INLINE void ub_narrow_body(const uint64_t *words, size_t count, int width, void *restrict out) {
    if (width == 4)
        for (size_t i = 0; i < count; i++) ((uint32_t *)out)[i] = (uint32_t)words[i];
    else if (width == 2)
        for (size_t i = 0; i < count; i++) ((uint16_t *)out)[i] = (uint16_t)words[i];
    else
        for (size_t i = 0; i < count; i++) ((uint8_t *)out)[i] = (uint8_t)words[i];
}
UB_KERNEL(void, ub_narrow, (const uint64_t *words, size_t count, int width, void *out),
          (words, count, width, out))

#endif
