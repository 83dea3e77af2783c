# The virtual backbone of the Relational Interval Tree (Kriegel, Pötke and Seidl, section 4).
#
# Every ordinal (curves/ordinals.pxd) is a node of one binary tree that is never stored. A node's
# level is the number of its trailing zero bits, so 2**63 is the root and odd numbers are leaves;
# 0 counts as one more leaf. As this spans every value of every type, the root never moves.
#
# A closed interval is registered at its fork node, in two B+-trees: the lower index, ordered by
# (node, lower), and the upper index, ordered by (node, upper). Their owner also keeps `levels`,
# the OR of `level_bit` over the registered nodes, and queries pass over the other levels. A bit
# too many, as after a delete, costs a scan; a bit too few loses rows.

from libc.stdint cimport uint64_t

from ubtree.native cimport lowest_bit, top_bit


cdef enum:
    MAX_SCANS = 128  # for one query interval

cpdef enum Side:
    LEFT = 0  # on the upper index: the entries whose upper end is at least `bound`
    RIGHT = 1  # on the lower index: the entries whose lower end is at most `bound`
    INNER = 2  # on either index: all entries, which thus pass the test of LEFT too

# One unbroken stretch of an index, all of which intersects the query.
cdef struct RangeScan:
    uint64_t first  # node
    uint64_t last
    uint64_t bound  # the query interval's upper end for RIGHT, else its lower end
    Side side


cdef inline uint64_t fork_node(uint64_t lower, uint64_t upper) noexcept nogil:
    """The highest node from `lower` to `upper`, which must not be less."""
    if not upper:
        return 0
    cdef int level = top_bit((max(lower, <uint64_t>1) - 1) ^ upper)
    return upper >> level << level


cdef inline uint64_t level_bit(uint64_t node) noexcept nogil:
    return <uint64_t>1 << lowest_bit(node) if node else 1


# Write the scans for interval `at` of a sequence of `count`, which are sorted and disjoint, and
# return their number. They come in rising order of nodes, and are at most MAX_SCANS. For a single
# interval, pass the addresses of its ends, a count of 1 and `at` 0.
#
# The naive plan treats each interval alone: its scans find each entry that intersects it once.
# The optimised plan leaves out the nodes that the neighbours' scans take care of, and joins the
# inner scan to a left or right one that it touches. No two of its scans on one index share a node,
# but an entry at a node in a gap may be found in both indexes; with one interval, none is.
cdef int plan_scans(
    const uint64_t* lowers, const uint64_t* uppers, Py_ssize_t count, Py_ssize_t at,
    uint64_t levels, bint optimised, RangeScan* scans,
) noexcept nogil
