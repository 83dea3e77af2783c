"""Codebooks come and go while old pages need them, and a damaged page does not cost one."""

import base64
import json
import zlib
from contextlib import suppress
from dataclasses import replace
from random import Random

import pytest

import ubtree
from faults.workload import Undo
from format_reader import File
from support import across_kinds, assert_answers, assert_rows, columns_of
from ubtree import Prefix
from ubtree.codecs.packing import Codebook, Packing
from ubtree.recovery.salvage import salvage
from ubtree.write.changes import redefined

PAGE = 4096
SCHEMA = {"id": "int64", "town": "str", "remark": "str"}


def rows_in(language, ids):
    """Each language has towns and words of its own."""
    draw = Random(language)
    words = ["".join(draw.choices(f"aeiou{language}", k=7)) for _ in range(30)]
    towns = [" ".join(draw.sample(words, 3)) for _ in range(40)]
    return [
        {"id": i, "town": draw.choice(towns), "remark": " ".join(draw.choices(words, k=5))}
        for i in ids
    ]


def create(db, rows, **options):
    return db.create_table("t", columns_of(rows, SCHEMA), schema=SCHEMA, index=["id"], **options)


def generations(path):
    return [number for number, _ in File(path).tables["t"].definition["packing"]["codebooks"]]


def assert_texts(table, rows):
    for row in (rows[0], rows[len(rows) // 2], rows[-1]):
        for where in (
            {"town": row["town"]},
            {"town": [row["town"], rows[1]["town"]]},
            {"town": (row["town"], None), "remark": Prefix(row["remark"][:9])},
        ):
            assert_answers(table, rows, where)


@pytest.mark.parametrize("kind", ["bub", "rstar", "heap"])
def test_text_that_keeps_changing_needs_more_generations_than_there_are(path, kind):
    rows, seen = rows_in("b", range(300)), set()
    with ubtree.open(path, page_size=PAGE) as db:
        table = create(db, rows, kind=kind)
        table.create_index("town")
        with ubtree.open(path, readonly=True) as early:
            for language in "cdfgh":
                more = rows_in(language, range(len(rows), 2 * len(rows) + 1))
                table.load(columns_of(more, SCHEMA))
                rows += more
                seen.update(generations(path))
                assert len(generations(path)) <= 4
                assert_texts(table, rows)
            assert_rows(early["t"].query(), rows[:300])
        db.drop_cache()
        assert_rows(table.query(), rows)
        assert len(seen) > 4 and db.check() == []


def test_pages_of_several_generations_pass_the_second_reader(path):
    rows = rows_in("b", range(400))
    with ubtree.open(path, page_size=PAGE) as db:
        table = create(db, rows, kind="heap")
        table.create_index("town")
        rows += rows_in("c", range(400, 1200))
        with db.transaction():
            for row in rows[400:]:
                table.insert(row)
        assert len(generations(path)) > 1 and db.check() == []
    file = File(path)
    file.verify()
    assert_rows(file.rows("t"), rows)


@across_kinds("change", ["insert", "delete", "update", "incremental", "merge"], every=2)
def test_a_page_that_becomes_many_under_the_next_codebook(path, kind, change):
    """Its long values were in the dictionary. The next codebook lacks them, so pages hold them."""
    draw = Random(0)
    values = [draw.randbytes(400).hex() for _ in range(60)]
    old = [{"id": 2 * i, "town": draw.choice(values), "remark": ""} for i in range(1500)]
    with ubtree.open(path, page_size=PAGE) as db, db.transaction():
        table = create(db, old, kind=kind, fill=1, node_capacity=150)
        with db._session.change() as catalog:
            state = catalog.state("t")
            packing = state.definition.packing
            packing = replace(packing, codebooks=(*packing.codebooks, Codebook(2, {})))
            definition = replace(state.definition, packing=packing)
            catalog.tables["t"] = redefined(db._session, state, definition)
        before, row = table.info().data_pages, {"id": 701, "town": "new", "remark": "too"}
        if change == "insert":
            table.insert(row)
        elif change == "delete":
            table.delete({"id": 700})
        elif change == "update":
            table.update({"id": 700}, row)
        else:
            table.load([row], method=change)
        rows = [r for r in old if r["id"] != 700 or change not in ("delete", "update")]
        rows += [row] * (change != "delete")
        assert table.info().data_pages > before + 20 or kind in ("heap", "bitmap")
        assert_rows(table.query(), rows)
        assert_texts(table, rows)
    with ubtree.open(path) as db:
        assert db.check() == []


def test_a_codebook_that_is_rolled_back_leaves_no_trace(path):
    rows = rows_in("b", range(400))
    with ubtree.open(path, page_size=PAGE) as db:
        table, before = create(db, rows), generations(path)
        with db.transaction():
            with suppress(Undo), db.transaction():
                table.load(columns_of(rows_in("c", range(400, 1500)), SCHEMA))
                assert table.count({"town": Prefix("")}) == 1500
                raise Undo
            rows += rows_in("d", range(400, 1500))
            table.load(columns_of(rows[400:], SCHEMA))
        assert generations(path) != before and db.check() == []
        assert_texts(table, rows)
        assert_rows(table.query(), rows)


@pytest.fixture
def twice(path):
    """The rows of a table with a codebook, and the pages of the two copies of its definition."""
    rows = rows_in("b", range(1000))
    with ubtree.open(path, page_size=PAGE) as db:
        create(db, rows)
    first, _, _, length = File(path).tables["t"].state["definition"]
    pages = range(first, first + length // (PAGE - 32))
    assert generations(path) and len(pages) >= 4
    return rows, pages[: len(pages) // 2], pages[len(pages) // 2 :]


def zero(path, *pages):
    with path.open("r+b") as file:
        for page in pages:
            file.seek(page * PAGE)
            file.write(bytes(PAGE))


@pytest.mark.parametrize("end", [0, -1])
@pytest.mark.parametrize("copy", [1, 2])
def test_one_damaged_copy_of_a_definition_costs_only_a_report(path, twice, copy, end):
    rows, page = twice[0], twice[copy][end]
    zero(path, page)
    assert_rows(File(path).rows("t"), rows)
    report = salvage(path, path.with_name("saved.ub"))
    assert report.complete and report.tables[0].saved == len(rows)
    with ubtree.open(path) as db:
        assert_rows(db["t"].query(), rows)
        db["t"].insert(rows[0] | {"id": -1})
        assert_texts(db["t"], [*rows, rows[0] | {"id": -1}])
        assert db.check() == [f"page {page}: its checksum does not match its content"]
        db["t"].reorganize()
        assert db.check() == [] and len(db["t"]) == len(rows) + 1


def test_reorganize_mends_a_definition_that_it_has_no_other_reason_to_write(path, kind):
    with ubtree.open(path, page_size=PAGE) as db:
        create(db, rows_in("b", range(1000)), kind=kind).reorganize()
    zero(path, File(path).tables["t"].state["definition"][0])
    with ubtree.open(path) as db:
        assert len(db.check()) == 1
        db["t"].reorganize()
        assert db.check() == []


def test_compaction_moves_a_definition_with_a_damaged_copy(path):
    rows = rows_in("b", range(1000))
    with ubtree.open(path, page_size=PAGE) as db:
        db.create_table("ballast", {"v": [bytes(1 << 20)]}, index=["v"])
        create(db, rows)
    zero(path, File(path).tables["t"].state["definition"][0])
    with ubtree.open(path) as db:
        db.drop_table("ballast")
        db.compact()
        assert db.check() == [] and db.info().pages < 100
        assert_rows(db["t"].query(), rows)


def test_damage_in_both_copies_is_an_error(path, twice):
    zero(path, twice[1][0], twice[2][0])
    with pytest.raises(ubtree.CorruptionError, match="checksum"), ubtree.open(path) as db:
        db["t"].query()


def listed(*texts, count=None, spare=b""):
    raw = (len(texts) if count is None else count).to_bytes(4, "little")
    raw += b"".join(len(text).to_bytes(2, "little") for text in texts) + b"".join(texts)
    return base64.b64encode(zlib.compress(raw + spare)).decode()


@pytest.mark.parametrize(
    ("values", "symbols"),
    [
        (listed(b"b", b"a"), ""),
        (listed(b"a", b"a"), ""),
        (listed(b"x" * 1025), ""),
        (listed(b"a", count=2**32 - 1), ""),
        (listed(b"a", spare=bytes(1 << 24)), ""),
        (listed(*(n.to_bytes(3, "big") for n in range(65537))), ""),
        ("AAAA", ""),
        ("", listed(b"")),
        ("", listed(b"123456789")),
        ("", listed(*(bytes([n]) for n in range(256)))),
    ],
    ids=range(10),
)
def test_an_impossible_codebook_is_refused(values, symbols):
    stored = {"codebooks": [[1, [[0, listed(b"", b"a"), listed(b"ab")]]]], "zones": []}
    stored["page_rows"] = None
    assert json.dumps(Packing.from_json(stored).to_json()) == json.dumps(stored)
    with pytest.raises(ValueError):
        Packing.from_json(stored | {"codebooks": [[1, [[0, values, symbols]]]]})
