"""Adding rows to a table in bulk, and keeping its key maps in step with its data.

The maps are looked at whenever half the rows are new since the last look. If they have drifted,
the table is rewritten under new ones. A load does that only where it costs little more than the
load itself, and else leaves it to `upkeep`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from ubtree.catalog.definition import Definition
from ubtree.catalog.definition_runs import write_definition
from ubtree.codecs.packing import Packing
from ubtree.columns.batch import Batch
from ubtree.columns.vector import Vector
from ubtree.indexes.entries import stored_blocks
from ubtree.indexes.secondary import Entries
from ubtree.indexes.table_state import TableState
from ubtree.session.transactions import Session
from ubtree.storage.overflow import Blob, free_blob
from ubtree.trees.bulk import operations
from ubtree.trees.bulk.bulk_insert import Duplicate
from ubtree.trees.cursor import all_rows
from ubtree.trees.sampling import Sample
from ubtree.trees.selector import Selector
from ubtree.trees.sort.external_sort import BLOCK_BYTES, Sorter
from ubtree.trees.spilling import shorten
from ubtree.trees.ties import TiedPages, are_sorted
from ubtree.trees.tree import Root, Tree
from ubtree.write import growth, tuning
from ubtree.write.row_values import add_row, check_extents
from ubtree.write.uniqueness import duplicate, refuse_long_duplicates, refuse_missing_keys

Progress = Callable[[str, int, int | None], object]
"""Called with the stage, the rows done in it, and their total if that is known."""

Piece = Batch | Sequence[Vector]
"""Some rows with the columns of a table."""

METHODS = ("auto", "incremental", "merge")
LEAST_SORT_MEMORY = 4 << 20
MOST_SORT_MEMORY = 128 << 20
TINY_PAGES = 8  # so small a table may get new maps even in an incremental load
REZONED_PAGES = 256  # a table of up to so many is written anew just for its zone maps
FEW_ROWS = 64  # whose long keys are looked up one by one, rather than all compared


@dataclass(frozen=True)
class LoadResult:
    """What a load did.

    Attributes:
        rows: Those added.
        pages_created: The data pages that the table has gained.
        pages_updated: Those that took the place of old ones.
    """

    rows: int
    pages_created: int
    pages_updated: int


def rows_in(piece: Piece) -> int:
    return len(piece) if isinstance(piece, Batch) else piece[0].rows


def add_piece(batch: Batch, piece: Piece) -> None:
    if isinstance(piece, Batch):
        batch.extend(piece)
    else:
        batch.add(piece)


def store_definition(session: Session, definition: Definition, old: Blob | None) -> Blob:
    if old is not None:
        free_blob(session.writer, old)
    else:
        session.draft.make_room()
    return write_definition(session.writer, definition)


def sort_memory(session: Session) -> int:
    return min(max(session.cache_size // 2, LEAST_SORT_MEMORY), MOST_SORT_MEMORY)


def sorter_for(session: Session, tree: Tree) -> Sorter:
    """For an auxiliary tree, beside the sorter of the rows."""
    sorter = Sorter(tree, sort_memory(session) // 2, session.folder)
    sorter.sampling = False
    return sorter


def entries_for(session: Session, state: TableState, places: Iterable[int] = ()) -> Entries:
    """For the indexes at these places among the table's, or else for all."""
    indexes = dict(enumerate(state.plan.indexes))
    indexes = {place: indexes[place] for place in places or indexes}
    return Entries(session.pool, indexes, sort_memory(session) // 2, session.folder)


def with_entries(
    session: Session, state: TableState, entries: Entries, few: Batch | None = None
) -> TableState:
    """Add the entries of rows that the table has got, which may be in `few`."""
    roots, doubtful = list(state.auxiliaries), []
    for place, index in entries.indexes.items():
        try:
            written = entries.insert(
                session.writer, place, state.plan.indexes[place].tree, roots[place]
            )
        except Duplicate as error:
            key = [error.args[0].cell(column, 0) for column in index.tree.columns]
            raise duplicate(state.definition.schema, index.key_columns, key) from None
        roots[place] = written.root
        doubtful += [index] * written.doubtful
    state = state.but(auxiliaries=roots)
    for index in doubtful:
        refuse_long_duplicates(session.pool, state, index.key_columns, index.tree.key_bytes, few)
    return state


def with_ordered_ties(session: Session, state: TableState) -> TableState:
    """Take out the data pages that a tie spans and add their rows again, unless they are sorted."""
    tree, writer, fill = state.plan.tree, session.writer, state.definition.options.fill
    if not tree.tie_columns or state.root.height < 2:
        return state
    tied = partial(stored_blocks, session.pool, tree, state.root, TiedPages(tree))
    if are_sorted(tree, tied()):
        return state
    with Sorter(tree, sort_memory(session), session.folder) as rows:
        for block in tied():
            rows.batch.extend(block)
            rows.added()
        root = operations.delete(tree, writer, state.root, TiedPages(tree), fill, moving=True)
        root = operations.add(tree, writer, root, rows, fill, "auto", lambda _: None).root
    return state.changed(root, state.added)


def has_same_entries(old: Definition, new: Definition) -> bool:
    """Whether the index pages of the one's tree can stand in the other's."""
    if old.packing is None or new.packing is None:
        return old.packing is new.packing
    return old.packing.entry_form == new.packing.entry_form


class Load(Sorter):
    """The rows of one call on their way into a table, inside that call's transaction."""

    def __init__(
        self, session: Session, state: TableState, progress: Progress | None = None
    ) -> None:
        definition, indexes = state.definition, state.plan.indexes
        super().__init__(definition.sampled_tree, sort_memory(session), session.folder)
        self._session = session
        self._definition = definition
        self._reviewing = False
        self._head_start = 0
        self._compress: bool | None = None
        self._progress = progress
        self._long_rows = 0
        self._statistics = state.statistics
        self._remeasuring = False  # whether the statistics start afresh, and so forget deleted rows
        self._entries = self.enter_context(entries_for(session, state)) if indexes else None
        self._few = Batch(self._storages) if definition.unique_columns else None

    def add_vectors(self, pieces: Iterable[Piece], first: int = 0) -> None:
        """Errors call the load's first row by the number `first`."""
        for piece in pieces:
            start, number = len(self.batch), first + len(self)
            self.expect(rows_in(piece))
            add_piece(self.batch, piece)
            del piece  # the caller's batch is free before the next is made
            check_extents(self._definition.plan, self.batch, start, number)
            self._admit(start, number)
            self._report("reading", len(self), None)

    def add_row(self, row: Any) -> None:
        add_row(self._definition.plan, self.batch, row, 0)
        self._admit(0, 0)

    def _admit(self, start: int, number: int) -> None:
        refuse_missing_keys(self._definition, self.batch, start, number)
        self._register(start)
        if len(self) > FEW_ROWS or self.batch.nbytes > BLOCK_BYTES:
            self._few = None
        if self._few is not None:
            self._few.extend(self.batch, start)
        self._long_rows += shorten(self._definition.tree, self._session.writer, self.batch, start)
        self.added()

    def _register(self, start: int) -> None:
        self._derive_and_index(self.batch, start)

    def _derive_and_index(self, rows: Batch, start: int) -> None:
        if (deriver := self._definition.plan.deriver) is not None:
            self._statistics = deriver.derive(rows, start, self._statistics)
        if self._entries is not None:
            self._entries.add(rows, start)

    def into(
        self, state: TableState, method: str = "auto", fill: float | None = None
    ) -> tuple[TableState, LoadResult]:
        count = len(self)
        fill = fill or state.definition.options.fill
        if not (count or self._reviewing) and method != "merge":
            return state, LoadResult(0, 0, 0)
        added = state.added + count
        if self._is_due(state, method):
            state = self._with_fresh_maps(state, insist=False)
            added = self._head_start
        elif self._is_codebook_due(state):
            state = self._with_fresh_codebook(state)
        state, written = self._write(state, fill, method, added)
        state = self._with_packed_values(state)
        return state, LoadResult(count, written.pages_created, written.pages_updated)

    def review(self, state: TableState) -> TableState:
        """Look at the table's maps and packing now, with no new rows."""
        self._reviewing = True
        return self.into(state)[0]

    def _with_packed_values(self, state: TableState) -> TableState:
        """Its own long values may have been too few to fill their overflow pages."""
        if not 0 < self._long_rows < FEW_ROWS:
            return state
        tree, writer = state.plan.tree, self._session.writer
        return state.but(root=operations.pack_values(tree, writer, state.root))

    def _is_due(self, state: TableState, method: str) -> bool:
        if not state.root.rows or self._reviewing:
            return True
        if method == "merge":
            return state.maps_are_due(len(self))
        if method == "incremental" and state.estimated_pages > TINY_PAGES:
            return False
        taken = self._session.writer.space.pages_taken
        return state.review_is_due(len(self), taken) and growth.has_room_to_copy(
            self._session, state
        )

    def _is_codebook_due(self, state: TableState) -> bool:
        """While the key maps are left due, it looks each time that their rows double."""
        doubles = (state.added + len(self)).bit_length() > state.added.bit_length()
        return doubles and state.maps_are_due(len(self)) and state.plan.tree.packing is not None

    def _with_fresh_codebook(self, state: TableState) -> TableState:
        in_use, rows = tuning.generations_of(self._session, state), state.root.rows + len(self)
        sample = self._sample_with(state, whole=False)
        new = tuning.tuned(state.definition, sample, rows, in_use, with_zones=False, growing=True)
        return self._with_definition(state, new)

    def compress(self, on: bool) -> None:
        """Say whether `rebuild` is to give the table packed pages or plain ones."""
        self._compress = on

    def rebuild(self, state: TableState, fill: float) -> TableState:
        """Write the whole table anew, under the best maps for it."""
        self._remeasuring = state.definition.options.measures
        if state.plan.tree.ordered and not state.definition.learns:  # its rows are not sorted anew
            state = with_ordered_ties(self._session, state)
        return self._write(self._with_fresh_maps(state, insist=True), fill, "merge", 0)[0]

    def _with_fresh_maps(self, state: TableState, insist: bool) -> TableState:
        """If the maps or the form of the entries change, the table's rows join the new ones and
        its tree is left empty."""
        old = state.definition
        new = self._with_chosen_packing(old)
        if not old.learns and new is old and old.packing is None:
            return state
        sample, moves = self._sample_with(state, whole=old.learns), False
        if old.learns:
            rows = state.root.rows + len(self)
            learned, self._head_start = growth.learned_ahead(state, new, sample, rows)
            learned = new.learned_from(sample) if insist else learned
            moves = not state.root.rows or insist or old.has_drifted_from(learned)
            new = learned if moves else new
        state, new = self._tuned(state, new, sample, anew=moves or insist)
        if moves or not has_same_entries(old, new):
            self._collect(state)
            state = state.but(root=Root(), added=0)
        return self._with_definition(state, new)

    def _with_chosen_packing(self, definition: Definition) -> Definition:
        if self._compress in (None, definition.packing is not None):
            return definition
        return replace(definition, packing=Packing() if self._compress else None)

    def _tuned(
        self, state: TableState, new: Definition, sample: Sample, anew: bool
    ) -> tuple[TableState, Definition]:
        """With `anew`, all the table's rows are about to be written."""
        if new.packing is None:
            return state, new
        state = tuning.with_free_generation(self._session, state)
        in_use, rows = tuning.generations_of(self._session, state), state.root.rows + len(self)
        is_small = state.root.rows <= REZONED_PAGES * state.plan.tree.leaf.expected_rows
        growing = bool(state.root.rows and len(self))
        return state, tuning.tuned(new, sample, rows, in_use, anew or is_small, growing)

    def _with_definition(self, state: TableState, new: Definition) -> TableState:
        if new is state.definition:
            return state
        roots = list(state.auxiliaries)
        if (new.packing is None) != (state.definition.packing is None):
            for place, index in enumerate(state.plan.indexes):
                roots[place] = self._moved(index.tree, roots[place], new.plan.indexes[place].tree)
        blob = store_definition(self._session, new, state.blob)
        return state.but(blob=blob, definition=new, auxiliaries=roots)

    def _moved(self, old: Tree, root: Root, new: Tree) -> Root:
        """The entries of an index, in a tree of another form."""
        session = self._session
        with sorter_for(session, new) as entries:
            for block in stored_blocks(session.pool, old, root):
                entries.batch.extend(block)
                entries.added()
            operations.delete(old, session.writer, root, Selector(), 1.0)
            fill = operations.DEFAULT_FILL
            return operations.add(new, session.writer, Root(), entries, fill, "auto", bool).root

    def _sample_with(self, state: TableState, whole: bool) -> Sample:
        """Unless `whole`, of the table only some pages are read."""
        sample = self.sample()
        self.sampling = False
        return tuning.sample_of(self._session, state, sample, None if whole else 0)

    def _collect(self, state: TableState) -> None:
        """Take the rows out of their tree, with their overflow pages."""
        session, tree = self._session, state.plan.tree
        cursor, before = all_rows(session.pool, tree, state.root), len(self)
        deriver = state.plan.deriver if self._remeasuring else None
        if deriver is not None:
            self._statistics = {}
        start = len(self.batch)
        while cursor.read_stored(self.batch, BLOCK_BYTES):
            if deriver is not None:
                self._statistics = deriver.derive(self.batch, start, self._statistics)
            self.added()
            start = len(self.batch)
            self._report("collecting", len(self) - before, state.root.rows)
        operations.delete(tree, session.writer, state.root, Selector(), 1.0, moving=True)

    def _write(
        self, state: TableState, fill: float, method: str, added: int
    ) -> tuple[TableState, operations.Written]:
        tree, total = state.plan.tree, len(self)
        try:
            written = operations.add(
                tree, self._session.writer, state.root, self, fill, method,
                lambda done: self._report("writing", done, total),
            )  # fmt: skip
        except Duplicate as error:
            columns = state.definition.columns
            key = [error.args[0].cell(column, 0) for column in columns]
            raise duplicate(state.definition.schema, columns, key) from None
        state = state.changed(written.root, added)
        if self._statistics is not state.statistics:
            state = state.but(statistics=self._statistics)
        state = self._with_entries(state)
        if written.doubtful:
            columns = state.definition.columns
            refuse_long_duplicates(self._session.pool, state, columns, tree.key_bytes, self._few)
        return state, written

    def _with_entries(self, state: TableState) -> TableState:
        if self._entries is None:
            return state
        return with_entries(self._session, state, self._entries, self._few)

    def _report(self, stage: str, done: int, total: int | None) -> None:
        if self._progress is not None:
            self._progress(stage, done, total)
