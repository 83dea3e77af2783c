"""Key maps for a table that grows along a rising column, such as time."""

from __future__ import annotations

import shutil
from dataclasses import replace

from ubtree.catalog.definition import Definition
from ubtree.curves import learning
from ubtree.indexes.table_state import TableState
from ubtree.session.transactions import Session
from ubtree.trees.sampling import Sample

# New rows fall into all the pages that hold the latest times: the table's front. A finer scale for
# the future makes that smaller, and a query for all times of a place dearer by the same factor.
FRONT_BYTES = 2 << 20
MOST_FACTOR = 3.0
GROWTH = 0.5  # by which a table may grow until the next look, at a factor of 1
SPARE_ROOM = 1.5  # times a table's size must be free for a copy of it
CHECKED_BYTES = 1 << 20


def learned_ahead(
    state: TableState, definition: Definition, sample: Sample, rows: int
) -> tuple[Definition, int]:
    """The maps for so many rows, and the `added` with which the next look comes in time."""
    learned, spare = definition.learned_from(sample), definition.interleaving.spare
    rising = [
        bool(state.root.rows) and is_learned and learning.has_risen(old, new, spare)
        for old, new, is_learned in zip(definition.maps, learned.maps, learned.learned, strict=True)
    ]
    tree = state.plan.tree
    if not any(rising) or tree.dimensions < 2:
        return learned, 0
    exponent = 1 - 1 / tree.dimensions
    front = (rows / tree.leaf.expected_rows) ** exponent * definition.page_size
    factor = min(max(front / FRONT_BYTES, 1), MOST_FACTOR)
    maps = tuple(
        learning.finer_above(key_map, factor ** (1 / exponent), spare) if rises else key_map
        for key_map, rises in zip(learned.maps, rising, strict=True)
    )
    return replace(learned, maps=maps), int(rows * (1 - GROWTH / factor) / 2)


def has_room_to_copy(session: Session, state: TableState) -> bool:
    size = session.pool.page_size
    wanted = (SPARE_ROOM * state.estimated_pages - session.writer.space.ready_pages) * size
    if wanted < CHECKED_BYTES or session.folder is None:
        return True
    try:
        return shutil.disk_usage(session.folder).free >= wanted
    except OSError:
        return True
