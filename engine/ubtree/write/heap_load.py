"""Adding rows to a heap, and keeping its bitmaps and their bins in step.

New bins are learned whenever half the rows are new. That makes the bitmaps anew but moves no row,
unless most row numbers belong to deleted rows by then.
"""

from __future__ import annotations

from collections.abc import Iterator

from ubtree.catalog.definition import Definition
from ubtree.columns.batch import Batch
from ubtree.indexes.geometry_bounds import fill_bounds
from ubtree.indexes.heap import MOST_ROWS, address_after_column
from ubtree.indexes.table_state import TableState
from ubtree.session.transactions import Session
from ubtree.trees.bulk import operations
from ubtree.trees.bulk.bulk_insert import Append
from ubtree.trees.measures import survey
from ubtree.trees.selector import Selector
from ubtree.trees.tree import Root
from ubtree.write.load import Load, LoadResult, Progress, has_same_entries, sorter_for


class HeapLoad(Load):
    """Rows get their numbers, and with those their index entries, only as they are written."""

    def __init__(
        self, session: Session, state: TableState, progress: Progress | None = None
    ) -> None:
        super().__init__(session, state, progress)
        self.sampling = state.plan.learns or state.definition.packing is not None

    def _register(self, start: int) -> None:
        # Long geometries are about to go to overflow pages.
        fill_bounds(self._definition.expanded.columns, self.batch, start)

    def into(
        self, state: TableState, method: str = "auto", fill: float | None = None
    ) -> tuple[TableState, LoadResult]:
        count, numbered = len(self), state.statistics.get("numbered", 0)
        if not (count or self._reviewing) and method != "merge":
            return state, LoadResult(0, 0, 0)
        if state.root.rows + count > MOST_ROWS:
            raise ValueError(f"a table of this kind holds at most {MOST_ROWS:,} rows")
        due = self._is_due(state, method)
        whole = method == "merge" or numbered + count > MOST_ROWS
        whole |= due and state.plan.learns and numbered > 2 * state.root.rows
        old = new = state.definition
        if due or whole:
            state, new = self._relearned(state, whole)
        else:
            if self._is_codebook_due(state):
                state = self._with_fresh_codebook(state)
            state, new = state.changed(state.root, state.added + count), state.definition
        pages = 0
        if whole or not has_same_entries(old, new):
            state, pages = self._emptied(state)
        state = self._with_definition(state, new)
        state, append = self._append(state, fill or state.definition.options.fill)
        updated = append.pages_updated + min(pages, append.pages_created)
        return self._with_packed_values(state), LoadResult(
            count, append.pages_created + append.pages_updated - updated, updated
        )

    def rebuild(self, state: TableState, fill: float) -> TableState:
        return self.into(state, "merge", fill)[0]

    def _relearned(self, state: TableState, anew: bool) -> tuple[TableState, Definition]:
        """The table with its bitmaps left empty, and the definition that it is to get."""
        new, bitmaps = self._with_chosen_packing(state.definition), state.plan.bitmaps
        if bitmaps is None and new.packing is None:
            return state, new
        sample = self._sample_with(state, whole=bitmaps is not None)
        if bitmaps is not None:
            new, (*indexes, root) = new.learned_from(sample), state.auxiliaries
            operations.delete(bitmaps.tree, self._session.writer, root, Selector(), 1.0)
            statistics = {"numbered": state.statistics["numbered"]} if state.statistics else {}
            state = state.but(auxiliaries=[*indexes, Root()], statistics=statistics)
        return self._tuned(state.changed(state.root, 0), new, sample, anew)

    def _emptied(self, state: TableState) -> tuple[TableState, int]:
        """The table's rows join the new ones. Also gives the number of pages that they had."""
        pages = survey(self._session.pool, state.plan.tree, state.root)["data_pages"]
        self._collect(state)
        for tree, root in state.trees()[1:]:
            operations.delete(tree, self._session.writer, root, Selector(), 1.0)
        return TableState(state.blob, state.definition, Root(), 0), pages

    def _append(self, state: TableState, fill: float) -> tuple[TableState, Append]:
        tree, session = state.plan.tree, self._session
        self._statistics = state.statistics
        append = Append(tree, session.writer, fill, self._numbered(state))
        bulk = len(self) >= operations.CLUSTERED_PAGES * tree.leaf.expected_rows
        root = append.apply(state.root, clustered=bulk)
        state = self._with_entries(state.but(root=root, statistics=self._statistics))
        if (bitmaps := state.plan.bitmaps) is not None:
            with sorter_for(session, bitmaps.tree) as records:
                state = bitmaps.follow(session.writer, state, records)
        return state, append

    def _numbered(self, state: TableState) -> Iterator[Batch]:
        done, total = 0, len(self)
        for block in self._clustered(state):
            self._derive_and_index(block, 0)
            yield block
            done += len(block)
            self._report("writing", done, total)

    def _clustered(self, state: TableState) -> Iterator[Batch]:
        cluster = state.definition.cluster
        if cluster is None or len(self) < 2:
            return self.as_they_came()
        tree, lead = cluster
        if lead is None:
            return self.sorted(tree)
        return self.sorted(tree, lambda batch: address_after_column(tree, batch, *lead))
