"""In every encoding, values come back bit for bit, and filters and groups agree with a scan."""

from collections import Counter

import numpy as np
import pytest

import ubtree
from format_packed import ENCODINGS
from format_reader import File
from packing.samples import FAMILIES, Model, assert_bits, assert_filters, assert_groups
from support import KINDS, assert_rows, seeds

pytestmark = pytest.mark.portable

PAGE_SIZES = {"widths": 65536, "integers": 8192, "floats": 16384, "texts": 16384}
NUMBER_FORMS = ["with step", "with page dictionary", "with nulls"]
EXPECTED = {
    "widths": [f"{bits} bits" for bits in range(65)],
    "integers": ["all null", *(f"integers {form}" for form in NUMBER_FORMS)],
    "floats": [f"{name} {form}" for name in ("float bits", "decimals") for form in NUMBER_FORMS]
    + ["decimals with listed"],
    "texts": [
        *ENCODINGS[4:],
        *("escape", "all null", "dictionary with page dictionary"),
        *(f"{name} with listed" for name in ("dictionary", "FSST dictionary")),
        *(f"{name} with stubs" for name in ("strings", "FSST strings")),
    ],
}
"""What the second reader must meet in each family's tables."""

families = pytest.mark.parametrize("family", FAMILIES)


def setting(family, seed, way):
    """The random numbers and the kind of table. The three ways of a family get three kinds."""
    place = list(FAMILIES).index(family)
    return np.random.default_rng([seed, place, way]), KINDS[(seed + place + 2 * way) % len(KINDS)]


def assert_table(db, model, rng):
    """Returns what the second reader has met."""
    db.drop_cache()  # so that the pages have to pass validation
    table, ids = db["t"], model.values["id"]
    assert_bits(table, model)
    for share in (0.1, 0.7):  # rows that lie close together are decoded in another way
        chosen = rng.random(len(model)) < share
        assert_bits(table, model[chosen], {"id": ids[chosen]})
    assert_filters(table, model, rng)
    assert_groups(table, model)
    assert db.check() == []
    file = File(db.path)
    assert_rows(file.rows("t"), model.rows())
    return file.seen


@families
@pytest.mark.parametrize("seed", seeds(1))
def test_loaded(path, family, seed):
    rng, kind = setting(family, seed, 0)
    model = Model.made(family, rng, 600 if family == "widths" else 1500)
    with ubtree.open(path, page_size=PAGE_SIZES[family]) as db:
        db.create_table("t", model.columns(), schema=model.schema, index=["id"], kind=kind)
        seen = assert_table(db, model, rng)
    assert seed or [form for form in EXPECTED[family] if not seen[form]] == []


@families
@pytest.mark.parametrize("seed", seeds(1))
def test_grown_row_by_row(path, family, seed):
    """Most rows join their page in place. The first half come in order, the others at random."""
    rng, kind = setting(family, seed, 1)
    model = Model.made(family, rng, 600 if family == "widths" else 1200)
    rows = model.rows()
    with ubtree.open(path, page_size=PAGE_SIZES[family]) as db:
        table = db.create_table("t", schema=model.schema, index=["id"], kind=kind)
        with db.transaction():
            for row in rows[::2] + rng.permutation(rows[1::2]).tolist():
                table.insert(row)
        seen = assert_table(db, model, rng)
    assert seen["packed"] and (family != "texts" or seen["FSST strings"])


