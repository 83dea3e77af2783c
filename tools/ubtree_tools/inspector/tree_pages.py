"""Data and index pages: their directory, their cells, and the rows or entries that these make."""

from __future__ import annotations

import struct
from typing import Any

from ubtree.columns.vector import Storage
from ubtree.recovery import inspection
from ubtree.storage.untrusted_page import UntrustedPage
from ubtree.trees.tree import (
    BOX,
    CHILD,
    FILL,
    FLAGS,
    FULL,
    OWNS_OVERFLOW,
    ROWS,
    Tree,
    entry_columns,
)
from ubtree_tools.inspector.cells import UNREADABLE, Cells, Column, Form, PackedCells, PlainCells
from ubtree_tools.inspector.dissection import Dissection
from ubtree_tools.inspector.inspected_file import Stored, TreeView
from ubtree_tools.inspector.shown_values import address, from_coarse, from_ordinal, shown

Report = dict[str, Any]

_ENTRY_START = [storage for _, storage in entry_columns((), False, False)]
"""The storages with which every index page begins."""


def dissect(page: Dissection, header: Report, is_index: bool, view: TreeView | None) -> Report:
    """Without the tree that the page belongs to, its columns have neither names nor types."""
    untrusted = UntrustedPage(page.raw)
    forms = _forms(untrusted, is_index, view)
    page.expect("columns", header["columns"] == len(forms) > 0, f"should be {len(forms) or '>0'}")
    numbers = [c for _, c in view.held_in(untrusted)] if view and not is_index else []
    cells: Cells
    if untrusted.is_packed and not is_index and (view is None or view.tree.leaf.packs):
        cells = PackedCells(page, header, forms, view.tree if view else None, numbers)
    else:
        cells = PlainCells(page, header, forms, is_index)
    columns, count, report = cells.columns, cells.count, cells.report
    problem = view and inspection.validate_page(view.tree, page.raw, is_index)
    if problem:
        page.problems.append(problem)
    if is_index and [column.storage for column in columns[:BOX]] == _ENTRY_START:
        return report | {"entries": [_entry(columns, row, view) for row in range(count)]}
    types = (
        [view.column(c).type for c in numbers] if view and not is_index else [None] * len(columns)
    )
    rows: list[Report] = [
        {
            "values": [
                cell if isinstance(cell := column.cells[row], dict) else shown(cell, kind)
                for column, kind in zip(columns, types, strict=True)
            ]
        }
        for row in range(count if columns else 0)
    ]
    if view and not problem:
        _add_meaning(rows, columns, view, page.raw)
    return report | {"rows": rows}


def _forms(page: UntrustedPage, is_index: bool, view: TreeView | None) -> list[Form]:
    if view is None:
        return [Form(f"column {place}", *cell) for place, cell in enumerate(page.stated_cells())]
    tree = view.tree
    if not is_index:
        return [Form(view.column(c).name, storage) for storage, c in view.held_in(page)]
    axes, zones = ([column.name for column in some] for some in (_axes(view), _zones(view)))
    columns = entry_columns(axes, tree.bounded, tree.ordered, zones)
    dropped = inspection.dropped_bytes(tree)
    return [Form(*column, dropped[place]) for place, column in enumerate(columns)]


def _zones(view: TreeView) -> list[Stored]:
    return [view.column(column) for column in view.tree.zone_columns]


def _axes(view: TreeView) -> list[Stored]:
    return [view.columns[column] for column in view.tree.columns]


def _entry(columns: list[Column], row: int, view: TreeView | None) -> Report:
    cells = [column.cells[row] for column in columns]
    if any(cell is None or isinstance(cell, dict) for cell in cells):
        return dict(UNREADABLE)
    child, nonce, epoch = struct.unpack("<IIQ", cells[CHILD])
    rows, flags, fill = cells[ROWS], cells[FLAGS], cells[FILL]
    rest = list(zip(columns[BOX:], cells[BOX:], strict=True))
    bounds = [cell for column, cell in rest if column.storage == Storage.U64]
    names = [axis.name for axis in _axes(view)] if view else [f"axis {n}" for n in range(32)]
    entry: Report = {
        "child": child,
        "nonce": nonce,
        "epoch": epoch,
        "rows": rows,
        "fill": round(fill / FULL, 4),
        "overflow": bool(flags & OWNS_OVERFLOW),
        "missing": [name for axis, name in enumerate(names) if flags >> (axis + 1) & 1],
    }
    pairs = zip(names, bounds[::2], bounds[1::2], strict=False)
    if bounds:
        entry["box"] = {
            name: None if low > high else [_bound(view, axis, end) for end in (low, high)]
            for axis, (name, low, high) in enumerate(pairs)
        }
    if coarse := [cell for column, cell in rest if column.storage == Storage.U32]:
        entry["zones"] = _zone_bounds(view, coarse)
    if columns[-1].storage == Storage.BYTES:
        wide = [cell for column, cell in rest if column.storage == Storage.WIDE]
        entry |= zip(("first", "last"), (address(cell[::-1]) for cell in wide[::-1]), strict=False)
        entry["tail"] = cells[-1].hex()
    return entry


def _zone_bounds(view: TreeView | None, coarse: list[int]) -> Report:
    zones: Report = {}
    for zone, ends in enumerate(zip(coarse[::2], coarse[1::2], strict=False)):
        if view is None or view.tree.zone_columns[zone] < 0:
            name, bounds = f"zone {zone}", [f"{end:#x}" for end in ends]
        else:
            column = view.tree.zone_columns[zone]
            name, storage = view.columns[column].name, view.tree.row_storages[column]
            bounds = [shown(from_coarse(storage, end)) for end in ends]
        zones[name] = None if ends[0] > ends[1] else bounds
    return zones


def _bound(view: TreeView | None, axis: int, bound: int) -> Any:
    if view is None:
        return f"{bound:#x}"
    storage = _storage_of(view.tree, axis)
    if storage == Storage.BYTES:
        return f"position {bound:#014x}"
    return shown(from_ordinal(storage, bound), _axes(view)[axis].type)


def _storage_of(tree: Tree, axis: int) -> int:
    return tree.row_storages[tree.columns[axis]]


def _add_meaning(rows: list[Report], columns: list[Column], view: TreeView, raw: bytes) -> None:
    if view.tree.ordered:
        found = inspection.addresses_of(view.tree, inspection.rows_in(view.tree, raw))
        for row, own in zip(rows, found.tolist(), strict=True):
            row["address"] = address(own)
    if view.role == "bitmap":
        for row, key, held in zip(rows, columns[0].cells, columns[1].cells, strict=True):
            if isinstance(key, int) and isinstance(held, bytes):
                row["chunk"] = _chunk(key, held)


def _chunk(key: int, container: bytes) -> str:
    column, bitmap, number = key >> 48, key >> 32 & 0xFFFF, key & 0xFFFFFFFF
    which = "nulls" if bitmap == 0xFFFF else f"bitmap {bitmap}"
    whose = "deleted rows" if column == 0xFFFF else f"column {column}, {which}"
    body = container[1:]
    places = struct.unpack_from(f"<{len(body) // 2}H", body)
    content = {
        b"\0": f"{int.from_bytes(body, 'little').bit_count()} rows as bits",
        b"\1": f"{len(places)} rows as places",
        b"\2": f"{sum(places[1::2]) - sum(places[::2]) + len(places) // 2} rows as runs",
    }
    return f"{whose}, chunk {number}: {content.get(container[:1], 'an unknown form')}"
