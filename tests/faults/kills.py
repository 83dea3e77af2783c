"""Real SIGKILLs of a writing process, beside one that reads.

Commit n leaves rows that depend on n alone, so any snapshot can be checked by itself.
"""

import os
import random
import signal
import sys
import time
import traceback
from collections import Counter
from pathlib import Path

import numpy as np

import ubtree
from faults import python, watchdog
from faults.workload import SMALL, index_for
from support import KINDS

WINDOW = 6
ROWS = 150


def is_large(number):
    """Small commits come in runs that make a log, fill it and use it again."""
    return number % 100 >= 70 or number % 100 == 45


def batch(number):
    ids = np.arange(ROWS if is_large(number) else 2) + number * ROWS
    x, notes = ids * 7919 % 10_000, [b"%d" % number * 900] + [b""] * (len(ids) - 1)
    return {"id": ids, "x": x, "end": x + ids % 50, "note": notes}


def table_for(number):
    return KINDS[number % len(KINDS)]


def create(path):
    with ubtree.open(path, **SMALL) as db, db.transaction():
        db.create_table("last", {"number": [WINDOW - 1]}, index=["number"])
        schema = {"id": "int64", "x": "int64", "end": "int64", "note": "bytes"}
        for kind in KINDS:
            db.create_table(kind, schema=schema, index=index_for(kind), kind=kind)
        for number in range(WINDOW):
            db[table_for(number)].load(batch(number))


def verify(db):
    """Returns the number of the snapshot's commit."""
    (last,) = db["last"].query()["number"].tolist()
    for kind in KINDS:
        numbers = [n for n in range(last - WINDOW + 1, last + 1) if table_for(n) == kind]
        rows = db[kind].query()
        order = np.argsort(rows["id"])
        for name in rows.columns:
            wanted = [value for number in numbers for value in batch(number)[name]]
            assert rows[name][order].tolist() == wanted, f"commit {last} is not whole"
    return last


def write(path, acknowledgements, options):
    with ubtree.open(path, **SMALL | options, timeout=0) as db:
        while True:
            with db.transaction():
                number = int(db["last"].query()["number"][0]) + 1
                db[table_for(number)].load(batch(number))
                old = number - WINDOW
                db[table_for(old)].delete({"id": (old * ROWS, (old + 1) * ROWS - 1)})
                db["last"].update({}, {"number": number})
            os.write(acknowledgements, b"%d\n" % number)
            if number % 7 == 0 and is_large(number):
                db.compact()


def read(path, stop):
    """Each snapshot is read again from the disk while the next is open, a few commits later."""
    snapshots, last = 0, 0
    with ubtree.open(path, readonly=True, **SMALL) as held:
        print(flush=True)
        while not stop.exists():
            with ubtree.open(path, readonly=True, cache_size=0) as db:
                number = verify(db)
                problems = db.check()
                assert number >= last and not problems, (number, last, problems)
            held.drop_cache()
            assert verify(held) <= number
            snapshots, last = snapshots + 1, number
            if snapshots % 8 == 0:
                held.backup(copy := path.with_name("backup.ub"))
                with ubtree.open(copy, readonly=True) as db:
                    assert verify(db) == verify(held) and db.check() == []
                copy.unlink()
                held.refresh()
            time.sleep(0.01)
    print(snapshots)


def kill_one(path, draw):
    """Returns the last commit that the writer acknowledged."""
    source, sink = os.pipe()
    options = {"direct_io": draw.choice([None, False]), "sync": draw.choice(["full", "normal"])}
    if (writer := os.fork()) == 0:
        try:
            write(path, sink, options)
        finally:
            traceback.print_exc()
            os._exit(1)
    os.close(sink)
    with open(source) as acknowledgements:
        try:
            for _ in range(draw.choice([1, 1, 10, 20])):
                first, start = acknowledgements.readline(), time.monotonic()
            second = acknowledgements.readline()
            # Anywhere in the next few commits, however long they take on this disk.
            time.sleep(draw.uniform(0, 3) * (time.monotonic() - start))
        finally:
            os.kill(writer, signal.SIGKILL)
            status = os.waitpid(writer, 0)[1]
        assert os.waitstatus_to_exitcode(status) == -signal.SIGKILL, "the writer has failed"
        return int([first, second, *acknowledgements][-1])


def run(count, seed, folder):
    tally, draw = Counter(), random.Random(seed)
    path, stop = folder / "killed.ub", folder / "stop"
    create(path)
    with python("-W", "error::RuntimeWarning", "-m", __name__, path, stop) as reader:
        try:
            reader.stdout.readline()
            for number in range(count):
                with watchdog(f"kill {number}"):
                    acknowledged = kill_one(path, draw)
                    with ubtree.open(path, timeout=0) as db, db.transaction():
                        ahead = verify(db) - acknowledged
                        assert ahead in (0, 1) and db.check() == []
                        tally["kills with records in the log"] += db.info().logged_commits > 0
                tally.update({"kills": 1, "commits in flight that stood": ahead})
        finally:
            stop.touch()
        output = reader.stdout.read()
    assert reader.returncode == 0, "the reader has failed"
    tally["snapshots read meanwhile"] = int(output)
    return tally


if __name__ == "__main__":
    read(Path(sys.argv[1]), Path(sys.argv[2]))
