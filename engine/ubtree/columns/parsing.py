"""From the many ways to name a type, in text, Python, NumPy, pandas and Arrow, to a column type."""

from __future__ import annotations

import json
import re
import sys
from collections.abc import Mapping
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from itertools import chain
from typing import Any
from uuid import UUID

import numpy as np

from ubtree.columns import clock
from ubtree.columns.base import ColumnType, arrow, brief, is_null
from ubtree.columns.category import CategoryType, can_be_category, value_type
from ubtree.columns.crs import check_known
from ubtree.columns.geometry import GeometryType, geometry_type_named, is_geometry
from ubtree.columns.nested import MAX_DEPTH, MAX_FIELDS, ListType, MapType, StructType, too_deep
from ubtree.columns.numeric import (
    MAX_DECIMAL_DIGITS,
    BoolType,
    DecimalType,
    FloatType,
    IntegerType,
)
from ubtree.columns.strings import BytesType, TextType, UuidType
from ubtree.columns.temporal import DateType, DurationType, TimestampType, TimeType
from ubtree.columns.vector import Storage
from ubtree.columns.wide_decimal import MAX_WIDE_DIGITS, decimal_type

BOOL, DATE, TEXT, BYTES, UUID_TYPE = BoolType(), DateType(), TextType(), BytesType(), UuidType()
NO_VALUE = TextType()
"""For a part of a nested type that no value has shown. It yields to any other in `common_type`."""
_NUMBERS: dict[str, ColumnType] = {
    storage.dtype.name: FloatType(storage) if storage.dtype.kind == "f" else IntegerType(storage)
    for storage in Storage
    if storage not in (Storage.BYTES, Storage.WIDE)
}
INT64, UINT64, FLOAT64 = _NUMBERS["int64"], _NUMBERS["uint64"], _NUMBERS["float64"]

_NAMES: dict[str, ColumnType] = {
    **_NUMBERS,
    **dict.fromkeys(["bool", "boolean"], BOOL),
    **dict.fromkeys(["int", "integer"], INT64),
    **dict.fromkeys(["float", "double"], FLOAT64),
    **dict.fromkeys(["str", "text", "string", "large_string", "string_view", "utf8"], TEXT),
    **dict.fromkeys(["bytes", "binary", "large_binary", "binary_view"], BYTES),
    **dict.fromkeys(["date", "date32", "date32[day]", "date64", "date64[ms]"], DATE),
    **dict.fromkeys(["timestamp", "datetime"], TimestampType("us")),
    **dict.fromkeys(["duration", "timedelta"], DurationType("us")),
    "time": TimeType("us"),
    "uuid": UUID_TYPE,
    "category": CategoryType(TEXT),
}
_PYTHON_TYPES = (bool, int, float, str, bytes, date, datetime, time, timedelta, Decimal, UUID)

_TIMESTAMP = re.compile(
    r"(?:timestamp|datetime|datetime64)\[(s|ms|us|ns)(?:, *(?:tz=)?([\w/:+-]{1,100}))?\]", re.ASCII
)
_DURATION = re.compile(r"(?:duration|timedelta)\[(s|ms|us|ns)\]")
_TIME = re.compile(r"time(?:32|64)?\[(s|ms|us|ns)\]")
_NESTED = re.compile(r"(list|large_list|struct|map)[(<\[](.*)[)>\]]", re.DOTALL)
_QUOTED = r'"(?:[^"\\]|\\.)*"'
_FIELD = re.compile(rf'\s*({_QUOTED}|[^\s":(<\[][^":(<\[]*):(.*)', re.DOTALL)
_PUNCTUATION = re.compile(rf"{_QUOTED}|[][()<>,]")
_DECIMAL = re.compile(r"decimal(?:32|64|128|256)?\( *(\d{1,3}) *(?:, *(\d{1,3}) *)?\)", re.ASCII)
_CATEGORY = re.compile(
    r"category\((\w+(?:\[[^]]*\]|\([^)]*\))?)(, *ordered)?(?:, *(\[.*\]))?\)", re.DOTALL
)
_NUMPY_CODE = re.compile(r"[<>=|]?[A-Za-z?_]{1,20}\d{0,9}(?:\[\w{1,9}\])?", re.ASCII)
_EXAMPLES = (
    "bool, int8 to int64, uint8 to uint64, float32, float64, decimal(12,2), date, "
    "timestamp[us], timestamp[us, Europe/Berlin], duration[ms], time[us], str, bytes, uuid, "
    "geometry, category, list(int64), struct(a: int64, b: str) or map(str, int64)"
)


