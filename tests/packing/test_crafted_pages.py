"""A packed page that is changed under a right checksum is refused, or else read consistently."""

import struct
from collections import Counter
from contextlib import suppress
from random import Random
from unittest import mock

import numpy as np
import pytest

import ubtree
from faults.fuzz import packed_field
from faults.workload import Undo
from format_reader import File
from packing.samples import Model
from support import seeds
from ubtree.codecs import packing
from ubtree.columns.vector import Storage
from ubtree.storage.page import crc32c
from ubtree.storage.untrusted_page import PackedColumn, UntrustedPage

PAGE = 16384


class OnePage:
    """A table that has shrunk to one page, so that no bounds above it can go stale."""

    def __init__(self, path, columns, kept, **options):
        with ubtree.open(path, page_size=PAGE) as db:
            table = db.create_table("t", columns, index=["id"], kind="btree", **options)
            table.delete({"id": ubtree.Not(kept)})
        file = File(path)
        self.number, _, _, height, _ = file.tables["t"].state["root"]
        assert height == 1 and file.rows("t") and file.seen["packed"]
        self.path, self.seen, self.names = path, file.seen, file.tables["t"].names
        self.sound = file.data[self.number * PAGE :][:PAGE]

    def put(self, page):
        with self.path.open("r+b") as file:
            file.seek(self.number * PAGE)
            file.write(crc32c(bytes(page[4:])).to_bytes(4, "little") + page[4:])


def assert_consistent(table, name, dtype, rng):
    """Whatever the column now holds, its filters find just that."""
    found = table.query(columns=[name])
    nulls = np.array([row[name] is None for row in found])
    values = np.where(nulls, b"", found[name]) if dtype.hasobject else np.ma.getdata(found[name])
    model = Model({name: values}, {name: nulls})
    with np.errstate(invalid="ignore"):
        for condition in model.conditions(name, rng):
            assert table.count({name: condition}) == model.holds(name, condition).sum(), condition
    assert table.aggregate(by=name, rows="count")["rows"].sum() == len(found)


@pytest.mark.portable
@pytest.mark.parametrize("seed", seeds(1))
@pytest.mark.parametrize("family", ["integers", "floats", "texts"])
def test_filters_agree_with_whatever_passes_validation(path, family, seed):
    rng, draw, tally = np.random.default_rng(seed), Random(seed), Counter()
    model = Model.made(family, rng, 1500)
    specimen = OnePage(path, model.columns(), (470, 535), schema=model.schema)
    with ubtree.open(path, direct_io=False) as db:
        for _ in range(600):
            page, column = bytearray(specimen.sound), draw.randrange(len(specimen.names) - 1)
            for _ in range(draw.choice([1, 1, 2, 3])):
                packed_field(page, None, draw, column)
            specimen.put(page)
            db.drop_cache()
            name = specimen.names[column]
            try:
                assert_consistent(db["t"], name, model.values[name].dtype, rng)
            except ubtree.CorruptionError:
                tally["refused"] += 1
                continue
            tally["read"] += 1
            with suppress(Undo, ubtree.CorruptionError), db.transaction():
                db["t"].insert(model[480:481].rows()[0])
                raise Undo
    assert min(tally["refused"], tally["read"]) > 100


def test_a_string_that_expands_beyond_any_limit_is_refused(path):
    """Filters would see only its start."""
    draw, ids = Random(0), np.arange(3000)
    texts = [draw.randbytes(4000)] + [draw.randbytes(2) + b"12345678" * 9 for _ in ids[1:]]
    specimen = OnePage(path, {"id": ids, "text": texts}, (0, 200))
    assert specimen.seen["FSST strings"]
    symbols = File(path).tables["t"].codebooks[1][1].symbols
    page, longest = bytearray(specimen.sound), max(symbols, key=len)
    spans = PackedColumn(UntrustedPage(specimen.sound), 1, 2, Storage.BYTES).spans()
    start, size = next(span[1:3] for span in spans if span[0] == "strings")
    page[start : start + size] = bytes([symbols.index(longest)]) * size
    specimen.put(page)
    with ubtree.open(path) as db, pytest.raises(ubtree.CorruptionError, match="impossible length"):
        db["t"].query()


@pytest.mark.parametrize("seed", seeds(1))
def test_rows_that_a_codebook_makes_too_long_for_a_page_give_errors(path, kind, seed):
    """The values of its dictionaries are swapped for the longest that there may be."""
    draw, names = Random(seed), [f"s{n}" for n in range(8)]
    rows = [
        {"id": i} | {name: f"value {draw.randrange(9)} of {name}" for name in names}
        for i in range(1000)
    ]
    stored = packing._stored
    with (
        mock.patch.object(packing, "_stored", lambda xs: stored([x.ljust(1024) for x in xs])),
        ubtree.open(path, page_size=4096) as db,
    ):
        db.create_table("t", rows, index=["id", "s0"], kind=kind)
    calls = [
        lambda: [table.insert(row | {"s1": "new"}) for row in rows[::9]],
        lambda: table.load(rows[::9], method="incremental"),
        lambda: table.load(rows, method="merge"),
        lambda: table.delete({"id": list(range(0, 1000, 2))}),
        lambda: table.update({"id": (100, 300)}, {"s2": "new"}),
        lambda: table.create_index(names[1:]),
        lambda: table.reorganize(compress=False),
        lambda: table.reorganize(),
    ]
    with ubtree.open(path) as db:
        table = db["t"]
        assert {len(text) for text in table.query()["s7"]} == {1024}
        for call in calls:
            with suppress(Undo, ubtree.CorruptionError), db.transaction():
                call()
                assert len(table.query()) == len(table)
                raise Undo
        assert len(table.query()) == 1000


def test_an_untrusted_packed_column_keeps_within_its_page():
    draw, sound = Random(0), 0
    for _ in range(50_000):
        raw, storage = bytearray(draw.randbytes(256)), draw.randrange(13)
        struct.pack_into("<H", raw, 6, count := draw.randrange(40))
        struct.pack_into("<H", raw, 24, count + draw.choice([0, 9, 40_000]))
        entry = draw.choice([40, 40, 222, 225]), draw.choice([0, 0, 3]), 0, draw.randrange(9)
        struct.pack_into(
            "<HHBBBB", raw, 32, *entry, draw.choice([0, 1, 2, 9, 16, 20]), draw.randrange(12)
        )
        column = PackedColumn(UntrustedPage(bytes(raw)), 0, 1, storage)
        if column.problem is None:
            sound += 1
            assert len(column.values()) == len(column.nulls()) == count
            assert sum(size for _, _, size, _ in column.spans()) == 256 - 32 - entry[0]
        else:
            for read in (column.values, column.nulls, column.spans, column.spilled_rows):
                with pytest.raises(ValueError):
                    read()
        if sound == 100:
            break
    assert sound == 100
