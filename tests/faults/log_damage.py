"""Damaged files with a log. A commit is lost with an error, or else with a warning.

Only a block that has gone back to what lay there before can pass for the end of the log, and only
if nothing is left of the records after it.
"""

import random
import warnings
from collections import Counter
from contextlib import suppress

import ubtree
from faults import watchdog
from faults.damage import (
    FILES_PER_WORKLOAD,
    Reads,
    damage,
    judge_salvage,
    judge_writing,
    read_or_refuse,
    span,
)
from faults.systems import installed
from faults.workload import SMALL, Workload
from format_log import BROKEN, DOUBTFUL, Log
from format_reader import File
from ubtree.storage.page import crc32c

LEAST_RECORDS = 8


class LogSpecimen:
    """As `damage.Specimen`, but its last commits lie in a log that has been used before.

    If it `is_closed`, only its older meta page leads to them, and the newer has them in place.
    """

    def __init__(self, seed, path, is_closed=False):
        self.workload, self.is_closed = Workload(seed), is_closed
        self.states, self.images = {0: {}}, []  # by commit
        self.durable = {}  # by commit, the last one that was durable when it was made
        path.unlink(missing_ok=True)
        sync = "normal" if seed % 3 == 2 else "full"
        with installed(Reads()) as reads:
            with ubtree.open(path, **SMALL, prefetch=False, sync=sync) as db:
                self._write(db, path, sync)
                self.file, self.image = File(path), self.images.pop()
                reads.pages.clear()
                assert db.check() == []
            if is_closed:
                self.images.append(self.image)
                self.image = path.read_bytes()
                reads.pages.clear()
                with ubtree.open(path, **SMALL, prefetch=False) as db:
                    assert db.check() == []
        meta, log = self.file.meta, self.file.log
        self.log = range(meta.log_page, meta.log_page + meta.log_pages)
        self.records = {
            commit: self.log[record.blocks.start : record.blocks.stop]
            for commit, record in enumerate(log.records, meta.generation + 1)
        }
        self.pages = sorted(reads.pages - {0, 1, *self.log})
        self.used = [0, 1, *self.pages, *self.log]
        self.newest = max((0, 1), key=lambda slot: self.image[span(slot)][16:24][::-1])
        written, last = self.log[: log.end], self.records[log.commits]
        self.groups = [(0, 1), self.pages, self.pages, written, written, last, self.log]

    def _write(self, db, path, sync):
        workload, durable, reuses = self.workload, 0, 0
        steps = workload.steps(4)
        while reuses < 1 or db.info().logged_commits < LEAST_RECORDS:
            before = db.info().logged_commits
            if not steps:
                is_due = before >= 2 * LEAST_RECORDS and not reuses
                steps = [workload.step(workload.refill) if is_due else workload.small_step()]
            (step := steps.pop(0)).apply(db)
            info = db.info()
            for commit in range(max(self.states) + 1, info.commits + 1):  # upkeep adds its own
                self.states[commit], self.durable[commit] = step.after, durable
            self.images.append(path.read_bytes())
            reuses += before >= LEAST_RECORDS and not info.logged_commits
            if sync == "normal" and info.commits % 4 == 0:
                db.sync()
            if sync == "full" or info.commits % 4 == 0:
                durable = info.commits

    def pick(self, draw):
        return draw.choice(draw.choice(self.groups))


