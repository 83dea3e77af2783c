"""GeoPackage, GeoJSON, Shapefile and FlatGeobuf, which GDAL reads in batches through pyogrio.

GDAL goes by a file's content, and some of its formats lead on to other files or to servers. So it
is given only local files that begin as one of these four does.
"""

from __future__ import annotations

import os
import re
import shutil
import tempfile
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Any

from ubtree.columns.base import arrow, brief
from ubtree.columns.optional import require
from ubtree.columns.schema import listing
from ubtree.interop.csv_file import option
from ubtree.interop.files.arrow_files import ArrowReader
from ubtree.interop.files.file_reader import OpenFile
from ubtree.interop.geoarrow import Mark

_JSON = rb"(\xef\xbb\xbf)?[\s\x1e]*\{"
_STARTS = {
    ".gpkg": re.compile(rb"SQLite format 3\0"),
    ".fgb": re.compile(rb"fgb[\0-\x1f]fgb"),
    ".shp": re.compile(rb"\0\0\x27\x0a"),
    **dict.fromkeys([".geojson", ".geojsonl", ".geojsons"], re.compile(_JSON)),
}
# What shows the format of a file whose name does not.
_CONTENTS = {
    ".gpkg": re.compile(rb"SQLite format 3\0.{52}GP(KG|1[01])", re.DOTALL),
    ".fgb": _STARTS[".fgb"],
    ".geojson": re.compile(_JSON + rb'\s*"type"\s*:\s*"FeatureCollection"'),
}
# A prefix keeps GDAL to one driver.
_DRIVERS = {".geojson": "GeoJSON:", ".geojsonl": "GeoJSONSeq:", ".geojsons": "GeoJSONSeq:"}
_SHAPEFILE_PARTS = (".shp", ".shx", ".dbf", ".prj", ".cpg")
_BATCH_ROWS = 1 << 14
_MADE_UP_IDS = ("", "fid")


def _zipped_shapefiles(file: OpenFile) -> list[str]:
    if file.raw_head.startswith(b"PK"):
        with suppress(zipfile.BadZipFile), zipfile.ZipFile(file.stream) as archive:
            names = [name for name in archive.namelist() if not name.startswith("__MACOSX")]
            return [name for name in names if name.lower().endswith(".shp")]
    return []


def _suffix_for(file: OpenFile) -> str | None:
    if _zipped_shapefiles(file):
        return ".shp"
    if file.suffix in _STARTS:
        return file.suffix
    return next((suffix for suffix, start in _CONTENTS.items() if start.match(file.head)), None)


