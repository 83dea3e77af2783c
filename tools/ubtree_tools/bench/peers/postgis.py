"""Loads, windows, radii, neighbours and moves beside PostGIS."""

from __future__ import annotations

import struct
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np

import ubtree
from ubtree.columns.optional import require
from ubtree_tools.bench.contestants.base import CACHE_BYTES
from ubtree_tools.bench.peers import geo_layers, postgis_server
from ubtree_tools.bench.runner import Run, timed

Call = Callable[[Any], Any]
_ROWS, _K = 100, 10
_QUERIES, _MOVES = 40, 200
_METRES_A_DEGREE = 100_000  # roughly
_COPY_START = b"PGCOPY\n\xff\r\n\0" + bytes(8)


def postgis(run: Run) -> None:
    """Loads, windows, radii, the 10 nearest and moves, beside PostGIS."""
    with ExitStack() as stack:
        server = None
        try:
            server = stack.enter_context(postgis_server.connection(run.folder))
            version = server.execute("SELECT version(), postgis_lib_version()").fetchone()
            run.report.note(f"{' '.join(version[0].split()[:2])}, PostGIS {version[1]}.")
        except postgis_server.UnavailableError as reason:
            run.report.note(f"PostGIS is skipped: {reason}.")
        for name in geo_layers.LAYERS:
            run.step(name)
            with ubtree.open(run.folder / f"{name}.ub", cache_size=CACHE_BYTES) as db:
                Contest(run, name, db, server).all()
    run.report.note(
        "Both load ids and WKB durably, and give ids and Shapely geometries. PostGIS gets a binary "
        "COPY that was encoded beforehand, sorts it along a Hilbert curve and builds a GiST index. "
        "Its statements are prepared, and its results binary."
    )


