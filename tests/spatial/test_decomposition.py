"""Intervals, tiles and boxes of shapes, against Shapely and brute force."""

import itertools

import numpy as np
import pytest
import shapely
from shapely import GeometryCollection, LineString, MultiPolygon, Point, Polygon, box

from ubtree.columns.wkb import survey
from ubtree.curves import Curve
from ubtree.spatial.decomposition import Grid, boxes, intervals, tiles
from ubtree.spatial.geometries import Geometries

CURVES = ["hilbert", "z", "compound"]
GRID = Grid((0, 0), (32, 32), bits=5)
FINE = Grid((0, 0), (32, 32), bits=10)
RING = Point(15.3, 16.1).buffer(12).difference(Point(14, 14).buffer(5))


def random_shapes(seed, count, draw):
    """Shapes of every type, with vertices from `draw(rng, n)`. Many rings cross themselves."""
    rng = np.random.default_rng(seed)
    makers = [
        lambda: Point(draw(rng, 1)[0]),
        lambda: LineString(draw(rng, 2)),
        lambda: shapely.LinearRing(draw(rng, 4)),
        lambda: Polygon(draw(rng, 3)),
        lambda: Polygon(draw(rng, 7)),
        lambda: box(*draw(rng, 2).ravel()),
        lambda: Polygon(shell := draw(rng, 4), [(shell[1:] + shell[:-1]) / 2]),
        lambda: MultiPolygon([Polygon(draw(rng, 3)), Polygon(draw(rng, 3))]),
        lambda: GeometryCollection([Point(), makers[3](), GeometryCollection([makers[1]()])]),
    ]
    return [makers[i % len(makers)]() for i in range(count)]


def anywhere(rng, count):
    return rng.uniform(-6, 38, (count, 2))


def masks(cover, size):
    """For each shape, which addresses it covers."""
    covered = np.zeros((len(cover.sizes), size), bool)
    owners = np.repeat(np.arange(len(covered)), np.diff(cover.offsets))
    for owner, first, last in zip(owners, cover.first, cover.last, strict=True):
        assert not covered[owner, first:].any(), "the intervals are out of order"
        covered[owner, first : last + 1] = True
    return covered


def cells_met(shapes, curve):
    cells = Curve(curve, (5, 5)).decode(np.arange(1024))
    corners = np.where(cells == 0, -99, cells), np.where(cells == 31, 99, cells + 1)
    outlines = shapely.box(*np.hstack(corners).T)
    met = np.zeros((len(shapes), 1024), bool)
    for row, shape in zip(met, shapes, strict=True):
        parts = shapely.get_parts(shapely.get_parts(shape))
        shapely.prepare(parts)
        row[:] = shapely.intersects(parts[:, None], outlines).any(axis=0)
    return met


@pytest.mark.parametrize("curve", CURVES)
def test_without_a_bound_the_cells_are_those_that_shapely_finds(curve):
    shapes = [*random_shapes(1, 45, anywhere), RING]
    assert np.array_equal(
        masks(intervals(shapes, GRID, curve=curve), 1024), cells_met(shapes, curve)
    )


@pytest.mark.parametrize("method", ["top-down", "bottom-up"])
@pytest.mark.parametrize("curve", CURVES)
def test_bounds_hold_and_the_shape_stays_covered(curve, method):
    shapes = [*random_shapes(2, 36, anywhere), RING]
    exact = intervals(shapes, GRID, curve=curve)

    def bounded(**bound):
        cover = intervals(shapes, GRID, curve=curve, method=method, **bound)
        assert (masks(cover, 1024) >= masks(exact, 1024)).all()
        assert cover.redundancy < exact.redundancy
        return cover

    for most in (1, 5):
        assert np.diff(bounded(max_intervals=most).offsets).max() == most
    assert (bounded(max_error=0.8).errors <= np.maximum(exact.errors, 0.8) + 1e-9).all()
    cover = bounded(min_gap=12)
    for start, end in itertools.pairwise(cover.offsets):
        assert (cover.first[start + 1 : end] - cover.last[start : end - 1] > 12).all()


def test_bottom_up_keeps_the_largest_gaps():
    exact, cover = intervals(RING, FINE), intervals(RING, FINE, max_intervals=9, method="bottom-up")
    gaps = np.sort(exact.first[1:] - exact.last[:-1])
    assert sorted(cover.first[1:] - cover.last[:-1]) == gaps[-8:].tolist()
    assert cover.errors <= intervals(RING, FINE, max_intervals=9).errors <= 1.5 * cover.errors


