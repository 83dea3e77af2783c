"""The life of a file: reopening, reading only, reusing and giving back pages, and copies."""

import os

import pytest

import ubtree
from support import assert_ids, points, take

DATA = points(30_000)


def create(db, kind, data=DATA, name="t"):
    return db.create_table(name, data, index=["x", "y"], kind=kind)


def test_rows_schema_and_options_come_from_the_file(db, path, kind):
    data = points(110)
    data["id"] = data["id"].astype("uint16")
    db.create_table("t", take(data, slice(100)), index=["y", "x"], kind=kind, unique=True)
    db.close()
    with ubtree.open(path) as again:
        again["t"].load(take(data, slice(100, None)))
    with ubtree.open(os.fsencode(path)) as again:
        table = again["t"]
        assert (table.index, table.kind, table.unique) == (("y", "x"), kind, True)
        assert table.schema == {"id": "uint16", "x": "float64", "y": "float64"}
        assert_ids(table, data, None)


def test_the_page_size_is_fixed_at_creation(path):
    ubtree.open(path, page_size=16384).close()
    with ubtree.open(path) as db:
        assert db.page_size == 16384


def test_a_catalog_of_many_tables_with_odd_names(db, path):
    names = [f'{"é/ " * 30}\1"{i}' for i in range(100)]
    with db.transaction():
        for i, name in enumerate(names):
            db.create_table(name, {"x": [i]}, index=["x"])
    db.drop_table(names[0])
    db.compact()
    with ubtree.open(path) as again:
        assert again.tables() == sorted(names[1:])
        assert [again[name].query()["x"][0] for name in names[1:]] == list(range(1, 100))


def test_a_read_only_file_in_a_read_only_folder_stays_untouched(db, path, kind):
    create(db, kind)
    db.close()
    before = path.read_bytes(), path.stat().st_mtime_ns, path.parent.stat().st_mtime_ns
    path.chmod(0o444)
    path.parent.chmod(0o555)
    try:
        with ubtree.open(path, readonly=True) as reader:
            table = reader["t"]
            assert_ids(table, DATA, {"x": (0.1, 0.2)})
            for write in (
                lambda: table.insert((0, 0.0, 0.0)),
                lambda: table.load(DATA),
                lambda: table.delete({}),
                lambda: table.update({}, {"x": 0}),
                lambda: create(reader, kind, name="u"),
                lambda: reader.drop_table("t"),
                table.reorganize,
                reader.compact,
            ):
                with pytest.raises(ubtree.ReadOnlyError):
                    write()
    finally:
        path.parent.chmod(0o755)
    assert (path.read_bytes(), path.stat().st_mtime_ns, path.parent.stat().st_mtime_ns) == before


def test_a_temporary_database_leaves_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with ubtree.open() as db:
        rows = create(db, "bub").query()
        assert (db.path, db.check()) == (None, [])
    assert os.listdir(tmp_path) == []
    assert sorted(rows["id"].tolist()) == list(range(30_000))


def test_rounds_of_load_and_delete_reuse_their_pages(db, path, kind):
    table, sizes = create(db, kind), []
    for _ in range(10):
        table.delete({})
        table.load(DATA)
        sizes.append(path.stat().st_size)
    assert max(sizes[5:]) <= 1.05 * max(sizes[:5])
    table.delete({})
    size = path.stat().st_size
    assert db.compact() == size - path.stat().st_size
    assert path.stat().st_size <= 20 * db.page_size


def test_an_idle_handle_keeps_its_snapshot_and_the_file_stops_growing(db, path, kind):
    data, sizes = points(2000), []
    table = create(db, kind, data)
    with ubtree.open(path, readonly=True) as idle:
        for step in range(200):
            table.update({"id": step % 20}, {"y": step / 200})
            sizes.append(path.stat().st_size)
        assert sizes[-1] <= sizes[100] + 8 * db.page_size
        assert_ids(idle["t"], data, {"y": (0.2, 0.7)})
        assert idle.check() == []


def test_compact_moves_what_lies_at_the_end(db, path, kind):
    create(db, kind, name="first")
    alone = path.stat().st_size
    create(db, kind, name="second")
    table = create(db, kind)
    db.drop_table("first")
    db.drop_table("second")
    before = path.stat().st_size  # a file of this size may have begun to shrink unasked
    assert db.compact() == max(0, before - path.stat().st_size)
    assert path.stat().st_size <= alone + 10 * db.page_size
    assert_ids(table, DATA, None)


def test_compact_spares_what_a_reader_needs(db, path, kind):
    create(db, kind)
    with ubtree.open(path, readonly=True) as reader:
        db.drop_table("t")
        db.compact()
        assert_ids(reader["t"], DATA, None)
    db.compact()
    assert path.stat().st_size <= 20 * db.page_size


def test_compact_is_no_part_of_a_transaction(db):
    with db.transaction(), pytest.raises(ubtree.Error, match="transaction"):
        db.compact()


def test_a_backup_is_the_last_commit_and_a_database_of_its_own(db, path, kind):
    table, copy = create(db, kind), path.with_name("copy.ub")
    table.delete({"id": (20_000, None)})
    with db.transaction():
        table.delete({})
        db.backup(copy)
    with ubtree.open(copy) as restored:
        assert_ids(restored["t"], take(DATA, slice(20_000)), None)
        restored["t"].load(take(DATA, slice(20_000, None)))
        assert_ids(restored["t"], DATA, None)
        assert restored.check() == []
    assert len(table) == 0


def test_a_backup_replaces_no_file(db, path):
    other = path.with_name("notes.txt")
    other.write_text("mine")
    for target in (path, other):
        with pytest.raises(FileExistsError):
            db.backup(target)
    with pytest.raises(FileNotFoundError):
        db.backup(path.with_name("missing") / "copy.ub")
    assert other.read_text() == "mine"
    assert sorted(os.listdir(path.parent)) == ["notes.txt", path.name]
