"""Many range scans on one table, as a single walk of its tree."""

cimport cython
from libc.stdint cimport INT64_MAX, UINT64_MAX, int64_t, uint8_t, uint16_t, uint64_t
from libc.string cimport memcpy, memset

from ubtree.columns.rowset cimport F64, I64
from ubtree.curves.ordinals cimport float_ordinal, signed_ordinal
from ubtree.indexes.table_state cimport TableState
from ubtree.native cimport Address
from ubtree.query.boxes cimport APART, INSIDE, Box, Overlap, overlap
from ubtree.query.predicate cimport Predicate, new_predicate
from ubtree.query.reading cimport read_all
from ubtree.query.rows cimport Rows
from ubtree.storage.buffer_pool cimport Pool
from ubtree.storage.page cimport header
from ubtree.storage.stats cimport Counters, add_counters, stats_of
from ubtree.trees.backbone cimport INNER, MAX_SCANS, RIGHT, RangeScan, plan_scans
from ubtree.trees.selector cimport Node, Selector, child_node
from ubtree.trees.tree cimport KEY_ORDER, first_at

import numpy as np

ctypedef fused Number:
    int64_t
    double

# The columns of a lower or an upper index.
cdef enum:
    NODE = 0
    END = 1

cdef tuple ONLY_ID = ("id",)


@cython.final
cdef class Sweep(Selector):
    """A predicate on a B+-tree whose boxes follow one another, merged with a page's entries."""

    cdef Predicate scans

    cdef Py_ssize_t choose_children(
        self, const uint8_t* page, const Node* node, Node* chosen
    ) noexcept nogil:
        if node.inside:
            return Selector.choose_children(self, page, node, chosen)
        cdef const Box* boxes = self.scans.boxes
        cdef int start = node.first_box, end = min(node.end_box, self.scans.box_count), first, b
        cdef Py_ssize_t count = 0, entries = header(page).count, entry
        cdef Address upper
        cdef Overlap found
        for entry in range(entries):
            while start < end and boxes[start].last < first_at(page, entry):
                start += 1
            if start == end:
                break
            upper = first_at(page, entry + 1) if entry + 1 < entries else node.upper
            first = -1
            for b in range(start, end):
                if boxes[b].first > upper:
                    break
                found = overlap(self.scans.tree, &boxes[b], page, node, entry)
                if found == APART:
                    continue
                if first < 0:
                    first, chosen[count] = b, child_node(page, node, entry)
                chosen[count].first_box, chosen[count].end_box = first, b + 1
                chosen[count].inside = found == INSIDE
                if found == INSIDE:
                    break
            count += first >= 0
        return count

    cdef Py_ssize_t choose_rows(
        self, const uint8_t* page, const Node* node, uint16_t* chosen, Pool pool, Counters* counters
    ) except -1 nogil:
        return self.scans.choose_rows(page, node, chosen, pool, counters)


cdef Rows read(Pool pool, TableState state, Predicate predicate, tuple columns):
    cdef Selector selector = predicate
    predicate.finish()
    if predicate.box_count > 1 and predicate.tree.ordering == KEY_ORDER:
        selector = Sweep.__new__(Sweep)
        (<Sweep>selector).scans = predicate
    return read_all(pool, state.plan, state.root, selector, state.plan.project(columns), INT64_MAX)


cdef int check_columns(TableState state, Py_ssize_t count, int storage) except -1:
    if not state.plan.tree.row_storages.startswith(bytes([storage]) * count):
        raise TypeError(f"the table does not begin with {count} columns of the right type")
    return 0


