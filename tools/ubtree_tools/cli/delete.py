"""``ubtree delete``: remove the rows that match, and keep a copy if asked."""

from __future__ import annotations

from pathlib import Path

import click

import ubtree
from ubtree_tools import terminal, text
from ubtree_tools.cli import options
from ubtree_tools.durable_files import staged
from ubtree_tools.output import archive_format, write_rows
from ubtree_tools.where_parser import Where


@click.command("delete", epilog=options.WHERE_HELP)
@options.database_argument
@options.table_argument
@options.where_option(required=True)
@click.option(
    "--archive",
    type=options.FILE,
    help="First save the rows to this new file: Parquet, unless it ends in .csv or .json.",
)
def command(path: Path, name: str, conditions: tuple[str, ...], archive: Path | None) -> None:
    """Delete the rows that match.

    An archive is safely on disk before the deletion commits, so a crash can leave rows in both
    places but never in neither.
    """
    with options.open_existing(path, readonly=False) as db, db.transaction():
        table = options.find_table(db, name)
        where = options.read_where(table, conditions, deleting=True)
        deleted = _move(table, where, archive) if archive else table.delete(where)
    copy = f"; the archive is {archive}" if archive else ""
    terminal.tell(f"Deleted {text.counted(deleted, 'row')} from {name}{copy}.")


def _move(table: ubtree.Table, where: Where, archive: Path) -> int:
    # The archive outlives a failed commit, whose outcome may be unknown.
    with staged(archive) as draft:
        with draft.open("wb") as file, table.scan(where) as scan:
            saved = write_rows(scan, table.schema, file, archive_format(archive), raw=True)
        deleted = table.delete(where)
        if deleted != saved:
            raise click.ClickException(
                f"{deleted:,} rows match but {saved:,} were archived, so nothing was deleted"
            )
    return deleted
