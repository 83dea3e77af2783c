"""Print messages, tables and progress. No text that passes through here is read as markup."""

from __future__ import annotations

import json
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from ubtree_tools.text import printable

Progress = Callable[[str, int, int | None], None]
"""Takes the name of a stage, the work done in it, and its total if that is known."""

_UNLIMITED_WIDTH = 10_000


def _console(stderr: bool) -> Console:
    # A file or a pipe has no edge to wrap at.
    width = None if (sys.stderr if stderr else sys.stdout).isatty() else _UNLIMITED_WIDTH
    return Console(stderr=stderr, width=width, markup=False, emoji=False, highlight=False)


def show(line: str = "", *, style: str = "", stderr: bool = False) -> None:
    """Print one line of a command's output."""
    _console(stderr).print(Text(printable(line), style), soft_wrap=True)


def tell(message: str) -> None:
    """Print a message, which is no part of the output."""
    show(message, stderr=True)


def show_json(document: object) -> None:
    """Print a report for programs to read."""
    print(json.dumps(document, indent=2, allow_nan=False, default=str), flush=True)


def show_table(
    header: Sequence[str] | None,
    rows: Iterable[Sequence[str]],
    *,
    text_columns: int = 1,
    stderr: bool = False,
) -> None:
    """Print a small table. The columns after the first ``text_columns`` align to the right."""
    rows = list(rows)
    table = Table(
        box=box.SIMPLE_HEAD if header else None,
        show_header=bool(header),
        show_edge=False,
        pad_edge=False,
        collapse_padding=bool(header),
    )
    for position, name in enumerate(header or [""] * max(map(len, rows), default=0)):
        table.add_column(
            Text(printable(name)),
            justify="left" if position < text_columns else "right",
            overflow="fold",
        )
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    _console(stderr).print(table)


@contextmanager
def progress_bar(title: str) -> Iterator[Progress]:
    """A callback that draws a bar of rows if standard error is a terminal."""
    if not sys.stderr.isatty():
        yield lambda stage, done, total: None
        return

    from rich import progress

    with progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TextColumn("{task.completed:,.0f} rows"),
        progress.TimeElapsedColumn(),
        console=_console(stderr=True),
        transient=True,
        redirect_stdout=False,
    ) as bars:
        task = bars.add_task(printable(title), total=None)
        current = None

        def report(stage: str, done: int, total: int | None) -> None:
            nonlocal task, current
            if stage != current:
                # A task cannot go back from a known total to an unknown one.
                bars.remove_task(task)
                task, current = bars.add_task(printable(f"{title}: {stage}"), total=total), stage
            bars.update(task, completed=done, total=total)

        yield report
