"""Reading the columns of a page that may be damaged, for salvage and the inspector.

The column view trusts a page's offsets. Here each offset of a plain page is tested against the end
of the page first, and what lies beyond is left out. A damaged offset may be odd, so cells are
copied out, never cast. A column of a packed page is decoded only if it passes validation, which
does not depend on the other columns being sound.
"""

cimport cython
from libc.stdint cimport int64_t, uint8_t, uint64_t
from libc.string cimport memcpy, memset

from ubtree.codecs.bitpack cimport OVERREAD, bit_is_set
from ubtree.codecs.dictionary cimport MOST_VALUES
from ubtree.codecs.number_codes cimport decode_numbers
from ubtree.codecs.packed cimport (
    ALL_NULL,
    BASE_SHIFT,
    DECIMALS,
    HAS_NULLS,
    HAS_STEP,
    MOST_ROWS,
    PLAIN,
    STRINGS,
    Packed,
    PackedEntry,
    Parts,
    bitmaps_of,
    has_row_strings,
    is_null,
    parts_of,
    read_row_codes,
    short_at,
    zero_key,
)
from ubtree.codecs.text_codec cimport Codec, TextCodec
from ubtree.codecs.text_codes cimport TEXT_SCRATCH, decode_text
from ubtree.codecs.validation cimport validate_column
from ubtree.columns.rowset cimport BYTES, U64, WIDE, Text
from ubtree.storage.page cimport Header, Stub
from ubtree.storage.raw_cells cimport (
    MOST_DROPPED,
    SPILLED_BIT,
    ColumnEntry,
    Slot,
    bitmap_bytes,
    cell_width,
    cells_end,
    column_entry,
    directory_end,
    generation_of,
    is_packed,
    packed_entry,
)

import numpy as np

from ubtree.columns.vector import Storage

# By their numbers.
ENCODINGS = (
    "plain", "integers", "float bits", "decimals", "strings", "FSST strings", "dictionary",
    "FSST dictionary",
)
ROOM = "room to grow"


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

    @property
    def is_packed(self):
        return is_packed(self.raw)

    @property
    def generation(self):
        """That of a packed page's codebook."""
        return generation_of(self.raw)

    def stated_cells(self):
        """The storage and the dropped bytes of each column in the directory, which is taken to
        fill at most half of the page."""
        cdef int most = (len(self.raw) - sizeof(Header)) // (2 * sizeof(ColumnEntry)), c
        return [
            (column_entry(self.raw, c).storage, column_entry(self.raw, c).dropped)
            for c in range(min(self.head.columns, most))
        ]

    def room(self, cells, bint nullable, int capacity):
        """For a plain page with such cells: the bytes of a row, the most rows whose cells fit, and
        where the free space starts if the page has `capacity`, or that most if it is less."""
        cdef int columns = len(cells), row_width = 0, most
        for storage, dropped in cells:
            row_width += known_width(storage, dropped)
        most = (len(self.raw) - directory_end(columns)) // max(1, row_width)
        return row_width, most, cells_end(columns, row_width, nullable, min(capacity, most))

    def spilled_rows(self, int column):
        """Of a column of storage BYTES in a page that has passed validation."""
        if not self.is_packed:
            slots = UntrustedColumn(self, column, BYTES, self.count).slots()
            return [row for row, slot in enumerate(slots) if slot[2]]
        return PackedColumn(self, column, self.head.columns, BYTES).spilled_rows()

    cdef int require_entry(self, int column) except -1:
        if not 0 <= column < len(self.raw) or directory_end(column + 1) > len(self.raw):
            raise IndexError("the page has no room for such a column")
        return 0

    cdef tuple field(self, str name, const void* start, size_t size, value):
        return name, <const char*>start - <const char*>self.raw, size, value


