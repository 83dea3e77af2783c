"""Long values share overflow pages, which are freed with the last of their values."""

from random import Random

import pytest

import ubtree
from format_reader import File
from support import across_kinds, seeds

SCHEMA = {"id": "int64", "blob": "bytes"}


def stored(table):
    rows = table.query()
    return dict(zip(rows["id"].tolist(), rows["blob"].tolist(), strict=True))


def overhead(db, table, blobs):
    info = table.info()
    pages = info.overflow_pages + info.data_pages
    return pages * db.info().page_size / sum(map(len, blobs.values()))


@pytest.mark.parametrize("size", [2100, 2800, 4100, 8200, 16_400])
def test_loaded_values_take_little_more_than_their_size(db, size):
    random = Random(size)
    blobs = {i: random.randbytes(size) for i in range(150)}
    table = db.create_table("t", {"id": list(blobs), "blob": list(blobs.values())}, index=["id"])
    assert stored(table) == blobs and overhead(db, table, blobs) < 1.2


def test_values_that_come_singly_or_lose_their_neighbours_are_gathered(db, kind):
    random = Random(0)
    blobs = {i: random.randbytes(2100) for i in random.sample(range(200), 200)}
    table = db.create_table("t", schema=SCHEMA, index=["id"], kind=kind)
    with db.transaction():
        for row in blobs.items():
            table.insert(row)
    assert stored(table) == blobs and overhead(db, table, blobs) < 1.4
    table.delete({"id": [i for i in blobs if i % 4]})
    blobs = {i: blob for i, blob in blobs.items() if not i % 4}
    assert stored(table) == blobs and overhead(db, table, blobs) < 2


@across_kinds("seed", seeds(4), every=3)
def test_random_changes_by_two_handles(path, kind, seed):
    def blob():
        return random.randbytes(random.choice([5, 1100, 2032, 4064, random.randrange(900, 9000)]))

    def change(table):
        low = random.randrange(300)
        ids, choice = range(low, low + random.choice([1, 3, 30])), random.randrange(4)
        if choice == 0:
            table.delete({"id": list(ids[::2])})
            return {i: value for i, value in blobs.items() if i not in ids[::2]}
        new = {i: blob() for i in ids if choice > 1 or i in blobs}
        if choice == 1:
            table.update({"id": ids}, {"blob": lambda rows: [new[i] for i in rows["id"]]})
        else:
            table.upsert(list(new.items()))
        return blobs | new

    random, blobs = Random(seed), {}
    with ubtree.open(path, page_size=4096, sync="normal") as db, ubtree.open(path) as other:
        db.create_table("t", schema=SCHEMA, index=["id"], kind=kind, unique=True)
        for step in range(90):
            handle = other if step % 7 > 4 else db
            handle.refresh()
            with handle.transaction():
                blobs = change(handle["t"])
                if step % 5 == 0:
                    with pytest.raises(KeyError), handle.transaction():
                        change(handle["t"])
                        handle["t"].delete({"id": (0, 150)})
                        raise KeyError
            if step % 30 == 29:
                assert stored(handle["t"]) == blobs and handle.check() == []
                (file := File(path)).verify()
                assert file.seen["shared"]
            if step == 50:
                handle.compact()
        db.refresh()
        db["t"].delete({"id": (0, None)})
        assert db["t"].info().overflow_pages == 0 and db.check() == []


def test_conditions_and_indexes_read_values_that_start_inside_a_page(db):
    texts = [f"{i:03}" * 700 + "end" for i in range(60)]
    table = db.create_table("t", {"id": range(60), "text": texts}, index=["id"])
    for _ in range(2):
        assert [table.query({"text": text})["id"].tolist() for text in texts] == [
            [i] for i in range(60)
        ]
        assert table.count({"text": (texts[10][:-1], texts[20][:-1])}) == 10
        if not table.indexes:
            table.create_index("text", unique=True)