class GisReader(ArrowReader):
    """The geometries are called "geometry", as GeoPandas calls them. A sheet is a layer."""

    FORMAT = "a GIS file"
    SUFFIXES = tuple(_STARTS)
    _promised = 0  # rows, by the header of a format whose end GDAL does not miss

    @classmethod
    def recognises(cls, file: OpenFile) -> bool:
        with suppress(ValueError):  # it cannot be unpacked, which another reader will explain
            return _suffix_for(file) is not None
        return False

    def _chosen(self, layers: list[str]) -> str:
        wanted = self.file.settings.sheet
        if wanted is None and len(layers) == 1:
            return layers[0]
        for number, name in enumerate(layers, 1):
            if str(wanted) in (name, str(number)):
                return name
        if not layers:
            raise self.error("it has no layer")
        lacking = "" if wanted is None else f", and no {brief(wanted)}"
        remedy = f"choose one, as in {option('sheet', layers[0])}"
        raise self.error(f"it has the layers {listing(layers)}{lacking}; {remedy}")

    @cached_property
    def _path(self) -> str:
        """That of the file, or of a plain copy."""
        file, suffix = self.file, _suffix_for(self.file) or ""
        path, members = os.path.abspath(file.name), _zipped_shapefiles(file)
        is_plain = not members and not hasattr(file.settings.path, "read") and os.path.isfile(path)
        # To pyogrio, a "!" parts an archive from its member.
        if not (is_plain and file.head == file.raw_head and "!" not in path):
            folder = file.stack.enter_context(tempfile.TemporaryDirectory())
            path = self._copied(os.path.join(folder, "layer"), suffix, members)
        with open(path, "rb") as stream:
            head = stream.read(1 << 12)
        if not _STARTS[suffix].match(head):
            raise self.error(f"it does not begin as a {suffix} file does")
        # GDAL would give null for the shapes that are missing. The header counts pairs of bytes.
        if suffix == ".shp" and os.path.getsize(path) < 2 * int.from_bytes(head[24:28], "big"):
            raise self.error("it is cut off")
        return _DRIVERS.get(suffix, "") + path

    def _copied(self, stem: str, suffix: str, members: list[str]) -> str:
        if not members:
            if suffix == ".shp":
                raise self.error("a Shapefile is several files, so give its plain path or a zip")
            self.file.content.seek(0)
            with open(stem + suffix, "wb") as copy:
                shutil.copyfileobj(self.file.content, copy)
            return stem + suffix
        stems = {os.path.basename(name)[:-4]: name[:-4] for name in members}
        chosen = stems[self._chosen(list(stems))]
        with zipfile.ZipFile(self.file.stream) as archive:
            for name in archive.namelist():
                if name[:-4] == chosen and name[-4:].lower() in _SHAPEFILE_PARTS:
                    with archive.open(name) as part, open(stem + name[-4:].lower(), "wb") as copy:
                        shutil.copyfileobj(part, copy)
        return stem + suffix

    @cached_property
    def _options(self) -> dict[str, Any]:
        """A GeoPackage may have several layers, and their key may be a column of the user's."""
        pyogrio, suffix = require("pyogrio", "geo"), _suffix_for(self.file)
        if suffix in _DRIVERS:  # which GDAL reads to its end each time that it opens it
            return {}
        layers = pyogrio.list_layers(self._path).tolist()
        names = [name for name, shapes in layers if shapes or self.file.settings.sheet is not None]
        layer = (
            self._chosen(names or [n for n, _ in layers]) if suffix == ".gpkg" or not layers else 0
        )
        about = pyogrio.read_info(self._path, layer=layer)
        self._promised = about["features"] if suffix == ".fgb" else 0
        has_key = suffix == ".gpkg" and about["fid_column"] not in _MADE_UP_IDS
        return {"layer": layer, "return_fids": has_key}

    @contextmanager
    def _opened(self) -> Iterator[tuple[dict[str, Any], Any]]:
        pyogrio = require("pyogrio", "geo")
        errors = pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError, zipfile.BadZipFile
        try:
            options = {"batch_size": _BATCH_ROWS, "use_pyarrow": True, **self._options}
            with pyogrio.open_arrow(self._path, **options) as opened:
                yield opened
        except errors as error:
            raise self.error(error) from None

    @cached_property
    def _schema(self) -> Any:
        with self._opened() as (about, reader):
            fields = list(reader.schema)
        own = about["geometry_name"] or "wkb_geometry"
        name = own if any(field.name == "geometry" for field in fields) else "geometry"
        mark = Mark("wkb", about["crs"], certain=True).as_metadata()
        return arrow().schema(
            field.with_name(name).with_metadata(mark) if field.name == own else field
            for field in fields
        )

    def schema(self) -> Any:
        return self._schema

    def count_rows(self) -> int:
        return sum(map(len, self.record_batches(())))

    def record_batches(self, names: Sequence[str]) -> Iterator[Any]:
        rows = 0
        with self._opened() as (_, reader):
            for batch in reader:
                rows += len(batch)
                yield batch.rename_columns(self._schema.names)
        if rows < self._promised:
            raise self.error(f"it is cut off after {rows:,} of {self._promised:,} features")
