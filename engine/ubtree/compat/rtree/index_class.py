"""`Index` and `Item`, as the rtree package documents them."""

from __future__ import annotations

import ctypes
import operator
import os
import pickle
import warnings
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any, ClassVar, Literal, cast

from numpy.typing import ArrayLike, NDArray

from ubtree.api.table import Table
from ubtree.compat.rtree import files, streams
from ubtree.compat.rtree.coordinates import box_of
from ubtree.compat.rtree.exceptions import InvalidHandleException, RTreeError
from ubtree.compat.rtree.handles import IndexHandle
from ubtree.compat.rtree.properties import (
    Property,
    RT_Disk,
    RT_Memory,
    check_supported,
    refuse_custom_storage,
)
from ubtree.compat.rtree.store import Entries
from ubtree.compat.rtree.table_schema import SEQUENCE, SMALL_INDEX, batches_of

Objects = bool | Literal["raw"]


@dataclass(eq=False, slots=True)
class Item:
    """An entry with its `id`, stored `object` and `bounds`. Items sort by id."""

    id: int
    object: Any
    bounds: list[float]
    """[xmin, xmax, ymin, ymax, ...]"""
    handle: ClassVar[None] = None
    owned: ClassVar[bool] = False

    def get_object(self, loads: Callable[[bytes], Any]) -> Any:
        """`object`, which has been loaded already."""
        return self.object

    @property
    def bbox(self) -> list[float]:
        """[xmin, ymin, ..., xmax, ymax, ...]"""
        return Index.interleave(self.bounds)

    def __lt__(self, other: Item) -> bool:
        return self.id < other.id


class _Closed:
    def __getattr__(self, name: str) -> Any:
        raise InvalidHandleException("the index is closed")


_CLOSED = cast(Entries, _Closed())


