"""The public surface as lines of text, which `surface.txt` keeps for comparison.

    cd tests && python -m released.surface

adds what is new to that file. It refuses if anything there is gone or has changed.

A line is a name, a call with its parameters, or a heading with a set of words after ": ".
"""

import dataclasses
import importlib
import inspect
import json
import re
import sys
import tempfile
from functools import partial
from pathlib import Path

import click
from click.testing import CliRunner

import ubtree
from ubtree import cost
from ubtree.catalog.kinds import KINDS
from ubtree.compat.rtree import exceptions, index
from ubtree.curves import Curve
from ubtree.spatial import decomposition
from ubtree_tools.cli import main

LISTING = Path(__file__).with_suffix(".txt")
TOP = Path(__file__).parents[2]
MODULES = [
    "ubtree",
    "ubtree.compat.rtree",
    "ubtree.compat.rtree.index",
    "ubtree.cost",
    "ubtree.cost.erf",
    "ubtree.cost.markl",
    "ubtree.cost.tss",
    "ubtree.curves",
    "ubtree.dask",
    "ubtree.spatial.decomposition",
]
# Named one by one, because Python and Cython add others, which differ by version.
PROTOCOLS = "add and arrow_c_stream contains enter eq exit getitem iter len next or sub"
PROTOCOLS = [f"__{name}__" for name in PROTOCOLS.split()]
TYPES = """bool int8 int16 int32 int64 uint8 uint16 uint32 uint64 float32 float64 decimal(12,2) date
timestamp[s] timestamp[ms] timestamp[us] timestamp[ns] timestamp[s,Europe/Berlin] duration[s]
duration[ms] duration[us] duration[ns] str bytes category"""
DATA = {"x": [1, 2], "y": [3, 4]}


def words(heading, items):
    return f"{heading}: {', '.join(sorted(map(str, items)))}"


def call(name, function, bound=False):
    """Without annotations, which Python prints differently from version to version."""
    parameters = list(inspect.signature(function).parameters.values())[bound:]
    bare = [each.replace(annotation=each.empty) for each in parameters]
    return f"{name}{inspect.Signature(bare)}"


def results(db):
    """What calls return. Users do not make these, so their constructors are not public."""
    table = db.create_table("t", DATA, index=["x", "y"])
    shapes, sequences = db.create_shapes("shapes"), db.create_sequences("sequences")
    advice = cost.advise(DATA, [{"x": 1}])
    tree = index.Index([(1, (0, 0, 1, 1), None)])
    return {
        "open()": db,
        "Database.info()": db.info(),
        "Database.stats": db.stats,
        "Database.create_table()": table,
        "Database.create_shapes()": shapes,
        "Database.create_sequences()": sequences,
        "Table.query()": table.query(),
        "Table.scan()": table.scan(),
        "Table.scan_join()": table.scan_join(table),
        "Table.load()": table.load(DATA),
        "Table.info()": table.info(),
        "Table.explain()": table.explain(),
        "Shapes.search()": shapes.search(None),
        "Shapes.info()": shapes.info(),
        "cost.advise()": advice,
        "Advice.best": advice.best,
        "Surface.uniform()": cost.Surface.uniform(1, [0]),
        "cost.selection()": cost.selection([], [0], [1]),
        "decomposition.intervals()": decomposition.intervals([], grid()),
        "decomposition.boxes()": decomposition.boxes([]),
        "Index.intersection()": next(tree.intersection((0, 0), objects=True)),
    }


def grid():
    return decomposition.Grid((0, 0), (1, 1))


def class_lines(name, cls, instance, is_result):
    if issubclass(cls, Exception):
        bases = [base.__name__ for base in cls.__mro__[1:] if issubclass(base, Exception)]
        yield words(f"{name} is caught as", bases)
    else:
        yield name if is_result else call(name, cls)
    own = [base for base in cls.__mro__ if base.__module__.startswith("ubtree")]
    members = {key: member for base in reversed(own) for key, member in vars(base).items()}
    members |= getattr(instance, "__dict__", {})
    if dataclasses.is_dataclass(cls):
        members |= {field.name: None for field in dataclasses.fields(cls)}
    for key, member in sorted(members.items()):
        if key.startswith("_"):
            continue
        if inspect.isroutine(member):
            is_method = not isinstance(member, classmethod | staticmethod)
            yield call(f"{name}.{key}", getattr(cls, key), is_method)
        else:
            is_default = isinstance(member, int | float | str) and key in vars(cls)
            yield f"{name}.{key} = {member!r}" if is_default else f"{name}.{key}"
    if protocols := [key for key in PROTOCOLS if key in members]:
        yield words(f"{name} has", protocols)


