"""Salvage saves what is sound, says what is lost, and passes off nothing as live."""

import errno
import json
import os
import struct

import pytest
from click.testing import CliRunner

import ubtree
from faults.damage import span
from faults.workload import PAGE, SCHEMA, SMALL, Workload, as_columns, contents, index_for
from ubtree.recovery.salvage import salvage
from ubtree.storage.page import PageType, crc32c
from ubtree_tools.cli import main


class Wreck:
    """A table in which rows have been updated and deleted, so that free pages hold old ones."""

    def __init__(self, path, kind="bub", name="t"):
        self.path, self.out, self.name = path, path.with_name("out.ub"), name
        rows = Workload(3).rows(600)
        with ubtree.open(path, **SMALL) as db:
            options = {"schema": SCHEMA, "index": index_for(kind), "kind": kind}
            table = db.create_table(name, as_columns(rows), **options, node_capacity=10)
            if hasattr(table, "create_index"):
                table.create_index(["id"])
            self.look(db)
            self.first_version = self.image[span(self.first_leaf())]
            for tag in "abcd":
                table.update({"x": (0, 5000)}, {"tag": tag})
            table.delete({"x": (4000, 6000)})
            self.rows = contents(db)[name]
            self.look(db)

    def look(self, db):
        with db._session as catalog:
            state = catalog.state(self.name)
        self.root = state.root.fields()[0]
        self.definition = span(state.blob.page, -(-state.blob.length // (PAGE - 32)))
        self.image = bytearray(self.path.read_bytes())

    def child(self, page):
        """The first."""
        (start,) = struct.unpack_from("<H", self.image, page * PAGE + 32)
        return struct.unpack_from("<I", self.image, page * PAGE + start)[0]

    def first_leaf(self):
        page = self.root
        while self.image[page * PAGE + 4] == PageType.INDEX_PAGE:
            page = self.child(page)
        return page

    def salvage(self):
        self.path.write_bytes(self.image)
        report = salvage(self.path, self.out)
        assert self.path.read_bytes() == self.image
        with ubtree.open(self.out) as db:
            assert db.check() == []
            tables = contents(db)
        (table,) = report.tables
        assert (table.rows, table.saved) == (len(self.rows), len(tables.get(self.name, [])))
        assert set(tables.get(self.name, [])) <= set(self.rows)
        return report, table, tables


@pytest.fixture
def wreck(path):
    return Wreck(path)


def test_a_sound_file_is_copied_whole(path, kind):
    wreck = Wreck(path, kind)
    report, _, tables = wreck.salvage()
    assert report.complete and tables == {"t": wreck.rows}
    with ubtree.open(path) as old, ubtree.open(wreck.out) as new:
        for name in ("schema", "index", "kind", "unique", "options", "indexes"):
            assert getattr(old["t"], name, None) == getattr(new["t"], name, None)


def test_a_data_page_costs_its_own_rows(wreck):
    leaf = wreck.first_leaf()
    (count,) = struct.unpack_from("<H", wreck.image, leaf * PAGE + 6)
    wreck.image[leaf * PAGE + 99] ^= 1
    report, table, tables = wreck.salvage()
    assert not report.complete and table.rows - table.saved == count and list(tables) == ["t"]
    assert table.problems == [f"page {leaf}: its checksum does not match its content"]


def test_an_overflow_page_costs_the_rows_of_its_values(wreck):
    victim = next(row for row in wreck.rows if len(row[-1]) > 4000)
    wreck.image = wreck.image.replace(victim[-1][1000:1016], bytes(16))
    saved = wreck.salvage()[2]["t"]
    lost = [row for row in wreck.rows if row not in saved]
    assert victim in lost and len(saved) == len(wreck.rows) - len(lost)
    assert len(lost) <= 3 and all(len(row[-1]) > PAGE // 8 for row in lost)


def test_the_remains_of_an_index_page_lead_to_its_children(wreck):
    for page in (wreck.root, wreck.child(wreck.root)):
        wreck.image[page * PAGE + PAGE - 1] ^= 1
    _, table, tables = wreck.salvage()
    assert "t_unverified" in tables or tables == {"t": wreck.rows}
    assert sorted(tables["t"] + tables.get("t_unverified", [])) == wreck.rows
    assert table.saved > table.rows * 0.8


def test_a_flipped_bit_in_the_root_loses_no_row(path, kind):
    wreck = Wreck(path, kind)
    wreck.image[wreck.root * PAGE + PAGE - 1] ^= 1
    assert wreck.salvage()[2] == {"t": wreck.rows}


def test_rows_below_a_lost_index_page_are_kept_apart(wreck):
    wreck.image[span(wreck.child(wreck.root))] = bytes(PAGE)
    _, table, tables = wreck.salvage()
    assert table.unverified == len(tables[table.unverified_name]) == table.rows - table.saved > 0
    assert sorted(tables["t"] + tables["t_unverified"]) == wreck.rows


def test_stale_pages_below_a_lost_index_page_are_not_passed_off_as_live(wreck):
    leaf, stale = wreck.first_leaf(), wreck.first_version
    struct.pack_into("<I", stale, 8, leaf)  # as if it had lain here, and a later write was lost
    struct.pack_into("<I", stale, 0, crc32c(bytes(stale[4:])))
    wreck.image[span(leaf)] = stale
    wreck.image[span(wreck.root)] = bytes(PAGE)
    _, _, tables = wreck.salvage()
    assert tables["t"] == [] and set(tables["t_unverified"]) - set(wreck.rows)


def test_a_lost_definition_is_reported(wreck):
    wreck.image[wreck.definition] = bytes(len(wreck.image[wreck.definition]))
    report, table, tables = wreck.salvage()
    assert not report.complete and tables == {} and "definition" in table.problems[0]


def test_a_bad_sector_is_damage_like_any_other(wreck, monkeypatch):
    bad, preadv = wreck.first_leaf(), os.preadv

    def failing(descriptor, buffers, offset):
        if offset <= bad * PAGE < offset + sum(map(len, buffers)):
            raise OSError(errno.EIO, "Input/output error")
        return preadv(descriptor, buffers, offset)

    monkeypatch.setattr(os, "preadv", failing)
    assert 0 < len(wreck.rows) - wreck.salvage()[1].saved <= 10


def test_a_lost_meta_page_is_reported(wreck):
    wreck.image[span(0)] = bytes(PAGE)
    wreck.path.write_bytes(wreck.image)
    report = salvage(wreck.path, wreck.out)
    assert not report.complete and "one later commit may be lost" in report.problems[0]


@pytest.mark.parametrize("stale", [False, True])
def test_without_the_list_of_tables_it_goes_back_one_commit_but_no_further(path, stale):
    names, out = [letter * 1000 for letter in "abc"], path.with_name("out.ub")
    with ubtree.open(path, **SMALL) as db:
        for name in names:
            earlier = path.read_bytes()
            db.create_table(name, {"x": [1]}, index=["x"])
        db[names[0]].insert((2,))
        catalog = db._session.snapshot.meta.catalog.page
    image = bytearray(path.read_bytes())
    image[span(catalog)] = bytes(PAGE)
    if stale:
        image[span(1)] = earlier[span(1)]
    path.write_bytes(image)
    if stale:
        with pytest.raises(ubtree.CorruptionError):
            salvage(path, out)
    else:
        report = salvage(path, out)
        assert "commit before the last" in report.problems[0]
        assert [table.saved for table in report.tables] == [1, 1, 1]


def run(*arguments):
    return CliRunner().invoke(main, ["salvage", *map(str, arguments)], catch_exceptions=False)


def test_the_command(path):
    wreck = Wreck(path, name="[red]\x1b[2Jt")
    assert run(path, path.with_name("whole.ub")).exit_code == 0
    wreck.image[span(wreck.child(wreck.root))] = bytes(PAGE)
    path.write_bytes(wreck.image)
    result = run(path, wreck.out)
    assert result.exit_code == 1 and "\x1b" not in result.output
    assert f"of {len(wreck.rows)} rows saved" in result.stdout and "_unverified" in result.stdout
    report = json.loads(run(path, path.with_name("again.ub"), "--json").stdout)
    assert not report["complete"] and report["tables"][0]["name"] == wreck.name
    assert "ubtree salvage" in CliRunner().invoke(main, ["check", str(path)]).stderr


def test_the_command_replaces_nothing_and_leaves_nothing(wreck):
    result = run(wreck.path, wreck.path)
    assert result.exit_code == 1 and "already exists" in result.stderr
    assert wreck.path.read_bytes() == wreck.image
    assert run(wreck.path.with_name("missing.ub"), wreck.out).exit_code == 1
    wreck.image[100] ^= 1
    wreck.image[PAGE + 100] ^= 1
    wreck.path.write_bytes(wreck.image)
    assert "neither meta page" in run(wreck.path, wreck.out).stderr
    assert os.listdir(wreck.path.parent) == [wreck.path.name]
