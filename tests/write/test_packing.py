"""Compressed tables as they are loaded, grow and change: their size, codebooks and zone maps."""

import lzma
from pathlib import Path

import numpy as np
import pytest

import ubtree
from support import assert_ids, points, take
from ubtree.storage.slotted import GENERATIONS

RELEASED = Path(__file__).parent.parent / "released" / "format-1"
WORDS = np.array(["oak", "ash", "elm", "yew", "pine", "birch", "beech", "alder", "maple", "willow"])


def orders(count, seed=0, first=0, stem="shop"):
    """`due` follows `day`, and `paid` does not."""
    random = np.random.default_rng(seed)
    day = random.integers(0, 1000, count)
    words = WORDS[random.integers(len(WORDS), size=(3, count))]
    return {
        "id": first + np.arange(count),
        "day": day,
        "size": random.integers(1, 50, count),
        "due": day + random.integers(0, 20, count),
        "paid": random.integers(0, 100_000, count) / 100,
        "shop": np.char.add(stem, random.integers(100, 300, count).astype(str)),
        "note": np.char.add(np.char.add(words[0], words[1]), words[2]),
    }


def rows_of(data):
    return zip(*(values.tolist() for values in data.values()), strict=True)


def packing(table):
    return table._definition().packing


def assert_same(table, data):
    rows = table.query(order_by="id")
    assert {name: list(rows[name]) for name in data} == {k: v.tolist() for k, v in data.items()}


def test_every_kind_is_compressed_unless_it_is_told_not_to(db, kind):
    data, options = orders(20_000), {"index": ["day", "size"], "kind": kind}
    packed = db.create_table("packed", data, **options)
    plain = db.create_table("plain", data, compress=False, **options)
    for table in packed, plain:
        table.create_index("shop")
        assert_same(table, data)
        assert_ids(table, data, {"shop": "shop123", "paid": (10, 500)})
    assert packed.info().data_pages < plain.info().data_pages / 4
    assert packed.info().secondary_pages < plain.info().secondary_pages / 3
    plain.reorganize()
    assert packing(plain) is None
    plain.reorganize(compress=True)
    packed.reorganize(compress=False)
    assert plain.info().data_pages < packed.info().data_pages / 4
    assert plain.info().secondary_pages < packed.info().secondary_pages / 3
    assert_same(plain, data)
    assert_same(packed, data)
    with pytest.raises(ValueError, match="whole table"):
        plain.reorganize({"day": 1}, compress=False)
    with pytest.raises(TypeError, match="compress"):
        db.create_table("other", data, compress="yes", **options)
    assert db.check() == []


def test_a_table_grown_row_by_row_is_compressed_too(db, kind):
    """Even pages split at about the same time, so its size comes in waves."""
    data, options, ratios = orders(16_000), {"index": ["day", "size"], "kind": kind}, []
    grown = db.create_table("grown", take(data, slice(1)), **options)
    for count in range(8000, 16_001, 2000):
        with db.transaction():
            for row in rows_of(take(data, slice(len(grown), count))):
                grown.insert(row)
        loaded = db.create_table(str(count), take(data, slice(count)), **options)
        ratios.append(grown.info().data_pages / loaded.info().data_pages)
    assert np.mean(ratios) <= 1.5 and max(ratios) < 2
    assert_same(grown, data)
    assert db.check() == []


@pytest.mark.parametrize("method", ["auto", "incremental"])
def test_a_sliding_window_forgets_the_text_that_has_left_it(db, kind, method):
    table, parts = None, []
    for turn in range(12):
        parts = [*parts[-2:], orders(3000, turn, 3000 * turn, f"a chain of period {turn} ")]
        if table is None:
            table = db.create_table("t", parts[-1], index=["id"], kind=kind)
            table.create_index("shop")
        else:
            table.load(parts[-1], method=method)
        table.delete({"id": (None, 3000 * (turn - 2) - 1)})
        assert len(packing(table).codebooks) <= GENERATIONS
    data = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    assert_same(table, data)
    assert_ids(table, data, {"shop": [data["shop"][0], data["shop"][-1], "none"]})
    if method == "auto":
        known = [v for _, codecs in packing(table).codebooks for v in codecs[5].values]
        assert not any(value.startswith(b"a chain of period 0 ") for value in known)
        fresh = db.create_table("fresh", data, index=["id"], kind=kind)
        assert table.info().data_pages <= 1.5 * fresh.info().data_pages
    assert db.check() == []


def test_the_oldest_codebook_gives_way_in_a_table_that_only_grows(db, kind):
    parts = [orders(500 << n, n, 500 << n, f"the chain of year {n} ") for n in range(7)]
    table = db.create_table("t", parts[0], index=["id"], kind=kind)
    table.create_index("shop")
    for part in parts[1:]:
        table.load(part)
    assert packing(table).codebooks[-1].generation > GENERATIONS
    assert any(b"year 6" in value for value in packing(table).codebooks[-1].codecs[5].values)
    assert_same(table, {name: np.concatenate([part[name] for part in parts]) for name in parts[0]})
    assert db.check() == []


