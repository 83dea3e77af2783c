"""Damage in a file whose last commits lie in its log: what opening says, and what salvage saves."""

import errno
import os

import pytest

import ubtree
from faults import fuzz, log_damage, log_fuzz
from faults.damage import span
from faults.workload import PAGE, SCHEMA, SMALL, Workload, as_columns, contents
from format_reader import DATA, INDEX, OVERFLOW, File
from ubtree.recovery.salvage import salvage


def test_damaged_logs(tmp_path):
    tally = log_damage.run(100, 0, tmp_path, per_workload=25)
    wanted = [
        "right rows",
        "refused",
        "refused for a gap in the log",
        "commits lost with a warning",
    ]
    assert tally["files"] == 100 and [name for name in wanted if not tally[name]] == []


def test_fuzzed_logs(tmp_path):
    tally = fuzz.run(40, 0, tmp_path, per_workload=40, files=log_fuzz.FILES)
    assert min(tally["finished calls"], tally["refused calls"], tally["noticed by check"]) > 5


class Wreck:
    """The file as a kill would leave it. `states` has its rows after each commit."""

    def __init__(self, path):
        self.path, self.out, workload = path, path.with_name("out.ub"), Workload(3)
        workload.state = {"t": workload.rows(300)}
        with ubtree.open(path, **SMALL | {"cache_size": "1MiB"}) as db:
            rows = as_columns(workload.state["t"])
            db.create_table("t", rows, schema=SCHEMA, index=["x", "end"], node_capacity=10)
            self.states = {}
            while db.info().logged_commits < 12:
                is_long = db.info().logged_commits == 8
                step = workload.step(workload.insert_long if is_long else workload.insert)
                step.apply(db)
                self.states[db.info().commits] = step.after
            self.file = file = File(path)
        self.image, self.rows = bytearray(file.data), step.after["t"]

    def block(self, record):
        """The page of its first."""
        return self.file.meta.log_page + self.file.log.records[record].blocks[0]

    def base(self, ref):
        while ref in self.file.log.logged:
            ref = self.file.log.logged[ref].base
        return ref[0]

    def logged(self, page_type):
        """Those in use."""
        self.file.verify()
        newest = {ref[0]: ref for ref in self.file.log.logged if ref[0] in self.file.reached}
        return [ref for ref in newest.values() if self.rebuilt(ref)[4] == page_type]

    def base_of_an_index_page(self):
        """Of one that leads to logged pages. Others are rebuilt from zeros."""
        return min(base for base in map(self.base, self.logged(INDEX)) if base)

    def rebuilt(self, ref):
        return self.file.log.rebuild(ref, lambda base: self.file.data[span(base[0])], PAGE)

    def salvage(self):
        self.path.write_bytes(self.image)
        report = salvage(self.path, self.out)
        assert self.path.read_bytes() == self.image
        with ubtree.open(self.out) as db:
            assert db.check() == []
            return report, contents(db)


@pytest.fixture
def wreck(path):
    return Wreck(path)


def test_logged_commits_are_copied(wreck):
    assert wreck.logged(OVERFLOW)
    report, tables = wreck.salvage()
    assert report.complete and tables == {"t": wreck.rows}


def test_a_damaged_last_record_costs_its_commit_with_a_warning(wreck):
    wreck.image[wreck.block(-1) * PAGE + 99] ^= 1
    report, tables = wreck.salvage()
    assert not report.complete and tables == wreck.states[wreck.file.commits - 1]
    with pytest.warns(RuntimeWarning, match=f"page {wreck.block(-1)}: the log is damaged"):
        db = ubtree.open(wreck.path)
    with db:
        assert contents(db) == tables and db.check() == report.problems
        db["t"].delete({"id": 1})
        assert db.check() == []


