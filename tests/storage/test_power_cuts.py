"""Simulated power cuts and real kills leave the last commit, or the one in flight, whole."""

import os
from functools import partial

import pytest

import ubtree
from faults import disk, histories, kills, power

CRASHES = ("kill", "power cut")


def test_every_image_opens_at_a_commit(tmp_path):
    tally = power.run(222, 0, tmp_path, per_workload=30)
    wanted = ["last commit", "commit in flight", "unsynced commits lost", "torn meta page"]
    wanted += ["torn log", "early syncs", "records written during a sync", "backups with records"]
    wanted += [f"while the log is {change}" for change in ("made", "grown", "reused", "removed")]
    wanted += [f"{first}, then {second}" for first in CRASHES for second in CRASHES]
    assert tally["images"] == 222 and [name for name in wanted if not tally[name]] == []


def unsynced_and_then(end):
    """A program that leaves it to `end` to make its last commits durable."""

    def program(history):
        db, other, workload = history.open("normal"), history.open("normal"), history.workload
        for make in [workload.create] + [workload.insert] * 12:
            history.commit(db, workload.step(make))
        end(history, db, other)

    return program


def close_beside_a_writer(history, db, other):
    with other.transaction():
        history.close(db)


def sync_by_a_reader(history, *_):
    history.sync(history.open(readonly=True), "sync() of a reader")


def killed_after(sort):
    return partial(histories.two_crashes, first="kill", after=sort)


NEEDED_SYNCS = [
    ("of the file in open()", histories.large_commits),
    ("of the folder in open()", histories.large_commits),
    ("of the folder in a commit", killed_after("folder sync")),
    ("of the file in backup()", histories.small_commits),
    ("of the folder in backup()", histories.small_commits),
    ("before a meta page", histories.small_commits),
    ("after a meta page", histories.small_commits),
    ("before the copy of a meta page", killed_after("meta page")),
    ("after a record", histories.small_commits),
    ("after a record", histories.threads),
    ("in sync()", unsynced_and_then(lambda history, db, _: history.sync(db))),
    ("in sync() of a reader", unsynced_and_then(sync_by_a_reader)),
    ("in close()", unsynced_and_then(close_beside_a_writer)),
]
# No promise rests on these. They shorten a later sync, give space back for good, and see to it
# that the meta page to fall back on leads to no page that was used again.
OTHER_SYNCS = {"early", "after a truncation", "after a copy of a meta page"}


@pytest.mark.parametrize(("purpose", "program"), NEEDED_SYNCS, ids=[n for n, _ in NEEDED_SYNCS])
def test_the_simulator_notices_a_missing_sync(tmp_path, purpose, program):
    with pytest.raises(AssertionError, match="a power cut in") as caught:
        for seed in range(20):
            power.try_program(program, seed, 40, tmp_path, left_out=purpose)
    assert isinstance(caught.value.__cause__, AssertionError | ubtree.Error)


def test_the_engine_makes_no_other_syncs(tmp_path):
    found = set()
    for seed, (program, _) in enumerate(power.PROGRAMS[:5]):
        for track in histories.record(program, seed, tmp_path)[1].tracks:
            found.update(disk.purposes_of_syncs(track.events).values())
    assert "early" in found and found <= {purpose for purpose, _ in NEEDED_SYNCS} | OTHER_SYNCS


def test_no_promise_rests_on_an_early_sync(tmp_path):
    assert power.try_program(histories.bulk_change, 0, 5, tmp_path, left_out="early")["images"] == 5


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_killed_writers_beside_a_reader(tmp_path):
    tally = kills.run(8, 0, tmp_path)
    assert tally["kills"] == 8 and tally["snapshots read meanwhile"] > 0
    assert tally["kills with records in the log"] > 0
    assert sorted(os.listdir(tmp_path)) == ["killed.ub", "stop"]
