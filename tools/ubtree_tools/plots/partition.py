"""The picture of a table: its rows, its regions or boxes, and what a query reads."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ubtree_tools.inspector.shown_values import shown
from ubtree_tools.plots.canvas import FALSE_HIT_COLOUR, HEIGHT, HIT_COLOUR, WIDTH, Canvas, rgb
from ubtree_tools.plots.scales import Floats
from ubtree_tools.plots.scene import UNREAD, Scene, meets
from ubtree_tools.plots.shape_drawing import draw_shapes, visible
from ubtree_tools.text import counted

Report = dict[str, Any]

# With more outlines, or if they would cover more of the picture, the next level is drawn.
_MOST_OUTLINES, _MOST_INK = 3000, 0.3
_ROW, _OUTLINE, _QUERY = "#14213d", "#7a8699", "#d00032"
_DEAD, _BEYOND_BOX = "#c9cbd1", "#ececef"
_TINTS = ["#fff3c9", "#d9f0d3", "#dbe9fa", "#fbdfe0", "#e9e0f5", "#d3f1ee", "#fde6cf"]
_MARKS = np.array([rgb(colour) for colour in ("#ffffff", HIT_COLOUR, FALSE_HIT_COLOUR)])


def draw(
    canvas: Canvas, scene: Scene, title: str, regions: bool, level: int | None, whole: bool
) -> Report:
    window = scene.window(whole)
    rows = scene.density(window, WIDTH, HEIGHT)
    shapes = None if scene.geometry is None else visible(scene.shapes(window), window)
    if shapes is None:
        canvas.image(_dots(rows), window.tolist(), layer=3)
    else:
        canvas.image(_dots(shapes.dots), window.tolist(), layer=3)
        draw_shapes(canvas, shapes.outlined, _ROW, 0.5, layer=3)
    canvas.key("rows", _ROW, _ROW)
    regions &= scene.height > 0
    level, outlines = (_regions if regions else _boxes)(canvas, scene, window, level)
    report: Report = {
        "shows": "regions" if regions else "boxes",
        "axes": [scale.name for scale in scene.scales],
        "window": window.reshape(2, 2).tolist(),
        "rows_shown": int(rows.sum()),
        "level": level,
        "outlines": outlines,
    }
    if scene.geometry is not None:
        report["shapes_drawn"] = 0 if shapes is None else len(shapes.outlined)
    what = f"index pages on level {level}" if level else "data pages"
    note = (
        f"{counted(report['rows_shown'], 'row')} and the {report['shows']} of {outlines:,} {what}"
    )
    if regions and scene.slice:
        report["slice"] = {
            scene.schema[column].name: shown(value, scene.schema[column].type)
            for column, value in scene.slice.items()
        }
        note += ", cut at " + ", ".join(f"{k} = {v}" for k, v in report["slice"].items())
    if (reads := scene.reads) is not None:
        note = (
            f"The query finds {counted(reads.rows, 'row')} and reads {len(reads.data_pages):,} of "
            f"{counted(len(scene.leaves), 'data page')}. In view: {note}"
        )
        canvas.key(f"hits ({len(reads.data_pages) - len(reads.false_hits):,})", HIT_COLOUR)
        canvas.key(f"false hits ({len(reads.false_hits):,})", FALSE_HIT_COLOUR)
    if scene.query_shapes:
        draw_shapes(canvas, np.array(scene.query_shapes), _QUERY, 1.8, layer=4)
        canvas.key("query", edge=_QUERY)
    elif len(scene.query_boxes):
        style = {"facecolors": "none", "edgecolors": _QUERY, "linewidths": 1.8, "zorder": 4}
        canvas.rectangles(_clipped(scene.query_boxes, window), **style)
        canvas.key("query", edge=_QUERY)
    canvas.title(title, note)
    canvas.label(canvas.axes.xaxis, scene.scales[0], *window[:2])
    canvas.label(canvas.axes.yaxis, scene.scales[1], *window[2:])
    canvas.axes.set(xlim=window[:2], ylim=window[2:])
    return report


def _dots(rows: NDArray[np.int64]) -> NDArray[Any]:
    """Darker where there are more rows, and larger where there are few in all."""
    taken = np.count_nonzero(rows)
    for _ in range((taken < 30_000) + (taken < 3000) + 2 * (taken < 200)):
        rows = np.maximum(rows, np.pad(rows, ((1, 0), (0, 0)))[:-1])
        rows = np.maximum(rows, np.pad(rows, ((0, 0), (1, 0)))[:, :-1])
    # Where rows cover the picture they must leave the regions visible.
    darkest = 230 if taken < rows.size // 8 else 150
    shades = np.log2(rows.clip(1)) / max(1.0, np.log2(rows.max(initial=1)))
    pixels = np.empty((*rows.shape, 4), np.uint8)
    pixels[..., :3] = rgb(_ROW)
    faintest = 170 if taken < 30_000 else 150 if taken < rows.size // 8 else 25
    pixels[..., 3] = (faintest + (darkest - faintest) * np.ceil(shades * 6) / 6) * (rows > 0)
    return pixels


def _legible(
    scene: Scene, given: int | None, outlines: Callable[[int], tuple[int, float]]
) -> tuple[int, int]:
    """The level to draw and its pages in view. `outlines` gives their number and their pixels."""
    level = count = 0
    for level in range(scene.height) if given is None else [given]:
        count, ink = outlines(level)
        if count <= _MOST_OUTLINES and ink <= _MOST_INK * WIDTH * HEIGHT:
            break
    return level, count


def _borders(labels: NDArray[np.intp]) -> NDArray[np.bool_]:
    borders = np.zeros(labels.shape, bool)
    borders[1:] = labels[1:] != labels[:-1]
    borders[:, 1:] |= labels[:, 1:] != labels[:, :-1]
    return borders


def _regions(canvas: Canvas, scene: Scene, window: Floats, level: int | None) -> tuple[int, int]:
    """Each pixel takes the colour of the page that its own address belongs to."""
    xs = window[0] + (np.arange(WIDTH) + 0.5) * ((window[1] - window[0]) / WIDTH)
    ys = window[2] + (np.arange(HEIGHT) + 0.5) * ((window[3] - window[2]) / HEIGHT)
    pages, dead = scene.regions(xs, ys)
    seen = np.flatnonzero(np.bincount(pages[~dead]))

    def outlines(level: int) -> tuple[int, float]:
        owners = scene.ancestors(level)
        return len(np.unique(owners[seen])), float(_borders(owners[pages]).sum())

    level, count = _legible(scene, level, outlines)
    owners = scene.ancestors(level)
    if scene.reads is None:
        colours = np.array([rgb(tint) for tint in _TINTS])[owners % len(_TINTS)]
    else:
        colours = _MARKS[scene.marks]
    pixels, labels = colours[pages], owners[pages]
    canvas.key("region", "#ffffff" if scene.reads else _TINTS[0], _OUTLINE)
    if scene.tree.bounded:
        boxes, beyond = scene.boxes(level), np.zeros_like(dead)
        for side, (scale, at) in enumerate(zip(scene.scales, (xs, ys[:, None]), strict=True)):
            if scale.low in scene.tree.columns:
                beyond |= (at < boxes[labels, 2 * side]) | (at > boxes[labels, 2 * side + 1])
        pixels[beyond] = rgb(_BEYOND_BOX)
        pixels[dead], labels[dead] = rgb(_DEAD), labels[dead] if level else -1
        canvas.key("region outside its box", _BEYOND_BOX)
        canvas.key("dead space between regions", _DEAD)
    pixels[_borders(labels)] = rgb(_OUTLINE)
    canvas.image(pixels, window.tolist())
    return level, count


def _boxes(canvas: Canvas, scene: Scene, window: Floats, level: int | None) -> tuple[int, int]:
    def outlines(level: int) -> tuple[int, float]:
        boxes = scene.boxes(level)
        sides = boxes[meets(boxes, window)].reshape(-1, 2, 2)
        sides = sides.clip(window[::2, None], window[1::2, None])
        shares = (sides[..., 1] - sides[..., 0]) / (window[1::2] - window[::2])
        return len(sides), float(2 * (shares * [WIDTH, HEIGHT]).sum())

    level, count = _legible(scene, level, outlines)
    chosen = meets(scene.page_boxes, window) & (scene.marks != UNREAD)
    read = _clipped(scene.page_boxes[chosen], window)
    # Boxes overlap, so the smaller lie on top.
    order = np.argsort(
        -((read[:, 1::2] - read[:, ::2]) / (window[1::2] - window[::2])).prod(axis=1)
    )
    colours = _MARKS[scene.marks[chosen][order]] / 255
    canvas.rectangles(read[order], facecolors=colours, edgecolors=colours, zorder=1)
    boxes = scene.boxes(level)
    boxes = _clipped(boxes[meets(boxes, window)], window)
    canvas.rectangles(boxes, facecolors="none", edgecolors=_OUTLINE, linewidths=0.6, zorder=2)
    canvas.key("box around a page's rows", edge=_OUTLINE)
    return level, count


def _clipped(boxes: Floats, window: Floats) -> Floats:
    """Sides that lie far out come to just outside the window."""
    sizes = np.repeat(window[1::2] - window[::2], 2)
    return boxes.clip(np.repeat(window[::2], 2) - sizes, np.repeat(window[1::2], 2) + sizes)
