"""What `explain` predicts, against what the call then counts."""

import random

import numpy as np
import pytest
from pytest import approx

import ubtree
from support import columns_of as as_columns
from support import mask, points, random_rows, random_where, seeds
from ubtree import Extent, Length, Relation

EXTENTS = [Extent("x", "x0", "x1"), Extent("y", "y0", "y1")]
BOX = {"x": (0.2, 0.5), "y": (0.35, 0.6)}


def boxes(count, longest, seed=0):
    generator, data = np.random.default_rng(seed), {"id": np.arange(count)}
    for name in "xy":
        lengths = generator.random(count) * longest
        data[f"{name}0"] = generator.random(count) * (1 - lengths)
        data[f"{name}1"] = data[f"{name}0"] + lengths
    return data


def reads(stats):
    return stats.logical_data_reads, stats.logical_index_reads


def explained(db, call, *arguments, **options):
    before = db.stats
    told = call(*arguments, **options)
    assert (db.stats - before).logical_data_reads == 0
    return told


@pytest.mark.parametrize("seed", seeds(3))
def test_a_small_index_is_counted_exactly(db, kind, seed):
    generator = random.Random(seed)
    schema = {"a": "int16", "b": "float64", "c": "str", "d": "uint64"}
    rows = random_rows(generator, schema, generator.choice([3, 150, 600]))
    index = generator.sample(list(schema), generator.randint(1, 3))
    data = as_columns(rows, schema)
    table = db.create_table("t", data, schema=schema, index=index, kind=kind, node_capacity=8)
    if seed % 2:
        table.create_index(["d"])
    for _ in range(40):
        where = random_where(generator, schema, rows)
        told, found = explained(db, table.explain, where), table.query(where, columns=["a"])
        assert 0 <= told.rows <= len(rows)
        assert told.index_reads == found.stats.logical_index_reads
        assert told.data_reads <= found.stats.logical_data_reads
        if not any("overflow" in note for note in told.notes) and len(rows) > 3:
            assert told.data_reads == found.stats.logical_data_reads


def test_empty_tables_and_conditions(db, kind):
    table = db.create_table("t", points(0), index=["x", "y"], kind=kind)
    assert (table.explain(BOX).rows, table.explain(BOX).data_reads) == (0, 0)
    table.load(points(2000))
    assert (table.explain([]).rows, table.explain([]).data_reads) == (0, 0)
    assert table.explain().rows == 2000 and table.explain({}).data_reads == table.info().data_pages
    assert "2,000" in str(table.explain())
    with pytest.raises(KeyError, match="nope"):
        table.explain({"nope": 1})


@pytest.mark.parametrize("kind", ["bub", "ub", "btree", "rstar"])
def test_a_large_index_is_sampled(db, kind):
    table = db.create_table("t", points(50_000), index=["x", "y"], kind=kind, node_capacity=12)
    for where in ({"x": (0.05, 0.95), "y": (0.1, 0.8)}, {"y": (0.01, None)}):
        before = db.stats
        told = table.explain(where)
        spent, found = db.stats - before, table.query(where)
        assert "sample" in told.method and spent.logical_data_reads == 0
        assert spent.logical_index_reads < 0.7 * found.stats.logical_index_reads
        assert (told.data_reads, told.index_reads) == approx(reads(found.stats), rel=0.05)


@pytest.mark.parametrize("kind", ["bub", "ub", "rstar"])
def test_rows_are_estimated_on_skewed_columns(db, kind):
    generator = np.random.default_rng(0)
    data = {
        "x": generator.exponential(5, 30_000),
        "n": generator.integers(20, size=30_000),
        "s": generator.choice(["ash", "beech", "elm", "oak"], 30_000),
        "other": np.arange(30_000),
    }
    data["x"][::10] = np.nan
    table = db.create_table("t", data, index=["x", "n", "s"], kind=kind, node_capacity=250)
    for where in (
        {"x": (1, 3)},
        {"x": (8, None), "n": (3, 9)},
        {"n": 7},
        {"s": "elm"},
        {"x": None},
    ):
        assert table.explain(where).rows == approx(mask(data, where).sum(), rel=0.3), where
        assert not table.explain(where).notes
    either = [{"n": [1, 5]}, {"n": 12}]
    assert table.explain(either).rows == approx(table.count(either), rel=0.3)
    assert "other" in table.explain({"n": 7, "other": 5}).notes[0]


