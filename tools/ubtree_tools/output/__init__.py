"""Stream the rows of a scan to a file in one of the output formats, a batch at a time."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO

from ubtree.columns.optional import require
from ubtree_tools.output.aligned import write_aligned

FORMATS = ("table", "csv", "json", "parquet")
_BY_SUFFIX = {".csv": "csv", ".json": "json", ".parquet": "parquet", ".pq": "parquet"}


def format_of(path: Path) -> str | None:
    """The format that a file's name announces."""
    return _BY_SUFFIX.get(path.suffix.lower())


def write_rows(
    scan: Any, schema: Mapping[str, str], file: BinaryIO, form: str, *, raw: bool = False
) -> int:
    """Write a scan whose columns are those of ``schema``, and return the number of rows."""
    if form == "table":
        return write_aligned((row for batch in scan for row in batch), schema, file)

    # Arrow tells null from NaN and keeps zones and nanoseconds, so these formats are exact.
    batches = require("pyarrow", "arrow").RecordBatchReader.from_stream(scan)
    from ubtree_tools.output import exact

    if form == "csv":
        return exact.write_csv(batches, file, raw=raw)
    if form == "json":
        return exact.write_json(batches, file)
    return exact.write_parquet(batches, file)
