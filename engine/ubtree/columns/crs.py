"""Coordinate reference systems (CRS), which say what the coordinates of a geometry mean.

Here a CRS is text: a code such as "EPSG:4326" where it has one, and otherwise its PROJJSON. None
stands for an unknown one. Coordinates are always x then y, whatever order the CRS declares.
"""

from __future__ import annotations

import json
import re
from contextlib import suppress
from functools import lru_cache
from typing import Any

from ubtree.columns.base import brief
from ubtree.columns.optional import require

LONGITUDE_LATITUDE = "OGC:CRS84"
_WGS_84 = frozenset({LONGITUDE_LATITUDE, "EPSG:4326"})
_CODE = re.compile(r"([A-Za-z][\w.-]{0,30}):([\w.-]{1,60})", re.ASCII)


def crs_text(given: Any) -> str | None:
    """From a code, an EPSG number, PROJJSON, or whatever else pyproj takes."""
    if given is None:
        return None
    if hasattr(given, "to_json_dict"):
        return crs_text(given.srs if _CODE.fullmatch(given.srs) else given.to_json_dict())
    if isinstance(given, dict):
        named = given.get("id")
        if isinstance(named, dict):
            code = f"{named.get('authority')}:{named.get('code')}"
            if _CODE.fullmatch(code):
                return crs_text(code)
        return json.dumps(given, separators=(",", ":"))
    text = str(given).strip()
    if text.isascii() and text.isdigit():
        return f"EPSG:{text}"
    if match := _CODE.fullmatch(text):
        return f"{match[1].upper()}:{match[2]}"
    if not text.startswith("{"):
        return crs_text(pyproj_crs(text).to_json_dict())
    try:
        return crs_text(json.loads(text))
    except (json.JSONDecodeError, RecursionError):
        raise _unknown(text) from None


def _unknown(text: str) -> ValueError:
    return ValueError(f"{brief(text)} is no known coordinate reference system")


@lru_cache(maxsize=64)
def pyproj_crs(text: str) -> Any:
    pyproj = require("pyproj", "geo")
    try:
        return pyproj.CRS(text)
    except pyproj.exceptions.CRSError:
        raise _unknown(text) from None


@lru_cache(maxsize=64)
def projjson(text: str) -> Any:
    """As a dict, which must not be changed."""
    return json.loads(text) if text.startswith("{") else pyproj_crs(text).to_json_dict()


def check_known(text: str | None) -> None:
    """Raises `ValueError` if it is not, as far as that can be told on this machine."""
    if text is not None and not is_wgs_84(text):
        with suppress(ImportError):
            pyproj_crs(text)


def is_wgs_84(text: str | None) -> bool:
    return text in _WGS_84


def is_in_degrees(text: str) -> bool:
    return is_wgs_84(text) or bool(pyproj_crs(text).is_geographic)


@lru_cache(maxsize=64)
def is_same(first: str | None, second: str | None) -> bool:
    if first == second or {first, second} == _WGS_84:
        return True
    if first is None or second is None or (_CODE.fullmatch(first) and _CODE.fullmatch(second)):
        return False
    return bool(pyproj_crs(first).equals(pyproj_crs(second), ignore_axis_order=True))


def name_of(text: str | None) -> str:
    """For a message."""
    if text is None:
        return "no CRS"
    return f"the CRS {brief(projjson(text).get('name')) if text.startswith('{') else text}"


def refuse_mixing(what: str, given: str | None, whose: str, own: str | None) -> None:
    """An unknown CRS is taken to be the other one."""
    if given is not None and own is not None and not is_same(given, own):
        raise ValueError(
            f"{what} has {name_of(given)}, but {whose} has {name_of(own)}; convert one of them "
            "first, as with GeoPandas' to_crs"
        )
