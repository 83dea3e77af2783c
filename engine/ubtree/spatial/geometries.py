"""Checking Shapely geometries once, and holding them in the form that decomposition reads."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ubtree.columns.geometry import load_shapely
from ubtree.columns.wkb import survey


def as_objects(geometries: Any) -> NDArray[np.object_]:
    """One value or many as a flat array, of which nothing is checked yet."""
    if geometries is None or isinstance(geometries, load_shapely().Geometry):
        geometries = (geometries,)
    elif isinstance(geometries, str | bytes) or not isinstance(geometries, Iterable):
        raise TypeError(f"expected Shapely geometries, not {type(geometries).__name__}")
    if not (isinstance(geometries, np.ndarray) and geometries.dtype == object):
        geometries = np.fromiter(geometries, object)
    if geometries.ndim != 1:
        raise ValueError(f"geometries must be a flat array, not shape {geometries.shape}")
    objects: NDArray[np.object_] = geometries
    return objects


class Geometries:
    """One geometry or many, of which any may be None or empty. Errors name a shape by its id."""

    __slots__ = ("bounds", "ids", "objects", "wkb")
    objects: NDArray[np.object_]
    wkb: list[bytes | None]
    """Little-endian, with x and y only."""
    bounds: NDArray[np.float64]
    """A row of xmin, ymin, xmax, ymax for each; NaN for the missing and the empty."""

    def __init__(self, geometries: Any, ids: Any = None) -> None:
        shapely = load_shapely()
        geometries = as_objects(geometries)
        self.objects = geometries
        self.ids = None if ids is None else np.asarray(ids)
        if self.ids is not None and self.ids.shape != geometries.shape:
            raise ValueError(f"there are {self.ids.size} ids for {len(geometries)} geometries")
        try:
            self.wkb = shapely.to_wkb(geometries, output_dimension=2, byte_order=1).tolist()
        except TypeError:
            for position in np.flatnonzero(~shapely.is_valid_input(geometries))[:1]:
                kind = type(geometries[position]).__name__
                raise TypeError(f"{self.name(position)} is a {kind}, not a geometry") from None
            raise
        self.bounds, doubtful = survey(self.wkb)
        for position in doubtful:
            if not np.isfinite(shapely.get_coordinates(geometries[position])).all():
                raise ValueError(f"{self.name(position)} has a coordinate that is not finite")

    def __len__(self) -> int:
        return len(self.wkb)

    def take(self, positions: NDArray[np.intp]) -> Geometries:
        part = object.__new__(Geometries)
        part.ids = positions if self.ids is None else self.ids[positions]
        part.objects, part.bounds = self.objects[positions], self.bounds[positions]
        part.wkb = [self.wkb[position] for position in positions.tolist()]
        return part

    def name(self, position: int | np.integer[Any]) -> str:
        return f"shape {position if self.ids is None else self.ids[position]}"
