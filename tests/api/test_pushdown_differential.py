"""Random filters give the same rows on our table as on the engine's own copy of it."""

import math
import random
import re
from datetime import datetime
from decimal import Decimal
from functools import reduce
from uuid import UUID

import duckdb
import numpy as np
import polars as pl
import pytest
import shapely

from support import KINDS, VALUES, columns_of, random_value, seeds
from ubtree.api.pushdown.old_duckdb import WITHOUT_PUSHDOWN

ROWS = 240
HAS_SOURCES = hasattr(duckdb, "_sources")
# Those of DuckDB 1.5 that docs/sql.md lists.
OLD_ERRORS = r"TIME_NS|pytz|INTERNAL Error"
LEVELS = 'category(str, ordered, ["low", "mid", "high"])'


def ticks(unit, make=np.datetime64):
    return lambda rng: make(rng.choice([-1, 1]) * rng.choice([0, 1, 999, 1000, 1500, 10**9]), unit)


def time_of_day(unit):
    return lambda rng: np.timedelta64(rng.choice([0, 1, 999, 1000, 1500, 86_399]), unit)


def special_float(rng):
    return rng.choice([0.0, -0.0, 1.5, math.nan, math.inf, None])


def record(rng):
    time, inner = rng.choice([None, ticks("ms")(rng)]), rng.choice([None, {"n": rng.randint(0, 2)}])
    return {"x": special_float(rng), "id": rng.choice(["a", "b", None]), "t": time, "sub": inner}


# A field has the name of a column, for which it must not be taken.
STRUCT = "struct(x: float64, id: str, t: timestamp[ms, UTC], sub: struct(n: int8))"
FIELDS = [("x",), ("id",), ("t",), ("sub", "n")]
MAP = "map(str, float64)"
COMPOUND = ("geometry", "list(int8)", STRUCT, MAP)
MORE_VALUES = {
    **{f"timestamp[{unit}]": ticks(unit) for unit in ("s", "ms", "ns")},
    **{f"timestamp[{unit}, Asia/Kolkata]": ticks(unit) for unit in ("ms", "us", "ns")},
    **{f"duration[{unit}]": ticks(unit, np.timedelta64) for unit in ("s", "ns")},
    "decimal(4,2)": lambda rng: Decimal(rng.randint(-12, 12)).scaleb(-2),
    **{f"time[{unit}]": time_of_day(unit) for unit in ("s", "us", "ns")},
    "decimal(38,6)": lambda rng: Decimal(rng.randint(-3, 3)).scaleb(rng.choice([-6, 0, 30])),
    "uuid": lambda rng: UUID(bytes=bytes(rng.choices(b"\0\x7f\x80\xff", k=16))),
    "category(int16)": lambda rng: rng.randint(-3, 3),
    "category(float64)": lambda rng: rng.choice([0.0, -0.0, 1.5, math.nan, math.inf]),
    LEVELS: lambda rng: rng.choice(["low", "mid", "high", "added", "zero"]),
    "geometry": lambda rng: shapely.Point(rng.randint(0, 2), 1),
    "list(int8)": lambda rng: rng.choices([1, 2, None], k=rng.randint(0, 2)),
    STRUCT: record,
    MAP: lambda rng: {key: special_float(rng) for key in rng.sample("abc", rng.randint(0, 2))},
}
SCHEMA = {f"c{number}": name for number, name in enumerate([*VALUES, *MORE_VALUES])}
FLOATS = [name for name, each in SCHEMA.items() if each.startswith(("float", "category(float"))]
STRUCT_COLUMN, MAP_COLUMN = list(SCHEMA)[-2:]


def value(rng, type_name):
    if type_name in MORE_VALUES:
        return None if rng.random() < 0.15 else MORE_VALUES[type_name](rng)
    if type_name.startswith("float") and rng.random() < 0.3:
        return rng.choice([0.0, -0.0, math.nan, math.inf, -math.inf])
    return random_value(rng, type_name, 0.15)


