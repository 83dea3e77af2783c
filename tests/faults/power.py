"""Power cuts: record what a program writes and syncs, then open what a crash could have left.

`histories` has the programs, and `disk` says what a crash can do.
"""

import random
import warnings
from collections import Counter

import format_reader
import ubtree
from faults import histories, watchdog
from faults.disk import after_kill, after_power_cut
from faults.workload import SMALL, assert_sound, contents
from format_log import DOUBTFUL

IMAGES_PER_WORKLOAD = 100
# In turn, each with its share of those. Their number is out of step with that of the kinds.
PROGRAMS = [
    (histories.large_commits, 1),
    (histories.small_commits, 1.5),
    (histories.unsynced_commits, 1.5),
    (histories.threads, 0.6),
    (histories.bulk_change, 0.15),
    (histories.failing_sync, 0.2),
    *[(histories.two_crashes, 0.2)] * 11,
]
# Torn, these look like damage.
LAST_WORDS = {"meta page", "copy of a meta page", "record"}


def choose(moments, count, draw):
    """Most events are writes amid a transaction, but each stage of each sort of call counts."""
    groups = {}
    for moment in moments:
        event = moment.event
        call = event.call[0] if "()" in event.call[0] else "a commit"
        stage = call, event.sort, moment.log_change, min(len(moment.pending), 2)
        groups.setdefault(stage, []).append(moment)
    groups = draw.sample(list(groups.values()), len(groups))
    return [draw.choice(groups[number % len(groups)]) for number in range(count)]


def opened(path):
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        return ubtree.open(path, **SMALL, prefetch=False), warned


def judge(image, states, may_warn, path, draw):
    """Returns the outcome's name."""
    if image is None:
        assert None in states, "a file has vanished after it was acknowledged"
        return "no file yet"
    path.write_bytes(image)
    db, warned = opened(path)
    with db:
        found = contents(db)
        assert found in states, "a commit is lost or half applied"
        assert may_warn or not warned, warned[0].message
        if draw.random() < 0.03:
            file = format_reader.File(path)
            assert file.commits == db.info().commits, "the format's description disagrees"
            assert warned or file.log.tail < DOUBTFUL or not file.log.records
        if warned or draw.random() < 0.1:  # the next commit takes the place of what is torn
            db.create_table("later", {"x": [1]}, index=["x"])
            db.drop_table("later")
        assert_sound(db, found)
    if warned:
        return "torn meta page" if "meta page" in str(warned[0].message) else "torn log"
    if found == states[-1]:
        return "last commit" if found == states[0] else "commit in flight"
    return "last commit" if found == states[-2] else "unsynced commits lost"


def try_program(program, seed, count, folder, left_out=None):
    """Without the syncs whose purpose is `left_out`, only the moments that miss them are tried."""
    name, tally, draw = getattr(program, "func", program).__name__, Counter(), random.Random(seed)
    with watchdog(f"seed {seed}, {name}"):
        moments, history = histories.record(program, seed, folder, left_out)
    if left_out:
        moments = [moment for moment in moments if moment.misses_sync]
    for moment in choose(moments, count * bool(moments), draw):
        event, first = moment.event, history.first_crash
        if draw.random() < (0.3 if first else 0.1) and not left_out:
            crash, image, states = "kill", after_kill(moment, draw), event.states[event.returned :]
            may_warn = first == "power cut"
        else:
            crash, image, states = "power cut", after_power_cut(moment, draw), event.states
            may_warn = first == "power cut" or LAST_WORDS & {each.sort for each in moment.pending}
        with watchdog(f"seed {seed}, {name}, a {crash} in {event.call} after {event.sort!r}"):
            outcome = judge(image, states, may_warn, folder / "image.ub", draw)
        tally.update(["images", outcome, f"{first}, then {crash}" if first else name])
        if moment.log_change:
            tally[f"while the log is {moment.log_change}"] += 1
    return tally + counts_of(history)


def counts_of(history):
    tally = Counter(workloads=1)
    for track in history.tracks:
        sorts = [event.sort for event in track.events]
        tally["early syncs"] += sorts.count("early sync")
        tally["backups with records"] += track is not history.track and "record" in sorts
        tally["records written during a sync"] += sum(
            sorts[event.offset : place].count("record")
            for place, event in enumerate(track.events)
            if event.sort == "synced"
        )
    return tally


def run(count, seed, folder, per_workload=IMAGES_PER_WORKLOAD):
    tally = Counter()
    while tally["images"] < count:
        program, share = PROGRAMS[seed % len(PROGRAMS)]
        images = min(max(1, round(share * per_workload)), count - tally["images"])
        tally += try_program(program, seed, images, folder)
        seed += 1
    return tally
