"""The promises about page counts, on real data and at reduced size. Benchmarks have the full."""

import numpy as np
import pytest

from support import assert_ids, mask, take
from ubtree_tools import datasets

DAY = datasets.PERIOD_SECONDS
EVENT_INDEX = ["time", "x", "y"]


@pytest.fixture(scope="module")
def flights():
    table = datasets.flights()
    columns = {name: table[name].to_numpy() for name in ["month", *datasets.FLIGHT_INDEX]}
    return {"id": np.arange(len(table))} | columns


@pytest.fixture(scope="module")
def cities():
    table = datasets.cities(15_000)
    return {name: table[name].to_numpy() for name in ["id", *datasets.CITY_INDEX]}


def reads(table, data, boxes):
    return np.array([assert_ids(table, data, box).logical_data_reads for box in boxes])


def assert_a_day_is_cheap(table, flights):
    starts = np.arange("2013-01-01", "2014-01-01", 23, "M8[D]").astype("M8[s]")
    days = [{"time": (start, start + np.timedelta64(DAY - 1, "s"))} for start in starts]
    shares = reads(table, flights, days) / table.info().data_pages
    assert shares.mean() <= 0.25
    # Without bounds, a day across a coarse border of the curve reads the pages on both sides.
    assert shares.max() <= (0.25 if table.kind == "bub" else 0.3)


def pages(table):
    info = table.info()
    return info.data_pages + info.index_pages


def test_a_thin_slice_of_any_dimension_of_the_flights_prunes(db, curve_kind, flights):
    options = {"index": datasets.FLIGHT_INDEX, "kind": curve_kind}
    table = db.create_table("t", flights, compress=False, **options)
    assert_a_day_is_cheap(table, flights)
    slices = [{"dep_delay": (30, 31)}, {"dep_delay": None}, {"distance": (1000, 1009)}]
    assert reads(table, flights, slices).max() <= table.info().data_pages / 4
    # Fewer pages are each a larger share of the table, and still fewer to read.
    packed = db.create_table("packed", flights, **options)
    assert reads(packed, flights, slices).sum() <= reads(table, flights, slices).sum() / 2


@pytest.mark.parametrize("method", ["auto", "incremental"])
def test_a_day_of_flights_that_were_added_month_by_month(db, curve_kind, flights, method):
    months = [take(flights, flights["month"] == month) for month in range(1, 13)]
    table = db.create_table(
        "t", months[0], index=datasets.FLIGHT_INDEX, kind=curve_kind, node_capacity=200
    )
    for month in months[1:]:
        table.load(month, method=method)
    assert_a_day_is_cheap(table, flights)


def test_bounds_spare_the_reads_in_empty_ocean(db, cities):
    corners = [(lat, lon) for lat in range(-55, 45, 5) for lon in range(-175, 100, 10)]
    boxes = [{"lat": (lat, lat + 5), "lon": (lon, lon + 5)} for lat, lon in corners]
    empty = [box for box in boxes if not mask(cities, box).any()]
    ub, bub = (
        reads(db.create_table(kind, cities, index=datasets.CITY_INDEX, kind=kind), cities, empty)
        for kind in ("ub", "bub")
    )
    assert bub.sum() < 0.7 * ub.sum()


def test_cities_inserted_row_by_row_cluster_like_loaded_ones(db, curve_kind, cities):
    options = {"index": datasets.CITY_INDEX, "kind": curve_kind, "node_capacity": 64}
    loaded = db.create_table("loaded", cities, **options)
    grown = db.create_table("grown", take(cities, slice(0)), **options)
    with db.transaction():
        for row in zip(*(values.tolist() for values in cities.values()), strict=True):
            grown.insert(row)
    for side in (0.2, 5):
        centres = zip(cities["lat"][::500], cities["lon"][::500], strict=True)
        boxes = [{"lat": (y - side, y + side), "lon": (x - side, x + side)} for y, x in centres]
        assert reads(grown, cities, boxes).sum() <= 2 * reads(loaded, cities, boxes).sum()


def test_appending_a_period_and_dropping_the_older_half(db, curve_kind):
    data = datasets.events(range(41), 25_000)
    old = data["time"] < 40 * DAY
    table = db.create_table(
        "t", take(data, old), index=EVENT_INDEX, kind=curve_kind, node_capacity=250
    )
    total, before = pages(table), db.stats
    assert table.load(take(data, ~old)).rows == 25_000
    assert (db.stats - before).physical_writes <= 0.15 * total

    total, before = table.info().data_pages, db.stats
    with db.transaction():  # after its commit, pages move so that the file can shrink
        assert table.delete({"time": (None, 20 * DAY - 1)}) == 20 * 25_000
        read = (db.stats - before).logical_data_reads
    assert read <= (total - table.info().data_pages) / 5
    assert_ids(table, take(data, data["time"] >= 20 * DAY), {"x": (0.4, 0.5)})


def test_fifteen_periods_take_hardly_more_pages_than_one_load(db, curve_kind):
    options = {"index": EVENT_INDEX, "kind": curve_kind}
    data = datasets.events(range(15), 20_000)
    whole = db.create_table("whole", data, **options)
    grown = db.create_table("grown", take(data, data["time"] < DAY), **options)
    for period in range(1, 15):
        grown.load(take(data, data["time"] // DAY == period), method="incremental")
    assert_ids(grown, data, {"y": (0.4, 0.5)})
    assert pages(grown) <= 1.1 * pages(whole)
