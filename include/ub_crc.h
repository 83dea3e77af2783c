/* CRC32C, by instruction where there is one and by tables elsewhere. */
#ifndef UB_CRC_H
#define UB_CRC_H

#include <stddef.h>
#include <stdint.h>
#include <string.h>

#include "ub_cpu.h"

static uint32_t ub_crc_table[8][256];

/* The instruction takes three cycles but can start in each, so three stretches go side by side.
 * `ub_crc_skip` gives the effect of a stretch of zeros, by which their results are joined. */
#define UB_CRC_STRETCH 1360
static uint32_t ub_crc_skip[4][256];

__attribute__((constructor)) static void ub_crc_prepare(void) {
    for (uint32_t byte = 0; byte < 256; byte++) {
        uint32_t crc = byte;
        for (int bit = 0; bit < 8; bit++) crc = crc >> 1 ^ (0x82F63B78u & -(crc & 1));
        ub_crc_table[0][byte] = crc;
    }
    for (int lane = 1; lane < 8; lane++)
        for (int byte = 0; byte < 256; byte++) {
            uint32_t crc = ub_crc_table[lane - 1][byte];
            ub_crc_table[lane][byte] = crc >> 8 ^ ub_crc_table[0][crc & 255];
        }
    for (int bit = 0; bit < 32; bit++) {
        uint32_t crc = 1u << bit, *table = ub_crc_skip[bit / 8], step = 1u << bit % 8;
        for (int i = 0; i < UB_CRC_STRETCH; i++) crc = crc >> 8 ^ ub_crc_table[0][crc & 255];
        for (uint32_t lower = 0; lower < step; lower++) table[step + lower] = crc ^ table[lower];
    }
}

static inline uint32_t ub_crc_skipped(uint32_t crc) {
    return ub_crc_skip[0][crc & 255] ^ ub_crc_skip[1][crc >> 8 & 255] ^
           ub_crc_skip[2][crc >> 16 & 255] ^ ub_crc_skip[3][crc >> 24];
}

static uint32_t ub_crc_words_portable(uint32_t crc, const uint8_t *data, size_t words) {
    for (uint64_t word; words--; data += 8) {
        memcpy(&word, data, 8);
        word ^= crc;
        crc = 0;
        for (int lane = 0; lane < 8; lane++) crc ^= ub_crc_table[7 - lane][word >> 8 * lane & 255];
    }
    return crc;
}

#ifdef __x86_64__
__attribute__((target("sse4.2")))
static uint32_t ub_crc_words_hardware(uint64_t crc, const uint8_t *data, size_t words) {
    for (; words * 8 >= 3 * UB_CRC_STRETCH; words -= 3 * UB_CRC_STRETCH / 8) {
        uint64_t second = 0, third = 0, a, b, c;
        for (const uint8_t *end = data + UB_CRC_STRETCH; data < end; data += 8) {
            memcpy(&a, data, 8);
            memcpy(&b, data + UB_CRC_STRETCH, 8);
            memcpy(&c, data + 2 * UB_CRC_STRETCH, 8);
            crc = __builtin_ia32_crc32di(crc, a);
            second = __builtin_ia32_crc32di(second, b);
            third = __builtin_ia32_crc32di(third, c);
        }
        crc = ub_crc_skipped(ub_crc_skipped(crc) ^ second) ^ third;
        data += 2 * UB_CRC_STRETCH;
    }
    for (uint64_t word; words--; data += 8) {
        memcpy(&word, data, 8);
        crc = __builtin_ia32_crc32di(crc, word);
    }
    return (uint32_t)crc;
}
#else
#define ub_crc_words_hardware ub_crc_words_portable
#endif

static inline uint32_t ub_crc32c(const uint8_t *data, size_t size) {
    uint32_t crc = ub_has_crc ? ub_crc_words_hardware(~0u, data, size / 8)
                              : ub_crc_words_portable(~0u, data, size / 8);
    for (size_t i = size & ~(size_t)7; i < size; i++)
        crc = crc >> 8 ^ ub_crc_table[0][(crc ^ data[i]) & 255];
    return ~crc;
}

#endif
