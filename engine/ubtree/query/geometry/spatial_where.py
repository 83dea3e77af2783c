"""A `where` with spatial conditions, turned into plain conditions and spatial terms.

Each dict becomes one or more clauses. The plain conditions of a clause include the bounding box of
each of its geometries, so that the usual access paths narrow the search before a term is asked.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from ubtree.columns import wkb
from ubtree.columns.base import brief
from ubtree.columns.geometry import is_geometry
from ubtree.columns.schema import restate
from ubtree.query.conditions import AllOf, Not
from ubtree.query.geometry import targets
from ubtree.query.geometry.exact import ExactTest
from ubtree.query.geometry.locations import Location, Locations, is_empty
from ubtree.query.geometry.spatial_conditions import Near, Spatial
from ubtree.query.geometry.spatial_selector import AnyOf, SpatialSelector
from ubtree.query.geometry.spatial_term import Demand, Scratch, SpatialTerm
from ubtree.query.predicate import Predicate
from ubtree.query.proximity.units import exact_distance
from ubtree.query.where import MAX_BOXES, predicate_of
from ubtree.trees.selector import Selector
from ubtree.trees.union import Union

DEMANDS = {
    "intersects": Demand.MEETS,
    "within": Demand.LIES_WITHIN,
    "covered_by": Demand.LIES_WITHIN,
    "contains": Demand.ENCLOSES,
    "covers": Demand.ENCLOSES,
    "touches": Demand.CUTS,
    "crosses": Demand.CUTS,
    "overlaps": Demand.CUTS,
}
MOST_TERMS = 1000  # in one clause, whose selectors call each other
_METRES_A_DEGREE = 111_194  # of latitude, rounded down
_ANY_VALUE = (None, None)


class Clause(NamedTuple):
    """Conditions that must all hold."""

    plain: dict[str, Any]
    terms: tuple[SpatialTerm, ...] = ()

    def selector(self, others: Selector) -> Selector:
        for term in self.terms:
            others = SpatialSelector(others, term)
        return others


def spatial_selector(
    locations: Locations, where: Any, rows: int, narrowed: Callable[[Predicate], Selector]
) -> Selector:
    clauses = clauses_of(locations, where)
    predicates = [predicate_of(locations.plan, clause.plain, rows) for clause in clauses]
    pairs = list(zip(clauses, predicates, strict=True))
    parts = [clause.selector(narrowed(predicate)) for clause, predicate in pairs]
    if len(parts) == 1:
        return parts[0]
    return Union(parts, AnyOf([clause.selector(predicate) for clause, predicate in pairs]))


def clauses_of(locations: Locations, where: Any) -> list[Clause]:
    """A row matches if it meets any of them."""
    scratch, clauses = Scratch(locations.plan.tree), list[Clause]()
    for box in where if isinstance(where, list) else (where,):
        if not isinstance(box, Mapping):
            predicate_of(locations.own, [box])  # for its error
        plain, factors = {}, []
        for key, condition in box.items():
            if isinstance(key, tuple) or key in locations.geometries:
                location = locations.of(key)
                try:
                    factors.append(Reading(locations, location, scratch).of(condition, False))
                except (TypeError, ValueError) as error:
                    raise restate(error, f"{location}: {error}") from None
            else:
                plain[key] = condition
        found = _all_of([[Clause(plain)], *factors])
        if not (found and plain.keys() <= locations.names):
            predicate_of(locations.own, plain)  # for its errors, which name no hidden column
        clauses += found
        _check_size(len(clauses))
    return clauses


def _check_size(clauses: int) -> None:
    if clauses > MAX_BOXES:
        raise ValueError(f"a query holds at most {MAX_BOXES} boxes")


def _all_of(factors: list[list[Clause]]) -> list[Clause]:
    """One clause for each way to pick one of every factor."""
    _check_size(math.prod(map(len, factors)))
    clauses = []
    for picked in itertools.product(*factors):
        plain: dict[str, Any] = {}
        terms: tuple[SpatialTerm, ...] = ()
        for clause in picked:
            terms += clause.terms
            for name, condition in clause.plain.items():
                plain[name] = AllOf((plain[name], condition)) if name in plain else condition
        if len(terms) > MOST_TERMS:
            raise ValueError(f"at most {MOST_TERMS} spatial conditions can all hold at once")
        clauses.append(Clause(plain, terms))
    return clauses


class Reading(NamedTuple):
    """Reads the conditions on one location."""

    locations: Locations
    location: Location
    scratch: Scratch

    def of(self, condition: Any, negated: bool) -> list[Clause]:
        if is_geometry(condition) or targets.is_frame(condition):
            return self.in_plane("intersects", condition, None, negated)
        if isinstance(condition, Spatial):
            return self.in_plane(condition.predicate, condition.geometry, None, negated)
        if isinstance(condition, Near):
            distance = float(exact_distance("distance", condition.distance))
            if condition.metric == "euclidean":
                return self.in_plane("intersects", condition.target, distance, negated)
            points = targets.wkbs_of(self.location, condition.target)
            return self._any([self._on_sphere(each, distance, negated) for each in points], negated)
        if isinstance(condition, Not):
            return self._present(self.of(condition.condition, not negated))
        if isinstance(condition, AllOf):
            parts = [self.of(each, negated) for each in condition.conditions]
            return list(itertools.chain(*parts)) if negated else _all_of(parts)
        if condition is None:
            missing = [Clause({name: None}) for name in self.location.names]
            return self._present([Clause({})]) if negated else missing
        if isinstance(condition, tuple) and condition == _ANY_VALUE:
            return [] if negated else self._present([Clause({})])
        if isinstance(condition, tuple | str | bytes) or not isinstance(condition, Iterable):
            raise TypeError(
                "a condition on a place is a Shapely geometry, a Spatial, a Near or a list of "
                f"these, not {brief(condition)}; a window is shapely.box(xmin, ymin, xmax, ymax)"
            )
        listed = list(condition)
        parts = [self.of(each, negated) for each in listed if not is_geometry(each)]
        if shapes := [each for each in listed if is_geometry(each)]:
            given = condition if hasattr(condition, "crs") else shapes
            parts.append(self.in_plane("intersects", given, None, negated))
        return self._any(parts, negated)

    def _any(self, parts: list[list[Clause]], negated: bool) -> list[Clause]:
        return self._present(_all_of(parts)) if negated else list(itertools.chain(*parts))

    def _present(self, clauses: list[Clause]) -> list[Clause]:
        """Without the rows that have no value, which every term leaves out by itself."""
        present = [Clause(dict.fromkeys(self.location.names, _ANY_VALUE))]
        return [each if each.terms else _all_of([[each], present])[0] for each in clauses]

    def _term(self, location: Location, negated: bool) -> SpatialTerm:
        return SpatialTerm(self.locations.plan, self.scratch, location, negated)

    def in_plane(
        self, predicate: str, given: Any, distance: float | None, negated: bool
    ) -> list[Clause]:
        values, term = targets.wkbs_of(self.location, given), self._term(self.location, negated)
        whole = targets.as_collection(values)
        hull = term.in_plane(whole, DEMANDS[predicate], distance or 0, whole[1] == wkb.COLLECTION)
        term.is_collection = any(value[1] == wkb.COLLECTION for value in values)
        term.exact = ExactTest(predicate, values, distance)
        if negated:
            return [Clause({}, (term,))]
        return [] if is_empty(hull) else [Clause(self.location.ranges(hull), (term,))]

    def _on_sphere(self, point: bytes, metres: float, negated: bool) -> list[Clause]:
        location, longitude, latitude = targets.on_earth(self.location, point)
        term = self._term(location, negated)
        term.on_sphere(longitude, latitude, metres)
        # Longitudes repeat every 360 degrees, so only the latitudes make a range.
        degrees = (metres + 1) / _METRES_A_DEGREE
        band = location.ranges((0, latitude - degrees, 0, latitude + degrees))
        return [Clause({} if negated else dict(list(band.items())[1:]), (term,))]
