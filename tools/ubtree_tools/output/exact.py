"""Write an Arrow stream as CSV, JSON or Parquet without losing a digit.

Each writer returns the number of rows.
"""

from __future__ import annotations

import json
from collections.abc import Callable
from typing import Any, BinaryIO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet

from ubtree_tools.text import CONTROL, hexadecimal, printable

_FORMULA_START = r"^(\s*[=+\-@\x{ff1d}\x{ff0b}\x{ff0d}\x{ff20}]|[\t\r\n])"  # also in full width
_NOT_FINITE = {"nan": '"NaN"', "inf": '"Infinity"', "-inf": '"-Infinity"'}
_ROW_GROUP_BYTES = 32 << 20
_encode_json = json.JSONEncoder(ensure_ascii=False).encode


def write_csv(batches: Any, file: BinaryIO, *, raw: bool) -> int:
    """Text is always quoted, so an empty field is null and ``""`` is empty text."""
    to_terminal = file.isatty()

    def convert(column: Any) -> Any:
        column = _decoded(column)
        if not _is_text(column.type):
            return column if _is_plain(column.type) else _as_text(column)
        if to_terminal:
            column = _mapped(column, printable)
        return column if raw else pc.replace_substring_regex(column, _FORMULA_START, r"'\1")

    names = convert(pa.array(batches.schema.names, pa.string())).to_pylist()

    def write(batch: Any, *, header: bool) -> None:
        # Through a buffer, so that a closed pipe raises Python's error and not Arrow's.
        buffer = pa.BufferOutputStream()
        pyarrow.csv.write_csv(
            pa.table([convert(column) for column in batch.columns], names=names),
            buffer,
            pyarrow.csv.WriteOptions(include_header=header),
        )
        file.write(buffer.getvalue())

    write(pa.RecordBatch.from_pylist([], batches.schema), header=True)
    count = 0
    for batch in batches:
        write(batch, header=False)
        count += batch.num_rows
    return count


def write_json(batches: Any, file: BinaryIO) -> int:
    """One array with an object on each line. What JSON has no exact form for becomes a string."""
    keys = [_json_string(name) + ": " for name in batches.schema.names]
    count = 0
    file.write(b"[")
    for batch in batches:
        for values in zip(*map(_json_values, batch.columns), strict=True):
            members = ", ".join(key + value for key, value in zip(keys, values, strict=True))
            file.write((",\n{" if count else "\n{").encode() + members.encode() + b"}")
            count += 1
    file.write(b"\n]\n")
    return count


def write_parquet(batches: Any, file: BinaryIO) -> int:
    """Batches are gathered into row groups large enough to compress and read well."""
    count = held_bytes = 0
    held = []
    with pyarrow.parquet.ParquetWriter(file, batches.schema) as writer:
        for batch in batches:
            held.append(batch)
            held_bytes += batch.nbytes
            count += batch.num_rows
            if held_bytes >= _ROW_GROUP_BYTES:
                writer.write_table(pa.Table.from_batches(held))
                held, held_bytes = [], 0
        if held:
            writer.write_table(pa.Table.from_batches(held))
    return count


def _is_text(kind: Any) -> bool:
    return kind in (pa.string(), pa.large_string())


def _is_plain(kind: Any) -> bool:
    return bool(pa.types.is_integer(kind) or pa.types.is_floating(kind) or kind == pa.bool_())


def _decoded(column: Any) -> Any:
    return column.dictionary_decode() if pa.types.is_dictionary(column.type) else column


def _mapped(column: Any, function: Callable[[Any], str]) -> Any:
    values = [None if value is None else function(value) for value in column.to_pylist()]
    return pa.array(values, pa.large_string())


def _as_text(column: Any) -> Any:
    """Values in the form that ``--where`` reads."""
    kind = column.type
    if kind in (pa.binary(), pa.large_binary()):
        return _mapped(column, hexadecimal)
    if pa.types.is_decimal(kind):
        return _mapped(column, lambda value: format(value, "f"))
    if pa.types.is_duration(kind):
        return _mapped(column.cast(pa.int64()), lambda value: f"{value}{kind.unit}")
    if pa.types.is_timestamp(kind):
        # In UTC, since an ISO offset cannot hold the odd seconds of old local times.
        text = column.cast(pa.timestamp(kind.unit, kind.tz and "UTC")).cast(pa.string())
        return pc.replace_substring(text, " ", "T", max_replacements=1)
    return column.cast(pa.large_string())


def _json_string(text: str) -> str:
    return CONTROL.sub(lambda found: f"\\u{ord(found[0]):04x}", _encode_json(text))


def _json_number(text: str) -> str:
    # Readers take "1" for an integer, and so would lose the sign of "-0".
    return _NOT_FINITE.get(text) or (text + ".0" if text.lstrip("-").isdigit() else text)


def _json_values(column: Any) -> list[str]:
    column = _decoded(column)
    encode: Callable[[str], str] = str if _is_plain(column.type) else _json_string
    if pa.types.is_floating(column.type):
        encode = _json_number
    return ["null" if text is None else encode(text) for text in _as_text(column).to_pylist()]
