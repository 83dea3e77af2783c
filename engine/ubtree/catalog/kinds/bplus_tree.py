"""The B+-tree, `kind="btree"`: rows in the exact order of their indexed columns.

All rows lie in the data pages, and the index pages above hold only separators between them. With
several columns the key is compound: the first column decides, and each later one breaks ties. It
is the baseline of Widhopf-Fenk, "Advanced Concepts and Applications of the UB-Tree".

trees/tree.pyx has its keys and pages, trees/cursor.pyx and query/boxes.pyx search it, and
trees/row_edit.pyx and trees/bulk/ change it. Secondary indexes (indexes/entries.pyx) are such
trees.
"""

from __future__ import annotations

from ubtree.catalog.kinds.kind import Kind, min_fill

BPLUS_TREE = Kind(name="btree", options={"min_fill": min_fill(0.5)})
