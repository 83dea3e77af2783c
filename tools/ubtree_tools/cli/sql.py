"""``ubtree sql``: a statement of DuckDB on the tables of a file."""

from __future__ import annotations

import sys
import tempfile
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import count
from pathlib import Path
from typing import Any

import click

import ubtree
from ubtree.api.pushdown import old_duckdb
from ubtree.columns.crs import crs_text
from ubtree.columns.geometry import GeometryType
from ubtree.columns.optional import require
from ubtree.interop.geoarrow import marks_in
from ubtree_tools import terminal
from ubtree_tools.cli import options
from ubtree_tools.cli.results import AsScan, Destination, output_options

_BATCH_ROWS = 1 << 16
# A PIVOT first creates a type of its columns, in memory, and so counts as several statements.
_READING, _PREPARING = {"SELECT", "EXPLAIN", "MULTI"}, {"CREATE", "SET", "TRANSACTION"}
# A sum of integers has 128 bits, which Arrow would make a decimal. No writer knows the others.
_CASTS = {
    **{"hugeint": "BIGINT", "uhugeint": "UBIGINT"},
    **dict.fromkeys(["interval", "bit", "bignum", "union", "time with time zone"], "VARCHAR"),
}


@click.command("sql")
@options.database_argument
@click.argument("statement", metavar="STATEMENT")
@output_options
def command(path: Path, statement: str, form: str | None, output: Path | None, raw: bool) -> None:
    """Run a SELECT of DuckDB on the tables.

    Its filters and columns are pushed down into them. It can change nothing, and read no other
    file. The STATEMENT - is read from standard input.
    """
    duckdb, _ = require("duckdb", "sql"), require("pyarrow", "sql")
    from ubtree_tools.output.geometry_text import with_wkt

    destination = Destination(path, form, output, raw)
    if statement == "-":
        statement = sys.stdin.read()
    with (
        options.open_existing(path, readonly=True) as db,
        tempfile.TemporaryDirectory(prefix="ubtree-sql-") as spill,
        duckdb.connect(config={"temp_directory": spill}) as connection,
    ):
        try:
            for name, table in _tables(db):
                connection.register(name, table)
            if old_duckdb.is_in_use():
                connection.execute(old_duckdb.WITHOUT_PUSHDOWN)
            connection.execute(
                "set python_enable_replacements = false; set enable_progress_bar = false;"
                "set enable_external_access = false; set lock_configuration = true"
            )
            reader = _result(connection, statement)
            rows = AsScan(reader, _as_dicts(with_wkt(reader)))
            destination.write(rows, _column_types(reader.schema))
        except (duckdb.ParserException, duckdb.BinderException, duckdb.CatalogException) as error:
            raise click.BadParameter(_in_one_line(error), param_hint="STATEMENT") from error
        except duckdb.Error as error:
            raise click.ClickException(_in_one_line(error)) from error


def _tables(db: ubtree.Database) -> Iterator[tuple[str, ubtree.Table]]:
    """SQL does not tell names apart by their case, so those that differ only so get a number."""
    tables = {name: each for name in db.tables() if isinstance(each := db[name], ubtree.Table)}
    uses = Counter(name.encode().lower() for name in tables)  # as DuckDB, in ASCII alone
    for name, table in tables.items():
        if uses[name.encode().lower()] > 1:
            numbered = (f"{name}_{number}" for number in count(1))
            name = next(each for each in numbered if not uses[each.encode().lower()])
            uses[name.encode().lower()] = 1
            terminal.tell(f"Note: SQL ignores case, so the table {table.name!r} is {name!r} there.")
        yield name, table


def _result(connection: Any, text: str) -> Any:
    """A reader of Arrow batches, in types that every format can write."""
    *before, last = [each.type.name for each in connection.extract_statements(text)] or [None]
    if last not in _READING or not set(before) <= _PREPARING:
        message = "expected one SELECT, since the tables are only read"
        raise click.BadParameter(message, param_hint="STATEMENT")
    if (relation := connection.sql(text)) is None:
        raise click.BadParameter("it gives no rows", param_hint="STATEMENT")
    casts = [_CASTS.get(kind.id) for kind in relation.types]
    names = _distinct(relation.columns)
    if any(casts) or names != relation.columns:
        items = [
            f"#{place}{f'::{cast}' if cast else ''} as {_quoted(name)}"
            for place, (cast, name) in enumerate(zip(casts, names, strict=True), 1)
        ]
        relation = relation.project(", ".join(items))
    return relation.to_arrow_reader(_BATCH_ROWS)


def _distinct(names: Iterable[str]) -> list[str]:
    """A row is written by the names of its columns, so a second ``id`` becomes ``id_1``."""
    result: list[str] = []
    taken = set(names := list(names))
    for name in names:
        if name in result:
            name = next(each for number in count(1) if (each := f"{name}_{number}") not in taken)
            taken.add(name)
        result.append(name)
    return result


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def _column_types(schema: Any) -> dict[str, str]:
    """As much of them as the writers need."""
    names = {"float": "float32", "double": "float64"}
    types = {field.name: names.get(str(field.type), str(field.type)) for field in schema}
    for name, mark in marks_in(schema).items():
        types[name] = str(GeometryType(crs_text(mark.crs)))
    return types


def _as_dicts(reader: Any) -> Iterator[Iterable[dict[str, Any]]]:
    from ubtree_tools.output.geometry_text import with_wkt

    for batch in with_wkt(reader):
        rows = zip(*map(_values, batch.columns), strict=True)
        yield (dict(zip(batch.schema.names, row, strict=True)) for row in rows)


def _values(column: Any) -> Any:
    try:
        return column.to_pylist()
    except (OverflowError, ValueError):  # a time that Python's types cannot hold
        return column.cast("string").to_pylist()


def _in_one_line(error: Exception) -> str:
    """Without the excerpt of the statement, whose pointer needs a line of its own."""
    return " ".join(str(error).partition("\nLINE ")[0].split())
