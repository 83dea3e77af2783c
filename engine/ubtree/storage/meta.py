"""The two meta pages, each of which describes one checkpoint: a commit with all pages in place."""

from __future__ import annotations

import struct
from typing import NamedTuple

from ubtree.errors import CorruptionError, FormatError, damaged
from ubtree.storage.free_space import RECORD_BYTES
from ubtree.storage.overflow import Blob
from ubtree.storage.page import PageType, crc32c

MAGIC = b"\x89ubtree\n"
FORMAT_VERSION = 2
PAGE_SIZES = (4096, 8192, 16384, 32768, 65536)
# What fits in a meta page costs a small commit no further write.
INLINE_CATALOG = 1536
INLINE_FREE_LIST = 96 * RECORD_BYTES
MAX_EPOCH = 1 << 60
MOST_LOG_BYTES = 8 << 20

BLOB = struct.Struct("<IIQQ")
VALUE_STUB = struct.Struct("<IIQIHxx")  # the same for a long value, with its offset
_MAGIC_AT = 32
# From after the checksum to where the inline catalog starts.
_FIELDS = struct.Struct("<BxxxIxxxxQ8x8sIIIIQ24s24sIIHH")
_BODY_AT = 4 + _FIELDS.size
_LOG, _LOG_AT = struct.Struct("<II"), 4000


class Meta(NamedTuple):
    page_size: int
    pages: int = 2
    generation: int = 0
    """The number of commits."""
    epoch: int = 0
    catalog: bytes | Blob = b""
    free_list: bytes = b""
    """Its newest records."""
    free_segment: Blob | None = None
    older_records: int = 0
    whole_records: int = 0
    """Those of the free list when it was last written whole."""
    version: int = FORMAT_VERSION
    """That of the format. A commit raises it."""
    catalog_changes: bytes = b""
    """Those since a catalog that lies in a run was written."""
    log_page: int = 0
    log_pages: int = 0


class Metas(NamedTuple):
    """Both pages."""

    sound: list[Meta]
    """Oldest first."""
    problems: list[str]
    newest: Meta
    slot: int
    """A page that has the newest."""
    are_alike: bool

    def next_slot(self, generation: int) -> int:
        return generation % 2 if self.are_alike else 1 - self.slot


def pack_blob(blob: Blob | None) -> bytes:
    return bytes(BLOB.size) if blob is None else BLOB.pack(*blob)


def unpack_blob(raw: bytes) -> Blob | None:
    blob = Blob(*BLOB.unpack_from(raw))
    return blob if blob.length else None


def encode(meta: Meta, slot: int) -> bytes:
    inline, blob = meta.catalog_changes, None
    if isinstance(meta.catalog, bytes):
        inline = meta.catalog
    else:
        blob = meta.catalog
    head = _FIELDS.pack(
        *(PageType.META_PAGE, slot, meta.epoch, MAGIC, meta.version, 0, meta.page_size),
        *(meta.pages, meta.generation, pack_blob(blob), pack_blob(meta.free_segment)),
        *(meta.older_records, meta.whole_records, len(inline), len(meta.free_list)),
    )
    rest = (head + inline + meta.free_list).ljust(_LOG_AT - 4, b"\0")
    rest = (rest + _LOG.pack(meta.log_page, meta.log_pages)).ljust(meta.page_size - 4, b"\0")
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
    blob, segment, older_records, whole_records, inline, free = fields[9:]
    log_page, log_pages = _LOG.unpack_from(raw, _LOG_AT)
    if not 1 <= version <= FORMAT_VERSION or features:
        raise FormatError(
            f"the file has format {version} with features {features:#x}, and this release of "
            f"ubtree reads formats 1 to {FORMAT_VERSION} without any; upgrade ubtree"
        )
    if not (
        (page_type, page) == (PageType.META_PAGE, slot)
        and (version > 1 or generation % 2 == slot or generation == 0)
        and pages >= 2
        and generation <= epoch < MAX_EPOCH
        and inline <= INLINE_CATALOG
        and free <= INLINE_FREE_LIST
        and free % RECORD_BYTES == 0
        and (2 <= log_page <= pages - log_pages if log_pages else not log_page)
        and log_pages * page_size <= MOST_LOG_BYTES
    ):
        raise damaged(slot, "this meta page holds impossible values")
    free_at, blob = _BODY_AT + inline, unpack_blob(blob)
    catalog = raw[_BODY_AT:free_at]
    return Meta(
        *(page_size, pages, generation, epoch, blob or catalog, raw[free_at : free_at + free]),
        *(unpack_blob(segment), older_records, whole_records, version),
        *(catalog if blob else b"", log_page, log_pages),
    )


def decode_both(raw: bytes, page_size: int) -> Metas:
    """If neither is sound, `sound` is empty and `newest` means nothing."""
    found, problems = [], []
    for slot in (0, 1):
        try:
            found.append((decode(raw[slot * page_size : (slot + 1) * page_size], slot), slot))
        except CorruptionError as error:
            problems.append(str(error))
    found.sort(key=lambda each: each[0].generation)
    sound = [meta for meta, _ in found]
    newest, slot = found[-1] if found else (Meta(page_size), 0)
    return Metas(sound, problems, newest, slot, len(sound) == 2 and sound[0] == newest)
