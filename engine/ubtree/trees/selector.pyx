"""What a walk of a tree asks of a condition, so that queries and deletes prune alike."""

from libc.limits cimport INT_MAX

from ubtree.native cimport ADDRESS_MAX
from ubtree.storage.page cimport header
from ubtree.trees.tree cimport children, first_at, has_separators, rows_at, tail_at


cdef class Selector:
    def __init__(self):
        self.everything = self.shareable = True

    cdef Py_ssize_t choose_children(
        self, const uint8_t* page, const Node* node, Node* chosen
    ) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(header(page).count):
            chosen[i] = child_node(page, node, i)
        return header(page).count

    cdef Py_ssize_t choose_rows(
        self, const uint8_t* page, const Node* node, uint16_t* chosen, Pool pool, Counters* counters
    ) except -1 nogil:
        cdef Py_ssize_t i
        for i in range(header(page).count):
            chosen[i] = i
        return header(page).count

    cdef bint is_spent(self, const Node* node) noexcept nogil:
        return False


cdef Node root_node(Root root, Selector selector) noexcept nogil:
    cdef Node node = Node(root.ref, 0, root.rows, root.height - 1, 0, 0, INT_MAX, False, 0)
    node.upper = ADDRESS_MAX
    node.inside = selector.everything
    return node


cdef Node child_node(const uint8_t* page, const Node* parent, Py_ssize_t entry) noexcept nogil:
    cdef Node node = parent[0]
    node.ref = children(page)[entry]
    node.rows = rows_at(page, entry)
    node.level -= 1
    node.entry = entry
    if entry + 1 < header(page).count and has_separators(page):
        node.upper = first_at(page, entry + 1)
        if not tail_at(page, entry + 1).length:
            node.upper -= 1
    return node
