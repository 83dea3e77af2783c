"""``--group-by`` and ``--agg``: the aggregate that they ask for, and a part of its rows."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

import click
import numpy as np

import ubtree
from ubtree.columns import Column, Schema
from ubtree.columns.base import check_comparable
from ubtree.columns.schema import same_name
from ubtree.query.ordering import Keys
from ubtree.query.outputs import FUNCTIONS, output_of
from ubtree.query.rows import rows_of
from ubtree_tools.cli.failures import BAD_DATA, describe
from ubtree_tools.text import resolve
from ubtree_tools.where_parser import Where

Request = tuple[str | None, str]
"""A column, or None for the rows, and a function."""

_OUTPUT = re.compile(r"(?:(?P<name>.+?)\s*=\s*)??(?P<function>\w+)\s*(?:\((?P<column>.*)\))?", re.S)
_NEXT_OUTPUT = re.compile(r"(?<=\))\s*,\s*")
_SYNONYMS = {"avg": "mean", "stddev": "std"}


def read_outputs(table: ubtree.Table, texts: Iterable[str]) -> list[tuple[str, Request]]:
    """The name and the request of each output."""
    outputs = []
    try:
        for text in texts:
            try:
                outputs.append(_output(table, text.strip()))
            except ValueError:
                if len(parts := _NEXT_OUTPUT.split(text.strip())) == 1:
                    raise
                outputs += [_output(table, part) for part in parts]
    except BAD_DATA as error:
        raise click.BadParameter(describe(error), param_hint="--agg") from error
    return outputs


def _output(table: ubtree.Table, text: str) -> tuple[str, Request]:
    found = _OUTPUT.fullmatch(text)
    if found is None:
        raise ValueError(f"expected a function of a column, as in total=sum(price), not {text!r}")
    function = found["function"].lower()
    function = resolve("function", _SYNONYMS.get(function, function), FUNCTIONS)
    name, column = found["name"] or text, found["column"] or ""
    if same_name(column, table.columns) is None:
        column = column.strip(" \"'")
        if column in ("", "*"):
            if function != "count":
                raise ValueError(f"{function} needs a column, as in {function}(price)")
            return name, (None, function)
    request = resolve("column", column, table.columns), function
    output_of(table._definition().type_of, name, request)  # its type must have that function
    return name, request


def aggregated(
    table: ubtree.Table, where: Where, by: list[str], outputs: Sequence[tuple[str, Request]]
) -> ubtree.Rows:
    names = [*by, *(name for name, _ in outputs)]
    if twice := [name for name in names if names.count(name) > 1]:
        raise click.BadParameter(f"two columns would be named {twice[0]!r}", param_hint="--agg")
    # No keyword can be "by" or "where", and no name ends as these do.
    unlike = "_" * max(map(len, names))
    keywords = {f"{name}{unlike}" if name in ("by", "where") else name: r for name, r in outputs}
    rows = table.aggregate(where, by=by, **keywords)
    schema = Schema(Column(name, kind) for name, (_, kind) in zip(names, rows._schema, strict=True))
    return rows_of(schema, rows._vectors(), rows.stats)


def arranged(
    rows: ubtree.Rows, columns: list[str] | None, order: list[str], descending: bool, part: slice
) -> ubtree.Rows:
    schema, batch = rows._schema, rows._batch
    places = [schema.position(name) for name in order]
    for place in places:
        check_comparable(*schema[place], "sorted by")
    if order and len(rows):
        batch = Keys([(place, descending, schema[place].type) for place in places]).sorted(batch)
    shown = [schema.position(name) for name in columns or schema.names]
    rows = rows_of(schema.select(shown), [batch.vector(place) for place in shown], rows.stats)
    return rows._picked(np.arange(len(rows), dtype=np.uint64)[part])
