"""Batches as the structs of Arrow's C data and stream interfaces.

The columns that Arrow lays out as we do own their memory, so a consumer can release them on any
thread without Python. Every other type makes its own array with pyarrow.
"""

cimport cython
from cpython.pycapsule cimport PyCapsule_GetPointer, PyCapsule_New
from cpython.ref cimport Py_DECREF, Py_INCREF
from libc.errno cimport EINVAL, EIO, ENOMEM
from libc.stdint cimport int64_t, uint8_t, uintptr_t
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy, memset

from ubtree.columns.batch cimport Batch
from ubtree.columns.rowset cimport NULL_VALUE, Series, reserve_rows
from ubtree.native cimport atomic_add, atomic_get, atomic_set, resize

import atexit
import time

from ubtree.columns.base import arrow
from ubtree.columns.numeric import BoolType, DecimalType, FloatType, IntegerType
from ubtree.columns.strings import BytesType, TextType
from ubtree.columns.temporal import DateType, DurationType, TimestampType


cdef extern from "Python.h" nogil:
    """
    #if PY_VERSION_HEX < 0x030D0000
    #define Py_IsFinalizing _Py_IsFinalizing
    #endif
    """
    bint Py_IsFinalizing()
    void* PyGILState_GetThisThreadState()


cdef struct ArrowArray:
    int64_t length
    int64_t null_count
    int64_t offset
    int64_t n_buffers
    int64_t n_children
    void** buffers
    ArrowArray** children
    ArrowArray* dictionary
    void (*release)(ArrowArray*) noexcept nogil
    void* private_data

cdef struct ArrowArrayStream:
    int (*get_schema)(ArrowArrayStream*, void*) noexcept nogil
    int (*get_next)(ArrowArrayStream*, ArrowArray*) noexcept nogil
    const char* (*get_last_error)(ArrowArrayStream*) noexcept nogil
    void (*release)(ArrowArrayStream*) noexcept nogil
    void* private_data

cdef struct Producer:
    void* source  # a `Source`, of which it holds a reference
    const char* error

cdef enum Form:
    BY_ITS_TYPE = 0
    AS_STORED = 1
    BITS = 2
    WIDENED = 3  # to 128 bits

cdef dict FORMS = {
    **dict.fromkeys([IntegerType, FloatType, TextType, BytesType], AS_STORED),
    **dict.fromkeys([DateType, TimestampType, DurationType], AS_STORED),
    BoolType: BITS,
    DecimalType: WIDENED,
}
cdef double LONGEST_EXIT_WAIT = 2.0
cdef int exiting = 0
cdef int calls_in_python = 0


@cython.final
cdef class ArrowLayout:
    """How batches that start with the columns of `schema` become those of `arrow_schema`."""

    cdef readonly object schema
    cdef readonly object arrow_schema
    cdef list types
    cdef bytes forms
    cdef object import_batch
    cdef object from_batches

    def __cinit__(self, schema, arrow_schema):
        self.schema, self.arrow_schema = schema, arrow_schema
        self.types = [column.type for column in schema]
        self.forms = bytes(map(form_of, self.types, arrow_schema.types))
        self.import_batch = arrow().RecordBatch._import_from_c
        self.from_batches = arrow().Table.from_batches

    def table(self, Batch batch not None):
        """A `pyarrow.Table` that shares no memory with `batch`."""
        cdef ArrowArray array
        export_batch(self, batch, False, &array)
        try:
            return self.from_batches([self.import_batch(<uintptr_t>&array, self.arrow_schema)])
        finally:
            if array.release != NULL:
                array.release(&array)

    def stream(self, next_batch):
        """The capsule of `__arrow_c_stream__`.

        `next_batch` is called when the consumer asks, on its thread. It gives a batch that nobody
        else has, whose memory is taken from it, or None at the end.
        """
        cdef Source source = Source.__new__(Source)
        source.layout, source.next_batch = self, next_batch
        cdef ArrowArrayStream* stream = <ArrowArrayStream*>zeros(sizeof(ArrowArrayStream))
        capsule = PyCapsule_New(stream, "arrow_array_stream", drop_capsule)
        cdef Producer* producer = <Producer*>zeros(sizeof(Producer))
        Py_INCREF(source)
        producer.source = <void*>source
        stream[0] = ArrowArrayStream(get_schema, get_next, get_last_error, release_stream, producer)
        return capsule


