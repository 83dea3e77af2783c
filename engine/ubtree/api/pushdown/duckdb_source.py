"""A table as a source of DuckDB.

From 2.0 on, DuckDB offers its filters to the sources of its private package `duckdb._sources`, and
leaves those that a source accepts wholly to it. Without that package a table is a plain stream.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from ubtree.api.pushdown.filters import (
    Boxes,
    Comparison,
    Filter,
    IsNull,
    Junction,
    Membership,
    Negation,
    Translator,
)
from ubtree.api.pushdown.residual import Residual, where_of
from ubtree.api.pushdown.table_source import TableSource
from ubtree.columns import ColumnType, Schema
from ubtree.columns.base import arrow
from ubtree.columns.batch import Batch
from ubtree.columns.category import value_type
from ubtree.columns.numeric import DecimalType
from ubtree.columns.temporal import TimestampType
from ubtree.interop import exports
from ubtree.interop.arrow_export import ArrowLayout

_INTEGERS = {"int8": "TINYINT", "int16": "SMALLINT", "int32": "INTEGER", "int64": "BIGINT"}
_SQL_TYPES = {
    **_INTEGERS,
    **{f"u{name}": f"U{sql}" for name, sql in _INTEGERS.items()},
    **{"bool": "BOOLEAN", "float32": "FLOAT", "float64": "DOUBLE", "date": "DATE"},
    **{"str": "VARCHAR", "bytes": "BLOB"},
    **{"timestamp[s]": "TIMESTAMP_S", "timestamp[ms]": "TIMESTAMP_MS"},
    **{"timestamp[us]": "TIMESTAMP", **{f"time[{unit}]": "TIME" for unit in ("s", "ms", "us")}},
}
_ZONED = "TIMESTAMP WITH TIME ZONE"
_COMPARISONS = ("=", "!=", "<", "<=", ">", ">=")
_MOST_KEPT = 256


def install(source_of: Callable[[object], TableSource | None]) -> None:
    """Have DuckDB wrap our tables in a source of ours, and all other streams as it did before.

    It has no registry of sources, so this takes the place of its wrapper of plain streams.
    """
    sources: Any = sys.modules.get("duckdb._sources")
    plain: Any = getattr(sources, "ArrowStreamSource", None)
    base: Any = getattr(sources, "ArrowScanSource", None)
    if not (isinstance(plain, type) and plain.__module__.startswith("duckdb.")):
        return  # it is another version, or this is done
    if not all(hasattr(base, method) for method in ("accepts", "stream", "rows")):
        return
    ours = type("TableScanSource", (_Source, base), {})

    def wrapped(cls: type, obj: object) -> Any:
        source = source_of(obj)
        return object.__new__(cls) if source is None else ours(obj, source)

    members = {"__new__": wrapped, "__module__": __name__}
    sources.ArrowStreamSource = type(plain.__name__, (plain,), members)


class _Source:
    """The methods of `duckdb._sources.ArrowScanSource`."""

    def __init__(self, table: Any, source: TableSource) -> None:
        self.obj, self._source = table, source
        self._schema: Any = None
        self._accepted: dict[int, tuple[object, Boxes]] = {}
        self._layouts: dict[tuple[int, ...] | None, ArrowLayout] = {}

    def __arrow_c_schema__(self) -> object:
        """Each statement begins here."""
        self._source.note_caller()
        if (schema := self._source.schema()) is not self._schema:
            self._schema, self._accepted, self._layouts = schema, {}, {}
            self._types = {name: value_type(kind) for name, kind in schema}
        return self._layout(None).arrow_schema.__arrow_c_schema__()

    def rows(self) -> int:
        return len(self.obj)

    def accepts(self, predicate: Any) -> bool:
        if (boxes := self._boxes(predicate)) is not None:
            if len(self._accepted) >= _MOST_KEPT:
                self._accepted.clear()
            self._accepted[id(predicate)] = predicate, boxes
        return boxes is not None

    def stream(self, columns: Sequence[int] | None, filters: Sequence[Any]) -> tuple[object, bool]:
        parts = []
        for predicate in filters:
            _, boxes = self._accepted.pop(id(predicate), None) or (None, self._boxes(predicate))
            if boxes is None:
                raise ValueError("the table has changed since the query was made")
            parts.append(boxes)
        boxes, left_out = Translator(self._types).all_of(parts)
        residual = Residual(self._types, boxes, left_out)
        layout = self._layout(None if columns is None else tuple(columns))
        names = [*layout.schema.names, *sorted(residual.columns.difference(layout.schema.names))]
        scan = self._source.scan(where_of(boxes), names, self._schema)

        def next_batch() -> Batch | None:
            for rows in scan:
                if len(rows := residual.passing(rows)):
                    return rows._batch
            return None

        return layout.stream(next_batch), True

    def _layout(self, columns: tuple[int, ...] | None) -> ArrowLayout:
        if (layout := self._layouts.get(columns)) is None:
            if len(self._layouts) >= _MOST_KEPT:
                self._layouts.clear()
            schema = self._schema if columns is None else self._schema.select(columns)
            layout = self._layouts[columns] = _layout_of(schema)
        return layout

    def _boxes(self, predicate: Any) -> Boxes | None:
        """None unless they hold exactly the rows of the predicate."""
        translator = Translator(self._types)
        try:
            boxes = translator.boxes(self._filter(predicate))
        except (AttributeError, RecursionError):  # a node of a later version, or a huge filter
            return None
        return boxes if translator.exact else None

    def _filter(self, node: Any) -> Filter:
        form = type(node).__name__
        if form == "Binary" and node.op in ("AND", "OR"):
            operands, pending = [], [node]
            while pending:  # a long chain is as deep as it is long
                if type(part := pending.pop()) is type(node) and part.op == node.op:
                    pending += [part.left, part.right]
                else:
                    operands.append(self._filter(part))
            return Junction(node.op == "AND", operands)
        if form == "Unary" and node.op == "NOT":
            return Negation(self._filter(node.operand))
        parts = (node.left if form == "Binary" else node.operand).parts
        if len(parts) != 1 or (kind := self._types.get(name := parts[0])) is None:
            return None
        if form == "Binary" and node.op in _COMPARISONS:
            return Comparison(name, node.op, _value(kind, node.right))
        if form == "In":
            return Membership(name, [_value(kind, each) for each in node.values])
        if form == "Postfix" and node.op in ("IS NULL", "IS NOT NULL"):
            return IsNull(name) if node.op == "IS NULL" else Negation(IsNull(name))
        return None


@lru_cache(maxsize=256)
def _sql_type(kind: ColumnType) -> str | None:
    """What DuckDB makes of a column, if that holds every value exactly and in our order."""
    if isinstance(kind, TimestampType) and kind.zone is not None:
        return None if kind.unit == "ns" else _ZONED
    return str(kind).upper() if str(kind).startswith("decimal(") else _SQL_TYPES.get(str(kind))


def _value(kind: ColumnType, constant: Any) -> Any:
    """None, which no comparison takes, unless the constant is of the column's own type."""
    if constant.type != _sql_type(kind):
        return None
    return np.datetime64(constant.value, "us") if constant.type == _ZONED else constant.value


def _layout_of(schema: Schema) -> ArrowLayout:
    """DuckDB would decode a dictionary, and narrow a short decimal again."""
    pa, schema = arrow(), exports.without_categories(schema)
    fields = exports.arrow_schema(schema)
    for place, (_, kind) in enumerate(schema):
        if type(kind) is DecimalType and hasattr(pa, "decimal64"):
            narrow = fields.field(place).with_type(pa.decimal64(kind.precision, kind.scale))
            fields = fields.set(place, narrow)
    return ArrowLayout(schema, fields)
