"""The calls of a table that tell what a query would cost."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ubtree.api.table_core import TableCore
from ubtree.columns.base import ColumnType, brief
from ubtree.columns.schema import listing
from ubtree.indexes.access_paths import is_spatial
from ubtree.indexes.table_state import TableState
from ubtree.interop.arguments import check_choice
from ubtree.query.conditions import Where

if TYPE_CHECKING:
    from ubtree.estimates.models import Statistics

_COUNTED = "Pages counted in the index"
_SAMPLED = "Pages estimated from a sample of the index"
_AUTHORS = {
    "markl": "By the formula of Markl and Bayer",
    "tss": "By the formula of Theodoridis, Stefanakis and Sellis",
    "erf": "By the formula of Tao and Papadias",
}


@dataclass(frozen=True)
class Explanation:
    """What a call is expected to give and to read.

    Attributes:
        rows: Those of the result, or the pairs of a join.
        data_reads: The data pages that it would ask for.
        index_reads: The same for index pages.
        method: How the figures came about, in words.
        notes: What they leave out.
    """

    rows: int
    data_reads: float
    index_reads: float
    method: str
    notes: tuple[str, ...] = ()

    def __str__(self) -> str:
        figures = {
            "rows": self.rows,
            "data reads": self.data_reads,
            "index reads": self.index_reads,
        }
        shown = {name: f"{figure:,.1f}".removesuffix(".0") for name, figure in figures.items()}
        width = max(map(len, shown.values()))
        lines = [f"  {name:<11}  {figure:>{width}}" for name, figure in shown.items()]
        return "\n".join([self.method, *lines, *self.notes])


class Explaining(TableCore):
    """The cost package is imported only here, so that `import ubtree` stays quick."""

    _kept: Statistics | None = None

    def explain(self, where: Where | None = None, *, model: str | None = None) -> Explanation:
        """What `query(where)` would give and read, found from index pages.

        Args:
            where: As for `query`, with the same errors.
            model: "markl", "tss" or "erf" for the formula of one paper (docs/cost.md). By default
                the index is walked.

        Returns:
            An `Explanation`, which prints as a small table.

        Raises:
            ValueError: The model does not apply to the table or the condition.

        Example:
            >>> trips.explain({"day": 1}).data_reads
            1.0
        """
        from ubtree.estimates.query_estimate import Estimate

        with self._session as catalog:
            state = catalog.state(self.name)
            if model is not None:
                figures = self._statistics(state, model).selection(model, where)
                return _rounded(*figures, _AUTHORS[model], _unweighed(state, where))
            estimate = Estimate(self._session.pool, state, where)
        notes = _about_columns(state, estimate.blind_columns())
        if estimate.selector_reads:
            notes.append(
                f"Of the index reads, {estimate.selector_reads:,} are in secondary indexes or "
                "bitmaps, which were searched for this estimate."
            )
        if is_spatial(state, where):
            notes.append("The rows of a spatial condition are judged by bounding boxes alone.")
        if estimate.overflow:
            notes.append("Long values add overflow pages, if their columns are asked for.")
        method = _SAMPLED if estimate.sampled else _COUNTED
        return _rounded(estimate.rows, estimate.data_pages, estimate.index_pages, method, notes)

    def explain_join(
        self, other: Explaining, *, distance: Any = 0, model: str | None = None
    ) -> Explanation:
        """The pairs that `join` would give, and its reads in both tables together.

        No data page is read. `model` is "tss" or "erf", for two tables of kind "rstar".
        """
        from ubtree.estimates import models
        from ubtree.estimates.entry_boxes import Outline
        from ubtree.estimates.join_estimate import JoinEstimate
        from ubtree.query.proximity.pairing import terms_of

        if not isinstance(other, Explaining):
            raise TypeError(f"a table is joined with a table, not with {brief(other)}")
        with self._session as own, other._session as others:
            tables = [(self, own.state(self.name)), (other, others.state(other.name))]
            left, right = (_sides(state) for _, state in tables)
            reach = terms_of(left, right, distance).distance
            tables.sort(key=lambda table: table[1].root.rows)  # the smaller is the outer one
            if model is not None:
                if model == "markl":
                    raise ValueError("the model 'markl' does not apply to a join")
                outer, inner = (table._statistics(state, model) for table, state in tables)
                return _rounded(*models.join(outer, inner, model, reach), _AUTHORS[model], [])
            first, second = (
                Outline.of_root(table._session.pool, state.plan, state.root)
                for table, state in tables
            )
            estimate = JoinEstimate(first, second, reach)
        notes = []
        if estimate.rows and estimate.blind.any():
            notes.append("There may be far fewer pairs: the indexes cannot judge every dimension.")
        if estimate.rows and first.level != second.level:
            notes.append("There may be fewer reads, since the trees differ in height.")
        method = _SAMPLED if estimate.sampled else _COUNTED
        return _rounded(estimate.rows, estimate.data_reads, estimate.index_reads, method, notes)

    def _statistics(self, state: TableState, model: str) -> Statistics:
        """Kept until the table changes."""
        from ubtree.estimates.models import Statistics

        boxes = check_choice("model", model, tuple(_AUTHORS)) != "markl"
        kept = self._kept
        if kept is None or kept.state is not state or kept.with_boxes != boxes:
            kept = self._kept = Statistics(self._session.pool, state, model)
        return kept


def _sides(state: TableState) -> list[tuple[str, ColumnType]]:
    definition = state.definition
    types = [definition.schema[side[0]].type for side in definition.sides]
    return list(zip(definition.index, types, strict=True))


def _rounded(rows: float, data: float, index: float, method: str, notes: list[str]) -> Explanation:
    return Explanation(
        round(rows), round(float(data), 2), round(float(index), 2), method, tuple(notes)
    )


def _unweighed(state: TableState, where: Where | None) -> list[str]:
    from ubtree.estimates.query_estimate import unindexed_columns

    return _about_columns(state, unindexed_columns(state.plan, where))


def _about_columns(state: TableState, columns: list[int]) -> list[str]:
    known = state.definition.schema.names  # a tree may have further columns of its own
    if not (named := [known[column] for column in columns if column < len(known)]):
        return []
    names = listing(named)
    notes = [f"There may be far fewer rows: the index cannot judge the condition on {names}."]
    if zoned := [known[column] for column in columns if column in state.plan.tree.zone_columns]:
        notes.append(f"Pages are left out by their bounds of {listing(zoned)}.")
    return notes
