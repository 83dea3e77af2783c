"""Write rows as aligned columns for people to read, without holding them all."""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping
from decimal import Decimal
from itertools import chain, islice
from typing import Any, BinaryIO

import numpy as np
from rich.cells import cell_len

from ubtree_tools.literals import family
from ubtree_tools.text import hexadecimal, printable

# Widths come from the first rows. A longer value after them shifts its line, and is never cut.
_MEASURED_ROWS = 1000
_WIDEST_PADDING = 60
_NUMERIC = ("int", "uint", "float", "decimal")


def cell(value: object, column_type: str) -> str:
    """One value as it is shown."""
    if value is None:
        return "null"
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, bytes):
        return hexadecimal(value)
    if isinstance(value, Decimal):
        return format(value, "f")
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_inner, value))}]"
    if isinstance(value, dict):
        return f"{{{', '.join(f'{_inner(key)}: {_inner(item)}' for key, item in value.items())}}}"
    if isinstance(value, float) and column_type == "float32":
        return str(np.float32(value))
    return printable(str(value))


def _inner(value: object) -> str:
    """Text in a list or a struct has quotes, to set it off from its neighbours."""
    if isinstance(value, str):
        return printable(json.dumps(value, ensure_ascii=False))
    return cell(value, "")


def write_aligned(
    rows: Iterable[Mapping[str, Any]], schema: Mapping[str, str], file: BinaryIO
) -> int:
    """Write a header and the rows, and return how many rows there were."""
    header = [printable(name) for name in schema]
    lines = ([cell(row[name], schema[name]) for name in schema] for row in rows)
    first = list(islice(lines, _MEASURED_ROWS))
    widths = [
        min(max(map(cell_len, column)), _WIDEST_PADDING)
        for column in zip(header, *first, strict=True)
    ]
    numeric = [family(column_type) in _NUMERIC for column_type in schema.values()]

    def write(line: list[str]) -> None:
        padded = []
        for text, width, to_right in zip(line, widths, numeric, strict=True):
            padding = " " * (width - cell_len(text))
            padded.append(padding + text if to_right else text + padding)
        file.write("  ".join(padded).rstrip().encode() + b"\n")

    write(header)
    write(["-" * width for width in widths])
    count = 0
    for line in chain(first, lines):
        write(line)
        count += 1
    return count
