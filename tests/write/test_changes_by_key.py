"""Random inserts, upserts, updates and deletes by unique keys, against a list of dicts."""

from datetime import datetime, timedelta
from random import Random

import pytest
import shapely

import ubtree
from format_reader import File
from support import across_kinds, assert_answers, assert_rows, is_missing, random_value, seeds
from support import select as scan
from ubtree import Dimension, Extent
from ubtree.write import few_rows, upserts

SCHEMA = {
    "id": "int64",
    "code": "str",
    "x": "float64",
    "y": "int32",
    "at": "timestamp[us]",
    "note": "str",
    "blob": "bytes",
}
LAYOUTS = [
    # The table's index, whether that is unique, its unique secondary indexes, and its other ones.
    (["x", "y"], False, [["id"]], []),
    (["id"], True, [], []),
    (["y"], False, [["id"], ["code"]], [["note"]]),
    (["code", "y"], True, [["id"]], [["at", "x"]]),
    (["note", "at"], False, [["y", "code"]], [["x"]]),
    (["x", "id"], True, [], [["y"], ["blob"]]),
    (["y"], False, [["code"]], []),
]
WORDS = ["north", "south", "gate", "depot", "late", "on time", "é", ""]


class Abandon(Exception):
    pass


def usual_value(random, name):
    """These suit the encodings, so that pages are packed and most new values have a code."""
    number = random.randrange(5000)
    match name:
        case "id":
            return number
        case "code":
            return f"vehicle-{number}"
        case "x":
            return number / random.choice([100] * 9 + [97])
        case "y" | "low" | "high":
            return number % random.choice([3, 3, 50])
        case "at":
            return datetime(2024, 1, 1) + timedelta(minutes=number)
        case "note":
            return random.choice(WORDS)
    return " ".join(random.choices(WORDS, k=random.randrange(5))).encode()


