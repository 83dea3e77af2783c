from ubtree.codecs.dictionary cimport Dictionary
from ubtree.codecs.fsst cimport Symbols


# What the pages of a table share for one text column. Either part may be empty.
cdef struct Codec:
    Dictionary dictionary
    Symbols symbols


cdef class TextCodec:
    cdef Codec codec


# Build what only encoding needs. This is for the writer, before it starts any threads.
cdef int prepare_codec(const Codec* codec) except -1 nogil