@cython.final
cdef class UntrustedColumn:
    """The first `rows` rows of a column of a plain page, read as `storage` without its `dropped`
    high bytes, whatever the directory says."""

    cdef UntrustedPage page
    cdef const ColumnEntry* entry
    cdef int storage
    cdef Py_ssize_t rows  # those whose cells lie in the page
    cdef readonly int width  # of a cell; 0 if there is no such cell
    cdef readonly bint fits  # no cell lies beyond the page

    def __cinit__(
        self, UntrustedPage page not None, int column, int storage, int rows, int dropped=0
    ):
        page.require_entry(column)
        self.page, self.entry, self.storage = page, column_entry(page.raw, column), storage
        self.width = known_width(storage, dropped)
        cdef Py_ssize_t room = len(page.raw) - self.entry.values
        self.fits = <Py_ssize_t>rows * self.width <= room
        self.rows = max(0, min(rows, room // self.width)) if self.width else 0

    @property
    def has_known_encoding(self):
        return self.entry.encoding == PLAIN

    def directory_fields(self):
        """Its entry in the directory, as (name, offset, size, value)."""
        cdef const ColumnEntry* entry = self.entry
        return [
            self.page.field("values", &entry.values, sizeof(entry.values), entry.values),
            self.page.field("nulls", &entry.nulls, sizeof(entry.nulls), entry.nulls),
            self.page.field("storage", &entry.storage, 1, entry.storage),
            self.page.field("encoding", &entry.encoding, 1, entry.encoding),
            self.page.field("has_nulls", &entry.has_nulls, 1, entry.has_nulls),
            self.page.field("dropped", &entry.dropped, 1, entry.dropped),
        ]

    def spans(self, int capacity):
        """Where its bytes lie, as (name, offset, size, bytes for each row or 0)."""
        cdef Py_ssize_t used = self.rows * self.width
        name = "slots" if self.storage == BYTES else "cells"
        spans = [
            (name, self.entry.values, used, self.width),
            ("spare", self.entry.values + used, <Py_ssize_t>capacity * self.width - used, 0),
        ]
        if self.entry.nulls:
            spans.append(("null bitmap", self.entry.nulls, bitmap_bytes(capacity), 0))
        return spans

    def nulls(self):
        cdef const uint8_t* page = self.page.raw
        cdef Py_ssize_t known = 8 * (len(self.page.raw) - self.entry.nulls), row
        if not (self.entry.has_nulls and self.entry.nulls):
            known = 0
        return [
            row < known and bit_is_set(page + self.entry.nulls, row) for row in range(self.rows)
        ]

    def values(self):
        """Those of a fixed width: numbers, or 16 bytes each. That of a null means nothing."""
        if not self.rows or self.storage == BYTES:
            return []
        held = np.frombuffer(self.page.raw, np.uint8, self.rows * self.width, self.entry.values)
        cells = np.zeros((self.rows, cell_width(self.storage)), np.uint8)
        cells[:, :self.width] = held.reshape(self.rows, self.width)
        return np.frombuffer(cells, Storage(self.storage).dtype).tolist()

    def slots(self):
        """Those of storage BYTES, as (offset, length, is spilled). They may point anywhere."""
        cdef const uint8_t* page = self.page.raw
        cdef Py_ssize_t row
        cdef Slot slot
        cdef bint spilled
        slots = []
        if self.storage == BYTES:
            for row in range(self.rows):
                memcpy(&slot, page + self.entry.values + row * sizeof(Slot), sizeof(Slot))
                spilled = slot.length & SPILLED_BIT
                slots.append((slot.offset, slot.length & (SPILLED_BIT - 1), spilled))
        return slots


@cython.final
cdef class PackedColumn:
    """One of the `columns` columns of a packed page, read as `storage`.

    With a `problem`, only its entry in the directory can be read. `codec` is that of the page's
    codebook, or None if that is unknown.
    """

    cdef UntrustedPage page
    cdef TextCodec owner
    cdef Codec largest  # stands in for an unknown codec in validation, and decodes nothing
    cdef PackedEntry entry
    cdef int place
    cdef int end
    cdef Packed packed
    cdef Parts parts
    cdef readonly str problem

    def __cinit__(
        self, UntrustedPage page not None, int column, int columns, int storage,
        TextCodec codec=None,
    ):
        cdef const uint8_t* raw = page.raw
        cdef const char* problem
        cdef int last = len(page.raw) - OVERREAD
        page.require_entry(columns - 1)
        if not 0 <= column < columns:
            raise IndexError("the page has no such column")
        self.page, self.place, self.owner = page, column, codec
        self.entry = packed_entry(raw, column)[0]
        self.entry.storage = storage
        self.end = last if column + 1 == columns else packed_entry(raw, column + 1).area
        memset(&self.largest, 0, sizeof(Codec))
        self.largest.dictionary.count = MOST_VALUES
        if not 0 <= storage <= BYTES:
            self.problem = "a column has an unknown storage"
        elif not 0 < page.head.count <= page.head.capacity <= MOST_ROWS:
            self.problem = "its number of entries is impossible"
        elif not directory_end(columns) <= self.entry.area <= self.end <= last:
            self.problem = "a column overlaps the next"
        else:
            self.packed = Packed(
                &self.entry, raw + self.entry.area, page.head.count, page.head.capacity,
                &self.largest,
            )
            if codec is not None:
                self.packed.codec = &codec.codec
            problem = validate_column(
                &self.packed, raw + self.end, len(page.raw) // 2 - 1, sizeof(Stub)
            )
            if problem != NULL:
                self.problem = problem.decode()
            else:
                self.parts = parts_of(&self.packed)

    cdef int require_sound(self) except -1:
        if self.problem is not None:
            raise ValueError(self.problem)
        return 0

    def directory_fields(self):
        """Its entry in the directory, as (name, offset, size, value)."""
        cdef const PackedEntry* entry = packed_entry(self.page.raw, self.place)
        return [
            self.page.field("area", &entry.area, sizeof(entry.area), entry.area),
            self.page.field("listed", &entry.listed, sizeof(entry.listed), entry.listed),
            self.page.field("storage", &entry.storage, 1, entry.storage),
            self.page.field("encoding", &entry.encoding, 1, entry.encoding),
            self.page.field("flags", &entry.flags, 1, entry.flags),
            self.page.field("bits", &entry.bits, 1, entry.bits),
        ]

    @property
    def encoding(self):
        """Its name, or "all null"."""
        self.require_sound()
        return "all null" if self.entry.flags & ALL_NULL else ENCODINGS[self.entry.encoding]

    def used_bytes(self):
        """What its rows take: its area without the room for further rows."""
        self.require_sound()
        spare = self.packed.capacity - self.packed.rows
        return sum([size for name, _, size, _ in self.spans() if name != ROOM]) - spare * (
            self.parts.row_bits + bitmaps_of(&self.entry)
        ) / 8.0

    def spans(self):
        """The parts of its area in order, as (name, offset, size, value or None)."""
        self.require_sound()
        cdef const Parts* parts = &self.parts
        cdef const PackedEntry* entry = &self.entry
        cdef Py_ssize_t bitmap = bitmap_bytes(self.packed.capacity), at = entry.area
        cdef uint64_t base = parts.base ^ zero_key(entry.encoding, entry.storage)
        cdef bint has_strings = has_row_strings(entry.encoding)
        cdef Py_ssize_t tail = entry.listed * (1 if has_strings else cell_width(entry.storage))
        cdef Py_ssize_t ends = 2 * entry.listed * (entry.storage == BYTES and not has_strings)
        if ends:
            tail = short_at(parts.tail, entry.listed - 1)
        sizes = [
            ("null bitmap", bitmap * (entry.flags & HAS_NULLS), None),
            ("stub bitmap", bitmap * (parts.stubs != NULL), None),
            ("base", entry.flags >> BASE_SHIFT, base if entry.storage == U64 else <int64_t>base),
            ("step", 8 * (entry.flags & HAS_STEP and not has_strings), parts.step),
            ("exponent", int(entry.encoding == DECIMALS), parts.exponent),
            ("entries", 2 * (parts.entry_count > 0), parts.entry_count),
            (
                "lengths" if has_strings else "places" if parts.entry_count else "codes",
                (self.packed.capacity * parts.row_bits + 7) // 8, None,
            ),
            ("page dictionary", (parts.entry_count * entry.bits + 7) // 8, None),
            ("ends of listed values", ends, None),
            ("strings" if has_strings else "listed values", tail, None),
        ]
        spans = []
        for name, size, value in sizes:
            if size:
                spans.append((name, at, size, value))
                at += size
        return spans + [(ROOM, at, self.end - at, None)] * (at < self.end)

    def nulls(self):
        self.require_sound()
        return [is_null(&self.packed, row) for row in range(self.packed.rows)]

    def spilled_rows(self):
        self.require_sound()
        if self.parts.stubs == NULL:
            return []
        return [row for row in range(self.packed.rows) if bit_is_set(self.parts.stubs, row)]

    def values(self):
        """Numbers or bytes, and the stub of a spilled value. That of a null means nothing. Text
        that needs an unknown codebook is None."""
        self.require_sound()
        if self.entry.storage == BYTES:
            return self.texts()
        cdef bytearray held = bytearray(self.packed.rows * cell_width(self.entry.storage))
        decode_numbers(&self.packed, NULL, 0, self.packed.rows, <char*>held)
        return np.frombuffer(held, Storage(self.entry.storage).dtype).tolist()

    cdef list texts(self):
        cdef bytearray scratch = bytearray(TEXT_SCRATCH)
        cdef list texts = [None] * self.packed.rows
        cdef dict by_code = {}
        cdef uint64_t code = 0
        cdef Py_ssize_t row
        cdef Text text
        for row in range(self.packed.rows):
            if self.owner is None and self.entry.encoding != STRINGS:
                if self.parts.stubs == NULL or not bit_is_set(self.parts.stubs, row):
                    continue
            code = row
            if not has_row_strings(self.entry.encoding):
                read_row_codes(&self.parts, NULL, row, 1, 0, 0, &code)
            if code not in by_code:
                text = decode_text(&self.packed, row, <uint8_t*><char*>scratch)
                by_code[code] = text.start[:text.length]
            texts[row] = by_code[code]
        return texts


cdef inline int known_width(int storage, int dropped) noexcept:
    if not 0 <= storage <= WIDE or not 0 <= dropped <= MOST_DROPPED:
        return 0
    return 0 if dropped and storage != U64 and storage != WIDE else cell_width(storage) - dropped
