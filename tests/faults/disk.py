"""A record of what a program writes and syncs, and the files that a crash could leave of it.

Only a sync makes anything durable, and only what was written before it began. Of the other writes
and truncations any may be lost, they may land in any order, and a write may be torn at any sector
border, leaving old content or noise. A file's name is certain only once its folder has been synced.
A kill loses nothing, but may end a write after any block.
"""

import errno
import math
import os
import struct
import threading
from typing import NamedTuple

from faults.systems import System
from faults.workload import PAGE
from format_log import BLOCK, BLOCK_HEADER, LOG_BLOCK, Block

SECTOR = 512
WRITES = ("page", "meta page", "copy of a meta page", "record", "empty log", "truncation")
NEW_FILES = ("open()", "backup()")  # the calls that make one


class Event(NamedTuple):
    sort: str
    """One of `WRITES`; "sync", "early sync" or "folder sync", later "synced"; or "return"."""
    offset: int
    """For a truncation, the size. For "synced", the place of its sync among the events."""
    data: bytes | None
    call: tuple
    """The name and number of the program's call in which it happens."""
    states: tuple
    """What the file may hold after a power cut, oldest first. `None` is no file at all."""
    returned: int
    """The first of them that it may hold after a kill."""
    exists: bool


class Track:
    """One file, from its making or from a power cut on, with what its users were promised."""

    def __init__(self, path, image=None, state=None):
        self.path, self.start, self.cached = path, image, bytearray(image or b"")
        self.events, self.states = [], [state]
        self.durable = self.returned = 0  # places in `states`
        self.log_changes = {}  # by call

    def add(self, sort, call, offset=0, data=None):
        states, returned = tuple(self.states[self.durable :]), self.returned - self.durable
        self.events.append(Event(sort, offset, data, call, states, returned, self.path.exists()))
        if sort in WRITES:
            land(self.cached, offset, data)

    def sort_of(self, call, offset, data):
        if offset >= 2 * PAGE:
            block = Block._make(BLOCK_HEADER.unpack_from(data))
            return "page" if block.type != LOG_BLOCK else "record" if block.commit else "empty log"
        other = self.cached[PAGE - offset :][:PAGE].ljust(PAGE, b"\0")
        if other[12:] == data[12:]:
            return "copy of a meta page"
        if len(data) == PAGE and (change := change_of_the_log(other, data)):
            self.log_changes[call] = change
        return "meta page"


def change_of_the_log(*metas):
    (old_page, old), (new_page, new) = (struct.unpack_from("<II", meta, 4000) for meta in metas)
    if not (old and new):
        return "made" if new else "removed" if old else None
    return "grown" if new > old else "reused" if new_page == old_page else "replaced"


class Killed(OSError):
    def __init__(self):
        super().__init__(errno.EOWNERDEAD, "killed")


class Recorder(System):
    """Follows one file at a time; what is written to a draft counts for the name that it gets."""

    def __init__(self):
        super().__init__()
        self.track = None
        self.calls = {}  # by thread; any other thread is one of the engine's
        self.written = threading.Condition(self.turn)
        self.sync_seconds = 0  # for which a sync waits for another thread to write
        self.is_fatal = lambda sort: False
        self.last_blocks = None  # how much of the fatal write lands
        self.good_syncs = math.inf  # then one fails, and the rest only claim to succeed
        self.dead = False  # if so, nothing more reaches the file

    def call(self, name, descriptor, *arguments):
        if name == "preadv":
            return super().call(name, descriptor, *arguments)
        if self.dead:
            raise Killed
        track, thread = self.track, threading.get_ident()
        call = self.calls.get(thread) or next(iter(self.calls.values()))
        if name == "ftruncate":
            os.ftruncate(descriptor, *arguments)
            return track.add("truncation", call, arguments[0])
        if name == "pwritev":
            return self.write(call, descriptor, *arguments)
        sort = (
            "folder sync" if name == "fsync" else "sync" if thread in self.calls else "early sync"
        )
        place = len(track.events)
        track.add(sort, call)
        self.die_if(self.is_fatal(sort))
        if self.sync_seconds:
            self.written.wait(self.sync_seconds)
        self.good_syncs -= 1
        if self.good_syncs == -1:
            raise OSError(errno.EIO, "Input/output error")
        return track.add("synced", call, place) if self.good_syncs >= 0 else None

    def write(self, call, descriptor, buffers, offset):
        data = b"".join(buffers)
        sort = self.track.sort_of(call, offset, data)
        fatal = self.is_fatal(sort)
        if fatal and self.last_blocks:
            buffers = [buffers[0][: self.last_blocks * BLOCK]]
        done = os.pwritev(descriptor, buffers, offset)
        self.track.add(sort, call, offset, data[:done])
        self.written.notify_all()
        self.die_if(fatal)
        return done

    def die_if(self, fatal):
        if fatal:
            self.dead = True
            raise Killed


