"""The errors that users of rtree catch."""

from ctypes import ArgumentError

from ubtree.errors import Error


class RTreeError(Error):
    """Bad coordinates or properties, or something that this layer does not offer."""


class InvalidHandleException(RTreeError):
    """The index has been closed."""


class IdTypeError(TypeError, ArgumentError):
    """An id is no integer. In rtree that is an error of ctypes."""
