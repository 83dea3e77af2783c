"""Times of day, UUIDs, wide decimals and nested values, against Python's and Arrow's own."""

import decimal
import json
import random
import re
import statistics
import uuid
from datetime import date, datetime, time, timedelta, timezone
from decimal import Decimal
from fractions import Fraction
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import ubtree
from ubtree.columns import parse_type
from ubtree.columns.base import build_vector, stored_values
from ubtree.columns.nested import MAX_DEPTH
from ubtree.interop.arrow_cells import ArrowCells

WIDE = decimal.Context(prec=60)


def wide(chance):
    digits = chance.choice([chance.randint(-99, 99), chance.randint(1 - 10**38, 10**38 - 1)])
    return Decimal(digits).scaleb(-18, WIDE)


LEAVES = {
    "int8": lambda chance: chance.randint(-128, 127),
    "uint64": lambda chance: chance.getrandbits(64),
    "float64": lambda chance: chance.random(),
    "bool": lambda chance: chance.random() < 0.5,
    "str": lambda chance: "é" * chance.randrange(4),
    "bytes": lambda chance: chance.randbytes(chance.randrange(4)),
    "date": lambda chance: date(2000, 1, 1) + timedelta(chance.randrange(9999)),
    "timestamp[us, UTC]": lambda chance: datetime.fromtimestamp(
        chance.getrandbits(30), timezone.utc
    ),
    "duration[ms]": lambda chance: timedelta(milliseconds=chance.randint(-999, 999)),
    "decimal(5,2)": lambda chance: Decimal(chance.randint(-99999, 99999)).scaleb(-2),
    "time[us]": lambda chance: time(*map(chance.randrange, (24, 60, 60, 10**6))),
    "time[ms]": lambda chance: time(*map(chance.randrange, (24, 60, 60))),
    "uuid": lambda chance: uuid.UUID(int=chance.getrandbits(chance.choice([8, 128]))),
    "decimal(38,18)": wide,
}
ORDERED = ["time[us]", "time[ms]", "uuid", "decimal(38,18)"]


def random_type(chance, depth):
    """The text of a type, and a function that draws a value of it."""
    if not depth:
        text = chance.choice(list(LEAVES))
        return text, lambda: LEAVES[text](chance)
    (a, first), (b, second) = (random_type(chance, chance.randrange(depth)) for _ in range(2))

    def maybe(draw):
        return None if chance.random() < 0.2 else draw()

    def some():
        return range(chance.randrange(4))

    return chance.choice(
        [
            (f"list({a})", lambda: [maybe(first) for _ in some()]),
            (f'struct(a: {a}, "b, (c": {b})', lambda: {"a": maybe(first), "b, (c": maybe(second)}),
            (f"map(str, {b})", lambda: {f"k{n}": maybe(second) for n in some()}),
        ]
    )


def nested_column(seed, rows=40):
    chance = random.Random(seed)
    text, draw = random_type(chance, 3)
    return text, [None if chance.random() < 0.2 else draw() for _ in range(rows)]


@pytest.mark.parametrize("seed", range(60))
def test_whole_columns_are_stored_as_single_values_are(seed):
    text, values = nested_column(seed)
    kind = parse_type(text)
    assert str(kind) == text
    stored = list(map(kind.store, values))
    assert [each and kind.restore(each) for each in stored] == values
    array = kind.to_arrow(build_vector(kind.storage, stored))
    array.validate(full=True)
    assert array.to_pylist(maps_as_pydicts="strict") == values
    assert parse_type(array.type).arrow_type() == array.type or "decimal" in text
    again = stored_values(ArrowCells(array[7:]).convert(kind))
    assert [new for new, old in zip(again, stored[7:], strict=True) if old] == [
        *filter(None, stored[7:])
    ]


@pytest.mark.parametrize("seed", range(30))
def test_damaged_values_are_refused_or_valid(seed):
    text, values = nested_column(seed, 12)
    kind, chance = parse_type(text), random.Random(seed)
    for stored in filter(None, map(kind.store, values)):
        with pytest.raises(ValueError):
            kind.restore(stored[:-1])
        with pytest.raises(ValueError):
            kind.to_arrow(build_vector(kind.storage, [stored[:-1], stored]))
        changed = bytearray(stored)
        changed[chance.randrange(len(changed))] = chance.choice([0, 1, 255])
        try:
            kind.to_arrow(build_vector(kind.storage, [bytes(changed)])).validate()
        except ValueError as error:
            assert "stored" in str(error)


