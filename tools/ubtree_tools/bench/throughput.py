"""How much of the disk and of two cores the engine uses."""

from __future__ import annotations

import shutil
import statistics
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np

import ubtree
from ubtree_tools import datasets
from ubtree_tools.bench.boxes import by_selectivity, dimensions
from ubtree_tools.bench.runner import Run, timed
from ubtree_tools.bench.scratch_file import MIB, Pattern, ScratchFile

_DEPTHS = (1, 4, 16, 32, 64)
_TURNS = 5
_BATCH_BOXES = 2000
_BATCHES = 20


def cold_rates(run: Run) -> None:
    """A cold scan and a cold query over scattered pages, against the disk's own rates."""
    data = datasets.events(range(100), run.scaled(100_000), seed=run.seed)
    centres = run.random().choice(data["y"], _TURNS).tolist()
    program = shutil.which("fio")
    run.report.note(
        f"{len(data['id']):,} events. The disk's rate is the best that "
        f"{'fio' if program else 'bench io'} gets with {_DEPTHS[0]} to {_DEPTHS[-1]} threads."
    )
    with ubtree.open(run.folder / "events.ub") as db, closing(ScratchFile(run)) as file:
        table = db.create_table("events", data, index=dimensions(data))

        def disk_rate(scattered: bool, size: int) -> float:
            patterns = [Pattern(False, scattered, size, depth) for depth in _DEPTHS]
            return max(file.fio_rate(program, p) if program else file.rate(p) for p in patterns)

        def cold_rate(where: dict[str, tuple[float, float]]) -> float:
            db.drop_cache()
            before = db.stats
            seconds = timed(lambda: sum(map(len, table.scan(where))))
            return (db.stats - before).bytes_read / seconds

        run.report.expect("the scan", sum(map(len, table.scan())), len(data["id"]))
        scan = statistics.median(cold_rate({}) for _ in range(_TURNS))
        run.report.compare("full scan", "bytes/s", {"disk": disk_rate(False, MIB), "ubtree": scan})
        before = db.stats
        thin = statistics.median(cold_rate({"y": (y - 0.001, y + 0.001)}) for y in centres)
        stats = db.stats - before
        run.report.note(
            f"The slices read {stats.physical_reads / stats.read_calls:.1f} pages a call."
        )
        rates = {"disk": disk_rate(True, db.page_size), "ubtree": thin}
        run.report.compare("thin slice", "bytes/s", rates)


def threads(run: Run) -> None:
    """Batches of queries on one handle, from one thread and from two."""
    data = datasets.clustered_points(run.scaled(datasets.POINTS), seed=run.seed)
    (queries,) = by_selectivity(run, data, [100])
    repeats = run.scaled(_BATCH_BOXES) // len(queries.boxes) + 1
    ends = np.tile(np.array([list(box.values()) for box in queries.boxes]), (repeats, 1, 1))
    with ubtree.open(run.folder / "points.ub") as db:
        table = db.create_table("points", data, index=dimensions(data))

        def batch(_: object = None) -> ubtree.Rows:
            return table.query_many(ends[..., 0], ends[..., 1], columns=["id"])

        rows = batch()
        parts = np.split(rows["id"], rows.offsets[1:-1])
        queries.verify(run, "query_many", parts[: len(queries.boxes)])
        seconds: dict[int, list[float]] = {2: [], 1: []}
        for _ in range(_TURNS):
            for count, times in seconds.items():
                with ThreadPoolExecutor(count) as pool:
                    times.append(timed(lambda: sum(map(len, pool.map(batch, range(_BATCHES))))))
    each = {
        f"{count} thread{'s' * (count > 1)}": statistics.median(times) / _BATCHES / len(ends)
        for count, times in seconds.items()
    }
    run.report.compare(f"query, {queries.label}", "seconds", each)
