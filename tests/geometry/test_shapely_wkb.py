"""The shortcuts to the WKB of one geometry give the bytes that Shapely's public function does."""

import math
from types import SimpleNamespace
from unittest.mock import Mock

import pytest
import shapely

from ubtree.columns.shapely_wkb import quickest_writer

GEOMETRIES = [
    *shapely.from_wkt(["POINT Z EMPTY", "MULTIPOINT (1 2)", "POLYGON ((0 0, 1 0, 1 1, 0 0))"]),
    *(shapely.Point(x, y) for x in (-0.0, 1e308, math.inf, math.nan) for y in (0.1, math.nan)),
    shapely.Point(1, 2, 0),
    shapely.Point(1, 2, math.nan),
]


@pytest.mark.parametrize(
    "lib",
    [shapely.lib, SimpleNamespace(), SimpleNamespace(to_wkb=lambda *_: b"")],
    ids=["as installed", "without the functions", "with one that differs"],
)
def test_the_bytes_are_the_same(lib):
    write = quickest_writer(SimpleNamespace(**vars(shapely) | {"lib": lib}))
    for geometry in [*GEOMETRIES, *shapely.set_srid(GEOMETRIES, 25832)]:
        assert write(geometry) == shapely.to_wkb(geometry, include_srid=True), geometry


@pytest.mark.skipif(not hasattr(shapely.lib, "get_x_scalar"), reason="needs Shapely 2.2")
def test_a_plain_point_takes_no_ufunc():
    lib = SimpleNamespace(**vars(shapely.lib) | {"to_wkb": Mock(wraps=shapely.lib.to_wkb)})
    write = quickest_writer(SimpleNamespace(**vars(shapely) | {"lib": lib}))
    lib.to_wkb.reset_mock()
    assert [shapely.from_wkb(write(shapely.Point(3, 4))).x, lib.to_wkb.call_count] == [3, 0]
    assert [shapely.from_wkb(write(shapely.Point(3, 4, 5))).z, lib.to_wkb.call_count] == [5, 1]
