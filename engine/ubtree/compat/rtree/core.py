"""rtree's binding to libspatialindex. Programs import its error from here."""

from ubtree.compat.rtree.exceptions import RTreeError

__all__ = ["RTreeError", "rt"]


class _NoLibrary:
    """Has only a version, so that a program which asks `hasattr(rt, name)` takes another way."""

    def SIDX_Version(self) -> bytes:
        """The release of libspatialindex whose abilities this layer has."""
        return b"2.1.0"

    def __getattr__(self, name: str) -> object:
        raise AttributeError(f"{name!r} belongs to libspatialindex, which is not used here")


rt = _NoLibrary()
