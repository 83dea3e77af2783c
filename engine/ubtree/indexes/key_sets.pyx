"""Many unique keys at once: dropping their repeats, and finding the rows that have them.

A batch of keys may have further columns. `places` then says which of its columns are meant.
"""

cimport cython
from libc.stdint cimport uint8_t, uint16_t, uint64_t
from libc.stdlib cimport free
from libc.string cimport memcpy, memset

from ubtree.codecs.bitpack cimport set_bit
from ubtree.columns.batch cimport Batch, batch_like, new_batch
from ubtree.columns.rowset cimport (
    F32,
    F64,
    WIDE,
    Rowset,
    Series,
    Text,
    append_range,
    compare_texts,
)
from ubtree.curves.zorder cimport MAX_AXES
from ubtree.indexes.entries cimport Excerpt, Tally, new_tally
from ubtree.indexes.located cimport located
from ubtree.native cimport resize
from ubtree.storage.buffer_pool cimport Pool
from ubtree.storage.page cimport header
from ubtree.storage.page_rows cimport read_rows
from ubtree.storage.stats cimport Counters
from ubtree.trees.selector cimport Node, Selector
from ubtree.trees.tree cimport KEY_BYTES, Root, Tree

import hashlib


def digest_of(key):
    """Stands for a tuple of stored values, whose zeros are equal, in little memory."""
    exact = [part + 0.0 if isinstance(part, float) else part for part in key]
    return hashlib.blake2b(repr(exact).encode(), digest_size=20).digest()


@cython.final
cdef class Repeats:
    """Goes through keys in the order of `tree`, each followed by the number of its row.

    It sets a bit in `losers` for each row whose key a row with a higher number has too.
    """

    cdef Tree tree
    cdef unsigned char[::1] losers
    cdef uint8_t previous[KEY_BYTES + 16]
    cdef Py_ssize_t previous_length
    cdef uint64_t winner  # so far, of the previous key
    cdef dict winners  # the same by their digests, for keys that tie as far as the tree looks

    def __cinit__(self, Tree tree not None, losers):
        self.tree, self.losers, self.winners = tree, losers, {}

    def distinct(self, Batch block not None, Py_ssize_t limit):
        """The keys that have not come before: those of fewer than `limit` bytes, and the others."""
        cdef Batch whole = batch_like(&block.data), cut = batch_like(&block.data)
        cdef const uint64_t* numbers = <uint64_t*>block.data.series[self.tree.dimensions].values
        cdef uint8_t buffer[KEY_BYTES + 16]
        cdef Py_ssize_t row
        cdef bint is_new
        cdef Text key
        for row in range(block.data.rows):
            key = self.tree.key(&block.data, row, buffer)
            is_new = compare_texts(key, Text(&self.previous[0], self.previous_length)) != 0
            if is_new:
                memcpy(self.previous, buffer, key.length)
                self.previous_length = key.length
                self.winners.clear()
            digest = None
            if key.length >= self.tree.key_bytes:
                digest = digest_of([block.cell(c, row) for c in range(self.tree.dimensions)])
                is_new, self.winner = digest not in self.winners, self.winners.get(digest, 0)
            if is_new:
                self.winner = numbers[row]
                append_range(
                    &whole.data if key.length < limit else &cut.data, &block.data, row, row + 1
                )
            else:
                set_bit(&self.losers[0], min(self.winner, numbers[row]))
                self.winner = max(self.winner, numbers[row])
            if digest is not None:
                self.winners[digest] = self.winner
        return whole, cut


def add_numbered_keys(Batch keys not None, Batch rows not None, columns, uint64_t first):
    """Append these columns of the rows, and their numbers from `first` on."""
    cdef Py_ssize_t start = keys.data.rows, row
    cdef Rowset chosen = view_of(rows, range(len(columns)), columns, len(columns))
    try:
        append_range(&keys.data, &chosen, 0, rows.data.rows)
    finally:
        free(chosen.series)
    for row in range(rows.data.rows):
        (<uint64_t*>keys.data.series[len(columns)].values)[start + row] = first + row


def address_in(Tree tree not None, places, Batch batch not None):
    """Give each row the address that its values at `places` have on the axes of the tree."""
    cdef int columns = tree.leaf.columns + 1
    cdef Rowset view = view_of(
        batch, (*tree.columns, columns - 1), (*places, batch.data.columns - 1), columns
    )
    with nogil:
        tree.address_rows(&view, 0, view.rows)
    free(view.series)


cdef Rowset view_of(Batch batch, targets, sources, int columns) except *:
    """Some series of a batch, in other places. The caller frees `series`."""
    cdef Rowset view = Rowset(NULL, columns, False, batch.data.rows, batch.data.room)
    pairs = list(zip(targets, sources))
    resize(&view.series, columns * sizeof(Series))
    memset(view.series, 0, columns * sizeof(Series))
    for target, source in pairs:
        view.series[<int>target] = batch.data.series[<int>source]
    return view


def rows_with_keys(
    Pool pool not None, Tree tree not None, columns, Batch batch not None, key_places, axis_places
):
    """Selects the rows that have the batch's keys in `columns`. The keys are shorter than a tree
    keeps them, and the batch also has each row's values on the axes."""
    cdef KeyMatch match = KeyMatch.__new__(KeyMatch)
    cdef Batch keys = excerpt_of(pool, batch, key_places)
    unify_zeros(&keys.data)
    match.tree, match.keys = tree, new_tally(keys, 0, keys.data.rows)
    match.found, match.width = batch_like(&keys.data), len(columns)
    for place, column in enumerate(columns):
        match.columns[<int>place] = column
    return located(pool, tree, Root(), excerpt_of(pool, batch, axis_places), None, match)


cdef Batch excerpt_of(Pool pool, Batch batch, places):
    storages = bytes([batch.data.series[<int>place].storage for place in places] + [WIDE])
    cdef Batch excerpt = new_batch(storages)
    Excerpt(places, [<int>KEY_BYTES] * len(places)).take(pool, excerpt, batch, 0)
    return excerpt


cdef void unify_zeros(Rowset* rows) noexcept nogil:
    """The two are one key, but a hash table tells them apart."""
    cdef Py_ssize_t row
    cdef int c
    for c in range(rows.columns):
        if rows.series[c].storage == F64:
            for row in range(rows.rows):
                (<double*>rows.series[c].values)[row] += 0.0
        elif rows.series[c].storage == F32:
            for row in range(rows.rows):
                (<float*>rows.series[c].values)[row] += <float>0


@cython.final
cdef class KeyMatch(Selector):
    """It only judges rows. Another selector has to choose the pages."""

    cdef Tree tree
    cdef Tally keys
    cdef int columns[MAX_AXES]
    cdef int width
    cdef Batch found

    cdef Py_ssize_t choose_rows(
        self, const uint8_t* page, const Node* node, uint16_t* chosen, Pool pool, Counters* counters
    ) except -1 nogil:
        cdef Rowset* found = &self.found.data
        cdef Py_ssize_t count = 0, row
        found.rows = found.spilled = 0
        read_rows(
            self.tree.leaf, found, page, self.columns, self.width, NULL, 0, header(page).count
        )
        if found.spilled:  # in a wide row, even a short text may be
            with gil:
                self.found = excerpt_of(pool, self.found, range(self.width))
            found = &self.found.data
        unify_zeros(found)
        for row in range(found.rows):
            if self.keys.slot_of(found, row).row:
                chosen[count] = row
                count += 1
        return count
