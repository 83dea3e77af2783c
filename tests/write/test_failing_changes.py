"""A change by key has no savepoint. If it fails, its transaction must still be able to go on."""

from itertools import count
from random import Random

import pytest

import ubtree
from faults.calls import Failing, assert_unpinned, attempt
from faults.systems import installed
from faults.workload import SMALL
from support import assert_rows


def change_until_it_works(fault, path, kind, steps=24):
    """Returns how many calls have failed."""
    random, failures = Random(0), 0

    def new_row(id):
        return {"id": id, "x": random.random(), "note": f"note {random.randrange(10**6)}"}

    rows = {id: new_row(id) for id in range(120)}
    with ubtree.open(path, **SMALL | {"cache_size": "1MiB"}, prefetch=False) as db:
        table = db.create_table("t", list(rows.values()), index=["x"], kind=kind, node_capacity=4)
        table.create_index("id", unique=True)
        table.create_index("note")
        for step in range(steps):
            row = new_row(random.choice(list(rows)) if step % 4 else 1000 + step)
            call = [
                lambda row=row: table.insert(row),
                lambda row=row: table.upsert(row, on="id"),
                lambda row=row: table.update({"id": row["id"]}, row),
                lambda row=row: table.delete({"id": row["id"]}),
            ][step % 4]
            for nth in count():
                db.drop_cache()
                with db.transaction():
                    if attempt(fault, nth, call) is None:
                        break
                    failures += 1
                    assert_unpinned(db)
                    assert_rows(table.query(), rows.values())
            rows[row["id"]] = row
            if step % 4 == 3:
                del rows[row["id"]]
            assert_rows(table.query(), rows.values())
            assert db.check() == []
    return failures


@pytest.mark.parametrize("kind", ["bub", "rstar", "heap"])
def test_a_failed_read_leaves_every_tree_as_it_was(path, kind):
    with installed(Failing()) as fault:
        assert change_until_it_works(fault, path, kind, steps=12) > 50
