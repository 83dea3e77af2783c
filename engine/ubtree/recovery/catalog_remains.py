"""The tables that can still be found when pages of the stored catalog are damaged.

A checkpoint or a logged commit stores the whole entry of each table that it changes, and the sound
pages of the catalog hold those of others.
"""

from __future__ import annotations

import json
import re
from contextlib import suppress
from typing import Any

from ubtree.catalog.internal_tables import SEPARATOR
from ubtree.errors import CorruptionError
from ubtree.storage.buffer_pool import Pool
from ubtree.storage.commit_log import CommitLog, Snapshot
from ubtree.storage.overflow import Blob, blob_pages, read_blob
from ubtree.storage.page import PageType

_HEADER_BYTES = 32
_GAP = b"\0"  # stands for a damaged page; no JSON holds it
# A quote inside a name is escaped, so no name looks like the start of an entry.
_ENTRY = re.compile(rb'(?:^\{|\},)("(?:[^"\\\0]|\\.){1,6144}"):(?=\{"definition":)')


def with_remaining_tables(pool: Pool, snapshot: Snapshot) -> Snapshot | None:
    """A stand-in whose catalog can be read, or None. Its pages are there while `snapshot` is."""
    meta = snapshot.meta
    if isinstance(meta.catalog, bytes):
        return None
    try:
        entries = _sound_entries(pool, meta.catalog)
        for changes in meta.catalog_changes, *(record.catalog for record in snapshot.records):
            entries.update(json.loads(changes or b"{}"))
        # The parts of a collection are of no use without its own table.
        found = {
            name: entry
            for name, entry in entries.items()
            if entry and entries.get(name.partition(SEPARATOR)[0])
        }
    except (ValueError, TypeError, AttributeError, RecursionError):
        return None
    meta = meta._replace(
        catalog=json.dumps(found).encode(), catalog_changes=b"", pages=snapshot.pages
    )
    return CommitLog(pool, meta, snapshot.log.slot, snapshot.log.pin).snapshot(0) if found else None


def _sound_entries(pool: Pool, run: Blob) -> dict[str, Any]:
    room, parts = pool.page_size - _HEADER_BYTES, []
    for place, page in enumerate(blob_pages(pool, run)):
        part = run._replace(page=page, length=min(room, run.length - place * room))
        try:
            parts.append(read_blob(pool, PageType.CATALOG_PAGE, part))
        except CorruptionError:
            parts.append(_GAP)
    raw, entries, decoder = b"".join(parts), {}, json.JSONDecoder()
    text = raw.decode("latin-1")  # so that a character is a byte; an entry's state is ASCII
    for start in _ENTRY.finditer(raw):
        with suppress(ValueError):  # it reaches into a gap
            entries[json.loads(start[1])] = decoder.raw_decode(text, start.end())[0]
    return entries
