"""`RtreeContainer`: an index in memory of live Python objects."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from typing import Any

from ubtree.compat.rtree.index_class import Index, Item


class RtreeContainer(Index):
    """An index of objects themselves, not of ids: `RtreeContainer([stream of (obj, coordinates)])`.

    It keeps each object alive until its last entry is deleted, and tells objects apart by
    identity. `in` asks for one, iterating gives each once, and `len` counts the entries.
    """

    _KIND = "RtreeContainer"

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        first = arguments[0] if arguments else None
        if isinstance(first, str | bytes | os.PathLike) or keywords.get("filename") is not None:
            raise ValueError(f"{type(self)} supports only in-memory indexes")
        # By `id()`, which is also the id of its entries: how many those are, and the object.
        self._objects: dict[int, tuple[int, object]] = {}
        super().__init__(*arguments, **keywords)

    def _batches(self, source: Any) -> Iterable[Any]:
        return super()._batches((self._hold(obj), box, None) for obj, box in source)

    def _hold(self, obj: object, entries: int = 1) -> int:
        """Count so many more entries of an object, and return its id."""
        key = id(obj)
        self._objects[key] = self._objects.get(key, (0,))[0] + entries, obj
        if not self._objects[key][0]:
            del self._objects[key]
        return key

    def insert(self, obj: object, coordinates: Any) -> None:  # type: ignore[override]
        """Add an entry for an object, which may have several."""

        def change(_: object) -> None:
            self._entries.insert(id(obj), coordinates, self.interleaved, None)
            self._hold(obj)

        self._entries.call(change)

    add = insert  # type: ignore[assignment]

    def delete(self, obj: object, coordinates: Any) -> None:
        """Remove the object's entry with these coordinates; `IndexError` if it has none at all."""

        def change(_: object) -> None:
            if obj not in self:
                raise IndexError("object is not in the index")
            if self._entries.delete(id(obj), coordinates, self.interleaved):
                self._hold(obj, -1)

        self._entries.call(change)

    def intersection(  # type: ignore[override]
        self, coordinates: Any, bbox: bool = False
    ) -> Iterator[Any]:
        """The objects that intersect a box; with `bbox`, as `Item`s whose `id` is None."""
        return self._find(super().intersection, coordinates, bbox=bbox)

    def nearest(  # type: ignore[override]
        self, coordinates: Any, num_results: int = 1, bbox: bool = False
    ) -> Iterator[Any]:
        """As `intersection`, for the nearest objects and all that are as near as the last."""
        return self._find(super().nearest, coordinates, num_results, bbox=bbox)

    def _find(self, query: Any, *arguments: Any, bbox: bool) -> Iterator[Any]:
        """All are looked up at once, so that the caller may delete them as it goes."""
        if not isinstance(bbox, bool):
            raise ValueError("valid values for the bbox argument are True and False")

        def look_up(_: object) -> list[Any]:
            found, held = query(*arguments, bbox), self._objects
            if not bbox:
                return [held[key][1] for key in found]
            nothing: Any = None
            return [Item(nothing, held[item.id][1], item.bounds) for item in found]

        return iter(self._entries.call(look_up))

    def leaves(self) -> list[tuple[int, list[Any], list[float]]]:
        """Each leaf as its own number, the objects in it, and its box with the minima first."""
        held, leaves = self._objects, super().leaves
        return self._entries.call(
            lambda _: [(leaf, [held[key][1] for key in keys], box) for leaf, keys, box in leaves()]
        )

    def get_size(self) -> int:
        """The number of entries."""
        return len(self)

    def __contains__(self, obj: object) -> bool:
        return id(obj) in self._objects

    def __iter__(self) -> Iterator[object]:
        return iter([obj for _, obj in list(self._objects.values())])

    def _items(self) -> Iterator[Item]:
        raise TypeError("containers cannot be combined")

    def __getstate__(self) -> dict[str, Any]:
        """The copies of the objects will have other ids, so the entries go with their objects."""
        state = {k: v for k, v in vars(self).items() if k != "_objects"}
        state["_entries"] = self._entries.call(
            lambda _: [(self._objects[key][1], box) for key, _, box in self._entries.everything()]
        )
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.properties, self.interleaved, self._objects = state["properties"], False, {}
        batches = list(self._batches(state["_entries"]))
        super().__setstate__({**state, "_entries": batches})
