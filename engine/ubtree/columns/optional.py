"""Import a dependency that only some features need, or say how to install it."""

from __future__ import annotations

import importlib
import re
import sys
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
        raise missing(package, extra) from None


def missing(package: str, extra: str) -> ImportError:
    """The error for a package that is not installed.

    Its command names the libraries and never ``ubtree[extra]``, which pip might look for in an
    index, where the name is not ours.
    """
    message = f'this needs {package} (in a ubtree checkout: pip install ".[{extra}]")'
    if libraries := _libraries_of(extra):
        message += f"; from anywhere, run: {_command(libraries)}"
    return ImportError(message, name=package)


def _libraries_of(extra: str) -> list[str]:
    """Empty for a source tree that was never installed."""
    from importlib import metadata

    try:
        declared = metadata.requires("ubtree") or []
    except metadata.PackageNotFoundError:
        return []
    pattern = re.compile(r"(.+?)\s*;\s*extra == ['\"](.+)['\"]")
    pairs = [match.groups() for line in declared if (match := pattern.fullmatch(line))]
    extras, libraries = [extra], set()
    for name in extras:
        for library in (library for library, owner in pairs if owner == name):
            if own := re.fullmatch(r"ubtree\[(.+)\]", library):
                extras += [each for each in re.split(r",\s*", own[1]) if each not in extras]
            else:
                libraries.add(library)
    return sorted(libraries)


def _command(libraries: list[str]) -> str:
    """For this very interpreter, whose environment need not be the shell's."""
    import shlex
    import shutil
    from importlib.util import find_spec

    python, wanted = shlex.quote(sys.executable), shlex.join(libraries)
    if find_spec("pip") is not None:
        return f"{python} -m pip install {wanted}"
    if shutil.which("uv"):
        return f"uv pip install --python {python} {wanted}"
    return f"{python} -m ensurepip && {python} -m pip install {wanted}"