def test_redundancy_and_error():
    shapes = [box(0, 0, 1.5, 1.5), None, LineString([(0.5, 0.5), (2.5, 0.5)]), Polygon()]
    cover = intervals(shapes, GRID, curve="z")
    assert cover.offsets.tolist() == [0, 1, 1, 3, 3]
    assert cover.redundancy == 1.5
    np.testing.assert_allclose(cover.errors, [1.75 / 2.25, np.nan, 0, np.nan])
    assert intervals(RING, FINE).sizes[0] == pytest.approx(RING.area * 32**2)
    assert intervals(RING, FINE).redundancy < intervals(RING, FINE, curve="z").redundancy
    assert intervals([], GRID).redundancy == boxes([]).redundancy == 0


@pytest.mark.parametrize(
    ("step", "grid"),
    [
        (1.0, Grid((0, 0), (8, 8), 3)),
        (0.1, Grid((0, 0), (0.8, 0.8), 4)),
        (1 / 3, Grid((1 / 3, 2 / 3), (5 / 3, 2), 4)),
        (1e9, Grid((2e9, 2e9), (2e9 + 1, 2e9 + 1), 3)),
        (1e-7, Grid((0, 0), (214.7483648, 214.7483648), 31)),
    ],
)
def test_shapes_that_touch_on_the_lines_of_the_grid_share_a_cell(step, grid):
    shapes = np.array(random_shapes(3, 135, lambda rng, n: rng.integers(0, 9, (n, 2)) * step))
    shapes = shapes[shapely.get_type_id(shapes) != shapely.GeometryType.GEOMETRYCOLLECTION]
    left, right = shapely.STRtree(shapes).query(shapes, "intersects")

    def check(offsets, overlapping):
        owners = np.eye(len(shapes), dtype=np.float32).repeat(np.diff(offsets), axis=0)
        assert (owners.T @ overlapping @ owners)[left, right].all()

    for cover in (intervals(shapes, grid), tiles(shapes, grid, 2, max_tiles=20)):
        meet = cover.first[:, None] <= cover.last
        check(cover.offsets, meet & meet.T)
    bounds, offsets = boxes(shapes, 6)
    meet = (bounds[:, None, :2] <= bounds[:, 2:]).all(axis=2)
    check(offsets, meet & meet.T)


def test_points_along_an_edge_are_covered_on_the_finest_grid():
    rng, grid = np.random.default_rng(4), Grid((-180, -90), (180, 270), 31)
    ends = rng.integers(-(2**25), 2**25, (50, 1, 2)) + rng.integers(0, 9, (50, 2, 2)) * 16
    ends = ends * 360 / 2**31
    cover = intervals(shapely.linestrings(ends), grid)
    for i, (start, end) in enumerate(ends):
        own = slice(*cover.offsets[i : i + 2])
        on = Curve("hilbert", (31, 31)).encode(grid.cells(np.linspace(start, end, 17)))
        on = on.astype(np.int64)[:, None]
        assert ((cover.first[own] <= on) & (on <= cover.last[own])).any(axis=1).all()


def test_coordinates_far_outside_fall_into_the_border_cells():
    huge = np.finfo(float).max
    assert GRID.cells([(-huge, 3.5), (32, np.inf)]).tolist() == [[0, 3], [31, 31]]
    shapes = [box(-huge, 3.5, huge, 4.5), box(-huge, -huge, huge, huge), Point(huge, -huge)]
    cover = intervals(shapes, GRID, curve="compound")
    assert (cover.first.tolist(), cover.last.tolist()) == ([96, 0, 31], [159, 1023, 31])
    diagonal = LineString([(-huge, -huge), (huge, huge)])
    assert masks(intervals(diagonal, GRID, curve="compound"), 1024)[0, ::33].all()
    assert intervals(diagonal, Grid((0, 0), (1, 1), 31)).last.tolist() == [4**31 - 1]
    assert boxes(diagonal).bounds.tolist() == [[-huge, -huge, huge, huge]]


def test_any_data_has_a_grid():
    assert Grid.around([[1, 2, 3, 3], [np.nan] * 4], 8) == Grid((1, 2), (3, 4), 8)
    for bounds in (np.empty((0, 4)), [1e20] * 4, [-1e308, 0, 1e308, 0], [0, 0, 5e-324, 0]):
        assert intervals(Point(0, 0), Grid.around(bounds)).redundancy == 1