def name_lines(db):
    returned = results(db)
    made = [index.Index(), ubtree.CorruptionError("")]  # their attributes are not in the class
    instances = {type(each): each for each in (*returned.values(), *made)}
    seen = {}
    for module in map(importlib.import_module, MODULES):
        for key in sorted(module.__all__):
            name, thing = f"{module.__name__}.{key}", getattr(module, key)
            if inspect.isclass(thing) and seen.setdefault(thing, name) != name:
                yield f"{name} is {seen[thing]}"
            elif inspect.isclass(thing):
                instance = instances.get(thing)
                is_result = any(instance is each for each in returned.values())
                yield from class_lines(name, thing, instance, is_result)
            elif callable(thing):
                yield call(name, thing)
            else:
                yield name if inspect.ismodule(thing) else f"{name} = {thing!r}"
    yield f"{exceptions.__name__}.RTreeError is {seen[exceptions.RTreeError]}"
    yield from (f"ubtree.{key}" for key in dir(ubtree) if key not in ubtree.__all__)
    for source, result in returned.items():
        yield f"{source} gives {seen[type(result)]}"


def offered(attempt, keyword):
    """The choices that the error for a wrong one lists; none if it lists none."""
    try:
        attempt(**{keyword: "?"})
    except (TypeError, ValueError) as error:
        found = re.search(r"(?:one of|choose from|must be) ((?:[\w'\"-]+, )+[\w'\"-]+)", str(error))
        return {word.strip("'\"") for word in found[1].split(", ")} - {"not"} if found else set()
    raise AssertionError(f"any {keyword} is accepted")


def option_lines(db):
    table, extent = db["t"], ubtree.Extent("extent", "x", "y")
    create = partial(db.create_table, "new", DATA, index=[extent])
    create_shapes = partial(db.create_shapes, "new")
    intervals = partial(decomposition.intervals, [], grid())
    attempts = {
        "create_table kind": create,
        "create_shapes method": create_shapes,
        "load method": partial(table.load, DATA),
        "nearest metric": partial(table.nearest, {"x": 1}),
        "explain model": table.explain,
        "aggregate function": lambda function: table.aggregate(total=("x", function)),
        "search plan": partial(db["sequences"].search, []),
        "Range closed": partial(ubtree.Range, 1, 2),
        "Relation name": partial(ubtree.Relation, low=1, high=2),
        "Curve kind": partial(Curve, bits=[1]),
        "intervals curve": intervals,
        "intervals method": intervals,
    }
    for heading, attempt in attempts.items():
        yield words(heading, offered(attempt, heading.split()[1]))
    for verb, maker, keyword in (("table", create, "kind"), ("shapes", create_shapes, "method")):
        for choice in sorted(offered(maker, keyword)):
            attempt, heading = partial(maker, **{keyword: choice}), f"create_{verb} {choice}"
            options = attempt().options
            db.drop_table("new")
            yield words(f"{heading} options", options)
            for option in sorted(options.keys() - {keyword}):
                if choices := offered(attempt, option):
                    yield words(f"{heading} {option}", choices)
    for kind, record in KINDS.items():
        changeable = [name for name, option in record.options.items() if not option.fixed]
        yield words(f"reorganize {kind} options", changeable)
    schema = {name: name for name in TYPES.split()}
    for name, stored in db.create_table("types", schema=schema, index=["bool"]).schema.items():
        yield f"schema type {name} is {stored}"


