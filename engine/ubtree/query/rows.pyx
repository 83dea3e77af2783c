"""The result of a query."""

cimport cython
from libc.stdint cimport uint64_t

from ubtree.columns.batch cimport batch_like, new_batch
from ubtree.columns.rowset cimport Series, append_picked, append_range, bytes_of
from ubtree.storage.stats cimport Stats, stats_of

from functools import partial

from ubtree.columns.base import brief
from ubtree.columns.numeric import FloatType
from ubtree.columns.schema import Column, Schema
from ubtree.columns.vector import Storage, Vector

cdef int COPIED_BYTES = 1 << 19  # up to here, copying beats sharing each buffer through pyarrow
cdef int SHOWN_ROWS = 10
cdef int SHOWN_COLUMNS = 12
cdef int SHOWN_WIDTH = 32
# In `arrays`, for a column whose memory an Arrow table has, which must never change.
cdef object IN_ARROW = object()


@cython.final
@cython.no_gc
@cython.freelist(8)
cdef class Rows:
    """The result of a query, in memory and column by column. It outlives its database.

    `rows[name]` is a column as a NumPy array, `len(rows)` the number of rows, and iterating gives
    each as a dict. pandas, Polars and DuckDB read it as an Arrow stream.

    Example:
        >>> rows = trips.query({"day": 1}, order_by="km")
        >>> rows["km"].tolist(), rows.to_pandas().shape
        ([5.0, 42.0], (2, 3))
    """

    def __init__(self):
        raise TypeError("Rows come from queries")

    def __len__(self):
        return self.batch.data.rows

    @property
    def columns(self):
        """The names of the columns."""
        return list(self.projection.names)

    @property
    def stats(self):
        """What this call read."""
        return stats_of(&self.counters)

    @property
    def offsets(self):
        """After a batch of queries: query `i` owns the rows `offsets[i]:offsets[i + 1]`."""
        if self.offset_array is None:
            raise AttributeError("only query_many and nearest_many give offsets")
        return self.offset_array

    @property
    def distances(self):
        """After a search for nearest neighbours: how far each row is from its point."""
        if self.distance_array is None:
            raise AttributeError("only nearest and nearest_many give distances")
        return self.distance_array

    def __contains__(self, name):
        return name in self.projection.names

    def __getitem__(self, name):
        """A column as a NumPy array, the same one each time."""
        cdef Projection projection = self.projection
        cdef Series* series
        cdef int place
        known = None
        if self.arrays is None:
            self.arrays = {}
        elif (known := self.arrays.get(name)) is not None and known is not IN_ARROW:
            return known
        found = projection.places.get(name)
        place = projection.schema.position(name) if found is None else found
        series = &self.batch.data.series[place]
        if series.states == NULL and (<const char*>projection.plain)[place]:
            array = self.batch.array(series.values, self.batch.data.rows, series.storage)
        else:
            array = projection.types[place].to_numpy(self.batch.vector(place))
        if known is IN_ARROW:
            array = array.copy()
        self.arrays[name] = array
        return array

    def __iter__(self):
        cdef Py_ssize_t row
        for row in range(self.batch.data.rows):
            yield self.row(row)

    cdef dict row(self, Py_ssize_t row):
        cdef Projection projection = self.projection
        cdef int place
        result = {}
        for place in range(projection.width):
            value = self.batch.cell(place, row)
            if value is not None and not (<const char*>projection.plain)[place]:
                value = projection.types[place].restore(value)
            result[projection.names[place]] = value
        return result

    cpdef list _vectors(self):
        return [self.batch.vector(place) for place in range(self.projection.width)]

    def _stored(self):
        """Each row as a list of stored values."""
        for row in range(self.batch.data.rows):
            yield [self.batch.cell(place, row) for place in range(self.projection.width)]

    @property
    def _schema(self):
        return self.projection.schema

    @property
    def _batch(self):
        return self.batch

    def _picked(self, const uint64_t[::1] numbers):
        """Those of the rows that have these numbers."""
        cdef Rows rows = new_rows(batch_like(&self.batch.data), self.projection)
        if numbers.shape[0]:
            append_picked(&rows.batch.data, &self.batch.data, &numbers[0], numbers.shape[0])
        return rows

    def with_distances(self, name="distance"):
        """The neighbours of a search with their `distances` as a last column, as for a frame.

        Example:
            >>> near = trips.nearest({"day": 2, "km": 15.5}, columns=["driver"])
            >>> list(near.with_distances("off"))
            [{'driver': 'Ann', 'off': 2.0}]
        """
        vectors = [*self._vectors(), Vector(self.distances)]
        if name in self:
            raise ValueError(f"there is a column {brief(name)} already; give another name")
        columns = [*self.projection.schema, Column(name, FloatType(Storage.F64))]
        cdef Rows rows = rows_of(Schema(columns), vectors, self.stats)
        rows.offset_array, rows.distance_array = self.offset_array, self.distance_array
        return rows

    def to_pandas(self):
        """A `pandas.DataFrame`."""
        return exports().to_pandas(self.projection.schema, self._vectors(), len(self))

    def to_polars(self):
        """A `polars.DataFrame`, in which an ordered category of text is an `Enum`."""
        schema, module = self.projection.schema, exports()
        categories = module.polars_categories(schema, partial(distinct_texts, self))
        layout = module.layout_of(module.without_categories(schema) if categories else schema)
        note_export(self)
        return module.to_polars(layout, copy_of(self.batch), categories)

    def to_arrow(self):
        """A `pyarrow.Table`, which shares no memory with any `rows[name]`."""
        schema = self.projection.schema
        note_export(self)
        if bytes_of(&self.batch.data) <= COPIED_BYTES:
            layout = exports().layout_of(schema)
            return layout.table(self.batch)
        vectors = self._vectors()
        for place, (name, vector) in enumerate(zip(self.projection.names, vectors)):
            if self.arrays[name] is not IN_ARROW and vector.offsets is None:
                vectors[place] = vector._replace(values=vector.values.copy())
        return exports().to_arrow(schema, vectors, len(self))

    def __arrow_c_stream__(self, requested_schema=None):
        module = exports()
        if module.polars_scan_frame() is None:
            return self.to_arrow().__arrow_c_stream__(requested_schema)
        note_export(self)
        only_batch = partial(next, iter([copy_of(self.batch)]), None)
        layout = module.layout_of(self.projection.schema)
        return module.arrow_stream(layout, only_batch, requested_schema)

    def to_geopandas(self):
        """A `geopandas.GeoDataFrame`, in which each geometry column has its CRS."""
        from ubtree.interop.geopandas_frames import to_geopandas

        return to_geopandas(self.projection.schema, self._vectors())

    def _repr_html_(self):
        from ubtree.interop.notebook import rows_html

        return rows_html(self)

    def __repr__(self):
        names = self.projection.names
        count = self.batch.data.rows
        rows = [self.row(row) for row in range(min(count, SHOWN_ROWS))]
        columns = [
            [shown(name), *[shown(row[name]) for row in rows]] for name in names[:SHOWN_COLUMNS]
        ]
        widths = [max(map(len, column)) for column in columns]
        lines = [f"Rows: {count:,} x {len(names)} columns"]
        for cells in zip(*columns):
            line = "  ".join([cell.rjust(width) for cell, width in zip(cells, widths)])
            lines.append(line + ("  ..." if len(names) > SHOWN_COLUMNS else ""))
        return "\n".join(lines + ["..."] * (count > SHOWN_ROWS))


