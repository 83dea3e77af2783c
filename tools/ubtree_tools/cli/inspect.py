"""``ubtree inspect``: describe a file or one of its tables."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

import ubtree
from ubtree_tools import terminal, text
from ubtree_tools.cli import options

_SUMMARY = ("name", "kind", "index", "rows", "height", "data_pages", "index_pages", "fill")


@click.command("inspect")
@options.database_argument
@click.argument("name", metavar="[TABLE]", required=False)
@options.json_option
def command(path: Path, name: str | None, as_json: bool) -> None:
    """Describe a file, or one table's columns and tree."""
    with options.open_existing(path, readonly=True) as db:
        if name is None:
            report = {**asdict(db.info()), "tables": [_describe(db[each]) for each in db.tables()]}
        else:
            report = _describe(options.find_table(db, name))
    if as_json:
        terminal.show_json(report)
    elif name is None:
        tables = report.pop("tables")
        _show_fields(report)
        terminal.show_table(
            [key.replace("_", " ") for key in _SUMMARY],
            ([_field(key, table[key]) for key in _SUMMARY] for table in tables),
            text_columns=3,
        )
    else:
        schema = report.pop("schema")
        _show_fields(report)
        show_schema(schema, report["index"])


def show_schema(schema: Mapping[str, str], index: Sequence[str], *, stderr: bool = False) -> None:
    """Print the columns with their types and their places in the index."""
    places = {column: str(place) for place, column in enumerate(index, 1)}
    rows = [(column, kind, places.get(column, "")) for column, kind in schema.items()]
    terminal.show_table(("column", "type", "index"), rows, text_columns=2, stderr=stderr)


def _describe(table: ubtree.Table) -> dict[str, Any]:
    return {
        "name": table.name,
        "kind": table.kind,
        "index": table.index,
        "unique": table.unique,
        **asdict(table.info()),
        "schema": dict(table.schema),
    }


def _show_fields(report: Mapping[str, Any]) -> None:
    rows = [(key.replace("_", " "), _field(key, value)) for key, value in report.items()]
    terminal.show_table(None, rows, text_columns=2)
    terminal.show()


def _field(key: str, value: Any) -> str:
    if value is None:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, tuple | list):
        return ", ".join(map(str, value))
    if key.endswith(("fill", "coverage")):
        return f"{value:.1%}"
    if key.endswith(("bytes", "size")):
        return text.size(value)
    return text.number(value) if isinstance(value, int | float) else str(value)
