"""A table's life: random changes of its rows and columns, with rollbacks, reopenings and crashes.

After each step the file must agree with a model of plain dicts, which knows nothing of the engine.
"""

import math
import random
import threading
import warnings
from collections import Counter
from contextlib import suppress
from copy import copy
from datetime import date, datetime
from decimal import Decimal
from unittest.mock import patch

import format_reader
import ubtree
from faults import watchdog
from faults.disk import Recorder, Track, after_kill, after_power_cut, moments_of
from faults.systems import installed
from faults.workload import SMALL, Undo, kind_for
from support import KINDS, assert_answers, bag, columns_of, is_missing, select
from ubtree.catalog.internal_tables import shadow_name
from ubtree.write import upkeep

STEPS = 60
WORDS = ["", "ash", "birch", "cedar", "größe", "north-north-west", "a\0b"]


def some_text(draw):
    share = draw.random()
    if share < 0.015:  # for overflow pages
        return draw.choice(WORDS[1:]) * draw.randint(150, 1500)
    return draw.choice(WORDS) if share < 0.7 else f"https://example.org/{draw.getrandbits(24)}"


VALUES = {
    "int8": lambda draw: draw.randint(-128, 127),
    "int64": lambda draw: draw.choice([draw.randint(-99, 99), draw.randint(-(2**63), 2**63 - 1)]),
    "uint64": lambda draw: draw.choice([0, 7, 2**64 - 1]),
    "float32": lambda draw: draw.choice([-0.0, math.nan, -math.inf, draw.randint(-99, 99) / 4]),
    "float64": lambda draw: draw.choice([math.nan, -2.5, draw.random(), draw.randint(0, 99) / 10]),
    "bool": lambda draw: draw.random() < 0.5,
    "date": lambda draw: date(draw.randint(1960, 2030), 1, 2),
    "timestamp[us]": lambda draw: datetime(2020, 1, 1, draw.randrange(24)),
    "decimal(9,2)": lambda draw: Decimal(draw.randint(-999, 999)).scaleb(-2),
    "str": some_text,
    "bytes": lambda draw: some_text(draw).encode(),
}
# From one type to another, with what becomes of a value. A `ValueError` means that it is refused.
CASTS = {
    "int8": [("int64", int), ("str", str), ("float64", float)],
    "int64": [("str", str), ("int8", lambda number: range(-128, 128).index(number) - 128)],
    "float32": [("float64", float)],
    "bool": [("int8", int)],
    "date": [("str", date.isoformat)],
    "str": [("bytes", str.encode), ("int64", int)],
    "bytes": [("str", bytes.decode)],
}


class Model:
    """One table. Its first three columns, under any names, are an id and the ends of an interval.

    No step changes the dicts and lists in place, so a shallow copy is a snapshot.
    """

    def __init__(self, kind, index):
        self.name, self.kind, self.index = "t", kind, index
        self.schema = {"id": "int64", "x": "int64", "end": "int64"}
        self.defaults, self.secondaries, self.rows = {}, {}, []

    def indexed(self):
        ends = list(self.schema)[1:3] if self.index == ("span",) else self.index
        return {*ends, *(name for names in self.secondaries for name in names)}

    def as_found(self):
        described = self.kind, self.index, [*self.schema.items()], self.secondaries
        return {self.name: (*described, repr(self.defaults), bag(self.rows))}


def found_in(db):
    return {
        name: (t.kind, t.index, [*t.schema.items()], t.indexes, repr(t.defaults), bag(t.query()))
        for name in db
        for t in [db[name]]
    }


