"""How the columns of a tree are encoded and what they take, from an even sample of its pages."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ubtree.columns.vector import Storage
from ubtree.errors import damaged
from ubtree.recovery import inspection
from ubtree.storage.meta import VALUE_STUB
from ubtree.storage.untrusted_page import ENCODINGS, PackedColumn, UntrustedColumn, UntrustedPage
from ubtree_tools.inspector.inspected_file import Source, TreeView, is_sealed

Report = dict[str, Any]

SAMPLED_PAGES = 500


@dataclass
class _Tally:
    """Of one column. `encodings` counts rows."""

    size: float = 0
    overflow: int = 0
    encodings: Counter[str] = field(default_factory=Counter)

    def add_plain(self, page: UntrustedPage, place: int, storage: int) -> None:
        column = UntrustedColumn(page, place, storage, page.count)
        self.encodings[ENCODINGS[0]] += page.count
        self.size += page.count * (column.width + 1 / 8)  # with its bit of the null bitmap
        for offset, length, is_spilled in column.slots():
            self.size += length
            self.overflow += VALUE_STUB.unpack_from(page.raw, offset)[3] if is_spilled else 0

    def add_packed(self, column: PackedColumn, rows: int) -> None:
        has_entries = any(part == "entries" for part, *_ in column.spans())
        self.encodings[column.encoding + " + page dictionary" * has_entries] += rows
        self.size += column.used_bytes()
        if spilled := column.spilled_rows():
            stubs = column.values()
            self.overflow += sum(VALUE_STUB.unpack_from(stubs[row])[3] for row in spilled)


def columns_report(source: Source, view: TreeView) -> Report:
    tallies, rows, generations = [_Tally() for _ in view.columns], 0, Counter[int]()
    for page in _sampled(source, view):
        rows += page.count
        generations[page.generation] += 1
        held = view.held_in(page)
        for place, (storage, number) in enumerate(held):
            if number < 0:
                continue
            if page.is_packed:
                tallies[number].add_packed(
                    PackedColumn(page, place, len(held), storage), page.count
                )
            else:
                tallies[number].add_plain(page, place, storage)
        for number in set(range(len(tallies))) - {number for _, number in held}:
            tallies[number].encodings["default"] += page.count
    columns = [
        {
            "name": column.name,
            "storage": Storage(storage).name,
            "encodings": {name: round(n / rows, 4) for name, n in tally.encodings.most_common()},
            "bytes_per_row": round(tally.size / rows, 3) if rows else None,
            "overflow_bytes_per_row": round(tally.overflow / rows, 3) if rows else None,
        }
        for column, storage, tally in zip(
            view.columns, view.tree.row_storages, tallies, strict=False
        )
    ]
    return {
        "sampled_pages": generations.total(),
        "sampled_pages_by_codebook": {str(key): generations[key] for key in sorted(generations)},
        "columns": columns,
    }


def _sampled(source: Source, view: TreeView) -> Iterator[UntrustedPage]:
    """Damaged ones are noted and left out."""
    leaves = view.places[view.places["level"] == 0]
    count = min(len(leaves), SAMPLED_PAGES)
    for place in leaves[(2 * np.arange(count) + 1) * len(leaves) // max(1, 2 * count)]:
        ref = int(place["page"]), int(place["nonce"]), int(place["epoch"])
        raw = source.read(ref[0])
        if len(raw) < source.page_size:
            problem: str | None = "it lies beyond the end of the file"
        elif not is_sealed(raw):
            problem = "its checksum does not match its content"
        elif (page := UntrustedPage(raw)).ref[0] != ref[0]:
            problem = "it holds the content of another page"
        elif page.ref != ref:
            problem = "it is stale: its stamp is not the one that points to it"
        elif (problem := inspection.validate_page(view.tree, raw, False)) is None:
            yield page
        if problem is not None:
            source.problems.append(str(damaged(ref[0], problem)))


def codebooks_report(view: TreeView) -> list[Report]:
    """An item for each column of each codebook, oldest first."""
    return [
        {
            "generation": generation,
            "column": view.columns[column].name,
            "values": len(values := codec.values),
            "dictionary_bytes": sum(map(len, values)),
            "symbols": len(codec.symbols),
        }
        for generation, codecs in (view.tree.packing.codebooks if view.tree.packing else ())
        for column, codec in sorted(codecs.items())
    ]
