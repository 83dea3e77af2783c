"""Geometries in and out of GeoPandas, Arrow, GeoParquet and the files of GDAL."""

import gzip
import json
import shutil
import sys

import duckdb
import geopandas
import numpy as np
import pandas
import polars
import pyarrow as pa
import pyarrow.parquet as pq
import pyogrio
import pyproj
import pytest
import shapely
from geopandas.testing import assert_geodataframe_equal
from shapely import Point, box

import ubtree
from geometry.samples import ids, random_shapes

LOCAL = "+proj=tmerc +lon_0=10.123 +ellps=GRS80 +units=m"  # which has no code
NATIVE = [
    ["POINT (1 2)", "POINT EMPTY"],
    ["POINT Z (1 2 3)", "POINT Z (4 5 6)"],
    ["LINESTRING (0 0, 1 1, 2 0)", "LINESTRING EMPTY"],
    ["POLYGON ((0 0, 9 0, 9 9, 0 0), (5 1, 7 1, 7 2, 5 1))", "POLYGON EMPTY"],
    ["MULTIPOINT (0 0, 1 1)", "MULTIPOINT (2 2)"],
    ["MULTILINESTRING Z ((0 0 1, 1 1 2), (2 2 3, 3 3 4))", "MULTILINESTRING Z ((5 5 5, 6 6 6))"],
    ["MULTIPOLYGON (((0 0, 1 0, 1 1, 0 0)), ((2 2, 3 2, 3 3, 2 2)))", "MULTIPOLYGON EMPTY"],
]


def frame_of(shapes, crs=3857):
    columns = {"id": np.arange(len(shapes)), "name": [f"n{i}" for i in range(len(shapes))]}
    return geopandas.GeoDataFrame(columns, geometry=list(shapes), crs=crs)


@pytest.fixture
def mixed():
    return frame_of(random_shapes(np.random.default_rng(0), 100))


@pytest.fixture
def squares():
    return frame_of([box(i, i, i + 1.5, i + 1.5, ccw=False) for i in range(20)])


def assert_same(found, expected):
    found = found.query(order_by="id").to_geopandas() if isinstance(found, ubtree.Table) else found
    found = found.sort_values("id").reset_index(drop=True)
    assert list(found) == list(expected) and found.crs == expected.crs
    assert found["name"].tolist() == expected["name"].tolist()
    assert found.geometry.to_wkb().tolist() == expected.geometry.to_wkb().tolist()


@pytest.mark.parametrize("crs", [None, 4326, "OGC:CRS84", "ESRI:54009", LOCAL])
@pytest.mark.parametrize("index", ["geometry", "id"])
def test_a_geodataframe_comes_back(db, mixed, crs, index):
    frame = mixed.set_crs(crs, allow_override=True)
    frame.insert(1, "centre", frame.geometry.envelope.set_crs(2056, allow_override=True))
    back = db.create_table("t", frame, index=[index]).query(order_by="id").to_geopandas()
    assert_geodataframe_equal(back, frame)
    assert back.active_geometry_name == "geometry" and back["centre"].crs == 2056
    only = db["t"].query({"id": -1}, columns=["centre"]).to_geopandas()
    assert (only.active_geometry_name, only.crs, len(only)) == ("centre", 2056, 0)
    with pytest.raises(ValueError, match="holds geometries"):
        db["t"].query(columns=["id"]).to_geopandas()


def test_differing_crss_are_never_mixed(db, squares, tmp_path):
    table, other = db.create_table("t", squares, index=["geometry"]), squares.to_crs(4326)
    other.to_parquet(tmp_path / "other.parquet")
    squares.to_parquet(tmp_path / "own.parquet")
    for call in (
        lambda: table.load(other),
        lambda: table.load(tmp_path / "other.parquet"),
        lambda: table.query({"geometry": other.geometry}),
        lambda: table.query({"geometry": ubtree.Near(other, 1)}),
        lambda: table.sjoin(other),
        lambda: db.create_table("u", [squares, other], index=["id"]),
        lambda: db.create_table("u", tmp_path / "*.parquet", index=["geometry"]),
        lambda: db.create_table("u", other, index=["id"], schema={"geometry": "geometry(3857)"}),
    ):
        with pytest.raises(ValueError, match=r"EPSG:(4326.*3857|3857.*4326)"):
            call()
    with pytest.raises(ValueError, match="needs degrees"):
        table.query({"geometry": ubtree.Near((0, 0), 1, metric="haversine")})
    table.load(squares.set_crs(None, allow_override=True))
    table.load(squares.set_crs(pyproj.CRS(3857).to_wkt(), allow_override=True))
    assert table.count({"geometry": squares[:1]}) == 6
    db.create_table("v", other, index=["id"]).load(other.set_crs("OGC:CRS84", allow_override=True))


