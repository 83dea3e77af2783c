"""An aggregate: each output from the index, from running totals, or from its sorted column."""

from __future__ import annotations

from collections.abc import Generator, Mapping, Sequence
from contextlib import ExitStack, closing
from functools import partial
from typing import Any

from ubtree.columns import Column, Schema
from ubtree.columns.base import build_vector
from ubtree.columns.vector import Storage, Vector
from ubtree.indexes.access_paths import select
from ubtree.indexes.table_state import TableState
from ubtree.query.aggregate import aggregate
from ubtree.query.conditions import Range, Where
from ubtree.query.in_order import OrderedReader, read_in_order
from ubtree.query.outputs import Output, output_of
from ubtree.query.plan import Plan
from ubtree.query.reading import Reader
from ubtree.query.rows import Rows, rows_of
from ubtree.query.slices import Slicer
from ubtree.query.statistics import statistic_for, stretches
from ubtree.query.where import predicate_of
from ubtree.session.transactions import Session
from ubtree.storage.stats import Stats
from ubtree.trees.tree import Ordering
from ubtree.write.load import sort_memory


class Aggregation:
    """Make and run it inside its session."""

    def __init__(self, session: Session, state: TableState, where: Any, by: Sequence[str]) -> None:
        self._session, self._state, self._where, self._by = session, state, where, by
        self._results: dict[str, Vector] = {}
        self._stats: list[Stats] = []

    def run(self, outputs: list[Output]) -> Rows:
        statistics = [each for each in outputs if statistic_for(each)]
        totals = [each for each in outputs if not statistic_for(each)]
        if not (statistics or self._by):
            totals = self._take_extremes(totals)
        if not (statistics or self._results):
            return self._totals(totals)
        keys = list(self._state.plan.project(self._by).schema)
        if statistics:
            self._take_statistics(statistics, totals)
        elif totals:
            self._take(totals)
        schema = Schema([*keys, *(Column(each.name, each.type) for each in outputs)])
        stats = sum(self._stats[1:], self._stats[0])
        return rows_of(schema, [self._results[name] for name in schema.names], stats)

    def _totals(self, outputs: list[Output]) -> Rows:
        state, pool, where = self._state, self._session.pool, self._where
        if not self._by and (present := _counted_rows(where, outputs)) is not None:
            where, outputs = present, [each._replace(column=None) for each in outputs]
        selector = select(pool, state, where)
        return aggregate(pool, state.plan, state.root, selector, self._by, outputs)

    def _take(self, outputs: list[Output]) -> None:
        rows = self._totals(outputs)
        self._results.update(zip(rows.columns, rows._vectors(), strict=True))
        self._stats.append(rows.stats)

    def _take_statistics(self, outputs: list[Output], totals: list[Output]) -> None:
        columns = list(dict.fromkeys(each.column for each in outputs))
        taken = {*self._by, *(each.name for each in (*outputs, *totals))}
        names = (name for number in range(2**31) if (name := f"count {number}") not in taken)
        counting = partial(output_of, self._state.definition.type_of)
        counts = {column: counting(next(names), (column, "count")) for column in [None, *columns]}
        self._take([*totals, *counts.values()])
        found = {column: self._results[each.name].values for column, each in counts.items()}
        for column in columns:
            wanted = [each for each in outputs if each.column == column]
            statistics = [
                kind(each, found[column]) for each in wanted if (kind := statistic_for(each))
            ]
            is_sorted = any(each.needs_order for each in statistics)
            with closing(self._column(str(column), is_sorted)) as vectors:
                for stretch in stretches(vectors, found[None]):
                    for statistic in statistics:
                        statistic.add(stretch)
            self._results.update((each.output.name, each.result()) for each in statistics)

    def _column(self, name: str, is_sorted: bool) -> Generator[Vector, None, None]:
        """Its vectors, in the order of the groups."""
        session, state = self._session, self._state
        selector = select(session.pool, state, self._where)
        source = session.pool, state.plan, state.root, selector, state.plan.project(name)
        order = [(key, False) for key in dict.fromkeys([*self._by, *[name] * is_sorted])]
        with ExitStack() as stack:
            reader: Reader | OrderedReader
            if order:
                slicer = Slicer(*source, order, None, sort_memory(session))
                reader = stack.enter_context(closing(OrderedReader(slicer, session.folder)))
            else:
                reader = Reader(*source)
            for rows in reader:
                yield rows._vectors()[0]
            self._stats.append(reader.stats)

    def _take_extremes(self, outputs: list[Output]) -> list[Output]:
        """Returns the outputs that remain. If any needs all the rows read, all do remain."""
        extremes = [each for each in outputs if each.function in ("min", "max")]
        others = [each for each in outputs if each not in extremes]
        sweeps = [self._sweep(each) for each in extremes]
        if not all(sweeps) or (others and not self._are_counted_unread(others)):
            return outputs
        for done, (output, sweep) in enumerate(zip(extremes, sweeps, strict=True), 1):
            rows = read_in_order(sweep())
            [value] = next(rows._stored(), [None])
            if isinstance(value, float):
                value = value + 0.0 if value == value else None
            self._results[output.name] = build_vector(output.type.storage, [value])
            self._stats.append(rows.stats)
            if 2 * rows.stats.rows_examined > self._state.root.rows:  # one pass serves all the rest
                return extremes[done:] + others
        return others

    def _sweep(self, output: Output) -> Any:
        """What makes a slicer of the first row along the column, if a tree has it as an axis."""
        pool, state, name = self._session.pool, self._state, str(output.column)
        plan, order = state.plan, [(name, output.function == "max")]
        if output.type.ranks or state.root.height < 2:
            return None
        column, tree = plan.all_columns.schema.position(name), plan.tree
        if column in (tree.columns[:1] if tree.ordering == Ordering.KEY_ORDER else tree.columns):
            return lambda: Slicer(
                pool, plan, state.root, select(pool, state, self._where), plan.project(name),
                order, 1, None,
            )  # fmt: skip
        # A secondary index has no other column to test, and only the start of a long text.
        if not self._names_only({name}) or output.type.storage is Storage.BYTES:
            return None
        for index, root in zip(plan.indexes, state.auxiliaries, strict=False):
            if index.key_columns[0] == column:
                own = Plan(plan.project(name).schema, index.tree, [(name, 0, 0, False)])
                source = pool, own, root, predicate_of(own, self._where), own.all_columns
                return partial(Slicer, *source, order, 1, None)
        return None

    def _are_counted_unread(self, outputs: list[Output]) -> bool:
        plan = self._state.plan
        axes = {*plan.side_names, *(plan.all_columns.names[at] for at in plan.key_columns)}
        return self._names_only(axes) and all(
            each.function == "count" and each.column is None for each in outputs
        )

    def _names_only(self, names: set[str]) -> bool:
        return all(isinstance(box, Mapping) and box.keys() <= names for box in _boxes(self._where))


def _boxes(where: Any) -> list[Any]:
    return where if isinstance(where, list) else [{} if where is None else where]


def _counted_rows(where: Any, outputs: list[Output]) -> Where | None:
    """If all outputs count the values of one column: the rows with one, which the index counts."""
    column = outputs[0].column
    if column is None or any((each.column, each.function) != (column, "count") for each in outputs):
        return None
    anything = (None, None)
    if all(
        isinstance(box, dict) and isinstance(box.get(column, anything), tuple | Range)
        for box in _boxes(where)
    ):
        return [{column: anything, **box} for box in _boxes(where)]
    return None
