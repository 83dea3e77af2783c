"""Random geometries on a small lattice, so that many touch, and Shapely as the oracle."""

import numpy as np
import shapely

from ubtree import Near, Not, Spatial

PREDICATES = [
    "intersects", "within", "contains", "covers", "covered_by", "touches", "crosses", "overlaps",
]  # fmt: skip
SIDE = 40
EMPTIES = shapely.from_wkt(
    [f"{kind} EMPTY" for kind in ("POINT", "LINESTRING", "POLYGON", "GEOMETRYCOLLECTION")]
)


def random_shape(random, size=4, at=None, kinds=10):
    """A valid one."""
    at = random.integers(0, SIDE, 2) if at is None else at
    corners = (at + random.integers(-size, size + 1, (6, 2))).astype(float)
    x, y = at
    match random.integers(kinds):
        case 0:
            shape = shapely.Point(at)
        case 1:
            shape = shapely.LineString(corners[: random.integers(2, 7)])
        case 2:
            shape = shapely.box(x, y, *(at + random.integers(1, size + 1, 2)))
        case 3:
            shape = shapely.MultiPoint(corners).convex_hull
        case 4:
            hole = shapely.box(x - size // 2, y - size // 2, x + 1, y + 1)
            shape = shapely.box(x - size, y - size, x + size, y + size).difference(hole)
        case 5:
            shape = shapely.MultiPoint(corners[:3])
        case 6:
            shape = shapely.MultiLineString([corners[:2], corners[2:5]])
        case 7:
            shape = shapely.union_all(shapely.box(*corners.T, *(corners.T + size // 2 + 1)))
        case 8:
            shape = shapely.force_3d(random_shape(random, size, at, 8), 7.5)
        case _:
            parts = [random_shape(random, size, at + step, 8) for step in range(3)]
            shape = shapely.GeometryCollection(parts)
    return shape if shape.is_valid else shapely.Point(at)


def random_shapes(random, count):
    """With some that are null, empty, or too long for a page."""
    shapes = np.array([random_shape(random) for _ in range(count)])
    shapes[::37], shapes[5 : 5 + len(EMPTIES)] = None, EMPTIES
    shapes[11::97] = shapely.buffer(shapely.centroid(shapes[11::97]), 3, quad_segs=200)
    return shapes


def random_condition(random, nested=False):
    shape = random_shape(random, random.choice([2, 6, 20]))
    match random.integers(5 if nested else 8):
        case 0:
            return shape
        case 1:
            return Near(shape, random.choice([0, 1, 2.5, 5]))
        case 2 | 3 | 4:
            return Spatial(random.choice(PREDICATES), shape)
        case 5:
            return Not(random_condition(random, True))
        case 6:
            many = [random_shape(random, 6) for _ in range(random.choice([0, 2, 20]))]
            return Spatial(random.choice(PREDICATES), many) if random.integers(3) else Near(many, 1)
    listed = [random_condition(random, True) for _ in range(3)] + [None] * random.integers(2)
    return Not(listed) if random.integers(3) == 0 else listed


def meets(shapes, condition):
    """Which of the shapes meet a condition, by Shapely's plain functions."""
    if condition is None:
        return shapely.is_missing(shapes)
    if isinstance(condition, list):
        return np.any([np.zeros(len(shapes), bool), *(meets(shapes, c) for c in condition)], axis=0)
    if isinstance(condition, Not):
        return ~meets(shapes, condition.condition) & ~shapely.is_missing(shapes)
    if isinstance(condition, Near):
        targets = np.array(condition.target, object).reshape(-1, 1)
        return (shapely.distance(shapes, targets) <= condition.distance).any(axis=0)
    if isinstance(condition, Spatial):
        targets = np.array(condition.geometry, object).reshape(-1, 1)
        return getattr(shapely, condition.predicate)(shapes, targets).any(axis=0)
    return shapely.intersects(shapes, condition)


def ids(rows):
    return sorted(rows["id"].tolist())


def haversine(lon, lat, centre):
    """By the angle between unit vectors, which shares no formula with the engine."""

    def unit(lon, lat):
        lon, lat = np.radians(lon), np.radians(lat)
        return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], -1)

    rows, own = unit(lon, lat), unit(*centre)
    return 6371008.8 * np.arctan2(np.linalg.norm(np.cross(rows, own), axis=-1), rows @ own)