def test_a_geodataframe_is_joined_as_geopandas_does(db, mixed, squares):
    table = db.create_table("t", mixed, index=["geometry"])
    left, right = table.sjoin(squares, columns=["id"], other_columns=["name"])
    expected = mixed.sjoin(squares)
    assert right.columns == ["name"]
    assert sorted(zip(left["id"], right["name"], strict=True)) == sorted(
        zip(expected["id_left"], expected["name_right"], strict=True)
    )
    assert table.sjoin(squares)[1].to_geopandas().crs == 3857


@pytest.mark.parametrize(
    "options", [{"schema_version": "1.0.0"}, {}, {"write_covering_bbox": True}], ids=str
)
def test_geoparquet_of_wkb(db, mixed, tmp_path, options):
    mixed.to_parquet(path := tmp_path / "a.parquet", row_group_size=30, **options)
    assert_same(db.create_table("t", path, index=["geometry"]), mixed)
    assert db["t"].load(path).rows == 100
    assert_same(db.create_table("u", path, index=["id"], schema={"geometry": "geometry"}), mixed)
    expected = "geometry(EPSG:3857)" if "write_covering_bbox" in options else "bytes"
    assert db.create_table("v", path, index=["id"]).schema["geometry"] == expected
    assert db["v"].load(path).rows == 100


@pytest.mark.parametrize("texts", NATIVE, ids=lambda texts: texts[0][:17])
def test_native_encodings(db, tmp_path, texts):
    frame = frame_of(shapely.from_wkt([texts[1], None, *texts]))
    frame.to_parquet(path := tmp_path / "a.parquet", geometry_encoding="geoarrow")
    assert_same(db.create_table("t", path, index=["id"]), frame)
    interleaved = pa.table(frame.to_arrow(geometry_encoding="geoarrow"))
    assert_same(db.create_table("u", [interleaved[:1], interleaved[1:]], index=["id"]), frame)


def test_geoparquet_without_a_crs_is_in_longitude_and_latitude(db, tmp_path):
    def loaded(name, **said):
        geo = {"primary_column": "g", "columns": {"g": {"encoding": "WKB", **said}}}
        table = pa.table({"g": [Point(1, 2).wkb]}).replace_schema_metadata({"geo": json.dumps(geo)})
        pq.write_table(table, tmp_path / name, store_schema=True)
        return db.create_table(name, tmp_path / name, index=["g"]).schema["g"]

    assert (loaded("a"), loaded("b", crs=None)) == ("geometry(OGC:CRS84)", "geometry")
    with pytest.warns(UserWarning, match="on a sphere"):
        loaded("c", edges="spherical")


@pytest.mark.parametrize("crs", ["OGC:CRS84", 3857])
def test_the_geometry_type_of_parquet_itself(db, mixed, tmp_path, crs):
    class Wkb(pa.ExtensionType):
        def __init__(self):
            super().__init__(pa.binary(), "geoarrow.wkb")

        def __arrow_ext_serialize__(self):
            return json.dumps({"crs": pyproj.CRS(crs).to_json_dict()}).encode()

        @classmethod
        def __arrow_ext_deserialize__(cls, *_):
            return cls()

    frame = mixed.set_crs(crs, allow_override=True)
    shapes = Wkb().wrap_array(pa.array(frame.geometry.to_wkb(flavor="iso"), pa.binary()))
    table = pa.table({"id": frame["id"], "name": frame["name"], "geometry": shapes})
    pq.write_table(table, path := tmp_path / "a.parquet", store_schema=False)
    assert "Geometry" in str(pq.ParquetFile(path).schema.column(2).logical_type)
    assert_same(db.create_table("t", path, index=["geometry"]), frame)
    assert_same(db.create_table("u", table, index=["geometry"]), frame)


@pytest.mark.parametrize("crs", [None, 4326, 3857, LOCAL])
def test_exports_are_geoarrow_and_geoparquet(db, mixed, tmp_path, crs):
    frame = mixed.set_crs(crs, allow_override=True)
    table = db.create_table("t", frame, index=["geometry"])
    assert_same(geopandas.GeoDataFrame.from_arrow(table.query()), frame)
    assert_same(geopandas.GeoDataFrame.from_arrow(table.scan()), frame)
    assert_same(db.create_table("copy", table.scan(), index=["id"]), frame)
    pq.write_table(table.query().to_arrow(), path := tmp_path / "a.parquet")
    assert_same(geopandas.read_parquet(path), frame)
    read = duckdb.connect().execute("select typeof(geometry) from read_parquet(?)", [str(path)])
    name = read.fetchone()[0]
    assert name.startswith("GEOMETRY") and (crs in (None, LOCAL) or str(crs) in name)
    assert polars.DataFrame(table.query()).height == len(table.query().to_pandas()) == 100


