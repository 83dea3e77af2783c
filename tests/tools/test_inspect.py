"""`ubtree inspect` on every type of page, sound and damaged."""

import json
import random
from collections import Counter
from contextlib import nullcontext
from dataclasses import asdict
from decimal import Decimal

import numpy as np
import pytest
from click.testing import CliRunner

import ubtree
from packing.samples import Model
from support import KINDS
from ubtree.storage.page import crc32c
from ubtree_tools.cli import main
from ubtree_tools.inspector import display, pages, shown_values
from ubtree_tools.inspector.inspected_file import Source
from ubtree_tools.text import CONTROL

SIZE = 4096
HOSTILE = "\x1b[2J\u202e[red]\n"


def run(*arguments, status=0):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    assert not CONTROL.search(result.output.replace("\n", ""))
    return result


def report(*arguments, status=0):
    return json.loads(run("inspect", *arguments, "--json", status=status).stdout)


def all_pages(path):
    with Source(path) as source:
        return [pages.page_report(source, n, None, True) for n in range(source.file_pages)]


def columns(count):
    rng = np.random.default_rng(1)
    start = rng.integers(0, 1000, count)
    return {"start": start, "end": start + rng.integers(0, 50, count), "x": rng.random(count)}


def flip(path, offset, bit=0):
    with path.open("r+b") as file:
        file.seek(offset)
        (byte,) = file.read(1)
        file.seek(offset)
        file.write(bytes([byte ^ 1 << bit]))


@pytest.fixture
def varied(path):
    """A file with pages of every type."""
    with ubtree.open(path, page_size=SIZE) as db:
        names = [None, "long" * 2500, HOSTILE, *(f"name {n}" for n in range(397))]
        data = columns(400) | {HOSTILE: names, "price": [Decimal("1.25")] * 400}
        db.create_table("t", data, index=["x", HOSTILE]).create_index("start")
        db.create_table("b", columns(1500), index=["start"], kind="bitmap", bins=32)
        db.create_table(HOSTILE + "n" * 900, columns(1), index=["x"])
        db.create_table("m" * 900, columns(1), index=["x"])
        while db._session.snapshot.meta.free_segment is None:
            db["t"].update({"x": data["x"][5]}, {"end": 1})
        assert db.check() == []
    return path


@pytest.mark.parametrize(
    "options",
    [{"kind": kind} | ({"bins": 32} if kind == "bitmap" else {}) for kind in (*KINDS, "ri")]
    + [{"transform": transform} for transform in ("midpoint", "midpoint_max")],
    ids=lambda options: next(iter(options.values())),
)
def test_the_pages_of_a_table_decode_to_its_rows(path, options):
    data = columns(1500)
    with ubtree.open(path, page_size=SIZE) as db:
        index = [ubtree.Extent("period", "start", "end")] + ["x"] * (options.get("kind") != "ri")
        info = db.create_table("t", data, index=index, **options).info()
        assert db.check() == []
    found = all_pages(path)
    assert not any(page["problems"] for page in found)
    own = {page["page"]: page for page in found if page["use"] == "rows of t"}
    rows = [tuple(row["values"][:3]) for page in own.values() for row in page.get("rows", ())]
    assert Counter(rows) == Counter(zip(*(c.tolist() for c in data.values()), strict=True))
    for number, page in own.items():
        for place, entry in enumerate(page.get("entries", ())):
            child = own[entry["child"]]
            assert (child["parent"], child["entry"]) == (number, place)
            if "rows" in child and "x" in entry.get("box", ()):
                xs = [row["values"][2] for row in child["rows"]]
                assert entry["box"]["x"] == [min(xs), max(xs)]
            if "rows" in child and "last" in entry:
                addresses = [row["address"] for row in child["rows"]]
                assert (entry["first"], entry["last"]) == (min(addresses), max(addresses))

    table = report(path, "t")
    assert asdict(info).items() <= table.items()
    tree = table["trees"][0]
    assert sum(tree["fill_histogram"]) == tree["levels"][-1]["pages"] == info.data_pages
    assert tree["levels"][-1]["entries"] == 1500
    order = [entry["child"] for entry in own[tree["root"]]["entries"]]
    assert tree["runs"] == 1 + np.count_nonzero(np.diff(order) != 1)
    assert "Entries" in run("inspect", path, "--page", tree["root"]).stdout
    assert "The tree of its rows" in run("inspect", path, "t").stdout


