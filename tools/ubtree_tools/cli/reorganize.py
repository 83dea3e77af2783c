"""``ubtree reorganize``: repack a table after many changes."""

from __future__ import annotations

from pathlib import Path

import click

from ubtree_tools import terminal
from ubtree_tools.cli import options


@click.command("reorganize", epilog=options.WHERE_HELP)
@options.database_argument
@options.table_argument
@options.where_option()
@options.fill_option
@click.option(
    "--compress/--no-compress",
    default=None,
    help="Whether its pages are compressed from now on. They are, unless it was told otherwise.",
)
def command(
    path: Path, name: str, conditions: tuple[str, ...], fill: float | None, compress: bool | None
) -> None:
    """Restore the clustering and fill of a table or a region."""
    with options.open_existing(path, readonly=False) as db:
        table = options.find_table(db, name)
        where = options.read_where(table, conditions)
        before = table.info()
        with terminal.progress_bar(name) as progress:
            table.reorganize(where or None, fill=fill, progress=progress, compress=compress)
        after = table.info()
    terminal.tell(
        f"Reorganized {name}: from {before.data_pages:,} data pages, {before.fill:.0%} full, "
        f"to {after.data_pages:,}, {after.fill:.0%} full."
    )
