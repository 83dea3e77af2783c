"""``ubtree advise``: how to index a table for its typical queries."""

from __future__ import annotations

import errno
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any, TextIO

import click

import ubtree
from ubtree import cost
from ubtree.interop.files.file_sets import column_names
from ubtree.interop.sources import read
from ubtree_tools import terminal, text
from ubtree_tools.cli import csv_input, options
from ubtree_tools.cli.failures import BAD_DATA, describe
from ubtree_tools.cli.repeats import ListOption, by_name
from ubtree_tools.where_parser import Where, parse_where

_SHOWN = 12


@click.command("advise", epilog=options.WHERE_HELP)
@click.argument("path", metavar="FILE", type=options.FILE)
@click.argument("name", metavar="[TABLE]", required=False)
@click.option(
    "--query",
    "-q",
    "lines",
    multiple=True,
    metavar="CONDITIONS",
    help="A typical query, such as 'lat=40..41 and lon=-75..-73'. May be repeated.",
)
@click.option(
    "--queries",
    "listed",
    cls=ListOption,
    type=click.File(encoding="utf-8-sig"),
    metavar="FILE",
    help="More of them, one to a line. May be repeated.",
)
@click.option(
    "--rows",
    type=click.IntRange(min=1),
    metavar="N",
    help="The rows of the full table, if FILE is only a sample.",
)
@click.option(
    "--extent",
    "spans",
    multiple=True,
    metavar="NAME=LOW..HIGH",
    help="An extent that the queries name. May be repeated.",
)
@click.option("--type", "types", metavar="COLUMN=TYPE", multiple=True, help="As for load.")
@click.option("--page-size", metavar="SIZE", callback=options.parse_page_size, help="4 to 64 KiB.")
@options.json_option
@csv_input.csv_options
def command(
    path: Path,
    name: str | None,
    lines: tuple[str, ...],
    listed: tuple[TextIO, ...],
    rows: int | None,
    spans: tuple[str, ...],
    types: tuple[str, ...],
    page_size: int | None,
    as_json: bool,
    **dialect: Any,
) -> None:
    """Recommend a kind and an index for typical queries.

    FILE holds the rows or a sample of them: CSV or Parquet, or a database if TABLE is given.
    """
    wanted = [line.strip() for line in chain(lines, *listed)]
    wanted = [line for line in wanted if line and not line.startswith("#")]
    if not wanted:
        raise click.UsageError("give some typical queries, such as -q 'lat=40..41 and lon=3..4'")
    with _source(path, name, csv_input.parse_types(types), dialect) as (data, schema, known, size):
        given = [options.index_entry(span, list(schema), "--extent") for span in spans]
        if not all(isinstance(each, ubtree.Extent) for each in given):
            raise click.BadParameter("expected NAME=LOW..HIGH", param_hint="--extent")
        extents = known | by_name("--extent", ((each.name, each) for each in given))
        queries = [_query(line, schema, extents) for line in wanted]
        boxes = [box for each in queries for box in (each if isinstance(each, list) else [each])]
        advice = cost.advise(
            data,
            queries,
            rows=rows,
            extents=[each for key, each in extents.items() if any(key in box for box in boxes)],
            schema=schema,
            page_size=page_size or size,
        )
    _show(advice, name or path.stem, as_json)


@contextmanager
def _source(
    path: Path, name: str | None, types: list[tuple[str, str]], dialect: dict[str, Any]
) -> Iterator[tuple[Any, dict[str, str], dict[str, ubtree.Extent], int | None]]:
    """The rows and their schema; of a table, also its extents and page size."""
    if name is not None:
        with options.open_existing(path, readonly=True) as db:
            table = options.find_table(db, name)
            with table.scan() as scan:
                yield scan, table.schema, table.extents, db.page_size
        return
    if path != csv_input.STANDARD_INPUT and not path.exists():
        raise FileNotFoundError(errno.ENOENT, "no such file", str(path))
    with csv_input.csv_file(path, dialect) as data:
        declared = csv_input.declared_types(types, column_names([data]))
        yield data, read(data, None, declared=declared or None)[0].to_dict(), {}, None


def _query(line: str, schema: Mapping[str, str], extents: Mapping[str, ubtree.Extent]) -> Where:
    try:
        ends = {name: schema[extent.low_column] for name, extent in extents.items()}
        return parse_where([line], schema, ends)
    except BAD_DATA as error:
        raise click.BadParameter(f"{line!r}: {describe(error)}", param_hint="--query") from error


def _show(advice: cost.Advice, name: str, as_json: bool) -> None:
    if as_json:
        candidates = [
            {"arguments": str(each), "kind": each.kind, "data_reads": each.data_reads}
            for each in advice.candidates
        ]
        size = {"rows": advice.rows, "data_pages": advice.data_pages}
        terminal.show_json({**size, "call": advice.call(name), "candidates": candidates})
        return
    terminal.show(
        f"{text.counted(advice.rows, 'row')} take {text.counted(advice.data_pages, 'data page')}. "
        f"The best of {text.counted(len(advice.candidates), 'candidate')}:"
    )
    lines = [(str(each), text.number(each.data_reads)) for each in advice.candidates[:_SHOWN]]
    terminal.show_table(["", "data reads a query"], lines)
    terminal.show()
    terminal.show(advice.call(name), style="bold")
