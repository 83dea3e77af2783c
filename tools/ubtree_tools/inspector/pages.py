"""The report on one page of any type: what it holds, and what is wrong with it."""

from __future__ import annotations

import struct
from typing import Any

from ubtree.recovery import inspection
from ubtree.storage import meta
from ubtree.storage.free_space import RECORD_BYTES
from ubtree.storage.page import PageType, crc32c
from ubtree_tools.inspector import commit_log, tree_pages
from ubtree_tools.inspector.dissection import Dissection, Field, flipped_bit
from ubtree_tools.inspector.inspected_file import Source, TreeView, label
from ubtree_tools.inspector.shown_values import address, shown
from ubtree_tools.inspector.uses import HEADER_BYTES, LOG, TYPE_NAMES, Owner, Uses

Report = dict[str, Any]

_REF = {"page": "I", "nonce": "I", "epoch": "Q"}
_STUB = _REF | {"length": "Q"}
_HEADER = {"checksum": "I", "type": "B", "level": "B", "count": "H"} | _REF
_HEADER |= {"capacity": "H", "columns": "H", "heap": "I"}
_META = {"magic": "8s", "version": "I", "features": "I", "page_size": "I", "pages": "I"}
_META |= {"generation": "Q"}
_META_COUNTS = {"older_records": "I", "whole_records": "I"}
_META_COUNTS |= {"catalog_length": "H", "free_length": "H"}
_META_LOG, _META_LOG_AT = {"log_page": "I", "log_pages": "I"}, 4000
_RECORD = struct.Struct("<IIQQ")
_STATES = {2**64 - 1: "in use", 2**64 - 2: "shared"}  # by `born`
_UNUSED = ("free", "beyond the commit")


def page_report(source: Source, number: int, table: str | None, with_bytes: bool) -> Report:
    """`table` says how to read a page that nothing reaches."""
    uses = Uses(source)
    owner = uses.owner(number)
    if number >= source.pages and owner.type is None:
        raise ValueError(f"no page {number}; the file has pages 0 to {source.pages - 1}")
    held = source.read(number)
    page = Dissection(held.ljust(source.page_size, b"\0"))
    if len(held) < source.page_size:
        page.problems.append(f"the file ends after {len(held):,} of its bytes; zeros stand in")
    report: Report = {
        "page": number,
        "offset": number * source.page_size,
        "type": TYPE_NAMES.get(owner.type or page.raw[4], "unknown"),
        "use": owner.what,
        "table": owner.table and label(owner.table),
        "parent": owner.parent,
        "entry": int(owner.place["entry"]) if owner.view and owner.parent else None,
    }
    if chain := source.raw_pages.chain(number):
        commits = [version.commit for version in chain]
        report["logged"] = {"base": chain[0].base[0] or None, "commits": commits}
    if owner.type == LOG and source.snapshot:
        report |= commit_log.dissect(page, number, source.snapshot)
    else:
        _dissect(page, report, uses, owner, table)
    fields = page.finish()
    if flip := report.get("flipped_bit"):
        page.problems.append(_mark_flip(fields, **flip))
    if owner.what in _UNUSED:  # such a page may hold anything
        page.problems.clear()
        for field in fields:
            field.problem = None
    report["problems"] = page.problems
    if with_bytes:
        report["fields"] = [_with_bytes(field, page.raw) for field in fields]
    return report


def _dissect(page: Dissection, report: Report, uses: Uses, owner: Owner, table: str | None) -> None:
    """Any page but one of the log."""
    header = report["header"] = page.record(0, _HEADER)
    right = crc32c(page.raw[4:])
    sealed = page.expect(
        "checksum", header["checksum"] == right, f"the content gives {right:#010x}"
    )
    _check_header(page, header, report["page"], owner)
    kind = owner.type or header["type"]
    if kind in (PageType.DATA_PAGE, PageType.INDEX_PAGE):
        is_index = kind == PageType.INDEX_PAGE
        view = owner.view or _likely_tree(uses.views, table, page.raw, is_index)
        if view and not owner.view:
            report["read_as"] = f"{view.title} of {label(view.table)}"
        report |= tree_pages.dissect(page, header, is_index, view)
        _check_with_parent(page, report, owner)
    elif kind == PageType.META_PAGE:
        report |= _meta(page)
    elif kind in TYPE_NAMES and kind != LOG:
        report |= _run(page, kind, header["count"], owner)
    if not sealed and (flip := flipped_bit(page.raw)):
        report["flipped_bit"] = {"offset": flip[0], "bit": flip[1]}


def _check_header(page: Dissection, header: Report, number: int, owner: Owner) -> None:
    wanted: Report = {"page": number, "type": owner.type, "count": owner.length}
    if owner.stamp:
        wanted["nonce"], wanted["epoch"] = owner.stamp
    if owner.stamp and owner.type:
        wanted["level"] = int(owner.place["level"]) if owner.view else 0
    if owner.view and not wanted["level"]:
        wanted["count"] = int(owner.place["rows"])
    for name, value in wanted.items():
        if value is not None:
            page.expect(name, header[name] == value, f"is {header[name]}, not {int(value)}")
    if owner.type is None:
        page.expect("type", header["type"] in TYPE_NAMES, "is unknown")


