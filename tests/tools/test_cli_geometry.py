"""Geometries on the command line: loads, conditions, text formats and pictures."""

import io
import json

import geopandas
import numpy as np
import pandas
import pytest
import shapely
from click.testing import CliRunner
from shapely import Point, box

import ubtree
from geometry.samples import random_shapes
from ubtree_tools.cli import main

TRIANGLE = "POLYGON ((0 0, 30 0, 0 30, 0 0))"
SHAPES = random_shapes(np.random.default_rng(0), 120)


def run(*arguments, status=0):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


@pytest.fixture
def zones(db, path):
    frame = geopandas.GeoDataFrame({"id": range(120)}, geometry=SHAPES, crs=3857)
    db.create_table("zones", frame, index=["geometry"], node_capacity=10)
    towns = {"id": [0, 1, 2, 3], "lat": [52.52, 52.39, 48.14, None], "lon": [13.4, 13.06, 11.58, 1]}
    db.create_table("towns", towns, index=["lat", "lon"])
    return path


def found(path, table, *options):
    rows = json.loads(run("query", path, table, "--format=json", *options).stdout)
    return sorted(row["id"] for row in rows)


def test_conditions(zones):
    triangle, numbers = shapely.from_wkt(TRIANGLE), np.arange(120)
    within, window = shapely.within(SHAPES, triangle), shapely.intersects(SHAPES, box(-3, 5, 20, 9))
    for options, mask in [
        (["-w", f"geometry={TRIANGLE}"], shapely.intersects(SHAPES, triangle)),
        (["-w", f"Geometry within '{TRIANGLE}'"], within),
        (
            ["-w", f"id<50 and geometry within {TRIANGLE} or id=7"],
            within & (numbers < 50) | (numbers == 7),
        ),
        (["-w", f"geometry within {TRIANGLE} and id<50"], within & (numbers < 50)),
        (["-w", f"not geometry within {TRIANGLE}"], ~within & ~shapely.is_missing(SHAPES)),
        (["-w", "geometry near POINT(9 9) 4.5"], shapely.dwithin(SHAPES, Point(9, 9), 4.5)),
        (["-w", "geometry=null"], shapely.is_missing(SHAPES)),
        (["--bbox", "-3,5,20,9"], window),
        (
            ["--bbox=-3,5,20,9", "-w", f"geometry within {TRIANGLE} or id>99"],
            window & (within | (numbers > 99)),
        ),
    ]:
        assert found(zones, "zones", *options) == numbers[mask].tolist(), options
    assert found(zones, "towns", "-w", "lon,lat near POINT (13.4 52.5) 30km") == [0, 1]
    assert found(zones, "towns", "--bbox", "11,48,13.2,53") == [1, 2]
    assert "data reads" in run("explain", zones, "zones", "--bbox", "0,0,9,9", "--analyze").stdout
    assert "--where" in run("delete", zones, "zones", status=2).stderr
    run("delete", zones, "zones", "--bbox=-3,5,20,9")
    assert found(zones, "zones") == numbers[~window].tolist()


@pytest.mark.parametrize(
    "option, message",
    [
        ("-wgeometry beside POINT(1 1)", "none of near"),
        ("-wgeometry near POINT(1 1)", "ends with a distance"),
        ("-wgeometry near POINT(1 1) 5km", "needs degrees"),
        ("-wgeometry=POLYGON((1 1))", "not the WKT"),
        ("-wgeometry=POINT(1 1) 5", "unexpected"),
        ("-wgeometry=SRID=4326;POINT(1 1)", "EPSG:4326"),
        ("-wgeometry>5", "geometry"),
        ("--bbox=1,2,3", "xmin,ymin,xmax,ymax"),
        ("--bbox=3,0,1,1", "minimum"),
    ],
)
def test_a_wrong_condition_is_explained(zones, option, message):
    assert message in " ".join(run("delete", zones, "zones", option, status=2).stderr.split())


