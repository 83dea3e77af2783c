"""The columns of a data or index page, plain or packed: their parts and their cells."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from ubtree.codecs.text_codec import TextCodec
from ubtree.columns.vector import Storage
from ubtree.storage.meta import BLOB, VALUE_STUB
from ubtree.storage.overflow import Blob
from ubtree.storage.untrusted_page import PackedColumn, UntrustedColumn, UntrustedPage
from ubtree.trees.tree import Tree
from ubtree_tools.inspector.dissection import Dissection

Report = dict[str, Any]

UNREADABLE = {"unreadable": True}
_EMPTY_CODEC = TextCodec()


class Form(NamedTuple):
    """What a column of a page should be. `dropped` counts for a plain page alone."""

    name: str
    storage: int
    dropped: int = 0


class Column(NamedTuple):
    name: str
    storage: int
    cells: list[Any]
    """Stored values, or a dict where there is none to show."""


class Cells:
    """`report` has the directory and the page's sizes. Each column has `count` cells."""

    count: int
    columns: list[Column]
    report: Report

    def __init__(self, page: Dissection) -> None:
        self._page, self._untrusted = page, UntrustedPage(page.raw)
        self._directory: list[Report] = []

    def _entry(self, form: Form, fields: list[tuple[str, int, int, int]]) -> Report:
        entry: Report = {"name": form.name}
        for field, offset, size, value in fields:
            self._page.span(offset, size, f"{form.name}: {field}", value)
            entry[field] = value
        known = form.storage in list(Storage)
        self._page.expect(
            f"{form.name}: storage", known and entry["storage"] == form.storage, "is wrong"
        )
        entry["storage"] = Storage(form.storage).name if known else str(form.storage)
        self._directory.append(entry)
        return entry


class PlainCells(Cells):
    def __init__(self, page: Dissection, header: Report, forms: list[Form], is_index: bool) -> None:
        super().__init__(page)
        size, count, capacity = len(page.raw), header["count"], header["capacity"]
        heap, cells = header["heap"], [form[1:] for form in forms]
        row_bytes, most, end = self._untrusted.room(cells, not is_index, capacity)
        if not page.expect("capacity", capacity <= most, f"at most {most} rows fit"):
            capacity = most
        page.expect("count", 0 < count <= capacity, f"should be from 1 to {capacity}")
        if not page.expect("heap", end <= heap <= size, f"should be from {end} to {size}"):
            heap = min(end, size)
        page.span(end, heap - end, "free space")
        self.count, self._capacity, self._heap = min(count, capacity), capacity, heap
        self._heap_left = size - heap  # so that overlapping slots cannot multiply it
        self.columns = [self._column(place, form) for place, form in enumerate(forms)]
        self.report = {
            "form": "plain",
            "directory": self._directory,
            "free_bytes": heap - end + (capacity - self.count) * row_bytes,
            "heap_bytes": size - heap,
        }

    def _column(self, place: int, form: Form) -> Column:
        page, (name, storage, dropped) = self._page, form
        column = UntrustedColumn(self._untrusted, place, storage, self.count, dropped)
        entry = self._entry(form, column.directory_fields())
        page.expect(f"{name}: encoding", column.has_known_encoding, "is unknown")
        if storage in list(Storage):
            page.expect(
                f"{name}: dropped", entry["dropped"] == dropped and column.width > 0, "is wrong"
            )
        fits = page.expect(f"{name}: values", column.fits, "the cells leave the page")
        if not (fits and column.width):
            return Column(name, storage, [UNREADABLE] * self.count)
        for part, offset, size, width in column.spans(self._capacity):
            page.span(offset, size, f"{name}: {part}", width=width)
        if storage == Storage.BYTES:
            slots = column.slots()
            entry["slots"] = [[offset, length] for offset, length, _ in slots]
            cells: list[Any] = [self._text(name, row, *slot) for row, slot in enumerate(slots)]
        else:
            cells = column.values()
        return Column(name, storage, _with_nulls(cells, column.nulls()))

    def _text(self, name: str, row: int, offset: int, length: int, spilled: bool) -> bytes | Report:
        page = self._page
        sound = not length or self._heap <= offset <= len(page.raw) - length
        sound &= length <= self._heap_left and (not spilled or length >= BLOB.size)
        if not page.expect(f"{name}: slots", sound, f"that of row {row} is impossible"):
            return UNREADABLE
        self._heap_left -= length
        held = page.span(offset, length, f"{name}: {'stub' if spilled else 'value'} of row {row}")
        return _stub(held) if spilled else held


class PackedCells(Cells):
    """Without the `tree`, text that needs a codebook cannot be read. With it, `numbers` says
    which of the tree's columns each of the page's is, or -1 for one that has been dropped."""

    def __init__(
        self,
        page: Dissection,
        header: Report,
        forms: list[Form],
        tree: Tree | None,
        numbers: list[int],
    ) -> None:
        super().__init__(page)
        capacity, generation = header["capacity"], self._untrusted.generation
        page.expect("count", 0 < header["count"] <= capacity, f"should be from 1 to {capacity}")
        self.count, self._free = min(header["count"], capacity, len(page.raw)), 0
        codecs = codecs_of(tree, generation)
        if tree is not None:
            page.expect("heap", codecs is not None, "names a codebook that the table lacks")
        self.columns = []
        for place, form in enumerate(forms):
            number = numbers[place] if numbers else place
            codec = None if codecs is None or number < 0 else codecs.get(number, _EMPTY_CODEC)
            column = PackedColumn(self._untrusted, place, len(forms), form.storage, codec)
            self.columns.append(Column(form.name, form.storage, self._cells(column, form)))
        self.report = {
            "form": "packed",
            "codebook": generation,
            "directory": self._directory,
            "free_bytes": self._free,
        }

    def _cells(self, column: PackedColumn, form: Form) -> list[Any]:
        page, name = self._page, form.name
        entry = self._entry(form, column.directory_fields())
        if not page.expect(f"{name}: area", column.problem is None, column.problem or ""):
            return [UNREADABLE] * self.count
        entry |= {"encoding": column.encoding, "parts": {}}
        for part, offset, size, value in column.spans():
            page.span(offset, size, f"{name}: {part}", value)
            entry["parts"][part] = size
            if value is not None:
                entry[part] = value
        entry["used_bytes"] = math.ceil(column.used_bytes())
        self._free += sum(entry["parts"].values()) - entry["used_bytes"]
        cells: list[Any] = [UNREADABLE if cell is None else cell for cell in column.values()]
        for row in column.spilled_rows():
            cells[row] = _stub(cells[row])
        return _with_nulls(cells, column.nulls())[: self.count]


def codecs_of(tree: Tree | None, generation: int) -> Mapping[int, TextCodec] | None:
    """Those of a codebook by column, or None if there is no such codebook."""
    codebooks = tree.packing.codebooks if tree and tree.packing else ()
    return {0: {}, **dict(codebooks)}.get(generation)


def _stub(held: bytes) -> Report:
    page, nonce, epoch, length, offset = VALUE_STUB.unpack_from(held)
    stub = Blob(page, nonce, epoch, length)._asdict()
    return {"overflow": stub | {"offset": offset} if offset else stub}


def _with_nulls(cells: list[Any], nulls: list[bool]) -> list[Any]:
    return [None if is_null else cell for cell, is_null in zip(cells, nulls, strict=True)]
