"""What a picture of a table shows, as arrays. Rows are streamed, so memory follows the pages."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ubtree.catalog.axes import sides_of
from ubtree.catalog.dimensions import Dimension, name_of
from ubtree.catalog.hidden_bounds import expanded
from ubtree.columns.base import build_vector
from ubtree.columns.batch import Batch
from ubtree.columns.geometry import load_shapely, shapes_of
from ubtree.columns.vector import Storage, Stored, Vector
from ubtree.errors import CorruptionError
from ubtree.indexes.access_paths import is_spatial, select
from ubtree.indexes.table_state import TableState
from ubtree.query.conditions import Where
from ubtree.query.geometry.spatial_where import clauses_of
from ubtree.query.plan import Projection
from ubtree.query.reading import Reader
from ubtree.query.where import predicate_of
from ubtree.recovery import inspection
from ubtree.storage.buffer_pool import Pool
from ubtree.trees.selector import Selector
from ubtree.trees.tree import Root
from ubtree_tools.plots.scales import Floats, Scale, picked, starts_of
from ubtree_tools.plots.shape_drawing import outlines_in

UNREAD, HIT, FALSE_HIT = 0, 1, 2

_SAMPLED_PAGES = 256
_TEXT_STEPS = 1000
_MOST_QUERY_BOXES = 2000
_PIXELS_AT_ONCE = 1 << 15
_MARGIN = 0.02
_AROUND_QUERY = 0.6


class Reads(NamedTuple):
    """The pages of the table's own tree that a query reads."""

    index_pages: list[int]
    data_pages: list[int]
    false_hits: list[int]
    """The data pages that hold no row of the answer."""
    rows: int


def reads_of(pool: Pool, state: TableState, where: Where) -> Reads:
    steps = inspection.trace(pool, state.plan.tree, state.root, select(pool, state, where))
    return Reads(
        [page for page, level, _ in steps if level],
        [page for page, level, _ in steps if not level],
        [page for page, level, rows in steps if not level and not rows],
        sum(rows for _, _, rows in steps),
    )


