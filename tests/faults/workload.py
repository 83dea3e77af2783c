"""Seeded changes through the public API, each with the rows that it must leave behind."""

import math
import random
from collections.abc import Callable
from contextlib import suppress
from operator import itemgetter
from typing import NamedTuple

import ubtree
from support import KINDS

SCHEMA = {"id": "int64", "x": "int64", "end": "int64", "price": "float64"}
SCHEMA |= {"tag": "str", "note": "bytes"}
WORDS = [b"delivered", b"tomorrow", b"carefully", b"\0packed\0", b"returned", b"unopened"]
SPAN = 10_000
PAGE = 4096
SMALL = {"page_size": PAGE, "cache_size": 24 * PAGE, "direct_io": False}
"""A pool so small that transactions write pages long before they commit."""


class Step(NamedTuple):
    name: str
    apply: Callable
    after: dict
    """From table name to its rows in the order of their ids."""


class Undo(Exception):
    pass


def kind_for(seed):
    return KINDS[seed % len(KINDS)]


def is_zoned(seed):
    """Out of step with the kinds, so that each gets its turn."""
    return seed % 5 == 0


def index_for(kind, draw=None):
    """What this kind can index. A text dimension adds long keys and another kind of map."""
    if kind == "ri" or (draw and kind != "bitmap" and draw() < 0.3):
        return [ubtree.Extent("span", "x", "end")]
    return ["x", "tag"] if draw and kind != "rstar" and draw() < 0.4 else ["x", "end"]


def as_columns(rows):
    return {name: [row[place] for row in rows] for place, name in enumerate(SCHEMA)}


def rows_of(table, where=None):
    rows = table.query(where)
    return sorted(zip(*[rows[name].tolist() for name in SCHEMA], strict=True), key=itemgetter(0))


def contents(db):
    return {name: rows_of(db[name]) for name in db.tables()}


def within(rows, low, high):
    return [row for row in rows if low <= row[1] <= high]


def assert_whole(db, state):
    assert contents(db) == state, "the rows are not what they should be"
    assert_sound(db, state)


def assert_sound(db, state):
    for name, rows in state.items():
        assert rows_of(db[name], {"x": (3000, 4000)}) == within(rows, 3000, 4000)
        for row in rows[:1]:  # through the secondary index, if there is one
            assert rows_of(db[name], {"id": row[0]}) == [row]
    problems = db.check()
    assert not problems, problems


