"""Rows and tables as HTML for notebooks. Names and values are shown as text, never as markup."""

from __future__ import annotations

import html
from collections.abc import Mapping, Sequence
from decimal import Decimal
from itertools import islice
from typing import Any

SHOWN_ROWS = 20
SHOWN_COLUMNS = 30
SHOWN_CHARACTERS = 80

_PREVIEW_ROWS = 5


def rows_html(rows: Any) -> str:
    """The first of some ``Rows``, and how many there are."""
    size = _size(len(rows), len(rows.columns))
    return f"<div>{_grid(rows.columns, list(islice(rows, SHOWN_ROWS)), len(rows))}{_p(size)}</div>"


def table_html(table: Any) -> str:
    """A table's layout, its columns with their types, and a few of its rows."""
    try:
        schema, count = table.schema, len(table)
        layout = f"{table.kind} on {', '.join(table.index)}" if table.index else table.kind
        some = list(table.query(columns=list(schema)[:SHOWN_COLUMNS], limit=_PREVIEW_ROWS))
    except (KeyError, ValueError):
        return _p(f"Table {table.name}: closed or dropped")
    title = _p(f"Table {table.name}: {_size(count, len(schema))}, {layout}")
    return f"<div>{title}{_grid(list(schema), some, count, schema)}</div>"


def _size(rows: int, columns: int) -> str:
    return f"{rows:,} row{'s' * (rows != 1)}, {columns:,} column{'s' * (columns != 1)}"


def _grid(
    names: Sequence[str],
    rows: Sequence[Mapping[str, Any]],
    count: int,
    types: Mapping[str, str] | None = None,
) -> str:
    shown = names[:SHOWN_COLUMNS]
    more = ["…"] * (len(names) > len(shown))

    def line(tag: str, cells: list[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{cell}</{tag}>" for cell in cells + more) + "</tr>"

    head = line("th", [_cell(name) for name in shown])
    if types is not None:
        head += line("td", [f"<small>{_cell(types[name])}</small>" for name in shown])
    body = [line("td", [_cell(row[name]) for name in shown]) for row in rows]
    if count > len(rows):
        body.append(line("td", ["…"] * len(shown)))
    # Notebooks style the class "dataframe"; the others keep MathJax from running text in $ signs.
    return (
        '<table class="dataframe tex2jax_ignore mathjax_ignore">'
        f"<thead>{head}</thead><tbody>{''.join(body)}</tbody></table>"
    )


def _cell(value: object) -> str:
    if value is None:
        return "<i>null</i>"
    if isinstance(value, str | bytes):
        value = value[: SHOWN_CHARACTERS + 1]
    text = format(value, "f") if isinstance(value, Decimal) else str(value)
    return _escaped(text if len(text) <= SHOWN_CHARACTERS else text[:SHOWN_CHARACTERS] + "…")


def _p(text: str) -> str:
    return f'<p class="tex2jax_ignore mathjax_ignore">{_escaped(text)}</p>'


def _escaped(text: str) -> str:
    return html.escape("".join(c if c.isprintable() else repr(c)[1:-1] for c in text))