@families
@pytest.mark.parametrize("seed", seeds(1))
def test_changed(path, family, seed):
    """The new rows have other bases, steps, texts and nulls than their pages were made for."""
    rng, kind = setting(family, seed, 2)
    model, later = (Model.made(family, rng, 600) for _ in range(2))
    model.values["id"] *= 2
    later.values["id"] = 2 * later.values["id"] + 1
    with ubtree.open(path, page_size=PAGE_SIZES[family]) as db, db.transaction():
        table = db.create_table(
            "t", model.columns(), schema=model.schema, index=["id"], kind=kind, fill=0.7
        )
        for row in later[:400:4].rows():
            table.insert(row)
        table.load(later[1:400:4].columns(), method="incremental")
        table.load(later[400:].columns(), method="merge")
        model = model + later[:400:4] + later[1:400:4] + later[400:]
        for name in rng.choice(list(model.values)[:-1], 6).tolist():
            ids, low = model.values["id"], int(rng.integers(1200))
            changed, gone = (low <= ids) & (ids <= low + 90), rng.random(len(model)) < 0.05
            source = later[rng.integers(len(later), size=1)]
            table.update({"id": (low, low + 90)}, {name: source.rows()[0][name]})
            model.values[name][changed] = source.values[name]
            model.nulls[name][changed] = source.nulls[name]
            table.delete({"id": ids[gone]})
            model = model[~gone]
    with ubtree.open(path) as db:
        assert assert_table(db, model, rng)["packed"]
    File(path).verify()


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_any_bits_of_a_float_are_kept(db, dtype):
    """Signalling NaN too, which would not survive a conversion, in a list and as codes."""
    rng, unsigned = np.random.default_rng(0), f"u{np.dtype(dtype).itemsize}"
    ids, infinity = np.arange(3000), np.array(np.inf, dtype).view(unsigned)
    signalling = (infinity + rng.integers(1, 999, 3000, unsigned)).view(dtype)
    values = {
        "any": np.frombuffer(rng.bytes(3000 * np.dtype(dtype).itemsize), dtype),
        "signalling": signalling,
        "listed": np.where(ids % 50 == 7, signalling, (ids / 100).astype(dtype)),
        "id": ids,
    }
    model = Model(values, dict.fromkeys(values, ids < 0))
    table = db.create_table("t", values, index=["id"])
    table.delete({"id": 5})
    assert_bits(table, model[ids != 5])
    assert_filters(table, model[ids != 5], rng)
    file = File(db.path)
    file.verify()
    assert file.seen["decimals with listed"]


@pytest.mark.parametrize("page_size", [4096, 65536])
def test_a_page_of_the_most_rows(path, page_size):
    rng, count = np.random.default_rng(0), 70_000
    values = {
        "bit": rng.integers(0, 2, count, np.uint8),
        "text": np.array([b"", b"yes"], object)[rng.integers(0, 2, count)],
    }
    model = Model(values, {"bit": np.arange(count) < 0, "text": np.arange(count) % 9 == 0})
    with ubtree.open(path, page_size=page_size) as db:
        table = db.create_table("t", model[:-900].columns(), index=["bit"], fill=1, kind="btree")
        with db.transaction():
            for row in model[-900:].rows():
                table.insert(row)
        assert table.info().data_pages <= 3 + count // min(page_size, 32768) * 2
        db.drop_cache()
        for name, condition in [
            ("text", b"yes"),
            ("text", None),
            ("text", [b"", b"z"]),
            ("bit", 1),
        ]:
            assert table.count({name: condition}) == model.holds(name, condition).sum()
        found = table.query()
        wanted = (column.tolist() for column in model.columns().values())
        pairs = zip(found["bit"].tolist(), found["text"].tolist(), strict=True)
        assert Counter(pairs) == Counter(zip(*wanted, strict=True))
        assert db.check() == []


def test_the_bytes_under_a_null_of_arrow_are_not_stored(db):
    pa = pytest.importorskip("pyarrow")
    full = pa.array([f"text number {n}" for n in range(4000)])
    valid = pa.py_buffer(bytes([0b10110111]) * 500)
    column = pa.Array.from_buffers(pa.string(), 4000, [valid, *full.buffers()[1:]])
    table = db.create_table("t", pa.table({"id": np.arange(4000), "s": column}), index=["id"])
    db.drop_cache()
    assert table.query(order_by="id")["s"].tolist() == column.to_pylist()
