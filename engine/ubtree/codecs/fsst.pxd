# FSST, the fast static symbol table (Boncz, Neumann and Leis, 2020). Each byte of a compressed
# string stands for a symbol of 1 to 8 bytes, but for ESCAPE, after which comes a byte of the text.

from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy

from ubtree.columns.rowset cimport Text


cdef enum:
    ESCAPE = 255
    SYMBOL_BYTES = 8
    SLOTS = 2048
    SPARE_BYTES = 16

cdef struct LongSymbol:
    uint64_t word
    uint32_t length  # of a free slot, more than any text has
    uint8_t ignored_bits
    uint8_t code

# Finds a symbol at the start of a text in one step. Of the symbols that share a slot it knows one.
cdef struct Matcher:
    LongSymbol longs[SLOTS]  # by their first three bytes
    uint32_t pairs[SLOTS]  # a bit that says "taken", the two bytes, the code
    uint8_t singles[256]

cdef struct Symbols:
    uint64_t words[256]
    uint8_t lengths[256]  # 0 where there is none
    int count
    Matcher* matcher  # NULL until there is something to compress


cdef int set_symbols(Symbols* symbols, list texts) except -1
cdef int make_matcher(Symbols* symbols) except -1 nogil
# Returns the end of what it wrote. `out` has room for twice the text and 2 bytes; `readable` is
# the end of the memory that the text lies in.
cdef uint8_t* compress(
    const Matcher* matcher, Text text, const uint8_t* readable, uint8_t* out
) noexcept nogil
# The same for `count` texts that lie end to end, whose compressed lengths it gives too. `out` has
# room for twice their bytes and SPARE_BYTES.
cdef uint8_t* compress_all(
    const Matcher* matcher, const uint8_t* values, const int64_t* offsets, Py_ssize_t count,
    uint8_t* out, uint64_t* lengths,
) noexcept nogil


cdef inline Py_ssize_t expand(
    const Symbols* symbols, Text codes, uint8_t* out, Py_ssize_t enough
) noexcept nogil:
    """Decode until `enough` bytes are reached, and return their number. `out` has room for those,
    or for SYMBOL_BYTES for each code, and for SYMBOL_BYTES more."""
    cdef const uint8_t* at = codes.start
    cdef const uint8_t* end = at + codes.length
    cdef Py_ssize_t length = 0
    cdef uint8_t code
    while at < end and length < enough:
        code = at[0]
        at += 1
        memcpy(out + length, &symbols.words[code], 8)
        length += symbols.lengths[code]
        if code == ESCAPE and at < end:
            out[length] = at[0]
            length += 1
            at += 1
    return length


cdef inline bint expands_to(const Symbols* symbols, Text codes, Text text) noexcept nogil:
    """It ends at the first symbol that differs."""
    cdef Py_ssize_t at = 0, done = 0
    cdef uint64_t word
    cdef int length
    while at < codes.length:
        word, length = symbols.words[codes.start[at]], symbols.lengths[codes.start[at]]
        if codes.start[at] == ESCAPE and at + 1 < codes.length:
            at += 1
            word, length = codes.start[at], 1
        at += 1
        while length:
            if done == text.length or text.start[done] != <uint8_t>word:
                return False
            word >>= 8
            done += 1
            length -= 1
    return done == text.length
