"""The names of `rtree.index`."""

from ubtree.compat.rtree import core
from ubtree.compat.rtree.container import RtreeContainer
from ubtree.compat.rtree.exceptions import InvalidHandleException, RTreeError
from ubtree.compat.rtree.handles import (
    Handle,
    IndexArrayHandle,
    IndexHandle,
    IndexStreamHandle,
    PropertyHandle,
)
from ubtree.compat.rtree.index_class import Index, Item
from ubtree.compat.rtree.properties import (
    CustomStorage,
    CustomStorageBase,
    ICustomStorage,
    Property,
    RT_Custom,
    RT_Disk,
    RT_Linear,
    RT_Memory,
    RT_MVRTree,
    RT_Quadratic,
    RT_RTree,
    RT_Star,
    RT_TPRTree,
)

__all__ = [
    "CustomStorage",
    "CustomStorageBase",
    "Handle",
    "ICustomStorage",
    "Index",
    "IndexArrayHandle",
    "IndexHandle",
    "IndexStreamHandle",
    "InvalidHandleException",
    "Item",
    "Property",
    "PropertyHandle",
    "RT_Custom",
    "RT_Disk",
    "RT_Linear",
    "RT_MVRTree",
    "RT_Memory",
    "RT_Quadratic",
    "RT_RTree",
    "RT_Star",
    "RT_TPRTree",
    "RTreeError",
    "Rtree",
    "RtreeContainer",
    "core",
    "major_version",
    "minor_version",
    "patch_version",
]

Rtree = Index

__c_api_version__ = core.rt.SIDX_Version()
major_version, minor_version, patch_version = map(int, __c_api_version__.split(b"."))
