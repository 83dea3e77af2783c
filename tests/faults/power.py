"""Power cuts: record what a workload writes and syncs, then open what a cut could have left.

Only a sync makes anything durable. Of the writes and truncations since the last one, any may be
lost, they may land in any order, and a write may be torn at any sector border, leaving old
content or noise. A file's name is certain only once its folder has been synced.
"""

import os
import random
import warnings
from collections import Counter
from typing import NamedTuple

import ubtree
from faults import watchdog
from faults.systems import System, installed
from faults.workload import PAGE, SMALL, Workload, assert_sound, contents, is_zoned

SECTOR = 512
IMAGES_PER_WORKLOAD = 100


class Moment(NamedTuple):
    """One file, just before a call or just after a step."""

    durable: bytes
    pending: tuple
    """Of (offset, bytes), or (size, None) for a truncation."""
    named: bool
    """Whether the name is durable."""
    states: tuple
    """What the file may hold. `None` is no file at all."""
    note: str


class Track:
    def __init__(self, path):
        self.path = path
        self.durable = b""
        self.pending = ()
        self.named = False
        self.states = (None,)


class Recorder(System):
    """Follows one file at a time; what is written to a draft counts for the name that it gets."""

    def __init__(self, skips=None):
        super().__init__()
        self.moments = []
        self.track = None
        self.note = ""
        self.skips = skips or (lambda track: False)

    def call(self, name, descriptor, *arguments):
        track = self.track
        if name != "preadv":
            self.mark()
        result = super().call(name, descriptor, *arguments)
        if name == "pwritev":
            track.pending += ((arguments[1], b"".join(arguments[0])[:result]),)
        elif name == "ftruncate":
            track.pending += ((arguments[0], None),)
        elif name == "fdatasync" and not self.skips(track):
            track.durable, track.pending = bytes(replayed(track.durable, track.pending)), ()
        elif name == "fsync":
            track.named = os.path.exists(track.path)
        return result

    def mark(self):
        track = self.track
        if os.path.exists(track.path):
            self.moments.append(
                Moment(track.durable, track.pending, track.named, track.states, self.note)
            )

    def step(self, track, note, action, after):
        self.track, self.note = track, note
        track.states += (after,)
        result = action()
        track.states = (after,)
        self.mark()
        return result


def replayed(durable, operations):
    image = bytearray(durable)
    for offset, data in operations:
        image += bytes(max(0, offset - len(image)))
        image[offset : None if data is None else offset + len(data)] = data or b""
    return image


def pieces(operations, size):
    for offset, data in operations:
        if data is None:
            yield offset, None
        else:
            yield from ((offset + at, data[at : at + size]) for at in range(0, len(data), size))


def image_of(moment, draw):
    """The bytes that a cut leaves, or None if the file has vanished."""
    if not moment.named and draw.random() < 0.3:
        return None
    operations = list(pieces(moment.pending, draw.choice([SECTOR, PAGE, 1 << 30])))
    share = draw.choice([0, 0.5, 0.9, 1, None])
    if share is None:  # all but one
        landed = draw.sample(operations, max(0, len(operations) - 1))
    else:
        landed = [operation for operation in operations if draw.random() < share]
    if draw.random() < 0.5:
        draw.shuffle(landed)
    if operations and draw.random() < 0.2 and (victim := draw.choice(operations))[1]:
        landed.append((victim[0], draw.randbytes(SECTOR)))
    return replayed(moment.durable, landed)


def record(seed, folder, skips=None):
    path, copy = folder / f"recorded-{seed}.ub", folder / f"backup-{seed}.ub"
    steps, track = Workload(seed).steps(14, is_zoned(seed)), Track(path)
    with installed(Recorder(skips)) as recorder:
        options = SMALL | {"prefetch": False}  # so that a seed gives the same order of writes
        with (
            recorder.step(track, "open", lambda: ubtree.open(path, **options), {}) as first,
            ubtree.open(path, **options) as second,
        ):
            for number, step in enumerate(steps):
                db = second if number % 5 == 4 else first
                recorder.step(track, step.name, lambda db=db, s=step: s.apply(db), step.after)
                (first if db is second else second).refresh()
            recorder.step(Track(copy), "backup", lambda: first.backup(copy), steps[-1].after)
    assert replayed(track.durable, track.pending) == path.read_bytes(), "a write went unrecorded"
    path.unlink()
    copy.unlink()
    return recorder.moments


def choose(moments, count, draw):
    """Most calls are writes amid a transaction; the moments around a meta page matter more."""
    groups = {}
    for moment in moments:
        stage = [offset < 2 * PAGE or data is None for offset, data in moment.pending[-1:]]
        groups.setdefault((moment.note, *stage), []).append(moment)
    groups = draw.sample(list(groups.values()), len(groups))
    return [draw.choice(groups[number % len(groups)]) for number in range(count)]


def judge(image, moment, path, write):
    """Returns the outcome's name."""
    if image is None:
        assert None in moment.states, "a file has vanished after it was acknowledged"
        return "no file yet"
    path.write_bytes(image)
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        db = ubtree.open(path, **SMALL, prefetch=False)
    with db:
        found = contents(db)
        assert found in moment.states, "a commit is lost or half applied"
        if warned:
            assert any(offset < 2 * PAGE for offset, _ in moment.pending), warned[0].message
        if warned or write:  # the next commit also takes the place of a torn meta page
            db.create_table("later", {"x": [1]}, index=["x"])
            db.drop_table("later")
        assert_sound(db, found)
    if warned:
        return "torn meta page"
    return "last commit" if found == moment.states[0] else "commit in flight"


def run(count, seed, folder, skips=None, per_workload=IMAGES_PER_WORKLOAD):
    tally = Counter()
    while tally["images"] < count:
        draw, moments = random.Random(seed), record(seed, folder, skips)
        for moment in choose(moments, min(per_workload, count - tally["images"]), draw):
            image = image_of(moment, draw)
            with watchdog(f"seed {seed}, a cut in {moment.note}"):
                outcome = judge(image, moment, folder / "image.ub", draw.random() < 0.1)
            tally.update(["images", outcome])
        tally["workloads"] += 1
        seed += 1
    return tally
