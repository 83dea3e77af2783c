"""The error that users of rtree catch."""

from ubtree.errors import Error


class RTreeError(Error):
    """Bad coordinates or properties, or something that this layer does not offer."""
