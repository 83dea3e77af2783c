"""Writing the entries of the catalog as JSON. Its encoder would be slow beside a small commit."""

from cpython.bytearray cimport PyByteArray_AS_STRING
from libc.stdint cimport uint64_t
from libc.string cimport memcpy, strlen

from ubtree.indexes.table_state cimport TableState
from ubtree.trees.tree cimport Root

import json
from json.encoder import encode_basestring_ascii as quoted


cdef extern from "Python.h":
    int PyByteArray_Resize(object array, Py_ssize_t length) except -1


cdef struct Text:
    void* array  # a bytearray, whose start it is
    Py_ssize_t length


cdef bytes encode_entries(StateMap tables, names):
    cdef bytearray out = bytearray(256)
    cdef Text text = Text(<void*>out, 0)
    for name in names:
        add_text(&text, b"," if text.length else b"{")
        add_entry(&text, name, tables.get(name))
    if text.length:
        add_text(&text, b"}")
    return PyByteArray_AS_STRING(out)[:text.length]


cdef int add_entry(Text* out, name, TableState state) except -1:
    cdef Root root
    cdef uint64_t numbers[4]
    cdef Py_ssize_t i
    text = (<str>quoted(name)).encode()
    add_text(out, text)
    if state is None:
        return add_text(out, b":null")
    for i in range(4):
        numbers[i] = state.blob[i]
    add_text(out, b':{"definition":')
    add_numbers(out, numbers, 4)
    add_text(out, b',"root":')
    add_root(out, state.root)
    add_text(out, b',"added":')
    add_number(out, state.added)
    for i, root in enumerate(state.auxiliaries):
        add_text(out, b"," if i else b',"companions":[')
        add_root(out, root)
    if state.auxiliaries:
        add_text(out, b"]")
    if state.statistics:
        text = f',"facts":{json.dumps(state.statistics, separators=(",", ":"))}'.encode()
        add_text(out, text)
    return add_text(out, b"}")


cdef int add_root(Text* out, Root root) except -1:
    cdef uint64_t numbers[5]
    numbers[:] = [root.ref.page, root.ref.nonce, root.ref.epoch, root.height, root.rows]
    return add_numbers(out, numbers, 5)


cdef int add_numbers(Text* out, const uint64_t* numbers, int count) except -1:
    cdef int i
    for i in range(count):
        add_text(out, b"," if i else b"[")
        add_number(out, numbers[i])
    return add_text(out, b"]")


cdef int add_number(Text* out, uint64_t number) except -1:
    cdef char digits[21]
    cdef int at = 20
    digits[at] = 0
    while number or at == 20:
        at -= 1
        digits[at] = ord("0") + number % 10
        number //= 10
    return add_text(out, digits + at)


cdef int add_text(Text* out, const char* text) except -1:
    cdef Py_ssize_t length = strlen(text)
    if out.length + length > len(<bytearray>out.array):
        PyByteArray_Resize(<bytearray>out.array, 2 * (out.length + length))
    memcpy(PyByteArray_AS_STRING(<bytearray>out.array) + out.length, text, length)
    out.length += length
    return 0
