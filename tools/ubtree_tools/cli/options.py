"""The arguments and options that several commands share, and what they resolve to."""

from __future__ import annotations

import csv
import errno
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeVar

import click

import ubtree
from ubtree.columns.schema import same_name
from ubtree.options import LEAST_FILL, check_size
from ubtree.storage.meta import PAGE_SIZES
from ubtree_tools.cli.failures import BAD_DATA, describe
from ubtree_tools.text import resolve, unknown
from ubtree_tools.where import Where, parse_where

_Command = TypeVar("_Command", bound=Callable[..., Any])

_EXTENT = re.compile(r"(?P<name>[^=]+)=(?P<low>.+?)\.\.(?P<high>.+?)(?P<open>:open)?\s*")
FILE = click.Path(dir_okay=False, path_type=Path)

WHERE_HELP = """\b
Conditions, of which all must hold:
  a=5         a!=5        a<5  a<=5  a>5  a>=5
  a=1..2      a=1..       a=..2        both ends included
  a=1,2,7..9              any of these
  a=null      a!=null     missing or NaN, and the opposite
  zone=Europe/*           text that starts so
  name="Bath, Maine"      quotes, for text that holds , .. * = < or >
  'period during 1..9'    a relation to an extent: within, covers, before, ...
  'length(period)>=3d'    the length of an extent
  -w a=1 -w or -w b=2     rows that match either side
"""

database_argument = click.argument("path", metavar="DB", type=FILE)
table_argument = click.argument("name", metavar="TABLE")
json_option = click.option("--json", "as_json", is_flag=True, help="Print the report as JSON.")
fill_option = click.option(
    "--fill",
    type=click.FloatRange(LEAST_FILL, 1),
    metavar="SHARE",
    help="How full to pack the pages, such as 0.8.",
)


def where_option(*, required: bool = False) -> Callable[[_Command], _Command]:
    """The repeatable ``--where``."""
    return click.option(
        "--where",
        "-w",
        "conditions",
        multiple=True,
        required=required,
        metavar="CONDITION",
        help="A condition such as 'lat=40..41'. May be repeated.",
    )


def parse_names(
    _ctx: click.Context, _option: click.Parameter, text: str | None
) -> list[str] | None:
    """Read column names between commas. A name that holds a comma goes in double quotes."""
    if text is None:
        return None
    try:
        names = next(csv.reader([text], skipinitialspace=True), [])
    except csv.Error:
        names = []
    if not names or not all(names):
        raise click.BadParameter("expected column names between commas, such as lat,lon")
    if len(set(names)) < len(names):
        raise click.BadParameter("a column is named twice")
    return names


def parse_size(_ctx: click.Context, _option: click.Parameter, text: str | None) -> int | None:
    """Read a number of bytes such as ``8192`` or ``64MiB``."""
    try:
        return None if text is None else check_size("a size", text)
    except ValueError as error:
        raise click.BadParameter(str(error)) from None


def parse_page_size(ctx: click.Context, option: click.Parameter, text: str | None) -> int | None:
    if (size := parse_size(ctx, option, text)) not in (None, *PAGE_SIZES):
        raise click.BadParameter("use 4KiB, 8KiB, 16KiB, 32KiB or 64KiB")
    return size


def open_existing(path: Path, *, readonly: bool) -> ubtree.Database:
    """Open a database, but never create one."""
    if not path.exists():
        raise FileNotFoundError(errno.ENOENT, "no such database", str(path))
    return ubtree.open(path, readonly=readonly)


def find_table(db: ubtree.Database, name: str) -> ubtree.Table:
    """The table of this name, or a message that says which there are."""
    if name not in db:
        raise click.ClickException(unknown("table", name, db.tables()))
    if not isinstance(table := db[name], ubtree.Table):
        holds = type(table).__name__.lower()
        raise click.ClickException(f"{name!r} holds {holds}, not rows; use it from Python")
    return table


def index_entry(entry: str, columns: list[str], option: str = "--index") -> Any:
    """The column or extent that an entry of ``--index`` names."""
    if "=" not in entry or same_name(entry, columns) is not None:
        return resolve("column", entry, columns)
    found = _EXTENT.fullmatch(entry)
    if found is None:
        raise click.BadParameter(
            f"{entry!r} is no extent such as period=start..end or period=start..end:open",
            param_hint=option,
        )
    low, high = (resolve("column", found[end], columns) for end in ("low", "high"))
    return ubtree.Extent(found["name"].strip(), low, high, open_ended=bool(found["open"]))


def find_columns(names: Iterable[str], known: Iterable[str], option: str) -> list[str]:
    """The columns that an option names, whatever their case and spaces."""
    try:
        return [resolve("column", name, known) for name in names]
    except ValueError as error:
        raise click.BadParameter(str(error), param_hint=option) from None


def read_where(table: ubtree.Table, conditions: tuple[str, ...]) -> Where:
    """The ``--where`` options as conditions that this table accepts."""
    try:
        schema = table.schema
        extents = {name: schema[each.low_column] for name, each in table.extents.items()}
        where = parse_where(conditions, schema, extents)
        # The engine judges reversed ranges and local times; ask it before any output begins.
        table.query(where, limit=0)
    except BAD_DATA as error:
        raise click.BadParameter(describe(error), param_hint="--where") from error
    return where
