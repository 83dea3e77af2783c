"""Compressing text with a symbol table. `codebooks` learns the symbols."""

from libc.stdint cimport UINT32_MAX
from libc.string cimport memmove, memset

from ubtree.codecs.bitpack cimport load_word
from ubtree.native cimport resize


cdef enum:
    TAKEN = 1 << 24
    LANES = 4

# A share of some texts on its way through the compressor.
cdef struct Lane:
    int64_t at
    Py_ssize_t row
    uint8_t* out


cdef int set_symbols(Symbols* symbols, list texts) except -1:
    cdef bytes text
    if len(texts) > ESCAPE:
        raise ValueError(f"a symbol table has at most {ESCAPE} symbols")
    for text in texts:
        if not 0 < len(text) <= SYMBOL_BYTES:
            raise ValueError(f"a symbol has 1 to {SYMBOL_BYTES} bytes")
        memcpy(&symbols.words[symbols.count], <const char*>text, len(text))
        symbols.lengths[symbols.count] = len(text)
        symbols.count += 1
    return 0


cdef inline uint32_t slot_of(uint32_t start) noexcept nogil:
    return <uint32_t>(start * 2654435761U) >> 21


cdef int make_matcher(Symbols* symbols) except -1 nogil:
    cdef Matcher* matcher = NULL
    cdef uint64_t word
    cdef int code, length
    resize(&matcher, sizeof(Matcher))
    memset(matcher.pairs, 0, sizeof(matcher.pairs))
    memset(matcher.singles, ESCAPE, sizeof(matcher.singles))
    for code in range(<int>SLOTS):
        matcher.longs[code] = LongSymbol(0, UINT32_MAX, 0, 0)
    for code in range(symbols.count - 1, -1, -1):  # the earlier symbol wins a slot
        word, length = symbols.words[code], symbols.lengths[code]
        if length == 1:
            matcher.singles[word] = code
        elif length == 2:
            matcher.pairs[slot_of(word)] = TAKEN | word << 8 | code
        else:
            matcher.longs[slot_of(word & 0xFFFFFF)] = LongSymbol(
                word, length, 64 - 8 * length, code
            )
    symbols.matcher = matcher
    return 0


cdef inline Py_ssize_t compress_one(
    const Matcher* matcher, uint64_t word, Py_ssize_t left, uint8_t** out
) noexcept nogil:
    """Returns the bytes taken. It has no branches, since text would not let them be predicted."""
    cdef const LongSymbol* symbol = &matcher.longs[slot_of(word & 0xFFFFFF)]
    cdef uint32_t pair = matcher.pairs[slot_of(word & 0xFFFF)]
    cdef uint32_t is_pair = -<uint32_t>((pair >> 8 == (word & 0xFFFF | TAKEN >> 8)) & (left > 1))
    cdef uint32_t is_long = -<uint32_t>(
        ((word ^ symbol.word) << symbol.ignored_bits == 0) & (symbol.length <= left)
    )
    cdef uint32_t code = matcher.singles[word & 0xFF], length = 1 - is_pair
    code ^= (code ^ (pair & 0xFF)) & is_pair
    code ^= (code ^ symbol.code) & is_long
    out[0][0], out[0][1] = code, <uint8_t>word
    out[0] += 1 + (code == ESCAPE)
    return length ^ (length ^ symbol.length) & is_long


cdef uint8_t* compress(
    const Matcher* matcher, Text text, const uint8_t* readable, uint8_t* out
) noexcept nogil:
    cdef const uint8_t* at = text.start
    cdef const uint8_t* end = at + text.length
    cdef const uint8_t* safe = end if readable - end >= 7 else end - min(text.length, 7)
    cdef uint64_t word
    while at < safe:
        at += compress_one(matcher, load_word(at), end - at, &out)
    while at < end:
        word = 0
        memcpy(&word, at, end - at)
        at += compress_one(matcher, word, end - at, &out)
    return out


cdef inline void advance(
    Lane* lane, const Matcher* matcher, const uint8_t* values, const int64_t* offsets,
    uint64_t* ends,
) noexcept nogil:
    """By one symbol, or past an empty text. `ends` get where each text's codes end in memory."""
    cdef int64_t left = offsets[lane.row + 1] - lane.at
    cdef uint8_t* out = lane.out
    cdef int64_t taken = compress_one(matcher, load_word(values + lane.at), left, &out)
    cdef int64_t is_text = -<int64_t>(left > 0)
    lane.out += (out - lane.out) & is_text
    lane.at += taken & is_text
    ends[lane.row] = <uint64_t>lane.out
    lane.row += taken >= left


cdef uint8_t* compress_all(
    const Matcher* matcher, const uint8_t* values, const int64_t* offsets, Py_ssize_t count,
    uint8_t* out, uint64_t* lengths,
) noexcept nogil:
    """Each symbol waits for the one before, so a few lanes take their turns, and no branch depends
    on where a text ends."""
    cdef const uint8_t* readable = values + offsets[count]
    cdef Py_ssize_t firsts[LANES + 1]
    cdef uint8_t* starts[LANES]
    cdef Lane lanes[LANES]
    cdef Py_ssize_t safe = count, row
    cdef uint64_t end
    cdef int i
    while safe and offsets[count] - offsets[safe] < 8:
        safe -= 1
    for i in range(LANES):
        firsts[i] = row = safe * i // LANES
        starts[i] = out + 2 * (offsets[row] - offsets[0]) + 2 * i
        lanes[i] = Lane(offsets[row], row, starts[i])
    firsts[<int>LANES] = count
    cdef Lane a = lanes[0], b = lanes[1], c = lanes[2], d = lanes[3]
    while (a.row < firsts[1]) & (b.row < firsts[2]) & (c.row < firsts[3]) & (d.row < safe):
        advance(&a, matcher, values, offsets, lengths)
        advance(&b, matcher, values, offsets, lengths)
        advance(&c, matcher, values, offsets, lengths)
        advance(&d, matcher, values, offsets, lengths)
    lanes[0], lanes[1], lanes[2], lanes[3] = a, b, c, d
    for i in range(LANES):
        a = lanes[i]
        for row in range(a.row, firsts[i + 1]):
            a.out = compress(matcher, Text(values + a.at, offsets[row + 1] - a.at), readable, a.out)
            a.at, lengths[row] = offsets[row + 1], <uint64_t>a.out
        end = <uint64_t>starts[i]
        for row in range(firsts[i], firsts[i + 1]):
            lengths[row], end = lengths[row] - end, lengths[row]
        memmove(out, starts[i], a.out - starts[i])
        out += a.out - starts[i]
    return out