def command_lines(name, command):
    """From what the declarations say, since the help differs between versions of click."""
    arguments, options = [], []
    for parameter in command.params:
        if isinstance(parameter, click.Argument):
            arguments.append(parameter.metavar or parameter.name.upper())
            assert parameter.required != arguments[-1].startswith("[")
            assert (parameter.nargs == -1) == arguments[-1].endswith("...")
            continue
        spelling = " ".join(sorted(parameter.opts) + parameter.secondary_opts)
        facts = [] if parameter.is_flag else ["VALUE"]
        if parameter.multiple:
            facts.append("repeated")
        if parameter.required:
            arguments.append(spelling.split()[0])
        default = parameter.default
        if isinstance(default, str | int | float) and default is not False:
            facts.append(f"default {default}")
        options.append(" ".join([name, spelling, *facts]))
        if isinstance(parameter.type, click.Choice):
            options.append(words(f"{name} {spelling}", parameter.type.choices))
    yield " ".join([name, *arguments])
    yield from sorted(options)
    if isinstance(command, click.Group):
        context = click.Context(command)
        for each in sorted(command.list_commands(context)):
            yield from command_lines(f"{name} {each}", command.get_command(context, each))


def report_lines(folder):
    """The exit statuses, and the keys at the top of each report in JSON."""
    paths = {name: str(folder / name) for name in ("DB", "OUT")}

    def run(line):
        arguments = [paths.get(word, word) for word in line.split()]
        return CliRunner().invoke(main, arguments, catch_exceptions=False)

    with ubtree.open(paths["DB"]) as db:
        db.create_table("t", DATA, index=["x", "y"])
    for line in ("query DB t", "query DB t -w x=9", "query DB absent", "query DB t -w x=?", "nope"):
        yield f"$ ubtree {line} exits with {run(line).exit_code}"
    reports = ["explain DB t --analyze", "advise DB t -q x=1", "inspect DB", "inspect DB t"]
    for line in (*reports, "salvage DB OUT"):
        yield words(f"$ ubtree {line} --json", json.loads(run(f"{line} --json").stdout))


def variables():
    sources = [*TOP.glob("include/*.h"), *TOP.glob("engine/**/*.py*"), *TOP.glob("tools/**/*.py")]
    texts = [path.read_text("utf-8") for path in sources if path.suffix in (".h", ".py", ".pyx")]
    return {name for text in texts for name in re.findall(r'"(UBTREE_[A-Z_]+)"', text)}


def current():
    with ubtree.open() as db, tempfile.TemporaryDirectory() as folder:
        return [
            *name_lines(db),
            *option_lines(db),
            *command_lines("$ ubtree", main),
            words("$ ubtree help", main.context_settings["help_option_names"]),
            *report_lines(Path(folder)),
            words("environment", variables()),
        ]


def released():
    return LISTING.read_text("utf-8").splitlines()


def extends(old, new):
    """Whether all that the line `old` allows is allowed by the line `new`."""
    if (head := old.partition(": ")[0]) != old:
        return new.startswith(f"{head}: ") and {*_items(old, ": ")} <= {*_items(new, ": ")}
    if not (old.endswith(")") and new.startswith(old.partition("(")[0] + "(")):
        return old == new
    (places, keywords), (new_places, new_keywords) = _parameters(old), _parameters(new)
    added = [*new_places[len(places) :], *(new_keywords - keywords)]
    return (
        len(new_places) >= len(places)
        and all(b == a or b.startswith(f"{a}=") for a, b in zip(places, new_places, strict=False))
        and keywords <= new_keywords | {each.partition("=")[0] for each in new_keywords}
        and all("=" in each or each.startswith("*") for each in added)
        # A new name would be taken from what `**options` or `**outputs` gets.
        and not (added and "**outputs" in keywords)
    )


def _items(line, mark):
    return [item for item in line.partition(mark)[2].split(", ") if item]


def _parameters(line):
    items = _items(line[:-1], "(")
    star = next((at for at, item in enumerate(items) if item.startswith("*")), len(items))
    return items[:star], set(items[star:]) - {"*"}


def broken(old_lines, new_lines):
    gone = [line for line in old_lines if line not in set(new_lines)]
    return [old for old in gone if not any(extends(old, new) for new in new_lines)]


if __name__ == "__main__":
    lines = current()
    if problems := broken(released(), lines):
        sys.exit("\n".join(["These have been released, so they must keep working:", *problems]))
    LISTING.write_text("\n".join(lines) + "\n", "utf-8")
