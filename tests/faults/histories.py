"""The programs that the power-cut simulator records, with what each call promises.

The promises are those of docs/durability.md. None is taken from the syncs that the engine makes.
"""

import itertools
import math
import random
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import ubtree
from faults.disk import Recorder, Track, after_power_cut, moments_of
from faults.systems import installed
from faults.workload import SMALL, Workload, contents, is_zoned

IN_CHECKPOINTS = ("meta page", "page")


class History:
    """`tracks` are those whose moments are to be tried."""

    def __init__(self, seed, folder, recorder, left_out):
        self.seed, self.recorder, self.left_out = seed, recorder, left_out
        self.draw, self.workload = random.Random(f"history {seed}"), Workload(seed)
        self.track = recorder.track = Track(folder / f"recorded-{seed}.ub")
        self.tracks, self.numbers = [self.track], itertools.count()
        self.first_call = 0  # the earlier ones are not of interest
        self.first_crash = self.last_caller = None
        self.modes = {}  # of the open handles
        self.last_commit = {}  # of each, as a place in the track's states
        self.commits = 0

    @contextmanager
    def call(self, name):
        recorder, thread = self.recorder, threading.get_ident()
        call = recorder.calls[thread] = name, next(self.numbers)
        try:
            yield
            with recorder.turn:
                recorder.track.add("return", call)
        finally:
            del recorder.calls[thread]

    def expect(self, state):
        with self.recorder.turn:
            self.recorder.track.states.append(state)
            return len(self.recorder.track.states) - 1

    def promise(self, place, durable):
        with self.recorder.turn:
            track = self.recorder.track
            track.returned = max(track.returned, place)
            track.durable = max(track.durable, place * durable)

    def open(self, sync="full", **options):
        """Without prefetching, a seed gives the same order of writes."""
        direct_io = self.draw.choice([None, False])
        options = SMALL | {"prefetch": False, "direct_io": direct_io, "timeout": 30} | options
        with self.call("open()"):
            place = None if self.track.path.exists() else self.expect({})
            db = ubtree.open(self.track.path, sync=sync, **options)
            if place:
                self.promise(place, durable=True)
        self.modes[db], self.last_commit[db] = sync, 0
        return db

    def commit(self, db, step):
        self.last_caller = db
        if not {*self.track.states[-1]} <= {*db.tables()} or self.draw.random() < 0.3:
            db.refresh()
        with self.call(step.name):
            place = self.expect(step.after)
            step.apply(db)
            info = db.info()
            if has_committed := info.commits > self.commits:
                self.commits, self.last_commit[db] = info.commits, place
            is_synced = self.modes[db] == "full" or not info.logged_commits
            self.promise(place, has_committed and is_synced)

    def sync(self, db, name="sync()"):
        with self.call(name):
            place = self.track.returned
            db.sync()
            self.promise(place, durable=True)

    def close(self, db):
        self.last_caller = db
        with self.call("close()"):
            db.close()
            if self.recorder.dead:  # in the checkpoint, whose failure is not raised
                raise OSError
            self.promise(min(self.last_commit[db], self.track.returned), durable=True)
        del self.modes[db]

    def backup(self, db):
        db.refresh()
        copy = Track(self.track.path.with_name(f"backup-{self.seed}-{len(self.tracks)}.ub"))
        self.recorder.track = copy
        try:
            with self.call("backup()"):
                place = self.expect(self.track.states[-1])
                db.backup(copy.path)
                self.promise(place, durable=True)
        finally:
            self.recorder.track = self.track
            self.tracks.append(copy)

    def go_on(self, count):
        """Mostly small commits, by the open handles, of which the first makes most."""
        draw, workload = self.draw, self.workload
        for _ in range(count):
            handles = list(self.modes)
            db, form = handles[0] if draw.random() < 0.75 else draw.choice(handles), draw.random()
            if not workload.state:
                self.commit(db, workload.step(workload.create))
            elif form < 0.86:
                self.commit(db, workload.small_step())
            elif form < 0.89:
                sorts = [workload.load, workload.transaction, workload.reorganize]
                self.commit(db, workload.step(draw.choice(sorts)))
            elif form < 0.93:
                self.sync(db)
            elif form < 0.95:
                reader = self.open(readonly=True)
                self.sync(reader, "sync() of a reader")
                self.close(reader)
            else:
                self.reopen(handles[-1], handles[0])

    def reopen(self, db, other):
        """While the other holds the lock, `close()` cannot make a checkpoint."""
        mode = self.modes[db]
        if other is not db and self.draw.random() < 0.6:
            with other.transaction():
                self.close(db)
        else:
            self.close(db)
        self.open(mode)

    def die(self, handles):
        with self.call("death"):
            self.recorder.dead = True
            for db in handles:
                with suppress(OSError):
                    db.close()
                del self.modes[db]
        self.recorder.dead, self.recorder.is_fatal = False, lambda sort: False

    def look(self, allowed):
        """The state after a crash, which the workload then goes on from."""
        state = None
        if self.track.path.exists():
            with ubtree.open(self.track.path, readonly=True, **SMALL) as db:
                state, self.commits = contents(db), db.info().commits
        assert state in allowed, "the first crash has lost a commit, or left half of one"
        self.workload.state, self.first_call = dict(state or {}), next(self.numbers)
        return state

    def kill(self):
        """Any handle but the last caller stands for another process, which lives on."""
        self.die([db for db in self.modes if db is self.last_caller])
        track = self.track
        if self.look(track.states[track.returned :]) != track.states[-1]:
            track.states.pop()
        track.returned = len(track.states) - 1

    def cut_power(self):
        self.die(list(self.modes))
        path, moment = self.track.path, moments_of(self.track, self.left_out)[-1]
        assert path.read_bytes() == self.track.cached, "a write went unrecorded"
        path.unlink()
        if (image := after_power_cut(moment, self.draw)) is not None:
            path.write_bytes(image)
        self.track = self.recorder.track = Track(path, image, self.look(moment.event.states))
        self.tracks = [self.track]