@pytest.mark.parametrize("family", ["integers", "floats", "texts"])
def test_packed_pages_are_taken_apart_and_decode_to_their_rows(path, family):
    model = Model.made(family, np.random.default_rng(0), 600)
    with ubtree.open(path, page_size=16384) as db:
        db.create_table("t", model.columns(), schema=model.schema, index=["id"])
    found = [page for page in all_pages(path) if page["type"] == "data"]
    rows = sorted((row["values"] for page in found for row in page["rows"]), key=lambda r: r[-1])
    for got, row in zip(rows, model.rows(), strict=True):
        for cell, value in zip(got, row.values(), strict=True):
            spilled = isinstance(cell, dict) and cell["overflow"]["length"] == len(value)
            assert spilled or repr(cell) == repr(shown_values.shown(value))
    for page in found:
        assert page["form"] == "packed" and not page["problems"]
        # All is accounted for, but the end of the page, which decoders may read into.
        assert [field["size"] for field in page["fields"] if field["name"] == "unused"] == [32]
        assert sum(field["size"] for field in page["fields"]) == 16384
    shown = run("inspect", path, "--page", found[0]["page"]).stdout
    assert "The bytes of each column's area" in shown and "null bitmap" in shown
    assert "id: codes" in run("inspect", path, "--page", found[0]["page"], "--hex").stdout


@pytest.fixture
def towns(path):
    rng, ids = np.random.default_rng(0), np.arange(40_000)
    words = np.array(["upper", "lower", "bridge", "market", "green", "saint", "mill"], object)
    data = {
        "id": ids,
        "day": ids // 40,
        "byte": rng.integers(1000, 1256, len(ids)),
        "price": rng.integers(0, 2**16, len(ids)) / 100,
        "size": rng.choice(["small", "medium", "large", "very large"], len(ids)),
        "name": [f"{' '.join(words[n % 7] for n in (i, i // 7, i // 49))} {i}" for i in ids],
        "photo": [b"x" * 10_000 if i % 1000 == 0 else None for i in ids],
    }
    with ubtree.open(path, page_size=SIZE) as db:
        db.create_table("t", data, index=["id"]).create_index("size")
        db.create_table("plain", data, index=["id"], compress=False)
    return path


def test_a_table_shows_its_encodings_codebooks_and_zone_maps(towns):
    table = report(towns, "t")
    rows, index = table["trees"]
    found = {column["name"]: column for column in rows["columns"]}
    assert rows["sampled_pages_by_codebook"] == {"1": table["data_pages"]}
    for name, encoding, size in [("byte", "integers", 1), ("price", "decimals", 2)]:
        assert found[name]["encodings"] == {encoding: 1}
        assert size <= found[name]["bytes_per_row"] < size + 0.05
    assert found["size"]["encodings"] == {"dictionary": 1}
    assert found["size"]["bytes_per_row"] == pytest.approx(0.25, abs=0.01)
    assert list(found["name"]["encodings"]) == ["FSST strings"]
    assert set(found["photo"]["encodings"]) == {"all null", "strings"}
    assert found["photo"]["overflow_bytes_per_row"] == 10
    used = table["data_pages"] * (SIZE - 120) * table["fill"]
    assert sum(c["bytes_per_row"] for c in found.values()) * 40_000 == pytest.approx(used, rel=0.02)
    assert [column["name"] for column in index["columns"]] == ["size", "id"]
    codebooks = {item["column"]: item for item in table["codebooks"]}
    assert (codebooks["size"]["values"], codebooks["size"]["dictionary_bytes"]) == (4, 26)
    assert codebooks["name"]["symbols"] > 20 and "day" in table["zone_maps"]
    shown = run("inspect", towns, "t").stdout
    assert "Codebooks" in shown and "FSST strings" in shown and "in overflow pages" in shown

    parent = report(towns, "--page", rows["levels"][-2]["first_page"])
    entry = parent["entries"][3]
    days = [row["values"][1] for row in report(towns, "--page", entry["child"])["rows"]]
    assert entry["zones"]["day"] == [min(days), max(days)]
    assert "day (zone)" in run("inspect", towns, "--page", parent["page"]).stdout


