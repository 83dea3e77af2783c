"""Choosing key maps, and the order in which the keys' bits make an address.

The leading bits of each key are spare. They cut the positions into equal cells, and the values
known at the time of learning fill one of them, the home cell. Values beyond, such as later times,
go on into the next cells at the same scale, and only far out does the scale grow coarser.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ubtree.columns.vector import Storage
from ubtree.curves.keymap import MAX_KNOTS, KeyMap

ADDRESS_BITS = 128
POSITION_BITS = 48
LAST_POSITION = (1 << POSITION_BITS) - 1
NUMBER_KNOTS = 128
TEXT_KNOTS = 256
TEXT_KNOT_BYTES = 48
TAIL_KNOTS = 16
TAIL_GROWTH = 16
# How far, as a share of the home cell, quantiles may drift apart before a map is replaced.
TOLERATED_DRIFT = 0.15
RISEN_SHARE = 0.1  # of the values must lie above the home cell for a column to count as rising


class Interleaving(NamedTuple):
    order: tuple[int, ...]
    """The dimension that gives each bit of the address, most significant first."""
    spare: int
    """How many leading bits of each dimension's key are spare."""


def interleave(
    weights: Sequence[float], leading: Sequence[int] = (), even: bool = False
) -> Interleaving:
    """Share out the address: the spare bits in turn, then `leading`, then the rest by weight.

    With `even`, bits that would not go round are left out.
    """
    count = len(weights)
    spare = max(2, min(8, ADDRESS_BITS // count // 4))
    dimensions = range(count - 1, -1, -1)  # starting with the last draws a Z, not an N
    order = [d for _ in range(spare) for d in dimensions] + list(leading)
    given = [leading.count(d) for d in range(count)]
    length = min(ADDRESS_BITS - ADDRESS_BITS % count * even, POSITION_BITS * count)
    if len(order) > length or spare + max(given) > POSITION_BITS:
        raise ValueError(
            f"this bit permutation may list {length - spare * count} bits, and at most "
            f"{POSITION_BITS - spare} of one column"
        )
    while len(order) < length:
        hungry = (d for d in dimensions if spare + given[d] < POSITION_BITS)
        chosen = min(hungry, key=lambda d: (given[d] + 0.5) / weights[d])
        given[chosen] += 1
        order.append(chosen)
    return Interleaving(tuple(order), spare)


def _home_cell(spare: int) -> tuple[int, int]:
    """Its first position and its size. More room lies above it than below, since time grows."""
    return 1 << (POSITION_BITS - 2), 1 << (POSITION_BITS - spare)


def _quantiles(ordered: NDArray[Any], count: int) -> tuple[list[Any], list[float]]:
    """Distinct values at even ranks, each with the middle of the ranks that it holds."""
    ranks = np.linspace(0, len(ordered) - 1, min(count, len(ordered))).round().astype(np.intp)
    knots = ordered[ranks]
    knots = knots[np.append(True, knots[1:] != knots[:-1])]
    middles = np.searchsorted(ordered, knots, "left") + np.searchsorted(ordered, knots, "right")
    return knots.tolist(), (middles / (2 * len(ordered))).tolist()


def learn(storage: Storage, sample: NDArray[Any], spare: int) -> KeyMap:
    """The map that spreads the sample evenly. Text comes as an array of bytes objects."""
    start, size = _home_cell(spare)
    if storage == Storage.BYTES:
        cut = np.array([text[:TEXT_KNOT_BYTES] for text in sample], dtype=object)
        knots, shares = _quantiles(np.sort(cut), TEXT_KNOTS) if len(cut) else ([], [])
        pairs = {b"": start} | {
            knot: start + int(share * size) for knot, share in zip(knots, shares, strict=True)
        }
        if knots and len(knots[-1]) < TEXT_KNOT_BYTES:  # so that later values stand apart
            pairs[knots[-1] + b"\0"] = start + size - 1
        return KeyMap(storage, list(pairs), [*pairs.values(), start + size - 1])
    finite = sample[np.isfinite(sample)]
    if not len(finite):
        finite = np.zeros(1, storage.dtype)
    knots, shares = _quantiles(np.sort(finite), NUMBER_KNOTS)
    return _extended(storage, knots, shares, spare)


def linear(storage: Storage, low: Any, high: Any, spare: int) -> KeyMap:
    """The map for a declared domain."""
    if storage == Storage.BYTES:
        start, size = _home_cell(spare)
        pairs = {b"": start, low[:TEXT_KNOT_BYTES]: start, high[:TEXT_KNOT_BYTES]: start + size - 1}
        return KeyMap(storage, list(pairs), [*pairs.values(), start + size - 1])
    if low == high:
        return _extended(storage, [low], [0.5], spare)
    # Each integer owns a step of the cell, so that a domain of 2**k values gives its plain bits.
    margin = 0.5 / (high - low + 1) if isinstance(low, int) else 0.0
    return _extended(storage, [low, high], [margin, 1 - margin], spare)


def _extended(
    storage: Storage, knots: list[Any], shares: list[float], spare: int, finer: float = 1
) -> KeyMap:
    start, size = _home_cell(spare)
    positions = [start + min(size - 1, int(share * size)) for share in shares]
    if len(knots) > 1:
        per_cell = min((knots[-1] - knots[0]) / (shares[-1] - shares[0]), sys.float_info.max)
    else:
        per_cell = 1.0
    below = _beyond(storage, knots[0], positions[0], 0, per_cell / size)
    above = _beyond(storage, knots[-1], positions[-1], LAST_POSITION, per_cell / size / finer)
    pairs = [*reversed(below), *zip(knots, positions, strict=True), *above]
    return KeyMap(storage, [knot for knot, _ in pairs], [position for _, position in pairs])


def _beyond(
    storage: Storage, knot: Any, position: int, edge: int, scale: float
) -> list[tuple[Any, int]]:
    """Knots from the outermost value to the `edge` position: a linear stretch, then a tail."""
    floats = storage.dtype.kind == "f"
    if floats:
        least, most = -sys.float_info.max, sys.float_info.max
    else:
        least, most = int(np.iinfo(storage.dtype).min), int(np.iinfo(storage.dtype).max)
    stretch = (edge - position) * 3 // 4
    tail = edge - position - stretch
    distance = stretch * scale
    pairs: list[tuple[Any, int]] = []
    last = knot
    for step in range(TAIL_KNOTS + 1):
        wanted = knot + (distance if floats else round(distance))
        value = min(max(wanted, least), most)
        end = position + stretch + tail * step // TAIL_KNOTS
        if step == 0 and value != wanted and math.isfinite(wanted):
            end = position + int(stretch * ((value - knot) / (wanted - knot)))
        if value != last:
            pairs.append((value, end))
            last = value
        distance *= TAIL_GROWTH
    return pairs


def has_drifted(old: KeyMap, new: KeyMap, spare: int) -> bool:
    """Whether `old` spreads the values that `new` was learned from noticeably worse.

    A mere shift, as of a rolling window of time, does no harm.
    """
    shifts = [old.position(knot) - position for knot, position in _at_home(new, spare)]
    return max(shifts, default=0) - min(shifts, default=0) > TOLERATED_DRIFT * home_size(spare)


def home_size(spare: int) -> int:
    return _home_cell(spare)[1]


def _at_home(key_map: KeyMap, spare: int) -> list[tuple[Any, int]]:
    """The knots that a map was learned from, with their positions."""
    start, size = _home_cell(spare)
    pairs = zip(key_map.knots, key_map.positions, strict=False)
    return [(knot, position) for knot, position in pairs if start < position < start + size]


def has_risen(old: KeyMap, new: KeyMap, spare: int) -> bool:
    """Whether the values have grown upwards since `old` was learned, and kept their lowest."""
    start, size = _home_cell(spare)
    positions = [old.position(knot) for knot, _ in _at_home(new, spare)]
    return (
        len(positions) > 1
        and positions[0] < start + RISEN_SHARE * size
        and positions[int((1 - RISEN_SHARE) * len(positions))] >= start + size - 1
    )


def finer_above(key_map: KeyMap, factor: float, spare: int) -> KeyMap:
    """A learned map of numbers that gives later values so many times as many positions."""
    start, size = _home_cell(spare)
    if key_map.storage == Storage.BYTES or factor == 1:
        return key_map
    knots, positions = zip(*_at_home(key_map, spare), strict=True)
    shares = [(position - start) / size for position in positions]
    return _extended(Storage(key_map.storage), list(knots), shares, spare, factor)


def extended_text(key_map: KeyMap, later: NDArray[Any], scale: float, count: int) -> KeyMap | None:
    """With up to `count` more knots for these values, from its last knot on, if it has room.

    `scale` is the positions for each value. Those of all earlier values stay as they are.
    """
    cut = np.array([text[:TEXT_KNOT_BYTES] for text in later], dtype=object)
    knots, shares = _quantiles(np.sort(cut), min(count + 1, TEXT_KNOTS))
    start, span = key_map.positions[-2], int(scale * len(later))
    pairs = {knot: start + int(share * span) for knot, share in zip(knots, shares, strict=True)}
    if len(knots[-1]) < TEXT_KNOT_BYTES:
        pairs[knots[-1] + b"\0"] = start + span
    pairs.pop(key_map.knots[-1], None)
    if not pairs or len(key_map.knots) + len(pairs) > MAX_KNOTS or start + span > LAST_POSITION:
        return None
    positions = [*key_map.positions[:-1], *pairs.values(), start + span]
    return KeyMap(Storage.BYTES, [*key_map.knots, *pairs], positions)