def large_commits(history):
    """Every sort of change, by two handles. Nearly all are checkpoints."""
    first, second = history.open(), history.open()
    for number, step in enumerate(history.workload.steps(14, is_zoned(history.seed))):
        history.commit(second if number % 5 == 4 else first, step)
    history.backup(first)


def small_commits(history, modes=("full", "full")):
    """A log is made, grows, is used again and is removed."""
    first, workload = history.open(modes[0]), history.workload
    history.open(modes[1])
    history.commit(first, workload.step(workload.create))
    for _ in range(30):
        history.commit(first, workload.small_step())
    history.backup(first)
    history.go_on(45)
    history.commit(first, workload.step(workload.compact))
    history.go_on(3)


def unsynced_commits(history):
    small_commits(history, history.draw.choice([("normal", "normal")] * 2 + [("normal", "full")]))


def threads(history, good_syncs=math.inf):
    """They write while a sync is under way, so it cannot serve their commits."""
    sync = history.draw.choice(["full", "full", "normal"])
    db, workload = history.open(sync), history.workload
    history.commit(db, workload.step(workload.create))
    for _ in range(10):
        history.commit(db, workload.step(workload.insert))
    history.first_call, history.recorder.sync_seconds = next(history.numbers), 0.003
    history.recorder.good_syncs = good_syncs

    def write(thread):
        for number in range(12):
            with history.call("insert"):
                with db.transaction():  # so the steps are made in the order of their commits
                    step = workload.step(workload.insert)
                    place = history.last_commit[db] = history.expect(step.after)
                    step.apply(db)
                history.promise(place, sync == "full")
            if sync == "normal" and number % 4 == thread:
                history.sync(db)

    with ThreadPoolExecutor(4) as pool:
        writers = [pool.submit(write, thread) for thread in range(4)]
    for writer in writers:
        with suppress(*[OSError, ubtree.ReadOnlyError] * (history.recorder.good_syncs < 0)):
            writer.result()


def failing_sync(history):
    """It may have served other threads too, and the system tells only one of them."""
    threads(history, good_syncs=history.draw.randrange(8))
    with suppress(OSError):
        history.close(next(iter(history.modes)))
    history.die(list(history.modes))


def bulk_change(history):
    """It is long enough to be synced as it goes, while the log holds commits that are not."""
    db, workload = history.open("normal", cache_size="8MiB", prefetch=True), history.workload
    history.commit(db, workload.step(workload.create))
    for _ in range(14):
        history.commit(db, workload.step(workload.insert))
    history.first_call = next(history.numbers)
    history.commit(db, workload.step(workload.create_long))
    history.commit(db, workload.step(workload.insert))


def two_crashes(history, first=None, after=None):
    """The first crash comes `after` a write, or at a sync. The trial adds the second."""
    draw, workload, recorder = history.draw, history.workload, history.recorder
    first = history.first_crash = first or draw.choice(["kill", "power cut"])
    sorts = ["record"] * 4 + ["meta page"] * 3 + ["copy of a meta page", "empty log", "page"]
    after = after or draw.choice([*sorts, "folder sync"])
    spared = draw.randrange({"record": 25, "page": 20, "meta page": 2}.get(after, 1))
    seen, modes = itertools.count(), draw.choices(["full", "normal"], k=3)

    def arm():
        recorder.is_fatal = lambda sort: sort == after and next(seen) >= spared

    also = draw.choice([None, "close", "close", "refill", "compact"])
    recorder.last_blocks = draw.choice([None, 1])
    try:
        if after == "folder sync":
            arm()
        db, other = history.open(modes[0]), history.open(modes[1])
        history.commit(other, workload.step(workload.create))
        history.commit(other, workload.step(workload.insert))
        for number in itertools.count():
            if number == (14 if after in IN_CHECKPOINTS else 0):
                arm()
            history.commit(db, workload.small_step())
            if number < 14 or number % 4 != 2 or after not in IN_CHECKPOINTS:
                continue
            if also == "close":
                history.commit(other, workload.step(workload.insert))
                history.close(db)
                db = history.open(modes[0])
            elif also:
                history.commit(db, workload.step(getattr(workload, also)))
    except OSError:
        assert recorder.dead
    if first == "kill":
        history.kill()
    else:
        history.cut_power()
    if not history.modes or draw.random() < 0.3:
        history.modes = {history.open(modes[2]): modes[2]} | history.modes
    history.go_on(draw.choice([2, 4, 8]))


def record(program, seed, folder, left_out=None):
    """The moments of interest, and the history."""
    with installed(Recorder()) as recorder, warnings.catch_warnings():
        history = History(seed, folder, recorder, left_out)
        if getattr(program, "func", program) is two_crashes:
            warnings.filterwarnings("ignore", ".*may be lost", RuntimeWarning)
        try:
            program(history)
            for db in list(history.modes):
                history.close(db)
        finally:
            history.die(list(history.modes))
    moments = []
    for track in history.tracks:
        assert track.cached == track.path.read_bytes(), "a write went unrecorded"
        track.path.unlink()
        moments += moments_of(track, left_out)
    return [moment for moment in moments if moment.event.call[1] >= history.first_call], history
