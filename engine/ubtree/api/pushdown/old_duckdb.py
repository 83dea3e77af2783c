"""A table as a plain stream for DuckDB before 2.0.

That keeps the schema of the first stream, and has pyarrow filter the rows of all later ones. To
pyarrow, NaN is not above all numbers and -0.0 is in no list, as they are in SQL, and it gets
constants without their nanoseconds.
"""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from ubtree.api.scan import Scan
from ubtree.columns import Column, Schema
from ubtree.columns.base import arrow, brief
from ubtree.columns.batch import Batch
from ubtree.columns.category import value_type
from ubtree.columns.strings import TextType
from ubtree.columns.vector import Vector
from ubtree.interop import exports
from ubtree.query.rows import Rows


def is_in_use() -> bool:
    return str(getattr(sys.modules.get("duckdb"), "__version__", "")).startswith(("0.", "1."))


class _TextViews(TextType):
    def arrow_type(self) -> Any:
        return arrow().string_view()

    def to_arrow(self, vector: Vector) -> Any:
        return TextType().to_arrow(vector).cast(self.arrow_type())


class Streams:
    """All of one schema. `suspects` are the table's rows, with its `suspect_columns`.

    pyarrow cannot filter views of text, so with one such column DuckDB does all filtering itself.
    Only a table that needs it gets one, since DuckDB 1.5 then fails on some long lists.
    """

    def __init__(self, schema: Schema, suspects: Iterable[Rows]) -> None:
        self._table_schema, self._watched = schema, suspect_columns(schema)
        columns = list(exports.without_categories(schema))
        text = next((at for at, each in enumerate(columns) if type(each.type) is TextType), None)
        if text is not None and any(_is_misjudged(v) for rows in suspects for v in rows._vectors()):
            columns[text], self._watched = Column(columns[text].name, _TextViews()), []
        self._layout = exports.layout_of(Schema(columns))

    def stream(self, scan: Scan) -> object:
        schema, next_batch = self._table_schema, scan._batches()
        if scan._table_schema != schema:
            raise ValueError("the table's columns have changed; register a new db[name]")

        def watched() -> Batch | None:
            if (batch := next_batch()) is None:
                return None
            for name in self._watched:
                if _is_misjudged(batch.vector(schema.position(name))):
                    warnings.warn(
                        f"column {brief(name)} holds NaN, -0.0 or nanoseconds, which a filter of "
                        "DuckDB before 2.0 may misjudge; upgrade DuckDB",
                        RuntimeWarning,
                        stacklevel=1,
                    )
            return batch

        return exports.arrow_stream(self._layout, watched)


def suspect_columns(schema: Schema) -> list[str]:
    types = ("float32", "float64", "timestamp[ns]")
    return [name for name, kind in schema if str(value_type(kind)) in types]


def _is_misjudged(vector: Vector) -> bool:
    values = vector.values
    if values.dtype.kind != "f":
        return bool((values % 1000).any())
    return bool((np.isnan(values) | ((values == 0) & np.signbit(values))).any())
