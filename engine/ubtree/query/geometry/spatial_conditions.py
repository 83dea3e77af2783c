"""The conditions on a geometry, or on two numeric columns that together are a point."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any

from ubtree.interop.arguments import check_choice
from ubtree.query.geometry.exact import CONVERSES
from ubtree.query.proximity.units import exact_distance


@dataclass(frozen=True)
class Spatial:
    """Shapely's `predicate(row, geometry)`. A bare geometry as a condition means "intersects".

    `predicate` is "intersects", "within", "contains", "covers", "covered_by", "touches", "crosses"
    or "overlaps". `geometry` may also be a list or a GeoSeries, and then any one will do.

    Example:
        >>> from shapely import box
        >>> plots = {"geometry": [box(0, 0, 2, 2), box(1, 1, 5, 5)]}
        >>> plots = db.create_table("plots", plots, index=["geometry"])
        >>> plots.count({"geometry": ubtree.Spatial("within", box(0, 0, 3, 3))})
        1
    """

    predicate: str
    geometry: Any

    def __post_init__(self) -> None:
        check_choice("predicate", self.predicate, tuple(CONVERSES))


@dataclass(frozen=True)
class Near:
    """Within `distance` of `target`, which is a pair (x, y), a geometry, or a list of geometries.

    The "euclidean" `metric` counts in the units of the coordinates. "haversine" counts metres over
    the Earth, between points whose coordinates are a longitude and a latitude in degrees.

    Example:
        >>> towns = {"lon": [13.40, 13.06, 11.58], "lat": [52.52, 52.39, 48.14]}
        >>> towns = db.create_table("towns", towns, index=["lon", "lat"])
        >>> towns.count({("lon", "lat"): ubtree.Near((13.4, 52.5), 30_000, metric="haversine")})
        2
    """

    target: Any
    distance: float
    _: KW_ONLY
    metric: str = "euclidean"

    def __post_init__(self) -> None:
        exact_distance("distance", self.distance)
        check_choice("metric", self.metric, ("euclidean", "haversine"))