class Trial:
    """The model is a list of rows, which is replaced and never changed."""

    def __init__(self, db, random, schema, index, unique, keys, others, **options):
        self.db, self.random, self.schema = db, random, schema
        self.comparable = [name for name in schema if schema[name] != "geometry"]
        self.bursts, self.now = random.random() < 0.6, datetime(2024, 1, 1)
        self.odd_share = random.choice([0, 0.01, 0.3])
        self.missing_share = random.choice([0, 0.01, 0.2])
        own = ["low", "high"] if isinstance(index[0], Extent) else index
        self.keys = [own] * unique + keys
        self.on = [None] * unique + keys
        self.required = {name for key in self.keys for name in key}
        self.table = db.create_table("t", schema=schema, index=index, unique=unique, **options)
        self.rows, self.scans = [], []
        for columns in keys + others:
            self.table.create_index(columns, unique=columns in keys)
        for _ in range(random.choice([3, 60, 150]) if options.get("node_capacity") else 900):
            self.rows.append(self.new_row())
        for key in self.keys:
            self.rows = list(self.by_key(self.rows, key).values())
        self.table.load(self.rows)

    def value(self, name):
        random = self.random
        if name not in self.required and random.random() < self.missing_share:
            return random_value(random, self.schema[name], missing=1)
        if self.schema[name] == "geometry":
            point = shapely.Point(usual_value(random, "x"), usual_value(random, "x"))
            is_odd = random.random() < self.odd_share
            return point.buffer(random.choice([0, 3]), random.choice([1, 40])) if is_odd else point
        if name == "at" and self.bursts:
            self.now += timedelta(microseconds=random.randrange(10**6) * (random.random() < 0.1))
            return self.now
        if random.random() < self.odd_share:
            return random_value(random, self.schema[name])
        return usual_value(random, name)

    def new_row(self, like=None, keeping=()):
        kept = self.random.choice([0, 0.5, 0.9]) if like else 0
        row = {
            name: like[name] if name in keeping or self.random.random() < kept else self.value(name)
            for name in self.schema
        }
        if None not in (ends := (row.get("low"), row.get("high"))):
            row["low"], row["high"] = sorted(ends)
        return row

    def known_row(self):
        """Now and then one that is not there."""
        if self.rows and self.random.random() < 0.85:
            return self.random.choice(self.rows)
        return self.new_row()

    @staticmethod
    def by_key(rows, key):
        return {tuple([row[name] for name in key]): row for row in rows}

    def change(self, rows, call, result=None):
        """The call leads to `rows`, unless a unique index must refuse it."""
        if any(len(self.by_key(rows, key)) < len(rows) for key in self.keys):
            with pytest.raises(ubtree.DuplicateKeyError):
                call()
        else:
            assert call() == result
            self.rows = rows
        assert len(self.table) == len(self.rows)

    def spelled(self, rows):
        form = self.random.randrange(3)
        if form == 0:
            rows = [tuple(row.values()) for row in rows]
        return rows[0] if len(rows) == 1 and form < 2 else rows

    def insert(self):
        rows = [self.new_row() for _ in range(self.random.choice([1, 1, 1, 3]))]
        self.change(self.rows + rows, lambda: self.table.insert(self.spelled(rows)))

    def upsert(self):
        key, on = self.random.choice(list(zip(self.keys, self.on, strict=True)))
        likes = [self.known_row() for _ in range(self.random.choice([1, 1, 1, 1, 4, 30]))]
        likes += self.random.choices(likes, k=len(likes) // 3)
        # With all keys kept, a long list is not bound to break one of them.
        kept = self.required if self.random.random() < 0.7 else key
        rows = [self.new_row(like, kept) for like in likes]
        after = list(self.by_key(self.rows + rows, key).values())
        data = iter(rows) if len(rows) > 1 and self.random.random() < 0.3 else self.spelled(rows)
        self.change(after, lambda: self.table.upsert(data, on=on))

    def where(self):
        row = self.known_row()
        where = {name: row[name] for name in self.random.choice(self.keys)}
        if self.random.random() < 0.2:
            name, other = self.random.choice(self.comparable), self.known_row()
            value = self.random.choice([row, other])[name]
            where[name] = None if is_missing(value) else value
        return where

    def update(self):
        where = self.where()
        found = scan(self.rows, where)
        new = self.new_row(found[0] if found else None)
        names = self.random.sample(list(self.schema), self.random.randint(1, 3))
        if {"low", "high"} & set(names):
            names += ["low", "high"]
        values = {name: new[name] for name in names}
        after = [row | values if found and row is found[0] else row for row in self.rows]
        self.change(after, lambda: self.table.update(where, values), len(found))

    def delete(self):
        for _ in range(self.random.choice([1, 1, 1, 6])):
            where = self.where()
            found = scan(self.rows, where)
            after = [row for row in self.rows if not found or row is not found[0]]
            self.change(after, lambda where=where: self.table.delete(where), len(found))

    def query(self):
        row, name = self.known_row(), self.random.choice(self.comparable)
        assert_answers(self.table, self.rows, {name: None if is_missing(row[name]) else row[name]})

    def open_scan(self):
        self.scans.append((self.table.scan(), self.rows))

    def run(self, transactions, steps):
        calls = [self.insert, self.upsert, self.update, self.delete, self.query, self.open_scan]
        for _ in range(transactions):
            before = self.rows
            try:
                with self.db.transaction():
                    for call in self.random.choices(calls, [4, 6, 8, 3, 1, 0.3], k=steps):
                        call()
                    while self.scans:
                        batches, expected = self.scans.pop()
                        assert_rows((row for batch in batches for row in batch), expected)
                    if self.random.random() < 0.2:
                        raise Abandon
            except Abandon:
                self.rows = before
            self.random.choice(calls[:4])()
            assert self.db.check() == []
            assert_rows(self.table.query(), self.rows)
        file = File(self.db.path)
        file.verify()
        if "geometry" not in self.schema.values():
            assert_rows(file.rows("t"), self.rows)


@pytest.fixture
def setting(path, monkeypatch, seed):
    """A database and a source of chance. In some trials, even a few rows make a bulk upsert."""
    random = Random(seed)
    if random.random() < 0.5:
        monkeypatch.setattr(few_rows, "MOST_UPSERTS", 2)
        monkeypatch.setattr(upserts, "KEYS_IN_A_QUERY", random.choice([3, 1024]))
    with ubtree.open(path, page_size=4096, cache_size=random.choice([0, "8MiB", "8MiB"])) as db:
        yield db, random


def page_options(random):
    capacity = random.choice([2, 4, 9, 40, None, None, None])
    return {"node_capacity": capacity, "compress": random.random() < 0.7}


@across_kinds("seed", seeds(len(LAYOUTS)), 3)
def test_changes_by_key(setting, kind, seed):
    db, random = setting
    layout = LAYOUTS[seed % len(LAYOUTS)]
    Trial(db, random, SCHEMA, *layout, kind=kind, **page_options(random)).run(3, 35)


@pytest.mark.parametrize("seed", seeds(6))
def test_changes_by_key_of_intervals(setting, seed):
    db, random = setting
    schema = {"id": "int64", "low": "int32", "high": "int32", "note": "str"}
    form = [
        {"kind": "ri"},
        {"kind": "bub", "transform": "midpoint", "constrict": True},
        {"kind": "rstar"},
    ][seed % 3]
    layout = [Extent("span", "low", "high")], seed % 2 == 0, [["id"]], []
    Trial(db, random, schema, *layout, **form, **page_options(random)).run(3, 35)


@across_kinds("seed", seeds(2), 3)
def test_changes_by_key_of_geometries(setting, kind, seed):
    db, random = setting
    schema = {"id": "int64", "shape": "geometry", "note": "str"}
    layout = [Dimension("shape", tiles=random.choice([0, 64]))], False, [["id"]], []
    trial = Trial(db, random, schema, *layout, kind=kind, **page_options(random))
    trial.run(3, 25)
    window = shapely.box(10, 10, 30, 30)
    inside = [row for row in trial.rows if shapely.intersects(row["shape"], window)]
    assert_rows(trial.table.query({"shape": window}), inside)
