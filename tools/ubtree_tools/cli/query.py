"""``ubtree query``: print or export the rows that match."""

from __future__ import annotations

import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import click

from ubtree_tools import terminal, text
from ubtree_tools.cli import options
from ubtree_tools.files import staged
from ubtree_tools.output import FORMATS, format_of, write_rows


@click.command("query", epilog=options.WHERE_HELP)
@options.database_argument
@options.table_argument
@options.where_option()
@click.option("--columns", metavar="A,B", callback=options.parse_names, help="Only these columns.")
@click.option("--order-by", metavar="COLUMN", help="Sort the rows by this column.")
@click.option("--descending", is_flag=True, help="Sort from the largest value down.")
@click.option("--limit", type=click.IntRange(min=0), metavar="N", help="At most this many rows.")
@click.option(
    "--format",
    "form",
    type=click.Choice(FORMATS),
    help="By default what the name of the output file says, or else table.",
)
@click.option("-o", "--output", type=options.FILE, help="Write to this file.")
@click.option("--raw", is_flag=True, help="In CSV, put no ' before text that looks like a formula.")
@click.option("--count", is_flag=True, help="Print only the number of rows.")
@click.option("--stats", is_flag=True, help="Report the time and the pages read.")
def command(
    path: Path,
    name: str,
    conditions: tuple[str, ...],
    columns: list[str] | None,
    order_by: str | None,
    descending: bool,
    limit: int | None,
    form: str | None,
    output: Path | None,
    raw: bool,
    count: bool,
    stats: bool,
) -> None:
    """Print or export the rows that match."""
    if descending and order_by is None:
        raise click.UsageError("--descending needs --order-by COLUMN")
    if output == Path("-"):
        output = None
    if count and (columns or form):
        raise click.UsageError("--count prints one number, so it takes no --columns or --format")
    form = form or (output and format_of(output)) or "table"
    if form == "parquet" and output is None and sys.stdout.isatty():
        raise click.UsageError("Parquet is binary; name a file with -o, or use a pipe")

    with options.open_existing(path, readonly=True) as db:
        if output and output.exists() and output.samefile(path):
            raise click.BadParameter("that is the database itself", param_hint="-o")
        table = options.find_table(db, name)
        where = options.read_where(table, conditions)
        columns = columns and options.find_columns(columns, table.schema, "--columns")
        order: dict[str, Any] = {}
        if order_by is not None:
            (column,) = options.find_columns([order_by], table.schema, "--order-by")
            order = {"order_by": column, "descending": descending}
        schema = {column: table.schema[column] for column in columns or table.schema}

        before, start = db.stats, time.perf_counter()
        with _destination(output) as file:
            if count:
                rows = table.count(where) if limit is None else min(table.count(where), limit)
                file.write(b"%d\n" % rows)
            else:
                with table.scan(where, columns=columns, limit=limit, **order) as scan:
                    rows = write_rows(scan, schema, file, form, raw=raw)
        elapsed, counters = time.perf_counter() - start, (db.stats - before).as_dict()

    if output and not count:
        terminal.tell(f"Wrote {text.counted(rows, 'row')} to {output}.")
    if stats:
        lines = [("rows", f"{rows:,}"), ("time", text.duration(elapsed))]
        lines += [(key, f"{value:,}") for key, value in counters.items() if "writ" not in key]
        terminal.show_table(None, lines, stderr=True)


@contextmanager
def _destination(output: Path | None) -> Iterator[BinaryIO]:
    if output is None:
        try:
            yield sys.stdout.buffer
            sys.stdout.buffer.flush()
        except BrokenPipeError:
            # The reader has all it wants. Python's last flush must not meet the pipe again.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            raise click.exceptions.Exit(0) from None
    elif output.exists() and not output.is_file():
        # A device or a named pipe must be written to, not replaced.
        with output.open("wb") as file:
            yield file
    else:
        with staged(output, overwrite=True) as draft, draft.open("wb") as file:
            yield file
