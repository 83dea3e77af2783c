"""Definitions in the file. Each lies in a run of catalog pages.

One with codebooks lies there twice, each copy in pages of its own, so that a damaged page does not
cost the text of a whole table.
"""

from __future__ import annotations

from contextlib import suppress

from ubtree.catalog.definition import Definition
from ubtree.errors import CorruptionError
from ubtree.storage.buffer_pool import Pool
from ubtree.storage.overflow import Blob, read_blob, write_blob
from ubtree.storage.page import PageType
from ubtree.storage.writer import Writer

HEADER_BYTES = 32
TWICE = b"2"  # before each copy


def write_definition(writer: Writer, definition: Definition) -> Blob:
    raw = definition.to_bytes()
    if definition.packing is not None and definition.packing.codebooks:
        raw = TWICE + raw
        raw = 2 * (raw + b" " * (-len(raw) % (writer.pool.page_size - HEADER_BYTES)))
    return write_blob(writer, PageType.CATALOG_PAGE, raw)


def read_definition(pool: Pool, blob: Blob) -> bytes:
    """Its JSON."""
    for half in _halves(pool, blob):
        with suppress(CorruptionError):
            raw = read_blob(pool, PageType.CATALOG_PAGE, half)
            if raw.startswith(TWICE + b"{") and raw.rstrip().endswith(b"}"):
                return raw[1:]
    return read_blob(pool, PageType.CATALOG_PAGE, blob)


def _halves(pool: Pool, blob: Blob) -> list[Blob]:
    pages, rest = divmod(blob.length, 2 * (pool.page_size - HEADER_BYTES))
    if rest or blob.page + pages >= 2**32:
        return []
    half = blob._replace(length=blob.length // 2)
    return [half, half._replace(page=blob.page + pages)]