class Workload:
    """Makes steps one after the other. Each is one call or one transaction."""

    def __init__(self, seed, kind=None):
        self.random = random.Random(seed)
        self.kind = kind or kind_for(seed)
        self.state = {}
        self.indexed = set()
        self.next_id = 0

    def steps(self, count, zoned=False):
        """A table, then every sort of change in a shuffled order, again and again. With `zoned`
        a table with zone maps follows, and a transaction."""
        sorts = [self.load, self.insert, self.delete, self.update, self.transaction, self.compact]
        sorts += [self.create, self.drop, self.reorganize, self.refill, self.add_index]
        makers = [self.create]
        while len(makers) < count:
            makers += self.random.sample(sorts, len(sorts))
        last = [self.create_zoned, self.transaction] * zoned
        return [self.step(make) for make in makers[:count] + last]

    def small_step(self):
        """One that the log can take, as a rule. Some need several blocks."""
        sorts = [self.insert] * 6 + [self.delete_one, self.update_one, self.insert_long] * 2
        return self.step(self.random.choice([*sorts, self.some_changes, self.create_or_drop]))

    def step(self, make):
        apply = make()
        return Step(make.__name__, apply, dict(self.state))

    def rows(self, count):
        draw, rows = self.random, []
        for self.next_id in range(self.next_id + 1, self.next_id + 1 + count):  # noqa: B020
            x = draw.randrange(SPAN)
            lacks = draw.random() < 0.1 or x > 9000
            tag = None if lacks else f"{draw.choice('abé')}/{draw.randrange(9)}"
            end = x + draw.randrange(300)
            rows.append((self.next_id, x, end, self.price(x), tag, self.note(x)))
        return rows

    # What these two give goes with `x`, so that the pages of one table need every encoding.

    def price(self, x):
        draw = self.random
        if x < 2000:
            return draw.random()
        if x < 3000:
            return math.inf
        if x < 5000:
            return draw.choice([0.07, 19.99, 70_000.5])
        return draw.random() if draw.random() < 0.05 else draw.randrange(400) / 4

    def note(self, x):
        draw = self.random
        if draw.random() < 0.02:
            return draw.randbytes(draw.choice([1500, 5000, 9000]))
        if x < 1500:
            return draw.randbytes(draw.randrange(40))
        if x < 6500 and draw.random() < 0.85:
            return draw.choice(WORDS) * 9
        return b" ".join(draw.choices(WORDS, k=12))

    def table(self):
        return self.random.choice(sorted(self.state))

    def stretch(self):
        low = self.random.randrange(SPAN)
        return low, low + self.random.choice([50, 1000, 4000])

    def create(self, count=250):
        # Two long names push the catalog out of the meta page.
        name = f"t{self.next_id}" + self.random.choice(["", "n" * 900])
        rows = self.state[name] = self.rows(count)
        options = {
            "index": index_for(self.kind, self.random.random),
            "node_capacity": self.random.choice([None, 6, 12]),
        }
        return lambda db: db.create_table(
            name, as_columns(rows), schema=SCHEMA, kind=self.kind, **options
        )

    def create_zoned(self):
        """Large enough for zone maps, which `end` or `id` earns."""
        rows = self.state["zoned"] = self.rows(550)
        options = {"index": ["x"] if self.kind != "ri" else index_for("ri"), "node_capacity": 25}
        return lambda db: db.create_table(
            "zoned", as_columns(rows), schema=SCHEMA, kind=self.kind, **options
        )

    def create_long(self):
        """Of more than 4 MiB."""
        rows = [(*row[:-1], self.random.randbytes(900)) for row in self.rows(5000)]
        self.state["long"] = rows
        options = {"schema": SCHEMA, "index": index_for(self.kind), "kind": self.kind}
        return lambda db: db.create_table("long", as_columns(rows), **options)

    def create_or_drop(self):
        few = [name for name in sorted(self.state) if len(self.state[name]) < 50]
        if len(few) < 2 or len(self.state) == len(few):
            return self.create(3)
        del self.state[name := self.random.choice(few)]
        return lambda db: db.drop_table(name)

    def drop(self):
        if len(self.state) == 1:
            return self.insert()
        del self.state[name := self.table()]
        return lambda db: db.drop_table(name)

    def load(self):
        name, rows = self.table(), self.rows(self.random.choice([5, 40, 150]))
        method = self.random.choice(["auto", "incremental", "merge"])
        self.state[name] = self.state[name] + rows
        return lambda db: db[name].load(as_columns(rows), method=method)

    def insert(self):
        name, (row,) = self.table(), self.rows(1)
        self.state[name] = [*self.state[name], row]
        return lambda db: db[name].insert(row)

    def insert_long(self):
        name, (row,) = self.table(), self.rows(1)
        row = (*row[:-1], self.random.randbytes(self.random.choice([3000, 9000])))
        self.state[name] = [*self.state[name], row]
        return lambda db: db[name].insert(row)

    def delete_one(self):
        if not (rows := self.state[name := self.table()]):
            return self.insert()
        gone = self.random.choice(rows)
        self.state[name] = [row for row in rows if row is not gone]
        return lambda db: db[name].delete({"id": gone[0], "x": gone[1]})

    def update_one(self):
        if not (rows := self.state[name := self.table()]):
            return self.insert()
        old, note = self.random.choice(rows), self.random.randbytes(12)
        self.state[name] = [(*row[:-1], note) if row is old else row for row in rows]
        return lambda db: db[name].update({"id": old[0], "x": old[1]}, {"note": note})

    def some_changes(self):
        calls = [self.insert(), self.delete_one(), self.insert(), self.update_one()]

        def apply(db):
            with db.transaction():
                for call in calls:
                    call(db)

        return apply

    def delete(self):
        name, (low, high) = self.table(), self.stretch()
        self.state[name] = [row for row in self.state[name] if not low <= row[1] <= high]
        return lambda db: db[name].delete({"x": (low, high)})

    def update(self):
        name, (low, high), note = self.table(), self.stretch(), self.random.randbytes(12)
        self.state[name] = [
            (*row[:-1], note) if low <= row[1] <= high else row for row in self.state[name]
        ]
        return lambda db: db[name].update({"x": (low, high)}, {"note": note})

    def reorganize(self):
        name = self.table()
        return lambda db: db[name].reorganize()

    def add_index(self):
        name = self.table()
        if name in self.indexed:
            return self.insert()
        self.indexed.add(name)
        return lambda db: db[name].create_index(["id"])

    def compact(self):
        return lambda db: db.compact()

    def refill(self):
        name, rows = self.table(), self.rows(200)
        self.state[name] = rows

        def apply(db):
            with db.transaction():
                db[name].delete({})
                db[name].load(as_columns(rows))

        return apply

    def transaction(self):
        """Several calls, with a scan left open across them and a nested block that is undone."""
        first, name = self.delete(), self.table()
        scanned = len(self.state[name])
        before = dict(self.state)
        undone = [self.load(), self.delete()]
        self.state = before
        rest = [self.insert() for _ in range(6)] + [self.load(), self.update()]

        def apply(db):
            with db.transaction():
                first(db)
                with db[name].scan(columns=["id"]) as scan:
                    with suppress(Undo), db.transaction():
                        for call in undone:
                            call(db)
                        raise Undo
                    for call in rest:
                        call(db)
                    assert sum(map(len, scan)) == scanned

        return apply
