"""Windows and masks to a GeoDataFrame, beside GeoPackage and GeoParquet."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import ubtree
from ubtree.columns.optional import require
from ubtree_tools.bench.contestants.base import CACHE_BYTES
from ubtree_tools.bench.peers import geo_layers
from ubtree_tools.bench.runner import Run, timed

Read = Callable[[Any], Any]
_SIZES = {100: 8, 50_000: 2}  # rows, and the number of queries
_PASSES = 7
_ROW_GROUPS = (256, 2048, 16_384)


def counties(run: Run) -> None:
    """Windows and masks on the counties, to a GeoDataFrame."""
    _compare(run, "counties")


def coastlines(run: Run) -> None:
    """Windows and masks on the segments of the coastlines, to a GeoDataFrame."""
    _compare(run, "coastlines")


def cities(run: Run) -> None:
    """Windows and masks on the cities, to a GeoDataFrame."""
    _compare(run, "cities")


def polygons(run: Run) -> None:
    """Windows and masks on 200,000 small polygons, to a GeoDataFrame."""
    _compare(run, "polygons")


def _compare(run: Run, name: str) -> None:
    frame, path = geo_layers.layer(run, name), run.folder / "layer.ub"
    run.step("writing the files")
    peers = _files_of(run, frame)
    run.report.note(
        f"{len(frame):,} rows, read with all their columns. The peers' files are in Hilbert order, "
        "and each has its best of several settings. Their readers open the file for each query."
    )

    def reopened(area: Any, is_window: bool) -> Any:
        with ubtree.open(path, readonly=True, direct_io=False) as fresh:
            return fresh["t"].query({"geometry": area}).to_geopandas()

    with ubtree.open(path, cache_size=CACHE_BYTES) as db:
        table = db.create_table("t", frame, index=["geometry"])
        ways: dict[str, list[Callable[..., Any]]] = {
            "ubtree": [lambda area, is_window: table.query({"geometry": area}).to_geopandas()],
            **peers,
            "ubtree, opened anew": [reopened],
        }
        for rows, count in _SIZES.items():
            rows, count = min(run.scaled(rows, 10), len(frame)), run.scaled(count, 1)
            for kind, make in (("window", geo_layers.windows), ("mask", geo_layers.masks)):
                run.step(f"{kind}s of {rows:,} rows")
                reads: dict[str, list[Read]] = {
                    subject: [partial(each, is_window=kind == "window") for each in settings]
                    for subject, settings in ways.items()
                }
                _time(run, frame, kind, make(run, frame, rows, count), reads)


def _time(run: Run, frame: Any, kind: str, areas: Any, reads: dict[str, list[Read]]) -> None:
    expected = [frame[frame.intersects(area)] for area in areas]
    best = {}
    for subject, settings in reads.items():
        for read in settings:  # which also warms the caches
            if not all(map(_is_same, map(read, areas), expected)):
                run.report.mismatches.append(f"{kind}: {subject} differs from GeoPandas in memory")
        best[subject] = min(settings, key=lambda read: sum(timed(read, area) for area in areas))
    turns = [(read, areas) for read in best.values()]
    times = run.time_in_turns(turns, run.scaled(_PASSES, 3), share=0.1)
    rows = round(sum(map(len, expected)) / len(expected))
    run.report.compare(f"{kind}, {rows:,} rows", "seconds", dict(zip(best, times, strict=True)))


def _is_same(found: Any, expected: Any) -> bool:
    """GeoPackage may make a polygon a multipolygon, so it is the coordinates that are compared."""
    coordinates = require("shapely", "bench").get_coordinates
    found = found.sort_values("id")
    names = [name for name in expected if name != "geometry"]
    return (
        found.crs == expected.crs
        and all(np.array_equal(found[name], expected[name]) for name in names)
        and np.array_equal(coordinates(found.geometry), coordinates(expected.geometry))
    )


def _files_of(run: Run, frame: Any) -> dict[str, list[Callable[..., Any]]]:
    """For each peer, its ways to read the rows that intersect an area."""
    geopandas, pyogrio = require("geopandas", "bench"), require("pyogrio", "bench")
    ordered = frame.iloc[frame.hilbert_distance().argsort()].reset_index(drop=True)
    package = run.folder / "layer.gpkg"
    pyogrio.write_dataframe(ordered, package, use_arrow=True)
    # Groups of a few rows would only make a large file's footer slow to read.
    groups = [size for size in _ROW_GROUPS if size * 1000 > len(frame) > size] or _ROW_GROUPS[:1]
    for size in groups:
        path = run.folder / f"{size}.parquet"
        ordered.to_parquet(path, write_covering_bbox=True, row_group_size=size)

    def from_package(use_arrow: bool, area: Any, is_window: bool) -> Any:
        where = {"bbox": area.bounds} if is_window else {"mask": area}
        return pyogrio.read_dataframe(package, use_arrow=use_arrow, **where)

    def from_parquet(size: int, area: Any, is_window: bool) -> Any:
        shapely = require("shapely", "bench")
        found = geopandas.read_parquet(run.folder / f"{size}.parquet", bbox=area.bounds)
        shapely.prepare(area)
        return found[shapely.intersects(area, found.geometry.array)]

    return {
        "GeoPackage": [partial(from_package, use_arrow) for use_arrow in (True, False)],
        "GeoParquet": [partial(from_parquet, size) for size in groups],
    }
