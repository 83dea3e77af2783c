"""``ubtree query``: print or export the rows that match."""

from __future__ import annotations

import time
from pathlib import Path

import click

from ubtree.columns.schema import same_name
from ubtree.query.outputs import FUNCTIONS
from ubtree_tools import terminal, text
from ubtree_tools.cli import grouping, options
from ubtree_tools.cli.repeats import ListOption
from ubtree_tools.cli.results import AsScan, Destination, output_options


@click.command("query", epilog=options.WHERE_HELP)
@options.database_argument
@options.table_argument
@options.where_option()
@options.names_option("--columns", "A,B", "Only these columns.")
@click.option(
    "--order-by",
    cls=ListOption,
    metavar="A,B",
    help="Sort the rows by the first of these columns, and ties by the next. May be repeated.",
)
@click.option("--descending", is_flag=True, help="Sort from the largest down, in every column.")
@click.option("--limit", type=click.IntRange(min=0), metavar="N", help="At most this many rows.")
@click.option(
    "--offset", type=click.IntRange(min=0), metavar="N", help="Skip this many rows first."
)
@click.option(
    "--group-by",
    cls=ListOption,
    metavar="A,B",
    help="One row for each value of these columns. May be repeated.",
)
@click.option(
    "--agg",
    "requests",
    multiple=True,
    metavar="NAME=FUNCTION(COLUMN)",
    help=f"A total for each group, or for all rows: {', '.join(FUNCTIONS)}. May be repeated.",
)
@output_options
@click.option("--count", is_flag=True, help="Print only the number of rows.")
@click.option("--stats", is_flag=True, help="Report the time and the pages read.")
def command(
    path: Path,
    name: str,
    conditions: tuple[str, ...],
    columns: list[list[str]],
    order_by: tuple[str, ...],
    descending: bool,
    limit: int | None,
    offset: int | None,
    group_by: tuple[str, ...],
    requests: tuple[str, ...],
    form: str | None,
    output: Path | None,
    raw: bool,
    count: bool,
    stats: bool,
) -> None:
    """Print or export the rows that match, or their totals."""
    if descending and not order_by:
        raise click.UsageError("--descending needs --order-by COLUMN")
    if count and (columns or form):
        raise click.UsageError("--count prints one number, so it takes no --columns or --format")
    destination, offset = Destination(path, form, output, raw), offset or 0
    part = slice(offset, None if limit is None else offset + limit)

    with options.open_existing(path, readonly=True) as db:
        table = options.find_table(db, name)
        where = options.read_where(table, conditions)
        by = _named_columns(group_by, table.columns, "--group-by")
        outputs = grouping.read_outputs(table, requests)
        known = [*by, *(name for name, _ in outputs)] or table.columns
        shown = options.find_columns(columns, known, "--columns") or None
        order = _named_columns(order_by, known, "--order-by")

        if stats:
            db.drop_cache()  # checking the conditions may have read pages of the answer
        before, start = db.stats, time.perf_counter()
        groups = grouping.aggregated(table, where, by, outputs) if by or outputs else None
        if count:
            rows = len(range(table.count(where) if groups is None else len(groups))[part])
            destination.write_count(rows)
        elif groups is not None:
            groups = grouping.arranged(groups, shown, order, descending, part)
            rows = destination.write(AsScan(groups, [groups]), groups._schema.to_dict())
        else:
            with table.scan(
                where,
                columns=shown,
                order_by=order,
                descending=descending,
                limit=limit,
                offset=offset,
            ) as scan:
                rows = destination.write(scan, {each: table.schema[each] for each in scan.columns})
        elapsed, counters = time.perf_counter() - start, (db.stats - before).as_dict()

    if stats:
        lines = [("rows", f"{rows:,}"), ("time", text.duration(elapsed))]
        lines += [(key, f"{value:,}") for key, value in counters.items() if "writ" not in key]
        terminal.show_table(None, lines, stderr=True)


def _named_columns(given: tuple[str, ...], known: list[str], option: str) -> list[str]:
    """A comma separates two names, unless a column has the whole text as its name."""
    lists = [
        options.split_names(each, option) if same_name(each, known) is None else [each]
        for each in given
    ]
    return options.find_columns(lists, known, option)