class Index:
    """Boxes with ids and objects: `Index([basename], [stream or (ids, mins, maxs)])`.

    With a basename the index is the file `basename + ".ub"`. Changes to it become durable, all
    together, on `flush`, `close`, garbage collection, pickling, a fork and a normal exit.
    As in rtree, other keywords are ignored: settings belong in `properties`.
    """

    _KIND = "Index"
    _limit = _offset = 0

    def __init__(
        self,
        *arguments: Any,
        interleaved: bool = True,
        properties: Property | None = None,
        overwrite: bool = False,
        pagesize: int | None = None,
        filename: Any = None,
        stream: Iterable[Any] | None = None,
        storage: Any = None,
        **ignored: Any,
    ) -> None:
        for name in ignored:
            if name == "dimension" or name not in Property.pkeys:  # the others only tune
                warnings.warn(f"an index ignores the keyword {name!r}, as in rtree", stacklevel=2)
        if storage is not None or any(hasattr(each, "registerCallbacks") for each in arguments):
            raise refuse_custom_storage()
        if arguments and isinstance(arguments[0], str | bytes | os.PathLike):
            filename, arguments = arguments[0], arguments[1:]
        if len(arguments) + (stream is not None) > 1:
            raise TypeError("an index takes a file name and one stream, and all else by keyword")
        self.interleaved = bool(interleaved)
        self.properties = Property(**properties.as_dict()) if properties else Property()
        if pagesize:
            self.properties.pagesize = pagesize
        check_supported(self.properties)
        source: Any = arguments[0] if arguments else stream
        batches = None if source is None else self._batches(source)
        self._open(None if filename is None else os.fsdecode(filename), batches, overwrite)

    def _batches(self, source: Any) -> Iterable[Any]:
        dimension = self.properties.dimension
        if streams.are_arrays(source):
            return streams.from_arrays(source[0], source[1], source[2], dimension)
        return streams.from_stream(source, self.interleaved, dimension, self.dumps)

    def _open(self, basename: str | None, batches: Iterable[Any] | None, overwrite: bool) -> None:
        settings = self.properties
        if basename:
            if os.path.exists(basename + files.SUFFIX):
                settings.overwrite = overwrite
                if not overwrite and settings.index_id is None:
                    settings.index_id = 1
            suffixes = settings.idx_extension, settings.dat_extension
            entries = files.on_disk(basename, suffixes, settings.dimension, batches, overwrite)
            self._finalizer = weakref.finalize(self, entries.flush)
            self._finalizer.atexit = False
        else:
            entries = files.in_memory(settings.dimension, batches)
        settings.dimension, settings.filename = entries.dimension, basename or ""
        settings.storage = RT_Disk if basename else RT_Memory
        self._entries = entries
        self._basename = os.path.abspath(basename) if basename else None

    @property
    def handle(self) -> IndexHandle | None:
        """None once the index is closed."""
        return None if self._entries is _CLOSED else IndexHandle(self)

    def dumps(self, obj: object) -> bytes:
        """How an object is stored. A subclass may replace this and `loads`."""
        return pickle.dumps(obj)

    def loads(self, string: bytes) -> object:
        """Called only for queries with `objects`, since unpickling can run any code."""
        return pickle.loads(string)

    def insert(self, id: int, coordinates: Any, obj: object = None) -> None:
        """Add an entry. Ids may repeat."""
        payload = None if obj is None else self.dumps(obj)
        self._entries.insert(id, coordinates, self.interleaved, payload)

    add = insert

    def delete(self, id: int, coordinates: Any) -> None:
        """Remove one entry with this id and these coordinates, if there is one.

        As in rtree, a coordinate may be off by 2.2e-16. An exact match goes first.
        """
        self._entries.delete(id, coordinates, self.interleaved)

    def count(self, coordinates: Any) -> int:
        """The number of entries that intersect a box."""
        return self._entries.count(coordinates, self.interleaved)

    def intersection(self, coordinates: Any, objects: Objects = False) -> Iterator[Any]:
        """The entries that intersect a box: their ids, `Item`s, or with "raw" their objects."""
        found = self._entries.search(coordinates, self.interleaved, False, objects)
        return self._results(found, objects)

    def contains(self, coordinates: Any, objects: Objects = False) -> Iterator[Any]:
        """As `intersection`, for the entries that lie within the box."""
        found = self._entries.search(coordinates, self.interleaved, True, objects)
        return self._results(found, objects)

    def nearest(
        self, coordinates: Any, num_results: int = 1, objects: Objects = False
    ) -> Iterator[Any]:
        """The entries nearest to a box, nearest first, with all that are as near as the last."""
        found = self._entries.nearest(coordinates, self.interleaved, num_results, objects)
        return self._results(found, objects)

    def _results(self, found: list[Any], objects: Objects) -> Iterator[Any]:
        if self._offset:
            found = found[self._limit : self._limit + self._offset]
        return self._unpacked(found, objects) if objects else iter(found)

    def _unpacked(self, entries: list[Any], objects: Objects) -> Iterator[Any]:
        for id, payload, bounds in entries:
            thing = None if payload is None else self.loads(payload)
            yield thing if objects == "raw" else Item(id, thing, bounds)

    def get_result_limit(self) -> int:
        """How many results a query skips, if `result_offset` is set. See `set_result_limit`."""
        return self._limit

    def set_result_limit(self, value: int) -> bool:
        """rtree has the two names crossed, and so they are here.

        Once `result_offset` is above 0, `intersection`, `contains` and `nearest` skip the first
        `result_limit` results, and give at most `result_offset` of the rest.
        """
        self._limit = _not_negative("result_limit", value)
        return True

    def get_result_offset(self) -> int:
        """The most results that a query gives, or 0 for all. See `set_result_limit`."""
        return self._offset

    def set_result_offset(self, value: int) -> bool:
        """See `set_result_limit`."""
        self._offset = _not_negative("result_offset", value)
        return True

    result_limit = property(get_result_limit, cast(Any, set_result_limit))
    result_offset = property(get_result_offset, cast(Any, set_result_offset))

    def intersection_v(self, mins: ArrayLike, maxs: ArrayLike) -> tuple[NDArray[Any], NDArray[Any]]:
        """For (n, d) arrays of corners: the ids of all boxes in turn, and how many each has."""
        boxes = streams.boxes_of(mins, maxs, self._entries.dimension)
        return self._entries.search_each(boxes)

    def nearest_v(
        self,
        mins: ArrayLike,
        maxs: ArrayLike,
        *,
        num_results: int = 1,
        max_dists: ArrayLike | None = None,
        strict: bool = False,
        return_max_dists: bool = False,
    ) -> tuple[NDArray[Any], ...]:
        """As `intersection_v`, for neighbours. `strict` drops the ties beyond `num_results`."""
        boxes = streams.boxes_of(mins, maxs, self._entries.dimension)
        reaches = streams.reaches_of(max_dists, len(boxes))
        found = self._entries.nearest_each(boxes, num_results, reaches, strict)
        return found if return_max_dists else found[:2]

    def get_bounds(self, coordinate_interleaved: bool | None = None) -> list[float]:
        """The box around all entries. Without any, its minima are above its maxima."""
        bounds = self._entries.bounds()
        interleaved = self.interleaved if coordinate_interleaved is None else coordinate_interleaved
        return self.interleave(bounds) if interleaved else bounds

    @property
    def bounds(self) -> list[float]:
        """The box around all entries, as `get_bounds` gives it."""
        return self.get_bounds()

    def leaves(self) -> list[tuple[int, list[int], list[float]]]:
        """Each leaf as its own number, the ids in it, and its box with the minima first."""
        return self._entries.leaves() or [(0, [], self.get_bounds(True))]

    def __len__(self) -> int:
        """The number of entries."""
        return self._entries.size()

    def get_size(self) -> int:
        """Deprecated, as in rtree: use `len`."""
        message = "index.get_size() is deprecated, use len(index) instead"
        warnings.warn(message, DeprecationWarning, stacklevel=2)
        return len(self)

    def get_coordinate_pointers(self, coordinates: Any) -> tuple[Any, Any]:
        """The minima and the maxima of a box, as ctypes arrays."""
        dimension = self._entries.dimension
        box, corner = box_of(coordinates, self.interleaved, dimension), ctypes.c_double * dimension
        return corner(*box[::2]), corner(*box[1::2])

    def valid(self) -> bool:
        """Commit, then read the whole file and say whether it is sound."""
        entries = self._entries
        entries.flush()
        return entries.call(lambda _: entries.database is None or not entries.database.check())

    def flush(self) -> None:
        """Make all changes durable, and see those that other processes have committed."""
        if (entries := self._entries) is _CLOSED:
            return
        entries.flush()  # in memory too, so that a child forked from C sees the changes
        if self._basename:
            entries.refresh()

    def clearBuffer(self) -> None:
        """The same as `flush`."""
        self.flush()

    def close(self) -> None:
        """Flush, and let go of the file. Closing twice is fine."""
        entries, self._entries = self._entries, _CLOSED
        if entries is not _CLOSED and self._basename:
            self._finalizer.detach()
            entries.flush()

    def __enter__(self) -> Index:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __getstate__(self) -> dict[str, Any]:
        """An index on disk is pickled as its name, one in memory with its entries."""
        self.flush()
        state = {k: v for k, v in vars(self).items() if k != "_finalizer"}
        entries = self._entries
        if entries.size() > SMALL_INDEX and not self._basename:
            state["_entries"] = [entries.call(_columns_of)]
        else:
            state["_entries"] = None if self._basename else batches_of(entries.everything())
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if self._basename:
            os.stat(self._basename + files.SUFFIX)  # a file that is gone is no empty index
        self._open(self._basename, state["_entries"], overwrite=False)

    def _items(self) -> Iterator[Item]:
        return self._unpacked(self._entries.everything(), True)

    def _combined(self, other: Index, entries: Iterable[tuple[int, list[float], Any]]) -> Index:
        """`entries` have their bounds as an `Item` has."""
        if (self.interleaved, self._entries.dimension) != (
            other.interleaved,
            other._entries.dimension,
        ):
            raise AssertionError("the indexes differ in dimension or in the order of coordinates")
        result = Index(entries, interleaved=False, properties=self.properties)
        result.interleaved = self.interleaved
        return result

    def __or__(self, other: Index) -> Index:
        """A new index in memory with the entries of both."""
        items = chain(self._items(), other._items())
        return self._combined(other, ((item.id, item.bounds, item.object) for item in items))

    def __and__(self, other: Index) -> Index:
        """A new index in memory with the common box and both objects of each pair that meets."""
        pairs = (
            (own, item)
            for own in self._items()
            for item in other._unpacked(other._entries.search(own.bounds, False, False, True), True)
        )
        picks = [max, min] * self._entries.dimension
        common = (
            (number, list(map(_pick, picks, a.bounds, b.bounds)), (a.object, b.object))
            for number, (a, b) in enumerate(pairs)
        )
        return self._combined(other, common)

    @staticmethod
    def interleave(deinterleaved: Sequence[float]) -> list[float]:
        """[xmin, xmax, ymin, ymax] as [xmin, ymin, xmax, ymax]."""
        return [*deinterleaved[::2], *deinterleaved[1::2]]

    @staticmethod
    def deinterleave(interleaved: Sequence[float]) -> list[float]:
        """[xmin, ymin, xmax, ymax] as [xmin, xmax, ymin, ymax]."""
        half = len(interleaved) // 2
        return list(chain(*zip(interleaved[:half], interleaved[half:], strict=True)))

    def __repr__(self) -> str:
        statistics = (
            "closed" if self._entries is _CLOSED else f"bounds={self.bounds}, size={len(self)}"
        )
        return f"ubtree.compat.rtree.index.{self._KIND}({statistics})"


def _pick(choose: Any, a: float, b: float) -> float:
    return float(choose(a, b))


def _not_negative(name: str, value: int) -> int:
    if (value := operator.index(value)) < 0:
        raise RTreeError(f"{name} must not be negative")
    return value


def _columns_of(table: Table) -> dict[str, Any]:
    rows = table.query()
    return {name: rows[name] for name in rows.columns if name != SEQUENCE}
