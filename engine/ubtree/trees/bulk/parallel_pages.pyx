"""Encoding many sorted rows on all cores.

Where a packed page ends is known only once it is encoded, so the rows are first cut into segments
of some pages each. Threads take those in turn and make their pages in memory. The cuts do not
depend on the number of threads, and so neither does the file.
"""

cimport cython
from libc.stdlib cimport free
from libc.string cimport memset

from ubtree.native cimport atomic_add, resize
from ubtree.native.growing cimport grow
from ubtree.trees.bulk.cuts cimport (
    MORE_ROWS,
    NEXT_SEGMENT,
    load_of,
    measure_leaf,
    shortest_separator,
)
from ubtree.trees.summary cimport summarise_rows

from functools import partial

from ubtree.native.threads import run_together


@cython.final
cdef class Segments:
    def __cinit__(self, Tree tree not None, Encoder encoder not None):
        self.tree = tree
        self.encoders = [encoder]

    def __dealloc__(self):
        cdef int i
        for i in range(self.room):
            free(self.items[i].pages)
            free(self.items[i].made)
        free(self.items)

    cdef int encode(self, const Rowset* rows, Filling* filling, int threads) except -1:
        cdef Encoder first = self.encoders[0]
        cdef Py_ssize_t start = 0, wanted, reach
        cdef Segment* segment
        cdef int i, count
        with nogil:  # which also sets up what the threads share of the codebook
            measure_leaf(self.tree, first, rows, 0, MORE_ROWS, filling)
        count = max(1, <int>(load_of(self.tree.leaf, filling, rows, 0, rows.rows) / SEGMENT_PAGES))
        count = min(count, max(1, rows.rows // SEGMENT_PAGES))
        if count > self.room:
            resize(&self.items, count * sizeof(Segment))
            memset(self.items + self.room, 0, (count - self.room) * sizeof(Segment))
            self.room = count
        reach = rows.rows // count // SEGMENT_PAGES
        for i in range(count):
            segment, wanted = &self.items[i], rows.rows * (i + 1) // count
            segment.start, segment.stop, segment.ending = start, wanted, MORE_ROWS
            segment.filling, segment.count = filling[0], 0
            if i + 1 < count:
                segment.ending = NEXT_SEGMENT
                start = segment.stop = shortest_separator(
                    self.tree, rows, 0, wanted - reach, wanted + reach, wanted
                )
        self.rows, self.count, self.taken = rows, count, 0
        threads = min(threads, count)
        while len(self.encoders) < threads:
            self.encoders.append(Encoder())
        run_together([partial(self.work, encoder) for encoder in self.encoders[:threads]])
        filling[0] = self.items[count - 1].filling
        return 0

    def work(self, Encoder encoder not None):
        cdef int i
        with nogil:
            while (i := atomic_add(&self.taken, 1)) < self.count:
                make_pages(self.tree, encoder, self.rows, &self.items[i])


cdef int make_pages(
    Tree tree, Encoder encoder, const Rowset* all_rows, Segment* segment
) except -1 nogil:
    cdef Py_ssize_t start = segment.start, size = tree.leaf.page_size, cut
    cdef Rowset rows = all_rows[0]
    cdef MadePage* made
    rows.rows = segment.stop
    while start < rows.rows:
        cut = measure_leaf(tree, encoder, &rows, start, segment.ending, &segment.filling)
        if cut == start:
            break
        grow(&segment.pages, &segment.page_room, segment.count + 1, size)
        grow(&segment.made, &segment.made_room, segment.count + 1, sizeof(MadePage))
        made = &segment.made[segment.count]
        made.stop, made.load = cut, encoder.load
        memset(segment.pages + segment.count * size, 0, size)
        encoder.write(tree.leaf, segment.pages + segment.count * size)
        summarise_rows(tree, &rows, start, cut, &made.summary)
        segment.count += 1
        start = cut
    return 0
