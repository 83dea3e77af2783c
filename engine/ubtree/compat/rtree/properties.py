"""The settings of an index. Most only tune libspatialindex, and are kept but have no effect."""

from __future__ import annotations

import operator
import os
import pprint
import warnings
from collections.abc import Callable
from numbers import Real
from typing import TYPE_CHECKING, Any, ClassVar

from ubtree.catalog.dimensions import MAX_DIMENSIONS
from ubtree.compat.rtree.exceptions import RTreeError
from ubtree.compat.rtree.handles import PropertyHandle

RT_Memory, RT_Disk, RT_Custom = range(3)
RT_Linear, RT_Quadratic, RT_Star = range(3)
RT_RTree, RT_MVRTree, RT_TPRTree = range(3)

_CHOICES = {
    "storage": "RT_Memory, RT_Disk or RT_Custom",
    "variant": "RT_Linear, RT_Quadratic or RT_Star",
    "type": "RT_RTree, RT_MVRTree or RT_TPRTree",
}


class Property:
    """`dimension` shapes a new index. Each setting also has a `get_` and a `set_` method.

    A `set_` method refuses the numbers that rtree refuses. As a keyword or by assignment they get
    a warning, since release 0.1.0 accepted them and they have no effect.
    """

    buffering_capacity: int = 10
    custom_storage_callbacks: Any = None
    custom_storage_callbacks_size: int = 0
    dat_extension: str = "dat"
    dimension: int = 2
    filename: str = ""
    fill_factor: float = 0.7
    idx_extension: str = "idx"
    index_capacity: int = 100
    index_id: int | None = None
    index_pool_capacity: int = 100
    leaf_capacity: int = 100
    near_minimum_overlap_factor: int = 32
    overwrite: bool = True
    pagesize: int = 4096
    point_pool_capacity: int = 500
    region_pool_capacity: int = 1000
    reinsert_factor: float = 0.3
    split_distribution_factor: float = 0.4
    storage: int = RT_Disk
    tight_mbr: bool = True
    tpr_horizon: float = 20.0
    type: int = RT_RTree
    variant: int = RT_Star
    writethrough: bool = False

    pkeys: ClassVar[tuple[str, ...]]

    def __init__(self, **settings: Any) -> None:
        self.handle = PropertyHandle()
        settings.pop("owned", None)
        self.initialize_from_dict(settings)

    def initialize_from_dict(self, state: dict[str, Any]) -> None:
        """Set the properties that `state` names. An unknown one is set too, with a warning."""
        for name, value in state.items():
            if name not in self.pkeys and name != "handle":
                warnings.warn(f"an index has no property {name!r}", stacklevel=3)
            if value is not None:
                setattr(self, name, value)
        limits = self.index_capacity, self.leaf_capacity, self.near_minimum_overlap_factor
        if "near_minimum_overlap_factor" not in state and all(isinstance(n, Real) for n in limits):
            least = min(limits[:2])
            if self.near_minimum_overlap_factor >= least:
                self.near_minimum_overlap_factor = least // 3 + 1

    def as_dict(self) -> dict[str, Any]:
        """Every property by its name."""
        return {name: getattr(self, name) for name in self.pkeys}

    def get_index_id(self) -> int:
        """`index_id`, or an `RTreeError` if it has not been set."""
        if self.index_id is None:
            raise RTreeError("the property index_id has not been set")
        return self.index_id

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.pkeys:
            value = _converted(name, value)
            if problem := _problem(name, value):
                warnings.warn(f"{problem}; rtree would refuse this", stacklevel=2)
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        return repr(self.as_dict())

    def __str__(self) -> str:
        return pprint.pformat(self.as_dict())

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...


def _converted(name: str, value: Any) -> Any:
    """The value as rtree would keep it."""
    default = getattr(Property, name)
    if name == "dimension" and not 1 <= operator.index(value) <= MAX_DIMENSIONS:
        raise RTreeError(f"an index has 1 to {MAX_DIMENSIONS} dimensions, not {value}")
    if isinstance(default, bool):
        return bool(value)
    if isinstance(default, str) and isinstance(value, bytes):
        return os.fsdecode(value)
    return value


def _problem(name: str, value: Any) -> str | None:
    """Why rtree's setter would refuse a number."""
    if isinstance(value, Real):
        if name in _CHOICES and value not in (0, 1, 2):
            return f"{name} must be {_CHOICES[name]}, not {value}"
        if name.endswith(("_capacity", "pagesize", "overlap_factor")) and value <= 0:
            return f"{name} must be > 0"
    return None


def _accessors(setting: str) -> dict[str, Callable[..., Any]]:
    def getter(self: Property) -> Any:
        return getattr(self, setting)

    def setter(self: Property, value: Any) -> None:
        if problem := _problem(setting, value):
            raise RTreeError(problem)
        setattr(self, setting, value)

    getter.__doc__, setter.__doc__ = f"The property `{setting}`.", f"Set the property `{setting}`."
    names = [setting, "index_type"] if setting == "type" else [setting]
    pairs = ("get", getter), ("set", setter)
    return {f"{verb}_{name}": method for name in names for verb, method in pairs}


def _add_accessors() -> None:
    for setting in Property.pkeys:
        for name, method in _accessors(setting).items():
            if name not in vars(Property):
                setattr(Property, name, method)


Property.pkeys = tuple(name for name in Property.__annotations__ if name != "pkeys")
_add_accessors()


def refuse_custom_storage() -> RTreeError:
    return RTreeError("custom storage is not supported; give a file name, or none for memory")


class ICustomStorage:
    """Here so that code which derives from it gets an explanation."""

    def __new__(cls, *arguments: Any, **keywords: Any) -> ICustomStorage:
        raise refuse_custom_storage()


class CustomStorageBase(ICustomStorage):
    """Not supported: making one is an `RTreeError`."""


class CustomStorage(ICustomStorage):
    """Not supported: making one is an `RTreeError`."""


def check_supported(properties: Property) -> None:
    if properties.storage == RT_Custom or properties.custom_storage_callbacks is not None:
        raise refuse_custom_storage()
    if properties.type != RT_RTree:
        raise RTreeError("TPR-trees and MVR-trees are not supported; the type must be RT_RTree")
