"""The folders of the engine are its layers: imports run downwards, and never in a circle."""

import re
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ENGINE = Path(__file__).parent.parent / "engine"
LAYERS = [
    "ubtree_tools",
    "ubtree",
    "compat dask cost",
    "advisor recovery",
    "api",
    "maintenance",
    "write",
    "spatial estimates",
    "session",
    "catalog",
    "indexes",
    "query",
    "trees",
    "curves",
    "storage",
    "codecs interop",
    "columns",
    "native errors",
]
"""From the top down. Those in one line know nothing of each other."""
DEPTHS = {name: depth for depth, names in enumerate(LAYERS) for name in names.split()}
IMPORT = re.compile(r"^ *(?:from ([\w.]+) c?import (\([^)]*\)|.*)|c?import ([\w.]+))", re.MULTILINE)


def module_of(path):
    return ".".join(path.relative_to(ENGINE).with_suffix("").parts).removesuffix(".__init__")


SOURCES = [path for suffix in ("py", "pyx", "pxd") for path in ENGINE.rglob(f"*.{suffix}")]
MODULES = set(map(module_of, SOURCES))


def imports_in(text):
    """Those in functions and under TYPE_CHECKING too."""
    for module, names, whole in IMPORT.findall(text):
        assert not module.startswith("."), "imports are absolute"
        if (module or whole).startswith("ubtree"):
            for name in re.findall(r"\w+", re.sub(r"#.*| as \w+", "", names)) or [""]:
                yield f"{module}.{name}" if f"{module}.{name}" in MODULES else module or whole


def layer_of(module):
    return module.split(".")[module.startswith("ubtree.")]


def upward(importer, text):
    own = layer_of(importer)
    return [
        m for m in imports_in(text) if layer_of(m) != own and DEPTHS[layer_of(m)] <= DEPTHS[own]
    ]


def test_every_folder_is_a_layer_and_few_modules_lie_loose():
    assert {layer_of(module) for module in MODULES} == DEPTHS.keys() - {"ubtree_tools"}
    assert len({path.stem for path in SOURCES if path.parent.name == "ubtree"}) <= 5


def test_no_import_runs_upwards():
    assert len(SOURCES) > 200
    found = {str(path): upward(module_of(path), path.read_text()) for path in SOURCES}
    assert not {path: above for path, above in found.items() if above}


def test_no_imports_form_a_circle():
    graph = TopologicalSorter()
    for path in SOURCES:
        graph.add(module_of(path), *set(imports_in(path.read_text())) - {module_of(path)})
    assert set(graph.static_order()) == MODULES


def test_modules_of_one_name_have_one_job():
    """`ubtree.cost` is the public face of the formulas of the same names."""
    modules = {module_of(path) for path in SOURCES if path.stem != "__init__"}
    names = Counter(module.rpartition(".")[2] for module in modules)
    assert {name for name, count in names.items() if count > 1} == {"erf", "markl", "tss"}


@pytest.mark.parametrize(
    "line",
    [
        "from ubtree.query.plan cimport Plan",
        "    from ubtree.api.table import Table",
        "from ubtree import errors, api",
        "from ubtree import (\n    errors,\n    cost as costs,\n)",
        "from ubtree import Table",
        "import ubtree",
        "cimport ubtree.indexes.terms",
        "import ubtree_tools.text",
    ],
)
def test_every_form_of_import_is_seen(line):
    assert len(upward("ubtree.trees.tree", line)) == 1
