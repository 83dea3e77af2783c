"""Seeded columns that between them need every encoding, and a table's model in NumPy."""

import numpy as np

from ubtree import Not, Prefix, Range

INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
WORDS = b"the quick brown fox jumps over lazy dogs and \0 \0\0 \xff\xfe rests beside rivers".split()


def exact(values, dtype):
    return np.array([int(value) for value in values], dtype)


def widths(rng, count):
    """A column for each width of a code, at a base that leaves it room."""
    columns = {}
    for bits in range(65):
        base = rng.integers(0, 2**64 - 2**bits, dtype=np.uint64, endpoint=True)
        values = base + rng.integers(0, 2**bits - 1, count, np.uint64, endpoint=True)
        columns[f"{bits} bits"] = (values ^ np.uint64(2**63)).view("int64") if bits % 2 else values
    return columns


def integers(rng, count):
    columns = {}
    for dtype in INTEGERS:
        low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
        small = rng.integers(0, 6, count).tolist()
        step = (high - low) // int(rng.integers(5, 40))
        columns |= {
            f"{dtype} at the bottom": exact((low + n for n in small), dtype),
            f"{dtype} at the top": exact((high - n for n in small), dtype),
            f"{dtype} in steps": exact((high - step * n for n in small), dtype),
            f"{dtype} at the ends": rng.choice(exact([low, low + 1, 0, high], dtype), count),
            f"{dtype} scattered": rng.choice(rng.integers(low, high, 11, dtype), count),
        }
    columns["rising"] = np.cumsum(rng.integers(0, 50, count)) * 3600 - 10**7
    columns["widening"] = rng.integers(0, 2 ** (np.arange(count) * 62 // count + 1))
    return columns


def special_floats(dtype):
    info, unsigned = np.finfo(dtype), f"u{np.dtype(dtype).itemsize}"
    numbers = [0, 1, np.inf, info.max, info.tiny, info.smallest_subnormal, 2.0**51, np.pi]
    quiet = np.array([np.nan], dtype).view(unsigned) | np.array([0, 1, 0x2BAD], unsigned)
    positive = np.concatenate([np.array(numbers, dtype), quiet.view(dtype)])
    return np.concatenate([positive, np.copysign(positive, -1).astype(dtype)])


def floats(rng, count):
    columns = {}
    for dtype in ("float32", "float64"):
        special, digits = special_floats(dtype), rng.integers(-5000, 5000, count)
        rare, tiniest = rng.random(count) < 0.03, np.finfo(dtype).smallest_subnormal
        places = int(rng.integers(3, 8 if dtype == "float32" else 23))
        made = {
            "positive": 1 + rng.random(count),
            "negative": -1 - rng.random(count),
            "of both signs": rng.normal(size=count),
            "in steps": (1 + digits % 512 / 2**20) / 2**70,
            "subnormal": digits.astype(dtype) * tiniest,
            "special": rng.choice(special, count),
            "zeros": rng.choice([0.0, -0.0], count),
            "only NaN": np.full(count, special[-1]),
            "whole": digits,
            "cents": digits / 100,
            "small decimals": digits / 10.0**places,
            "large decimals": (digits + (2**48 - 2500 if dtype == "float64" else 2**24)) / 10,
            "quarters": digits // 100 / 4,
            "few decimals": rng.choice(digits[:9] / 1000, count),
            "with exceptions": np.where(
                rare, rng.choice(special, count), (digits / 10).astype(dtype)
            ),
            "few with exceptions": rng.choice(
                np.array([*[0.1, -77.25, 900.5] * 9, np.pi, -0.0, np.nan], dtype), count
            ),
        }
        columns |= {f"{dtype} {name}": values.astype(dtype) for name, values in made.items()}
    return columns


def texts(rng, count):
    def phrase(words=6):
        chosen = [WORDS[i] for i in rng.integers(0, len(WORDS), words)]
        return b" ".join(chosen) + rng.bytes(int(rng.random() < 0.2))

    def mostly(common, share, other):
        picks = zip(rng.random(count) < share, rng.integers(0, len(common), count), strict=True)
        return [common[pick] if is_common else other() for is_common, pick in picks]

    many = sorted({phrase(3) for _ in range(150)})
    rare = [phrase(12) for _ in range(count // 3)]
    made = {
        "constant": [b"always the same"] * count,
        "empty": [b""] * count,
        "few": mostly([b"", b"\0", b"\0\0", b"a", b"a\0", b"\xff", b"\xff" * 8], 1, None),
        "many": mostly(many, 1, None),
        "in runs": [many[row * len(many) // count] for row in range(count)],
        "scattered": [many[rng.choice([0, 70, row * 60 // count])] for row in range(count)],
        "some noise": mostly(many[:9], 0.8, lambda: rng.bytes(5)),
        "some phrases": mostly(many[:9], 0.8, lambda: phrase(12)),
        "pairs": [rare[row // 3 % len(rare)] for row in range(count)],
        "phrases": [phrase() for _ in range(count)],
        "noise": [rng.bytes(rng.integers(0, 9)) for _ in range(count)],
        "of one length": [rng.bytes(3) for _ in range(count)],
        "longest": mostly([b"x" * 1024, b"x" * 1023, *many], 0.997, lambda: b"x" * 1025),
        "spilled": mostly(rare, 0.99, lambda: phrase(1) * 9000),
        "spilled noise": [rng.bytes(20_000 if rng.random() < 0.005 else 2) for _ in range(count)],
    }
    return {name: np.array(values, object) for name, values in made.items()}


FAMILIES = {"widths": widths, "integers": integers, "floats": floats, "texts": texts}


class Model:
    """The rows that a table should have, in the order of their ids."""

    def __init__(self, values, nulls):
        self.values, self.nulls = values, nulls

    @classmethod
    def made(cls, family, rng, count, first_id=0, with_nulls=True):
        """Of the columns, some have no nulls, some scattered ones, and some long runs of them."""
        values, rows = FAMILIES[family](rng, count), np.arange(count)
        patterns = [rows < 0, rng.random(count) < 0.1, rows < 0, rows % 1000 < 500]
        nulls = {name: patterns[rng.integers(4) * with_nulls].copy() for name in values}
        return cls(values | {"id": first_id + rows}, nulls | {"id": rows < 0})

    def __len__(self):
        return len(self.values["id"])

    def __getitem__(self, chosen):
        return Model(
            *({n: c[chosen] for n, c in part.items()} for part in (self.values, self.nulls))
        )

    def __add__(self, other):
        pairs = (self.values, other.values), (self.nulls, other.nulls)
        both = Model(*({n: np.concatenate([a[n], b[n]]) for n in a} for a, b in pairs))
        return both[np.argsort(both.values["id"])]

    @property
    def schema(self):
        return {n: "bytes" if c.dtype == object else c.dtype.name for n, c in self.values.items()}

    def columns(self):
        """As a load takes them."""
        return {
            name: np.where(self.nulls[name], None, values)
            if values.dtype == object
            else np.ma.array(values, mask=self.nulls[name])
            for name, values in self.values.items()
        }

    def rows(self):
        lists = [column.tolist() for column in self.columns().values()]
        return [dict(zip(self.values, row, strict=True)) for row in zip(*lists, strict=True)]

    def missing(self, name):
        return self.nulls[name] | (self.values[name] != self.values[name])

    def holds(self, name, condition):
        """A mask of the rows, by a scan."""
        values, missing = self.values[name], self.missing(name)
        if isinstance(condition, list):
            return np.any([self.holds(name, part) for part in condition], axis=0)
        if condition is None:
            return missing
        if isinstance(condition, Not):
            return ~missing & ~self.holds(name, condition.condition)
        if isinstance(condition, Prefix):
            return ~missing & [value.startswith(condition.text) for value in values]
        if not isinstance(condition, Range):
            return ~missing & (values == np.array([condition], values.dtype))
        kept = ~missing
        if condition.low is not None:
            low = np.array([condition.low], values.dtype)
            kept &= values >= low if condition.closed in ("both", "left") else values > low
        if condition.high is not None:
            high = np.array([condition.high], values.dtype)
            kept &= values <= high if condition.closed in ("both", "right") else values < high
        return kept

    def bounds(self, name, rng, count):
        """Values of the column and their nearest neighbours, in rising order."""
        values = self.values[name]
        known = values[values == values]
        known = rng.choice(known, count) if len(known) else np.zeros(count, values.dtype)
        shifts = rng.choice([-1, 0, 0, 1], count).tolist()
        if values.dtype == object:
            near = [(v, v + b"\0", v[:-1])[n] for v, n in zip(known, shifts, strict=True)]
        elif values.dtype.kind == "f":
            towards = np.choose(np.add(shifts, 1), [-np.inf, known, np.inf]).astype(values.dtype)
            with np.errstate(over="ignore"):
                near = np.nextafter(known, towards).tolist()
        else:
            info, pairs = np.iinfo(values.dtype), zip(known.tolist(), shifts, strict=True)
            near = [min(max(value + shift, info.min), info.max) for value, shift in pairs]
        return sorted(near)

    def conditions(self, name, rng):
        """One of each sort. A list of 64 values or more takes another way than a short one."""
        many = self.bounds(name, rng, 70)
        a, b, c, d = (many[place] for place in sorted(rng.choice(70, 4, replace=False)))
        closed = str(rng.choice(["both", "left", "right", "neither"]))
        found = [None, a, c, Not(b), Range(b, c, closed), Range(None, a), Range(d, None, closed)]
        found += [Range(many[0], many[-1]), [a, d, None], [Range(a, b), Range(c, d, closed)], many]
        if self.values[name].dtype == object:
            return [*found, Prefix(b[:1]), Prefix(c[: len(c) // 2]), Not(Prefix(d))]
        return [*found, 0, Range(None, 0, closed)]


def assert_bits(table, model, where=None):
    """Every value, bit for bit, and null apart from NaN."""
    found = table.query(where, order_by="id")
    assert len(found) == len(model)
    rows = list(found)
    for name, values in model.values.items():
        present = ~model.nulls[name]
        assert [row[name] is not None for row in rows] == present.tolist(), name
        got, wanted = np.ma.getdata(found[name])[present], values[present]
        if values.dtype == object:
            assert got.tolist() == wanted.tolist(), name
        else:
            assert got.dtype == wanted.dtype and got.tobytes() == wanted.tobytes(), name


def assert_filters(table, model, rng):
    ids = model.values["id"]
    for name in model.values:
        for condition in model.conditions(name, rng):
            wanted, where = ids[model.holds(name, condition)], {name: condition}
            found = np.sort(table.query(where, columns=["id"])["id"])
            assert np.array_equal(found, wanted), f"{where!r:.300}"
            assert table.count(where) == len(wanted), f"{where!r:.300}"


def assert_groups(table, model):
    for name, values in model.values.items():
        distinct, counts = np.unique(values[~model.missing(name)], return_counts=True)
        groups = table.aggregate(by=name, rows="count")
        assert np.ma.getdata(groups[name])[: len(distinct)].tolist() == distinct.tolist(), name
        missing = [model.missing(name).sum()] * bool(model.missing(name).any())
        assert groups["rows"].tolist() == [*counts, *missing], name
