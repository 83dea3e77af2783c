"""The B+-tree beside LMDB, on keys of one column."""

from __future__ import annotations

from collections.abc import Generator
from contextlib import ExitStack, closing
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

import ubtree
from ubtree.columns.optional import require
from ubtree_tools.bench.contestants.base import CACHE_BYTES
from ubtree_tools.bench.runner import Run, timed

_KEYS = 1_000_000
_GETS = 200_000
_RANGES = 200
_RANGE_KEYS = 1000
_TURNS = 5
_MEASURES = {
    "put": 1,
    "get": _TURNS,
    f"range of {_RANGE_KEYS:,} keys": _TURNS,
}


class _Work:
    """Keys in random order, each with its place as its value."""

    def __init__(self, run: Run) -> None:
        random, count = run.random(), run.scaled(_KEYS, 2000)
        self.keys = random.choice(2**62, count, replace=False)
        self.asked = random.integers(count, size=run.scaled(_GETS))
        order = np.argsort(self.keys)
        starts = random.integers(count - _RANGE_KEYS, size=_RANGES)
        self.ranges = [order[start : start + _RANGE_KEYS] for start in starts]

    def verify(self, run: Run, name: str, got: list[int], ranges: list[Any]) -> None:
        pairs = zip(ranges, self.ranges, strict=True)
        if got != self.asked.tolist() or not all(
            np.array_equal(np.sort(found), np.sort(expected)) for found, expected in pairs
        ):
            run.report.mismatches.append(f"{name} returns other values than were put")


def keys(run: Run) -> None:
    """Put, get and scan random keys in a B+-tree, beside LMDB."""
    work = _Work(run)
    run.report.note(
        f"{len(work.keys):,} int64 keys with an int64 value, put one by one in one transaction. "
        "LMDB is given and returns bytes, whose conversion is not timed."
    )
    contestants = {
        "btree": _ubtree(run, work, direct_io=None),
        "LMDB": _lmdb(run, work),
        "btree, OS cache": _ubtree(run, work, direct_io=False),
    }
    with ExitStack() as stack:
        for figures in contestants.values():
            stack.enter_context(closing(figures))
        for measure, turns in _MEASURES.items():  # so that a slow second touches all alike
            run.step(measure)
            times = [[next(figures) for figures in contestants.values()] for _ in range(turns)]
            medians = dict(zip(contestants, np.median(times, axis=0).tolist(), strict=True))
            run.report.compare(measure, "seconds", medians)


def _ubtree(run: Run, work: _Work, direct_io: bool | None) -> Generator[float]:
    rows = list(zip(work.keys.tolist(), range(len(work.keys)), strict=True))
    asked = work.keys[work.asked].tolist()
    ranges = [{"key": tuple(work.keys[places[[0, -1]]].tolist())} for places in work.ranges]
    path = run.folder / f"keys-{direct_io}.ub"
    with ubtree.open(path, cache_size=CACHE_BYTES, direct_io=direct_io) as db:
        schema = {"key": "int64", "value": "int64"}
        table = db.create_table("t", schema=schema, index=["key"], kind="btree", unique=True)

        def put_all() -> None:
            insert = table.insert
            with db.transaction():
                for row in rows:
                    insert(row)

        def scan(where: Any) -> Any:
            return table.query(where, columns=("value",))["value"]

        yield timed(put_all) / len(rows)
        got = [(table.get(key) or {}).get("value", -1) for key in asked]
        work.verify(run, "ubtree", got, list(map(scan, ranges)))
        yield from (run.time_briefly(table.get, asked) for _ in range(_TURNS))
        yield from (run.time_briefly(scan, ranges) for _ in range(_TURNS))


def encoded(numbers: NDArray[Any]) -> list[bytes]:
    """As LMDB takes them: bytes that sort as the numbers do."""
    return [number.to_bytes(8, "big") for number in numbers.tolist()]


def _lmdb(run: Run, work: _Work) -> Generator[float]:
    rows = list(zip(encoded(work.keys), encoded(np.arange(len(work.keys))), strict=True))
    asked = encoded(work.keys[work.asked])
    starts = encoded(work.keys[[places[0] for places in work.ranges]])
    with require("lmdb", "bench").open(str(run.folder / "keys.lmdb"), map_size=1 << 36) as store:

        def put_all(pairs: list[tuple[bytes, bytes]]) -> None:
            with store.begin(write=True) as transaction:
                put = transaction.put
                for key, value in pairs:
                    put(key, value)

        yield timed(put_all, rows) / len(rows)
        with store.begin() as transaction:
            cursor = transaction.cursor()

            def scan(start: bytes) -> bytes:
                cursor.set_range(start)
                return b"".join(islice(cursor.iternext(keys=False), _RANGE_KEYS))

            got = [int.from_bytes(transaction.get(key), "big") for key in asked]
            work.verify(run, "LMDB", got, [np.frombuffer(scan(start), ">i8") for start in starts])
            yield from (run.time_briefly(transaction.get, asked) for _ in range(_TURNS))
            yield from (run.time_briefly(scan, starts) for _ in range(_TURNS))
