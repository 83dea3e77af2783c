"""``ubtree load``: create a table from files, or add them to one."""

from __future__ import annotations

import errno
import time
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import click

import ubtree
from ubtree_tools import terminal, text
from ubtree_tools.cli import options
from ubtree_tools.cli.failures import BAD_DATA, describe
from ubtree_tools.cli.inspect import show_schema
from ubtree_tools.files import staged

_PAGE_SIZES = [kibibytes << 10 for kibibytes in (4, 8, 16, 32, 64)]


@click.command("load")
@options.database_argument
@options.table_argument
@click.argument("files", metavar="FILE...", nargs=-1, required=True, type=options.FILE)
@click.option(
    "--index",
    metavar="A,B",
    callback=options.parse_names,
    help="The columns to cluster on. A new table needs them.",
)
@click.option("--kind", metavar="KIND", help="The structure of a new table.  [default: bub]")
@click.option("--unique", is_flag=True, help="Forbid two rows with equal index values.")
@click.option(
    "--method",
    type=click.Choice(["auto", "incremental", "merge"]),
    default="auto",
    show_default=True,
    help="Add by touching only the pages that get rows, or by rewriting the table.",
)
@options.fill_option
@click.option(
    "--page-size", metavar="SIZE", callback=options.parse_size, help="Of a new file: 4 to 64 KiB."
)
@click.option(
    "--cache-size",
    metavar="SIZE",
    default="256MiB",
    show_default=True,
    callback=options.parse_size,
    help="The memory for pages.",
)
def command(
    path: Path,
    name: str,
    files: tuple[Path, ...],
    index: list[str] | None,
    kind: str | None,
    unique: bool,
    method: str,
    fill: float | None,
    page_size: int | None,
    cache_size: int,
) -> None:
    """Load CSV or Parquet files into a new or existing table.

    Either all the files are stored or, after an error or Ctrl-C, none of them.
    """
    if page_size is not None and page_size not in _PAGE_SIZES:
        raise click.BadParameter("use 4KiB, 8KiB, 16KiB, 32KiB or 64KiB", param_hint="--page-size")
    for file in files:
        if not file.exists():
            raise FileNotFoundError(errno.ENOENT, "no such file", str(file))
    given = {"index": index and tuple(index), "kind": kind, "unique": unique}
    layout = {option: value for option, value in given.items() if value}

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
            _check_layout(db, name, layout)
            added = sum(_load_file(db, name, file, layout, method, fill) for file in files)
        table = db[name]
        total, schema, clustered_on = len(table), table.schema, table.index

    show_schema(schema, clustered_on, stderr=True)
    terminal.tell(
        f"Loaded {text.counted(added, 'row')} in {text.duration(time.perf_counter() - start)}; "
        f"{name} has {text.counted(total, 'row')}."
    )


def _check_layout(db: ubtree.Database, name: str, layout: dict[str, Any]) -> None:
    """Repeating the options of the first load is fine; contradicting them is not."""
    if name not in db:
        if "index" not in layout:
            raise click.UsageError(f"the new table {name!r} needs --index, such as --index lat,lon")
        return
    for option, wanted in layout.items():
        actual = getattr(db[name], option)
        if actual != wanted:
            shown = ",".join(actual) if option == "index" else actual
            raise click.UsageError(
                f"table {name!r} exists with {option} {shown}, which --{option} cannot change"
            )


def _load_file(
    db: ubtree.Database,
    name: str,
    file: Path,
    layout: dict[str, Any],
    method: Any,
    fill: float | None,
) -> int:
    try:
        with terminal.progress_bar(file.name) as progress:
            if name in db:
                return db[name].load(file, method=method, fill=fill, progress=progress).rows
            return len(db.create_table(name, file, fill=fill, progress=progress, **layout))
    except (*BAD_DATA, ubtree.DuplicateKeyError) as error:
        raise ValueError(f"{file}: {describe(error)} (nothing was stored)") from error
