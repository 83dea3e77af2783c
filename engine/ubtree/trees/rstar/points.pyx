"""Keeping an R*-tree's pages of one point in the order of its tie columns.

In every index page, the entries whose box is the same point form a run: from left to right, their
rows rise. A page of a run splits into two neighbours. Any other subtree joins a run only where it
fits between two entries, and is otherwise taken apart.
"""

from ubtree.columns.rowset cimport Text, append_range, compare_texts
from ubtree.storage.page cimport header
from ubtree.trees.rstar.items cimport fewest, summarise_item
from ubtree.trees.ties cimport (
    Run,
    count_up_to,
    greatest_key,
    is_point,
    is_point_entry,
    least_key,
    run_at,
    same_box,
    text_of,
)
from ubtree.trees.tree cimport children


cdef Py_ssize_t place_in_run(
    Prober prober, const uint8_t* page, const Summary* point, Span* span
) except -1 nogil:
    cdef int level = header(page).level
    cdef Text nothing = Text(NULL, 0)
    cdef Py_ssize_t before
    cdef SortKey key
    cdef Run run
    run_at(<Tree>prober.tree, page, point, &run)
    if not run.count:
        return NO_RUN
    if not span.known:
        read_span(prober, span)
    if not span.level:
        return run.entries[count_up_to(prober, page, &run, 1, nothing, text_of(&span.least)) - 1]
    before = count_up_to(prober, page, &run, 0, nothing, text_of(&span.least))
    if before < run.count:
        least_key(prober, &children(page)[run.entries[before]], level - 1, nothing, &key)
        if compare_texts(text_of(&span.greatest), text_of(&key)) > 0:
            return OVERLAPS
    if not before:
        return run.entries[0]
    if level > span.level:
        return run.entries[before - 1]
    greatest_key(prober, &children(page)[run.entries[before - 1]], level - 1, &key)
    if compare_texts(text_of(&key), text_of(&span.least)) > 0:
        return OVERLAPS
    return run.entries[before - 1] + 1


cdef int read_span(Prober prober, Span* span) except -1 nogil:
    cdef const Ref* ref
    if span.level:
        ref = child_of(span.items, span.item)
        least_key(prober, ref, span.level - 1, Text(NULL, 0), &span.least)
        greatest_key(prober, ref, span.level - 1, &span.greatest)
    else:
        span.least.length = (<Tree>prober.tree).sort_key(
            span.items, span.item, span.least.bytes
        ).length
    span.known = True
    return 0


cdef bint are_tied(Tree tree, const Rowset* items, int level) noexcept nogil:
    cdef Summary first, other
    cdef Py_ssize_t item
    if not (tree.tie_count and items.rows):
        return False
    summarise_item(tree, items, level, 0, &first)
    for item in range(1, items.rows):
        summarise_item(tree, items, level, item, &other)
        if not same_box(tree, &first, &other):
            return False
    return is_point(tree, &first)


cdef bint has_points(Tree tree, const uint8_t* page) noexcept nogil:
    cdef Py_ssize_t entry
    for entry in range(header(page).count):
        if is_point_entry(tree, page, entry):
            return True
    return False


cdef int part_strays(
    Tree tree, const uint8_t* parent, Py_ssize_t entry, const Rowset* items, Rowset* kept,
    Rowset* strays,
) except -1 nogil:
    cdef int level = header(parent).level - 1
    cdef Py_ssize_t item
    cdef Summary summary
    cdef bint is_stray
    cdef Run run
    for item in range(items.rows):
        summarise_item(tree, items, level, item, &summary)
        is_stray = is_point(tree, &summary) and items.rows - strays.rows > fewest(level)
        if is_stray:
            run_at(tree, parent, &summary, &run)
            is_stray = run.count > 1 or (run.count == 1 and run.entries[0] != entry)
        append_range(strays if is_stray else kept, items, item, item + 1)
    return 0