class Scene:
    """A box is [left, right, bottom, top], and NaN where its rows have no place."""

    def __init__(
        self, pool: Pool, state: TableState, names: Sequence[str], where: Where | None
    ) -> None:
        self._pool, self._state, self._where = pool, state, where
        self.tree, self._whole = state.plan.tree, state.definition.expanded
        self._stored = len(self._whole.schema)
        self.geometry = names[0] if names[0] in state.definition.geometry_names else None
        """The column whose shapes are drawn, if the picture is of one."""
        if self.geometry is not None:
            if self.geometry not in self._whole.extents:  # its bounds are then computed
                self._whole = expanded(self._whole.schema, [Dimension(self.geometry)])
            names = self._whole.extents[self.geometry]
        self.schema = self._whole.schema
        problems: list[str] = []
        self._places = inspection.outline(pool, self.tree, state.root, problems)[0]
        if problems:
            raise CorruptionError(problems[0])
        self.height = state.root.height
        self.leaves = self._level(0)
        self._starts = _starts(self.leaves)
        self.scales = [self._scale(name) for name in names]
        self.reads = None if where is None else reads_of(pool, state, where)
        self.marks = np.zeros(len(self.leaves), np.uint8)
        if self.reads is not None:
            self.marks[np.isin(self.leaves["page"], self.reads.data_pages)] = HIT
            self.marks[np.isin(self.leaves["page"], self.reads.false_hits)] = FALSE_HIT

    def _level(self, level: int) -> NDArray[Any]:
        places: NDArray[Any] = self._places[self._places["level"] == level]
        return places

    def _read(self, places: NDArray[Any], columns: Iterable[int]) -> Iterator[dict[int, Vector]]:
        """The rows below these pages, in their order."""
        columns = list(dict.fromkeys(columns))
        if max(columns) >= self._stored:
            ((own, first, _),) = self._whole.columns
            for stored in self._read(places, [own]):
                bounds = load_shapely().bounds(shapes_of(stored[own])).T[[0, 2, 1, 3]]
                yield {column: Vector(bounds[column - first]) for column in columns}
            return
        projection = Projection(self.schema, columns)
        for page, nonce, epoch, level, rows in places[["page", "nonce", "epoch", "level", "rows"]]:
            root = Root(int(page), int(nonce), int(epoch), int(level) + 1, int(rows))
            for batch in Reader(self._pool, self._state.plan, root, Selector(), projection):
                yield dict(zip(projection.positions, batch._vectors(), strict=True))

    def _sample(self, *columns: int) -> NDArray[Any]:
        """Sorted values from pages all over the table, with none that is missing."""
        found = []
        for batch in self._read(self.leaves[:: len(self.leaves) // _SAMPLED_PAGES + 1], columns):
            for vector in batch.values():
                values = vector.values if vector.offsets is None else starts_of(vector)
                values = values if vector.nulls is None else values[~vector.nulls]
                found.append(values[values == values])
        return np.sort(np.concatenate(found)) if found else np.empty(0, "S1")

    def _scale(self, name: str) -> Scale:
        entries = self._whole.entries
        sides = dict(zip(map(name_of, entries), sides_of(self.schema, entries), strict=True))
        side = sides.get(name) or (self.schema.position(name),)
        kind, steps = self.schema[side[0]].type, None
        if kind.storage is Storage.BYTES:
            steps = np.unique(sample := self._sample(*side))
            if len(steps) > _TEXT_STEPS:
                steps = np.unique(sample[:: len(sample) // _TEXT_STEPS])
            steps = np.union1d(steps, np.array([b""]))
        return Scale(name, side[0], side[-1], kind, steps)

    def _rows(self, places: NDArray[Any]) -> Iterator[list[Floats]]:
        """Blocks of rows as the four columns of their boxes."""
        ends = [(scale, column) for scale in self.scales for column in (scale.low, scale.high)]
        scales = {column: scale for scale, column in ends}
        for batch in self._read(places, scales):
            placed = {column: scale.coordinates(batch[column]) for column, scale in scales.items()}
            yield [placed[column] for _, column in ends]

    @cached_property
    def page_boxes(self) -> Floats:
        """Around the rows of each data page: what a BUB- or R*-tree keeps in its entry."""
        boxes, at = np.full((len(self.leaves), 4), np.nan), 0
        for block in self._rows(self._places[:1]):
            end = at + len(block[0])
            first = int(np.searchsorted(self._starts, at, "right")) - 1
            stop = int(np.searchsorted(self._starts, end))
            part = _enclosing(block, np.maximum(self._starts[first:stop] - at, 0))
            boxes[first:stop, ::2] = np.fmin(boxes[first:stop, ::2], part[:, ::2])
            boxes[first:stop, 1::2] = np.fmax(boxes[first:stop, 1::2], part[:, 1::2])
            at = end
        boxes += [-0.5, 0.5] * 2 * np.repeat([s.is_discrete for s in self.scales], 2)
        return boxes

    def ancestors(self, level: int) -> NDArray[np.intp]:
        """For each data page, which page of this level lies above it."""
        return np.searchsorted(_starts(self._level(level)), self._starts, "right") - 1

    def boxes(self, level: int) -> Floats:
        cuts = np.searchsorted(self._starts, _starts(self._level(level)))
        return _enclosing(list(self.page_boxes.T), cuts) if len(cuts) else self.page_boxes

    @cached_property
    def query_boxes(self) -> Floats:
        """As far as the condition restricts the two directions."""
        found: list[tuple[float, ...]] = []
        plan, where = self._state.plan, self._where
        if is_spatial(self._state, where):
            locations = self._state.definition.locations
            plan, where = locations.plan, [each.plain for each in clauses_of(locations, where)]
        for box in [] if where is None else inspection.boxes_in(predicate_of(plan, where)):
            terms = {column: intervals for column, intervals, _ in box}
            pairs = itertools.product(*(_reach(scale, terms) for scale in self.scales))
            found += itertools.islice((x + y for x, y in pairs), _MOST_QUERY_BOXES - len(found))
        boxes = np.array(found, np.float64).reshape(-1, 4)
        return boxes[np.isfinite(boxes).any(axis=1)]

    @cached_property
    def query_shapes(self) -> list[Any]:
        """The geometries of the conditions on the place that the picture shows."""
        place = self.geometry or tuple(scale.name for scale in self.scales)
        boxes: Any = self._where if isinstance(self._where, list) else [self._where or {}]
        return [shape for box in boxes for shape in outlines_in(box.get(place))]

    def shapes(self, window: Floats) -> Iterator[Any]:
        """Batches of the geometries that may be in view."""
        column, level = self.schema.position(self.geometry or ""), min(1, max(0, self.height - 1))
        for batch in self._read(self._level(level)[meets(self.boxes(level), window)], [column]):
            yield shapes_of(batch[column])

    def window(self, whole: bool) -> Floats:
        """The box to show: all rows, or the surroundings of the query."""
        window = []
        for side in (slice(0, 2), slice(2, 4)):
            low, high = _range(self.page_boxes[:, side]) or (0.0, 1.0)
            asked = self.query_boxes[:, side]
            if not whole and len(asked):
                # A limit far beyond the rows must not shrink them to a line.
                asked = np.where(np.isinf(asked), asked.clip(low, high), asked)
                start, end = _range(asked.clip(2 * low - high, 2 * high - low)) or (low, high)
                read = self.page_boxes[self.marks != UNREAD, side]
                sizes = np.nan_to_num(read[:, 1] - read[:, 0])
                room = _AROUND_QUERY * max(end - start, 2 * np.median(sizes) if len(read) else 0)
                if len(read):
                    low, high = max(low, start - room), min(high, end + room)
                low, high = min(low, start), max(high, end)
            margin = max(_MARGIN * (high - low), 1e-12 * abs(low), 1e-280) if high > low else None
            margin = margin or max(1.0, 1e-6 * abs(low))
            window += [low - margin, high + margin]
        return np.array(window)

    def density(self, window: Floats, width: int, height: int) -> NDArray[np.int64]:
        """The rows at each pixel, from the bottom row up. An extent counts at its middle."""
        counts = np.zeros(height * width, np.int64)
        level = min(1, max(0, self.height - 1))
        for block in self._rows(self._level(level)[meets(self.boxes(level), window)]):
            with np.errstate(over="ignore"):
                x = ((block[0] + block[1]) / 2 - window[0]) / (window[1] - window[0]) * width
                y = ((block[2] + block[3]) / 2 - window[2]) / (window[3] - window[2]) * height
            seen = (x >= 0) & (x < width) & (y >= 0) & (y < height)
            np.add.at(counts, y[seen].astype(np.intp) * width + x[seen].astype(np.intp), 1)
        return counts.reshape(height, width)

    @property
    def has_regions(self) -> bool:
        """Whether the tree's order cuts the plane of the picture into regions."""
        axes = self.tree.columns
        return (
            self.tree.ordered
            and max(axes) < len(self.schema)
            and all(scale.low == scale.high for scale in self.scales)
            and any(scale.low in axes for scale in self.scales)
        )

    @cached_property
    def slice(self) -> dict[int, Stored | None]:
        """The median of each axis of the tree that the picture lacks."""
        others = set(self.tree.columns) - {scale.low for scale in self.scales}
        samples = {column: self._sample(column) for column in sorted(others)}
        return {c: s[len(s) // 2].item() if len(s) else None for c, s in samples.items()}

    def regions(self, xs: Floats, ys: Floats) -> tuple[NDArray[np.intp], NDArray[np.bool_]]:
        """At each point of a grid, the data page of its address, and whether that is dead space."""
        storages = self.tree.row_storages
        across, up = (s.values_at(at) for s, at in zip(self.scales, (xs, ys), strict=True))
        fixed = [
            build_vector(Storage(storage), [self.slice.get(column)])
            for column, storage in enumerate(storages[:-1])
        ]
        firsts, lasts = self.leaves["first"].copy(), self.leaves["last"].copy()
        pages, dead = np.zeros(len(xs) * len(ys), np.intp), np.zeros(len(xs) * len(ys), bool)
        for start in range(0, len(pages), _PIXELS_AT_ONCE):
            pixels = np.arange(start, min(start + _PIXELS_AT_ONCE, len(pages)))
            vectors = [picked(vector, np.zeros_like(pixels)) for vector in fixed]
            vectors[self.scales[0].low] = picked(across, pixels % len(xs))
            vectors[self.scales[1].low] = picked(up, pixels // len(xs))
            batch = Batch(storages)
            batch.add(vectors)
            addresses = inspection.addresses_of(self.tree, batch)
            found = np.searchsorted(firsts, addresses, "right") - 1
            pages[pixels] = found.clip(0)
            if self.tree.bounded and self.height > 1:
                dead[pixels] = (found < 0) | (addresses > lasts[found])
        return pages.reshape(len(ys), -1), dead.reshape(len(ys), -1)


def meets(boxes: Floats, window: Floats) -> NDArray[np.bool_]:
    inside = (boxes[:, ::2] <= window[1::2]) & (boxes[:, 1::2] >= window[::2])
    return np.asarray(inside.all(axis=1))


def _starts(places: NDArray[Any]) -> NDArray[np.int64]:
    """The number of rows before each page of a level."""
    rows = places["rows"].astype(np.int64)
    starts: NDArray[np.int64] = np.cumsum(rows) - rows
    return starts


def _enclosing(sides: Sequence[Floats], cuts: NDArray[Any]) -> Floats:
    bounds = (np.fmin, np.fmax) * 2
    return np.column_stack([f.reduceat(side, cuts) for f, side in zip(bounds, sides, strict=True)])


def _range(values: Floats) -> tuple[float, float] | None:
    values = values[np.isfinite(values)]
    return (float(values.min()), float(values.max())) if len(values) else None


def _reach(scale: Scale, terms: dict[int, Any]) -> list[tuple[float, float]]:
    low, high = (
        scale.reach(terms[column][:_MOST_QUERY_BOXES])
        if column in terms
        else [(-math.inf, math.inf)]
        for column in (scale.low, scale.high)
    )
    if scale.low == scale.high or not (low and high):
        return low and high
    # To meet a range, an extent's high end has a lower limit and its low end an upper one.
    start = low[0][0] if math.isfinite(low[0][0]) else high[0][0]
    end = high[-1][1] if math.isfinite(high[-1][1]) else low[-1][1]
    return [(min(start, end), max(start, end))]