def scan_backbone(
    Pool pool not None, TableState lower_index not None, TableState upper_index not None,
    const int64_t[::1] first not None, const int64_t[::1] last not None, uint64_t levels,
    bint optimised,
):
    """The ids in an RI-tree that meet some sorted, disjoint intervals, and the number of scans.

    The ids come as a list of `Rows`. The naive plan walks the indexes anew for each interval.
    """
    cdef RangeScan scans[MAX_SCANS]
    cdef Py_ssize_t count = min(first.shape[0], last.shape[0]), total = 0, found, at, i
    cdef uint64_t[:, ::1] ends = np.empty((2, count + 1), np.uint64)
    cdef Predicate left = None, right = None
    check_columns(lower_index, 2, I64)
    check_columns(upper_index, 2, I64)
    for at in range(count):
        ends[0, at], ends[1, at] = signed_ordinal(first[at]), signed_ordinal(last[at])
    results = []
    for at in range(count):
        if left is None:
            left, right = new_predicate(upper_index.plan.tree), new_predicate(lower_index.plan.tree)
        found = plan_scans(&ends[0, 0], &ends[1, 0], count, at, levels, optimised, scans)
        total += found
        for i in range(found):
            add_scan(right if scans[i].side == RIGHT else left, &scans[i])
        if not optimised or at + 1 == count:
            results.append(read(pool, upper_index, left, ONLY_ID))
            results.append(read(pool, lower_index, right, ONLY_ID))
            left = None
    return results, total


cdef int add_scan(Predicate predicate, const RangeScan* scan) except -1:
    predicate.add_numbers(scan.first, scan.last)
    predicate.end_term(NODE, False)
    if scan.side != INNER:
        if scan.side == RIGHT:
            predicate.add_numbers(0, scan.bound)
        else:
            predicate.add_numbers(scan.bound, UINT64_MAX)
        predicate.end_term(END, False)
    return predicate.end_box()


def scan_boxes(
    Pool pool not None, TableState state not None, const Number[:, :, ::1] boxes not None,
    tuple columns not None,
):
    """The rows in any box. `boxes[b, c]` is the closed range that box `b` allows in column `c`."""
    cdef Predicate predicate = new_predicate(state.plan.tree)
    cdef Py_ssize_t b, c
    if boxes.shape[2] != 2:
        raise ValueError("a range has two ends")
    if Number is double:
        check_columns(state, boxes.shape[1], F64)
    else:
        check_columns(state, boxes.shape[1], I64)
    for b in range(boxes.shape[0]):
        for c in range(boxes.shape[1]):
            if Number is double:
                predicate.add_numbers(float_ordinal(boxes[b, c, 0]), float_ordinal(boxes[b, c, 1]))
            else:
                predicate.add_numbers(
                    signed_ordinal(boxes[b, c, 0]), signed_ordinal(boxes[b, c, 1])
                )
            predicate.end_term(c, False)
        predicate.end_box()
    return read(pool, state, predicate, columns)


def gathered(list results not None):
    """The distinct values in the first column of some `Rows`, in order, and all their reads."""
    cdef Py_ssize_t count = 0, kept = 0, i
    cdef Counters counters
    cdef Rows rows
    memset(&counters, 0, sizeof(Counters))
    array = np.empty(sum([len(each) for each in results]), np.int64)
    cdef int64_t[::1] ids = array
    for rows in results:
        add_counters(&counters, &rows.counters, 1)
        if rows.batch.data.rows:
            if rows.projection.storages[0] != I64:
                raise TypeError("the ids are not 64-bit integers")
            memcpy(&ids[count], rows.batch.data.series[0].values, 8 * rows.batch.data.rows)
            count += rows.batch.data.rows
    array.sort()
    for i in range(count):
        if not kept or ids[i] != ids[kept - 1]:
            ids[kept] = ids[i]
            kept += 1
    return array[:kept], stats_of(&counters)


def among(TableState state not None, const int64_t[::1] ids not None):
    """A selector of the rows whose first column holds one of these sorted, distinct values."""
    cdef Predicate predicate = new_predicate(state.plan.tree)
    cdef Py_ssize_t i
    check_columns(state, 1, I64)
    for i in range(ids.shape[0]):
        predicate.add_numbers(signed_ordinal(ids[i]), signed_ordinal(ids[i]))
    predicate.end_term(0, False)
    predicate.end_box()
    predicate.finish()
    return predicate
