"""``ubtree alter``: change a table's columns, index, kind or name."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import click

import ubtree
from ubtree.catalog.kinds import KINDS
from ubtree.columns import parse_type
from ubtree.columns.schema import same_name
from ubtree_tools import terminal
from ubtree_tools.cli import csv_input, options
from ubtree_tools.cli.inspect import show_schema
from ubtree_tools.literals import read_value
from ubtree_tools.text import resolve, unknown

_OF_COLUMNS = ("add", "drop", "rename", "cast")
_OF_CLUSTERING = ("index", "kind", "unique")


class _InOrder(click.Command):
    """Notes the order in which the options were given, which click does not pass on."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        given = self.make_parser(ctx).parse_args(list(args))[2]
        ctx.meta[__name__] = [option.name for option in given]
        return super().parse_args(ctx, args)


@click.command("alter", cls=_InOrder)
@options.database_argument
@options.table_argument
@click.option("--add", metavar="COLUMN=TYPE", multiple=True, help="Add a column.")
@click.option(
    "--default",
    "defaults",
    metavar="COLUMN=VALUE",
    multiple=True,
    help="What the rows have in a column that is added, in place of null.",
)
@click.option("--drop", metavar="COLUMN", multiple=True, help="Remove a column.")
@click.option("--rename", metavar="OLD=NEW", multiple=True, help="Rename a column.")
@click.option(
    "--cast", metavar="COLUMN=TYPE", multiple=True, help="Convert a column to another type."
)
@options.names_option("--index", "A,B", "Cluster the table on these, as in load.")
@click.option("--kind", type=click.Choice(list(KINDS)), help="Make it a table of this kind.")
@click.option("--unique/--no-unique", default=None, help="Whether its index is unique.")
@click.option("--rename-to", metavar="NAME", help="Rename the table, or shapes or sequences.")
@click.pass_context
def command(
    ctx: click.Context,
    /,
    path: Path,
    name: str,
    defaults: tuple[str, ...],
    rename_to: str | None,
    **changes: Any,
) -> None:
    """Add, drop, rename or cast columns, cluster a table anew, or rename it.

    The changes are made in the order given, and either all of them or none. The options for
    columns may be repeated. Only --cast, --index, --kind and --unique write the rows anew.
    """
    steps = list(_steps(ctx.meta[__name__], changes))
    if not steps and rename_to is None:
        raise click.UsageError("say what to change, such as --add note=str")
    added = [column for column, _ in _typed(changes["add"], "--add")]
    _typed(changes["cast"], "--cast")
    values = dict(_split(text, added, "--default", "a column of --add") for text in defaults)
    with options.open_existing(path, readonly=False) as db:
        with db.transaction():
            if name not in db:
                raise click.ClickException(unknown("table", name, db.tables()))
            for option, value in steps:
                _change(options.find_table(db, name), option, value, values)
            if rename_to is not None:
                db.rename_table(name, rename_to)
        if steps:
            table = db[name if rename_to is None else rename_to]
            show_schema(table.schema, table.index, stderr=True)
    terminal.tell(f"Altered {name}." if rename_to is None else f"{name} is now {rename_to}.")


def _steps(order: list[str], changes: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """The options of the clustering make one step, where the last of them stands."""
    values = {option: iter(changes[option]) for option in _OF_COLUMNS}
    for place, option in enumerate(order):
        if option in _OF_COLUMNS:
            yield option, next(values[option])
        elif option in _OF_CLUSTERING and not set(_OF_CLUSTERING) & set(order[place + 1 :]):
            yield "cluster", [changes[each] for each in _OF_CLUSTERING]


def _change(table: ubtree.Table, option: str, value: Any, defaults: dict[str, str]) -> None:
    columns = list(table.schema)
    if option == "add":
        ((column, kind),) = _typed([value], "--add")
        default = _default(defaults[column], kind) if column in defaults else None
        table.add_column(column, kind, default=default)
    elif option == "drop":
        table.drop_column(resolve("column", value, columns))
    elif option == "rename":
        table.rename_column(*_split(value, columns, "--rename", "a column"))
    elif option == "cast":
        ((column, kind),) = _typed([value], "--cast")
        table.cast_column(resolve("column", column, [*columns, *table.extents]), kind)
    else:
        lists, kind, unique = value
        index = list(dict.fromkeys(options.index_entry(each, columns) for each in chain(*lists)))
        with terminal.progress_bar(table.name) as progress:
            table.reorganize(index=index or None, kind=kind, unique=unique, progress=progress)


def _typed(texts: Any, option: str) -> list[tuple[str, str]]:
    try:
        return csv_input.parse_types(texts)
    except click.BadParameter as error:
        raise click.BadParameter(error.message, param_hint=option) from None


def _split(text: str, columns: list[str], option: str, what: str) -> tuple[str, str]:
    """At the first = that follows the name of a column, since either side may hold more."""
    for at in (at for at, character in enumerate(text) if character == "="):
        if (column := same_name(text[:at], columns)) is not None:
            return column, text[at + 1 :]
    if "=" in text and columns:
        raise click.BadParameter(unknown("column", text.split("=")[0], columns), param_hint=option)
    raise click.BadParameter(f"{text!r} does not start with {what} and =", param_hint=option)


def _default(text: str, kind: str) -> object:
    try:
        return read_value(text, str(parse_type(kind)))
    except ValueError as error:
        message = f"{text!r} is no value of {kind}: {error}"
        raise click.BadParameter(message, param_hint="--default") from None
