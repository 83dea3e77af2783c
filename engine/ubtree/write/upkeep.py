"""Keeping a table's key maps, bins and packing in step with its rows, a bounded step at a time.

A step is a transaction of its own, which follows one of the user's that has changed the table. So
if it finds no room, or fails in any other way, the user's write stands.

Each time that half a table's rows are new, a sample shows whether its definition still suits them.
If not, a small table is written anew at once, and a large one gets a shadow.
"""

from __future__ import annotations

import time
import warnings
from dataclasses import replace

from ubtree.catalog.definition import Definition
from ubtree.catalog.internal_tables import shadow_name, shadowed
from ubtree.catalog.tables import Catalog
from ubtree.columns.vector import Storage
from ubtree.indexes.table_state import TableState
from ubtree.session.transactions import Session
from ubtree.storage.log_space import NO_ROOM
from ubtree.write import growth, shadows, tuning
from ubtree.write.changes import new_load
from ubtree.write.load import has_same_entries, store_definition
from ubtree.write.text_maps import extend_text_maps

STEP_BYTES = 3 << 19  # of data pages
STEP_SHARE = 4  # a step also takes on so many times the rows that the transaction has added
PAUSE_SECONDS = 60  # after a failure


class Upkeep:
    """That of one handle."""

    def __init__(self) -> None:
        self._paused_until: dict[str, float] = {}

    def follow(self, session: Session, base: Catalog, names: list[str]) -> None:
        """Just before the user's commit, for changed tables that have shadows."""
        tables = session.draft.tables
        for name in names:
            if shadow_name(name) not in tables:
                continue
            before, state = base.tables.get(name), tables.get(name)
            if before and state and state.blob == before.blob and state.root.rows:
                shadows.follow(session, name, before)
            else:
                _give_up(session, name)

    def step(self, session: Session, added: dict[str, int]) -> None:
        """`added` has the rows that the user's transaction has added to each table.

        Only the first table that needs a slice or a look gets one.
        """
        tables, is_first = session.draft.tables, True
        for name, rows in added.items():
            if name not in tables or time.monotonic() < self._paused_until.get(name, 0):
                continue
            state = session.draft.state(name)
            pages = STEP_BYTES // session.pool.page_size
            pages += STEP_SHARE * rows // state.plan.tree.leaf.expected_rows
            has_shadow, is_due = shadow_name(name) in tables, state.maps_are_due(0)
            if is_first and is_due and not has_shadow:
                self._look_at(session, name, pages)
                is_first = False
            extend_text_maps(session, name, pages)
            if is_first and has_shadow:
                shadows.advance(session, name, pages)
                is_first = False

    def pause(self, catalog: Catalog, error: Exception, names: list[str]) -> list[str]:
        """A step or a commit for these tables has failed. Returns those whose shadows are to go."""
        building = list(filter(None, map(shadowed, catalog.tables)))
        doomed = building if _lacks_room(error) else [name for name in names if name in building]
        self._paused_until |= dict.fromkeys([*names, *doomed], time.monotonic() + PAUSE_SECONDS)
        return doomed

    def give_up(self, session: Session, names: list[str]) -> None:
        for name in names:
            if shadow_name(name) in session.draft.tables:
                _give_up(session, name)

    def report(self, error: Exception) -> None:
        """That of a step."""
        if not _lacks_room(error):
            warnings.warn(
                f"the commit has succeeded, but the upkeep after it is put off: {error!r}",
                RuntimeWarning,
                stacklevel=2,
            )

    def _look_at(self, session: Session, name: str, pages: int) -> None:
        tables, state = session.draft.tables, session.draft.state(name)
        if state.estimated_pages <= pages:
            with new_load(session, state) as load:
                tables[name] = load.review(state)
            return
        tables[name] = freer = tuning.with_free_generation(session, state, pages)
        if freer is not state:
            return
        old, (new, head_start, moves) = state.definition, _wanted(session, state)
        if moves and state.plan.tree.ordered:
            if not growth.has_room_to_copy(session, state):
                self._paused_until[name] = time.monotonic() + PAUSE_SECONDS
                return
            shadows.start(session, name, new)
            shadow = tables[shadow_name(name)]
            tables[shadow_name(name)] = shadow.changed(shadow.root, head_start)
            session.checkpoint = True  # so that the first slice has no logged pages beside it
        elif new is not old:
            state = state.but(blob=store_definition(session, new, state.blob), definition=new)
        tables[name] = state.changed(state.root, 0)


def _wanted(session: Session, state: TableState) -> tuple[Definition, int, bool]:
    """The definition that suits a large table, its `head_start`, and whether a tree must change."""
    old = new = state.definition
    sample, head_start, moves = tuning.sample_of(session, state), 0, False
    if state.plan.bitmaps is not None:
        new, moves = old.learned_from(sample), bool(state.statistics.get("covered"))
    elif old.learns:
        learned, head_start = growth.learned_ahead(state, old, sample, state.root.rows)
        if moves := old.has_drifted_from(learned):
            new = learned if state.plan.tree.ordered else _with_same_bounds(old, learned)
    if new.packing is not None:
        # The table's indexes go on packing with the newest until a shadow is finished.
        newest = {codebook.generation for codebook in new.packing.codebooks[-1:]}
        in_use = tuning.generations_of(session, state) | newest
        rezones = moves and state.plan.tree.ordered and state.plan.bitmaps is None
        new = tuning.tuned(new, sample, state.root.rows, in_use, rezones, growing=True)
    assert moves or has_same_entries(old, new)
    return new, head_start, moves


def _with_same_bounds(old: Definition, learned: Definition) -> Definition:
    """In an R*-tree no row's place depends on a key map. But the bounds of text are positions."""
    pairs = zip(old.maps, learned.maps, strict=True)
    return replace(learned, maps=tuple(a if a.storage == Storage.BYTES else b for a, b in pairs))


def _lacks_room(error: Exception) -> bool:
    return isinstance(error, OSError) and error.errno in NO_ROOM


def discard_shadows(session: Session) -> None:
    """In an open transaction."""
    for name in filter(None, map(shadowed, session.draft.tables)):
        _give_up(session, name)


def _give_up(session: Session, name: str) -> None:
    """The table will be looked at again."""
    shadows.discard(session, name)
    if (state := session.draft.tables.get(name)) is not None:
        session.draft.tables[name] = state.made_due()
