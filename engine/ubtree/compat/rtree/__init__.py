"""The interface of the ``rtree`` package: ``from ubtree.compat.rtree import index``."""

from ubtree.compat.rtree import exceptions, index
from ubtree.compat.rtree.exceptions import RTreeError
from ubtree.compat.rtree.index import Index, Rtree

__all__ = ["Index", "RTreeError", "Rtree", "exceptions", "index"]
