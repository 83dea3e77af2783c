"""A table as a plain stream for DuckDB before 2.0.

That has pyarrow filter the rows of a stream and trusts the result, although pyarrow does not
compare as SQL does. A source cannot refuse those filters. But DuckDB builds them right after it has
asked for the stream, from `pyarrow.dataset.field` and `scalar`. So these two get wrappers, which
give the comparisons their meaning in SQL for that call alone.
"""

from __future__ import annotations

import sys
import threading
from functools import cache, wraps
from types import FrameType
from typing import Any

from ubtree.api.scan import Scan
from ubtree.columns import Schema
from ubtree.columns.base import arrow
from ubtree.interop import exports

WITHOUT_PUSHDOWN = "SET disabled_optimizers = 'filter_pushdown,join_filter_pushdown'"
"""For the owner of a connection: it then tests all rows itself, and no filter can fail."""


def is_in_use() -> bool:
    return _version().startswith(("0.", "1."))


def _version() -> str:
    return str(getattr(sys.modules.get("duckdb"), "__version__", ""))


class Streams:
    """All of one schema, since DuckDB keeps that of the first."""

    def __init__(self, schema: Schema) -> None:
        self._table_schema = schema
        self._layout = exports.layout_of(exports.without_categories(schema))
        stored = self._layout.arrow_schema
        finer = arrow().schema(_in_microseconds(arrow().struct(stored)), stored.metadata)
        self._requested = None if finer == stored else finer

    def stream(self, scan: Scan, caller: FrameType | None) -> object:
        """`caller` is the frame that has called DuckDB, or None on one of its threads."""
        if scan._table_schema != self._table_schema:
            raise ValueError("the table's columns have changed; register a new db[name]")
        _wrap_expressions()
        _request.place, _request.columns = _place_of(caller), self._table_schema.names
        requested = self._requested and self._requested.__arrow_c_schema__()
        return exports.arrow_stream(self._layout, scan._batches(), requested)


def _in_microseconds(arrow_type: Any) -> Any:
    """DuckDB would round the constant of a filter to the unit of a time with a zone."""
    pa = arrow()
    if pa.types.is_struct(arrow_type):
        return pa.struct([each.with_type(_in_microseconds(each.type)) for each in arrow_type])
    if pa.types.is_timestamp(arrow_type) and arrow_type.tz and arrow_type.unit in ("s", "ms"):
        return pa.timestamp("us", arrow_type.tz)
    return arrow_type


class _Request(threading.local):
    """The latest stream that this thread has asked for."""

    place: object = False
    """The instruction of Python code that was running, which lasts as long as DuckDB's call."""
    columns: tuple[str, ...] = ()
    field: _Field | None = None
    """That of the comparison which DuckDB is building, if it is on that stream."""


_request = _Request()


def _place_of(frame: FrameType | None) -> object:
    return frame and (frame.f_code, frame.f_lasti)


@cache
def _wrap_expressions() -> None:
    try:
        from pyarrow import dataset
    except ImportError:  # then DuckDB filters the rows itself
        return
    plain_field, plain_scalar = dataset.field, dataset.scalar

    def is_requested() -> bool:
        return bool(_request.place == _place_of(sys._getframe(1).f_back))

    @wraps(plain_field)
    def field(*path: Any) -> Any:
        expression, _request.field = plain_field(*path), None
        if is_requested() and type(path[0]) is tuple and path[0][0] in _request.columns:
            expression = _request.field = _Field(expression)
        return expression

    @wraps(plain_scalar)
    def scalar(value: Any) -> Any:
        if (compared := _request.field) is not None and is_requested():
            if value is True and compared.constant is not None:  # DuckDB's form of `<= NaN`
                return compared.is_valid()
            compared.constant = value
        return plain_scalar(value)

    dataset.field, dataset.scalar = field, scalar


class _Field:
    """A reference to a column, which compares as in SQL with the `constant` that is made next."""

    def __init__(self, expression: Any) -> None:
        self._expression = expression
        self.constant: Any = None
        self.is_nan, self.is_valid = expression.is_nan, expression.is_valid

    def is_null(self, **options: bool) -> Any:
        """For NULLS FIRST with a LIMIT, these versions ask for the nulls and forget the rest."""
        if _version() in ("1.5.0", "1.5.1", "1.5.2"):
            raise RuntimeError(f"DuckDB {_version()} can lose rows here; upgrade to 1.5.3 or later")
        return self._expression.is_null(**options)

    def isin(self, _values: object) -> Any:
        """The list has lost its nanoseconds, and 0.0 would miss -0.0. DuckDB tests it again."""
        return self.is_valid()

    def _compare(self, method: str, constant: Any) -> Any:
        pa, operand = arrow(), self._expression
        if isinstance(self.constant, pa.TimestampScalar) and (zone := self.constant.type.tz):
            operand = operand.cast(pa.timestamp("us", zone), safe=False)  # as DuckDB will read it
        result = getattr(operand, method)(constant)
        if isinstance(self.constant, float) and method in ("__gt__", "__ge__"):
            return result | self.is_nan()
        return result

    def __eq__(self, constant: object) -> Any:
        return self._compare("__eq__", constant)

    def __ne__(self, constant: object) -> Any:
        return self._compare("__ne__", constant)

    def __lt__(self, constant: object) -> Any:
        return self._compare("__lt__", constant)

    def __le__(self, constant: object) -> Any:
        return self._compare("__le__", constant)

    def __gt__(self, constant: object) -> Any:
        return self._compare("__gt__", constant)

    def __ge__(self, constant: object) -> Any:
        return self._compare("__ge__", constant)