def test_a_large_plain_table_is_sampled(towns):
    table = report(towns, "plain")
    (tree,) = table["trees"]
    assert (table["compressed"], table["codebooks"], table["zone_maps"]) == (False, [], [])
    assert tree["sampled_pages"] == 500 < table["data_pages"]
    assert (tree["columns"][0]["encodings"], tree["columns"][0]["bytes_per_row"]) == (
        {"plain": 1},
        8.125,
    )
    assert "in 500 of" in run("inspect", towns, "plain").stdout


def test_a_damaged_column_of_a_packed_page_leaves_the_others(towns):
    page = report(towns, "t")["trees"][0]["levels"][-1]["first_page"]
    sound = [row["values"] for row in report(towns, "--page", page)["rows"]]
    flip(towns, page * SIZE + 32 + 8 * 3 + 7, 6)  # the bits of `price`
    found = report(towns, "--page", page)
    assert any(problem.startswith("price: area") for problem in found["problems"])
    wanted = [[*row[:3], {"unreadable": True}, *row[4:]] for row in sound]
    assert [row["values"] for row in found["rows"]] == wanted
    problems = report(towns, "t", status=1)["problems"]
    assert problems == [f"page {page}: its checksum does not match its content"]

    towns.write_bytes(bytes(2 * SIZE) + towns.read_bytes()[2 * SIZE :])  # and so no codebook
    first = report(towns, "--page", page)["rows"][0]["values"]
    assert first[:3] == sound[0][:3] and first[4] == first[5] == {"unreadable": True}


def test_every_type_of_page_is_shown_and_counted(varied, capsys):
    before, found, file = varied.read_bytes(), all_pages(varied), report(varied)
    assert not any(page["problems"] for page in found)
    assert [use for use, count in file["space"].items() if not count] == ["unreached"]
    uses = Counter(page["type"] for page in found if page["use"] != "free")
    for use in ("meta", "overflow", "catalog", "free list"):
        assert uses[use] == file["space"][use]
    with ubtree.open(varied, readonly=True) as db:
        assert asdict(db.info()).items() <= file.items()
    for page in found:
        held = b"".join(bytes.fromhex(field["hex"]) for field in page["fields"])
        assert held == before[page["offset"] : page["offset"] + SIZE]
    for page in {(page["type"], page["use"][:12]): page for page in found}.values():
        display.show_page(page)
        display.show_page({key: value for key, value in page.items() if key != "fields"})
    shown = capsys.readouterr().out
    assert not CONTROL.search(shown.replace("\n", ""))
    assert "longlong" in shown and "rows as places" in shown and "\\x1b[2J" in shown
    for arguments in ([], ["t"], ["b"]):
        run("inspect", varied, *arguments)
    assert varied.read_bytes() == before


def test_the_page_that_check_names_shows_the_flipped_bit(varied):
    rng = random.Random(2)
    used = [page for page in all_pages(varied) if page["use"] not in ("free", "the commit log")]
    for page in {(page["type"], page["use"][:12]): page["page"] for page in used}.values():
        offset, bit = rng.randrange(rng.choice([4, 64, SIZE])), rng.randrange(8)
        flip(varied, page * SIZE + offset, bit)
        with nullcontext() if page > 1 else pytest.warns(RuntimeWarning):
            assert f"page {page}:" in run("check", varied, status=1).output
        assert report(varied, "--page", page)["flipped_bit"] == {"offset": offset, "bit": bit}
        dump = run("inspect", varied, "--page", page, "--hex").stdout
        assert f"<-- bit {bit} of byte {offset} is flipped" in dump
        flip(varied, page * SIZE + offset, bit)


