"""The calls of a table that tell what a query would cost."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from ubtree.catalog import TableState
from ubtree.columns.schema import listing
from ubtree.options import check_choice
from ubtree.query.conditions import Where
from ubtree.table_core import TableCore

if TYPE_CHECKING:
    from ubtree.cost.models import Statistics

_COUNTED = "Pages counted in the index"
_SAMPLED = "Pages estimated from a sample of the index"
_AUTHORS = {
    "markl": "By the formula of Markl and Bayer",
    "tss": "By the formula of Theodoridis, Stefanakis and Sellis",
    "erf": "By the formula of Tao and Papadias",
}


@dataclass(frozen=True)
class Explanation:
    """The rows that a call is expected to give, and the pages that it would ask for."""

    rows: int
    data_reads: int
    index_reads: int
    method: str
    """How the figures came about, in words."""
    notes: tuple[str, ...] = ()
    """What they leave out."""

    def __str__(self) -> str:
        figures = {"rows": self.rows, "data reads": self.data_reads, "index reads": self.index_reads}
        width = len(f"{max(figures.values()):,}")
        lines = [f"  {name:<11}  {figure:>{width},}" for name, figure in figures.items()]
        return "\n".join([self.method, *lines, *self.notes])


class Explaining(TableCore):
    """The cost package is imported only here, so that `import ubtree` stays quick."""

    _kept: Statistics | None = None

    def explain(self, where: Where | None = None, *, model: str | None = None) -> Explanation:
        """What `query(where)` would give and read. No data page is read to find out.

        By default the index is walked. `model` is "markl", "tss" or "erf" for the formula of a
        paper alone; one that does not apply to the table or the condition raises ValueError.
        """
        from ubtree.cost.estimate import Estimate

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
        if estimate.overflow:
            notes.append("Long values add overflow pages, if their columns are asked for.")
        method = _SAMPLED if estimate.sampled else _COUNTED
        return _rounded(estimate.rows, estimate.data_pages, estimate.index_pages, method, notes)

    def _statistics(self, state: TableState, model: str) -> Statistics:
        """Kept until the table changes."""
        from ubtree.cost.models import Statistics

        boxes = check_choice("model", model, tuple(_AUTHORS)) != "markl"
        kept = self._kept
        if kept is None or kept.state is not state or kept.with_boxes != boxes:
            kept = self._kept = Statistics(self._session.pool, state, model)
        return kept


def _rounded(rows: float, data: float, index: float, method: str, notes: list[str]) -> Explanation:
    return Explanation(round(rows), round(data), round(index), method, tuple(notes))


def _unweighed(state: TableState, where: Where | None) -> list[str]:
    from ubtree.cost.estimate import unindexed_columns

    return _about_columns(state, unindexed_columns(state.plan, where))


def _about_columns(state: TableState, columns: list[int]) -> list[str]:
    if not columns:
        return []
    names = listing([state.definition.schema.names[column] for column in columns])
    return [f"There may be far fewer rows: the index cannot judge the condition on {names}."]
