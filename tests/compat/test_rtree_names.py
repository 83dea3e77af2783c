"""The rest of rtree's interface: names, properties, result windows and the container."""

# ruff: noqa: B023 (each lambda is called at once)

import copy
import ctypes
import gc
import inspect
import pickle
import random
import warnings
import weakref

import numpy as np
import pytest
import rtree
import rtree.index as original

import ubtree.compat.rtree as layer
from ubtree.compat.rtree import RTreeError, index

ALL = (-99, -99, 99, 99)
CUSTOM_STORAGE = {"CustomStorageCallbacks", "id_type"}
NUMBERS = [name for name, value in index.Property().as_dict().items() if type(value) is int]


def outcome(call):
    try:
        return call()
    except Exception as error:
        return type(error).__name__


def same(question):
    assert outcome(lambda: question(index)) == outcome(lambda: question(original))


def diagonal(library, **keywords):
    each = library.Index(**keywords)
    for id in range(10):
        each.insert(id, (id, id, id + 1, id + 1), str(id))
    return each


def public(thing):
    return {name for name in dir(thing) if not name.startswith("_")}


def test_every_public_name_is_there():
    defined = {
        name
        for name in public(original)
        if isinstance(thing := getattr(original, name), int)
        or getattr(thing, "__module__", "").startswith("rtree")
    }
    assert len(defined) > 25 and defined - CUSTOM_STORAGE <= public(index)
    for make in (
        diagonal,
        lambda library: library.Property(),
        lambda library: library.RtreeContainer(),
        lambda library: next(diagonal(library).intersection(ALL, True)),
    ):
        ours, theirs = make(index), make(original)
        assert public(theirs) <= public(ours)
        for name in public(type(theirs)):
            if inspect.isroutine(getattr(type(theirs), name)):
                first, second = (inspect.signature(getattr(each, name)) for each in (ours, theirs))
                assert list(first.parameters) == list(second.parameters), name
    assert layer.__version__.split(".")[:2] == ["1", "4"] and public(rtree) - {"finder"} <= {
        *public(layer),
        "annotations",
    }
    assert layer.core.RTreeError is layer.exceptions.RTreeError is RTreeError
    assert not hasattr(layer.core.rt, "Index_InsertTPData")


@pytest.mark.parametrize("name", [name for name in NUMBERS if "custom" not in name])
def test_properties_are_checked_as_in_rtree(name):
    verb = "set_index_type" if name == "type" else f"set_{name}"

    def by_method(library):
        settings = library.Property()
        getattr(settings, verb)(value)
        return getattr(settings, verb.replace("set", "get", 1))()

    for value in (-4321, 0, 1, 2, 3, 16, np.int64(2)):
        same(by_method)
        if outcome(lambda: by_method(original)) == "RTreeError" and name != "dimension":
            with pytest.warns(UserWarning) as caught:
                assert getattr(index.Property(**{name: value}), name) == value
            assert str(caught[0].message).startswith(f"{name} must be")
            continue
        same(lambda library: getattr(library.Property(**{name: value}), name))
        same(lambda library: library.Property(**{name: value}).near_minimum_overlap_factor)


def test_properties_convert_print_and_pickle_as_in_rtree(tmp_path):
    settings = {"filename": b"a", "overwrite": 0, "tight_mbr": "yes", "index_id": 4}

    def shared(properties):
        return {key: getattr(properties, key) for key in settings} | {
            key: value for key, value in properties.as_dict().items() if "index_pool" not in key
        }

    same(lambda library: repr(shared(library.Property(**settings))))
    same(lambda library: shared(pickle.loads(pickle.dumps(library.Property(**settings)))))
    same(lambda library: library.Property().get_index_id())
    same(lambda library: str(library.Property()).splitlines()[:3])
    for library in (index, original):
        name = str(tmp_path / library.__name__)
        library.Index(name).close()
        again = library.Index(name, pagesize=512).properties
        assert (again.overwrite, again.index_id, again.pagesize) == (False, 1, 512)


def test_values_that_only_libspatialindex_refuses_stay_accepted():
    settings = index.Property(fill_factor=1, variant=index.RT_Linear, leaf_capacity=2.0)
    settings.index_capacity = 1
    ours = index.Index(iter([]), properties=settings)
    assert len(ours) == 0 and ours.properties.fill_factor == 1


def test_other_keywords_are_ignored_as_in_rtree():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        same(lambda library: diagonal(library, leaf_capacity=50).properties.leaf_capacity)
    with pytest.warns(UserWarning, match="ignores the keyword 'dimension'"):
        same(lambda library: diagonal(library, dimension=3).bounds)
    with pytest.warns(UserWarning, match="ignores the keyword 'interleave'"):
        same(lambda library: diagonal(library, interleave=False).interleaved)
    with pytest.warns(UserWarning, match="no property 'dimensions'"):
        same(lambda library: library.Property(dimensions=3).dimensions)


