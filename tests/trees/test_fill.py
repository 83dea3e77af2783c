"""How full pages are and where they are cut, after loads, splits, merges and reorganising."""

import numpy as np
import pytest

import ubtree
from support import assert_ids, mask, points, seeds, take

CAPACITY = 20
UNIT = [ubtree.Dimension("x", (0, 1)), ubtree.Dimension("y", (0, 1))]


def create(db, data, kind, name="t", index=("x", "y"), **options):
    return db.create_table(name, data, index=index, kind=kind, node_capacity=CAPACITY, **options)


def insert(db, table, data):
    with db.transaction():
        for row in zip(*(values.tolist() for values in data.values()), strict=True):
            table.insert(row)


def page_sizes(table):
    """For each row, how many its page holds: all that a point query for it examines."""
    keys = list(table.query(columns=table.index))
    return np.array([table.query(key).stats.rows_examined for key in keys])


def clusters(count, seed=0):
    data, random = points(count, seed=seed), np.random.default_rng(seed)
    centres = random.random((2, count // 30)) * 0.99
    chosen = random.integers(count // 30, size=count)
    return data | {name: centres[i, chosen] + data[name] / 1000 for i, name in enumerate("xy")}


@pytest.mark.parametrize("fill", [0.3, 0.6, 0.75, 0.9, 1])
def test_a_load_reaches_the_chosen_fill(db, curve_kind, fill):
    info = create(db, points(5000), curve_kind, fill=fill).info()
    assert info.fill == pytest.approx(fill, abs=0.04)
    assert info.fill == pytest.approx(5000 / CAPACITY / info.data_pages, abs=0.001)
    assert info.index_entries == info.data_pages + info.index_pages - 1


@pytest.mark.parametrize("seed", seeds(2))
@pytest.mark.parametrize("min_fill", [None, 0.25, 0.5])
def test_no_change_leaves_a_page_below_the_minimum(db, curve_kind, min_fill, seed):
    options = {} if min_fill is None else {"min_fill": min_fill}
    least = CAPACITY * (min_fill or {"ub": 0.5, "bub": 0.4}[curve_kind])
    data = [points, clusters][seed % 2](1500, seed=seed)
    table = create(db, take(data, slice(700)), curve_kind, **options)
    for change in (
        lambda: insert(db, table, take(data, slice(700, 1200))),
        lambda: table.load(take(data, slice(1200, None)), method="incremental"),
        lambda: table.update({"x": (0.1, 0.3)}, {"y": 0.5}),
        lambda: table.delete({"x": (0.4, 0.6)}),
        lambda: table.reorganize({"y": (0.2, 0.4)}),
        lambda: table.delete({"id": (None, 900)}),
        lambda: table.delete({"id": (None, 1400)}),
    ):
        change()
        sizes, info = page_sizes(table), table.info()
        assert least <= sizes.min() <= sizes.max() <= CAPACITY
        assert info.index_entries >= least * (info.index_pages - 1)


def test_the_tree_shrinks_as_rows_go(db, curve_kind):
    table = create(db, points(3000), curve_kind)
    assert table.info().height == 3
    table.delete({"id": (5, None)})
    assert (table.info().height, table.info().data_pages, table.info().index_pages) == (1, 1, 0)
    table.delete({})
    assert (table.info().height, table.info().data_pages) == (0, 0)


@pytest.mark.parametrize(
    ("near", "options", "expected"),
    [
        (8, {}, [8, 13]),
        (3, {"min_fill": 0.1}, [3, 18]),
        (3, {}, None),
        (3, {"min_fill": 0.1, "min_gap": 1}, None),
        (3, {"min_fill": 0.1, "min_region": 1}, None),
        (3, {"min_fill": 0.1, "min_absolute_gap": 0.9}, None),
        (3, {"min_fill": 0.1, "min_region": 0.5, "min_absolute_gap": 0.5}, [3, 18]),
    ],
)
def test_a_page_splits_at_its_largest_gap_if_the_thresholds_allow(db, near, options, expected):
    x = np.arange(CAPACITY + 1) / 1000
    x[near:] += 0.7
    table = create(db, {"x": x[:-1]}, "bub", index=UNIT[:1], fill=1, **options)
    table.insert((x[-1],))
    sizes = sorted(set(page_sizes(table).tolist()))
    assert table.info().data_pages == 2
    if expected:
        assert sizes == expected
        assert table.query({"x": (0.2, 0.6)}).stats.logical_data_reads == 0
    else:
        assert sizes[0] >= 8


@pytest.mark.parametrize("arrival", ["load", "rows"])
def test_cuts_at_gaps_uncover_dead_space_and_cost_uniform_data_no_fill(db, arrival):
    def info(name, data, **options):
        table = create(db, take(data, slice(0)), "bub", name, UNIT, **options)
        table.load(data) if arrival == "load" else insert(db, table, data)
        return table.info()

    uniform, clustered = points(6000), clusters(6000)
    assert info("a", uniform).fill >= info("b", uniform, min_gap=1).fill - 0.03
    assert info("c", clustered).coverage < info("d", clustered, min_gap=1).coverage


@pytest.mark.parametrize(("x", "free"), [(0.2, (0.3, 0.7)), (0.7, (0.2, 0.6))])
def test_a_row_in_a_gap_joins_the_nearer_page(db, x, free):
    ends = np.r_[np.linspace(0, 0.1, 12), np.linspace(0.8, 0.9, 12)]
    table = create(db, {"x": ends}, "bub", index=UNIT[:1])
    table.insert((x,))
    assert table.info().data_pages == 2
    assert table.query({"x": free}).stats.logical_data_reads == 0


@pytest.mark.parametrize(("start", "free"), [(0.2, (0.3, 0.7)), (0.7, (0.2, 0.6))])
def test_an_underfull_page_merges_with_the_nearer_neighbour(db, start, free):
    x = np.concatenate([first + np.arange(16) / 1000 for first in (0.1, start, 0.8)])
    table = create(db, {"x": x}, "bub", index=UNIT[:1], fill=0.8)
    assert table.info().data_pages == 3
    assert table.delete({"x": (x[18], x[31])}) == 14
    assert table.info().data_pages == 2
    assert table.query({"x": free}).stats.logical_data_reads == 0


def test_bounds_shrink_after_a_delete(db):
    table = create(db, points(3000), "bub", index=UNIT)
    assert table.delete({"x": (0.6, None)}) > 0
    assert table.query({"x": (0.6, None)}).stats.logical_data_reads == 0
    assert create(db, points(3000), "ub", "ub").info().coverage == 1


def test_an_incremental_load_touches_only_its_pages_and_a_merge_all(db, curve_kind):
    table, corner = create(db, points(8000), curve_kind), points(200, seed=1, first_id=8000)
    corner["x"], corner["y"] = corner["x"] / 10, corner["y"] / 10
    for method in ("incremental", "auto", "merge"):
        pages, before = table.info().data_pages, db.stats
        result = table.load(corner, method=method)
        written = (db.stats - before).physical_data_writes
        assert result.rows == 200
        if method == "merge":
            assert written == table.info().data_pages
        else:
            assert result.pages_created == table.info().data_pages - pages
            assert written == result.pages_created + result.pages_updated < pages / 8


def test_auto_merges_when_the_rows_fall_everywhere(db, curve_kind):
    table = create(db, points(8000), curve_kind)
    table.load(points(3000, seed=1, first_id=8000))
    assert table.info().fill > 0.85


def test_reorganize_restores_fill_and_order_on_disk(db, curve_kind):
    data, half = points(8000), {"x": (None, 0.5)}
    table = create(db, take(data, slice(5000)), curve_kind)
    insert(db, table, take(data, slice(5000, None)))
    worn = table.info()
    table.reorganize(half, fill=1)
    assert worn.fill + 0.05 < table.info().fill < 0.95
    db.compact()  # or the holes that this has left, being many, would be filled first
    table.reorganize(fill=1)
    assert table.info().fill > 0.97
    db.drop_cache()
    stats = table.query().stats
    assert stats.read_calls < stats.physical_reads / 4
    assert len(table.query(half)) == mask(data, half).sum()
    assert_ids(table, data, None)


def test_options_of_reorganize_stay_in_force(db, path):
    table = create(db, clusters(6000), "bub", index=UNIT, min_gap=1)
    plain = table.info().coverage
    table.reorganize(min_gap=0.1, min_fill=0.2)
    tight = table.info().coverage
    assert tight < plain
    with ubtree.open(path) as again:
        again["t"].reorganize()
        assert again["t"].info().coverage < (tight + plain) / 2
