"""The two meta pages, each of which describes one commit. They are written in turn."""

from __future__ import annotations

import struct
from typing import NamedTuple

from ubtree.errors import FormatError, damaged
from ubtree.storage.free_space import RECORD_BYTES
from ubtree.storage.overflow import Blob
from ubtree.storage.page import PageType, crc32c

MAGIC = b"\x89ubtree\n"
FORMAT_VERSION = 2
PAGE_SIZES = (4096, 8192, 16384, 32768, 65536)
# What fits in a meta page costs a small commit no further write.
INLINE_CATALOG = 1536
INLINE_LOG = 96 * RECORD_BYTES
MAX_EPOCH = 1 << 60

BLOB = struct.Struct("<IIQQ")
_MAGIC_AT = 32
# From after the checksum to where the inline catalog starts.
_FIELDS = struct.Struct("<BxxxIxxxxQ8x8sIIIIQ24s24sIIHH")
_BODY_AT = 4 + _FIELDS.size


class Meta(NamedTuple):
    page_size: int
    pages: int = 2
    generation: int = 0
    """The number of commits. Its lowest bit is the page that it goes to."""
    epoch: int = 0
    catalog: bytes | Blob = b""
    log: bytes = b""
    """The newest records of the free list."""
    older_log: Blob | None = None
    older_records: int = 0
    checkpoint_records: int = 0
    version: int = FORMAT_VERSION
    """That of the format. A commit raises it."""


def pack_blob(blob: Blob | None) -> bytes:
    return bytes(BLOB.size) if blob is None else BLOB.pack(*blob)


def unpack_blob(raw: bytes) -> Blob | None:
    blob = Blob(*BLOB.unpack_from(raw))
    return blob if blob.length else None


def encode(meta: Meta, slot: int) -> bytes:
    inline, blob = (meta.catalog, None) if isinstance(meta.catalog, bytes) else (b"", meta.catalog)
    head = _FIELDS.pack(
        *(PageType.META_PAGE, slot, meta.epoch, MAGIC, meta.version, 0),
        *(meta.page_size, meta.pages, meta.generation, pack_blob(blob), pack_blob(meta.older_log)),
        *(meta.older_records, meta.checkpoint_records, len(inline), len(meta.log)),
    )
    rest = (head + inline + meta.log).ljust(meta.page_size - 4, b"\0")
    return crc32c(rest).to_bytes(4, "little") + rest


def stated_page_size(raw: bytes) -> int | None:
    """The page size that a meta page claims, or `None` if `raw` does not start like one."""
    if len(raw) < _BODY_AT or raw[_MAGIC_AT : _MAGIC_AT + len(MAGIC)] != MAGIC:
        return None
    size: int = _FIELDS.unpack_from(raw, 4)[6]
    return size


def decode(raw: bytes, slot: int) -> Meta:
    """Raises `CorruptionError` if the page is damaged and `FormatError` if it is too new."""
    if stated_page_size(raw) != len(raw) or crc32c(raw[4:]).to_bytes(4, "little") != raw[:4]:
        raise damaged(slot, "this meta page's checksum does not match its content")
    fields = _FIELDS.unpack_from(raw, 4)
    page_type, page, epoch, _, version, features, page_size, pages, generation = fields[:9]
    blob, older_log, older_records, checkpoint_records, inline, log = fields[9:]
    if not 1 <= version <= FORMAT_VERSION or features:
        raise FormatError(
            f"the file has format {version} with features {features:#x}, and this release of "
            f"ubtree reads formats 1 to {FORMAT_VERSION} without any; upgrade ubtree"
        )
    if not (
        (page_type, page) == (PageType.META_PAGE, slot)
        and (generation % 2 == slot or generation == 0)
        and pages >= 2
        and generation <= epoch < MAX_EPOCH
        and inline <= INLINE_CATALOG
        and log <= INLINE_LOG
        and log % RECORD_BYTES == 0
    ):
        raise damaged(slot, "this meta page holds impossible values")
    log_at = _BODY_AT + inline
    return Meta(
        *(page_size, pages, generation, epoch, unpack_blob(blob) or raw[_BODY_AT:log_at]),
        *(raw[log_at : log_at + log], unpack_blob(older_log), older_records, checkpoint_records),
        version,
    )