def judge(specimen, image, path, draw):
    hurt = {page for page in specimen.used if image[span(page)] != specimen.image[span(page)]}
    stale_metas = {
        page
        for page in hurt & {0, 1}
        if any(image[span(page)] == old[span(page)] for old in specimen.images)
    }
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        try:
            db = ubtree.open(path, **SMALL, prefetch=draw.random() < 0.3)
        except (ubtree.CorruptionError, ubtree.FormatError) as error:
            db, refusal = None, error
    if hurt >= {0, 1}:
        assert stale_metas or db is None
        if db is None:
            return "not opened"
        with db, suppress(ubtree.CorruptionError):
            read_or_refuse(db, specimen.states[db.info().commits])
        return "taken for an older file"

    needs_log = not specimen.is_closed or specimen.newest in hurt
    records = specimen.records if needs_log else {}
    lost = min((commit for commit, pages in records.items() if hurt & {*pages}), default=None)
    state = specimen.states[lost - 1 if lost else max(specimen.states)]
    later = [c for c, pages in records.items() if lost and c > lost and {*pages} - hurt]
    log = Log(bytes(image), specimen.file.meta, specimen.file.log.checkpoint, crc32c)
    went_back = lost and any(log.blocks[p - specimen.log[0]] for p in hurt & {*records[lost]})
    # Without the copy of its meta page, a log whose first blocks are unused is not read further.
    is_hidden = went_back and bool(stale_metas) and lost == min(records)

    if db is None:
        assert isinstance(refusal, ubtree.CorruptionError)
        if "the log is damaged" not in str(refusal):
            assert hurt - {0, 1, *specimen.log} or specimen.newest in hurt or lost, refusal
            return "not opened"
        assert later and log.tail == BROKEN and refusal.page == records[lost][0]
        if draw.random() < 0.3:
            with suppress(ubtree.CorruptionError):  # its list of tables may be damaged too
                assert not judge_salvage(path, state, whole=False).complete
        return "refused for a gap in the log"
    with db:
        if not is_hidden:
            assert all(specimen.durable[commit] < lost for commit in later), "a gap was accepted"
            assert warned or not lost or (went_back and not later), "a silent loss"
        if not hurt & {0, 1} and needs_log:
            assert bool(warned) == (log.tail >= DOUBTFUL), "the format's description disagrees"
        assert warned or not hurt & {0, 1} - stale_metas
        assert not warned or hurt & {0, 1, *specimen.log}
        whole, problems = read_or_refuse(db, state), db.check()
        assert problems or (whole and not warned)
        if not lost and needs_log != specimen.is_closed:  # else other pages are in use
            is_harmed = warned or hurt & {*specimen.pages}
            assert bool(problems) == bool(is_harmed) or len(image) < len(specimen.image), problems
        if draw.random() < 0.15:
            assert not (judge_salvage(path, state, whole).complete and warned)
        assert path.read_bytes() == image
        if (form := draw.random()) < 0.15:
            judge_writing(db, specimen.workload, state, draw)
        elif form < 0.4 and whole and not hurt & {*specimen.pages}:
            judge_going_on(db, path, specimen.workload, state)
    if lost:
        return "commits lost with a warning" if warned else "taken for an older file"
    return "right rows" if whole else "refused"


def judge_going_on(db, path, workload, state):
    """New commits neither bring lost ones back nor are taken for damage."""
    workload.state = dict(state)
    with suppress(ubtree.CorruptionError):  # pages of an earlier commit may be damaged
        for _ in range(3):
            (step := workload.step(workload.insert)).apply(db)
            with warnings.catch_warnings():
                warnings.simplefilter("error")
                with opened_again(path) as again:
                    read_or_refuse(again, step.after)


def opened_again(path):
    try:
        return ubtree.open(path, readonly=True, **SMALL)
    except ubtree.CorruptionError as error:
        raise AssertionError("a commit has left the file unreadable") from error


def run(count, seed, folder, per_workload=FILES_PER_WORKLOAD):
    tally, path = Counter(), folder / "damaged.ub"
    while tally["files"] < count:
        specimen = LogSpecimen(seed, path, is_closed=seed % 4 == 3)
        for number in range(min(per_workload, count - tally["files"])):
            draw = random.Random(f"{seed} {number}")
            image, harms = damage(specimen, draw)
            path.write_bytes(image)
            with watchdog(f"seed {seed}, file {number}: {harms}"):
                tally.update(["files", judge(specimen, image, path, draw)])
        seed += 1
    return tally