def test_rows_of_extents_and_of_a_compound_key(db):
    table = db.create_table("t", boxes(30_000, 0.02), index=EXTENTS, compress=False)
    for where in (BOX, {"x": Relation("within", 0.2, 0.4)}):
        assert table.explain(where).rows == approx(table.count(where), rel=0.1)
    assert table.explain({"x": 0.5}).rows == approx(table.count({"x": 0.5}), rel=0.4)
    assert table.explain({"x": Length(0.5, None)}).rows < 300
    keys = db.create_table("keys", points(30_000), index=["x", "y"], kind="btree")
    assert keys.explain({"x": (0.2, 0.5)}).rows == approx(9000, rel=0.03)
    assert "on 'y'" in keys.explain(BOX).notes[0]


def test_markl_follows_changes_and_weights(db):
    index = [ubtree.Dimension("x", (0, 1), weight=2), ubtree.Dimension("y", (0, 1))]
    table = db.create_table("t", points(0), index=index, kind="ub", min_fill=0.25)
    assert table.explain(BOX, model="markl").data_reads == 0
    everywhere = dict.fromkeys("xy", (0.001, 0.999))
    for part in range(2):
        with db.transaction():
            for row in zip(
                *(each.tolist() for each in points(30_000, seed=part).values()), strict=True
            ):
                table.insert(row)
        for name in "xy":
            slices = [everywhere | {name: at} for at in np.linspace(0.01, 0.99, 30).tolist()]
            told = [explained(db, table.explain, at, model="markl").data_reads for at in slices]
            found = [table.query(at).stats.logical_data_reads for at in slices]
            assert sum(told) == approx(sum(found), rel=0.15)
        assert table.explain(BOX, model="markl").rows == approx(table.count(BOX), rel=0.1)


def test_the_r_tree_models(db):
    short = db.create_table(
        "short", boxes(20_000, 0.002), index=EXTENTS, kind="rstar", node_capacity=48
    )
    long = db.create_table(
        "long", boxes(20_000, 0.2), index=EXTENTS, kind="rstar", node_capacity=48
    )
    for table, model in ((short, "tss"), (short, "erf"), (long, "erf")):
        told, found = explained(db, table.explain, BOX, model=model), table.query(BOX)
        assert (told.rows, told.data_reads) == approx((len(found), reads(found.stats)[0]), rel=0.15)
    assert long.explain(BOX, model="tss").data_reads < long.explain(BOX, model="erf").data_reads
    before = db.stats
    long.explain({"x": 0.1}, model="tss")
    assert (db.stats - before).logical_reads == 0
    short.delete({"x": (0.1, 0.6)})
    assert short.explain(BOX, model="tss").rows < 50


def test_a_model_that_does_not_apply_says_so(db):
    data = boxes(2000, 0.01)
    rstar = db.create_table("r", data, index=EXTENTS, kind="rstar")
    for table, where, model in (
        (rstar, BOX, "markl"),
        (rstar, {"x": Relation("within", 0.2, 0.4)}, "tss"),
        (rstar, [BOX, {"x": 0.9}], "erf"),
        (db.create_table("b", data, index=EXTENTS, kind="btree"), BOX, "tss"),
        (db.create_table("h", data, index=["x0", "y0"], curve="hilbert"), {}, "markl"),
        (db.create_table("z", data, index=["x0", "y0"]), {"x0": [0.1, 0.2]}, "markl"),
        (db.create_table("one", boxes(5, 0.1), index=EXTENTS, kind="rstar"), BOX, "tss"),
    ):
        with pytest.raises(ValueError, match="not apply"):
            table.explain(where, model=model)
    with pytest.raises(ValueError, match="markl, tss, erf"):
        rstar.explain(BOX, model="best")


