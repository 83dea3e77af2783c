"""The examples of the README and the docs run, and their links lead somewhere."""

import gzip
import json
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import ubtree
from ubtree_tools.cli import main

TOP = Path(__file__).parent.parent
PAGES = [TOP / "README.md", *sorted((TOP / "docs").glob("*.md"))]
ROWS = 600


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S)


def commands(page):
    lines = "".join(blocks(page, "(?:sh|console)")).replace("\\\n", " ").splitlines()
    lines = [line.removeprefix("$ ") for line in lines]
    # The benchmarks have tests of their own.
    return [line for line in lines if re.search(r"(^|\| )ubtree (?!bench|demo)", line)]


@pytest.fixture
def frame():
    """Columns for whatever an example takes for granted."""
    rng = np.random.default_rng(0)
    x, y, z = rng.random((3, ROWS))
    words = ["origin", "dest", "carrier", "country", "name", "product"]
    numbers = ["dep_delay", "delay", "distance", "population", "day", "shop", "price"]
    return pd.DataFrame(
        {
            "id": np.arange(ROWS),
            "time": np.datetime64("2013-01-01", "s") + rng.integers(365 * 86400, size=ROWS),
            **{"x": x, "y": y, "z": z, "lon": 360 * x - 180, "lat": 180 * y - 90},
            **{"x0": x, "x1": x + 0.1, "y0": y, "y1": y + 0.1},
            **{name: rng.choice(["JFK", "LGA", "tea"], ROWS) for name in words},
            **{name: rng.integers(100, size=ROWS) for name in numbers},
        }
    )


def make_tables(db, frame):
    box = [ubtree.Extent("across", "x0", "x1"), ubtree.Extent("up", "y0", "y1")]
    indexes = {"flights": ["time", "dep_delay", "distance"], "cities": ["lon", "lat"]}
    indexes |= {"stars": ["x", "y", "z"], "coasts": box, "counties": box}
    return {
        name: db.create_table(name, frame, index=index, node_capacity=20)
        for name, index in indexes.items()
    }


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.stem)
def test_python_examples(page, db, frame, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tables = make_tables(db, frame)
    corners, times = frame[["lon", "lat"]].to_numpy()[:10], frame["time"].to_numpy()[:10]
    names = {"ubtree": ubtree, "db": db, "frame": frame, "sample": frame, "data": frame, **tables}
    names |= {"coast": tables["coasts"], "land": tables["counties"], "points": np.ones((10, 3))}
    names |= {"lows": corners, "highs": corners + 9, "queries": [{"x": (0, 0.1), "y": (0, 0.1)}]}
    names |= {"starts": times, "ends": times + np.timedelta64(1, "D"), "least": np.zeros(10)}
    for block in blocks(page, "python"):
        exec(compile(block, str(page), "exec"), names)
    for path in tmp_path.glob("*.ub"):
        with ubtree.open(path, readonly=True) as written:
            assert written.check() == []


@pytest.mark.parametrize("page", [p for p in PAGES if commands(p)], ids=lambda p: p.stem)
def test_commands(page, frame, tmp_path, monkeypatch):
    from rtree import index

    monkeypatch.chdir(tmp_path)
    for name in ("january.csv", "february.csv", "sample.csv"):
        frame.to_csv(name, index=False)
    frame.to_parquet("march.parquet")
    Path("stays.csv.gz").write_bytes(gzip.compress(b"arrival,departure,price\n1,3,90\n2,,70\n"))
    point = {"type": "Feature", "geometry": {"type": "Point", "coordinates": [13.4, 52.5]}}
    Path("parks.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": [point]}))
    Path("typical.txt").write_text("dep_delay>=60\n")
    index.Index("parks", [(1, (0, 0, 1, 1), None)]).close()
    lines = commands(page)
    frame.to_parquet("cities.parquet")
    if not lines[0].startswith("ubtree load"):
        for name in set(re.findall(r"ubtree \w+ (\w+\.ub)", "\n".join(lines))):
            with ubtree.open(name) as db:
                make_tables(db, frame)
                if any(line.startswith(f"ubtree load {name} cities") for line in lines):
                    db.drop_table("cities")
    for line in lines:
        piped, _, line = line.rpartition("| ubtree ") if line[:4] == "zcat" else ("", "", line[7:])
        given = gzip.decompress(Path(piped.split()[1]).read_bytes()) if piped else None
        result = CliRunner().invoke(main, shlex.split(line, comments=True), input=given)
        assert result.exit_code == 0, (line, result.output)


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.stem)
def test_links(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(), flags=re.S)
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def test_the_tour_names_files_that_exist():
    names = re.findall(
        r"`([\w/]+(?:/|\.py|\.pyx|\.pxd))`", (TOP / "docs/architecture.md").read_text()
    )
    assert len(names) > 50
    assert [
        n for n in names if not ((TOP / n).exists() or (TOP / "engine/ubtree" / n).exists())
    ] == []
