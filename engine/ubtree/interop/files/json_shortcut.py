"""The shortcut for plain JSON: pyarrow parses records into the types that earlier ones have shown.

It is several times as fast as the standard library, and must give the same. So it declines any
text in which pyarrow fails or could accept too much, which the standard library then reads.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from ubtree.columns import ColumnType
from ubtree.columns.base import arrow
from ubtree.columns.nested import ListType, StructType
from ubtree.columns.numeric import IntegerType
from ubtree.columns.optional import require
from ubtree.columns.parsing import BOOL, FLOAT64, NO_VALUE, TEXT
from ubtree.columns.temporal import InstantType
from ubtree.interop.arrow_buffers import elements_of

_EXACT_IN_FLOATS = 2**53
# Words that pyarrow takes for numbers, and the standard library does not.
_ODD_NUMBER = re.compile(rb"-NaN|Inf\s*[],}]")
# It also takes a null between two records for a third.
_BARE_NULL = re.compile(rb"}\s*null")


def parsed_type(kind: ColumnType | None) -> Any:
    """The Arrow type in which pyarrow parses the JSON for a column, or None if it cannot."""
    pa = arrow()
    if kind is None or kind is NO_VALUE:
        return pa.null()
    if kind == TEXT or isinstance(kind, InstantType):
        return pa.string()
    if kind in (BOOL, FLOAT64) or isinstance(kind, IntegerType):
        return kind.arrow_type()
    if type(kind) is ListType:
        element = parsed_type(kind.element)
        return None if element is None else pa.list_(element)
    return _struct(kind.fields) if isinstance(kind, StructType) else None


def _struct(fields: Mapping[str, ColumnType | None]) -> Any:
    types = {key: parsed_type(kind) for key, kind in fields.items()}
    return None if any(each is None for each in types.values()) else arrow().struct(types)


def parse_plainly(text: str, fields: Mapping[str, ColumnType | None], others_too: bool) -> Any:
    """An Arrow array for each field of the records that follow one another in ``text``, or None.

    With ``others_too`` the records may have further keys, which are passed over.
    """
    pa, parser, data = arrow(), require("pyarrow.json", "arrow"), text.encode()
    if not fields or (record := _struct(fields)) is None:
        return None
    if (b"-NaN" in data or b"Inf" in data) and _ODD_NUMBER.search(data):
        return None
    if _BARE_NULL.search(data):
        return None
    try:
        table = parser.read_json(
            pa.BufferReader(data),
            parser.ReadOptions(use_threads=False, block_size=len(data) + 1),
            parser.ParseOptions(
                explicit_schema=pa.schema(record),
                newlines_in_values=True,
                unexpected_field_behavior="ignore" if others_too else "error",
            ),
        )
        table.validate(full=True)
    except pa.ArrowException:
        return None
    columns = [column.combine_chunks() for column in table.columns]
    return columns if len(table) and all(map(_is_exact, columns)) else None


def _is_exact(array: Any) -> bool:
    """A long integer among floats may have been rounded."""
    types = arrow().types
    if types.is_struct(array.type):
        return all(map(_is_exact, array.flatten()))
    if types.is_list(array.type):
        return _is_exact(elements_of(array)[1])
    if not types.is_floating(array.type):
        return True
    ends = require("pyarrow.compute", "arrow").min_max(array).as_py().values()
    return not any(end is not None and abs(end) >= _EXACT_IN_FLOATS for end in ends)