@pytest.mark.parametrize("text", ORDERED)
def test_ranges_order_and_indexes(db, kind, text):
    chance = random.Random(text)
    values = [None if n % 9 == 0 else LEAVES[text](chance) for n in range(300)]
    data = {"n": range(200), "v": values[:200], "w": values[:200]}
    table = db.create_table(
        "t", data, schema={"v": text, "w": text}, index=["v", "n"], kind=kind, node_capacity=8
    )
    for n in range(200, 220):
        table.insert((n, values[n], values[n]))
    rest = pa.array(values[220:], parse_type(text).arrow_type())
    table.load(pa.table({"n": range(220, 300), "v": rest, "w": rest}))
    table.create_index("w")
    known = sorted(value for value in values if value is not None)
    assert [row["v"] for row in table.query(order_by="v")] == known + [None] * 34
    for _ in range(10):
        low, high = sorted(chance.sample(known, 2))
        inside = [value for value in known if low < value <= high]
        for name in "vw":
            assert table.count({name: ubtree.Range(low, high, closed="right")}) == len(inside)
        assert len(table.query_many({"v": [low]}, {"v": pa.array([high], rest.type)})) == len(
            inside
        ) + known.count(low)
    assert table.count({"w": known[:70]}) == sum(value in known[:70] for value in known)
    assert table.count({"w": rest.drop_null()}) == sum(v in values[220:] for v in known)
    (ends,) = table.aggregate(low=("v", "min"), high=("w", "max"))
    assert ends == {"low": known[0], "high": known[-1]}
    rows = table.query(order_by="n")
    assert rows["v"].tolist() == rows.to_arrow()["v"].to_pylist() == values
    assert rows.to_pandas()["v"].tolist() == values


def test_nested_values_in_a_table(db, kind, tmp_path):
    texts, columns = zip(*map(nested_column, range(4)), strict=True)
    data = {
        "n": range(40),
        **dict(zip("abcd", columns, strict=True)),
        "long": [list(range(n * 99)) for n in range(40)],
    }
    table = db.create_table(
        "t", data, schema=dict(zip("abcd", texts, strict=True)), index="n", kind=kind
    )
    expected = [dict(zip(data, row, strict=True)) for row in zip(*data.values(), strict=True)]
    table.insert(expected[3] | {"n": 40})
    table.update({"n": 40}, {"long": [1, None]})
    expected.append(expected[3] | {"n": 40, "long": [1, None]})
    rows = table.query(order_by="n")
    assert list(rows) == rows.to_pandas().to_dict("records") == expected
    assert table.count({"a": None}) == sum(row["a"] is None for row in expected)
    assert (
        table.count({"a": (None, None)})
        == table.count({"a": ubtree.Not(None)})
        == 41 - table.count({"a": None})
    )
    copy = db.create_table("copy", table.scan(), index="n")
    assert list(copy.query(order_by="n")) == expected
    assert duckdb.sql("select sum(len(long)) from rows").fetchall() == [(99 * 780 + 2,)]
    assert pl.DataFrame(table.query(columns=["long"], order_by="n"))["long"][40].to_list() == [
        1,
        None,
    ]


def test_nested_values_have_no_order(db):
    table = db.create_table("t", {"n": [1], "v": [[1]]}, index="n")
    for call in (
        lambda: db.create_table("u", {"v": [[1]]}, index="v"),
        lambda: table.create_index(["n", "v"]),
        lambda: table.query(order_by="v"),
        lambda: list(table.scan(order_by="v")),
        lambda: table.aggregate(by="v"),
        lambda: table.aggregate(most=("v", "max")),
        lambda: table.query({"v": [1]}),
        lambda: table.query({"v": ubtree.Prefix("a")}),
    ):
        with pytest.raises(TypeError, match=r"list\(int64\)"):
            call()


