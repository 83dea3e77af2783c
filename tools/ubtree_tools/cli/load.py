"""``ubtree load``: create a table from files, or add them to one."""

from __future__ import annotations

import errno
import time
from contextlib import ExitStack, nullcontext
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import click

import ubtree
from ubtree.catalog.kinds import KINDS
from ubtree.columns import parse_type
from ubtree.interop.files.file_sets import column_names
from ubtree.interop.files.folders import stands_for_files
from ubtree_tools import terminal, text
from ubtree_tools.cli import csv_input, options, upsert
from ubtree_tools.cli.failures import BAD_DATA, describe
from ubtree_tools.cli.inspect import show_schema
from ubtree_tools.durable_files import staged


@click.command("load")
@options.database_argument
@options.table_argument
@click.argument(
    "files", metavar="FILE...", nargs=-1, required=True, type=click.Path(path_type=Path)
)
@options.names_option(
    "--index",
    "A,B",
    "What a new table is clustered on: columns, or extents such as period=start..end "
    "(add :open if a null end means no limit). geometry:tiles=256 suits long shapes.",
)
@click.option(
    "--kind", type=click.Choice(list(KINDS)), help="The structure of a new table.  [default: bub]"
)
@click.option(
    "--type",
    "types",
    metavar="COLUMN=TYPE",
    multiple=True,
    help="The type of a column, in place of the inferred one. May be repeated.",
)
@options.names_option("--columns", "A,B", "Only these columns of the files.")
@click.option("--unique", is_flag=True, help="Forbid two rows with equal index values.")
@options.names_option(
    "--upsert-on",
    "A,B",
    "Replace the rows that have the same values in these columns, which get a unique index.",
)
@click.option(
    "--method",
    type=click.Choice(["auto", "incremental", "merge"]),
    default="auto",
    show_default=True,
    help="Add by touching only the pages that get rows, or by rewriting the table.",
)
@options.fill_option
@click.option(
    "--page-size",
    metavar="SIZE",
    callback=options.parse_page_size,
    help="Of a new file: 4 to 64 KiB.",
)
@click.option(
    "--cache-size",
    metavar="SIZE",
    default="256MiB",
    show_default=True,
    callback=options.parse_size,
    help="The memory for pages.",
)
@csv_input.csv_options
def command(
    path: Path,
    name: str,
    files: tuple[Path, ...],
    index: list[list[str]],
    kind: str | None,
    types: tuple[str, ...],
    columns: list[list[str]],
    unique: bool,
    upsert_on: list[list[str]],
    method: str,
    fill: float | None,
    page_size: int | None,
    cache_size: int,
    **dialect: Any,
) -> None:
    """Load CSV, JSON, Parquet, Arrow or Excel files into a new or existing table.

    A FILE may be compressed, or be a folder, a glob in quotes, or - for standard input. Either
    all the files are stored or, after an error or Ctrl-C, none of them.
    """
    for file in files:
        if file != csv_input.STANDARD_INPUT and not (file.exists() or stands_for_files(str(file))):
            raise FileNotFoundError(errno.ENOENT, "no such file", str(file))
    if files.count(csv_input.STANDARD_INPUT) > 1:
        raise click.UsageError("standard input can be read only once")
    layout = _Layout(
        list(chain(*index)), kind, unique, csv_input.parse_types(types), columns, upsert_on
    )

    start = time.perf_counter()
    is_new = not path.exists()
    # A new database gets its name only once it is loaded. Removing it after a failure instead
    # could pull it from under another process that had opened it.
    with (
        staged(path) if is_new else nullcontext(path) as location,
        ubtree.open(location, cache_size=cache_size, page_size=page_size if is_new else None) as db,
    ):
        if page_size not in (None, db.page_size):
            raise click.UsageError(f"{path} already has a page size of {text.size(db.page_size)}")
        with db.transaction():
            if name in db:
                layout.check(options.find_table(db, name))
            elif not index:
                message = f"the new table {name!r} needs --index, such as --index lat,lon"
                raise click.UsageError(message)
            added = _load(db, name, files, dialect, layout, method, fill)
        table = db[name]
        total, schema, clustered_on = len(table), table.schema, table.index

    show_schema(schema, clustered_on, stderr=True)
    terminal.tell(
        f"Loaded {text.counted(added, 'row')} in {text.duration(time.perf_counter() - start)}; "
        f"{name} has {text.counted(total, 'row')}."
    )


