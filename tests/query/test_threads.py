"""One large query on several threads gives what one thread gives, and a small one starts none."""

import shutil

import numpy as np
import pytest

import ubtree
from support import mask
from ubtree.query import parallel

ROWS = 30_000
WHERE = {"x": (0.1, None), "kind": ["a", "b", None]}


@pytest.fixture(scope="module")
def data():
    random = np.random.default_rng(0)
    kinds = np.array(["a", "b", "c", None], dtype=object)
    return {
        "id": np.arange(ROWS),
        "x": random.random(ROWS),
        "y": random.normal(size=ROWS) * 10.0 ** random.integers(-5, 300, ROWS),
        "n": random.integers(-(2**40), 2**40, ROWS),
        "few": random.integers(5, size=ROWS),
        "kind": kinds[random.integers(4, size=ROWS)],
        "text": np.where(
            np.arange(ROWS) % 9973, random.integers(10**6, size=ROWS).astype(str), "z" * 5000
        ),
    }


@pytest.fixture(scope="module")
def file(data, tmp_path_factory):
    path = tmp_path_factory.mktemp("threads") / "t.ub"
    with ubtree.open(path, page_size=4096) as db:
        db.create_table("t", data, index=["x"], node_capacity=8)
        db.create_table(
            "coded",
            {name: np.tile(data[name], 4) for name in ("x", "n", "few", "kind")},
            index=["x"],
            node_capacity=50,
        )
        assert db.check() == []
    return path


@pytest.fixture
def started(monkeypatch):
    """The number of threads in each round of work."""
    rounds, run = [], parallel.run_together

    def watched(works):
        rounds.extend([len(works)] if works else [])
        run(works)

    monkeypatch.setattr(parallel, "run_together", watched)
    return rounds


@pytest.mark.parametrize("cache_size", ["256MiB", "512KiB"])
def test_rows_come_in_the_same_order_and_are_counted_once(file, data, started, cache_size):
    found = []
    for threads in (1, 3):
        with ubtree.open(file, readonly=True, threads=threads, cache_size=cache_size) as db:
            rows = db["t"].query(WHERE)
            found.append(
                (list(map(repr, rows)), rows.stats.logical_reads, rows.stats.rows_examined)
            )
            assert db["t"].count(WHERE) == mask(data, WHERE).sum() == len(rows)
            assert max(started, default=1) == threads
            assert db._session.pool.pinned == 0 or cache_size != "256MiB"
    assert found[0] == found[1]


def test_totals_of_threads_add_up(file, data, started):
    outputs = {
        f"{f}_{c}": (c, f) for c in ("n", "y") for f in ("sum", "mean", "min", "max", "count")
    }
    outputs |= {"first": ("text", "min"), "last": ("text", "max"), "rows": "count"}
    with ubtree.open(file, readonly=True, threads=4) as db:
        for by in ([], ["few"], ["kind", "few"]):
            groups = list(db["t"].aggregate(WHERE, by=by or None, **outputs))
            assert sum(group["rows"] for group in groups) == mask(data, WHERE).sum()
            for group in groups:
                own = mask(data, WHERE) & mask(data, {name: group[name] for name in by})
                n, y, text = (data[name][own].tolist() for name in ("n", "y", "text"))
                assert (group["sum_n"], group["min_n"], group["max_y"]) == (sum(n), min(n), max(y))
                assert (group["first"], group["last"], group["count_y"]) == (
                    min(text),
                    max(text),
                    len(y),
                )
                assert group["sum_y"] == pytest.approx(
                    float(np.sum(y, dtype=np.longdouble)), rel=1e-12
                )
    assert set(started) == {4}


@pytest.mark.parametrize("where", [None, {"n": (-(2**39), None)}])
def test_groups_by_codes_are_those_by_values(file, data, started, where):
    with ubtree.open(file, readonly=True, threads=2) as db:
        groups = list(
            db["coded"].aggregate(
                where, by=["kind", "few"], total=("n", "sum"), most=("few", "max")
            )
        )
    assert len(groups) == 20 and started
    for group in groups:
        own = mask(data, where) & mask(data, {"kind": group["kind"], "few": group["few"]})
        assert (group["total"], group["most"]) == (4 * data["n"][own].sum(), group["few"])


def test_a_scan_reads_ahead_in_order(path, started):
    count = 600_000
    data = {"id": np.arange(count), "flag": np.arange(count) % 100 * (np.arange(count) < 300_000)}
    data |= {f"c{n}": data["id"] * n for n in range(8)}
    with ubtree.open(path, threads=2) as db:
        table = db.create_table("t", data, index=["id"], kind="btree", node_capacity=100)
        for where in (None, {"flag": (0, 20)}):
            batches = [rows["id"] for rows in table.scan(where)]
            assert np.array_equal(np.concatenate(batches), data["id"][mask(data, where)])
            assert max(map(len, batches)) * 80 < 9 << 20
        assert started and db.check() == []


def test_small_and_limited_queries_start_no_thread(file, started):
    with ubtree.open(file, readonly=True, threads=8) as db:
        table = db["t"]
        assert 0 < len(table.query({"x": (0.5, 0.51)})) == table.count({"x": (0.5, 0.51)})
        assert len(table.query(limit=20_000)) == 20_000
        assert table.count({"x": (0.1, 0.9)}) > 20_000  # from the index
        assert len(table.aggregate({"x": (0.5, 0.51)}, total=("n", "sum"))) == 1
    assert not started


def test_damage_that_another_thread_meets_is_raised(file, tmp_path, started):
    copy = shutil.copy(file, tmp_path)
    with ubtree.open(copy, readonly=True) as db:
        last = db["t"].info().data_pages
    with open(copy, "r+b") as raw:
        raw.seek(4096 * last + 100)
        raw.write(b"damage")
    with ubtree.open(copy, readonly=True, threads=2, prefetch=False) as db:
        with pytest.raises(ubtree.CorruptionError, match=f"page {last}"):
            db["t"].aggregate(total=("n", "sum"))
        assert started and db._session.pool.pinned == 0


@pytest.mark.parametrize(
    ("threads", "error"),
    [(0, ValueError), (10**6, ValueError), (1.5, TypeError), (True, TypeError)],
)
def test_the_number_of_threads_is_checked(threads, error):
    with pytest.raises(error, match="threads"):
        ubtree.open(threads=threads)
