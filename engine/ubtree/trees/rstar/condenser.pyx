"""Puts an R*-tree together again behind a walk that deletes, repacks or moves its pages.

What is left of each page becomes one page again. If it is too little, its items are orphans, which
are inserted at the end on their own level. Orphaned rows too many for that are packed into pages.
"""

cimport cython
from libc.stdint cimport uint8_t

from ubtree.columns.rowset cimport Rowset, append_range, bytes_of
from ubtree.storage.page cimport header
from ubtree.storage.writer cimport Writer
from ubtree.trees.bulk.builder cimport Builder
from ubtree.trees.rstar.inserter cimport Inserter
from ubtree.trees.rstar.items cimport (
    Levels,
    fewest,
    free_levels,
    load_of,
    measure_items,
    on_level,
    read_items,
    write_page,
)
from ubtree.trees.rstar.packer cimport Packer
from ubtree.trees.rstar.points cimport are_tied
from ubtree.trees.ties cimport is_point_entry
from ubtree.trees.tree cimport Root, Tree

ORPHAN_BYTES = 8 << 20


@cython.final
cdef class Condenser(Builder):
    """`least` is the lowest fill of a page that stays. With `repack`, no data page does."""

    cdef double least
    cdef bint repack
    cdef Levels left  # of the pages on the path of the walk
    cdef Levels orphans
    cdef Py_ssize_t most_bytes  # of orphaned rows
    cdef Packer packer

    def __init__(self, Tree tree, Writer writer, double fill, double least, bint repack=False):
        Builder.__init__(self, tree, writer, fill)
        self.least = least - 1e-9
        self.repack = repack
        self.most_bytes = ORPHAN_BYTES
        self.packer = Packer(tree, writer, fill, regional=True)

    def __dealloc__(self):
        free_levels(&self.left)
        free_levels(&self.orphans)

    cdef int add_rows(self, const Rowset* rows, Py_ssize_t start, Py_ssize_t stop) except -1 nogil:
        return append_range(on_level(self.tree, &self.left, 0), rows, start, stop)

    cdef int add_entries(
        self, const uint8_t* page, Py_ssize_t start, Py_ssize_t stop
    ) except -1 nogil:
        return read_items(
            self.tree, on_level(self.tree, &self.left, header(page).level), page, start, stop
        )

    cdef int pack(self, int level, bint last) except -1 nogil:
        return 0

    cdef int end_page(self, int level, const uint8_t* parent, Py_ssize_t entry) except -1 nogil:
        cdef bint is_root = parent == NULL
        cdef Rowset* items = on_level(self.tree, &self.left, level)
        cdef Rowset* orphans = on_level(self.tree, &self.orphans, level)
        # The root is the highest orphan, and so the first to be taken in.
        cdef Levels* parents = &self.orphans if is_root else &self.left
        cdef Rowset* above = on_level(self.tree, parents, level + 1)
        # A page that has shrunk to a point would join a run at the wrong place.
        cdef bint shrunk = not is_root and are_tied(self.tree, items, level) and (
            not is_point_entry(self.tree, parent, entry)
        )
        cdef Py_ssize_t written = 0
        if items.rows >= fewest(level) and (level or not self.repack) and not shrunk and (
            is_root
            or measure_items(self.tree, self.writer, items, level, 0, items.rows) >= self.least
        ):
            written = write_page(self.tree, self.writer, items, level, 0, items.rows, above)
        append_range(orphans, items, written, items.rows)
        items.rows = 0
        if not level and bytes_of(orphans) > self.most_bytes:
            self.pack_orphans()
        return 0

    cdef int pack_orphans(self) except -1 nogil:
        cdef Rowset* rows = on_level(self.tree, &self.orphans, 0)
        cdef Rowset* entries = on_level(self.tree, &self.packer.waiting, 1)
        self.packer.pack(rows)
        append_range(on_level(self.tree, &self.orphans, 1), entries, 0, entries.rows)
        rows.rows = entries.rows = 0
        return 0

    cdef Root finish(self):
        cdef Inserter inserter = Inserter(self.tree, self.writer, Root())
        cdef Rowset* items = on_level(self.tree, &self.orphans, 0)
        cdef Py_ssize_t item
        cdef int level
        with nogil:
            if (self.repack or self.packer.data_pages) and (
                load_of(self.tree, items, 0, 0, items.rows) >= self.least
            ):
                self.pack_orphans()
            for level in range(self.orphans.height - 1, -1, -1):
                items = &self.orphans.items[level]
                for item in range(items.rows):
                    inserter.add(items, level, item)
        return inserter.root()