def parse_type(spec: Any) -> ColumnType:
    """The column type that ``spec`` names.

    Raises ``ValueError`` for text that names none, and ``TypeError`` for any other such object.
    """
    column = _parse(spec)
    if column is not spec:
        _check_zones(value_type(column))
        check_known(getattr(column, "crs", None))
    return column


def _check_zones(column: ColumnType) -> None:
    if (zone := getattr(column, "zone", None)) is not None:
        clock.find_zone(zone)
    for part in getattr(column, "parts", ()):
        _check_zones(part)


def _parse(spec: Any) -> ColumnType:
    if isinstance(spec, ColumnType):
        return spec
    if isinstance(spec, str):
        return from_text(spec)
    if isinstance(spec, type) and spec in _PYTHON_TYPES:
        return from_text(spec.__name__.lower())
    if isinstance(spec, np.dtype) or (isinstance(spec, type) and issubclass(spec, np.generic)):
        return from_numpy(np.dtype(spec))
    pa, pandas = sys.modules.get("pyarrow"), sys.modules.get("pandas")
    if pa is not None and isinstance(spec, pa.DataType):
        return from_arrow(spec)
    if pandas is not None and isinstance(spec, pandas.api.extensions.ExtensionDtype):
        return _from_pandas(spec, pandas)
    raise _unsupported(brief(spec))


def from_text(text: str) -> ColumnType:
    """The type that ``text`` names. Its time zone need not be known on this machine."""
    text = text.strip().removesuffix("[pyarrow]").removesuffix("[python]")
    if named := _NAMES.get(text.lower()) or geometry_type_named(text):
        return named
    if match := _TIMESTAMP.fullmatch(text):
        return TimestampType(match[1], match[2])
    if match := _DURATION.fullmatch(text):
        return DurationType(match[1])
    if match := _DECIMAL.fullmatch(text):
        return decimal_type(int(match[1]), int(match[2] or 0))
    if match := _TIME.fullmatch(text):
        return TimeType(match[1])
    if (match := _NESTED.fullmatch(text)) and (nested := _nested_from_text(match[1], match[2])):
        return nested
    if match := _CATEGORY.fullmatch(text):
        return CategoryType.from_listing(from_text(match[1]), match[3] or "[]", bool(match[2]))
    if _NUMPY_CODE.fullmatch(text):
        try:
            return from_numpy(np.dtype(text))
        except (TypeError, ValueError, DeprecationWarning):
            pass
    raise ValueError(f"{brief(text)} is not a column type; use {_EXAMPLES}")


def _nested_from_text(family: str, inside: str) -> ColumnType | None:
    """As in Arrow's text, the element of a list may have a name, which means nothing."""
    names, kinds = [], []
    for argument in _arguments(inside):
        field = _FIELD.fullmatch(argument)
        name = field and field[1].strip()
        names.append(json.loads(name) if name and name[0] == '"' else name)
        kinds.append(value_type(from_text(field[2] if field else argument)))
    if family == "struct":
        return None if None in names else StructType(zip(map(str, names), kinds, strict=True))
    if family == "map":
        return MapType(*kinds) if len(kinds) == 2 else None
    return ListType(*kinds) if len(kinds) == 1 else None


def _arguments(text: str) -> list[str]:
    """The parts between the commas that are in no brackets or quotes."""
    parts, start, depth = [], 0, 0
    for mark in _PUNCTUATION.finditer(text):
        depth += (mark[0] in ("(", "[", "<")) - (mark[0] in (")", "]", ">"))
        if depth > MAX_DEPTH:
            raise too_deep()
        if mark[0] == "," and depth <= 0:
            parts.append(text[start : mark.start()])
            start = mark.end()
    return [*parts, text[start:]] if text.strip() else []


