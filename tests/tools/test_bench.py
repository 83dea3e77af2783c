"""The benchmarks at a tiny scale: they run, check their answers and clean up."""

import json
import subprocess
import sys
from functools import cache
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import ubtree
from ubtree_tools import datasets
from ubtree_tools.bench import two_builds
from ubtree_tools.bench.contestants import PEERS
from ubtree_tools.bench.contestants.sqlite import SQLite
from ubtree_tools.bench.io import device
from ubtree_tools.bench.peers import contest, table_queries, table_stores
from ubtree_tools.cli import main

# At this scale every workload asks for the smallest table, and the generator starts slowly.
lineitem = cache(datasets.lineitem)


@pytest.fixture
def bench(tmp_path, monkeypatch):
    # The full list takes seconds to read.
    cities = datasets.cities
    monkeypatch.setattr(datasets, "cities", lambda *_: cities(15_000))
    monkeypatch.setattr(datasets, "lineitem", lineitem)

    def run(*arguments, status=0):
        options = ["--scale=0.0005", "--dir", str(tmp_path)]
        result = CliRunner().invoke(main, ["bench", *arguments, *options], catch_exceptions=False)
        assert result.exit_code == status, result.output
        assert not list(tmp_path.iterdir())
        return result

    return run


def test_real_data():
    cities, flights = datasets.cities(15_000), datasets.flights()
    assert len(cities) > 20_000 and "NA" in cities["country"].unique().to_pylist()
    assert flights.shape == (336_776, 20) and flights["dep_delay"].null_count == 8_255
    assert flights["time"][0].as_py().isoformat() == "2013-01-01T10:15:00+00:00"


def test_generated_data_is_seeded():
    whole, part = datasets.events(range(3), 50), datasets.events(range(2, 3), 50)
    assert all(np.array_equal(whole[name][100:], part[name]) for name in whole)
    assert np.array_equal(whole["id"], np.arange(150))
    assert not np.array_equal(whole["x"], datasets.events(range(3), 50, seed=1)["x"])


@pytest.mark.parametrize(
    ("suite", "workload"),
    [
        (suite, name)
        for suite in ("peers", "engine", "io", "papers")
        for name in import_module(f"ubtree_tools.bench.{suite}.workloads").WORKLOADS
    ],
)
def test_workload(bench, suite, workload):
    (report,) = json.loads(bench(suite, "--only", workload, "--json").stdout)["workloads"]
    assert report["comparisons"] and not report["mismatches"]
    if suite == "peers":
        for comparison in report["comparisons"]:
            assert len(comparison["figures"]) > 1
            assert next(iter(comparison["figures"].values())) is not None
    assert not [note for note in report["notes"] if "left out" in note or "Skipped" in note]


def test_a_wrong_answer_fails_and_a_missing_ability_shows(bench, monkeypatch):
    class Forgetful(SQLite):
        def search(self, query):
            return super().search(query)[1:]

    monkeypatch.setattr(contest, "PEERS", [PEERS[0], Forgetful, PEERS[-1]])
    output = bench("peers", "--only=commits", status=1).stdout
    assert "SQLite differs from a scan" in output and "geoindex-rs cannot" in output


def test_a_wrong_value_in_a_whole_table_fails(bench, monkeypatch):
    monkeypatch.setattr(table_stores.LanceStore, "_literal", lambda *_: "NULL")
    output = bench("peers", "--only=table-sums", status=1).stdout
    assert "a week of receipts: Lance differs" in output and "DuckDB differs" not in output


@pytest.mark.parametrize(("name", "shape"), [("weather", (26_115, 15)), ("counties", (3_221, 6))])
def test_boxes_on_whole_tables_have_their_size(name, shape):
    table = datasets.whole_table(name)
    assert table.rows.shape == shape
    queries = table_queries.boxes(table, 100, 5, np.random.default_rng(0))
    answers = [query.answer(table.rows) for query in queries]
    assert all(70 <= len(answer) <= 130 for answer in answers)
    assert table_queries.same_rows(answers[0][::-1], answers[0])
    assert not table_queries.same_rows(answers[0][1:], answers[0][:-1])


def test_a_workload_without_its_data_is_skipped(bench, monkeypatch):
    monkeypatch.setattr(datasets, "flights", lambda: datasets._shipped("no-such-flights", "a.csv"))
    result = bench("peers", "--only=flights,commits", "--json")
    skipped, other = json.loads(result.stdout)["workloads"]
    assert "Skipped: this needs no-such-flights" in skipped["notes"][-1] and other["comparisons"]
    assert "pip install" in skipped["notes"][-1]


def test_an_unknown_workload(bench):
    assert "did you mean 'points'" in bench("peers", "--only=point", status=2).stderr


def test_sqlite_is_exact_beyond_float32(tmp_path):
    data = {"id": np.arange(3), "x": 1 + np.arange(3) * 1e-12, "y": np.zeros(3)}
    peer = SQLite(tmp_path, data)
    peer.load(data)
    found = peer.search(peer.phrase({"x": (1 + 1e-12, 1 + 1e-12), "y": (0, 0)}))
    peer.close()
    assert found.tolist() == [1]


def test_the_memory_probe_imports_no_heavy_library():
    code = "import sys, ubtree_tools.bench.engine.lone_load; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"click", "pandas", "psutil", "pyarrow", "rich"} & set(modules)


def test_plots(bench, tmp_path_factory):
    folder = tmp_path_factory.mktemp("plots")
    bench("io", "--only=sync", "--plots", str(folder))
    assert (folder / "sync.png").read_bytes().startswith(b"\x89PNG")


def test_the_advised_page_is_the_last_cheap_one():
    assert device.largest_cheap_page({4: 1.0, 8: 1.1, 16: 1.3, 32: 1.2}) == 8
    assert device.largest_cheap_page({4: 1.0, 8: 2.0}) == 4


def test_two_builds_take_turns(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    figures = list(two_builds.compare(Path(ubtree.__file__).parents[1], rows=2000, turns=1))
    assert [measure for measure, *_ in figures][:2] == ["load", "insert in a transaction"]
    assert len(figures) == 8 and not list(tmp_path.iterdir())
    with pytest.raises(SystemExit, match="holds no package"):
        next(two_builds.compare(tmp_path, rows=2000, turns=1))
