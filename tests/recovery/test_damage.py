"""Damaged and crafted files give the right rows or an error, and `check` says what is wrong."""

import pickle
import struct
from collections import Counter
from random import Random

import pytest

import ubtree
from faults import damage, fuzz
from faults.damage import span
from faults.workload import PAGE, SMALL, Workload, contents, is_zoned
from format_packed import ENCODINGS
from format_reader import File, Violation
from support import KINDS, points
from ubtree.recovery.salvage import salvage
from ubtree.storage import meta
from ubtree.storage.page import PageType, crc32c

# Columns of the index pages of a BUB-tree of two dimensions.
CHILD, ROWS, HIGHEST_X, FIRST = 0, 1, 5, 9


def test_damaged_files(tmp_path):
    tally = damage.run(210, 0, tmp_path, per_workload=210 // len(KINDS))
    assert tally["files"] == 210 and min(tally["right rows"], tally["refused"]) > 0


def test_the_workloads_of_the_trials_have_every_encoding(path):
    seen = Counter()
    for seed in range(len(KINDS)):
        path.unlink(missing_ok=True)
        with ubtree.open(path, **SMALL) as db:
            for step in Workload(seed).steps(6, is_zoned(seed)):
                step.apply(db)
        file = File(path)
        file.verify()
        assert any(len(table.codebooks) > 1 for table in file.tables.values())
        seen += file.seen
    wanted = [*ENCODINGS[1:], "all null", "escape", "dropped bytes", "zone map"]
    wanted += [f"decimals with {part}" for part in ("listed", "step", "page dictionary")]
    wanted += ["FSST strings with stubs", "FSST dictionary with listed", "dictionary with nulls"]
    assert [form for form in wanted if not seen[form]] == []


def test_a_stale_meta_page_and_a_damaged_catalog_leave_the_commit_before_both(path):
    specimen = damage.Specimen(18, path)
    image, newest = bytearray(specimen.image), span(specimen.newest)
    older = meta.decode(specimen.image[span(1 - specimen.newest)], 1 - specimen.newest)
    image[newest] = specimen.images[-1][newest]
    image[span(older.catalog.page)] = bytes(PAGE)
    path.write_bytes(image)
    assert damage.judge(specimen, image, path, Random(0)) == "not opened"

    report = salvage(path, path.with_name("copy.ub"))
    assert not report.complete and "the commit before the last" in report.problems[0]
    with ubtree.open(path.with_name("copy.ub")) as db:
        assert contents(db) == specimen.before_last(2) != specimen.before_last(1)
        assert db.check() == []


def test_fuzzed_files(tmp_path):
    tally = fuzz.run(140, 0, tmp_path, per_workload=140 // len(KINDS))
    assert min(tally["finished calls"], tally["refused calls"], tally["noticed by check"]) > 30


class Image:
    """A file of two commits, of 2,000 rows and then 2,001, whose pages can be forged."""

    def __init__(self, path):
        with ubtree.open(path, **SMALL) as db:
            table = db.create_table("t", points(2000), index=["x", "y"], node_capacity=20)
            self.older = path.read_bytes()
            table.insert((2000, 0.5, 0.5))
            with db._session as catalog:
                self.root = catalog.state("t").root.fields()[0]
        self.path, self.raw = path, bytearray(path.read_bytes())
        self.meta = meta.decode(bytes(self.raw[:PAGE]), 0)

    def column(self, page, column):
        """Where its cells start."""
        return page * PAGE + struct.unpack_from("<H", self.raw, page * PAGE + 32 + 8 * column)[0]

    def first_child(self, page):
        return struct.unpack_from("<I", self.raw, self.column(page, CHILD))[0]

    def forge(self, at, data):
        self.raw[at : at + len(data)] = data
        start = at // PAGE * PAGE
        struct.pack_into("<I", self.raw, start, crc32c(bytes(self.raw[start + 4 : start + PAGE])))

    def forge_meta(self, **fields):
        self.raw[:PAGE] = meta.encode(self.meta._replace(**fields), 0)

    def open(self):
        self.path.write_bytes(self.raw)
        return ubtree.open(self.path)

    def problems(self):
        with self.open() as db:
            return "\n".join(db.check())


@pytest.fixture
def image(path):
    return Image(path)


def test_the_error_names_the_page(image):
    leaf = image.first_child(image.first_child(image.root))
    assert image.raw[leaf * PAGE + 4] == PageType.DATA_PAGE
    image.raw[leaf * PAGE + 200] ^= 4
    with image.open() as db, pytest.raises(ubtree.CorruptionError, match="checksum") as caught:
        db["t"].query()
    assert caught.value.page == pickle.loads(pickle.dumps(caught.value)).page == leaf


def test_an_unreadable_newest_meta_page_gives_a_warning_and_is_replaced(image):
    image.raw[100] ^= 1
    with pytest.warns(RuntimeWarning, match="page 0.*one later commit may be lost"):
        db = image.open()
    with db:
        assert len(db["t"].query()) == 2000 and "page 0" in db.check()[0]
        db["t"].insert((7, 0.1, 0.1))
        assert db.check() == []


def test_a_stale_meta_page_looks_like_an_older_file(image):
    image.raw[span(0)] = image.older[span(0)]
    with image.open() as db:
        assert (len(db["t"].query()), db.check()) == (2000, [])


def test_check_finds_wrong_order(image):
    at = image.column(image.root, FIRST)
    image.forge(at + 16, image.raw[at + 32 : at + 48] + image.raw[at + 16 : at + 32])
    assert "out of order" in image.problems()


def test_check_finds_wrong_bounds(image):
    image.forge(image.column(image.root, HIGHEST_X), bytes(8))
    assert "outside the bounds" in image.problems()


def test_check_finds_wrong_counts(image):
    image.forge(image.column(image.root, ROWS), (7).to_bytes(8, "little"))
    assert "number of rows" in image.problems()


@pytest.mark.parametrize(("column", "cell"), [(2, b"\0"), (6, b"\xff" * 4), (7, bytes(4))])
def test_check_finds_a_lost_flag_of_a_codebook_and_a_wrong_zone_map(path, column, cell):
    ids = list(range(30_000))
    data = {"id": ids, "day": ids, "text": [f"one of a few long texts {i % 7}" for i in ids]}
    with ubtree.open(path, **SMALL) as db:
        db.create_table("t", data, index=["id"], node_capacity=500)
    table = File(path).tables["t"]
    assert table.zones == [1] and len(table.codebooks) == 2
    image = Image.__new__(Image)
    image.path, image.raw = path, bytearray(path.read_bytes())
    image.forge(image.column(table.state["root"][0], column), cell)
    assert "page" in image.problems()
    with pytest.raises(Violation, match="are exact"):
        File(path).verify()


def test_check_finds_a_page_that_is_used_twice(image):
    at = image.column(image.root, CHILD)
    image.forge(at + 16, image.raw[at : at + 16])
    assert "used twice" in image.problems()


def test_check_finds_a_page_that_is_lost(image):
    image.forge_meta(free_list=b"")
    assert "neither in use nor free" in image.problems()


def test_check_finds_a_page_that_is_used_and_free(image):
    image.forge_meta(free_list=image.meta.free_list + struct.pack("<IIQQ", image.root, 1, 0, 0))
    assert f"page {image.root}: it is both in use and free" in image.problems()


def test_a_cycle_is_an_error(image):
    image.forge(image.column(image.root, CHILD), image.raw[span(image.root)][8:24])
    with image.open() as db:
        for call in (db["t"].query, db["t"].reorganize, lambda: db.drop_table("t")):
            with pytest.raises(ubtree.CorruptionError):
                call()


@pytest.mark.parametrize(
    "fields",
    [
        {"pages": 2**32 - 1},
        {"catalog": meta.Blob(2, 0, 0, 2**63)},
        {"free_segment": meta.Blob(2, 0, 0, 24 * 2**58)},
        {"epoch": meta.MAX_EPOCH - 1},
    ],
    ids=lambda fields: next(iter(fields)),
)
def test_absurd_numbers_are_errors(image, fields):
    image.forge_meta(**fields)
    with pytest.raises(ubtree.CorruptionError), image.open() as db:
        db["t"].insert((1, 0.5, 0.5))
    assert image.path.read_bytes() == image.raw


def test_a_newer_format_is_refused(image):
    image.forge(40, (meta.FORMAT_VERSION + 1).to_bytes(4, "little"))
    with pytest.raises(ubtree.FormatError, match="upgrade"):
        image.open()


@pytest.mark.parametrize("content", [b"", b"x", b"SQLite format 3\0" + bytes(200_000)], ids=len)
def test_a_file_that_is_not_ours_is_not_changed(path, content):
    path.write_bytes(content)
    with pytest.raises(ubtree.FormatError, match="not a ubtree database"):
        ubtree.open(path)
    assert path.read_bytes() == content


def test_a_forged_row_number_ends_in_an_error(db):
    table = db.create_table("t", {"x": list(range(100))}, index=["x"], kind="bitmap")
    with pytest.raises(ubtree.CorruptionError, match="more numbers than rows"), db.transaction():
        tables = db._session.draft.tables
        tables["t"] = tables["t"].but(statistics=tables["t"].statistics | {"numbered": 2**32 - 9})
        table.load({"x": [1]})
