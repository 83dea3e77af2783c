/* The structs that lie in the file. docs/format.md describes each field. */
#ifndef UB_FORMAT_H
#define UB_FORMAT_H

#include <stdint.h>

#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "ubtree needs a little-endian processor"
#endif

typedef struct {
    uint32_t page;
    uint32_t nonce;
    uint64_t epoch;
} ub_ref;

typedef struct {
    uint32_t checksum;
    uint8_t type;
    uint8_t level;
    uint16_t count;
    ub_ref ref;
    uint16_t capacity;
    uint16_t columns;
    uint32_t heap;
} ub_header;

typedef struct {
    uint16_t values;
    uint16_t nulls;
    uint8_t storage;
    uint8_t encoding;
    uint8_t has_nulls;
    uint8_t dropped;
} ub_column;

/* What takes the place of a ub_column in a packed page. */
typedef struct {
    uint16_t area;
    uint16_t listed;
    uint8_t storage;
    uint8_t encoding;
    uint8_t flags;
    uint8_t bits;
} ub_packed_column;

typedef struct {
    uint16_t offset;
    uint16_t length;
} ub_slot;

/* Stubs lie in a heap at any offset: copy them out, never cast. */
typedef struct {
    ub_ref ref;
    uint64_t length;
} ub_stub;

typedef struct {
    uint32_t page;
    uint32_t count;
    uint64_t born;
    uint64_t freed;
} ub_extent;

_Static_assert(sizeof(ub_ref) == 16, "reference size");
_Static_assert(sizeof(ub_header) == 32, "page header size");
_Static_assert(sizeof(ub_column) == 8, "column directory entry size");
_Static_assert(sizeof(ub_packed_column) == 8, "packed directory entry size");
_Static_assert(sizeof(ub_stub) == 24, "stub size");
_Static_assert(sizeof(ub_extent) == 24, "free list record size");

#endif
