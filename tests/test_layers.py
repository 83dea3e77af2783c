"""Imports and cimports run downwards in the table of the architecture page."""

import re
from pathlib import Path

import pytest

TOP = Path(__file__).parent.parent
ENGINE = TOP / "engine" / "ubtree"
REST = "*"
IMPORT = re.compile(r"^ *(?:from ([\w.]+) c?import (\([^)]*\)|.*)|c?import ([\w.]+))", re.MULTILINE)


def rows_of_the_page():
    """For each package or module that the table names, its row. `REST` stands for the others."""
    section = (TOP / "docs/architecture.md").read_text().split("## The source")[1].split("\n## ")[0]
    rows = {}
    for number, cell in enumerate(re.findall(r"^\| (.*?) \|", section, re.MULTILINE)):
        rows |= dict.fromkeys(re.findall(r"`(?:tools/)?([\w*]+)/?`", cell), number)
    return rows


def imports_in(text):
    """As (what the table would call it, the names taken from it)."""
    for module, names, whole in IMPORT.findall(text):
        package, *inner = (module or whole).split(".")
        taken = re.findall(r"\w+", re.sub(r"#.*| as \w+", "", names))
        if package == "ubtree":
            yield from ((name, taken) for name in inner[:1] or taken or [REST])
        elif package in ("ubtree_tools", ""):
            yield package or "a relative import", taken


def upward(importer, text, rows):
    own = rows.get(importer, rows[REST])
    return [
        name
        for name, taken in imports_in(text)
        if rows.get(name, rows[REST]) < own and (importer, taken) != ("indexes", ["TableState"])
    ]


def test_the_table_names_every_package_and_nothing_that_is_gone():
    named = rows_of_the_page().keys() - {REST, "ubtree_tools", "include"}
    assert {path.parent.name for path in ENGINE.glob("*/__init__.py")} <= named
    assert named <= {path.name.split(".")[0] for path in ENGINE.iterdir()}


def test_no_import_runs_upwards():
    rows, found = rows_of_the_page(), {}
    sources = [path for suffix in ("py", "pyx", "pxd") for path in ENGINE.rglob(f"*.{suffix}")]
    assert len(sources) > 200
    for path in set(sources) - {ENGINE / "__init__.py", ENGINE / "cost/__init__.py"}:
        name = path.relative_to(ENGINE)
        if above := upward(name.parts[0].split(".")[0], path.read_text(), rows):
            found[str(name)] = above
    assert not found


@pytest.mark.parametrize(
    "line",
    [
        "from ubtree.query.plan cimport Plan",
        "    from ubtree.table import Table",
        "from ubtree import errors, database",
        "from ubtree import (\n    errors,\n    cost as costs,\n)",
        "import ubtree",
        "cimport ubtree.indexes.terms",
        "import ubtree_tools.text",
        "from ..query import plan",
    ],
)
def test_every_form_of_import_is_seen(line):
    assert len(upward("trees", line, rows_of_the_page())) == 1
