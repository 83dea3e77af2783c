"""Reading the columns of a page that may be damaged, for salvage and the inspector.

The column view trusts a page's offsets. Here each is tested against the end of the page first, and
what lies beyond is left out. A damaged offset may be odd, so cells are copied out, never cast.
"""

cimport cython
from libc.stdint cimport uint8_t
from libc.string cimport memcpy

from ubtree.codecs.packed cimport PLAIN
from ubtree.columns.rowset cimport BYTES, WIDE
from ubtree.storage.column_view cimport ColumnView, cell_is_null, open_column, plain_values
from ubtree.storage.page cimport Header
from ubtree.storage.raw_cells cimport (
    SPILLED_BIT,
    ColumnEntry,
    Slot,
    bitmap_bytes,
    cell_width,
    cells_end,
    column_entry,
    directory_end,
)

import numpy as np

from ubtree.columns.vector import Storage


@cython.final
cdef class UntrustedPage:
    """The bytes of a page, and what its header says."""

    cdef readonly bytes raw
    cdef Header head

    def __cinit__(self, bytes raw not None):
        if len(raw) < <Py_ssize_t>sizeof(Header):
            raise ValueError("a page is longer than its header")
        self.raw = raw
        memcpy(&self.head, <const char*>raw, sizeof(Header))

    @property
    def type(self):
        return self.head.type

    @property
    def level(self):
        return self.head.level

    @property
    def count(self):
        return self.head.count

    @property
    def ref(self):
        return self.head.ref.page, self.head.ref.nonce, self.head.ref.epoch

    def stated_storages(self):
        """Those in the directory, which is taken to fill at most half of the page."""
        cdef int most = (len(self.raw) - sizeof(Header)) // (2 * sizeof(ColumnEntry)), c
        return [column_entry(self.raw, c).storage for c in range(min(self.head.columns, most))]

    def room(self, storages, bint nullable, int capacity):
        """For columns of these storages: the bytes of a row, the most rows whose cells fit, and
        where the free space starts if the page has `capacity`, or that most if it is less."""
        cdef int columns = len(storages), row_width = 0, most
        for storage in storages:
            row_width += known_width(storage)
        most = (len(self.raw) - directory_end(columns)) // max(1, row_width)
        return row_width, most, cells_end(columns, row_width, nullable, min(capacity, most))


@cython.final
cdef class UntrustedColumn:
    """The first `rows` rows of a column, read as `storage` whatever the directory says."""

    cdef bytes raw
    cdef const ColumnEntry* entry
    cdef ColumnView view  # of the rows whose cells lie in the page
    cdef readonly int width  # of a cell; 0 if the storage is unknown
    cdef readonly bint fits  # no cell lies beyond the page

    def __cinit__(self, UntrustedPage page not None, int column, int storage, int rows):
        self.raw = page.raw
        if not 0 <= column < len(self.raw) or directory_end(column + 1) > len(self.raw):
            raise IndexError("the page has no room for such a column")
        self.entry = column_entry(self.raw, column)
        self.width = known_width(storage)
        cdef Py_ssize_t room = len(self.raw) - self.entry.values
        self.fits = <Py_ssize_t>rows * self.width <= room
        self.view = open_column(self.raw, column)
        self.view.storage = storage
        self.view.rows = max(0, min(rows, room // self.width)) if self.width else 0
        self.view.has_nulls = self.entry.has_nulls and self.entry.nulls

    @property
    def has_known_encoding(self):
        return self.entry.encoding == PLAIN

    def directory_fields(self):
        """Its entry in the directory, as (name, offset, size, value). Spare bytes have no value."""
        cdef const ColumnEntry* entry = self.entry
        return [
            self.field("values", &entry.values, sizeof(entry.values), entry.values),
            self.field("nulls", &entry.nulls, sizeof(entry.nulls), entry.nulls),
            self.field("storage", &entry.storage, sizeof(entry.storage), entry.storage),
            self.field("encoding", &entry.encoding, sizeof(entry.encoding), entry.encoding),
            self.field("has_nulls", &entry.has_nulls, sizeof(entry.has_nulls), entry.has_nulls),
            self.field("dropped", &entry.dropped, sizeof(entry.dropped), entry.dropped),
        ]

    cdef tuple field(self, str name, const void* start, size_t size, value):
        return name, <const uint8_t*>start - self.view._page, size, value

    def spans(self, int capacity):
        """Where its bytes lie, as (name, offset, size, bytes for each row or 0)."""
        cdef Py_ssize_t used = self.view.rows * self.width
        name = "slots" if self.view.storage == BYTES else "cells"
        spans = [
            (name, self.entry.values, used, self.width),
            ("spare", self.entry.values + used, <Py_ssize_t>capacity * self.width - used, 0),
        ]
        if self.entry.nulls:
            spans.append(("null bitmap", self.entry.nulls, bitmap_bytes(capacity), 0))
        return spans

    def nulls(self):
        cdef Py_ssize_t known = 8 * (len(self.raw) - self.entry.nulls), row
        return [row < known and cell_is_null(&self.view, row) for row in range(self.view.rows)]

    def values(self):
        """Those of a fixed width: numbers, or 16 bytes each. That of a null means nothing."""
        cdef bytearray scratch = bytearray(self.view.rows * self.width)
        if not self.view.rows or self.view.storage == BYTES:
            return []
        cdef const void* values = plain_values(&self.view, 0, self.view.rows, <char*>scratch)
        held = (<const char*>values)[:len(scratch)]
        return np.frombuffer(held, Storage(self.view.storage).dtype).tolist()

    def slots(self):
        """Those of storage BYTES, as (offset, length, is spilled). They may point anywhere."""
        cdef Py_ssize_t row
        cdef Slot slot
        cdef bint spilled
        slots = []
        if self.view.storage == BYTES:
            for row in range(self.view.rows):
                memcpy(&slot, self.view._cells + row * sizeof(Slot), sizeof(Slot))
                spilled = slot.length & SPILLED_BIT
                slots.append((slot.offset, slot.length & (SPILLED_BIT - 1), spilled))
        return slots


cdef inline int known_width(int storage) noexcept:
    return cell_width(storage) if 0 <= storage <= WIDE else 0
