"""The interface of the ``rtree`` package: ``from ubtree.compat.rtree import index``."""

from ubtree.compat.rtree import core, exceptions, index
from ubtree.compat.rtree.exceptions import RTreeError
from ubtree.compat.rtree.index import Index, Rtree

# The release of rtree whose interface this is.
__version__ = "1.4.1"

__all__ = ["Index", "RTreeError", "Rtree", "core", "exceptions", "index"]
