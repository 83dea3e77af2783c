"""Long lists of values and of dicts, and pairs that are no range."""

import tracemalloc

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from support import across_kinds, assert_rows, mask, points
from ubtree import Extent, Range
from ubtree.trees.union import limit_visits

SHAPES = {
    "dense": lambda numbers: numbers,
    "sparse": lambda numbers: numbers * 2**44 - 2**58,
    "float": lambda numbers: numbers / 8 - 100,
    "text": lambda numbers: np.char.zfill(numbers.astype(str), 6).astype(object),
}


@across_kinds("shape", list(SHAPES), every=2)
@pytest.mark.parametrize("index", [["v"], ["x", "v"], ["x", "y"]])
def test_long_lists_equal_isin(db, kind, shape, index):
    random, data = np.random.default_rng(0), points(8000)
    numbers, missing = random.integers(0, 30_000, 8000), data["id"] % 50 == 0
    column = pa.array(SHAPES[shape](numbers), mask=missing)
    table = db.create_table("t", data | {"v": column}, index=index, kind=kind)
    table.create_index("v")
    for count, nulls in [(70, True), (3000, False), (9000, False), (40_000, True)]:
        listed = np.append(random.integers(0, 9000, count), random.integers(25_000, 40_000, 99))
        values = pa.array(SHAPES[shape](listed), mask=(np.arange(len(listed)) == 3) & nulls)
        found = np.isin(numbers, np.delete(listed, 3) if nulls else listed)
        found = np.where(missing, nulls, found)
        for other in ({}, {"x": (0.2, 0.7)}):
            expected = data["id"][found & mask(data, other)]
            assert np.array_equal(np.sort(table.query({"v": values} | other)["id"]), expected)
            assert table.count({"v": values} | other) == len(expected)
            assert table.explain({"v": values} | other).data_reads > 0
    assert table.delete({"v": values}) == found.sum()
    assert np.array_equal(np.sort(table.query()["id"]), data["id"][~found])


@pytest.mark.parametrize(
    "options", [{"kind": "ri"}, {"kind": "ub"}, {"transform": "midpoint"}, {"kind": "rstar"}]
)
def test_a_long_list_on_the_end_of_an_extent(db, options):
    ids = np.arange(20_000)
    data = {"id": ids, "s": ids * 3, "e": ids * 3 + ids % 7}
    table = db.create_table("t", data, index=[Extent("span", "s", "e")], **options)
    listed = np.arange(0, 60_000, 2)
    found = table.query({"span": (1000, 9000), "s": listed})["id"]
    expected = (data["s"] % 2 == 0) & (data["s"] <= 9000) & (data["e"] >= 1000)
    assert np.array_equal(np.sort(found), ids[expected])
    assert sorted(table.query({"span": pd.Series([3, 21])})["id"]) == [1, 6, 7]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("kind", ["bub", "ub", "btree"])
def test_a_long_list_still_prunes(db, kind, shape):
    column = SHAPES[shape](np.arange(200_000))
    table = db.create_table("t", {"v": column}, index=["v"], kind=kind)
    rows = table.query({"v": np.append(column[:10_000], column[-10_000:])})
    assert len(rows) == 20_000
    assert rows.stats.logical_data_reads < 0.15 * table.info().data_pages


def test_an_array_takes_no_object_for_each_value(db):
    table = db.create_table("t", points(1000), index=["x", "y"])
    ids = np.arange(0, 2_000_000, 2)
    tracemalloc.start()
    try:
        assert table.count({"id": ids}) == 500
        assert tracemalloc.get_traced_memory()[1] < 20 * len(ids)
    finally:
        tracemalloc.stop()


def test_values_that_the_column_cannot_hold_find_nothing(db):
    data = {"n": np.arange(100, dtype=np.int8), "f": np.arange(100, dtype=np.float32) / 10}
    table = db.create_table("t", data, index=["n"])
    assert table.count({"n": np.arange(-1000, 1000) / 2}) == 100
    assert table.count({"n": np.arange(90, 100_000)}) == 10
    assert table.count({"n": [*range(90, 200), 2**70]}) == 10
    assert table.count({"n": [*range(90, 200), (0, 4)]}) == 15
    assert table.count({"n": np.arange(1000, 2000)}) == 0
    assert table.count({"f": np.arange(200) / 10}) == 100
    assert table.count({"f": np.append(np.arange(200.0, 300), [-0.0, 1e300])}) == 1
    assert table.count({"n": range(3)}) == table.count({"n": range(297, -9, -99)}) + 1 == 3
    for name in data:
        for count in (1, 100):
            with pytest.raises(ValueError, match="cannot be a bound"):
                table.count({name: np.append(np.arange(count), np.nan)})
            with pytest.raises(TypeError, match=f"column '{name}'"):
                table.count({name: np.array(["1"] * count)})
    for too_long in (range(10_000_001), range(10**30)):
        with pytest.raises(ValueError, match="at most 10000000 values"):
            table.count({"n": too_long})


def test_long_values_in_a_long_list(db):
    texts = ["p" * 9000 + str(number) for number in range(80)]
    table = db.create_table("t", {"id": range(82), "v": [*texts, "p" * 9000, "p"]}, index=["id"])
    assert sorted(table.query({"v": texts[1:]})["id"]) == list(range(1, 80))
    assert list(table.query({"v": [*map(str, range(70)), "p"]})["id"]) == [81]


