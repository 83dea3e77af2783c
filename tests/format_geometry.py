"""The hidden columns of an indexed geometry, for `format_reader`, from docs/format.md alone."""

import math
import struct

from format_packed import require

EXTERIOR, BOUNDARY, INTERIOR = range(3)


def vertices_of(wkb):
    """The x and y of those that are finite. The parts of a collection follow its header."""
    at = 0
    while at < len(wkb):
        code, count = struct.unpack_from("<II", wkb, at + 1)
        kind, step = code % 1000, 8 * (2 + (code >= 1000) + (code >= 3000))
        at += 5 if kind <= 2 else 9
        for _ in range(1 if kind <= 2 else count if kind == 3 else 0):
            length = 1 if kind == 1 else int.from_bytes(wkb[at : at + 4], "little")
            at += 0 if kind == 1 else 4
            pairs = (struct.unpack_from("<dd", wkb, at + step * i) for i in range(length))
            yield from (pair for pair in pairs if all(map(math.isfinite, pair)))
            at += step * length


def tiles_of(words):
    """The role of each tile that stays whole, by its (depth, x, y). Empty if there is no tiling."""
    splits, waiting, whole = struct.pack(f"<{len(words)}Q", *words), [(0, 0, 0)], {}
    for number, (depth, x, y) in enumerate(waiting if any(splits[:1]) else ()):
        if number >= len(splits) or not splits[number] or depth == 15:
            whole[depth, x, y] = BOUNDARY
            continue
        for quarter in range(4):
            tile = depth + 1, 2 * x + quarter % 2, 2 * y + quarter // 2
            if (role := splits[number] >> 2 * quarter & 3) == BOUNDARY:
                waiting.append(tile)
            else:
                whole[tile] = role
    return whole


def verify_geometry(wkb, hidden):
    vertices, bounds = list(vertices_of(wkb or b"")), hidden[:4]
    if not vertices:
        require(all(map(math.isnan, bounds)) and not any(hidden[4:]), "no bounds", hidden)
        return
    wanted = [end(values) for values in zip(*vertices, strict=True) for end in (min, max)]
    require(bounds == wanted, "the bounds of a geometry", bounds, wanted)
    if tiles := tiles_of(hidden[4:]):
        depths = {depth for depth, _, _ in tiles}
        for vertex in vertices:
            x, y = (
                min(math.floor((value - low) * (2**40 / (high - low))), 2**40 - 1)
                for value, low, high in zip(vertex, bounds[::2], bounds[1::2], strict=True)
            )
            roles = {tiles.get((d, x >> 40 - d, y >> 40 - d)) for d in depths}
            require(roles - {None} == {BOUNDARY}, "a vertex lies in a boundary tile", vertex, roles)
