"""``ubtree drop``: remove a table."""

from __future__ import annotations

from pathlib import Path

import click

from ubtree_tools import terminal, text
from ubtree_tools.cli import options


@click.command("drop")
@options.database_argument
@options.table_argument
def command(path: Path, name: str) -> None:
    """Remove a table, shapes or sequences, for good.

    Later writes use its pages again, and compact gives them back to the file system.
    """
    with options.open_existing(path, readonly=False) as db, db.transaction():
        if name not in db:
            raise click.ClickException(text.unknown("table", name, db.tables()))
        rows = len(db[name])
        db.drop_table(name)
    terminal.tell(f"Dropped {name}, which had {text.counted(rows, 'row')}.")