def from_numpy(dtype: np.dtype[Any]) -> ColumnType:
    """The type that holds the values of a NumPy dtype, or as many of them as any can."""
    if dtype.kind in "iu":
        return _NUMBERS[dtype.name]
    if dtype.kind == "f":
        return _NUMBERS["float32"] if dtype.itemsize <= 4 else FLOAT64
    if dtype.kind in "Mm":
        unit = np.datetime_data(dtype)[0]
        if dtype.kind == "M" and unit in ("Y", "M", "W", "D"):
            return DATE
        if unit not in ("Y", "M"):
            if unit not in clock.UNITS:
                unit = {"generic": "us", "ps": "ns", "fs": "ns", "as": "ns"}.get(unit, "s")
            return TimestampType(unit) if dtype.kind == "M" else DurationType(unit)
    if named := {"b": BOOL, "U": TEXT, "T": TEXT, "S": BYTES}.get(dtype.kind):
        return named
    raise _unsupported(f"the NumPy type {dtype}")


def from_arrow(kind: Any) -> ColumnType:
    """The type that holds the values of an Arrow type, or as many of them as any can.

    Polars and many databases declare 38 digits for values that have only a few, so a decimal gets
    at most 18 if its scale allows. ``whole_decimal`` is for the values that need more.
    """
    types = arrow().types
    if types.is_dictionary(kind):
        return _category(from_arrow(kind.value_type), (), bool(kind.ordered))
    if types.is_run_end_encoded(kind):
        return from_arrow(kind.value_type)
    if types.is_decimal(kind) and kind.scale <= MAX_DECIMAL_DIGITS:
        digits = max(kind.precision - min(kind.scale, 0), kind.scale)
        return DecimalType(min(digits, MAX_DECIMAL_DIGITS), max(kind.scale, 0))
    return _from_arrow(kind, 0)


def whole_decimal(kind: Any) -> ColumnType:
    """The type with all the digits of an Arrow decimal, as far as any has."""
    scale = min(max(kind.scale, 0), MAX_WIDE_DIGITS)
    digits = max(kind.precision - min(kind.scale, 0), scale)
    return decimal_type(min(digits, MAX_WIDE_DIGITS), scale)


def is_arrow_list(kind: Any) -> bool:
    pa = arrow()
    classes = pa.ListType, pa.LargeListType, pa.FixedSizeListType
    return isinstance(kind, (*classes, pa.ListViewType, pa.LargeListViewType))


def _from_arrow(kind: Any, depth: int) -> ColumnType:
    """Inside a nested type, categories are their values, and what is always null is text."""
    pa = arrow()
    types = pa.types
    if depth > MAX_DEPTH:
        raise too_deep()
    if types.is_dictionary(kind) or types.is_run_end_encoded(kind):
        return _from_arrow(kind.value_type, depth)
    if isinstance(kind, pa.BaseExtensionType):
        return _from_extension(kind) or _from_arrow(kind.storage_type, depth)
    if types.is_map(kind):
        return MapType(*(_from_arrow(each, depth + 1) for each in (kind.key_type, kind.item_type)))
    if is_arrow_list(kind):
        return ListType(_from_arrow(kind.value_type, depth + 1))
    if types.is_struct(kind):
        return StructType((field.name, _from_arrow(field.type, depth + 1)) for field in kind)
    if types.is_interval(kind):
        return from_text("struct(months: int32, days: int32, nanoseconds: int64)")
    if types.is_floating(kind):
        return _NUMBERS["float32"] if kind.bit_width <= 32 else FLOAT64
    if types.is_timestamp(kind) or types.is_duration(kind) or types.is_time(kind):
        return from_text(str(kind))
    if types.is_fixed_size_binary(kind):
        return BYTES
    if types.is_decimal(kind):
        return whole_decimal(kind)
    if named := NO_VALUE if depth and types.is_null(kind) else _NAMES.get(str(kind)):
        return named
    raise _unsupported(f"the Arrow type {brief(str(kind))}")


