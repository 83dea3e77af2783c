"""`ubtree inspect` on a file whose last commits lie in its log, beside the second reader."""

import json
from collections import Counter
from dataclasses import asdict
from random import Random

import pytest
from click.testing import CliRunner

import ubtree
from faults import log_fuzz
from faults.log_damage import LogSpecimen
from format_reader import File
from tests.tools.test_inspect import HOSTILE, columns, flip, report, run
from ubtree_tools.cli import main
from ubtree_tools.inspector import display, pages
from ubtree_tools.inspector.inspected_file import Source

BLOCK = 4096


def killed(path, page_size=BLOCK):
    """Leaves the file as a kill would, and returns it as the second reader sees it."""
    with ubtree.open(path, page_size=page_size) as db:
        table = db.create_table("t", columns(60), index=["x"], node_capacity=10)
        while db.info().logged_commits < 9:
            table.insert((len(table), 7, len(table) * 0.37 % 1))
        db.create_table(HOSTILE, {"v": [Random(0).randbytes(9000)]}, index=["v"])
        db["t"].delete({"start": 60})
        assert db.check() == []
        file = File(path)
    path.write_bytes(file.data)
    return file


def all_pages(path):
    with Source(path) as source:
        return [pages.page_report(source, n, None, True) for n in range(source.pages)]


@pytest.mark.parametrize("page_size", [BLOCK, 4 * BLOCK])
def test_the_log_with_its_records_and_blocks(path, page_size):
    file = killed(path, page_size)
    whole, meta, records = report(path), file.meta, file.log.records
    with ubtree.open(path, readonly=True) as db:
        assert asdict(db.info()).items() <= whole.items()
    assert sum(whole["space"].values()) == file.pages and not whole["space"]["unreached"]
    assert [page["state"] for page in whole["meta_pages"]] == ["current"] * 2
    log = whole["log"]
    assert (log["first_page"], log["pages"]) == (meta.log_page, whole["space"]["log"])
    assert (log["used_blocks"], log["after_commit"]) == (file.log.end, meta.generation)
    assert [(r["epoch"], r["blocks"], r["logged_pages"], r["tables"]) for r in log["records"]] == [
        (r.epoch, len(r.blocks), len(r.logged), list(json.loads(r.catalog))) for r in records
    ]
    assert "The last 10 of its 11 records" in run("inspect", path).stdout
    assert report(path, "--page", 0)["meta"]["log_pages"] == meta.log_pages

    found = all_pages(path)
    assert not any(page["problems"] for page in found)
    own = [page for page in found if page["use"] == "the commit log"]
    blocks = [block for page in own for block in page["blocks"]]
    assert [tuple(block.values())[2:] for block in blocks] == file.log.blocks
    states = Counter(block["state"] for block in blocks)
    assert states == {"in use": file.log.end, "never used": log["blocks"] - file.log.end}
    for page in own:
        held = b"".join(bytes.fromhex(field["hex"]) for field in page["fields"])
        assert held == file.data[page["offset"] :][:page_size]
    longest = log["records"][-2]
    (details,) = [r for r in found[longest["page"]]["commits"] if r["commit"] == longest["commit"]]
    assert [(page["page"], page["base"] or 0) for page in details["differences"]] == [
        (ref[0], page.base[0]) for ref, page in records[-2].logged.items()
    ]
    shown = run("inspect", path, "--page", longest["page"]).stdout
    assert longest["blocks"] > 1 and "Blocks" in shown and "\\x1b[2J" in shown


def test_logged_pages_are_shown_as_rebuilt(path):
    file, found = killed(path), all_pages(path)
    own = [page for page in found if page["use"] == "rows of t"]
    rows = [tuple(row["values"]) for page in own for row in page.get("rows", ())]
    assert Counter(rows) == Counter(tuple(row.values()) for row in file.rows("t"))
    logged = {page["page"] for page in own if page["header"]["epoch"] > file.log.checkpoint}
    assert len(logged) > 3 and logged == {page["page"] for page in own if "logged" in page}
    assert max(logged) * BLOCK >= len(file.data)  # which only the log has
    table = report(path, "t")
    assert table["trees"][0]["sampled_pages"] == table["data_pages"]
    assert found[table["trees"][0]["root"]]["logged"]["commits"][-1] == file.commits
    number = min(page for page in logged if found[page]["logged"]["base"])
    base = found[number]["logged"]["base"]
    assert f"rebuilt from page {base} and" in run("inspect", path, "--page", number).stdout
    assert found[base]["use"] == f"the base of logged page {number}"

    flip(path, base * BLOCK + 4000, 3)
    assert f"page {base}:" in run("check", path, status=1).output
    for page in base, number:
        shown = report(path, "--page", page)
        assert shown["flipped_bit"] == {"offset": 4000, "bit": 3} and shown["problems"]


def test_a_damaged_block_is_named_and_the_commits_before_it_are_shown(path):
    file = killed(path, 2 * BLOCK)
    at = file.meta.log_page * 2 * BLOCK + file.log.records[3].blocks[0] * BLOCK + 77
    page, offset = divmod(at, 2 * BLOCK)
    flip(path, at, 5)
    whole = report(path, status=1)
    assert whole["logged_commits"] == 3 and whole["problems"][0].startswith(f"page {page}: the log")
    shown = report(path, "--page", page)
    assert shown["flipped_bit"] == {"offset": offset, "bit": 5}
    assert shown["blocks"][offset // BLOCK]["state"] == "damaged"
    assert report(path, "--page", page + 1)["blocks"][0]["state"] == "beyond the end"
    dump = run("inspect", path, "--page", page, "--hex").stdout
    assert f"<-- bit 5 of byte {offset}" in dump and "checksum = 0x" in dump


def test_a_closed_file_has_an_empty_log(path):
    file = killed(path)
    with ubtree.open(path) as db:
        db["t"].insert((1, 2, 0.5))
    whole = report(path)
    assert (whole["commits"], whole["log"]["records"]) == (file.commits + 1, [])
    assert sorted(page["state"] for page in whole["meta_pages"]) == ["current", "previous"]
    assert report(path, "--page", file.meta.log_page)["blocks"][0]["state"] == "outdated"


def test_no_record_stops_the_inspector(path, capsys):
    specimen = LogSpecimen(0, path)
    logged = sorted({ref[0] for ref in specimen.file.log.logged})
    for seed in range(15):
        path.write_bytes(log_fuzz.mutate(specimen, draw := Random(seed))[0])
        result = CliRunner().invoke(main, ["inspect", str(path)], catch_exceptions=False)
        assert "Meta pages" in result.stdout
        with Source(path) as source:
            for number in draw.choice(specimen.log[:8]), min(draw.choice(logged), source.pages - 1):
                display.show_page(found := pages.page_report(source, number, None, False))
                assert json.loads(json.dumps(found, allow_nan=False))["page"] == number
