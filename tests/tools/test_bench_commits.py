"""What the benchmarks of small commits measure with. test_bench.py runs the workloads."""

import numpy as np
import pytest

import ubtree
from ubtree.maintenance.check import free_ranges
from ubtree_tools import datasets
from ubtree_tools.bench import commit_timing
from ubtree_tools.bench.commit_timing import Writer
from ubtree_tools.bench.engine import commits
from ubtree_tools.bench.report import Report
from ubtree_tools.bench.runner import Run
from ubtree_tools.bench.stored_rows import verify_rows


@pytest.fixture
def run(tmp_path):
    return Run(tmp_path, 1.0, 0, Report("name", "title"), lambda step: None)


@pytest.mark.parametrize("count", [1, 7, 10, 23])
def test_writers_make_each_commit_once_and_only_timed_ones_count(run, count):
    changes, made = list(range(3 + count)), {"counted": [], "uncounted": []}
    writers = {
        "counted": Writer(made["counted"].append, changes, lambda: sum(made["counted"])),
        "uncounted": Writer(made["uncounted"].append, changes, lambda: None),
    }
    commit_timing.compare_commits(run, "commit", writers, untimed=3)
    assert made == {"counted": changes, "uncounted": changes}
    assert run.report.comparisons[-1].figures == {
        "counted": np.mean(changes[3:]),
        "uncounted": None,
    }


def test_the_bytes_of_the_process_are_those_written(tmp_path):
    if (before := commit_timing.process_bytes()) is None:
        pytest.skip("this system does not count them")
    (tmp_path / "file").write_bytes(bytes(100_000))
    assert 100_000 <= commit_timing.process_bytes() - before < 110_000


@pytest.mark.parametrize(
    ("keys", "values", "is_right"),
    [
        ([3, 1, 2], [6, 4, 5], True),
        ([3, 1, 2], [4, 5, 6], False),
        ([1, 2], [4, 5], False),
        ([1, 2, 3, 3], [4, 5, 6, 6], False),
    ],
)
def test_stored_rows_may_differ_only_in_order(run, keys, values, is_right):
    expected = {"key": np.array([1, 2, 3]), "value": np.array([4, 5, 6])}
    verify_rows(run, "peer", {"key": np.array(keys), "value": np.array(values)}, expected)
    assert bool(run.report.mismatches) != is_right


def test_the_free_pages_of_two_writers_are_scattered(tmp_path):
    with ubtree.open(tmp_path / "t.ub", page_size=4096) as db:
        commits._scatter_free_pages(db, 300, datasets.clustered_points(100))
        assert db.check() == []
        session = db._session
        with session:
            assert len(free_ranges(session.pool, session.snapshot)[0]) > 250