@pytest.mark.parametrize("suffix", ["gpkg", "geojson", "shp", "fgb"])
def test_the_files_of_gdal(db, squares, tmp_path, suffix, monkeypatch):
    monkeypatch.setattr("ubtree.interop.files.gis_files._BATCH_ROWS", 7)
    squares.to_file(path := tmp_path / f"a.{suffix}")
    assert_same(db.create_table("t", path, index=["geometry"]), squares)
    assert_same(db.create_table("u", path, index=["id"]), squares)
    only = db.create_table("v", path, index=["id"], columns=["id", "geometry"])
    assert ids(only.query({"geometry": Point(3.2, 3.2)})) == [2, 3]
    if suffix == "shp":
        packed = shutil.make_archive(tmp_path.parent / tmp_path.name, "zip", tmp_path)
    else:
        (packed := tmp_path / "b.gz").write_bytes(gzip.compress(path.read_bytes()))
    assert_same(db.create_table("w", packed, index=["id"]), squares)
    whole = path.read_bytes()
    for size in (60, len(whole) * 2 // 3, len(whole) - 136, len(whole) - 40):
        path.write_bytes(whole[:size])
        with pytest.raises(ValueError, match="cannot read"):
            db.create_table("x", path, index=["id"])
    path.write_text("id\n1\n")
    with pytest.raises(ValueError, match="does not begin"):
        db.create_table("x", path, index=["id"])


def test_a_geopackage_of_several_layers(db, squares, tmp_path):
    squares[:3].to_file(path := tmp_path / "a.gpkg", layer="few")
    pyogrio.write_dataframe(squares, path, layer="all", layer_options={"FID": "id"})
    with pytest.raises(ValueError, match=r"layers 'few', 'all'.*sheet='few'"):
        db.create_table("t", path, index=["geometry"])
    assert_same(db.create_table("t", ubtree.CsvFile(path, sheet="all"), index=["id"]), squares)


def test_wkt_in_a_csv_file(db, mixed, tmp_path):
    frame = frame_of(shapely.from_wkt(shapely.to_wkt(mixed.geometry.array)), None)
    frame.to_wkt().to_csv(path := tmp_path / "a.csv", index=False)
    assert_same(db.create_table("t", path, index=["geometry"]), frame)
    assert db["t"].load(path).rows == 100
    declared = db.create_table("u", path, index=["id"], schema={"geometry": "geometry(EPSG:3857)"})
    assert_same(declared, frame.set_crs(3857))
    assert db.create_table("v", path, index=["id"]).schema["geometry"] == "str"
    path.write_text("id,geometry\n1,round\n2,square\n")
    assert db.create_table("w", path, index=["geometry"]).schema["geometry"] == "str"
    path.write_text("id,geometry\n1,POINT (1 2)\n2,POINT (1)\n")
    with pytest.raises(ValueError, match="not the WKT"):
        db.create_table("x", path, index=["geometry"])


@pytest.mark.parametrize("library", ["pyogrio", "geopandas"])
def test_a_missing_library_names_its_extra(db, squares, tmp_path, monkeypatch, library):
    squares.to_file(path := tmp_path / "a.fgb")
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(ImportError, match=rf"needs {library}.*\[geo\]"):
        db.create_table("t", path, index=["geometry"]).query().to_geopandas()


def test_duckdb_and_polars_read_a_table_of_geometries(db, squares):
    table = db.create_table("t", squares, index=["geometry"])
    table.insert({"id": 20, "name": "none", "geometry": None})
    connection = duckdb.connect()
    connection.register("t", table)
    for condition, expected in [
        ("geometry is null", [(20,)]),
        (f"geometry = '{squares.geometry[3].wkt}'::geometry", [(3,)]),
        ("geometry is not null and id > 18", [(19,)]),
    ]:
        assert connection.sql(f"select id from t where {condition}").fetchall() == expected
    lazy = table.to_polars().filter(polars.col("geometry").is_null())
    assert lazy.collect()["id"].to_list() == [20]


def test_shards_on_dask_take_spatial_conditions(tmp_path):
    import dask
    import dask.dataframe

    x, y = np.random.default_rng(0).random((2, 300))
    frame, area = pandas.DataFrame({"x": x, "y": y, "g": shapely.points(x, y)}), box(0, 0, 0.5, 0.5)
    with dask.config.set({"scheduler": "synchronous", "dataframe.convert-string": False}):
        parts = dask.dataframe.from_pandas(frame, 3)
        ubtree.dask.write(parts, tmp_path / "t", index=["g"], schema={"g": "geometry"})
        for place in ("g", ("x", "y")):
            found = ubtree.dask.read(tmp_path / "t", {place: area}).compute()
            assert sorted(found["x"]) == sorted(x[(x <= 0.5) & (y <= 0.5)])
