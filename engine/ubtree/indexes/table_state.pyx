"""The roots of all the trees of a table, with what is known of its rows."""

cimport cython
from libc.math cimport sqrt
from libc.stdint cimport uint64_t

from ubtree.columns.rowset cimport BYTES
from ubtree.native cimport top_bit
from ubtree.storage.slotted cimport Layout
from ubtree.trees.tree cimport KEY_ORDER, Tree


cdef enum:
    TINY_PAGES = 8


@cython.final
@cython.freelist(4)
cdef class TableState:
    """One version of a table. A change makes a new one."""

    def __init__(
        self, blob, definition, Root root not None, int64_t added, auxiliaries=None, statistics=None
    ):
        """Without `auxiliaries`, all are empty."""
        self.blob = blob
        self.definition = definition
        self.plan = None if definition is None else definition.plan
        self.root = root
        self.added = added
        if auxiliaries is None:
            auxiliaries = [Root() for _ in definition.auxiliaries]
        self.auxiliaries = tuple(auxiliaries)
        self.statistics = dict(statistics or ())

    cpdef bint maps_are_due(self, int64_t more) noexcept:
        """Whether half the rows are new, so that they pay for a look at key maps and packing."""
        cdef Layout leaf = self.plan.tree.leaf
        if not (self.plan.learns or leaf.packs and self.root.rows >= <uint64_t>leaf.plain_rows):
            return False
        return self.added + more >= (<int64_t>self.root.rows + more + 1) // 2

    cpdef bint review_is_due(self, int64_t more, int64_t pages_taken) noexcept:
        """Whether a call that adds rows is to look at once, which may mean writing all anew.

        It is if that costs little more than its transaction has, which took so many pages.
        """
        cdef int64_t page_rows = self.plan.tree.leaf.expected_rows
        return self.maps_are_due(more) and (
            <int64_t>self.root.rows <= (TINY_PAGES + 2 * pages_taken) * page_rows + 3 * more
        )

    cdef bint needs_upkeep(self, TableState before) noexcept:
        if self.maps_are_due(0):
            return self.root.rows > 0
        cdef Tree tree = self.plan.tree
        cdef int axis
        for axis in range(tree.dimensions if tree.ordering != KEY_ORDER else 0):
            if tree.axes[axis].storage == BYTES:
                return before is not None and before.added ^ self.added >= text_step(self)
        return False

    @property
    def text_step(self):
        """The rows after which maps of text are extended: a power of two."""
        return text_step(self)

    @property
    def estimated_pages(self):
        return self.root.rows // self.plan.tree.leaf.expected_rows + 1

    def made_due(self):
        return self.changed(self.root, self.root.rows)

    cpdef TableState changed(self, Root root, int64_t added):
        cdef TableState state = TableState.__new__(TableState)
        state.blob, state.definition, state.plan = self.blob, self.definition, self.plan
        state.root, state.added = root, added
        state.auxiliaries, state.statistics = self.auxiliaries, self.statistics
        return state

    def but(self, **fields):
        """A copy in which these arguments of the constructor differ."""
        return TableState(**{
            "blob": self.blob, "definition": self.definition, "root": self.root,
            "added": self.added, "auxiliaries": self.auxiliaries, "statistics": self.statistics,
            **fields,
        })

    def __eq__(self, other):
        """Whether both are one version, loaded or not."""
        return isinstance(other, TableState) and self.root is other.root and (
            (self.blob, self.added, self.auxiliaries, self.statistics)
            == (other.blob, other.added, other.auxiliaries, other.statistics)
        )

    @property
    def is_loaded(self):
        return self.plan is not None

    def unload_from(self, dict tables not None, name):
        """Where `tables` still has this state, put a copy without the definition and the plan."""
        cdef TableState copy = self.changed(self.root, self.added)
        copy.definition = copy.plan = None
        if tables.get(name) is self:
            tables[name] = copy

    def trees(self):
        """Each tree of the table with its root, starting with the one that holds the rows."""
        return [(self.plan.tree, self.root), *zip(self.definition.auxiliaries, self.auxiliaries)]


cdef int64_t text_step(TableState state) noexcept:
    """Less than the rows in the pages that a query for the latest ones reads in any case."""
    cdef double page_rows = state.plan.tree.leaf.expected_rows
    cdef double pages = max(<double>TINY_PAGES, sqrt(state.root.rows / page_rows) / 2)
    return <int64_t>1 << top_bit(<uint64_t>(pages * page_rows))
