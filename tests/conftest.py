"""Fixtures for tests of tables, and what keeps a run of all tests short."""

import gc
import os

import pytest

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads spin in every new process
pytest.register_assert_rewrite("support")

import ubtree  # noqa: E402
from support import CURVE_KINDS, KINDS  # noqa: E402


def pytest_ignore_collect(collection_path, config):
    """`make test-portable` need not import the other tests and their libraries."""
    if config.getoption("markexpr") == "portable" and collection_path.match("test_*.py"):
        return "mark.portable" not in collection_path.read_text(encoding="utf-8") or None
    return None


def pytest_collection_finish():
    """Or the collector would go through all those libraries and tests again and again."""
    gc.freeze()
    gc.set_threshold(20_000)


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
