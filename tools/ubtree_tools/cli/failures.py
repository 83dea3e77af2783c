"""The exceptions that a user's input or machine can cause, and their wording."""

from __future__ import annotations

import os

from ubtree.errors import Error

BAD_DATA = (ValueError, TypeError, KeyError, OverflowError, NotImplementedError)
EXPECTED = (Error, OSError, ImportError, MemoryError, *BAD_DATA)


def describe(error: BaseException) -> str:
    """The message of an exception, without Python's decoration."""
    if isinstance(error, OSError) and error.strerror:
        if isinstance(error.filename, str | bytes | os.PathLike):
            return f"{os.fsdecode(error.filename)}: {error.strerror}"
        return error.strerror
    if isinstance(error, KeyError) and error.args:
        return str(error.args[0])
    if isinstance(error, MemoryError):
        return "out of memory"
    return str(error) or type(error).__name__