@pytest.fixture(params=seeds(3))
def case(request, db):
    """A random generator, a table, and the columns to filter, of which the indexed are frequent."""
    rng = random.Random(request.param)
    pools = {name: [value(rng, each) for _ in range(25)] for name, each in SCHEMA.items()}
    rows = [{"id": i} | {name: rng.choice(pools[name]) for name in SCHEMA} for i in range(ROWS)]
    schema, index = {"id": "int64", **SCHEMA}, [rng.choice(FLOATS), *rng.sample(list(VALUES), 2)]
    names = {each: name for name, each in SCHEMA.items()}
    index = list(dict.fromkeys(names.get(each, each) for each in index))
    kind = KINDS[request.param % len(KINDS)]
    table = db.create_table("t", columns_of(rows, schema), schema=schema, index=index, kind=kind)
    return rng, table, [*SCHEMA, *index * 3, *FLOATS * 2, *[STRUCT_COLUMN, MAP_COLUMN] * 3]


def random_filter(rng, names, leaf, join, negate, depth=2):
    """Half of the junctions keep to one column, since such a filter is pushed down as one."""
    if not depth or rng.random() < 0.3:
        made = leaf(rng.choice(names))
    else:
        names = rng.choice([names, [rng.choice(names)]])
        parts = [random_filter(rng, names, leaf, join, negate, depth - 1) for _ in range(2)]
        made = join(rng.choice(["and", "or"]), *parts)
    return negate(made) if rng.random() < 0.25 else made


def connect(table):
    con = duckdb.connect()
    con.register("t", table)
    con.register("arrow", table.query().to_arrow())
    con.execute("set timezone = 'UTC'; create table own as from arrow")
    return con


def test_duckdb(case):
    rng, table, names = case
    con = connect(table)
    parts = {
        STRUCT_COLUMN: [".".join([STRUCT_COLUMN, *path]) for path in FIELDS],
        MAP_COLUMN: [f"{MAP_COLUMN}['a']", f"cardinality({MAP_COLUMN})"],
    }
    items = ", ".join(f'{each} as "{each}"' for some in parts.values() for each in some)
    described = f"describe select *, {items} from {{}}"
    types = dict(row[:2] for row in con.execute(described.format("own")).fetchall())
    assert dict(row[:2] for row in con.execute(described.format("t")).fetchall()) == types
    texts = f"select columns(*)::varchar from (select *, {items} from {{}}) order by id::bigint"
    stored = con.execute(texts.format("own")).fetchall()
    assert con.execute(texts.format("t")).fetchall() == stored
    known = dict(zip(types, zip(*stored, strict=True), strict=True))

    def constant(name):
        if (
            re.fullmatch(r"\w*INT(EGER)?|FLOAT|DOUBLE|DECIMAL.*", types[name])
            and rng.random() < 0.15
        ):
            return rng.choice(["0", "1.5", "-1", "0.05", "0.1::double", "300"])
        if types[name].endswith("ZONE") and rng.random() < 0.15:
            return f"'1970-01-01 00:00:0{rng.choice(['0.0005', '0.9995', '1.5'])}'::timestamptz"
        text = rng.choice(known[name])
        if text is None:
            return "null"
        return "'{}'::{}".format(text.replace("'", "''").replace("\0", ""), types[name])

    def leaf(name):
        form = rng.choice(["=", "!=", "<", "<=", ">", ">=", "in", "between", "is", "like"])
        if name in parts and rng.random() < 0.75:
            name = rng.choice(parts[name])
        if SCHEMA.get(name) in COMPOUND and not HAS_SOURCES:
            form = "is"  # DuckDB 1.5 fails to compare these in its own tables
        if form == "in":
            values = [constant(name) for _ in range(rng.randint(1, 7))]
            return f"{name} in ({', '.join(values)})"
        if form == "between":
            return f"{name} between {constant(name)} and {constant(name)}"
        if form == "like" and types[name] == "VARCHAR":
            return f"{name} like '{rng.choice(['E', 'Europe/', 'p', 'l'])}%'"
        if form in ("is", "like"):
            return f"{name} is {rng.choice(['null', 'not null'])}"
        return f"{name} {form} {constant(name)}"

    def statements():
        for _ in range(220):
            where = random_filter(rng, names, leaf, "({1} {0} {2})".format, "(not {})".format)
            yield "select id from {} where " + where.replace("{", "{{").replace("}", "}}")
        for name in rng.sample([name for name in SCHEMA if SCHEMA[name] not in COMPOUND], 15):
            # For these, DuckDB makes filters of its own while it runs.
            keys = f"select {name} from own where id % 40 = {rng.randrange(40)}"
            yield f"select id from {{}} where {name} in ({keys})"
            order = rng.choice(["", "desc", "nulls first"])
            yield f"select id from {{}} order by {name} {order}, id limit 9"

    compared = 0
    for sql in statements():
        try:
            expected = sorted(con.execute(sql.format("own")).fetchall())
        except (duckdb.BinderException, duckdb.DataError):
            continue
        try:
            found = con.execute(sql.format("t")).fetchall()
        except duckdb.Error as error:
            assert not HAS_SOURCES and re.search(OLD_ERRORS, str(error)), sql
            con = connect(table)
            found = con.execute(WITHOUT_PUSHDOWN).execute(sql.format("t")).fetchall()
            con.execute("reset disabled_optimizers")
        assert sorted(found) == expected, sql
        compared += 0 < len(expected) < ROWS
    assert compared > 100