def _from_extension(kind: Any) -> ColumnType | None:
    if kind.extension_name == "pandas.period":
        return of_period(kind.freq)
    return {"arrow.uuid": UUID_TYPE, "arrow.bool8": BOOL}.get(kind.extension_name)


def of_period(frequency: str) -> ColumnType:
    """The type of the time at which a period of pandas starts."""
    unit = frequency.lstrip("0123456789")
    if unit[0] in "YAQMWDB":
        return DATE
    return TimestampType("ns" if unit in ("ns", "N") else "us")


def _category(values: ColumnType, known: Any, ordered: bool) -> ColumnType:
    return CategoryType(values, known, ordered) if can_be_category(values) else values


def _from_pandas(dtype: Any, pandas: Any) -> ColumnType:
    if isinstance(dtype, pandas.CategoricalDtype):
        known = dtype.categories
        if known is None or (known.dtype == object and known.empty):
            return CategoryType(TEXT, (), bool(dtype.ordered))
        values = from_values(list(known)) if known.dtype == object else _parse(known.dtype)
        assert values is not None
        if isinstance(known.dtype, pandas.PeriodDtype):
            known = known.start_time
        return _category(values, map(values.store, known), bool(dtype.ordered))
    if isinstance(dtype, pandas.PeriodDtype):
        return of_period(dtype.name.removeprefix("period["))
    if isinstance(dtype, pandas.IntervalDtype):
        return StructType((end, _parse(dtype.subtype)) for end in ("left", "right"))
    if isinstance(dtype, pandas.DatetimeTZDtype):
        return TimestampType(dtype.unit, clock.zone_name(dtype.tz))
    if isinstance(dtype, pandas.ArrowDtype):
        return from_arrow(dtype.pyarrow_dtype)
    if isinstance(dtype, pandas.StringDtype):
        return TEXT
    if dtype.name == "geometry":
        return GeometryType()
    if isinstance(dtype, pandas.SparseDtype):
        return from_numpy(dtype.subtype)
    if hasattr(dtype, "numpy_dtype"):
        return from_numpy(dtype.numpy_dtype)
    raise _unsupported(f"the pandas type {dtype}")


def from_values(values: Any, depth: int = 0) -> ColumnType | None:
    """The type that suits a sequence of Python objects, or ``None`` if they are all null.

    The first value that is not null decides the family. Values of another family are left for
    the conversion to refuse, which knows their row.
    """
    first = next((value for value in values if not is_null(value)), None)
    if first is None:
        return FLOAT64 if any(isinstance(value, float) for value in values) else None
    if is_geometry(first):
        return GeometryType()
    if isinstance(first, str):
        return TEXT
    if isinstance(first, bytes | bytearray | memoryview):
        return BYTES
    if isinstance(first, UUID | time):
        return UUID_TYPE if isinstance(first, UUID) else TimeType("us")
    if isinstance(first, list | tuple | np.ndarray | Mapping):
        return _from_containers(first, values, depth + 1)
    kinds = set(map(type, values)) - {type(None)}
    if isinstance(first, date | np.datetime64 | timedelta | np.timedelta64):
        return _from_times(first, [value for value in values if not is_null(value)])
    if isinstance(first, np.generic) and len(kinds) == 1:
        return from_numpy(first.dtype)
    if not isinstance(first, int | float | Decimal | np.integer | np.floating | np.bool_):
        raise _unsupported(f"the Python type {type(first).__name__}")
    if isinstance(first, bool | np.bool_) and all(
        isinstance(value, bool | np.bool_) or is_null(value) for value in values
    ):
        return BOOL
    if any(issubclass(kind, Decimal) for kind in kinds):
        return _from_decimals(values)
    if any(issubclass(kind, float | np.floating) for kind in kinds):
        return FLOAT64
    integers = [0, *(filter(None, values) if kinds == {int} else _integers(values))]
    return UINT64 if max(integers) >= 2**63 and min(integers) >= 0 else INT64


