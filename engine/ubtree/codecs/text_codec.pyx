"""The owner of one text column's dictionary and symbol table."""

cimport cython
from libc.stdint cimport uint8_t, uint16_t
from libc.stdlib cimport free

from ubtree.codecs.dictionary cimport make_buckets, set_values, value_at
from ubtree.codecs.fsst cimport ESCAPE, compress, make_matcher, set_symbols
from ubtree.columns.rowset cimport Text

import numpy as np

END_OF_TEXT = 512


@cython.final
cdef class TextCodec:
    """`values` are in rising order. Nothing of it changes once it is made."""

    def __cinit__(self, values=(), symbols=()):
        set_values(&self.codec.dictionary, list(values))
        set_symbols(&self.codec.symbols, list(symbols))

    def __dealloc__(self):
        free(self.codec.dictionary.offsets)
        free(self.codec.dictionary.text)
        free(self.codec.dictionary.buckets)
        free(self.codec.symbols.matcher)

    @property
    def values(self):
        cdef Text text
        values = []
        for key in range(self.codec.dictionary.count):
            text = value_at(&self.codec.dictionary, key)
            values.append(text.start[:text.length])
        return values

    @property
    def symbols(self):
        cdef Symbols* symbols = &self.codec.symbols
        return [
            (<const char*>&symbols.words[code])[:symbols.lengths[code]]
            for code in range(symbols.count)
        ]

    def tokens(self, list texts not None):
        """The texts as the symbols cut them: a symbol's code, or 256 plus an escaped byte, and
        after each text END_OF_TEXT."""
        cdef bytes text
        cdef Py_ssize_t size = sum(map(len, texts)), count = 0
        cdef bytearray tokens = bytearray(2 * (size + len(texts))), codes = bytearray(2 * size + 2)
        cdef uint16_t* out = <uint16_t*><char*>tokens
        cdef const uint8_t* start
        cdef uint8_t* at
        cdef uint8_t* end
        prepare_codec(&self.codec)
        for text in texts:
            start, at = text, codes
            end = compress(
                self.codec.symbols.matcher, Text(start, len(text)), start + len(text), at
            )
            while at < end:
                out[count] = 256 + at[1] if at[0] == ESCAPE else at[0]
                at += 1 + (at[0] == ESCAPE)
                count += 1
            out[count] = 512
            count += 1
        return np.frombuffer(tokens, np.uint16, count)


cdef int prepare_codec(const Codec* codec) except -1 nogil:
    if codec.dictionary.buckets == NULL:
        make_buckets(<Dictionary*>&codec.dictionary)
    if codec.symbols.matcher == NULL:
        make_matcher(<Symbols*>&codec.symbols)
    return 0
