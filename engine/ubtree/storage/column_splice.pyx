"""Replacing one column of a packed page, without decoding the others.

If the new column is larger, the page gives up some of its room for further rows. The bitmaps and
codes of the other columns are arrays of that many items, so they are cut short as they are copied.
"""

from libc.string cimport memcpy, memset

from ubtree.codecs.bitpack cimport bytes_for
from ubtree.codecs.draft cimport area_size, write_area
from ubtree.codecs.packed cimport Packed, Parts, bitmaps_of, parts_of
from ubtree.columns.rowset cimport BYTES, width_of
from ubtree.storage.page cimport header
from ubtree.storage.raw_cells cimport (
    area_end,
    directory_end,
    generation_of,
    is_packed,
    packed_entry,
    packed_form,
    packed_room,
    used_bits,
)
from ubtree.storage.slotted cimport is_outdated, packed_numbers


cdef bint can_splice(Layout layout, const uint8_t* page) noexcept nogil:
    return is_packed(page) and not is_outdated(layout, page)


cdef bint splice_column(
    Layout layout, const uint8_t* page, int column, const Draft* draft, uint8_t* target
) noexcept nogil:
    cdef Py_ssize_t count = header(page).count, capacity = header(page).capacity, size
    cdef Py_ssize_t room = packed_room(layout.page_size, layout.columns)
    cdef Py_ssize_t used = page_size_for(layout, page, column, draft, count)
    cdef Py_ssize_t offset = directory_end(layout.columns)
    cdef int c
    if used > room:
        return False
    while (size := page_size_for(layout, page, column, draft, capacity)) > room:
        capacity = count + (capacity - count) * (room - used) // (size - used)
    memset(target, 0, layout.page_size)
    memcpy(target, page, offset)
    for c in range(layout.columns):
        if c == column:
            packed_entry(target, c)[0] = draft.entry
            write_area(draft, target + offset, capacity)
            size = area_size(draft, capacity)
        else:
            size = size_for(layout, page, c, capacity)
            copy_area(page, c, capacity, target + offset, size)
        packed_entry(target, c).area = offset
        offset += size
    size = used_bits(page)
    size += 8 * (area_size(draft, count) - size_for(layout, page, column, count))
    header(target).capacity = capacity
    header(target).heap = packed_form(generation_of(page), min(max(size, 0), 8 * used))
    return True


cdef Py_ssize_t page_size_for(
    Layout layout, const uint8_t* page, int column, const Draft* draft, Py_ssize_t capacity
) noexcept nogil:
    cdef Py_ssize_t size = area_size(draft, capacity)
    cdef int c
    for c in range(layout.columns):
        if c != column:
            size += size_for(layout, page, c, capacity)
    return size


cdef inline Py_ssize_t size_for(
    Layout layout, const uint8_t* page, int column, Py_ssize_t capacity
) noexcept nogil:
    """That of a column's area under this capacity. One of text keeps its spare room."""
    cdef Packed packed = packed_numbers(page, column)
    cdef Parts parts = parts_of(&packed)
    cdef Py_ssize_t size = area_end(page, layout.page_size, column) - packed.entry.area
    cdef int storage = packed.entry.storage, bitmaps = bitmaps_of(packed.entry)
    if storage != BYTES:
        size = min(size, parts.tail - packed.area + packed.entry.listed * width_of(storage))
    size += bitmaps * (bytes_for(capacity, 1) - bytes_for(packed.capacity, 1))
    return size + bytes_for(capacity, parts.row_bits) - bytes_for(packed.capacity, parts.row_bits)


cdef void copy_area(
    const uint8_t* page, int column, Py_ssize_t capacity, uint8_t* target, Py_ssize_t size
) noexcept nogil:
    cdef Packed packed = packed_numbers(page, column)
    cdef Parts parts = parts_of(&packed)
    cdef const uint8_t* source = packed.area
    cdef uint8_t* end = target + size
    cdef int _
    for _ in range(bitmaps_of(packed.entry)):
        target = put(target, source, bytes_for(capacity, 1))
        source += bytes_for(packed.capacity, 1)
    if parts.codes.lead != NULL:
        target = put(target, source, parts.codes.lead - source + capacity)
    else:
        target = put(target, source, parts.codes.rest - source)
    target = put(target, parts.codes.rest, bytes_for(capacity, parts.codes.rest_bits))
    put(target, parts.codes.rest + bytes_for(packed.capacity, parts.codes.rest_bits), end - target)


cdef inline uint8_t* put(uint8_t* target, const uint8_t* source, Py_ssize_t size) noexcept nogil:
    memcpy(target, source, size)
    return target + size
