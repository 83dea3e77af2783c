"""A load's sort takes no more memory than it is given, and reserves no more than its rows need."""

import numpy as np
import pytest

from support import assert_ids, points, take
from ubtree.trees.sort import external_sort
from ubtree.write import load

ROWS = external_sort.PARTITIONED_ROWS


@pytest.fixture
def reserved(monkeypatch):
    """The rows for which each load has reserved room ahead."""
    counts, expect = [], external_sort.Sorter.expect

    class Recorder(list):
        reserve = counts.append

    def watched(self, count):
        batch, self.batch = self.batch, Recorder(range(len(self.batch)))
        expect(self, count)
        self.batch = batch

    monkeypatch.setattr(external_sort.Sorter, "expect", watched)
    return counts


def test_a_small_load_does_not_reserve_all_the_memory_of_the_sort(db, reserved):
    db.create_table("t", points(ROWS), index=["x", "y"])
    assert ROWS <= max(reserved) <= 10 * ROWS


def test_room_for_text_columns_stays_within_the_memory(db, reserved, monkeypatch):
    memory, columns = 8 << 20, 20
    monkeypatch.setattr(load, "MOST_SORT_MEMORY", memory)
    texts = dict.fromkeys((f"s{number}" for number in range(columns)), np.full(ROWS, "a"))
    db.create_table("t", {"id": np.arange(ROWS), **texts}, index=["id"])
    row_bytes = 8 + 8 * columns  # an id, and an offset for each text
    assert 0 < (max(reserved) - ROWS) * row_bytes <= memory


def test_the_rounds_of_a_merge_do_not_grow_with_the_memory(db, monkeypatch):
    rounds, in_order, most = [], external_sort.Sorter._in_order, 64 << 10

    def watched(self, tree, batch, addressed, **options):
        if addressed:
            rounds.append(batch.nbytes)
        return in_order(self, tree, batch, addressed, **options)

    monkeypatch.setattr(external_sort.Sorter, "_in_order", watched)
    monkeypatch.setattr(external_sort, "ROUND_BYTES", most)
    monkeypatch.setattr(external_sort.Distribution, "suits", False)
    monkeypatch.setattr(load, "MOST_SORT_MEMORY", 2 << 20)
    data = points(100_000)
    parts = (take(data, slice(at, at + 10_000)) for at in range(0, 100_000, 10_000))
    assert_ids(db.create_table("t", parts, index=["x", "y"]), data, None)
    assert most / 2 < max(rounds) < 2 * most
