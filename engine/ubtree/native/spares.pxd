# A buffer that one call leaves for the next. Its size follows the most rows of a page, and taking
# so much from `malloc` is a good part of a small query. These need the GIL, which guards the spare.

from libc.stdlib cimport free

from ubtree.native cimport resize


cdef enum:
    HEADING = 16  # before each buffer, with its size
    MOST_SPARE_BYTES = 1 << 20

cdef struct Spare:
    char* memory


cdef inline void* take_spare(Spare* spare, size_t size) except NULL:
    cdef char* memory = spare.memory
    if memory != NULL and (<size_t*>memory)[0] >= size:
        spare.memory = NULL
        return memory + HEADING
    memory = NULL
    resize(&memory, HEADING + size)
    (<size_t*>memory)[0] = size
    return memory + HEADING


cdef inline void keep_spare(Spare* spare, void* buffer) noexcept:
    """`buffer` is from `take_spare`, or NULL."""
    if buffer == NULL:
        return
    cdef char* memory = <char*>buffer - HEADING
    if (<size_t*>memory)[0] <= MOST_SPARE_BYTES:
        memory, spare.memory = spare.memory, memory
    free(memory)