def test_polars(case):
    rng, table, names = case
    lazy, own = table.to_polars(), table.query().to_polars()
    assert lazy.collect().sort("id").equals(own.sort("id"))
    assert lazy.collect_schema() == own.schema

    parts = {STRUCT_COLUMN: [], MAP_COLUMN: []}
    for path in FIELDS:
        field = reduce(lambda each, name: each.struct.field(name), path, pl.col(STRUCT_COLUMN))
        parts[STRUCT_COLUMN].append(field)
    entries = pl.col(MAP_COLUMN)
    if own.schema[MAP_COLUMN] != pl.List:  # Polars 2 has a type for maps
        entries = entries.map.entries()
    parts[MAP_COLUMN] += [entries.list.len(), entries.list.first().struct.field("value")]

    def constant(series):
        dtype, form = series.dtype, rng.random()
        if dtype.is_numeric() and form < 0.2:
            return pl.lit(rng.choice([0, 1.5, -1, 0.05, 0.1, 300, Decimal("0.055")]))
        if dtype == pl.Date and form < 0.2:
            return pl.lit(datetime(2000, 1, rng.randint(1, 9), rng.choice([0, 3])))
        one = series.slice(rng.randrange(ROWS), 1)
        if dtype in (pl.Datetime, pl.Duration) and form < 0.4:
            other = type(dtype)(
                rng.choice(["ms", "us", "ns"]), *filter(None, [getattr(dtype, "time_zone", None)])
            )
            return pl.lit(rng.choice([-1500, -1, 0, 1, 999, 1500, 10**6 + 1]), pl.Int64).cast(other)
        if dtype.is_temporal():
            return pl.lit(one.to_physical().item(), pl.Int64).cast(dtype)
        return pl.lit(one.item()) if form < 0.6 or dtype == pl.Enum else pl.lit(one.item(), dtype)

    def leaf(name):
        column = pl.col(name)
        if name in parts and rng.random() < 0.75:
            column = rng.choice(parts[name])
        series = own.select(column).to_series()
        dtype = series.dtype
        form = rng.choice(["eq", "ne", "lt", "le", "gt", "ge", "in", "between", "null", "other"])
        if form == "in":
            values = series.sample(rng.randint(0, 6), seed=rng.randrange(999))
            return column.is_in(values.implode(), nulls_equal=rng.random() < 0.2)
        if form == "between":
            closed = rng.choice(["both", "left", "right", "none"])
            return column.is_between(constant(series), constant(series), closed)
        if form == "other" and dtype.is_float():
            return rng.choice([column.is_nan(), column.is_not_nan(), column.is_finite()])
        if form == "other" and dtype == pl.String:
            return column.str.starts_with(rng.choice(["", "Europe/", "p", "\0"]))
        if form == "other" and dtype == pl.Binary:
            return column.bin.starts_with(rng.choice([b"\xff", b"\0"]))
        if form == "other" and dtype == pl.Boolean:
            return column
        if form in ("null", "other"):
            return rng.choice([column.is_null(), column.is_not_null()])
        sides = rng.sample([column, constant(series)], 2)
        return getattr(sides[0], form)(sides[1])

    def join(word, a, b):
        return a & b if word == "and" else a | b

    compared = 0
    for _ in range(250):
        where = random_filter(rng, names, leaf, join, lambda each: ~each)
        try:
            expected = own.lazy().filter(where).select("id").collect()["id"].sort().to_list()
        except pl.exceptions.PolarsError:
            continue
        found = lazy.filter(where).select("id").collect()["id"].sort().to_list()
        assert found == expected, str(where)
        compared += 0 < len(expected) < ROWS
    assert compared > 100
