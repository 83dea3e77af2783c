"""Fixtures for tests of tables."""

import pytest

pytest.register_assert_rewrite("support")

import ubtree  # noqa: E402
from support import CURVE_KINDS, KINDS  # noqa: E402


@pytest.fixture(params=KINDS)
def kind(request):
    """Each kind of table in turn."""
    return request.param


@pytest.fixture(params=CURVE_KINDS)
def curve_kind(request):
    return request.param


@pytest.fixture
def path(tmp_path):
    return tmp_path / "test.ub"


@pytest.fixture
def db(path):
    """A new database at `path`, which must be sound at the end, even if the test closed it."""
    with ubtree.open(path) as database:
        yield database
    with ubtree.open(path, readonly=True) as database:
        assert database.check() == []