def test_the_unique_values_of_a_frame(db):
    frame = pd.DataFrame({"dest": ["JFK", None, "LGA", "EWR"]})
    table = db.create_table("t", frame, index=["dest"])
    assert table.count({"dest": frame.dest[:3].unique()}) == 3
    assert table.count({"dest": np.array(["JFK", np.nan], object)}) == 2


@pytest.fixture
def visits(request):
    old = limit_visits(request.param)
    yield
    limit_visits(old)


@pytest.mark.parametrize("visits", [0, 1500], indirect=True)
def test_a_list_of_dicts_is_right_without_room_to_note_its_pages(db, kind, visits):
    data = points(4000)
    table = db.create_table("t", data, index=["x", "y"], kind=kind, node_capacity=5)
    table.create_index("id")
    corners = np.random.default_rng(2).random((300, 2))
    dicts = [{"x": (x, x + 0.03), "y": (y, y + 0.05)} for x, y in corners]
    dicts += [{"id": number} for number in range(0, 4000, 40)]
    found = np.any([mask(data, each) for each in dicts], axis=0)
    assert np.array_equal(table.query(dicts, order_by="id")["id"], data["id"][found])
    assert np.array_equal(
        table.query(dicts, order_by="x", limit=9)["x"], np.sort(data["x"][found])[:9]
    )
    assert table.count(dicts) == table.delete(dicts) == found.sum()
    assert np.array_equal(np.sort(table.query()["id"]), data["id"][~found])


def test_a_list_of_dicts_reads_no_more_than_its_single_queries(db, kind):
    data = points(60_000)
    data |= {"customer": data["id"] // 4, "line": data["id"] % 4}
    table = db.create_table("t", data, index=["x", "y"], kind=kind, node_capacity=40)
    table.create_index(["customer", "line"])
    random = np.random.default_rng(1)
    keys = [{"customer": int(n), "line": int(n) % 5} for n in random.integers(0, 16_000, 400)]
    boxes = [{"x": (x, x + 0.01), "y": (y, y + 0.03)} for x, y in random.random((300, 2))]
    for dicts in (keys, keys[:50] * 2, keys[:1] + boxes[:1], boxes, [*boxes, *keys, {"line": 9}]):
        found = np.any([mask(data, each) for each in dicts], axis=0)
        rows = table.query(dicts)
        assert np.array_equal(np.sort(rows["id"]), data["id"][found])
        assert table.count(dicts) == found.sum()
        singly = sum(table.query(each).stats.logical_data_reads for each in dicts)
        assert rows.stats.logical_data_reads <= singly
        first = table.query(dicts, order_by="x", limit=5)["x"]
        assert np.array_equal(first, np.sort(data["x"][found])[:5])
        near = table.nearest({"x": 0.5}, 3, where=dicts).distances
        assert np.array_equal(near, np.sort(np.abs(data["x"][found] - 0.5))[:3])
    assert table.explain(keys).rows == sum(map(table.count, keys))
    assert table.update(dicts, {"line": 7}) == found.sum()
    assert (
        table.delete([{"customer": key["customer"], "line": 7} for key in keys] + boxes)
        == found.sum()
    )
    assert np.array_equal(np.sort(table.query()["id"]), data["id"][~found])


@pytest.mark.parametrize(
    ("pair", "remedy"),
    [
        (("!=", "JFK"), r"write Not\('JFK'\)"),
        (("<>", "JFK"), "Range"),
        (("!=", None), r"write Not\(None\)"),
        (("==", "JFK"), "write 'JFK'"),
        ((">=", "JFK"), r"write \('JFK', None\)"),
        (("<", "JFK"), r"write Range\(high='JFK'"),
        (("like", "m%"), "Prefix"),
        (("in", ["JFK"]), "a list"),
    ],
)
def test_an_operator_is_not_taken_for_a_bound(db, pair, remedy):
    rows = [{"n": 1, "origin": name} for name in ("EWR", "JFK", "LGA")]
    table = db.create_table("t", pa.Table.from_pylist(rows), index=["origin"])
    for where in ({"origin": pair}, {"origin": ["LGA", pair]}, {"n": pair}):
        with pytest.raises(ValueError, match=remedy):
            table.delete(where)
    assert_rows(table.query(), rows)


def test_operators_can_still_be_values_and_bounds(db):
    table = db.create_table("t", {"v": ["!=", "<", "JFK", "LGA", "ir"]}, index=["v"])
    assert table.count({"v": Range("!=", "JFK")}) == 2
    assert table.count({"v": "!="}) == table.count({"v": ("<", "<")}) == 1
    assert table.count({"v": ("in", "is")}) == 1
    assert table.count({"v": {"!=", "JFK"}}) == table.count({"v": ["!=", "<"]}) == 2
    with pytest.warns(UserWarning, match="not taken for an operator"):
        assert table.count({"v": ["!=", "JFK"]}) == 2
    assert table.get("!=") == {"v": "!="}
    assert len(table.query_many(["!="], ["JFK"])) == 3
