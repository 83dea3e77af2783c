"""``ubtree compact``: shrink a file."""

from __future__ import annotations

from pathlib import Path

import click

from ubtree_tools import terminal, text
from ubtree_tools.cli import options


@click.command("compact")
@options.database_argument
def command(path: Path) -> None:
    """Give free pages back to the file system."""
    with options.open_existing(path, readonly=False) as db:
        freed = db.compact()
    terminal.tell(f"Freed {text.size(freed)}; {path} takes {text.size(path.stat().st_size)}.")
