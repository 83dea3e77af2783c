/* The places of the set bits of a word, eight bits at a time. */
#ifndef UB_PLACES_H
#define UB_PLACES_H

#include <stddef.h>
#include <stdint.h>
#include <string.h>

typedef uint16_t ub_eight_places __attribute__((vector_size(16)));

static ub_eight_places ub_places_in[256];
static uint8_t ub_bits_in[256];

__attribute__((constructor)) static void ub_places_prepare(void) {
    for (int byte = 0; byte < 256; byte++)
        for (int bit = 0; bit < 8; bit++)
            if (byte >> bit & 1) ub_places_in[byte][ub_bits_in[byte]++] = bit;
}

/* It may write to any of the next 64 places. Returns how many bits are set. */
static inline ptrdiff_t ub_list_dense(uint64_t word, ptrdiff_t first, uint16_t *places) {
    ub_eight_places base = (ub_eight_places){0} + (uint16_t)first;
    ptrdiff_t listed = 0;
    _Pragma("GCC unroll 8") for (int i = 0; i < 8; i++, word >>= 8, base += 8) {
        ub_eight_places found = ub_places_in[word & 255] + base;
        memcpy(places + listed, &found, sizeof found);
        listed += ub_bits_in[word & 255];
    }
    return listed;
}

#endif
