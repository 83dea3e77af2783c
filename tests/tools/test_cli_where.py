"""The language of --where: what each form means, and what is refused."""

from decimal import Decimal

import numpy as np
import pytest

from ubtree import Length, Not, Prefix, Range, Relation
from ubtree_tools.where_parser import parse_where

SCHEMA = {
    "n": "int64",
    "x": "float32",
    "price": "decimal(18,2)",
    "ok": "bool",
    "name": "str",
    "zone": "category",
    "blob": "bytes",
    "at": "timestamp[ns, UTC]",
    "wait": "duration[ms]",
    "a=b c": "uint8",
}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("n=5", 5),
        (" n == -5 ", -5),
        ("n=9007199254740993", 2**53 + 1),
        ("n=1e3", 1000),
        ("n=1.5..3.5", (1.5, 3.5)),
        ("n=-2..-1", (-2, -1)),
        ("n=0..", (0, None)),
        ("n=..0", (None, 0)),
        ("n>=1", (1, None)),
        ("n<=1", (None, 1)),
        ("n<2", Range(None, 2, closed="left")),
        ("n>2", Range(2, None, closed="right")),
        ("n!=2", Not(2)),
        ("n=null", None),
        ("n!=NULL", (None, None)),
        ("n=1, 2,7..9,null", [1, 2, (7, 9), None]),
        ("x=0.1..inf", (0.1, float("inf"))),
        ("price=1234567890123456.78", Decimal("1234567890123456.78")),
        ("ok=False", False),
        ("name=New York", "New York"),
        ("name=St. John's", "St. John's"),
        ("name=007", "007"),
        ('name=""', ""),
        ('name="null"', "null"),
        ("name='a,b..c*<=>'", "a,b..c*<=>"),
        ('name="say ""hi"""," x "', ['say "hi"', " x "]),
        ('name="a,"*', Prefix("a,")),
        ("zone=Europe/*,UTC", [Prefix("Europe/"), "UTC"]),
        ("blob=\\x00ff", b"\x00\xff"),
        ("blob=é", "é".encode()),
        ("at=2013-06-01..2013-06-02T01:02:03.5Z", ("2013-06-01", "2013-06-02T01:02:03.5Z")),
        ("wait=1.5h", np.timedelta64(90, "m")),
        ('"a=b c"=3', 3),
    ],
)
def test_forms(text, expected):
    assert list(parse_where([text], SCHEMA).values()) == [expected]


def test_a_lower_and_an_upper_bound_combine():
    assert parse_where(["n<2", "x=1", "n>=0"], SCHEMA) == {"n": Range(0, 2, closed="left"), "x": 1}
    assert parse_where(["n>0", "n<2"], SCHEMA) == {"n": Range(0, 2, closed="neither")}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "expected a column"),
        ("n", "expected a column"),
        ("=5", "expected a column"),
        ("nane=a", "did you mean 'name'"),
        ("height=1", "there are: n, x"),
        ("n=", "value is missing"),
        ("n=1,", "value is missing"),
        ("n=..", "at least one end"),
        ("n=1...2", "two dots"),
        ("n=1..2..3", "unexpected"),
        ("n=>1", "no comparison"),
        ("n<>1", "no comparison"),
        ("n>1,000", "unexpected"),
        ("n=1-2", "not a number"),
        ("n=1*", "start of a text"),
        ("n<null", "no order"),
        ("x=nan", "null finds"),
        ("ok=maybe", "neither true nor false"),
        ("name=*", "start of a text"),
        ("name=a*b", "unexpected"),
        ('name="a', "not closed"),
        ("name=Paris n>5", "join conditions by 'and'"),
        ("name=Paris and nane>5", "did you mean 'name'"),
        ("prize>1 and n=1 or n=2", "did you mean 'price'"),
        ("n=1 and (x=2 or x=3", "not closed"),
        ("(name=a or name=b))", "has no"),
        ("n=1 and ()", "expected a column"),
        ("n=1 and or x=2", "expected a column"),
        ("n=1 and", "not a number"),
        ("n=1 and n=2", "write a list"),
        ("(" * 500 + "n=1" + ")" * 500, "50 deep"),
        ("not " * 500 + "n=1", "50 deep"),
        (" and ".join(["(n=1 or x=1)"] * 40), "10,000 alternatives"),
        ("blob=\\xf", "hexadecimal"),
        ("at=June", "not a time"),
        ("wait=90", "with a unit"),
    ],
)
def test_mistakes(text, message):
    with pytest.raises(ValueError, match=message):
        parse_where([text], SCHEMA)


