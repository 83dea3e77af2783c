"""The options that say how a CSV file is written, and the file that they describe."""

from __future__ import annotations

import re
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, TypeVar

import click

from ubtree.columns import parse_type
from ubtree.interop.csv_file import DATE_ORDERS, CsvFile
from ubtree.interop.files.compression import opened
from ubtree.interop.files.folders import stands_for_files
from ubtree_tools import terminal
from ubtree_tools.cli.repeats import by_name
from ubtree_tools.text import resolve

_Command = TypeVar("_Command", bound=Callable[..., Any])

STANDARD_INPUT = Path("-")

_NAMED_MARKS = {
    "tab": "\t",
    "\\t": "\t",
    "comma": ",",
    "semicolon": ";",
    "space": " ",
    "point": ".",
}


def _mark(_ctx: click.Context, _option: click.Parameter, text: str | None) -> str | None:
    return text and _NAMED_MARKS.get(text.lower(), text)


_OPTIONS = [
    click.option("--encoding", metavar="NAME", help="Of CSV that is not Unicode, such as cp1252."),
    click.option("--delimiter", metavar="MARK", callback=_mark, help="Such as ';' or tab."),
    click.option("--decimal", metavar="MARK", callback=_mark, help="The decimal mark: . or ,"),
    click.option(
        "--date-order",
        type=click.Choice(DATE_ORDERS, case_sensitive=False),
        metavar="DMY|MDY|YMD",
        help="How to read 01/02/2024.",
    ),
    click.option(
        "--header", type=int, metavar="LINE", help="The line of the column names; 0 for none."
    ),
    click.option("--footer", type=int, metavar="N", help="Leave out the last N lines."),
    click.option(
        "--null",
        "nulls",
        metavar="MARK",
        multiple=True,
        help="A mark for a missing value, such as -200. May be repeated.",
    ),
    click.option("--trim/--no-trim", default=True, help="Drop the spaces around unquoted text."),
    click.option("--escape", metavar="MARK", help="Makes the next delimiter or quote text: '\\'."),
    click.option(
        "--sheet", metavar="NAME", help="Of a workbook, or its number from 1; or a layer."
    ),
    click.option("--keep-empty-rows", is_flag=True, help="Read a line of delimiters as nulls."),
]


def csv_options(command: _Command) -> _Command:
    """Adds an option for each argument of ``CsvFile``, under that argument's name."""
    for option in reversed(_OPTIONS):
        command = option(command)
    return command


@contextmanager
def csv_file(path: Path, dialect: dict[str, Any]) -> Iterator[CsvFile]:
    """The file, in a form that can be read twice even if it is a pipe."""
    with ExitStack() as stack:
        source: Any = path
        if path == STANDARD_INPUT or not (path.is_file() or stands_for_files(str(path))):
            source = stack.enter_context(
                opened(sys.stdin.buffer if path == STANDARD_INPUT else path)
            )
        try:
            file = CsvFile(
                source, report=lambda note: terminal.tell(for_the_shell(note)), **dialect
            )
        except ValueError as error:
            raise click.UsageError(str(error)) from None
        yield file


def parse_types(texts: Iterable[str]) -> list[tuple[str, str]]:
    """The ``--type`` options as pairs of a column's name, as it was typed, and a type."""
    types = []
    for text in texts:
        name, equals, kind = text.replace("tz=", "").rpartition("=")
        try:
            if not (name and equals):
                raise ValueError(f"expected a column and its type, as in zip=str, not {text!r}")
            parse_type(kind)
        except ValueError as error:
            raise click.BadParameter(str(error), param_hint="--type") from None
        types.append((name, kind.strip()))
    return types


def declared_types(types: Iterable[tuple[str, str]], columns: list[str]) -> dict[str, str]:
    """The pairs of ``parse_types`` as a schema, under the names that the data has."""
    return by_name("--type", ((resolve("column", name, columns), kind) for name, kind in types))


def for_the_shell(message: str) -> str:
    """A message of the library, with its advice for Python turned into options."""
    message = re.sub(r" \(in Python, CsvFile\(path, \w+=('[^']*'|[^)]*)\)\)", "", message)
    message = message.replace("columns=[...]", "--columns")
    return re.sub(r"schema=\{(.*?): \.\.\.\}", r"--type \1=TYPE", message)