def _from_decimals(values: Any) -> ColumnType:
    """With 18 digits if they are enough."""
    decimals = [value for value in values if isinstance(value, Decimal) and value.is_finite()]
    scale = max([0, *(-int(value.as_tuple().exponent) for value in decimals)])
    narrow = DecimalType(MAX_DECIMAL_DIGITS, min(scale, MAX_DECIMAL_DIGITS))
    numbers: list[Any] = [0, *decimals, *_integers(values)]
    try:
        for value in numbers if scale > narrow.scale else (min(numbers), max(numbers)):
            narrow.store(value)
    except ValueError:
        return decimal_type(MAX_WIDE_DIGITS, min(scale, MAX_WIDE_DIGITS))
    return narrow


def _from_containers(first: Any, values: Any, depth: int) -> ColumnType:
    """Dicts are structs if they share their keys, or if no one type suits all their values."""
    if depth > MAX_DEPTH:
        raise too_deep()

    def of(items: Any) -> ColumnType:
        return from_values(list(items), depth) or TEXT

    if isinstance(first, tuple) and hasattr(first, "_asdict"):
        values = [value._asdict() for value in values if hasattr(value, "_asdict")]
    elif not isinstance(first, Mapping):
        lists = [value for value in values if isinstance(value, list | tuple) or np.ndim(value)]
        # One element of an array of numbers shows the type of all.
        elements = list(chain.from_iterable(map(_telling_part, lists)))
        if elements and all(type(pair) is tuple and len(pair) == 2 for pair in elements):
            # This is how Arrow gives a map to Python. Coordinates are pairs of one type.
            key, item = map(of, zip(*elements, strict=True))
            if key != item and Storage.BYTES in (key.storage, item.storage):
                return MapType(key, item)
        return ListType(of(elements))
    dicts = [value for value in values if isinstance(value, Mapping)]
    keys = dict.fromkeys(chain.from_iterable(dicts))
    is_named = all(isinstance(key, str) for key in keys)
    if not (is_named and keys and all(len(each) == len(keys) for each in dicts)):
        items = [item for each in dicts for item in each.values()]
        if not is_named or len(set(map(type, items)) - {type(None)}) <= 1:
            return MapType(of(keys), of(items))
    if len(keys) > MAX_FIELDS:
        raise ValueError(f"a column may have {MAX_FIELDS:,} fields in all, not {len(keys):,}")
    return StructType((key, of(each.get(key) for each in dicts)) for key in keys)


def _telling_part(items: Any) -> Any:
    return items[:1] if type(items) is np.ndarray and items.dtype.kind in "biuf" else items


def _integers(values: Any) -> list[int]:
    return [int(v) for v in values if isinstance(v, int | np.integer)]


def _from_times(first: Any, values: list[Any]) -> ColumnType:
    units = set()
    for value in values:
        if isinstance(value, np.datetime64 | np.timedelta64):
            units.add(getattr(from_numpy(value.dtype), "unit", None))
        elif isinstance(value, datetime | timedelta):
            finer = getattr(value, "nanosecond", 0) or getattr(value, "nanoseconds", 0)
            units.add("ns" if finer else "us")
    unit = next((unit for unit in reversed(clock.UNITS) if unit in units), None)
    if unit is None:
        return DATE
    if isinstance(first, timedelta | np.timedelta64):
        return DurationType(unit)
    if getattr(first, "tzinfo", None) is None:
        return TimestampType(unit)
    # By identity, since some libraries' zones cannot be hashed.
    zones = {id(v.tzinfo): v.tzinfo for v in values if getattr(v, "tzinfo", None) is not None}
    names = set(map(clock.zone_name, zones.values()))
    return TimestampType(unit, names.pop() if len(names) == 1 else "UTC")


def _unsupported(what: str) -> TypeError:
    return TypeError(f"{what} is not a column type; use {_EXAMPLES}")
