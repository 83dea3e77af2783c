"""Selectors for spatial conditions. Each serves one thread, as its term has scratch memory."""

cimport cython
from libc.limits cimport INT_MAX, INT_MIN
from libc.stdint cimport uint8_t, uint16_t
from libc.string cimport memset

from ubtree.storage.buffer_pool cimport Pool
from ubtree.storage.page cimport header
from ubtree.storage.slotted cimport MASK_WORDS
from ubtree.storage.stats cimport Counters
from ubtree.trees.selector cimport Node


@cython.final
cdef class SpatialSelector(Selector):
    """Those of the rows of another selector that meet a spatial term."""

    def __init__(self, Selector others not None, SpatialTerm term not None):
        self.others, self.term, self.nothing = others, term, others.nothing
        self.mark = (<SpatialSelector>others).mark + 1 if type(others) is type(self) else INT_MIN
        self.counters = others.counters
        memset(&others.counters, 0, sizeof(Counters))

    cdef Py_ssize_t choose_children(
        self, const uint8_t* page, const Node* node, Node* chosen
    ) noexcept nogil:
        cdef Py_ssize_t count, i
        if node.inside:
            return Selector.choose_children(self, page, node, chosen)
        if others_hold(self, node):
            count = Selector.choose_children(self, page, node, chosen)
            for i in range(count):
                chosen[i].inside = True
        else:
            count = self.others.choose_children(page, node, chosen)
        for i in range(count):
            if chosen[i].inside:
                chosen[i].first_box = self.mark
                chosen[i].inside = not self.lists_all
        return self.term.sift_children(page, chosen, count) if count else 0

    cdef Py_ssize_t choose_rows(
        self, const uint8_t* page, const Node* node, uint16_t* chosen, Pool pool, Counters* counters
    ) except -1 nogil:
        cdef Py_ssize_t count
        if node.inside or others_hold(self, node):
            count = Selector.choose_rows(self, page, node, chosen, pool, counters)
        else:
            count = self.others.choose_rows(page, node, chosen, pool, counters)
        if node.inside or not count:
            return count
        return self.term.sift_rows(page, chosen, count, pool, counters)


cdef inline bint others_hold(SpatialSelector selector, const Node* node) noexcept nogil:
    return selector.others.everything or node.first_box == selector.mark


@cython.final
cdef class AnyOf(Selector):
    """Visits every page, and asks each part about its rows: the last resort of a `Union`.

    The parts must not need to have seen the pages above, as predicates do not.
    """

    cdef list parts

    def __init__(self, list parts not None):
        self.parts = [part for part in parts if not (<Selector?>part).nothing]

    cdef Py_ssize_t choose_rows(
        self, const uint8_t* page, const Node* node, uint16_t* chosen, Pool pool, Counters* counters
    ) except -1 nogil:
        cdef uint8_t wanted[64 * MASK_WORDS]
        cdef Py_ssize_t count = 0, i
        cdef Node own = node[0]
        own.first_box, own.end_box, own.settled = 0, INT_MAX, 0
        memset(wanted, 0, header(page).count)
        with gil:
            for part in self.parts:
                for i in range((<Selector>part).choose_rows(page, &own, chosen, pool, counters)):
                    wanted[chosen[i]] = True
        for i in range(header(page).count):
            chosen[count] = i
            count += wanted[i]
        return count
