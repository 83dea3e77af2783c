"""The grid that maps world coordinates to cells."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ubtree.interop.arguments import whole_number
from ubtree.query.geometry.outline import UNIT_BITS

# Addresses fit a signed 64-bit column, with room for a virtual root above them.
ADDRESS_BITS = 62
# Within these, no step of the map to cells overflows for a point anywhere near the grid.
FARTHEST = 1e300
NARROWEST = 1e-290


@dataclass(frozen=True, init=False)
class Grid:
    """``2**bits`` cells a side between the corners `low` and `high`, in 2 or 3 dimensions.

    The border cells reach outwards without end, so every point has a cell.
    """

    low: tuple[float, ...]
    high: tuple[float, ...]
    bits: int

    def __init__(self, low: Iterable[float], high: Iterable[float], bits: int = 16) -> None:
        low, high = tuple(map(float, low)), tuple(map(float, high))
        if len(low) != len(high) or len(low) not in (2, 3):
            raise ValueError(f"a grid's corners have 2 or 3 coordinates each: {low}, {high}")
        for start, end in zip(low, high, strict=True):
            if not (start >= -FARTHEST and end <= FARTHEST and end - start >= NARROWEST):
                raise ValueError(f"a grid needs low < high, within ±{FARTHEST}: {low}, {high}")
        object.__setattr__(self, "low", low)
        object.__setattr__(self, "high", high)
        object.__setattr__(self, "bits", whole_number("bits", bits, 1, ADDRESS_BITS // len(low)))

    @classmethod
    def around(cls, bounds: ArrayLike, bits: int = 16) -> Grid:
        """The grid of square cells that just holds some boxes, as `shapely.bounds` gives them.

        Rows that are not finite are passed over, so any data has a grid, even none.
        """
        boxes = np.atleast_2d(np.asarray(bounds, np.float64))
        if boxes.ndim != 2 or boxes.shape[1] not in (4, 6):
            raise ValueError(f"bounds are rows of 4 or 6 numbers, not shape {boxes.shape}")
        count = boxes.shape[1] // 2
        boxes = boxes[np.isfinite(boxes).all(axis=1)].clip(-FARTHEST / 4, FARTHEST / 4)
        if not len(boxes):
            return cls([0] * count, [1] * count, bits)
        low, high = boxes[:, :count].min(axis=0), boxes[:, count:].max(axis=0)
        side = max((high - low).max() or 1.0, 4 * np.spacing(abs(low)).max(), 4 * NARROWEST)
        return cls(low, np.maximum(low + side, high), bits)

    @property
    def dimensions(self) -> int:
        """The number of dimensions."""
        return len(self.low)

    @cached_property
    def _scale(self) -> tuple[float, ...]:
        """The fixed-point units, in which outlines are traced, to one unit of the world."""
        return tuple(2.0**UNIT_BITS / (b - a) for a, b in zip(self.low, self.high, strict=True))

    def cells(self, points: ArrayLike) -> NDArray[np.int64]:
        """The cell of each point, for an array of shape ``(..., d)``."""
        world = np.asarray(points, np.float64)
        if world.shape[-1:] != (self.dimensions,):
            raise ValueError(f"points need {self.dimensions} coordinates, not shape {world.shape}")
        if np.isnan(world).any():
            raise ValueError("a point with a NaN coordinate has no cell")
        with np.errstate(over="ignore"):
            units = ((world - self.low) * self._scale).clip(0, 2.0**UNIT_BITS - 1)
        cells: NDArray[np.int64] = units.astype(np.int64) >> (UNIT_BITS - self.bits)
        return cells