@pytest.mark.parametrize("level", [0, 2, 5])
def test_tiles_refine_the_fixed_level(level):
    shapes = [*random_shapes(5, 27, anywhere), RING]
    exact, fixed = cells_met(shapes, "z"), 4 ** (5 - level)
    needed = exact.reshape(len(shapes), -1, fixed).any(axis=2)
    for most in (1, 30, None):
        cover = tiles(shapes, GRID, level, max_tiles=most)
        covered, sizes = masks(cover, 1024), cover.last - cover.first + 1
        assert (fixed % sizes == 0).all() and (cover.first % sizes == 0).all()
        assert np.array_equal(covered.reshape(len(shapes), -1, fixed).any(axis=2), needed)
        assert (covered >= exact).all()
        assert (np.diff(cover.offsets) <= np.maximum(needed.sum(axis=1), most or 1024)).all()
    assert np.array_equal(covered, exact)


def test_tiles_bound_by_error():
    cover = tiles(RING, FINE, 3, max_tiles=None, max_error=0.2)
    assert 0.05 < cover.errors[0] <= 0.2


def test_more_boxes_leave_less_dead_space():
    errors = []
    for most in (1, 4, 16, 64):
        found = boxes([None, RING], most)
        assert found.offsets[1] == 0 and most / 2 < found.offsets[2] <= most
        assert shapely.union_all(shapely.box(*found.bounds.T)).covers(RING)
        errors.append(found.errors([None, RING])[1])
    assert errors == sorted(errors, reverse=True) and errors[-1] < errors[0] / 4
    assert boxes([box(1, 2, 3, 4), Point(5, 6)]).bounds.tolist() == [[1, 2, 3, 4], [5, 6, 5, 6]]


@pytest.mark.parametrize("curve", CURVES)
def test_voxel_sets(curve):
    grid = Grid((0, 0, 0), (1, 1, 1), bits=4)
    cells = Curve(curve, (4, 4, 4)).decode(np.arange(4096))
    exact = np.array([((cells - 7) ** 2).sum(axis=1) < 40, cells[:, 0] > 99, cells[:, 1] == 3])
    sets = [np.tile(cells[inside], (2, 1))[::-1] for inside in exact]
    assert np.array_equal(masks(intervals(sets, grid, curve=curve), 4096), exact)
    few = intervals(sets, grid, curve=curve, max_intervals=6)
    assert (masks(few, 4096) >= exact).all() and np.diff(few.offsets).max() <= 6
    assert intervals(sets[0], grid, curve=curve, max_error=0.3).errors[0] <= 0.3
    if curve == "z":
        assert np.array_equal(masks(tiles(sets, grid, 1, max_tiles=None), 4096), exact)


@pytest.mark.parametrize(
    ("value", "error"),
    [
        ("POINT (1 2)", TypeError),
        ((1, 2), TypeError),
        (Point(np.inf, 1), ValueError),
        (Point(np.nan, 1), ValueError),
        (GeometryCollection([Point(), LineString([(0, 0), (1, -np.inf)])]), ValueError),
    ],
)
def test_a_bad_value_is_named_by_its_id(value, error):
    with pytest.raises(error, match="shape 77 "):
        Geometries([Point(0, 0), value], ids=[5, 77])


def test_a_third_coordinate_is_ignored_and_cut_wkb_is_refused():
    assert Geometries(Point(1, 2, np.nan)).wkb == [shapely.to_wkb(Point(1, 2), byte_order=1)]
    (whole,) = Geometries(box(0, 0, 1, 1)).wkb
    for length in range(1, len(whole)):
        with pytest.raises(ValueError, match="WKB"):
            survey([whole[:length]])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: Grid((0, 0), (0, 1)), "low < high"),
        (lambda: Grid((0, 0), (np.nan, 1)), "low < high"),
        (lambda: Grid((0, 0), (1, 1), 32), "bits"),
        (lambda: intervals(RING, GRID, curve="gray"), "curve"),
        (lambda: intervals(RING, GRID, method="sideways"), "method"),
        (lambda: intervals(RING, GRID, max_intervals=0), "max_intervals"),
        (lambda: intervals(RING, GRID, max_error=np.nan), "max_error"),
        (lambda: tiles(RING, GRID, 6), "level"),
        (lambda: boxes(RING, 65), "max_boxes"),
        (lambda: intervals([[(0, 0, 4)]], Grid([0] * 3, [1] * 3, 2)), "shape 0"),
        (lambda: tiles([None, box(0, 0, 9, 9)], Grid((0, 0), (1, 1), 31), 15), "shape 1: .* tiles"),
    ],
)
def test_bad_arguments(call, words):
    with pytest.raises(ValueError, match=words):
        call()