def test_a_column_turns_from_few_values_to_many(db, kind):
    data = orders(9000)
    data["shop"] = np.where(data["id"] < 6000, data["shop"], np.char.add("web ", data["note"]))
    table = db.create_table("t", take(data, slice(6000)), index=["day", "size"], kind=kind)
    with db.transaction():
        for row in rows_of(take(data, slice(6000, None))):
            table.insert(row)
    assert_same(table, data)
    for shop in ("shop111", data["shop"][-1], ("shop2", "web e"), [data["shop"][-2], "shop299"]):
        assert_ids(table, data, {"shop": shop})
    assert db.check() == []


def test_a_new_codebook_is_undone_with_its_savepoint_and_unseen_by_a_scan(db):
    old, new = orders(5000), orders(20_000, 1, 5000, "another chain ")
    table = db.create_table("t", old, index=["id"], kind="btree")
    before = packing(table)
    with db.transaction():
        scan = table.scan(columns=["shop"])
        with pytest.raises(ZeroDivisionError), db.transaction():
            table.load(new)
            assert packing(table).codebooks != before.codebooks
            raise ZeroDivisionError
        assert packing(table) is before
        table.load(orders(20_000, 2, 5000, "a third chain "))
        assert [shop for rows in scan for shop in rows["shop"]] == old["shop"].tolist()
    assert table.count({"shop": ubtree.Prefix("a third")}) == 20_000
    assert db.check() == []


@pytest.mark.parametrize("kind", ["bub", "ub", "btree", "rstar"])
def test_a_column_that_follows_the_index_prunes(db, kind):
    data = orders(60_000)
    data["half"] = np.char.zfill((data["day"] // 10).astype(str), 3)
    table = db.create_table("t", data, index=["day", "size"], kind=kind)
    assert [list(data)[column] for column in packing(table).zones] == ["due", "half"]
    pages = table.info().data_pages
    for where in ({"due": (500, 506)}, {"due": [3, 990]}, {"half": "042"}):
        reads = assert_ids(table, data, where).logical_data_reads
        assert reads == table.explain(where).data_reads < pages / 3
    assert "bounds of 'due'" in str(table.explain({"due": 5}))
    table.insert((-1, 0, 1, 503, 0.0, "", "", "042"))
    table.insert((-2, 0, 1, None, 0.0, "", "", "x" * 9000))
    assert table.count({"due": (500, 506), "day": 0}) == table.count({"half": "042", "day": 0}) == 1
    assert table.count({"due": None}) == table.count({"half": "x" * 9000}) == 1
    table.delete({"id": (None, -1)})
    assert assert_ids(table, data, {"due": (500, 506)}).logical_data_reads < pages / 3
    assert db.check() == []


def test_a_heap_prunes_by_what_rises_as_rows_arrive(db):
    data = orders(60_000)
    table = db.create_table("t", data, index=["day"], kind="heap")
    assert assert_ids(table, data, {"id": (1000, 1100)}).logical_data_reads <= 2
    assert db.check() == []


def test_coarse_bounds_lose_no_row_at_their_ends(db):
    count = 40_000
    data = {
        "id": np.arange(count),
        "time": 2**62 + np.arange(count) * 2**30,
        "x": np.arange(count) * 1e35,
    }
    data["zero"] = np.where(data["id"] == 20_000, -0.0, data["id"] - 20_000.0)
    table = db.create_table("t", data, index=["id"], kind="btree", node_capacity=100)
    assert {1, 3} <= set(packing(table).zones)
    for row in range(0, count, 997):
        for name in ("time", "x", "zero"):
            assert table.query({name: data[name][row]})["id"].tolist() == [row]
    assert table.query({"zero": 0.0})["id"].tolist() == [20_000]
    assert db.check() == []


def test_three_million_points_make_three_levels(db):
    """By what smaller loads show of a page's rows and an index page's entries."""
    info = db.create_table("t", points(200_000), index=["x", "y"]).info()
    below_an_entry = info.rows / info.data_pages * info.index_capacity * 0.87
    assert below_an_entry * info.index_capacity >= 3_000_000


@pytest.mark.parametrize("name", sorted(path.name for path in RELEASED.glob("*.ub.xz")))
def test_reorganizing_compresses_a_table_of_format_1(path, name):
    path.write_bytes(lzma.decompress((RELEASED / name).read_bytes()))
    with ubtree.open(path) as db:
        for table in (db[name] for name in db.tables()):
            if isinstance(table, ubtree.Table):
                before = sorted(map(repr, table.query()))
                assert packing(table) is None
                table.reorganize()
                assert packing(table) is not None
                assert sorted(map(repr, table.query())) == before
        assert db.check() == []


@pytest.mark.parametrize("count", [20_000, 34_000])
def test_a_transaction_that_rewrites_its_table_leaves_no_gap_in_the_file(tmp_path, count):
    data = orders(count)
    with ubtree.open(tmp_path / "grown") as db:
        with db.transaction():
            table = db.create_table("t", take(data, slice(1)), index=["id", "day"])
            for row in rows_of(take(data, slice(1, None))):
                table.insert(row)
            table.reorganize()
            table.reorganize(fill=0.8)
        assert_same(table, data)
        assert db.check() == []
    with ubtree.open(tmp_path / "loaded") as db:
        db.create_table("t", data, index=["id", "day"])
        assert db.check() == []
    assert (tmp_path / "grown").stat().st_size <= 1.5 * (tmp_path / "loaded").stat().st_size