def test_no_content_of_a_page_stops_the_inspector(varied, capsys):
    rng, sound = random.Random(3), varied.read_bytes()
    used = [page for page in all_pages(varied) if page["use"] != "free"]
    samples = list({(page["type"], page["use"][:12]): page["page"] for page in used}.values())
    for number in samples:
        page = bytearray(sound[number * SIZE : (number + 1) * SIZE])
        for _ in range(rng.choice([1, 4, 300])):
            page[rng.randrange(4, rng.choice([32, 130, SIZE]))] = rng.choice([0, 1, 11, 128, 255])
        if rng.random() < 0.5:
            page[:4] = crc32c(bytes(page[4:])).to_bytes(4, "little")
        varied.write_bytes(sound[: number * SIZE] + page + sound[(number + 1) * SIZE :])
        with Source(varied) as source:
            found = pages.page_report(source, number, None, False)
        display.show_page(found)
        assert json.loads(json.dumps(found, allow_nan=False))["page"] == number
        result = CliRunner().invoke(main, ["inspect", str(varied)], catch_exceptions=False)
        assert "Meta pages" in result.stdout
    assert not CONTROL.search(capsys.readouterr().out.replace("\n", ""))


def test_what_lies_below_a_damaged_page_can_still_be_seen(varied):
    root = report(varied, "t")["trees"][0]["root"]
    child = report(varied, "--page", root)["entries"][0]["child"]
    sound = report(varied, "--page", child)
    flip(varied, root * SIZE + 100)
    file = report(varied, status=1)
    assert file["problems"] == [f"page {root}: its checksum does not match its content"]
    assert file["space"]["unreached"] > 0 and report(varied, "b")["rows"] == 1500
    orphan = report(varied, "--page", child)
    assert (orphan["use"], orphan["rows"]) == ("unreached", sound["rows"])


def test_a_file_that_does_not_open_or_is_cut_short(varied):
    page = report(varied, "b")["trees"][0]["levels"][-1]["first_page"]
    rows, sound = report(varied, "--page", page)["rows"], varied.read_bytes()
    varied.write_bytes(bytes(2 * SIZE) + sound[2 * SIZE :])
    file = report(varied, status=1)
    assert (file["page_size"], file["meta_pages"][0]["state"]) == (SIZE, "damaged")
    raw = report(varied, "--page", page)["rows"]
    assert [row["values"] for row in raw] == [row["values"] for row in rows]
    assert "cannot be listed" in run("inspect", varied, "b", status=1).stderr

    varied.write_bytes(sound[: page * SIZE + 1000])
    assert "beyond the end" in run("inspect", varied, status=1).stdout
    assert "ends after 1,000" in run("inspect", varied, "--page", page).stdout
    assert "no page 99999" in run("inspect", varied, "--page", 99999, status=1).stderr
    run("inspect", varied, "--hex", status=2)


def test_it_sees_the_last_commit_beside_a_writer(db, path):
    table = db.create_table("t", columns(100), index=["x"])
    with db.transaction():
        table.load(columns(5000))
        assert report(path)["tables"][0]["rows"] == 100
    with Source(path) as source:
        (view,) = source.trees("t")
        for _ in range(4):
            table.reorganize()
        assert not pages.page_report(source, int(view.places["page"][-1]), None, False)["problems"]


def test_parts_of_a_collection_have_names_that_can_be_typed(db, path):
    db.create_sequences("s", [[(1, 2), (5, 9)], [(3, 4)]])
    assert "s/settings" in [part["name"] for part in report(path, "s")["parts"]]
    assert report(path, "s/settings")["rows"] == 1


def test_a_survey_asks_for_index_pages_ahead(db):
    table = db.create_table("t", columns(5000), index=["x"], node_capacity=20)
    db.drop_cache()
    before, info = db.stats, table.info()
    reads = db.stats - before
    assert reads.physical_reads == info.index_pages > 10
    assert reads.prefetched_reads >= info.index_pages - info.height
