"""The reports on the commit log: its records, and the blocks in one of its pages."""

from __future__ import annotations

import json
from typing import Any

from ubtree.storage.commit_log import Snapshot
from ubtree.storage.free_space import RECORD_BYTES
from ubtree.storage.log_blocks import BYTES_PER_BLOCK
from ubtree.storage.log_records import Record
from ubtree.storage.page import crc32c
from ubtree_tools.inspector.dissection import Dissection, flipped_bit
from ubtree_tools.inspector.inspected_file import label
from ubtree_tools.inspector.uses import LOG

Report = dict[str, Any]

_BLOCK = {"checksum": "I", "type": "B", "zero": "B", "count": "H", "checkpoint": "Q"}
_BLOCK |= {"commit": "Q", "synced": "Q", "previous": "I", "number": "H", "remaining": "H"}
_HEADER_BYTES = 40
_ROOM = BYTES_PER_BLOCK - _HEADER_BYTES


def log_report(snapshot: Snapshot) -> Report | None:
    meta = snapshot.meta
    if not meta.log_pages:
        return None
    return {
        "first_page": meta.log_page,
        "pages": meta.log_pages,
        "blocks": meta.log_pages * meta.page_size // BYTES_PER_BLOCK,
        "used_blocks": _end(snapshot),
        "after_commit": meta.generation,
        "records": [_summary(snapshot, *each) for each in _numbered(snapshot)],
    }


def _numbered(snapshot: Snapshot) -> list[tuple[int, Record]]:
    return list(enumerate(snapshot.records, snapshot.meta.generation + 1))


def _blocks(record: Record) -> range:
    return range(record.first_block, record.first_block - -len(record.raw) // _ROOM)


def _end(snapshot: Snapshot) -> int:
    return _blocks(snapshot.records[-1]).stop if snapshot.length else 0


def _summary(snapshot: Snapshot, commit: int, record: Record) -> Report:
    meta = snapshot.meta
    try:
        tables = [label(name) for name in json.loads(record.catalog or b"{}")]
    except (
        ValueError,
        TypeError,
        AttributeError,
        RecursionError,
    ):  # reading the catalog reports it
        tables = []
    return {
        "commit": commit,
        "epoch": record.epoch,
        "page": meta.log_page + record.first_block * BYTES_PER_BLOCK // meta.page_size,
        "blocks": len(_blocks(record)),
        "bytes": len(record.raw),
        "logged_pages": len(record.differences),
        "free_list_records": len(record.free_list) // RECORD_BYTES,
        "tables": tables,
    }


def dissect(page: Dissection, number: int, snapshot: Snapshot) -> Report:
    """The blocks of a page of the log, and the records that have a share in them."""
    count = len(page.raw) // BYTES_PER_BLOCK
    first, end = (number - snapshot.meta.log_page) * count, _end(snapshot)
    report: Report = {"blocks": [], "commits": []}
    for place in range(count):
        at, name = place * BYTES_PER_BLOCK, f"block {first + place} "
        block, raw = page.record(at, _BLOCK, name), page.raw[at : at + BYTES_PER_BLOCK]
        page.span(at + _HEADER_BYTES, min(block["count"], _ROOM), f"{name}content")
        known, right = len(page.problems), crc32c(raw[4:])
        for field, holds, problem in (
            ("checksum", block["checksum"] == right, f"the content gives {right:#010x}"),
            ("type", block["type"] == LOG, f"should be {LOG}"),
            ("count", block["count"] <= _ROOM, f"should be at most {_ROOM}"),
            ("number", block["number"] == first + place, f"should be {first + place}"),
        ):
            page.expect(name + field, holds, problem)
        if block["checksum"] != right and (flip := flipped_bit(raw)):
            report["flipped_bit"] = {"offset": at + flip[0], "bit": flip[1]}
        state = _state(block, snapshot, end) if len(page.problems) == known else "damaged"
        report["blocks"].append({"block": first + place, "state": state} | block)
    for commit, record in _numbered(snapshot):
        if (blocks := _blocks(record)).start < first + count and first < blocks.stop:
            differences = [
                {"page": ref[0], "base": base[0] or None, "bytes": length}
                for ref, base, length in record.differences
            ]
            catalog = record.catalog.decode(errors="backslashreplace")
            details = {"differences": differences, "catalog": catalog}
            report["commits"].append(_summary(snapshot, commit, record) | details)
    return report


def _state(block: Report, snapshot: Snapshot, end: int) -> str:
    if not block["checkpoint"]:
        return "never used"
    if block["checkpoint"] < snapshot.meta.epoch:
        return "outdated"
    is_own = block["checkpoint"] == snapshot.meta.epoch and block["number"] < end
    return "in use" if is_own else "beyond the end"
