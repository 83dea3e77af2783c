"""Bounding the memory of loaded definitions, in a file of many tables.

A table is loaded when its state holds the parsed definition and the plan, which take tens of KiB.
Unloading puts a copy without them in the catalog, and `Catalog.state` parses them again when they
are next needed. Calls and scans in progress keep the state that they have.

Queries note nothing, so as to lose no time. A table shows that it is in use by being loaded again:

- Tables that have been unloaded less than twice share a small allowance. Creating or reading each
  of thousands of tables therefore takes little memory, and displaces no table that is in use.
- The others share an allowance as large as the page cache.

Victims are drawn at random. Taking the oldest would miss every time on a cycle over a few more
tables than fit.
"""

from __future__ import annotations

import random

from ubtree.catalog.state_map import StateMap
from ubtree.indexes.table_state import TableState
from ubtree.storage.buffer_pool import Pool

LEAST_KEPT = 32  # tables in each allowance, however large they are
NEW_BYTES = 4 << 20
LEAST_USED_BYTES = 64 << 20
UNLOADS_IF_USED = 2
TABLES_PER_LOAD = 256  # that a load looks at, on average
MOST_COUNTED = 1 << 15

_draws = random.Random(0)
# By `_key`. A count that is lost or mistaken only costs some time or memory.
_unloads: dict[int, int] = {}


def unload_excess(pool: Pool, cache_bytes: int, maps: list[StateMap]) -> None:
    """The `maps` are copies of one another. They share states, which load for all at once."""
    count = max(map(len, maps))
    if count <= LEAST_KEPT or _draws.random() * count > TABLES_PER_LOAD:
        return
    new: list[tuple[str, TableState]] = []
    used: list[tuple[str, TableState]] = []
    for name, state in dict(each for tables in maps for each in tables.loaded().items()).items():
        is_used = _unloads.get(_key(pool, state), 0) >= UNLOADS_IF_USED
        (used if is_used else new).append((name, state))
    for loaded, allowance in ((new, NEW_BYTES), (used, max(cache_bytes, LEAST_USED_BYTES))):
        excess = sum(_loaded_bytes(state) for _, state in loaded) - allowance
        while excess > 0 and len(loaded) > LEAST_KEPT:
            name, state = loaded.pop(_draws.randrange(len(loaded)))
            for tables in maps:
                tables.unload(name)
            _count(_key(pool, state))
            excess -= _loaded_bytes(state)


def _key(pool: Pool, state: TableState) -> int:
    """One definition of one handle, with no reference that would keep either alive."""
    return hash((id(pool), state.blob))


def _count(key: int) -> None:
    if len(_unloads) >= MOST_COUNTED:
        _unloads.clear()
    _unloads[key] = _unloads.get(key, 0) + 1


def _loaded_bytes(state: TableState) -> int:
    """An estimate. Key maps grow about eightfold from their stored form, and codebooks twofold."""
    stored = state.blob.length
    return (16 << 10) + min(8 * stored, 2 * stored + (128 << 10))
