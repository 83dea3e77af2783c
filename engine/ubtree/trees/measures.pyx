"""The measures of a tree, from its index pages alone."""

from libc.stdint cimport int64_t, uint8_t
from libc.stdlib cimport free
from libc.string cimport memset

from ubtree.codecs.bitpack cimport bit_is_set, set_bit
from ubtree.native cimport Address, SignalTimer, answer_signals, bits_below, resize
from ubtree.storage.buffer_pool cimport Pool
from ubtree.storage.frames cimport Frame, unpin
from ubtree.storage.overflow cimport pages_of
from ubtree.storage.page cimport Ref, Stub, corrupt, header
from ubtree.storage.prefetch cimport prefetch_pages
from ubtree.storage.stats cimport DATA, INDEX, Counters, add_counters
from ubtree.trees.long_values cimport SpillPosition, next_stub
from ubtree.trees.rstar.choices cimport Geometry, measure, share_of_box
from ubtree.trees.summary cimport Summary, summarise_entries
from ubtree.trees.tree cimport FULL, Root, Tree, children, fills, first_at, last_at


cdef enum:
    PAGES_AHEAD = 128

cdef struct Tally:
    Counters counters
    SignalTimer timer
    int64_t data_pages
    int64_t index_pages
    int64_t index_entries
    int64_t overflow_pages
    uint8_t* counted  # a bit for each of them, since values share pages
    int64_t file_pages
    double data_load
    double index_load
    double claimed  # addresses
    int64_t cells  # that hold any of them
    Address cell
    # Of an R*-tree:
    Geometry geometry
    Summary whole
    double boxed  # the volume of the data pages' boxes, as a share of the root's


def survey(Pool pool not None, Tree tree not None, Root root not None):
    """The fields of `TableInfo` that depend on the pages.

    Data pages are read only to count the overflow pages that they own. Coverage is measured
    against the cells of the spare bits that hold rows, since the others are mere headroom. That of
    an R*-tree is measured against the root's box.
    """
    cdef Tally tally
    memset(&tally, 0, sizeof(Tally))
    if not tree.ordered:
        measure(tree, &tally.geometry)
    try:
        if root.height:
            with nogil:
                walk(pool, tree, &root.ref, root.height - 1, True, &tally)
    finally:
        free(tally.counted)
        add_counters(&pool.totals, &tally.counters, 1)
    if tally.cells:
        coverage = tally.claimed / (tally.cells * 2.0 ** tree.cell_bits)
    elif root.height > 1 and not tree.ordered:
        coverage = tally.boxed
    else:
        coverage = 1.0 if root.height or not tree.bounded else 0.0
    capacity = tree.leaf.expected_rows
    if tree.leaf.packs and root.height > 1 and tally.data_load:
        capacity = min(round(root.rows / tally.data_load), tree.leaf.most_rows)
    return {
        "data_capacity": capacity,
        "data_pages": tally.data_pages,
        "index_pages": tally.index_pages,
        "index_entries": tally.index_entries,
        "overflow_pages": tally.overflow_pages,
        "fill": round(tally.data_load / max(1, tally.data_pages), 4),
        "index_fill": round(tally.index_load / max(1, tally.index_pages), 4),
        "coverage": min(1.0, coverage),
    }


cdef int walk(
    Pool pool, Tree tree, const Ref* ref, int level, bint is_root, Tally* tally
) except -1 nogil:
    cdef Py_ssize_t i, asked = 0
    if tally.index_pages + tally.data_pages > pool.most_pages:
        corrupt(ref.page, "its tree reaches more pages than the file has")
    answer_signals(&tally.timer)
    cdef Frame* frame = tree.fetch(pool, ref, level, &tally.counters)
    cdef const uint8_t* page = frame.data
    try:
        if not level:
            if is_root:
                tally.data_pages = 1
                tally.data_load = tree.leaf.page_load(page)
            return count_overflow(pool, tree, page, tally)
        if is_root and not tree.ordered:
            summarise_entries(tree, page, &tally.whole)
        tally.index_pages += 1
        tally.index_entries += header(page).count
        tally.index_load += tree.index.page_load(page)
        for i in range(header(page).count):
            if level == 1:
                tally.data_pages += 1
                tally.data_load += <double>fills(page)[i] / FULL
                if not tree.ordered:
                    tally.boxed += share_of_box(&tally.geometry, page, i, &tally.whole)
                elif tree.bounded:
                    claim(tree, first_at(page, i), last_at(page, i), tally)
            if is_surveyed(page, i):
                if i >= asked:
                    asked = read_ahead(pool, page, i, &tally.counters)
                walk(pool, tree, &children(page)[i], level - 1, False, tally)
    finally:
        unpin(frame)
    return 0


cdef Py_ssize_t read_ahead(
    Pool pool, const uint8_t* page, Py_ssize_t start, Counters* counters
) noexcept nogil:
    cdef Ref refs[PAGES_AHEAD]
    cdef Py_ssize_t most = min(pool.window // 2, PAGES_AHEAD), count = 0
    while start < header(page).count and count < most:
        if is_surveyed(page, start):
            refs[count] = children(page)[start]
            count += 1
        start += 1
    prefetch_pages(
        pool, refs, sizeof(Ref), count, True, INDEX if header(page).level > 1 else DATA, counters
    )
    return start


cdef int count_overflow(Pool pool, Tree tree, const uint8_t* page, Tally* tally) except -1 nogil:
    cdef SpillPosition at = SpillPosition(0, 0)
    cdef Stub stub
    cdef int64_t number
    while next_stub(tree.leaf, page, 0, header(page).count, &at, &stub):
        if tally.counted == NULL:
            tally.file_pages = pool.most_pages
            resize(&tally.counted, tally.file_pages // 8 + 1)
            memset(tally.counted, 0, tally.file_pages // 8 + 1)
        for number in range(
            stub.ref.page, min(stub.ref.page + pages_of(pool, &stub), tally.file_pages)
        ):
            tally.overflow_pages += not bit_is_set(tally.counted, number)
            set_bit(tally.counted, number)
    return 0


cdef void claim(Tree tree, Address first, Address last, Tally* tally) noexcept nogil:
    cdef Address within = bits_below(tree.cell_bits)
    if not tally.cells or first & ~within != tally.cell:
        tally.cells += 1
    tally.cell = last & ~within
    if first & ~within == tally.cell:
        tally.claimed += <double>(last - first) + 1
    else:
        tally.cells += 1
        tally.claimed += <double>(~first & within) + <double>(last & within) + 2