class Contest:
    """On one layer. `server` is None where there is no PostGIS."""

    def __init__(self, run: Run, name: str, db: ubtree.Database, server: Any) -> None:
        self.run, self.name, self.db, self.server = run, name, db, server
        self.frame, self.shapely = geo_layers.layer(run, name), require("shapely", "bench")
        self.cursor = server and server.cursor(binary=True)

    def all(self) -> None:
        run, table, count = self.run, self._load(), self.run.scaled(_QUERIES, 2)
        centres, radii = geo_layers.neighbourhoods(run, self.frame, _ROWS, count, 2)
        circles = np.column_stack([centres + 1e-4, radii]).tolist()
        windows = self.shapely.bounds(geo_layers.windows(run, self.frame, _ROWS, count)).tolist()

        def where(condition: Any) -> Any:
            rows = table.query({"geometry": condition})
            return rows["id"], rows["geometry"]

        def nearest(point: Any) -> Any:
            rows = table.nearest({"geometry": point}, _K)
            return rows["id"], rows["geometry"]

        sql = "WHERE ST_Intersects(geom, ST_MakeEnvelope(%s, %s, %s, %s))"
        self._query("window", windows, lambda box: where(self.shapely.box(*box)), sql)
        sql = "WHERE ST_DWithin(geom, ST_Point(%s, %s), %s)"
        self._query("radius", circles, lambda each: where(ubtree.Near(each[:2], each[2])), sql)
        sql = f"ORDER BY geom <-> ST_Point(%s, %s) LIMIT {_K}"
        self._query(f"{_K} nearest", [each[:2] for each in circles], nearest, sql)
        if self.name == "cities":
            self._execute("CREATE INDEX globe ON t USING gist (geography(geom))", "ANALYZE t")
            self._query(
                "radius in metres",
                [(x, y, radius * _METRES_A_DEGREE) for x, y, radius in circles],
                lambda each: where(ubtree.Near(each[:2], each[2], metric="haversine")),
                "WHERE ST_DWithin(geography(geom), geography(ST_Point(%s, %s)), %s, false)",
            )
            self._execute("DROP INDEX globe")
            self._move(table)
        self._execute("DROP TABLE t")

    def _execute(self, *statements: str) -> None:
        for statement in statements if self.server else ():
            self.server.execute(statement)

    def _report(self, measure: str, times: Sequence[float]) -> None:
        figures = {"ubtree": times[0], "PostGIS": times[1] if self.server else None}
        self.run.report.compare(f"{self.name}: {measure}", "seconds", figures)

    def _load(self) -> ubtree.Table:
        values = self.shapely.to_wkb(self.frame.geometry.array)
        data = require("pyarrow", "bench").table({"id": self.frame["id"], "geometry": values})
        options: dict[str, Any] = {"schema": {"geometry": "geometry"}, "index": ["geometry"]}
        times = [timed(self.db.create_table, "t", data, **options)]
        if self.server:
            head = struct.Struct(">hiqi").pack
            rows = [head(2, 8, id, len(value)) + value for id, value in enumerate(values)]
            times.append(timed(self._copy, b"".join([_COPY_START, *rows, b"\xff\xff"])))
            self._execute("VACUUM t", "CHECKPOINT")
        self._report(f"load {len(data):,} rows", times)
        table: ubtree.Table = self.db["t"]
        return table

    def _copy(self, payload: bytes) -> None:
        with self.server.transaction():
            self._execute("CREATE TEMP TABLE raw (id bigint, geom geometry) ON COMMIT DROP")
            with self.cursor.copy("COPY raw FROM STDIN (FORMAT binary)") as copy:
                copy.write(payload)
            self._execute(
                "CREATE TABLE t AS SELECT * FROM raw ORDER BY geom",
                "CREATE INDEX ON t USING gist (geom)",
                "ANALYZE t",
            )

    def _selected(self, sql: str, values: Any) -> Any:
        rows = self.cursor.execute(sql, values, prepare=True).fetchall()
        ids, shapes = zip(*rows, strict=True) if rows else ((), ())
        return np.array(ids), self.shapely.from_wkb(np.fromiter(shapes, object, len(shapes)))

    def _query(self, measure: str, arguments: Sequence[Any], ours: Call, sql: str) -> None:
        calls: list[Call] = [ours]
        if self.server:
            calls.append(partial(self._selected, f"SELECT id, geom FROM t {sql}"))

        def essence(call: Call, argument: Any) -> Any:
            """Neighbours may tie, so it is their distances that must agree."""
            ids, shapes = call(argument)
            if "nearest" in measure:
                return sorted(self.shapely.distance(shapes, self.shapely.Point(argument)).round(12))
            return sorted(zip(ids.tolist(), self.shapely.to_wkb(shapes), strict=True))

        if any(essence(ours, each) != essence(calls[-1], each) for each in arguments):
            self.run.report.mismatches.append(f"{self.name}, {measure}: PostGIS differs")
        times = self.run.time_in_turns([(call, arguments) for call in calls], share=0.2)
        self._report(measure, times)

    def _move(self, table: ubtree.Table) -> None:
        table.create_index("id", unique=True)
        self._execute("CREATE UNIQUE INDEX ON t (id)", "ANALYZE t")
        random, count = self.run.random(), self.run.scaled(_MOVES, 3)
        ids = random.choice(len(self.frame), count, replace=False)
        places = self.shapely.get_coordinates(self.frame.geometry.array[ids])

        def batches() -> list[Any]:
            """Enough for every pass to move the points to new places."""
            moved = places + random.normal(0, 0.01, (3, *places.shape))
            return [list(zip(*each.T.tolist(), ids.tolist(), strict=True)) for each in moved]

        def ours(x: float, y: float, id: int) -> None:
            table.update({"id": id}, {"geometry": self.shapely.Point(x, y)})

        def theirs(*values: Any) -> None:
            sql = "UPDATE t SET geom = ST_Point(%s, %s) WHERE id = %s"
            self.cursor.execute(sql, values, prepare=True)

        sides = [(ours, self.db), (theirs, self.server)][: 2 if self.server else 1]

        def compare(measure: str, together: bool) -> None:
            times = [[timed(_moved, *side, each, together) for side in sides] for each in batches()]
            self._report(measure, (np.median(times, axis=0) / count).tolist())

        compare("move a point and commit", False)
        compare("move a point", True)
        table.reorganize(compress=False)
        compare("move a point and commit, plain pages", False)
        compare("move a point, plain pages", True)
        if self.server:
            rows = table.query({"id": ids}, order_by="id")
            sql = "SELECT id, geom FROM t WHERE id = ANY(%s) ORDER BY id"
            if rows["geometry"].tolist() != self._selected(sql, [ids.tolist()])[1].tolist():
                self.run.report.mismatches.append("the moved points differ from those of PostGIS")


def _moved(move: Callable[..., None], owner: Any, batch: list[Any], together: bool) -> None:
    with ExitStack() as stack:
        if together:
            stack.enter_context(owner.transaction())
        for values in batch:
            move(*values)