class Life:
    def __init__(self, seed, folder):
        self.draw, self.kind, self.path = random.Random(seed), kind_for(seed), folder / "life.ub"
        self.tally, self.ids, self.db = Counter(), iter(range(10**9)), None
        self.drift = self.draw.choice([0, 100])  # which outdates the key maps
        self.path.unlink(missing_ok=True)
        self.open()
        draw, self.model = self.draw, Model(self.kind, ())
        for name in draw.sample("abcd", draw.choice([0, 2, 4])):
            self.model.schema[name] = kind = draw.choice(list(VALUES))
            if draw.random() < 0.3:
                self.model.defaults[name] = self.value(kind)
        self.db.create_table(
            "t",
            schema=self.model.schema,
            defaults=self.model.defaults,
            compress=draw.random() < 0.7,
            node_capacity=draw.choice([None, None, 5, 40]),
            **self.clustering(self.kind),
        )
        self.load(draw.choice([30, 150, 300, 1000]))

    def open(self):
        self.db = ubtree.open(self.path, **SMALL, prefetch=False)

    @property
    def table(self):
        return self.db[self.model.name]

    def value(self, kind):
        return None if self.draw.random() < 0.15 else VALUES[kind](self.draw)

    def row(self):
        """As it is given, without some columns that have defaults, and as it is stored."""
        number = next(self.ids)
        x = self.draw.randrange(5000) + self.drift * number
        values = [number, x, x + self.draw.randrange(40)]
        values += map(self.value, list(self.model.schema.values())[3:])
        row = dict(zip(self.model.schema, values, strict=True))
        left_out = {n: v for n, v in self.model.defaults.items() if self.draw.random() < 0.3}
        return {n: v for n, v in row.items() if n not in left_out}, row | left_out

    def where(self):
        draw, (key, x, *_), rows = self.draw, self.model.schema, self.model.rows
        if not rows or draw.random() < 0.25:
            return {x: (low := draw.choice(rows)[x] if rows else 0, low + draw.choice([20, 400]))}
        name = draw.choice([key, *self.model.schema])
        value = draw.choice(rows)[name]
        if is_missing(value):
            return {name: None}
        return {name: draw.choice([value, value, [value, None], (value, None)])}

    def free_column(self):
        return self.draw.choice(list(self.model.schema)[3:] or [None])

    def free_name(self):
        """Often that of a column that was dropped."""
        return self.draw.choice([n for n in "abcdefghijklm" if n not in self.model.schema])

    def refused(self, call, *arguments):
        with suppress(ValueError):
            call(*arguments)
            raise AssertionError(f"{call.__name__}{arguments} was not refused")
        self.tally["refusals"] += 1

    def clustering(self, kind):
        _, x, end, *others = self.model.schema
        index = [x, *self.draw.sample([end, *others], self.draw.randint(0, 1))]
        if kind == "ri" or (kind != "bitmap" and self.draw.random() < 0.2):
            index = [ubtree.Extent("span", x, end)]
        self.model.kind = kind
        self.model.index = tuple(getattr(entry, "name", entry) for entry in index)
        return {"kind": kind, "index": index}

    # The steps. Each changes the file and the model alike.

    def insert(self):
        for _ in range(self.draw.choice([1, 1, 3])):
            given, row = self.row()
            self.table.insert(given)
            self.model.rows = [*self.model.rows, row]

    def load(self, count=None):
        given, rows = zip(*[self.row() for _ in range(count or self.draw.choice([8, 40, 150]))])  # noqa: B905
        data = list(given) if self.draw.random() < 0.5 else columns_of(rows, self.model.schema)
        self.table.load(data, method=self.draw.choice(["auto", "auto", "incremental", "merge"]))
        self.model.rows = [*self.model.rows, *rows]

    def delete(self):
        where = self.where()
        gone = {id(row) for row in select(self.model.rows, where)}
        if len(gone) < len(self.model.rows) / 3 or self.draw.random() < 0.1:
            assert self.table.delete(where) == len(gone)
            self.model.rows = [row for row in self.model.rows if id(row) not in gone]

    def update(self):
        if (name := self.free_column()) is not None:
            values, where = {name: self.value(self.model.schema[name])}, self.where()
            hit = {id(row) for row in select(self.model.rows, where)}
            if len(hit) * len(repr(values)) < 200_000:
                assert self.table.update(where, values) == len(hit)
                self.model.rows = [r | values if id(r) in hit else r for r in self.model.rows]

    def update_by_function(self):
        """Each row gets the value of another column of its type, or its own again."""
        if (name := self.free_column()) is not None:
            schema, where = self.model.schema, self.where()
            source = self.draw.choice([other for other in schema if schema[other] == schema[name]])
            hit = {id(row) for row in select(self.model.rows, where)}
            count = self.table.update(where, {name: lambda rows: [row[source] for row in rows]})
            assert count == len(hit)
            self.model.rows = [
                r | {name: r[source]} if id(r) in hit else r for r in self.model.rows
            ]

    def upsert(self):
        key = next(iter(self.model.schema))
        if self.model.rows and (key,) in self.model.secondaries:
            old, (given, row) = self.draw.choice(self.model.rows), self.row()
            kept = {name: old[name] for name in list(old)[: self.draw.choice([1, 3])]}
            self.table.upsert(given | kept, on=key)
            self.model.rows = [row | kept if each is old else each for each in self.model.rows]

    def add_column(self):
        model, kind = self.model, self.draw.choice([*VALUES, "str", "str"])
        if len(model.schema) < 12:
            name, default = self.free_name(), self.value(kind)
            if kind == "str" and len(model.rows) < 400 and self.draw.random() < 0.3:
                default = "long" * self.draw.randint(100, 270)  # rows come to fill most of a page
            self.table.add_column(name, kind, default=default)
            model.schema = model.schema | {name: kind}
            model.defaults = model.defaults | {name: default}
            model.rows = [row | {name: default} for row in model.rows]

    def drop_column(self):
        if (name := self.free_column()) in self.model.indexed():
            self.refused(self.table.drop_column, name)
        elif name is not None:
            self.table.drop_column(name)
            self.map_columns(lambda row: {n: v for n, v in row.items() if n != name})

    def map_columns(self, change):
        model = self.model
        model.schema, model.defaults = change(model.schema), change(model.defaults)
        model.rows = list(map(change, model.rows))

    def rename_column(self):
        model, old, new = self.model, self.draw.choice(list(self.model.schema)), self.free_name()

        def renamed(names):
            return tuple(new if name == old else name for name in names)

        self.table.rename_column(old, new)
        self.map_columns(lambda row: dict(zip(renamed(row), row.values(), strict=True)))
        model.index = renamed(model.index)
        model.secondaries = {renamed(names): one for names, one in model.secondaries.items()}

    def cast_column(self):
        model, name = self.model, self.free_column()
        if model.schema.get(name) not in CASTS:
            return
        kind, convert = self.draw.choice(CASTS[model.schema[name]])

        def cast(row):
            return row if row.get(name) is None else row | {name: convert(row[name])}

        try:
            defaults, rows = cast(model.defaults), list(map(cast, model.rows))
        except ValueError:
            self.refused(self.table.cast_column, name, kind)
        else:
            self.table.cast_column(name, kind)
            model.schema, model.defaults, model.rows = model.schema | {name: kind}, defaults, rows

    def rename_table(self):
        self.db.rename_table(self.model.name, name := "tu"[self.model.name == "t"])
        self.model.name = name

    def toggle_index(self):
        key = next(iter(self.model.schema))
        names = (self.draw.choice([key, key, key, *self.model.schema]),)
        known = self.model.secondaries
        if names not in known:
            self.table.create_index(names, unique=names == (key,))
            self.model.secondaries = known | {names: names == (key,)}
        elif names != (key,) or self.draw.random() < 0.2:
            self.table.drop_index(names)
            self.model.secondaries = {n: one for n, one in known.items() if n != names}

    def reorganize(self):
        share = self.draw.random()
        if share < 0.4:
            self.table.reorganize(self.where())
        elif share < 0.7:
            self.table.reorganize(compress=self.draw.choice([None, True, False]))
        else:
            self.table.reorganize(**self.clustering(self.draw.choice([self.kind] * 9 + KINDS)))

    def transaction(self):
        before = copy(self.model)
        try:
            with self.db.transaction():
                for _ in range(self.draw.randint(2, 5)):
                    self.change()
                self.compare()
                if self.draw.random() < 0.3:
                    raise Undo
        except Undo:
            self.model = before

    def scan_across_changes(self):
        rows = self.model.rows
        with self.table.scan() as scan:
            self.change()
            self.change()
            assert bag(row for batch in scan for row in batch) == bag(rows)

    CHANGES = (
        *[insert, delete, update] * 5,
        *[load, upsert, update_by_function, add_column, drop_column, transaction] * 3,
        *[rename_column, cast_column, rename_table, toggle_index, toggle_index, reorganize],
    )

    def change(self, choices=CHANGES):
        step = self.draw.choice(choices)
        self.tally[step.__name__.replace("_", " ")] += 1
        step(self)

    # What happens between transactions.

    def read_beside_changes(self):
        before = self.model.as_found()
        with ubtree.open(self.path, readonly=True) as other:
            self.change()
            self.change()
            assert found_in(other) == before
            other.refresh()
            assert found_in(other) == self.model.as_found()

    def scan_in_transaction(self):
        with self.db.transaction():
            self.change()
            rows = self.model.rows
            with self.table.scan() as scan:
                self.add_column()
                self.drop_column()
                self.insert()
                assert bag(row for batch in scan for row in batch) == bag(rows)

    def reopen(self):
        self.db.close()
        self.open()

    def compact(self):
        self.db.compact()

    def crash(self):
        """Go on from what a power cut or a kill leaves at some moment of the next commits."""
        self.db.close()
        with installed(Recorder()) as recorder:
            track = recorder.track = Track(self.path, self.path.read_bytes(), copy(self.model))
            recorder.calls[threading.get_ident()] = call = "commits", 0
            self.open()
            track.add("return", call)
            for _ in range(self.draw.choice([1, 3, 12])):
                track.states.append(after := copy(self.model))
                with self.db.transaction():
                    self.change()
                    vars(after).update(vars(self.model))
                track.durable = track.returned = len(track.states) - 1
                track.add("return", call)
            recorder.dead = True
            self.db.close()
        moment = self.draw.choice(moments_of(track))
        self.path.write_bytes(self.draw.choice([after_power_cut, after_kill])(moment, self.draw))
        self.open()
        found = found_in(self.db)
        survivors = [model for model in moment.event.states if model.as_found() == found]
        assert survivors, "a commit is lost or half applied"
        self.model = copy(survivors[0])
        self.insert()  # its commit takes the place of whatever is torn

    BETWEEN = (
        scan_across_changes,
        scan_in_transaction,
        read_beside_changes,
        reopen,
        compact,
        crash,
    )

    def compare(self):
        for _ in range(2):
            assert_answers(self.table, self.model.rows, self.where())

    def verify(self):
        assert found_in(self.db) == self.model.as_found()
        assert self.db.check() == []
        name, rows = self.draw.choice(list(self.model.schema)), self.model.rows
        groups = self.table.aggregate(by=name, rows="count")
        sizes = Counter(None if is_missing(row[name]) else row[name] for row in rows)
        assert sorted(groups["rows"].tolist()) == sorted(sizes.values())

    def live(self, steps):
        for step in range(1, steps + 1):
            self.change(self.BETWEEN if self.draw.random() < 0.15 else self.CHANGES)
            self.compare()
            with self.db._session as catalog:
                self.tally["steps beside a shadow"] += (
                    shadow_name(self.model.name) in catalog.tables
                )
            if step % 6 == 0:
                self.verify()
            if step % 30 == 0 or step == steps:
                file = format_reader.File(self.path)
                file.verify()
                self.tally["outdated pages"] += file.seen["outdated page"]


def live(seed, folder, steps=STEPS):
    # With such small steps, even these tables are clustered anew over several commits.
    small_steps = patch.multiple(upkeep, STEP_BYTES=2 * SMALL["page_size"], STEP_SHARE=0)
    with watchdog(f"seed {seed}"), small_steps, warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", ".*may be lost", RuntimeWarning)
        life = Life(seed, folder)
        try:
            life.live(steps)
        finally:
            life.db.close()
    return life.tally


def run(count, seed, folder):
    return sum((live(each, folder) for each in range(seed, seed + count)), Counter(lives=count))
