"""``ubtree check``: verify a whole file."""

from __future__ import annotations

from pathlib import Path

import click

from ubtree_tools import terminal, text
from ubtree_tools.cli import options


@click.command("check")
@options.database_argument
def command(path: Path) -> None:
    """Read the whole file and list any damage.

    Exits with 1 if there is some.
    """
    with options.open_existing(path, readonly=True) as db:
        problems = db.check()
    for problem in problems:
        terminal.show(problem)
    if problems:
        raise click.ClickException(
            f"{path} is damaged: {text.counted(len(problems), 'problem')}. "
            "`ubtree salvage` copies what can still be read to a new file."
        )
    terminal.tell(f"{path} is sound.")