def form_of(kind, arrow_type):
    form = FORMS.get(type(kind), BY_ITS_TYPE)
    return AS_STORED if form == WIDENED and arrow_type.bit_width == 64 else form


cdef void* zeros(size_t size) except NULL nogil:
    cdef void* memory = calloc(1, size)
    if memory == NULL:
        with gil:
            raise MemoryError
    return memory


cdef void release_array(ArrowArray* array) noexcept nogil:
    """`private_data` is one block, with the list of buffers and then the children."""
    cdef int64_t i
    for i in range(array.n_children):
        if array.children[i].release != NULL:
            array.children[i].release(array.children[i])
    for i in range(array.n_buffers):
        free(array.buffers[i])
    free(array.private_data)
    array.release = NULL


cdef int start_array(ArrowArray* array, int64_t rows, int buffers, int children) except -1 nogil:
    cdef void** block = <void**>zeros(
        (buffers + children) * sizeof(void*) + children * sizeof(ArrowArray)
    )
    cdef int c
    array[0] = ArrowArray(
        rows, 0, 0, buffers, children, block, <ArrowArray**>(block + buffers), NULL,
        release_array, block,
    )
    for c in range(children):
        array.children[c] = <ArrowArray*>(block + buffers + children) + c
    return 0


cdef int export_batch(ArrowLayout layout, Batch batch, bint take, ArrowArray* array) except -1:
    cdef const uint8_t* forms = layout.forms
    cdef int width = len(layout.forms), c
    if width > batch.data.columns:
        raise ValueError("the batch lacks columns of its schema")
    reserve_rows(&batch.data, 0)
    start_array(array, batch.data.rows, 1, width)
    try:
        for c in range(width):
            if forms[c] == BY_ITS_TYPE:
                vector = batch.vector(c)
                if not take:
                    vector = vector._replace(values=vector.values.copy())
                layout.types[c].to_arrow(vector)._export_to_c(<uintptr_t>array.children[c])
        if take:
            with nogil:
                export_columns(batch.data.series, forms, True, array)
        else:
            export_columns(batch.data.series, forms, False, array)
    except BaseException:
        release_array(array)
        raise
    finally:
        if take:
            batch.data.rows = batch.data.room = 0
    return 0


cdef int export_columns(
    Series* columns, const uint8_t* forms, bint take, ArrowArray* parent
) except -1 nogil:
    cdef int64_t rows = parent.length, row, c
    cdef ArrowArray* array
    cdef Series* series
    cdef int64_t* wide
    for c in range(parent.n_children):
        if forms[c] == BY_ITS_TYPE:
            continue
        series, array = &columns[c], parent.children[c]
        start_array(array, rows, 2 if series.width else 3, 0)
        if series.states != NULL:
            array.null_count = pack_unequal(&array.buffers[0], series.states, rows, NULL_VALUE)
        if forms[c] == BITS:
            pack_unequal(&array.buffers[1], series.values, rows, 0)
        elif forms[c] == WIDENED:
            resize(&array.buffers[1], 16 * rows + 1)
            wide = <int64_t*>array.buffers[1]
            for row in range(rows):
                wide[2 * row] = (<int64_t*>series.values)[row]
                wide[2 * row + 1] = (<int64_t*>series.values)[row] >> 63
        elif series.width:
            hand_over(&array.buffers[1], <void**>&series.values, rows * series.width, take)
        else:
            hand_over(&array.buffers[2], <void**>&series.values, series.offsets[rows], take)
            hand_over(&array.buffers[1], <void**>&series.offsets, 8 * (rows + 1), take)
            if take:
                series.room = 0
    return 0


