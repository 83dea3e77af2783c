"""Stream the rows of a scan to a file in one of the output formats, a batch at a time."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO

import click

from ubtree.columns.optional import require
from ubtree_tools.output.aligned import write_aligned
from ubtree_tools.output.packing import CODECS, packed

_BY_SUFFIX = {
    ".csv": "csv",
    **dict.fromkeys([".tsv", ".tab"], "tsv"),
    ".json": "json",
    **dict.fromkeys([".jsonl", ".ndjson"], "jsonl"),
    **dict.fromkeys([".parquet", ".pq"], "parquet"),
    **dict.fromkeys([".arrow", ".feather", ".ipc"], "arrow"),
    ".arrows": "arrows",
    ".geojson": "geojson",
}
FORMATS = ("table", *dict.fromkeys(_BY_SUFFIX.values()))
_BINARY = ("parquet", "arrow", "arrows")
_NOT_WRITTEN = {
    **dict.fromkeys([".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"], "a spreadsheet opens .csv"),
    **dict.fromkeys([".orc", ".avro", ".h5", ".hdf5", ".sqlite"], ".parquet keeps all types"),
    **dict.fromkeys([".gpkg", ".shp", ".fgb"], "a GIS opens .parquet and .geojson"),
    **dict.fromkeys([".7z", ".rar", ".tar", ".tgz", ".br"], ".csv.gz and .csv.zip are compressed"),
}


def format_of(path: Path) -> str | None:
    """The format that a file's name announces, with any compression after it, as in ``csv.gz``."""
    suffix = path.suffix.lower()
    if suffix in _NOT_WRITTEN:
        raise click.UsageError(f"{suffix} files cannot be written; {_NOT_WRITTEN[suffix]}")
    if suffix in CODECS:
        return (format_of(path.with_suffix("")) or "table").partition(".")[0] + suffix
    return _BY_SUFFIX.get(suffix)


def archive_format(path: Path) -> str:
    """An archive must keep every value, so any name but these two means Parquet."""
    return {".csv": "csv", ".json": "json"}.get(path.suffix.lower(), "parquet")


def write_rows(
    scan: Any, schema: Mapping[str, str], file: BinaryIO, form: str, *, raw: bool = False
) -> int:
    """Write a scan whose columns are those of ``schema``, and return the number of rows."""
    form, point, codec = form.partition(".")
    if codec:
        with packed(file, point + codec, f"rows.{'txt' if form == 'table' else form}") as inner:
            return write_rows(scan, schema, inner, form, raw=raw)
    if form == "table":
        return write_aligned((row for batch in scan for row in batch), schema, file)
    if form in _BINARY and file.isatty():
        raise click.UsageError(f"{form} is binary; name a file with -o, or use a pipe")

    # Arrow tells null from NaN and keeps zones and nanoseconds, so these formats are exact.
    batches = require("pyarrow", "arrow").RecordBatchReader.from_stream(scan)
    from ubtree_tools.output import exact, geometry_text

    if form == "geojson":
        return geometry_text.write_geojson(batches, schema, file)
    if form not in _BINARY:
        batches = geometry_text.with_wkt(batches)
    if form in ("csv", "tsv"):
        return exact.write_csv(batches, file, raw=raw, delimiter="," if form == "csv" else "\t")
    if form in ("json", "jsonl"):
        return exact.write_json(batches, file, as_lines=form == "jsonl")
    if form in ("arrow", "arrows"):
        return exact.write_ipc(batches, file, as_stream=form == "arrows")
    return exact.write_parquet(geometry_text.as_geoparquet(batches), file)