@pytest.mark.parametrize("record", [0, 5, -2])
def test_an_earlier_record_is_an_error_and_salvage_saves_the_commits_before(wreck, record):
    wreck.image[span(wreck.block(record))] = bytes(PAGE)
    last = wreck.file.meta.generation + record % 12
    report, tables = wreck.salvage()
    assert tables == wreck.states[last] and f"after commit {last} are lost" in report.problems[0]
    with pytest.raises(ubtree.CorruptionError, match=f"after commit {last}") as caught:
        ubtree.open(wreck.path)
    assert caught.value.page == wreck.block(record)


def test_a_bad_sector_in_the_log(wreck, monkeypatch):
    bad, preadv = wreck.block(5) * PAGE, os.preadv

    def failing(descriptor, buffers, offset):
        if offset <= bad < offset + sum(map(len, buffers)):
            raise OSError(errno.EIO, "Input/output error")
        return preadv(descriptor, buffers, offset)

    monkeypatch.setattr(os, "preadv", failing)
    report, tables = wreck.salvage()
    assert not report.complete and tables == wreck.states[wreck.file.meta.generation + 5]


@pytest.mark.parametrize("slot", [0, 1])
def test_a_damaged_meta_page_costs_no_logged_commit(wreck, slot):
    wreck.image[span(slot)] = bytes(PAGE)
    assert wreck.salvage()[1] == {"t": wreck.rows}


def test_a_damaged_base_costs_the_rows_of_the_pages_that_are_rebuilt_from_it(wreck):
    leaves = wreck.logged(DATA)
    base = max(map(wreck.base, leaves))
    lost = sum(wreck.rebuilt(ref)[6] for ref in leaves if wreck.base(ref) == base)
    wreck.image[span(base)] = bytes(PAGE)
    report, tables = wreck.salvage()
    assert list(tables) == ["t"] and set(tables["t"]) < set(wreck.rows)
    assert len(wreck.rows) - len(tables["t"]) == lost
    assert report.tables[0].problems[0].startswith(f"page {base}:")


def test_the_remains_of_a_logged_index_page_lead_to_logged_children(wreck):
    wreck.image[wreck.base_of_an_index_page() * PAGE + PAGE - 1] ^= 1
    report, tables = wreck.salvage()
    assert report.tables[0].problems and tables == {"t": wreck.rows}


def test_logged_rows_below_a_lost_index_page_are_found_and_their_bases_left_out(wreck):
    wreck.image[span(wreck.base_of_an_index_page())] = bytes(PAGE)
    _, tables = wreck.salvage()
    assert tables["t_unverified"] and sorted(tables["t"] + tables["t_unverified"]) == wreck.rows


def test_tables_are_found_in_the_log_and_in_the_sound_pages_of_the_catalog(path):
    names = [f'{i:03}"}},"x":{{"definition":é{"n" * 50}' for i in range(60)]
    with ubtree.open(path, **SMALL) as db:
        with db.transaction():
            for i, name in enumerate(names):
                db.create_table(name, {"x": [i]}, index=["x"])
        while db.info().logged_commits < 2:
            db[names[0]].insert((0,))
        db.drop_table(names[-1])
        rows, file = len(db[names[0]]), File(path)
    image, first = bytearray(file.data), int.from_bytes(file.meta.catalog[:4], "little")
    gone = [name for name in names[1:] if f'"{name[:3]}\\"'.encode() in image[span(first)]]
    image[span(first)] = bytes(PAGE)
    path.write_bytes(image)
    report = salvage(path, path.with_name("out.ub"))
    assert not report.complete and "some may be missing" in report.problems[0]
    with ubtree.open(path.with_name("out.ub")) as db:
        # The entry that starts the next page may have lost the comma before it.
        assert db.tables() in [[names[0], *names[len(gone) + n : -1]] for n in (1, 2)]
        assert len(db[names[0]]) == rows and len(db.tables()) > 30 and db.check() == []
        assert all(db[name].query()["x"].tolist() == [int(name[:3])] for name in db.tables()[1:])