cdef object exports_module = None


cdef object exports():
    """Imported at its first use, as `import ubtree` has no need of it."""
    global exports_module
    if exports_module is None:
        from ubtree.interop import exports as module

        exports_module = module
    return exports_module


cdef int note_export(Rows rows) except -1:
    rows.arrays = dict.fromkeys(rows.projection.names, IN_ARROW) | (rows.arrays or {})
    return 0


cdef Batch copy_of(Batch batch):
    cdef Batch copy = batch_like(&batch.data)
    append_range(&copy.data, &batch.data, 0, batch.data.rows)
    return copy


def distinct_texts(Rows rows, name, kind):
    vector = rows.batch.vector(rows.projection.places[name])
    return kind.values.to_arrow(vector).unique().drop_null().to_pylist()


def rows_of(schema, vectors, Stats stats not None):
    """Rows with a copy of the vectors, of which there is at least one."""
    cdef Projection projection = Projection(schema, range(len(schema)))
    cdef Rows rows = new_rows(new_batch(projection.storages), projection)
    rows.batch.add(vectors)
    rows.counters = stats.counters
    return rows


cdef str shown(value):
    """Control characters are escaped, so that stored text cannot drive the terminal."""
    text = brief(value) if isinstance(value, bytes) else str(value)[:SHOWN_WIDTH + 1]
    text = text if text.isprintable() else repr(text)[1:len(repr(text)) - 1]
    return text if len(text) <= SHOWN_WIDTH else text[:SHOWN_WIDTH - 3] + "..."


cdef Rows new_rows(Batch batch, Projection projection):
    cdef Rows rows = Rows.__new__(Rows)
    rows.batch = batch
    rows.projection = projection
    return rows