def purposes_of_syncs(events):
    """By their places, as the events of the same call around them show it."""
    calls, purposes = {}, {}
    for place, event in enumerate(events):
        if event.sort == "early sync":
            purposes[place] = "early"
        elif event.sort != "synced":
            calls.setdefault(event.call, []).append((place, event.sort))
    for (name, _), own in calls.items():
        sorts = [None, *(sort for _, sort in own), None]
        for (place, sort), before, after in zip(own, sorts, sorts[2:], strict=False):
            if sort == "folder sync":
                purposes[place] = f"of the folder in {name if name in NEW_FILES else 'a commit'}"
            elif sort == "sync":
                purposes[place] = purpose(name, before, after)
    return purposes


def purpose(call, before, after):
    if call in NEW_FILES:
        return f"of the file in {call}"
    if before in ("meta page", "record"):
        return f"after a {before}"
    if after in ("meta page", "folder sync"):
        return "before a meta page"
    if after == "copy of a meta page":
        return "before the copy of a meta page"
    if before in ("copy of a meta page", "truncation"):
        return f"after a {before}"
    return f"in {call}"


class Moment(NamedTuple):
    """One file, just after an event."""

    event: Event
    durable: bytes
    pending: tuple
    """The events that are not yet durable."""
    named: bool
    """Whether the name is durable."""
    log_change: str | None
    """That which the call makes."""
    misses_sync: bool
    """Whether something is pending only because a sync was left out."""


def moments_of(track, left_out=None):
    """Syncs whose purpose is `left_out` do nothing."""
    events, purposes = track.events, purposes_of_syncs(track.events)
    durable, named, pending, moments = track.start or b"", track.start is not None, {}, []
    missed, misses_name = -1, False
    for place, event in enumerate(events):
        if event.sort in WRITES:
            pending[place] = event
        elif event.sort == "synced":
            start, skips = event.offset, purposes[event.offset] == left_out
            if events[start].sort == "folder sync":
                named |= events[start].exists and not skips
                misses_name |= skips
            elif skips:
                missed = start
            else:
                durable = bytes(
                    replayed(durable, [pending.pop(p) for p in [*pending] if p < start])
                )
        if event.exists:
            misses = min(pending, default=place) < missed or (misses_name and not named)
            change = track.log_changes.get(event.call)
            moments.append(Moment(event, durable, (*pending.values(),), named, change, misses))
    return moments


def land(image, offset, data):
    image += bytes(max(0, offset - len(image)))
    image[offset : None if data is None else offset + len(data)] = data or b""


def replayed(durable, events):
    image = bytearray(durable)
    for event in events:
        land(image, event.offset, event.data)
    return image


def pieces(event, size):
    if event.data is None:
        return [event]
    return [
        event._replace(offset=event.offset + at, data=event.data[at : at + size])
        for at in range(0, len(event.data), size)
    ]


def after_kill(moment, draw):
    landed = list(moment.pending)
    if landed and landed[-1] is moment.event:
        blocks = pieces(landed.pop(), BLOCK)
        landed += blocks[: draw.randint(1, len(blocks))]
    return replayed(moment.durable, landed)


def after_power_cut(moment, draw):
    """None if the file has vanished."""
    if not moment.named and draw.random() < 0.3:
        return None
    size = draw.choice([SECTOR, BLOCK, 1 << 30])
    parts = [piece for event in moment.pending for piece in pieces(event, size)]
    share = draw.choice([0, 0.5, 0.9, 1, "all but one", "the first", "the last"])
    if share == "all but one":
        landed = parts.copy()
        del landed[(lost := draw.randrange(len(parts) or 1)) : lost + 1]
    elif share in ("the first", "the last"):
        cut = draw.randint(0, len(parts))
        landed = parts[:cut] if share == "the first" else parts[cut:]
    else:
        landed = [part for part in parts if draw.random() < share]
    if draw.random() < 0.5:
        draw.shuffle(landed)
    for _ in range(draw.choice([0, 0, 0, 0, 0, 0, 1, 3]) if parts else 0):
        if (victim := draw.choice(parts)).data:
            at = victim.offset + SECTOR * draw.randrange(len(victim.data) // SECTOR)
            landed.append(victim._replace(offset=at, data=draw.randbytes(SECTOR)))
    return replayed(moment.durable, landed)