cdef int hand_over(void** target, void** source, int64_t size, bint take) except -1 nogil:
    if take:
        target[0], source[0] = source[0], NULL
    else:
        resize(target, size + 1)
        memcpy(target[0], source[0], size)
    return 0


cdef int64_t pack_unequal(
    void** target, const uint8_t* values, int64_t count, uint8_t other
) except -1 nogil:
    """A bit for each value that differs from `other`. Returns how many do not."""
    cdef uint8_t* bits = <uint8_t*>zeros(count // 8 + 8)
    cdef int64_t equal = 0, byte, bit, i
    cdef uint8_t packed
    target[0] = bits
    for byte in range(count >> 3):
        packed = 0
        for bit in range(8):
            packed |= (values[8 * byte + bit] != other) << bit
        bits[byte] = packed
    for i in range(count >> 3 << 3, count):
        bits[i >> 3] |= (values[i] != other) << (i & 7)
    for i in range(count):
        equal += values[i] == other
    return equal


@cython.final
cdef class Source:
    cdef ArrowLayout layout
    cdef object next_batch
    cdef bytes error


cdef bint enter_python() noexcept nogil:
    """A thread that asks for the GIL while Python exits is ended, which aborts a caller in C++."""
    atomic_add(&calls_in_python, 1)
    if atomic_get(&exiting) and (Py_IsFinalizing() or PyGILState_GetThisThreadState() == NULL):
        atomic_add(&calls_in_python, -1)
        return False
    return True


@atexit.register
def stop_streams():
    atomic_set(&exiting, 1)
    deadline = time.monotonic() + LONGEST_EXIT_WAIT
    while atomic_get(&calls_in_python) and time.monotonic() < deadline:
        time.sleep(0.001)


cdef int get_schema(ArrowArrayStream* stream, void* schema) noexcept nogil:
    return serve(<Producer*>stream.private_data, schema, NULL)


cdef int get_next(ArrowArrayStream* stream, ArrowArray* array) noexcept nogil:
    memset(array, 0, sizeof(ArrowArray))
    return serve(<Producer*>stream.private_data, NULL, array)


cdef int serve(Producer* producer, void* schema, ArrowArray* array) noexcept nogil:
    if not enter_python():
        producer.error = "Python is exiting"
        return EIO
    cdef int code = serve_in_python(producer, schema, array)
    atomic_add(&calls_in_python, -1)
    return code


cdef int serve_in_python(Producer* producer, void* schema, ArrowArray* array) noexcept with gil:
    cdef Source source = <Source>producer.source
    try:
        if schema != NULL:
            source.layout.arrow_schema._export_to_c(<uintptr_t>schema)
        elif (batch := source.next_batch()) is not None:
            export_batch(source.layout, <Batch?>batch, True, array)
        return 0
    except BaseException as error:
        producer.error = "out of memory"  # if not even the message can be made
        try:
            source.error = f"{type(error).__name__}: {error}".encode(errors="replace")
            producer.error = source.error
        except MemoryError:
            return ENOMEM
        if isinstance(error, MemoryError):
            return ENOMEM
        return EIO if isinstance(error, OSError) else EINVAL


cdef const char* get_last_error(ArrowArrayStream* stream) noexcept nogil:
    return (<Producer*>stream.private_data).error


cdef void release_stream(ArrowArrayStream* stream) noexcept nogil:
    cdef Producer* producer = <Producer*>stream.private_data
    if enter_python():
        drop_source(producer.source)
        atomic_add(&calls_in_python, -1)
    free(producer)
    stream.release = NULL


cdef void drop_source(void* source) noexcept with gil:
    Py_DECREF(<object>source)


cdef void drop_capsule(object capsule) noexcept:
    cdef ArrowArrayStream* stream = <ArrowArrayStream*>PyCapsule_GetPointer(
        capsule, "arrow_array_stream"
    )
    if stream.release != NULL:
        stream.release(stream)
    free(stream)
