from libc.stdint cimport int64_t, uint8_t, uint16_t, uint64_t

from ubtree.columns.batch cimport Batch
from ubtree.storage.page_editor cimport PageEditor
from ubtree.storage.writer cimport Writer
from ubtree.trees.path cimport Path
from ubtree.trees.row_search cimport RowFinder
from ubtree.trees.summary cimport Summary
from ubtree.trees.tree cimport Root, Tree


cdef enum Outlook:
    EDIT_FAILED = -1
    UNCHANGED
    IN_PLACE
    RESHAPES  # pages have to split or merge
    REFUSED  # it takes a bulk change, which may well raise


# What encodes and decodes whole pages is large, so all tables share a few.
cdef class Workspace:
    cdef PageEditor editor
    cdef Batch bounding  # the columns of a page that its entry depends on
    cdef uint64_t bounding_layout
    cdef uint16_t* others  # the places of a page's rows, but for the old one
    cdef Workspace next_spare


# The change of one row in one tree. Set `root`, have `old` find the row that is to go if there is
# one, and `prepare`. Then either `copy_paths` and `apply`, or `reshape`. Always `finish`.
cdef class RowEdit:
    cdef Tree tree
    cdef Writer writer
    cdef double fill  # for splits and merges
    cdef bint is_heap  # whose rows stay in order, and whose pages never split
    cdef Root root
    cdef RowFinder old
    cdef Batch new  # or None
    cdef Outlook outlook

    cdef Path target  # of a new row that does not stay in the old one's place
    cdef Workspace memory  # from `prepare` to `finish`
    cdef uint8_t* changed  # for each column
    cdef bint stays  # the new row overwrites the old
    cdef bint tightens  # the old row is at a bound, so its page is described anew by `rest`
    cdef Summary added
    cdef Summary rest
    # The data pages that got a row for the first time since the last savepoint, and new ones.
    cdef int64_t pages_updated
    cdef int64_t pages_created

    # It changes nothing.
    cdef Outlook prepare(self, Batch new) except EDIT_FAILED
    # The rows stay the same whether or not it fails, but `root` may be another.
    cdef int copy_paths(self) except -1
    cdef int apply(self) except -1
    # False if it takes a bulk change after all. Unless `is_atomic`, it needs a savepoint.
    cdef bint reshape(self) except -1
    cdef bint is_atomic(self) noexcept
    cdef void finish(self) noexcept
