"""Giving free pages back to the file system unasked, a bounded step after each commit.

A *pass* goes through all trees and moves the pages that lie beyond a boundary into free ones before
it. Then the end of the file is free, and is cut off. Each step is a checkpoint of its own that
changes no row. So it may fail, or be left to another writer, and the user's commit stands.

Free pages that the next commits are likely to take again, the *headroom*, are no reason for a pass.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from functools import partial

from ubtree.catalog.internal_tables import shadowed
from ubtree.catalog.tables import Catalog
from ubtree.errors import Error, LockedError
from ubtree.maintenance.compact import with_definition_before
from ubtree.session.transactions import Session
from ubtree.storage.log_space import NO_ROOM
from ubtree.trees.bulk import operations

# A pass is to gain so many pages, and this part of the file.
LEAST_GAIN, GAIN_SHARE = 64, 5
# A step moves up to four times what its commit has freed, within these bounds.
STEP_FACTOR, LEAST_STEP_BYTES, MOST_STEP_BYTES = 4, 1 << 20, 4 << 20
MOST_ROUNDS = 3
READS_PER_WRITE = 4
DEFINITION_READS = 8  # what opening a table counts as
LOGGED_BYTES = 6 << 20  # that small commits may take between two checkpoints
HEADROOM_DECAY = 0.75  # for each commit
LEAST_PAUSE, MOST_PAUSE = 4, 4096  # commits, after a pass that has failed or gained little
PUT_OFF = "the commit has succeeded, but giving back free space is put off"


@dataclass
class _Pass:
    boundary: int
    tables: list[str]
    """Those that are left; the last is under way."""
    tree: int = 0
    row: int = 0
    rounds: int = 1
    has_moved: bool = False
    """In this round, at a step before the last."""


class Shrinker:
    """One for each handle. It keeps nothing in the file."""

    def __init__(self) -> None:
        self._pass: _Pass | None = None
        self._headroom = 0.0
        self._pause = LEAST_PAUSE
        self._pausing = 0
        self._free = 0  # as of the last step

    def after_commit(self, session: Session, taken: int, freed: int, free: int) -> None:
        """The commit has `taken` and `freed` so many pages, and `free` ones include the latter."""
        self._headroom = max(taken, self._headroom * HEADROOM_DECAY)
        self._pausing -= 1
        gain = _least_gain(session.snapshot.pages)
        is_paused = self._pausing > 0 and free < self._free + gain
        if freed < gain and (is_paused or free - self._wanted(session, free) < gain):
            return
        self._free = free
        try:
            self._step(session, freed)
        except LockedError:
            pass
        except (OSError, MemoryError, Error) as error:
            self._end_pass(has_gained=False)
            if getattr(error, "errno", None) not in NO_ROOM:  # the call must not raise any more
                warnings.warn(f"{PUT_OFF}: {error!r}", RuntimeWarning, stacklevel=2)

    def _wanted(self, session: Session, free: int) -> float:
        """The free pages to keep. Logged commits take new ones until the next checkpoint."""
        snapshot = session.snapshot
        if not snapshot.meta.log_pages:
            return self._headroom
        in_trees = snapshot.pages - free - snapshot.meta.log_pages
        return max(self._headroom, min(in_trees, LOGGED_BYTES // snapshot.meta.page_size))

    def _step(self, session: Session, freed: int) -> None:
        pages, page_size = session.snapshot.pages, session.pool.page_size
        size = min(max(STEP_FACTOR * freed * page_size, LEAST_STEP_BYTES), MOST_STEP_BYTES)
        if freed >= _least_gain(pages):
            self._pass = None  # its boundary is out of date
            if session.snapshot.length:  # the last checkpoint keeps what a logged commit frees
                session.checkpoint_if_idle(lambda _: True)
        session.checkpoint_if_idle(partial(self._move, session, size // page_size))
        if (done := self._pass) is None or done.tables:
            return
        # Each checkpoint frees what the one before has moved.
        for compacting in (True, False, False):
            if not session.checkpoint_if_idle(partial(_cut, session, done.boundary, compacting)):
                break
        self._end_pass(has_gained=pages - session.snapshot.pages >= _least_gain(pages) // 2)

    def _end_pass(self, has_gained: bool) -> None:
        self._pass = None
        self._pause = LEAST_PAUSE if has_gained else min(2 * self._pause, MOST_PAUSE)
        self._pausing = 0 if has_gained else self._pause

    def _move(self, session: Session, most: int, catalog: Catalog) -> bool:
        """Go on with the pass, or begin one. Returns whether there is something to commit."""
        space = session.writer.space
        # A shadow is about to take the free pages, and must hear of each change of its table.
        if space.is_end_held() or any(map(shadowed, catalog.tables)):
            self._pass, self._pausing = None, LEAST_PAUSE
            return False
        if self._pass is None:
            session.pager.release_older()
            free, gain = space.ready_pages, _least_gain(space.pages)
            # Some room is left before it, as the pages that lead to a moved one are copied too.
            boundary = space.pages - free + min(free // 8, 8 + (space.pages - free) // 32)
            needed = space.pages_needed_from(boundary)
            is_nearly_free = needed <= min(most, free // 8)
            if free - (0 if is_nearly_free else self._wanted(session, free)) < gain:
                # A reader, or the log's checkpoint, may still keep what was freed.
                self._pausing = LEAST_PAUSE if free < self._free - gain // 2 else 0
                return False
            self._pass = _Pass(boundary, list(catalog.tables) if needed else [])
        _advance(session, catalog, self._pass, most)
        return space.changed


def _least_gain(pages: int) -> int:
    return max(LEAST_GAIN, pages // GAIN_SHARE)


def _advance(session: Session, catalog: Catalog, at: _Pass, writes: int) -> None:
    """Commits between two steps may shift the rows, so another round looks for what was missed."""
    reads = READS_PER_WRITE * writes
    while at.tables and min(reads, writes) > 0:
        name = at.tables[-1]
        state = catalog.state(name) if name in catalog.tables else None
        if state is None or at.tree > len(state.auxiliaries):
            if state is not None:
                catalog.tables[name] = with_definition_before(session, state, at.boundary)
            at.tables.pop()
            at.tree, at.row, reads = 0, 0, reads - DEFINITION_READS
            if not at.tables and at.has_moved and at.rounds < MOST_ROUNDS:
                at.tables, at.rounds, at.has_moved = list(catalog.tables), at.rounds + 1, False
            continue
        trees, roots = map(list, zip(*state.trees(), strict=True))
        walk = operations.relocation(
            trees[at.tree], session.writer, at.boundary, at.row, reads, writes
        )
        root = roots[at.tree] = walk.apply(roots[at.tree])
        if walk.writes:
            catalog.tables[name] = state.but(root=roots[0], auxiliaries=roots[1:])
        reads, writes = reads - walk.reads, writes - walk.writes
        at.row = walk.position
        if at.row >= root.rows:
            at.tree, at.row = at.tree + 1, 0
    at.has_moved |= session.writer.space.changed


def _cut(session: Session, boundary: int, compacting: bool, _: Catalog) -> bool:
    """Returns whether a checkpoint would make the file shorter still."""
    if not session.pager.release_older():
        return False
    session.pager.shorten_file()
    space = session.writer.space
    if compacting and space.pages_needed_from(boundary):  # the log, the catalog or the free list
        session.compacting = True
        return True
    return not space.pages_needed_from(space.pages - 1)