class _Layout(NamedTuple):
    """What the options say of the table, with names as they were typed."""

    entries: list[str]
    kind: str | None
    unique: bool
    types: list[tuple[str, str]]
    columns: list[list[str]]
    key: list[list[str]]

    def arguments(self, columns: list[str]) -> dict[str, Any]:
        """The arguments of ``create_table``, with the names that the data has."""
        index = list(dict.fromkeys(options.index_entry(entry, columns) for entry in self.entries))
        schema = csv_input.declared_types(self.types, columns)
        kind = {} if self.kind is None else {"kind": self.kind}
        return {"index": index, "unique": self.unique, "schema": schema or None, **kind}

    def names_in(self, files: list[ubtree.CsvFile]) -> list[str]:
        """Enough of the files' columns to resolve those that the options name."""
        names = column_names(files, quickly=True)
        try:
            chosen = options.find_columns(self.columns, names, "--columns") or names
            options.find_columns(self.key, chosen, "--upsert-on")
            for entry in self.entries:
                options.index_entry(entry, chosen)
            for typed in self.types:  # one by one, which gives no remark on repeats
                csv_input.declared_types([typed], chosen)
        except (ValueError, click.BadParameter):
            return column_names(files)
        return names

    def check(self, table: ubtree.Table) -> None:
        """Repeating the options of the first load is fine; contradicting them is not."""
        schema = table.schema
        try:
            wanted = self.arguments(list(schema))
        except ValueError as error:
            raise click.UsageError(str(error)) from None
        index = map(_spelled, table._definition().entries)
        facts = [
            ("index", ",".join(index), ",".join(map(_spelled, wanted["index"]))),
            ("kind", table.kind, self.kind),
            ("unique", table.unique, self.unique),
        ]
        for column, kind in (wanted["schema"] or {}).items():
            if not schema[column].startswith(f"{kind}("):  # a category, of whatever values
                facts.append(("type", f"{column}={schema[column]}", f"{column}={parse_type(kind)}"))
        for option, actual, given in facts:
            if given and given != actual:
                raise click.UsageError(
                    f"table {table.name!r} exists with {option} {actual}, "
                    f"which --{option} cannot change"
                )


def _spelled(entry: Any) -> str:
    if isinstance(entry, str):
        return entry
    if isinstance(entry, ubtree.Dimension):
        return f"{entry.column}:tiles={entry.tiles}" if entry.tiles else entry.column
    return f"{entry.name}={entry.low_column}..{entry.high_column}{':open' * entry.open_ended}"


def _load(
    db: ubtree.Database,
    name: str,
    files: tuple[Path, ...],
    dialect: dict[str, Any],
    layout: _Layout,
    method: Any,
    fill: float | None,
) -> int:
    title = files[0].name if len(files) == 1 else text.counted(len(files), "file")
    try:
        with ExitStack() as stack, terminal.progress_bar(title) as progress:
            data = [stack.enter_context(csv_input.csv_file(file, dialect)) for file in files]
            # Only a new table's names must be looked up in the files.
            known = list(db[name].schema) if name in db else layout.names_in(data)
            columns = options.find_columns(layout.columns, known, "--columns") or None
            common: dict[str, Any] = {"columns": columns, "fill": fill, "progress": progress}
            if key := options.find_columns(layout.key, columns or known, "--upsert-on"):
                if name in db:
                    return upsert.into_table(db[name], data, key, method=method, **common)
                arguments = layout.arguments(columns or known)
                return upsert.into_new_table(db, name, data, key, **common, **arguments)
            if name in db:
                return db[name].load(data, method=method, **common).rows
            return len(db.create_table(name, data, **common, **layout.arguments(columns or known)))
    except (*BAD_DATA, ubtree.DuplicateKeyError) as error:
        message = csv_input.for_the_shell(describe(error))
        shown = "the input" if files[0] == csv_input.STANDARD_INPUT else str(files[0])
        where = "" if len(files) > 1 or shown in message else f"{shown}: "
        raise ValueError(f"{where}{message} (nothing was stored)") from error
