from libc.stdint cimport uint8_t

from ubtree.codecs.draft cimport Draft
from ubtree.storage.slotted cimport Layout


# Whether the page is packed, and has the columns that the table has now.
cdef bint can_splice(Layout layout, const uint8_t* page) noexcept nogil
# Make `target` a copy of such a page in which a column of numbers is `draft`, of as many rows.
# False if that does not fit.
cdef bint splice_column(
    Layout layout, const uint8_t* page, int column, const Draft* draft, uint8_t* target
) noexcept nogil
