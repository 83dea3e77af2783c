"""Write an Arrow stream as CSV, JSON, Parquet or Arrow IPC without losing a digit.

Each writer returns the number of rows.
"""

from __future__ import annotations

import json
from collections.abc import Callable
from itertools import accumulate, pairwise
from typing import Any, BinaryIO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet

from ubtree.interop.arrow_buffers import elements_of
from ubtree_tools.text import CONTROL, hexadecimal, printable

_FORMULA_START = r"^(\s*[=+\-@\x{ff1d}\x{ff0b}\x{ff0d}\x{ff20}]|[\t\r\n])"  # also in full width
_NOT_FINITE = {"nan": '"NaN"', "inf": '"Infinity"', "-inf": '"-Infinity"'}
_ROW_GROUP_BYTES = 32 << 20
_encode_json = json.JSONEncoder(ensure_ascii=False).encode


def write_csv(batches: Any, file: BinaryIO, *, raw: bool, delimiter: str = ",") -> int:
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
            pyarrow.csv.WriteOptions(include_header=header, delimiter=delimiter),
        )
        file.write(buffer.getvalue())

    write(pa.table([pa.array([], pa.int8())] * len(names), names=names), header=True)
    count = 0
    for batch in batches:
        write(batch, header=False)
        count += batch.num_rows
    return count


def write_json(batches: Any, file: BinaryIO, *, as_lines: bool = False) -> int:
    """An object on each line, in one array or not. What JSON has no exact form for is a string."""
    start, between, end = ("", "\n", "\n") if as_lines else ("\n", ",\n", "\n]\n")
    count = 0
    file.write(b"" if as_lines else b"[")
    for batch in filter(len, batches):
        lines = between.join(json_objects(batch.to_struct_array()))
        file.write(((between if count else start) + lines).encode())
        count += batch.num_rows
    file.write(end.encode() if count or not as_lines else b"")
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


def write_ipc(batches: Any, file: BinaryIO, *, as_stream: bool) -> int:
    """A stream may change a dictionary from batch to batch, but a file may only add to it."""
    new = pa.ipc.new_stream if as_stream else pa.ipc.new_file
    options, count = pa.ipc.IpcWriteOptions(emit_dictionary_deltas=not as_stream), 0
    dictionaries: dict[int, Any] = {}

    def extending(place: int, column: Any) -> Any:
        if as_stream or not pa.types.is_dictionary(column.type):
            return column
        own = column.dictionary
        # Arrow would take the first values after an empty dictionary for its replacement.
        known = dictionaries.get(place, own if len(own) else _blank_value(own.type))
        known = pa.concat_arrays([known, own.filter(pc.invert(pc.is_in(own, value_set=known)))])
        dictionaries[place] = known
        codes = pc.index_in(own, value_set=known).take(column.indices)
        return pa.DictionaryArray.from_arrays(codes, known, ordered=column.type.ordered)

    with new(file, batches.schema, options=options) as writer:
        for batch in batches:
            columns = [extending(*each) for each in enumerate(batch.columns)]
            writer.write_batch(pa.RecordBatch.from_arrays(columns, schema=batch.schema))
            count += batch.num_rows
    return count


def _blank_value(kind: Any) -> Any:
    """An array of one value that is all zeros, or empty text."""
    buffers = [None] + [pa.py_buffer(bytes(32))] * (kind.num_buffers - 1)
    return pa.Array.from_buffers(kind, 1, buffers)


def _is_text(kind: Any) -> bool:
    return kind in (pa.string(), pa.large_string())


def _is_plain(kind: Any) -> bool:
    return bool(pa.types.is_integer(kind) or pa.types.is_floating(kind) or kind == pa.bool_())


def _decoded(column: Any) -> Any:
    if isinstance(column.type, pa.BaseExtensionType) and column.type != pa.uuid():
        return column.storage
    return column.dictionary_decode() if pa.types.is_dictionary(column.type) else column


def _mapped(column: Any, function: Callable[[Any], str]) -> Any:
    values = [None if value is None else function(value) for value in column.to_pylist()]
    return pa.array(values, pa.large_string())


def _as_text(column: Any) -> Any:
    """Values in the form that ``--where`` reads."""
    kind = column.type
    if kind in (pa.binary(), pa.large_binary()):
        return _mapped(column, hexadecimal)
    if kind == pa.uuid():
        return _mapped(column, str)
    if pa.types.is_nested(kind):
        texts = pa.array(_json_values(column), pa.large_string())
        return pc.if_else(column.is_valid(), texts, pa.scalar(None, texts.type))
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
    if pa.types.is_nested(column.type):
        texts = json_objects(column) if pa.types.is_struct(column.type) else _json_arrays(column)
        valid = column.is_valid().to_pylist()
        return [text if is_valid else "null" for text, is_valid in zip(texts, valid, strict=True)]
    encode: Callable[[str], str] = str if _is_plain(column.type) else _json_string
    if pa.types.is_floating(column.type):
        encode = _json_number
    return ["null" if text is None else encode(text) for text in _as_text(column).to_pylist()]


def json_objects(structs: Any) -> list[str]:
    keys = [_json_string(field.name) + ": " for field in structs.type]
    members = [
        [key + value for value in _json_values(field)]
        for key, field in zip(keys, structs.flatten(), strict=True)
    ]
    rows = zip(*members, strict=True) if members else [()] * len(structs)
    return ["{" + ", ".join(row) + "}" for row in rows]


def _json_arrays(lists: Any) -> list[str]:
    """A map is an object if its keys are distinct texts, and otherwise an array of pairs."""
    counts, elements = elements_of(lists)
    spans = list(pairwise(accumulate(counts.tolist(), initial=0)))
    if not pa.types.is_map(lists.type):
        texts = _json_values(elements)
        return ["[" + ", ".join(texts[start:stop]) + "]" for start, stop in spans]
    keys, values = map(_json_values, elements.flatten())

    def written(start: int, stop: int) -> str:
        pairs = zip(keys[start:stop], values[start:stop], strict=True)
        if _is_text(lists.type.key_type) and len(set(keys[start:stop])) == stop - start:
            return "{" + ", ".join(f"{key}: {value}" for key, value in pairs) + "}"
        return "[" + ", ".join(f"[{key}, {value}]" for key, value in pairs) + "]"

    return [written(*span) for span in spans]
