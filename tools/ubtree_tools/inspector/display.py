"""The inspector's reports as text for a terminal."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from rich.cells import cell_len

from ubtree_tools import terminal, text

Report = Mapping[str, Any]

_SUMMARY = ("name", "kind", "index", "rows", "height", "data_pages", "index_pages", "fill")
_META = (
    "page",
    "state",
    "commit",
    "epoch",
    "pages",
    "catalog_page",
    "log_page",
    "free_list_records",
)
_RECORD = ("tables", "commit", "page", "blocks", "bytes", "logged_pages", "free_list_records")
_BLOCK = ("block", "state", "checkpoint", "commit", "synced", "count", "remaining")
_SHARES = ("fill", "coverage", "sequential")
# These are typed again or compared with a dump, so they have no thousands marks.
_PLAIN: tuple[str, ...] = (
    "page",
    "parent",
    "root",
    "child",
    "nonce",
    "epoch",
    "offset",
    "values",
    "nulls",
    "heap",
)
_PLAIN += ("area", "base", "step", "checkpoint")
_LONGEST_CELL = 48
_MOST_PROBLEMS = 20
_MOST_RECORDS = 10
_BAR = 40
_LINE_BYTES = 16
_TEXT_WIDTH = 96
# Fields that are shown in hex from this value on. The heap field of a packed page holds bits.
_BIT_FIELDS = {"checksum": 0, "previous": 0, "heap": 1 << 31}


def show_schema(schema: Mapping[str, str], index: Sequence[str], *, stderr: bool = False) -> None:
    """Print the columns with their types and their places in the index."""
    places = {column: str(place) for place, column in enumerate(index, 1)}
    rows = [(column, kind, places.get(column, "")) for column, kind in schema.items()]
    terminal.show_table(("column", "type", "index"), rows, text_columns=2, stderr=stderr)


def show_file(report: Report) -> None:
    _fields({key: value for key, value in report.items() if key != "log"})
    _listing("Meta pages", _META, report["meta_pages"], 2)
    if log := report["log"]:
        _heading("Commit log")
        _fields(log)
        last = log["records"][-_MOST_RECORDS:]
        some = f"The last {len(last)} of its {len(log['records']):,} records"
        _listing("Its records" if last == log["records"] else some, _RECORD, last, 1)
    total, size = sum(report["space"].values()), report["page_size"]
    _heading("Space")
    rows = [
        (use, f"{count:,}", text.size(count * size), f"{count / total:.1%}")
        for use, count in report["space"].items()
        if count
    ]
    terminal.show_table(("use", "pages", "size", "share"), rows)
    _listing("Tables", _SUMMARY, report["tables"], 3)
    _problems(report)


def show_table(report: Report) -> None:
    lists = {key: _field(key, report.get(key) or None) for key in ("index", "zone_maps")}
    _fields({**report, **lists})
    if "schema" in report:
        _heading("Columns")
        show_schema(report["schema"], report["index"])
        _heading("Options")
        _fields({key: _field(key, value) for key, value in report["options"].items()})
        _listing(
            "Key maps", ("name", "quartiles", "learned", "bits", "knots"), report["key_maps"], 2
        )
        _codebooks(report["codebooks"])
        for tree in report["trees"]:
            _encodings(tree)
            _tree(tree)
    _listing("Parts", _SUMMARY, report.get("parts", ()), 3)
    _problems(report)


def _codebooks(items: Sequence[Report]) -> None:
    if items:
        _heading("Codebooks")
        rows = [
            (
                item["column"],
                *(f"{item[key]:,}" for key in ("generation", "values")),
                text.size(item["dictionary_bytes"]),
                str(item["symbols"]),
            )
            for item in items
        ]
        terminal.show_table(("column", "generation", "values", "their size", "symbols"), rows)


def _encodings(tree: Report) -> None:
    if not tree["sampled_pages"]:
        return
    pages, columns = tree["levels"][-1]["pages"], tree["columns"]
    sample = f", in {tree['sampled_pages']:,} of {pages:,} pages" * (tree["sampled_pages"] < pages)
    _heading(f"Encodings of its {tree['holds']}{sample}")
    sizes = {"bytes a row": "bytes_per_row"}
    if any(column["overflow_bytes_per_row"] for column in columns):
        sizes["in overflow pages"] = "overflow_bytes_per_row"
    rows = [
        (
            column["name"],
            ", ".join(_share(*pair) for pair in column["encodings"].items()),
            *(f"{column[key]:,.2f}" for key in sizes.values()),
        )
        for column in columns
    ]
    totals = (f"{sum(column[key] for column in columns):,.2f}" for key in sizes.values())
    terminal.show_table(
        ("column", "encodings", *sizes), [*rows, ("(all)", "", *totals)], text_columns=2
    )


def _share(name: str, share: float) -> str:
    return name if share == 1 else f"{name} {share:.0%}" if share >= 0.01 else f"{name} <1%"


def _tree(tree: Report) -> None:
    keys = ("level", "pages", "entries", "fill", "first_page")
    _listing(f"The tree of its {tree['holds']}", keys, tree["levels"], 0)
    counts = tree["fill_histogram"]
    if sum(counts) < 2:
        return
    terminal.show()
    terminal.show(
        f"{tree['sequential']:.1%} of its data pages follow their neighbour on the disk: "
        f"{text.counted(tree['runs'], 'run')}, {text.counted(tree['seeks'], 'seek')}. By fill:"
    )
    step, width = 100 // len(counts), len(f"{max(counts):,}")
    for place, count in enumerate(counts):
        bar = "#" * -(-count * _BAR // max(counts))
        terminal.show(
            f"{place * step:>3}-{(place + 1) * step:>3}%  {count:>{width},} {bar}".rstrip()
        )


def show_page(report: Report) -> None:
    _fields({key: value for key, value in report.items() if key != "text" and value is not None})
    if "region" in report:
        terminal.show("Its addresses reach from {} to {}.".format(*report["region"]))
    if logged := report.get("logged"):
        commits, base = logged["commits"], f"page {logged['base']}" if logged["base"] else "zeros"
        terminal.show(
            f"It lies in the log, and is rebuilt from {base} and "
            f"{text.counted(len(commits), 'record')}, the last of commit {commits[-1]:,}."
        )
    _problems(report)
    if "fields" in report:
        _heading("Bytes")
        for field in report["fields"]:
            _dump(field)
        return
    if "blocks" in report:
        _log_page(report)
        return
    _heading("Header")
    _fields(report["header"])
    if "meta" in report:
        _heading("Checkpoint")
        _fields({key: _field(key, value) for key, value in report["meta"].items()})
    _directory(report)
    if report.get("rows"):
        _heading("Rows")
        _rows(report)
    if report.get("entries"):
        _heading("Entries")
        _entries(report["entries"])
    if content := report.get("text"):
        if "meta" in report:
            _text("Changes of the catalog" if report["meta"]["catalog"] else "Catalog", content)
        else:
            _text("Content", content)
    if report.get("older_segment"):
        _heading(f"The segment before this one: {_cell(report['older_segment'])}")
    keys = ("state", "page", "count", "born", "freed", "unused")
    _long_listing("Records of the free list", keys, report.get("records", ()))


def _text(title: str, content: str) -> None:
    _heading(title)
    _print(content[at : at + _TEXT_WIDTH] for at in range(0, len(content), _TEXT_WIDTH))


def _log_page(report: Report) -> None:
    _long_listing("Blocks", _BLOCK, report["blocks"])
    _listing("Records", _RECORD, report["commits"], 1)
    for record in report["commits"]:
        commit = f"commit {record['commit']:,}"
        _long_listing(f"The pages of {commit}", ("page", "base", "bytes"), record["differences"])
        if record["catalog"]:
            _text(f"The changes of the catalog in {commit}", record["catalog"])


def _directory(report: Report) -> None:
    columns = report.get("directory", ())
    if report.get("form") != "packed":
        last = "dropped" if report["type"] == "index" else "has_nulls"
        _long_listing("Column directory", ("name", "storage", "values", "nulls", last), columns)
        return
    keys = ("name", "storage", "encoding", "area", "bits", "base", "step", "exponent", "entries")
    _long_listing("Column directory", (*keys, "listed"), columns)
    parts = [
        {"name": column["name"], "parts": ", ".join(f"{n} {part}" for part, n in sizes.items())}
        for column in columns
        if (sizes := column.get("parts"))
    ]
    _long_listing("The bytes of each column's area", ("name", "parts"), parts)


def _rows(report: Report) -> None:
    rows, directory = report["rows"], report["directory"]
    columns = [["row", *map(str, range(len(rows)))]]
    for place, column in enumerate(directory):
        columns.append([column["name"], *(_cell(row["values"][place]) for row in rows)])
        if "slots" in column:
            columns.append(["(slot)", *(f"{at}+{size}" for at, size in column["slots"])])
    for key in ("address", "chunk", "problem"):
        if any(key in row for row in rows):
            columns.append([f"({key})", *(row.get(key, "") for row in rows)])
    _aligned(columns)


def _entries(entries: Sequence[Report]) -> None:
    model = next((entry for entry in entries if "child" in entry), {})
    columns = [["entry", *map(str, range(len(entries)))]]
    for key in ("child", "epoch", "rows", "fill"):
        columns.append([key, *(_field(key, entry.get(key)) for entry in entries)])
    for key, title in (("box", "{}"), ("zones", "{} (zone)")):
        for name in model.get(key, ()):
            ends = [entry.get(key, {}).get(name) for entry in entries]
            cells = (" .. ".join(map(_cell, pair)) if pair else "-" for pair in ends)
            columns.append([title.format(name), *cells])
    for key in ("first", "last", "tail", "missing", "overflow"):
        if any(entry.get(key) for entry in entries):
            columns.append([key, *(_field(key, entry.get(key) or "") for entry in entries)])
    _aligned(columns)


def _aligned(columns: list[list[str]]) -> None:
    """A table of any length, whose lines are never folded."""
    padded = []
    for column in columns:
        cells = [text.printable(cell) for cell in column]
        width = max(map(cell_len, cells))
        cells.insert(1, "-" * width)
        padded.append([cell + " " * (width - cell_len(cell)) for cell in cells])
    _print("  ".join(line).rstrip() for line in zip(*padded, strict=True))


def _print(lines: Iterable[str]) -> None:
    print("\n".join(map(text.printable, lines)), flush=True)


def _dump(field: Report) -> None:
    if field["problem"]:
        for line in _dump_lines(field):
            terminal.show(line, style="bold red")
    else:
        _print(_dump_lines(field))


def _dump_lines(field: Report) -> Iterator[str]:
    raw, width, previous, skipping = bytes.fromhex(field["hex"]), field["width"], b"", False
    for at in range(0, len(raw), _LINE_BYTES):
        part = raw[at : at + _LINE_BYTES]
        if part == previous:
            if not skipping:
                yield "    *"
            skipping = True
            continue
        previous, skipping, note = part, False, "" if at else field["name"]
        if width:
            first, last = at // width, (at + len(part) - 1) // width
            note += f" [{first}]" if first == last else f" [{first}-{last}]"
        elif not at and field["value"] is not None:
            note += f" = {_field(field['name'], field['value'])}"
        if not at and field["problem"]:
            note += f"  <-- {field['problem']}"
        letters = "".join(chr(byte) if 32 <= byte < 127 else "." for byte in part)
        yield f"{field['offset'] + at:>5}  {part.hex(' '):<47}  {letters:<16}  {note}".rstrip()


def _problems(report: Report) -> None:
    if problems := report["problems"]:
        _heading("Damage")
        for problem in problems[:_MOST_PROBLEMS]:
            terminal.show(problem, style="red")
        if len(problems) > _MOST_PROBLEMS:
            terminal.show(f"and {len(problems) - _MOST_PROBLEMS:,} more, which --json lists")


def _heading(title: str) -> None:
    terminal.show()
    terminal.show(title, style="bold")


def _fields(report: Report) -> None:
    """Those that hold one value."""
    rows = [
        (key.replace("_", " "), _field(key, value))
        for key, value in report.items()
        if not isinstance(value, list | dict)
    ]
    terminal.show_table(None, rows, text_columns=2)


def _listing(title: str, keys: Sequence[str], items: Sequence[Report], text_columns: int) -> None:
    if items:
        _heading(title)
        terminal.show_table(
            [key.replace("_", " ") for key in keys],
            ([_field(key, item.get(key)) for key in keys] for item in items),
            text_columns=text_columns,
        )


def _long_listing(title: str, keys: Sequence[str], items: Sequence[Report]) -> None:
    if items:
        _heading(title)
        _aligned([[key, *(_field(key, item.get(key)) for item in items)] for key in keys])


def _field(key: str, value: Any) -> str:
    if value is None:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list):
        return ", ".join(map(_cell, value))
    if isinstance(value, str):
        return value
    name = key.split()[-1] if key.startswith("block ") else key
    if name in _BIT_FIELDS and value >= _BIT_FIELDS[name]:
        return f"{value:#010x}"
    if isinstance(value, dict) or key.endswith(_PLAIN):
        return _cell(value)
    if key.endswith(_SHARES):
        return f"{value:.1%}"
    return text.size(value) if key.endswith(("bytes", "size")) else text.number(value)


def _cell(value: Any) -> str:
    if isinstance(value, dict):
        stub = value.get("overflow", value)
        return f"<{stub['length']:,} bytes at page {stub['page']}>" if "page" in stub else "<?>"
    shown = "null" if value is None else str(value)
    return shown if len(shown) <= _LONGEST_CELL else shown[: _LONGEST_CELL - 3] + "..."
