"""The experiments of Kriegel, Pötke and Seidl, "Interval Sequences", section 6."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

import ubtree
from ubtree.api.collection import Search
from ubtree.api.sequences import Sequences
from ubtree.columns.geometry import load_shapely
from ubtree.spatial import decomposition
from ubtree.spatial.decomposition import CURVES, Grid
from ubtree.spatial.probing import gathered, scan_boxes
from ubtree_tools.bench.papers import shape_trials as trials
from ubtree_tools.bench.papers.shape_trials import Geometries, Searcher
from ubtree_tools.bench.runner import Run

_BITS = 15
_ERROR = 0.64
_UNBOUNDED = 100_000
_VOXEL_BITS = 9
_OCTREE_LEVEL = 6


def redundancy(run: Run) -> None:
    """Pieces to a county at equal approximation error, as tiles and as intervals on each curve."""
    shapes = trials.counties(run)
    grid = _grid(shapes)
    gaps = {curve: trials.gap_for(shapes, grid, curve) for curve in CURVES}
    middle = _level_for(shapes, grid, _ERROR)[0]
    for level in range(middle - 1, min(middle + 4, _BITS)):
        tiles = decomposition.tiles(shapes, grid, level)
        error = float(tiles.errors.mean())
        counts = {curve: choose(error)[1] for curve, choose in gaps.items()}
        run.report.compare(f"error {error:.0%}", "number", {**counts, "quadtree": tiles.redundancy})
    run.report.note("Each line is one fixed level of the quadtree; min_gap matches its mean error.")
    run.report.note("Paper: Hilbert is the least redundant; at 33%, tiles are 8 times Z-intervals.")


def plans(run: Run) -> None:
    """The RI-tree's two plans against the Linear Quadtree, curve segments and boxes."""
    shapes = trials.counties(run)
    asked = _regions(run, shapes)
    with ubtree.open(run.folder / "shapes.ub") as db:
        subjects = _rivals(db, shapes, _like_the_paper(run, shapes, _grid(shapes)))
        trials.trial(run, db, "counties", subjects, asked, trials.answers(shapes, asked))
    run.report.note("Paper: the naive plan takes 7.7 and the quadtree 5.2 times the range scans.")
    run.report.note("Paper: the quadtree takes 2.9 to 3.6 and the R-tree 2 to 4 times as long.")
    run.report.note("Thesis: curve segments never beat boxes.")


def curves(run: Run) -> None:
    """The RI-tree on each curve, with every cell of the counties."""
    shapes = trials.counties(run)
    asked, grid = _regions(run, shapes), _grid(shapes)
    options: dict[str, Any] = {**_on(grid), "max_intervals": None, "query_intervals": _UNBOUNDED}
    with ubtree.open(run.folder / "shapes.ub") as db:
        indexes = {
            curve: db.create_shapes(curve, shapes, method="ri", curve=curve, **options)
            for curve in CURVES
        }
        counts = {curve: index.info().redundancy for curve, index in indexes.items()}
        run.report.compare("intervals to a shape", "number", counts)
        subjects = {curve: index.search for curve, index in indexes.items()}
        trials.trial(run, db, "counties", subjects, asked, trials.answers(shapes, asked))
    run.report.note("Paper: Hilbert is fastest; the lexicographic (compound) order is slowest,")
    run.report.note("although at this accuracy it has fewer intervals than Z.")


def scale_up(run: Run) -> None:
    """The same queries as copies of the counties are added beyond their reach."""
    shapely = load_shapely()
    shapes = shapely.simplify(trials.counties(run), 0.02)
    asked, home = _regions(run, shapes, 40), _grid(shapes)
    expected, side = trials.answers(shapes, asked), home.high[0] - home.low[0]
    options = _like_the_paper(run, shapes, home)
    wide = _on(Grid(home.low, np.add(home.low, 8 * side), _BITS + 3))
    options = {name: {**each, **wide} for name, each in options.items()}
    options["quadtree"]["level"] += 3
    shifts = [2 * side * np.array(divmod(copy, 4)) for copy in range(16)]
    copies = [shapely.transform(shapes, partial(np.add, shift)) for shift in shifts]
    for count in (1, 4, 16):
        with ubtree.open(run.folder / f"{count}.ub") as db:
            subjects = _rivals(db, np.concatenate(copies[:count]), options)
            trials.trial(run, db, f"{count * len(shapes):,} shapes", subjects, asked, expected)
    run.report.note("Paper, from 57,500 to 1.55 million polygons: the quadtree stays at 2.8 and")
    run.report.note("the naive plan at 2.9 times as long; the R-tree goes from 1.6 to 58 times.")


