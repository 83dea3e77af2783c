"""The options that say where and how a command writes its rows, and the writing."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

import click

from ubtree_tools import terminal, text
from ubtree_tools.cli import options
from ubtree_tools.durable_files import staged
from ubtree_tools.output import FORMATS, format_of, write_rows

_Command = TypeVar("_Command", bound=Callable[..., Any])

_OPTIONS = (
    click.option(
        "--format",
        "form",
        type=click.Choice(FORMATS),
        help="By default what the name of the output file says, or else table.",
    ),
    click.option("-o", "--output", type=options.FILE, help="Write to this file."),
    click.option(
        "--raw", is_flag=True, help="In CSV, put no ' before text that looks like a formula."
    ),
)


def output_options(command: _Command) -> _Command:
    """Adds the parameters ``form``, ``output`` and ``raw``."""
    for option in reversed(_OPTIONS):
        command = option(command)
    return command


class Destination:
    """Standard output, or a file that appears once it is complete."""

    def __init__(self, database: Path, form: str | None, output: Path | None, raw: bool) -> None:
        self._path, self._raw = None if output == Path("-") else output, raw
        self.form = form or (self._path and format_of(self._path)) or "table"
        if (
            self._path
            and all(map(Path.exists, [self._path, database]))
            and self._path.samefile(database)
        ):
            raise click.BadParameter("that is the database itself", param_hint="-o")

    def write_count(self, count: int) -> None:
        with self._opened() as file:
            file.write(b"%d\n" % count)

    def write(self, batches: Any, schema: Mapping[str, str]) -> int:
        """As ``write_rows``."""
        with self._opened() as file:
            count = write_rows(batches, schema, file, self.form, raw=self._raw)
        if self._path:
            terminal.tell(f"Wrote {text.counted(count, 'row')} to {self._path}.")
        return count

    @contextmanager
    def _opened(self) -> Iterator[BinaryIO]:
        output = self._path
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


class AsScan:
    """Rows or an Arrow reader in the two roles of a scan: an Arrow stream, and batches of dicts."""

    def __init__(self, stream: Any, batches: Any) -> None:
        self.__arrow_c_stream__, self._batches = stream.__arrow_c_stream__, batches

    def __iter__(self) -> Iterator[Any]:
        yield from self._batches