@pytest.mark.parametrize(
    ("values", "text"),
    [
        ([[1, None], None, []], "list(int64)"),
        ([[], None], "list(str)"),
        ([[[1.5]], [[2, None], None]], "list(list(float64))"),
        ([{"a": 1, "b": ["x"]}, {"a": None, "b": []}], "struct(a: int64, b: list(str))"),
        ([{"a": 1}, {"b": 2}, {}], "map(str, int64)"),
        ([{1: "x"}], "map(int64, str)"),
        ([uuid.UUID(int=5), None], "uuid"),
        ([time(23, 59, 59, 999_999)], "time[us]"),
        ([Decimal("12345678901234567890.5"), 3], "decimal(38,1)"),
        ([Decimal("1e-20")], "decimal(38,20)"),
        (pa.array([Decimal("12.5")], pa.decimal128(38, 18)), "decimal(38,18)"),
        (pa.array([Decimal("0.5")], pa.decimal128(38, 18)), "decimal(18,18)"),
        (pa.array([Decimal("-1e30")], pa.decimal256(60, 2)), "decimal(38,2)"),
        (pa.array([[1, 2], None, [3, None]], pa.list_(pa.int8(), 2)), "list(int8)"),
        (pa.array([["a"], None, ["b" * 20]], pa.large_list_view(pa.string_view())), "list(str)"),
        (pa.array([["a"], None], pa.list_(pa.dictionary(pa.int8(), pa.string()))), "list(str)"),
        (pa.array([{"a": None}]), "struct(a: str)"),
        (pa.array([{}, None]), "struct()"),
        (pa.array([1, None], pa.time32("s")), "time[s]"),
        (pa.array(['{"a": 1}'], pa.json_()), "str"),
        (pa.ExtensionArray.from_storage(pa.bool8(), pa.array([2, 0], pa.int8())), "bool"),
        (pa.FixedShapeTensorArray.from_numpy_ndarray(np.ones((2, 3), "f4")), "list(float32)"),
        (pa.array([7], pa.opaque(pa.int16(), "a", "b")), "int16"),
        (
            pa.RunEndEncodedArray.from_arrays([2, 5], pa.array([None, "b"], pa.string_view()))[1:4],
            "str",
        ),
        (pl.Series([{"a": ["x"], "b": time(1)}, None]), "struct(a: list(str), b: time[ns])"),
        (pd.Series([[1], None, [2, 3]]), "list(int64)"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_inferred_types_give_the_values_back(db, values, text):
    table = db.create_table("t", {"n": range(len(values)), "v": values}, index="n")
    given = getattr(values, "to_pylist", None) or getattr(values, "to_list", lambda: values)
    assert table.schema["v"] == text
    assert [row["v"] for row in table.query(order_by="n")] == given()


def test_what_arrow_gives_to_pandas(db):
    maps = pa.array([[("a", 1)], []], pa.map_(pa.string(), pa.int64()))
    vectors = pa.array([[0.5, 2], []], pa.list_(pa.float32()))
    source = pa.table({"n": [1, 2], "m": maps, "v": vectors, "w": [[0.1], [0.2, None]]})
    table = db.create_table("t", source.to_pandas().assign(w=[[0.1], [0.2, None]]), index="n")
    assert table.query(order_by="n").to_arrow().to_pydict() == source.to_pydict()
    with pytest.raises(ValueError, match="Mars"):
        parse_type("list(timestamp[s, Mars/Base])")


def test_nanoseconds_of_the_day_and_spans_of_the_calendar(db):
    times = pa.array([1001, 86_400 * 10**9 - 1], pa.time64("ns"))
    spans = pa.array([(1, -2, 3), None], pa.month_day_nano_interval())
    table = db.create_table("t", pa.table({"t": times, "s": spans}), index="t")
    assert table.query(order_by="t").to_arrow()["t"].chunk(0) == times
    (row,) = table.query({"t": "00:00:00.000001001"})
    assert row == {
        "t": np.timedelta64(1001, "ns"),
        "s": {"months": 1, "days": -2, "nanoseconds": 3},
    }
    assert table.count({"t": row["t"]}) == table.count({"t": ("1:00 PM", None)}) == 1
    assert table.nearest({"t": time(0, 0, 2)}).distances[0] == pytest.approx(2, abs=1e-5)
    assert table.aggregate(mean=("t", "mean"))["mean"][0] == np.timedelta64(
        43_200 * 10**9 + 500, "ns"
    )
    with pytest.raises(TypeError, match="no sum"):
        table.aggregate(total=("t", "sum"))


@pytest.mark.parametrize(
    ("text", "value", "message"),
    [
        ("time[s]", time(1, 2, 3, 4), "rounding"),
        ("time[us]", time(1, tzinfo=timezone.utc), "time zone"),
        ("time[us]", "24:00", "time of day"),
        ("time[us]", timedelta(1), "out of range"),
        ("time[us]", 5, "int"),
        ("uuid", "12345", "UUID"),
        ("uuid", b"short", "UUID"),
        ("decimal(20,2)", 10**18, "out of range"),
        ("decimal(20,2)", Decimal("0.001"), "rounding"),
        ("list(int8)", [1, 300], "300"),
        ("list(str)", "abc", "str"),
        ("struct(a: int8)", {"a": 1, "b": 2}, "no field 'b'"),
        ("map(str, int8)", {None: 1}, "null"),
    ],
)
def test_what_does_not_fit_is_refused_with_its_row(db, text, value, message):
    table = db.create_table("t", schema={"n": int, "v": text}, index="n")
    forms = [[None, value]]
    if not text.startswith(("map", "time")):
        forms.append(pa.array(forms[0]))
    for values in forms:
        with pytest.raises((TypeError, ValueError), match=f"row 1, column 'v'.*{message}"):
            table.load({"n": [1, 2], "v": values})
    assert not len(table)


def test_nesting_has_a_limit(db):
    value, arrow_type = 1, pa.int8()
    for _ in range(MAX_DEPTH):
        value, arrow_type = [value], pa.list_(arrow_type)
    table = db.create_table("t", {"n": [1], "v": [value]}, index="n")
    assert table.query().to_arrow()["v"].to_pylist() == [value]
    endless = []
    endless.append(endless)
    for call in (
        lambda: parse_type("list(" * 100_000 + "int8" + ")" * 100_000),
        lambda: parse_type(pa.list_(arrow_type)),
        lambda: db.create_table("u", {"n": [1], "v": [endless]}, index="n"),
    ):
        with pytest.raises(ValueError, match=f"{MAX_DEPTH} deep"):
            call()


def test_a_decimal_of_arrow_is_as_wide_as_its_values_need(db):
    kind = pa.decimal128(38, 18)
    values = pa.table({"n": range(3), "d": pa.array([Decimal("0.5"), None, 12], kind)})
    for number, (data, schema, text) in enumerate(
        [
            (values.to_reader(1), None, "decimal(38,18)"),
            (values[:2].to_reader(1), None, "decimal(18,18)"),
            (values, {"d": kind}, "decimal(38,18)"),
            (values[:2], {"d": kind}, "decimal(18,18)"),
            (pl.from_arrow(values), None, "decimal(38,18)"),
        ]
    ):
        table = db.create_table(str(number), data, schema=schema, index="n")
        assert table.schema["d"] == text
        assert table.query(order_by="n")["d"].tolist() == values["d"].to_pylist()[: len(table)]
        assert len(table) == (3 if "38" in text else 2)


def test_the_bytes_are_those_of_the_format_page():
    page = (Path(__file__).parents[2] / "docs/format.md").read_text()
    examples = re.findall(
        r"^\| `((?:list|struct|map)\(.*)` \| `(.*)` \| `([0-9a-f ]+)` \|$", page, re.M
    )
    assert len(examples) == 4
    for text, value, stored in examples:
        assert parse_type(text).store(json.loads(value)) == bytes.fromhex(stored)
    assert parse_type("decimal(20,1)").store(-0.1) == b"\x7f" + b"\xff" * 15


@pytest.mark.parametrize("function", ["sum", "mean", "median", "std", "var"])
def test_arithmetic_on_wide_decimals(db, function):
    chance = random.Random(1)
    groups = [
        [wide(chance).scaleb(-3, WIDE).quantize(Decimal("1e-18"), context=WIDE) for _ in range(n)]
        for n in (0, 1, 2, 77)
    ]
    rows = [{"g": g, "v": value} for g, values in enumerate(groups) for value in [*values, None]]
    chance.shuffle(rows)
    table = db.create_table("t", rows, index="g")
    names = {"std": "stdev", "var": "variance"}
    oracle = sum if function == "sum" else getattr(statistics, names.get(function, function))

    def expected(values):
        if len(values) < 1 + (function in names):
            return None
        exact = oracle(list(map(Fraction, values)))
        return exact if function == "sum" else pytest.approx(float(exact), rel=1e-15)

    found = table.aggregate(by="g", n="count", x=("v", function))
    assert [row["x"] for row in found] == list(map(expected, groups))
    assert list(table.aggregate(x=("v", function))) == [
        {"x": expected([v for g in groups for v in g])}
    ]
    assert list(table.aggregate({"g": 9}, x=("v", function))) == [{"x": None}]


def test_a_sum_beyond_38_digits_is_refused(db):
    table = db.create_table("t", {"v": [10**38 - 1, 1]}, schema={"v": "decimal(38,0)"}, index="v")
    with pytest.raises(OverflowError):
        table.aggregate(x=("v", "sum"))
