"""Parts of a result, and rows as frames."""

import random
from itertools import chain

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from support import VALUES, columns_of, points, random_rows
from ubtree.interop import exports


@pytest.mark.parametrize("order_by", [None, "x", "id"])
def test_offset(db, kind, order_by):
    table = db.create_table("t", points(500), index=["x", "y"], kind=kind, node_capacity=20)
    where = {"y": (0.2, None)}
    ids = table.query(where, order_by=order_by)["id"].tolist()
    for offset, limit in [(1, None), (30, 45), (390, 99), (600, 5), (7, 0), (2**70, 2**70)]:
        expected = ids[offset : None if limit is None else offset + limit]
        window = {"order_by": order_by, "offset": offset, "limit": limit}
        assert table.query(where, **window)["id"].tolist() == expected
        assert [*chain(*(rows["id"] for rows in table.scan(where, **window)))] == expected


def test_an_offset_beyond_the_first_batch(db):
    table = db.create_table("t", {"x": np.arange(1_200_000)}, index=["x"], kind="btree")
    whole = table.query()["x"]
    assert np.array_equal(table.query(offset=600_000)["x"], whole[600_000:])
    assert np.array_equal(pa.table(table.scan(offset=600_000))["x"], whole[600_000:])
    for call in (table.query, table.scan):
        with pytest.raises(ValueError, match="offset must not be negative"):
            call(offset=-1)
        with pytest.raises(TypeError, match="offset must be an integer"):
            call(offset=0.0)


def test_head_and_columns(db):
    table = db.create_table("t", points(500), index=["x"])
    assert table.columns == table.head().columns == ["id", "x", "y"]
    assert (len(table.head()), len(table.head(0)), len(table.head(999))) == (5, 0, 500)


def test_all_neighbours_within_a_distance_as_a_frame(db, kind):
    data = points(2000)
    table = db.create_table("t", data, index=["x", "y"], kind=kind, node_capacity=20)
    distances = np.hypot(data["x"] - 0.5, data["y"] - 0.5)
    expected = np.argsort(distances)[: np.count_nonzero(distances <= 0.2)]
    near = table.nearest({"x": 0.5, "y": 0.5}, k=None, max_distance=0.2, columns=["id"])
    frame = near.with_distances().to_pandas()
    pd.testing.assert_frame_equal(
        frame, pd.DataFrame({"id": expected, "distance": distances[expected]})
    )
    many = table.nearest_many([[0.5, 0.5], [9, 9]], None, max_distance=0.2).with_distances("d")
    assert many.offsets.tolist() == [0, len(expected), len(expected)] and many.columns[-1] == "d"
    assert len(table.nearest({"x": 0.5}, max_distance=1)) == 1
    with pytest.raises(ValueError, match="max_distance"):
        table.nearest({"x": 0.5}, k=None)
    with pytest.raises(ValueError, match="another name"):
        near.with_distances("id")
    with pytest.raises(AttributeError, match="only nearest"):
        table.head().with_distances()


@pytest.mark.parametrize("count", [0, 1, 8, 61])
def test_the_compiled_export_equals_that_of_each_type(db, count):
    schema = {name: name for name in VALUES}
    rows = random_rows(random.Random(count), schema, 70, missing=0.3)
    table = db.create_table("t", columns_of(rows, schema), schema=schema, index=["bool"])
    found = table.query(limit=count)
    expected = exports.to_arrow(table._definition().schema, found._vectors())
    for exported in (found.to_arrow(), pa.table(table.scan(limit=count))):
        exported.validate(full=True)
        assert exported.schema == expected.schema
        assert repr(exported.to_pylist()) == repr(expected.to_pylist())
    assert found.to_polars().equals(pl.from_arrow(expected))
    assert table.query(columns=[], limit=count).to_arrow().shape == (count, 0)


@pytest.mark.parametrize("count", [10, 100_000])
@pytest.mark.parametrize("export", ["to_arrow", "to_polars", "to_pandas"])
def test_a_frame_shares_no_memory_with_the_arrays_of_rows(db, count, export):
    data = {"a": np.ones(count), "b": np.ones(count), "c": np.ones(count, "i8")}
    rows = db.create_table("t", data, index=["a"], schema={"c": "category(int64)"}).query()
    before = rows["a"], rows["c"]
    frame = getattr(rows, export)()
    for array in (*before, rows["b"]):
        array[:] = 7
    assert [np.asarray(frame[name]).max() for name in "abc"] == [1, 1, 1]


def test_a_pandas_frame_can_be_changed(db):
    schema = {name: name for name in VALUES}
    rows = random_rows(random.Random(0), schema, 20, missing=0.3)
    found = db.create_table("t", columns_of(rows, schema), schema=schema, index=["bool"]).query()
    frame, expected = found.to_pandas(), found.to_pandas()
    frame.iloc[0] = frame.iloc[1]
    frame.columns.name, frame["new"] = "names", 1
    pd.testing.assert_frame_equal(found.to_pandas(), expected)
    assert frame["int64"].equals(expected["int64"].iloc[[1, *range(1, 20)]].reset_index(drop=True))
