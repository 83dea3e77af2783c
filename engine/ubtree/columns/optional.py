"""Import a dependency that only some features need, or say how to install it."""

from __future__ import annotations

import importlib
from typing import Any


def require(module: str, extra: str) -> Any:
    """Import ``module``, which the project's ``extra`` installs."""
    package = module.partition(".")[0]
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        # A package that is present but lacks a dependency of its own has the better message.
        if (error.name or "").partition(".")[0] != package:
            raise
        raise ImportError(
            f'this needs {package}; in the ubtree checkout, run: pip install ".[{extra}]"',
            name=package,
        ) from None
