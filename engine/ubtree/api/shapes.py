"""Shapely geometries under an index of their approximations, with Shapely for the exact test."""

from __future__ import annotations

from copy import deepcopy
from typing import Any

import numpy as np

from ubtree.api.collection import Collection, Search, Settings, checked_integers
from ubtree.catalog import versions
from ubtree.columns.base import brief
from ubtree.columns.geometry import load_shapely
from ubtree.interop.arrays import is_array
from ubtree.query.geometry.exact import ExactTest
from ubtree.spatial import shape_options
from ubtree.spatial.access import Access, Integers
from ubtree.spatial.geometries import Geometries, as_objects
from ubtree.spatial.shape_access import METHODS

_NO_BOUNDS = np.empty((0, 4))


def first_settings(method: Any, options: dict[str, Any]) -> Settings:
    given = shape_options.checked(method, options)
    return Settings("shapes", method, given, shape_options.completed(method, given, _NO_BOUNDS))


class Shapes(Collection):
    """Shapely geometries under integer ids, found by what they intersect. See `create_shapes`."""

    _HOLDS = "shapes"

    @property
    def method(self) -> str:
        """How shapes are approximated: "box", "ri", "segments" or "quadtree"."""
        return self._settings().method

    @property
    def options(self) -> dict[str, Any]:
        """Every option of the method, as given or as last chosen from the data."""
        return deepcopy(self._settings().options)

    def insert(self, geometries: Any, *, ids: Any = None) -> Integers:
        """Add one geometry or many, and return their ids.

        Without `ids`, they are numbered on from the highest id that was ever stored.
        """
        return self._insert(geometries, ids)

    def intersecting(self, geometry: Any) -> Integers:
        """The ids of the shapes that share a point with `geometry`, in rising order."""
        return self.search(geometry).ids

    def search(self, geometry: Any, *, exact: bool = True, plan: str = "optimized") -> Search:
        """As `intersecting`, with the cost. Unless `exact`, the ids are those of all candidates.

        Method "ri" also has the "naive" plan, which takes each interval of the query on its own.
        """
        shapely = load_shapely()
        if geometry is not None and not isinstance(geometry, shapely.Geometry):
            raise TypeError(f"the query must be a Shapely geometry, not {type(geometry).__name__}")
        query = _Query(geometry)
        with self._session as catalog:
            candidates, range_scans, stats, certain = self._probe(catalog, query, plan)
            if not exact or len(certain) == len(candidates):
                return Search(candidates, len(candidates), range_scans, stats, stats)
            doubtful = candidates
            if len(certain):
                doubtful = np.delete(candidates, candidates.searchsorted(certain))
            test = ExactTest("intersects", [query.wkb[0] or b""])
            reader, hits = self._read(catalog, doubtful), [certain]
            for rows in reader:
                hits.append(rows["id"][test.of_shapes(_parsed(rows["value"]))])
        ids = np.sort(np.concatenate(hits))
        return Search(ids, len(candidates), range_scans, stats + reader.stats, stats)

    def __getitem__(self, id: Any) -> Any:
        """The geometry with this id, or None if that was stored. Many ids give an array of them."""
        if isinstance(id, list) or is_array(id):
            return _parsed(self._values(checked_integers(id)))
        return load_shapely().from_wkb(self._value(id) or None)

    def _access(self, settings: Settings) -> Access:
        with versions.understood(brief(self.name)):
            options = shape_options.checked(settings.method, settings.options)
            shape_options.checked(settings.method, settings.given)
        if options.keys() != shape_options.CHECKS[settings.method].keys():
            raise ValueError("an option is missing")
        return METHODS[settings.method](options)

    def _listed(self, objects: Any) -> Any:
        return as_objects(objects)

    def _encode(self, listed: Any, ids: Integers) -> tuple[Geometries, Any]:
        shapely, checked = load_shapely(), Geometries(listed, ids)
        values = shapely.to_wkb(listed, byte_order=1, include_srid=True)
        values[shapely.is_missing(listed)] = b""
        return checked, values

    def _decode(self, values: Any, ids: Integers) -> Geometries:
        return Geometries(_parsed(values), ids)

    def _chosen(self, settings: Settings, new: Geometries | None) -> dict[str, Any]:
        bounds = [_NO_BOUNDS if new is None else new.bounds]
        bounds += [old.bounds for _, old in self._stored(None)]
        return shape_options.completed(settings.method, settings.given, np.concatenate(bounds))


def _parsed(values: Any) -> Any:
    """No bytes stand for a missing geometry."""
    return load_shapely().from_wkb(values if all(values) else [each or None for each in values])


class _Query(Geometries):
    __slots__ = ()

    def name(self, position: int | np.integer[Any]) -> str:
        return "the query"