@pytest.mark.parametrize("model", ["markl", "tss", "erf"])
def test_models_bear_extreme_values(db, model):
    data = points(3000) | {"same": np.ones(3000), "s": [f"{i % 97}" for i in range(3000)]}
    data["x"][:400] = [np.inf, -np.inf, np.nan, 1.7e308] * 100
    data["y"][400:402] = 1.7e308, -1.7e308
    kind = "bub" if model == "markl" else "rstar"
    table = db.create_table("t", data, index=["x", "y", "same", "s"], kind=kind, node_capacity=16)
    for where in (BOX, {"same": 2}, {"s": "5"}, {"x": (np.inf, None)}, None):
        told = table.explain(where, model=model)
        assert 0 <= told.rows <= 3000 and 0 <= told.data_reads <= 1.01 * table.info().data_pages


def join_counts(a, b, distance):
    left, right = a.join(b, distance=distance, columns=["id"], other_columns=["id"])
    return len(left), *reads(left.stats + right.stats)


@pytest.mark.parametrize("other_kind", ["bub", "rstar"])
def test_joins(db, other_kind):
    a = db.create_table("a", boxes(6000, 0.02), index=EXTENTS, kind="rstar", node_capacity=32)
    b = db.create_table(
        "b", points(9000, seed=1), index=["x", "y"], kind=other_kind, node_capacity=32
    )
    models = [None, "tss", "erf"] if other_kind == "rstar" else [None]
    for distance in (0, 0.02):
        pairs, *counted = join_counts(a, b, distance)
        for model in models:
            told = explained(db, a.explain_join, b, distance=distance, model=model)
            assert told.rows == approx(pairs, rel=0.3)
            assert told.data_reads + told.index_reads == approx(
                sum(counted), rel=0.25 if model else 0.05
            )
    assert a.explain_join(b) == b.explain_join(a)


@pytest.mark.parametrize("rows", [0, 5, 100, 2000])
def test_joins_of_any_kind_and_height(db, kind, rows):
    a = db.create_table("a", points(rows), index=["x", "y"], kind=kind, node_capacity=16)
    b = db.create_table("b", points(1500, seed=1), index=["x", "y"], node_capacity=16)
    told, (_, data, _) = explained(db, a.explain_join, b, distance=0.01), join_counts(a, b, 0.01)
    assert told.data_reads >= 0.85 * data
    if a.info().height in (0, b.info().height):
        assert told.data_reads == approx(data, rel=0.15)


def test_bad_joins(db):
    a, b = (db.create_table(f"t{n}", points(900), index=["x", "y"][:n]) for n in (1, 2))
    with pytest.raises(ValueError, match="as many dimensions"):
        a.explain_join(b)
    with pytest.raises(TypeError, match="with a table"):
        a.explain_join("t2")
    for model in ("markl", "tss"):
        with pytest.raises(ValueError, match="not apply"):
            a.explain_join(a, model=model)


def test_bitmaps_and_secondary_indexes_are_searched(db):
    data = points(20_000) | {"n": np.arange(20_000) // 7 % 20}
    bitmap = db.create_table("bitmap", data, index=["n"], kind="bitmap")
    indexed = db.create_table("indexed", data, index=["x", "y"])
    indexed.create_index(["id"])
    for table, where in ((bitmap, {"n": 17}), (indexed, {"id": (100, 104)})):
        told, found = explained(db, table.explain, where), table.query(where)
        assert (told.data_reads, told.index_reads) == reads(found.stats)
        assert told.rows == len(found) and "searched" in told.notes[-1]


@pytest.mark.parametrize(
    "options",
    [{"kind": "ri"}, {"constrict": True}, {"transform": "midpoint"}, {"transform": "midpoint_max"}],
)
def test_other_indexes_of_extents(db, options):
    table = db.create_table("t", boxes(20_000, 0.02), index=EXTENTS[:1], **options)
    for where in ({"x": (0.3, 0.5)}, {"x": 0.7}, {"x": Relation("within", 0.2, 0.4)}):
        told, found = explained(db, table.explain, where), table.query(where)
        assert (told.data_reads, told.index_reads) == reads(found.stats)
        if any("far fewer" in note for note in told.notes):
            assert told.rows >= 0.9 * len(found)
        else:
            assert told.rows == approx(len(found), rel=0.4)
    assert explained(db, table.explain_join, table).data_reads >= table.info().data_pages