@pytest.mark.parametrize("limit", [0, 2, 8, 20])
@pytest.mark.parametrize("offset", [0, 3, 20])
def test_result_limits_and_offsets(limit, offset):
    def answers(library):
        each = diagonal(library)
        each.result_limit = limit
        each.set_result_offset(offset)
        return [
            (each.get_result_limit(), each.result_offset, len(each), each.count(ALL)),
            *(list(query(ALL)) for query in (each.intersection, each.contains)),
            list(each.intersection(ALL, "raw")),
            [item.id for item in each.nearest((0, 0), 6, True)],
            each.intersection_v(ALL[:2], ALL[2:])[0].tolist(),
        ]

    assert answers(index) == answers(original)


def test_errors_and_small_calls():
    ours = diagonal(index)
    with pytest.deprecated_call():
        assert ours.get_size() == 10
    with pytest.raises(RTreeError, match="result_limit"):
        ours.result_limit = -1
    with pytest.raises(ctypes.ArgumentError, match="an id is an integer"):
        ours.add(None, (1, 1))
    same(lambda library: diagonal(library).add(None, (0, 0, -1, 1)))
    same(lambda library: [*map(list, diagonal(library).get_coordinate_pointers((1, 2, 3, 4)))])
    same(lambda library: next(diagonal(library).nearest((0, 0), 1, True)).get_object(pickle.loads))
    for mins, maxs, max_dists, text in [
        (np.ones((2, 3, 4)), 4, None, "must have 2 dimensions"),
        ([0], [1, 2], None, "shapes not equal"),
        (np.ones((2, 2)), np.ones((2, 2)), [1, 2, 3], "max_dists must have length 2"),
        (np.ones((2, 2)), np.ones((2, 2)), np.ones((2, 2)), "max_dists must have 1 dimension"),
    ]:
        for each in (ours, diagonal(original)):
            with pytest.raises(ValueError, match=text):
                each.nearest_v(mins, maxs, max_dists=max_dists)
    assert ours.valid() and ours.handle
    ours.handle.destroy()
    ours.flush()
    assert ours.handle is None
    for base in (index.ICustomStorage, index.CustomStorageBase):
        with pytest.raises(RTreeError, match="custom storage"):
            type("Mine", (base,), {})()


@pytest.mark.parametrize(("steps", "interleaved"), [(150, True), (2000, False)])
def test_the_container_against_that_of_rtree(steps, interleaved):
    dice, things, entries = random.Random(steps), [[] for _ in range(60)], []  # equal, unhashable
    ours, theirs = (each.RtreeContainer(interleaved=interleaved) for each in (index, original))

    def both(question):
        assert outcome(lambda: question(ours)) == outcome(lambda: question(theirs))

    def items(found):
        return sorted((id(item.object), item.id, item.bbox) for item in found)

    for step in range(steps):
        thing, point = dice.choice(things), (dice.randrange(30), dice.randrange(30))
        if entries and dice.random() < 0.2:
            doomed = entries.pop(dice.randrange(len(entries)))
            both(lambda each: each.delete(*doomed))
        else:
            entries.append((thing, point))
            both(lambda each: each.add(thing, point))
        if step % 20 == 0:
            both(lambda each: (len(each), each.get_size(), thing in each, [*map(id, each)]))
            both(lambda each: sorted(map(id, each.intersection((3, 9, 10, 20)))))
            both(lambda each: items(each.intersection((3, 9, 10, 20), bbox=True)))
            both(lambda each: sorted(map(id, each.nearest(point, 3))))
            both(lambda each: items(each.nearest(point, 3, bbox=True)))
    both(lambda each: each.delete([], (0, 0)))
    both(lambda each: list(each.intersection((0, 0), bbox="raw")))
    both(lambda each: each | each)
    same(lambda library: library.RtreeContainer("name"))
    assert repr(ours).endswith(repr(theirs)) and ours.valid()
    listed = [id(thing) for _, found, _ in ours.leaves() for thing in found]
    assert sorted(listed) == sorted(id(thing) for thing, _ in entries)


class Thing:
    def __init__(self, number):
        self.number = number


def test_a_container_from_a_stream_its_copies_and_the_life_of_its_objects():
    ours = index.RtreeContainer((Thing(n), (n, 0, n + 1, 1)) for n in range(5))
    for twin in (ours, pickle.loads(pickle.dumps(ours)), copy.deepcopy(ours)):
        assert [thing.number for thing in twin.intersection((2.5, 0, 9, 9))] == [2, 3, 4]
        assert all(thing in twin for thing in twin.nearest((0, 0), 5)) and len(twin) == 5
    first = next(ours.nearest((0, 0)))
    with pytest.raises(RTreeError):
        ours.insert(Thing(9), (1, 1, 0, 0))
    ours.delete(first, (7, 7))
    assert first in ours and len(list(ours)) == 5
    alive = [weakref.ref(thing) for thing in ours]
    for item in ours.intersection(ALL, bbox=True):
        ours.delete(item.object, item.bbox)
    del first, item
    gc.collect()
    assert not len(ours) and not any(each() for each in alive)