@pytest.mark.parametrize("texts", [["n=1", "n=2"], ["n=1,2", "n>0", "n=null"]])
def test_a_second_condition_never_replaces_the_first(texts):
    with pytest.raises(ValueError, match="one condition"):
        parse_where(texts, SCHEMA)


def test_names_may_differ_in_case_and_a_category_reads_as_its_values():
    assert parse_where([" NAME =a"], SCHEMA) == {"name": "a"}
    assert parse_where(["size=2"], {"size": "category(int64, [1, 2])"}) == {"size": 2}
    with pytest.raises(ValueError, match="no column"):
        parse_where(["Ab=1"], {"ab": "int8", "AB": "int8"})


def test_or_starts_another_box():
    assert parse_where(["n=1", "x<=2", "OR", "n=3"], SCHEMA) == [{"n": 1, "x": (None, 2)}, {"n": 3}]
    for texts in (["or"], ["n=1", "or"], ["n=1", "or", "or", "n=2"]):
        with pytest.raises(ValueError, match="each side"):
            parse_where(texts, SCHEMA)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("n>=1 and (x=2 or ok=null)", [{"n": (1, None), "x": 2}, {"n": (1, None), "ok": None}]),
        ("n=1 OR n=2 And x=3", [{"n": 1}, {"n": 2, "x": 3}]),
        ("(n=1)or(n=2)", [{"n": 1}, {"n": 2}]),
        ("not (n=1,2 or x!=null)", {"n": Not([1, 2]), "x": None}),
        ("not not n=1", {"n": 1}),
        ("n>=1 and n<=2", {"n": (1, 2)}),
        ("R and D=6", {"R and D": 6}),
        ("n=1 and R and D=6 or Height (cm)=2", [{"n": 1, "R and D": 6}, {"Height (cm)": 2}]),
        ("(not sold=1 and Height (cm)=2)", {"not sold": 1, "Height (cm)": 2}),
        ("name=Trinidad and Tobago and n=1", {"name": "Trinidad and Tobago", "n": 1}),
        ("name=St. John's or zone=Land's End", [{"name": "St. John's"}, {"zone": "Land's End"}]),
        ("(name=Frankfurt (Oder) or n=1)", [{"name": "Frankfurt (Oder)"}, {"n": 1}]),
        ("name='a and n=1 (' and n=2", {"name": "a and n=1 (", "n": 2}),
        ("name=:-) or else", {"name": ":-) or else"}),
    ],
)
def test_and_or_not_and_parentheses(text, expected):
    names = dict.fromkeys(["R and D", "Height (cm)", "not sold"], "int8")
    assert parse_where([text], SCHEMA | names) == expected


def test_a_relation_after_text_is_part_of_that_text_unless_it_is_quoted():
    whole, quoted = "name=Ann and side before 5", "name='Ann' and side before 5"
    assert parse_where([whole], SCHEMA, EXTENTS) == {"name": whole[5:]}
    assert parse_where([quoted], SCHEMA, EXTENTS) == {
        "name": "Ann",
        "side": Relation("before", 5, 5),
    }


EXTENTS = {"side": "int64", "valid time": "date"}


@pytest.mark.parametrize(
    ("texts", "expected"),
    [
        (["side=1..2"], (1, 2)),
        (["Side within 1..2"], Relation("within", 1, 2)),
        (["side met-by -3"], Relation("met_by", -3, -3)),
        (
            ["valid time before 2020-01-01..2020-01-02 03:00"],
            Relation("before", "2020-01-01", "2020-01-02 03:00"),
        ),
        (["length(side)=2..3"], Length(2, 3)),
        (["length(side) >= 2", "length(side)<=3"], Length(2, 3)),
        (["LENGTH(valid time)<=2d"], Length(None, np.timedelta64(2, "D"))),
    ],
)
def test_conditions_on_extents(texts, expected):
    assert list(parse_where(texts, SCHEMA, EXTENTS).values()) == [expected]


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["side durring 1..2"], "did you mean 'during'"),
        (["sdie during 1..2"], "no extent 'sdie'; did you mean 'side'"),
        (["length(n)=1"], "no extent 'n'"),
        (["length(side)<3"], "<= or >="),
        (["side during null"], "value or a range"),
    ],
)
def test_mistakes_on_extents(texts, message):
    with pytest.raises(ValueError, match=message):
        parse_where(texts, SCHEMA, EXTENTS)
