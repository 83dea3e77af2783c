from libc.stdint cimport uint64_t

from ubtree.codecs.draft cimport Draft, Scratch
from ubtree.codecs.packed cimport Packed, Parts
from ubtree.codecs.text_codec cimport Codec
from ubtree.columns.rowset cimport Series


cdef int draft_texts(
    Draft* draft, Scratch* scratch, const Codec* codec, const Series* series, Py_ssize_t start,
    Py_ssize_t count,
) except -1 nogil
# The code of a value in a column as it is, or False. A string goes to the tail of `draft`.
cdef bint find_text(
    const Packed* column, const Parts* parts, const Series* series, Py_ssize_t row, Draft* draft,
    uint64_t* code,
) except -1 nogil
