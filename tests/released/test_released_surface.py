"""Nothing public is removed or changed, and nothing becomes public unnoticed."""

import importlib

import pytest

from released import surface


def test_the_surface_is_the_released_one():
    released, current = surface.released(), surface.current()
    broken = surface.broken(released, current)
    assert not broken, "\n".join(["Released, but now gone or changed:", *broken])
    added = [line for line in current if line not in released]
    advice = "New. Make it private, or promise it for ever: cd tests && python -m released.surface"
    assert not added, "\n".join([advice, *added])


@pytest.mark.parametrize("name", ["ubtree.cost", "ubtree.curves", "ubtree.dask"])
def test_a_package_shows_only_its_public_names(name):
    module = importlib.import_module(name)
    assert dir(module) == sorted(module.__all__)


@pytest.mark.parametrize(
    ("old", "new", "keeps_working"),
    [
        ("f(a, b=1)", "f(a, b=1, c=2, *, d=())", True),
        ("f(*, a=1, **options)", "f(*, b=2, a=1, **options)", True),
        ("f()", "f(a=1)", True),
        ("f(a, b)", "f(a=None, b=None)", True),
        ("f(*, a)", "f(*, a=None)", True),
        ("f(a=1)", "f(a)", False),
        ("f(a, b)", "f(a)", False),
        ("kind: a, c", "kind: a, b, c", True),
        ("f(a, b=1)", "f(a, b=2)", False),
        ("f(a, b=1)", "f(a, c=2, b=1)", False),
        ("f(a, b=1)", "f(a, *, b=1)", False),
        ("f(a)", "f(b)", False),
        ("f(a)", "f(a, *, b)", False),
        ("f(a)", "g(a)", False),
        ("f(*, a=1)", "f()", False),
        ("f(**outputs)", "f(*, a=1, **outputs)", False),
        ("kind: a, c", "kind: a, b", False),
        ("kind: a", "method: a", False),
        ("T.a", "T.a()", False),
    ],
)
def test_which_changes_keep_programs_working(old, new, keeps_working):
    assert surface.broken([old], [new]) == ([] if keeps_working else [old])