def voxels(run: Run) -> None:
    """Collisions among pipes and plates in a cube of 512 voxels a side, without approximation."""
    random, grid = run.random(), Grid((0, 0, 0), (1, 1, 1), _VOXEL_BITS)
    parts = [_part(random) for _ in range(run.scaled(500, 20))]
    probes = parts[: run.scaled(30, 5)]
    expected = _collisions(parts, len(probes))
    counts = {}
    with ubtree.open(run.folder / "voxels.ub") as db:
        subjects: dict[str, Searcher] = {}
        for curve in CURVES:
            run.step(curve)
            cover = decomposition.intervals(parts, grid, curve=curve)
            index, counts[curve] = db.create_sequences(curve, cover), cover.redundancy
            subjects[curve] = partial(_collide, index, [index[id] for id in range(len(probes))])
        subjects["hilbert, naive"] = partial(subjects["hilbert"], plan="naive")
        tiles = decomposition.tiles(parts, grid, _OCTREE_LEVEL, max_tiles=None)
        subjects["octree"] = _octree(db, tiles)
        counts["octree"] = tiles.redundancy
        run.report.compare("pieces to a part", "number", counts)
        trials.trial(run, db, "parts", subjects, range(len(probes)), expected, exact=False)
    run.report.note(f"{len(parts):,} generated parts of {tiles.sizes.sum():,.0f} voxels in all.")
    run.report.note("Paper, on car parts: the RI-tree is up to 4.6 times as fast as the octree.")


def _collide(index: Sequences, own: list[Any], id: int, plan: str = "optimized") -> Search:
    return index.search(own[id], plan=plan)


def _octree(db: ubtree.Database, tiles: decomposition.Cover) -> Searcher:
    """The Linear Quadtree in 3-D, scanned as the method for shapes scans it."""
    first, last, offsets, _ = tiles
    fixed = first >> 3 * (_VOXEL_BITS - _OCTREE_LEVEL)
    ids = np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))
    columns = {"tile": fixed, "first": first, "last": last, "id": ids}
    db.create_table("octree", columns, index=["tile"], kind="btree")
    ends = [fixed, fixed, np.zeros_like(last), last, first, np.full_like(last, 8**_VOXEL_BITS)]
    ranges = np.column_stack(ends).reshape(-1, 3, 2)

    def search(id: int) -> Search:
        own = ranges[offsets[id] : offsets[id + 1]]
        with db._session as catalog:
            rows = scan_boxes(db._session.pool, catalog.state("octree"), own, ("id",))
        found, stats = gathered([rows])
        return Search(found, len(found), len(own), stats, stats)

    return search


def _part(random: np.random.Generator) -> NDArray[np.int64]:
    """A plate, or a thick pipe with three bends."""
    if random.random() < 0.3:
        cells = np.argwhere(np.ones(random.permutation([3, *random.integers(20, 70, 2)])))
    else:
        steps = np.repeat(random.uniform(-1, 1, (4, 3)), 40, axis=0)
        brush = np.argwhere(np.ones((4, 4, 4)))
        cells = (np.cumsum(steps, axis=0).astype(np.int64)[:, None] + brush).reshape(-1, 3)
    corner = random.integers(0, 2**_VOXEL_BITS - np.ptp(cells, axis=0))
    placed: NDArray[np.int64] = cells - cells.min(axis=0) + corner
    return placed


def _collisions(parts: list[NDArray[np.int64]], count: int) -> list[NDArray[np.int64]]:
    numbers = [np.ravel_multi_index(tuple(part.T), (2**_VOXEL_BITS,) * 3) for part in parts]
    cells, owners = np.concatenate(numbers), np.repeat(np.arange(len(parts)), list(map(len, parts)))
    taken, found = np.zeros(8**_VOXEL_BITS, bool), []
    for own in numbers[:count]:
        taken[own] = True
        found.append(np.unique(owners[taken[cells]]))
        taken[own] = False
    return found


def _grid(shapes: Geometries) -> Grid:
    return Grid.around(load_shapely().bounds(shapes), _BITS)


def _on(grid: Grid) -> dict[str, Any]:
    return {"bounds": [*grid.low, *grid.high], "bits": grid.bits}


def _regions(run: Run, shapes: Geometries, count: int = 100) -> list[Any]:
    asked = trials.queries(run, shapes, count)
    return [*asked["windows"], *asked["polygons"]]


def _level_for(shapes: Geometries, grid: Grid, error: float) -> tuple[int, float]:
    """The first fixed level whose mean error is at most this one, and that error."""
    for level in range(grid.bits + 1):
        reached = float(decomposition.tiles(shapes, grid, level).errors.mean())
        if reached <= error:
            break
    return level, reached


def _like_the_paper(run: Run, shapes: Geometries, grid: Grid) -> dict[str, dict[str, Any]]:
    """The Z-curve and equal errors: by the fixed level for tiles, by `min_gap` for intervals."""
    level, error = _level_for(shapes, grid, _ERROR)
    gap = trials.gap_for(shapes, grid, "z")(error)[0]
    run.report.note(f"Mean error {error:.0%}: level {level}, min_gap {gap}. Windows and polygons.")
    curve = {**_on(grid), "curve": "z", "min_gap": gap, "max_intervals": None}
    curve["query_intervals"] = _UNBOUNDED
    tiles = {**_on(grid), "level": level, "max_tiles": 1, "query_tiles": 1}
    return {"ri": curve, "quadtree": tiles, "segments": curve}


def _rivals(
    db: ubtree.Database, shapes: Geometries, options: dict[str, dict[str, Any]]
) -> dict[str, Searcher]:
    ri, *others = (db.create_shapes(name, shapes, method=name, **options[name]) for name in options)
    return {
        "ri": ri.search,
        "ri, naive": partial(ri.search, plan="naive"),
        **{other.name: other.search for other in others},
        "box": db.create_shapes("box", shapes, kind="rstar", max_boxes=1).search,
    }