@pytest.mark.filterwarnings("ignore:OGRGeoJSON")
@pytest.mark.parametrize("suffix", ["csv", "jsonl", "parquet", "arrow", "geojson"])
def test_an_export_loads_again(zones, tmp_path, suffix):
    run("query", zones, "zones", "-o", file := tmp_path / f"zones.{suffix}")
    for _ in range(2):
        run("load", copy := tmp_path / "copy.ub", "t", file, "--index", "geometry")
    with ubtree.open(copy) as db:
        frame = db["t"].query(order_by="id").to_geopandas()[::2]
        assert db.check() == []
    assert frame.crs == (None if suffix in ("csv", "jsonl") else 3857)
    if (
        suffix == "geojson"
    ):  # GDAL has its own ways with empty geometries, and with Z in a collection
        kept = shapely.get_type_id(SHAPES) < 7
        kept &= ~shapely.is_empty(SHAPES) & ~shapely.is_missing(SHAPES)
        assert shapely.equals_exact(frame.geometry.array[kept], SHAPES[kept], 0).all()
    else:
        assert frame.geometry.to_wkb().tolist() == shapely.to_wkb(SHAPES).tolist()


def test_text_has_wkt_with_every_digit(db, path):
    shapes = [Point(0.1 + 0.2, 1 / 3e7), shapely.from_wkt("POINT M (1 2 3)")]
    db.create_table("t", {"n": [0, 1], "g": shapes}, index=["n"])
    texts = pandas.read_csv(io.StringIO(run("query", path, "t", "--format=csv").stdout))["g"]
    assert shapely.to_wkb(shapely.from_wkt(texts)).tolist() == shapely.to_wkb(shapes).tolist()
    assert "POINT M (1 2 3)" in run("query", path, "t").stdout
    assert "no M" in run("query", path, "t", "--format=geojson", status=1).stderr


def test_longitude_and_latitude_make_geojson(zones):
    text = run("query", zones, "towns", "--format=geojson", "--order-by=id").stdout
    first, *_, last = json.loads(text)["features"]
    assert first["geometry"] == {"type": "Point", "coordinates": [13.4, 52.52]}
    assert (first["properties"]["id"], last["geometry"]) == (0, None)


@pytest.mark.parametrize("index", ["geometry", "id"])
def test_a_plot_draws_the_shapes(db, path, tmp_path, index):
    db.create_table("t", {"id": range(120), "geometry": SHAPES}, index=[index], node_capacity=10)
    options = ["-o", tmp_path / "a.svg", "--json", "--whole", "-w", f"geometry={TRIANGLE}"]
    report = json.loads(run("plot", path, "t", *options).stdout)
    assert (
        report["shapes_drawn"]
        == (np.ptp(shapely.bounds(SHAPES).reshape(-1, 2, 2), 1) > 0).any(1).sum()
    )
    assert report["query"]["rows"] == shapely.intersects(SHAPES, shapely.from_wkt(TRIANGLE)).sum()


def test_the_other_commands_know_geometries(zones, tmp_path):
    assert "geometry(EPSG:3857)" in run("inspect", zones, "zones").stdout
    run("plot", zones, "towns", "-o", tmp_path / "a.png", "--bbox", "11,48,13.2,53")
    run("reorganize", zones, "zones", "--bbox", "0,0,9,9")
    run("check", zones)


def test_sql_keeps_geometries(zones, tmp_path):
    statement = "select id, geometry as shape from zones where id = 3"
    assert SHAPES[3].wkt in run("sql", zones, statement).stdout
    for name, read in {
        "a.parquet": geopandas.read_parquet,
        "a.geojson": geopandas.read_file,
    }.items():
        run("sql", zones, statement, "-o", tmp_path / name)
        frame = read(tmp_path / name)
        assert (frame.crs, frame.geometry.tolist()) == (3857, [SHAPES[3]])


def test_a_load_takes_tiles(tmp_path):
    source, path = tmp_path / "ring.csv", tmp_path / "ring.ub"
    source.write_text(f'id,geometry\n1,"{Point(0, 0).buffer(9, quad_segs=200).exterior.wkt}"\n')
    for _ in range(2):
        run("load", path, "t", source, "--index", "Geometry:tiles=256")
    other = run("load", path, "t", source, "--index", "geometry:tiles=64", status=2)
    assert "geometry:tiles=256" in other.output
    with ubtree.open(path) as db:
        rows = db["t"].query({"geometry": Point(1, 1)})
        assert (len(db["t"]), len(rows), rows.stats.logical_reads) == (2, 0, 1)
        assert db.check() == []
