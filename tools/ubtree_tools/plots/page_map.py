"""The picture of a file: a square for each page, in rows like text, coloured by its use."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ubtree_tools import text
from ubtree_tools.inspector.uses import USES
from ubtree_tools.plots.canvas import HEIGHT, WIDTH, Canvas, rgb
from ubtree_tools.plots.scene import Reads

# A square that stands for several pages takes the last of their colours in this order.
_COLOURS = {
    "data": "#cde5c5",
    "other tables": "#dcdcdc",
    "overflow": "#8c6d46",
    "secondary": "#b79fd6",
    "bitmap": "#4fb3a9",
    "free": "#f7f7f2",
    "index": "#2e6b34",
    "free list": "#8a8a8a",
    "log": "#e8a0b8",
    "catalog": "#e0c300",
    "meta": "#000000",
    "unreached": "#d00032",
    "hits": "#2f8fe0",
    "false hits": "#f58a00",
    "index read": "#10245c",
}
_NAMES = list(_COLOURS)
_OF_TABLES = ("data", "index", "overflow", "secondary", "bitmap")
_SIDES = (60, 40, 30, 24, 20, 15, 12, 10, 8, 6, 5, 4, 3, 2)  # each divides the width and height
_GRID_FROM = 6


def draw(
    canvas: Canvas,
    title: str,
    uses: NDArray[np.uint8],
    page_size: int,
    own: NDArray[np.bool_] | None,
    reads: Reads | None,
) -> dict[str, Any]:
    """`own` marks the pages of one table, beside which those of others are grey."""
    kinds = np.array([_NAMES.index(use) for use in USES])[uses]
    if own is not None:
        of_trees = np.isin(uses, [USES.index(use) for use in _OF_TABLES])
        kinds[of_trees & ~own] = _NAMES.index("other tables")
    if reads is not None:
        kinds[reads.index_pages] = _NAMES.index("index read")
        kinds[reads.data_pages] = _NAMES.index("hits")
        kinds[reads.false_hits] = _NAMES.index("false hits")
    counts = dict(zip(_NAMES, np.bincount(kinds, minlength=len(_NAMES)).tolist(), strict=True))

    side = next((s for s in _SIDES if WIDTH * HEIGHT // s**2 >= len(kinds)), _SIDES[-1])
    across, down = WIDTH // side, HEIGHT // side
    per_square = math.ceil(len(kinds) / (across * down))
    squares = np.full(across * down * per_square, -1)
    squares[: len(kinds)] = kinds
    squares = squares.reshape(down, across, per_square).max(axis=2)
    palette = np.array([rgb(colour) for colour in (*_COLOURS.values(), "#ffffff")])
    pixels = palette[squares].repeat(side, axis=0).repeat(side, axis=1)
    if side >= _GRID_FROM:
        pixels[::side] = pixels[:, ::side] = 255
    per_row = across * per_square
    canvas.image(pixels, (0, per_row, 0, down * per_row))
    canvas.axes.set(ylim=(down * per_row, 0), ylabel="first page of the row", xlabel="+ pages")
    rows = np.arange(0, down, max(1, down // 10))
    canvas.axes.set_yticks((rows + 0.5) * per_row, [str(row * per_row) for row in rows])
    for name, count in counts.items():
        if count:
            canvas.key(f"{name} ({count:,})", _COLOURS[name])
    note = f"{text.counted(len(kinds), 'page')} of {text.size(page_size)}"
    canvas.title(title, note + (f", {per_square:,} to a square" if per_square > 1 else ""))
    return {"shows": "pages", "pages": {name: count for name, count in counts.items() if count}}
