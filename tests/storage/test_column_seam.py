"""Only the code that lays out pages knows how a column is stored. All else asks the column view."""

import random
import re
from pathlib import Path

import numpy as np
import pytest

import ubtree
from support import assert_ids
from ubtree.columns.vector import Storage
from ubtree.storage.untrusted_page import UntrustedColumn, UntrustedPage

ROOT = Path(__file__).parent.parent.parent
SOURCES = {
    path.relative_to(ROOT / folder).as_posix(): path.read_text(encoding="utf-8")
    for folder in ("engine/ubtree", "tools")
    for suffix in ("py", "pyx", "pxd")
    for path in (ROOT / folder).rglob(f"*.{suffix}")
}
RAW, VIEW = "storage/raw_cells.pxd", "storage/column_view.pxd"
SLOTTED, UNTRUSTED = "storage/slotted.pyx", "storage/untrusted_page.pyx"
LAYOUT, ENCODER, ROWS = "storage/slotted.pxd", "storage/encoder.pyx", "storage/page_rows.pyx"
EDITOR, SPLICE = "storage/page_editor.pyx", "storage/column_splice.pyx"


@pytest.mark.parametrize(
    ("pattern", "files"),
    [
        (
            r"import .*raw_cells|raw_cells c?import",
            {VIEW, SLOTTED, UNTRUSTED, LAYOUT, ENCODER, EDITOR, SPLICE, ROWS},
        ),
        (
            r"\b(column_entry|slot_text|_slot|ColumnEntry|Slot|SPILLED_BIT|ub_column|ub_slot)\b",
            {RAW, VIEW, SLOTTED, UNTRUSTED, EDITOR, ROWS},
        ),
        (r"(?<!self)\._(cells|nulls|page)\b", {VIEW, ROWS, "trees/ranges.pxd"}),
        (r"\b(index_cells|index_text|erase_index_text)\b", {VIEW, "trees/tree.pxd"}),
        (
            r"\b(head|header\([^()]*\))\.(capacity|heap)\b",
            {RAW, VIEW, SLOTTED, UNTRUSTED, LAYOUT, ENCODER, EDITOR, SPLICE},
        ),
        (r"\b0x8000\b", {RAW}),
    ],
    ids=["imports", "accessors", "fields of the view", "index pages", "header", "spilled bit"],
)
def test_the_bytes_of_a_column_are_private(pattern, files):
    assert {name for name, text in SOURCES.items() if re.search(pattern, text)} == files


@pytest.mark.parametrize("kind", ["bub", "rstar", "bitmap"])
def test_a_page_of_many_blocks_is_read_to_its_end(path, kind):
    rng, count = np.random.default_rng(0), 6000
    columns = {
        "id": np.arange(count, dtype=np.int16),
        "x": rng.random(count, dtype=np.float32),
        "y": rng.integers(0, 1000, count, dtype=np.int16),
    }
    with ubtree.open(path, page_size=65536) as db:
        table = db.create_table("t", columns, index=["x", "y"], kind=kind)
        assert table.info().data_capacity > 4000
        assert_ids(table, columns, {"y": (100, 700), "x": (0.25, None)})
        assert table.count({"y": [3, 500, 998]}) == np.isin(columns["y"], [3, 500, 998]).sum()
        if kind != "bitmap":
            distances = np.hypot(columns["x"].astype(float) - 0.5, columns["y"] - 500.0)
            found = table.nearest({"x": 0.5, "y": 500}, k=3000).distances
            assert np.allclose(found, np.sort(distances)[:3000])
        assert db.check() == []


def test_an_untrusted_column_keeps_within_its_page():
    draw = random.Random(0)
    for _ in range(2000):
        raw = bytearray(draw.randbytes(256))
        raw[33] = raw[35] = 0  # so that the first column's cells and nulls start in the page
        page, rows = UntrustedPage(bytes(raw)), draw.randrange(300)
        place, storage = draw.choice([0, 0, 27]), draw.randrange(len(Storage) + 2)
        column = UntrustedColumn(page, place, storage, rows, draw.choice([0, 0, 2, 7, 8]))
        _, start, size, _ = column.spans(rows)[0]
        cells = column.slots() if storage == Storage.BYTES else column.values()
        assert len(cells) == len(column.nulls()) <= rows
        assert len(cells) * column.width == size <= max(0, len(raw) - start)
        assert len(cells) == rows or not (column.fits and column.width)
    for place in (-1, 28, 2**31 - 1):
        with pytest.raises(IndexError):
            UntrustedColumn(page, place, Storage.U8, 1)
    with pytest.raises(ValueError, match="header"):
        UntrustedPage(bytes(31))
