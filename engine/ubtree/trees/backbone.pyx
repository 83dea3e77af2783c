"""The RI-tree's arithmetic: where an interval is registered, and which scans answer a query."""

from libc.stdint cimport UINT64_MAX

import numpy as np


cdef int plan_scans(
    const uint64_t* lowers, const uint64_t* uppers, Py_ssize_t count, Py_ssize_t at,
    uint64_t levels, bint optimised, RangeScan* scans,
) noexcept nogil:
    if not levels:
        return 0
    cdef uint64_t lower = lowers[at], upper = uppers[at]
    cdef uint64_t start = uppers[at - 1] + 1 if optimised and at else 0
    cdef uint64_t end = lowers[at + 1] - 1 if optimised and at + 1 < count else UINT64_MAX
    cdef uint64_t step = level_bit(levels)  # all nodes in use are multiples of it
    cdef int left = left_scans(lower, start, levels, scans), i
    cdef RangeScan* inner = scans + left
    cdef RangeScan* right = inner
    cdef bint needed = not optimised or upper & ~(step - 1) >= lower
    if needed and optimised and left and lower - scans[left - 1].first <= step:
        scans[left - 1].last = upper
    elif needed:
        inner[0] = RangeScan(lower, upper, lower, INNER)
        right += 1
    cdef int total = right - scans + right_scans(upper, end, levels, right)
    if optimised and right > inner and scans + total > right and right.first - upper <= step:
        right.first = lower
        total -= 1
        for i in range(left, total):
            scans[i] = scans[i + 1]
    return total


cdef inline uint64_t levels_above(uint64_t node) noexcept nogil:
    return ~(node ^ (node - 1)) if node else UINT64_MAX


cdef int left_scans(
    uint64_t lower, uint64_t start, uint64_t levels, RangeScan* scans
) noexcept nogil:
    """The ancestors of `lower` on its left: one for each of its set bits but the lowest."""
    cdef uint64_t pending = levels & lower & levels_above(lower), node
    cdef int count = 0, level
    while pending:
        level = top_bit(pending)
        pending ^= <uint64_t>1 << level
        node = lower >> level << level
        if node >= start:
            scans[count] = RangeScan(node, node, lower, LEFT)
            count += 1
    return count


cdef int right_scans(
    uint64_t upper, uint64_t end, uint64_t levels, RangeScan* scans
) noexcept nogil:
    """The ancestors of `upper` on its right: one for each clear bit above its level."""
    cdef uint64_t pending = levels & ~upper & levels_above(upper), node
    cdef int count = 0, level
    while pending:
        level = lowest_bit(pending)
        pending &= pending - 1
        node = (upper >> level | 1) << level
        if node > end:
            break
        scans[count] = RangeScan(node, node, upper, RIGHT)
        count += 1
    return count


def fork_nodes(const uint64_t[::1] lowers not None, const uint64_t[::1] uppers not None):
    """The fork node of each interval, and the mask of their levels."""
    cdef Py_ssize_t count = checked_count(lowers, uppers, False), i
    cdef uint64_t levels = 0
    array = np.empty(count, np.uint64)
    cdef uint64_t[::1] nodes = array
    for i in range(count):
        nodes[i] = fork_node(lowers[i], uppers[i])
        levels |= level_bit(nodes[i])
    return array, levels


def range_scans(
    const uint64_t[::1] lowers not None, const uint64_t[::1] uppers not None, uint64_t levels,
    bint optimised,
):
    """The plan for a sequence, as tuples of side, first node, last node and bound."""
    cdef RangeScan scans[MAX_SCANS]
    cdef Py_ssize_t count = checked_count(lowers, uppers, True), at, i
    plan = []
    for at in range(count):
        for i in range(plan_scans(&lowers[0], &uppers[0], count, at, levels, optimised, scans)):
            plan.append((scans[i].side, scans[i].first, scans[i].last, scans[i].bound))
    return plan


cdef Py_ssize_t checked_count(
    const uint64_t[::1] lowers, const uint64_t[::1] uppers, bint sequence
) except -1:
    cdef Py_ssize_t i
    if lowers.shape[0] != uppers.shape[0]:
        raise ValueError(f"there are {lowers.shape[0]} lower ends and {uppers.shape[0]} upper ones")
    for i in range(lowers.shape[0]):
        if lowers[i] > uppers[i] or (sequence and i and lowers[i] <= uppers[i - 1]):
            raise ValueError(f"interval {i} is out of order")
    return lowers.shape[0]
