"""The arguments and options that several commands share, and what they resolve to."""

from __future__ import annotations

import csv
import errno
import re
from collections.abc import Callable, Iterable
from functools import wraps
from itertools import chain
from pathlib import Path
from typing import Any, TypeVar

import click

import ubtree
from ubtree.catalog.options import LEAST_FILL
from ubtree.columns.schema import same_name
from ubtree.interop.arguments import check_size
from ubtree.query.conditions import AllOf
from ubtree.storage.meta import PAGE_SIZES
from ubtree_tools import terminal
from ubtree_tools.cli.failures import BAD_DATA, describe
from ubtree_tools.cli.repeats import ListOption
from ubtree_tools.spatial_parser import default_place, window_in
from ubtree_tools.text import resolve, unknown
from ubtree_tools.where_parser import Phrase, Where, parse_where, phrases_in

_Command = TypeVar("_Command", bound=Callable[..., Any])

_TILED = re.compile(r"(.+):tiles=(\d{1,9})\s*")
_EXTENT = re.compile(r"(?P<name>[^=]+)=(?P<low>.+?)\.\.(?P<high>.+?)(?P<open>:open)?\s*")
FILE = click.Path(dir_okay=False, path_type=Path)

WHERE_HELP = """\b
Conditions:
  a=5         a!=5        a<5  a<=5  a>5  a>=5
  a=1..2      a=1..       a=..2        both ends included
  a=1,2,7..9              any of these
  a=null      a!=null     missing or NaN, and the opposite
  zone=Europe/*           text that starts so
  name="Bath, Maine"      quotes, for text that holds , .. * = < or >
  name="Ivy and Rose"     quotes, to say that "and" or "or" is part of the text
  'period during 1..9'    a relation to an extent: within, covers, before, ...
  'length(period)>=3d'    the length of an extent
  'geometry within POLYGON((...))'     also intersects, contains, touches, ...
  'lon,lat near POINT(13.4 52.5) 2km'  two columns are a point
  'a>1 and (b=2 or not c=3,4)'         and, or, not and parentheses
  -w a=1 -w b=2           both must hold;  -w a=1 -w or -w b=2  either may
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
    """The repeatable ``--where``, and ``--bbox`` as one more of its ``conditions``."""
    where = click.option(
        "--where",
        "-w",
        "conditions",
        cls=_Conditions,
        multiple=True,
        required=required,
        metavar="CONDITION",
        help="A condition such as 'lat=40..41'. May be repeated.",
    )
    bbox = click.option(
        "--bbox",
        is_eager=True,
        metavar="X0,Y0,X1,Y1",
        help="Only rows whose geometry, or lon and lat, meet this box from X0,Y0 to X1,Y1.",
    )

    def decorate(command: Any) -> Any:
        @wraps(command)
        def with_window(*, conditions: tuple[str, ...], bbox: str | None, **others: Any) -> Any:
            conditions += () if bbox is None else (_Window(bbox),)
            return command(conditions=conditions, **others)

        return where(bbox(with_window))

    return decorate


class _Conditions(click.Option):
    """Where it is required, ``--bbox`` will do as well."""

    def process_value(self, ctx: click.Context, value: Any) -> Any:
        try:
            return super().process_value(ctx, value)
        except click.MissingParameter:
            if not isinstance(ctx.params.get("bbox"), str):
                raise
            return ()


class _Window(str):
    """The value of ``--bbox``."""


def _within(window: _Window, table: ubtree.Table, where: Where) -> list[dict[Any, Any]]:
    try:
        area, place = window_in(window), default_place(table.schema, table.index, "it")
    except ValueError as error:
        raise click.BadParameter(str(error), param_hint="--bbox") from None
    boxes: list[dict[Any, Any]] = where if isinstance(where, list) else [where]
    return [box | {place: AllOf((box[place], area)) if place in box else area} for box in boxes]


def names_option(name: str, metavar: str, description: str) -> Callable[[_Command], _Command]:
    """An option of column names between commas. Its value has a list for each time it is given."""
    return click.option(
        name,
        cls=ListOption,
        metavar=metavar,
        callback=lambda _ctx, _option, texts: [split_names(text, name) for text in texts],
        help=f"{description} May be repeated.",
    )


def split_names(text: str, option: str) -> list[str]:
    """Read column names between commas. A name that holds a comma goes in double quotes."""
    try:
        names = next(csv.reader([text], skipinitialspace=True), [])
    except csv.Error:
        names = []
    if not names or not all(names):
        message = "expected column names between commas, such as lat,lon"
        raise click.BadParameter(message, param_hint=option)
    if len(set(names)) < len(names):
        raise click.BadParameter("a column is named twice", param_hint=option)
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
    if tiled := _TILED.fullmatch(entry):
        return ubtree.Dimension(resolve("column", tiled[1], columns), tiles=int(tiled[2]))
    found = _EXTENT.fullmatch(entry)
    if found is None:
        raise click.BadParameter(
            f"{entry!r} is no extent such as period=start..end or period=start..end:open",
            param_hint=option,
        )
    low, high = (resolve("column", found[end], columns) for end in ("low", "high"))
    return ubtree.Extent(found["name"].strip(), low, high, open_ended=bool(found["open"]))


def find_columns(lists: Iterable[list[str]], known: Iterable[str], option: str) -> list[str]:
    """The columns that an option names, whatever their case and spaces, each once."""
    try:
        return list(dict.fromkeys(resolve("column", name, known) for name in chain(*lists)))
    except ValueError as error:
        raise click.BadParameter(str(error), param_hint=option) from None


def read_where(
    table: ubtree.Table, conditions: tuple[str, ...], *, deleting: bool = False
) -> Where:
    """The ``--where`` options as conditions that this table accepts."""
    if conditions and isinstance(window := conditions[-1], _Window):
        return _within(window, table, read_where(table, conditions[:-1], deleting=deleting))
    try:
        schema = table.schema
        extents = {name: schema[each.low_column] for name, each in table.extents.items()}
        where = parse_where(conditions, schema, extents)
        # The engine judges reversed ranges and local times; ask it before any output begins.
        table.query(where, limit=0)
    except BAD_DATA as error:
        raise click.BadParameter(describe(error), param_hint="--where") from error
    for phrase in phrases_in(conditions, schema, extents):
        if not _occurs(table, phrase):
            # To differ from a value that no row has is to match every row.
            if deleting and phrase.operator == "!=":
                message = f"nothing was deleted: {_absent(phrase)}"
                raise click.BadParameter(message, param_hint="--where")
            terminal.tell(f"Note: {_absent(phrase)}")
    return where


def _occurs(table: ubtree.Table, phrase: Phrase) -> bool:
    return len(table.query({phrase.column: phrase.condition}, columns=[phrase.column], limit=1)) > 0


def _absent(phrase: Phrase) -> str:
    if phrase.operator == "!=":
        remedy = "To leave out several values write 'not a=1,2'"
    elif phrase.operator in ("=", "=="):
        remedy = "For any of several values write a list, as in a=1,2"
    else:
        remedy = "Each condition needs its own column, as in a>1 and a<5"
    return (
        f"{phrase.text!r} is read as one value, {phrase.conjunction!r} included, and no row has it "
        f"in {phrase.column!r}. {remedy}. If this very text is meant, put it in quotes."
    )