def _likely_tree(
    views: list[TreeView], table: str | None, raw: bytes, is_index: bool
) -> TreeView | None:
    """The only tree whose pages have this layout."""
    fitting = [
        view
        for view in views
        if table in (None, view.table)
        and inspection.validate_page(view.tree, raw, is_index) is None
    ]
    return fitting[0] if len(fitting) == 1 else None


def _check_with_parent(page: Dissection, report: Report, owner: Owner) -> None:
    if owner.view is None:
        return
    tree, place = owner.view.tree, owner.place
    if "entries" in report:
        rows = sum(entry.get("rows", 0) for entry in report["entries"])
        if rows != place["rows"]:
            page.problems.append(f"its entries have {rows:,} rows, not {place['rows']:,}")
    if not (tree.ordered and owner.parent):
        return
    level = owner.view.places[owner.view.places["level"] == place["level"]]
    following = level[1:][level["page"][:-1] == place["page"]]
    last = place["last"] if tree.bounded else next(iter(following["first"]), b"\xff" * 16)
    first, last = report["region"] = [address(place["first"]), address(last)]
    for number, row in enumerate(report.get("rows", ())):
        if not first <= row.get("address", first) <= last:
            row["problem"] = "outside the region"
            page.problems.append(f"row {number} lies outside the region that the parent gives")


def _meta(page: Dissection) -> Report:
    fields = page.record(HEADER_BYTES, _META)
    for offset, name in ((64, "catalog"), (88, "free_segment")):
        stub = page.record(offset, _STUB, f"{name} ")
        fields[name] = stub if stub["length"] else None
    fields |= page.record(112, _META_COUNTS) | page.record(_META_LOG_AT, _META_LOG)
    inline, free = fields["catalog_length"], fields["free_length"]
    page.expect("magic", fields["magic"] == meta.MAGIC, f"should be {meta.MAGIC.hex()}")
    page.expect("version", 1 <= fields["version"] <= meta.FORMAT_VERSION, "is unknown")
    page.expect("features", not fields["features"], "are unknown")
    page.expect("page_size", fields["page_size"] == len(page.raw), f"should be {len(page.raw)}")
    page.expect("catalog_length", inline <= meta.INLINE_CATALOG, "is impossible")
    fits = free <= meta.INLINE_FREE_LIST and not free % RECORD_BYTES
    page.expect("free_length", fits, "is impossible")
    first, count = fields["log_page"], fields["log_pages"]
    fits = 2 <= first <= fields["pages"] - count if count else not first
    page.expect("log_page", fits, "is impossible")
    page.expect("log_pages", count * len(page.raw) <= meta.MOST_LOG_BYTES, "are too many")
    inline, free = min(inline, meta.INLINE_CATALOG), min(free, meta.INLINE_FREE_LIST)
    name = "changes of the catalog" if fields["catalog"] else "catalog"
    return {
        "meta": fields | {"magic": fields["magic"].hex()},
        "text": page.span(124, inline, name).decode(errors="backslashreplace"),
        "records": _records(page, 124 + inline, 124 + inline + free),
    }


def _run(page: Dissection, kind: int, count: int, owner: Owner) -> Report:
    room = len(page.raw) - HEADER_BYTES
    page.expect("count", 0 < count <= room, f"should be from 1 to {room}")
    count = min(owner.length or count, room)
    if kind != PageType.FREE_LIST_PAGE:
        return {"text": page.span(HEADER_BYTES, count, "content").decode(errors="backslashreplace")}
    if owner.length is None:  # where its records begin is then unknown
        page.span(HEADER_BYTES, count, "content")
        return {}
    report: Report = {}
    if not owner.run_offset:
        stub = page.record(HEADER_BYTES, _STUB, "older segment ")
        report["older_segment"] = stub if stub["length"] else None
    # A record may straddle two pages; the stub is as long as one.
    skipped = -owner.run_offset % RECORD_BYTES if owner.run_offset else meta.BLOB.size
    return report | {"records": _records(page, HEADER_BYTES + skipped, HEADER_BYTES + count)}


def _records(page: Dissection, start: int, end: int) -> list[Report]:
    records = []
    for at in range(start, end - RECORD_BYTES + 1, RECORD_BYTES):
        first, count, born, freed = _RECORD.unpack_from(page.raw, at)
        state = _STATES.get(born, "free")
        page.span(at, RECORD_BYTES, "free list record", f"{count} from page {first}: {state}")
        page.expect("free list record", first >= 2, "names a meta page")
        life = {"free": {"born": born, "freed": freed}, "shared": {"unused": freed}}.get(state, {})
        records.append({"page": first, "count": count, "state": state} | life)
    return records


def _mark_flip(fields: list[Field], offset: int, bit: int) -> str:
    field = next(field for field in fields if 0 <= offset - field.offset < field.size)
    row = f" of row {(offset - field.offset) // field.width}" if field.width else ""
    field.problem = f"bit {bit} of byte {offset} is flipped"
    return f"flipping bit {bit} of byte {offset} ({field.name}{row}) would make the checksum right"


def _with_bytes(field: Field, raw: bytes) -> Report:
    held = raw[field.offset : field.offset + field.size]
    value = shown(field.value) if isinstance(field.value, bytes) else field.value
    return vars(field) | {"value": value, "hex": held.hex()}
