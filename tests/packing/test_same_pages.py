"""The pages of a table depend on neither the processor nor the number of threads."""

import hashlib
import json
import sys

import numpy as np

import ubtree
from faults import python
from format_reader import DATA, File
from packing.samples import FAMILIES, Model
from support import points

PAGE = 4096


def digest(path, threads):
    """Of the definitions and of each data page, with its number but without its stamp."""
    with ubtree.open(path, page_size=PAGE, threads=threads) as db, db.transaction():
        rng = np.random.default_rng(0)
        db.create_table("points", points(60_000), index=["x", "y"]).create_index("id")
        for family in FAMILIES:
            model = Model.made(family, rng, 3000)
            # A stub holds a stamp.
            names = [n for n in model.values if not n.startswith(("spilled", "longest"))]
            columns = model[:2900].columns()
            table = db.create_table(family, {n: columns[n] for n in names}, index=["id"])
            for row in model[2900:].rows():
                table.insert({name: row[name] for name in names})
            table.delete({"id": (100, 150)})
    file = File(path)
    pages = [file.data[at : at + PAGE] for at in range(0, len(file.data), PAGE)]
    held = [page[4:12] + page[24:] for page in pages if page[4] == DATA]
    assert len(held) > 800
    definitions = json.dumps([table.definition for table in file.tables.values()])
    return hashlib.sha256(b"".join(held) + definitions.encode()).hexdigest()


def test_threads_and_the_portable_path_write_the_same_pages(tmp_path):
    with python(__file__, tmp_path / "portable.ub", UBTREE_PORTABLE="1") as portable:
        digests = [digest(tmp_path / f"{threads}.ub", threads) for threads in (1, 2, 7)]
        digests.append(portable.communicate(timeout=120)[0].strip())
    assert digests == digests[:1] * 4


if __name__ == "__main__":
    print(digest(sys.argv[1], 3))
