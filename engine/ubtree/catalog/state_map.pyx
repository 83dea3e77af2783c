"""The state of each table by its name, in a mapping that is cheap to copy and to compare."""

cimport cython
from cpython.dict cimport PyDict_Update


cdef enum:
    FEW = 8


@cython.final
cdef class StateMap:
    """Copies share one dict, and each keeps its changes in a small one of its own.

    When that outgrows the square root of the shared one, the two are merged into a new shared one.
    """

    def __init__(self, dict states not None):
        self.shared, self.own = states, {}

    cpdef TableState get(self, name):
        state = self.own.get(name, self)
        return self.shared.get(name) if state is self else state

    def __getitem__(self, name):
        if (state := self.get(name)) is None:
            raise KeyError(name)
        return state

    def __setitem__(self, name, TableState state not None):
        self.own[name] = state

    def __delitem__(self, name):
        if self.get(name) is None:
            raise KeyError(name)
        self.own[name] = None

    def __contains__(self, name):
        return self.get(name) is not None

    def __iter__(self):
        return iter(self.merged())

    def __len__(self):
        cdef Py_ssize_t count = len(self.shared)
        for name, state in self.own.items():
            count += (state is not None) - (name in self.shared)
        return count

    def items(self):
        return self.merged().items()

    def values(self):
        return self.merged().values()

    cpdef StateMap copy(self):
        cdef StateMap copy = StateMap.__new__(StateMap)
        cdef Py_ssize_t changed = len(self.own)
        if changed > FEW and changed * changed > len(self.shared):
            self.shared = self.merged()
            self.own = {}
        copy.shared, copy.own = self.shared, self.own.copy()
        return copy

    cdef int become(self, StateMap other) except -1:
        self.shared = other.shared
        self.own.update(other.own)
        return 0

    cdef dict merged(self):
        own = self.own.copy()
        cdef dict states = self.shared | own
        for name, state in own.items():
            if state is None:
                del states[name]
        return states

    cpdef list differences(self, StateMap other):
        cdef dict names = self.own.copy()
        PyDict_Update(names, other.own)
        if self.shared is not other.shared:
            names = self.shared | other.shared | names
        return [
            name for name in names
            if (state := self.get(name)) is not (theirs := other.get(name)) and state != theirs
        ]

    def loaded(self):
        """The states that hold a definition, of which some may be outdated."""
        return {
            name: state
            for states in (self.shared, self.own.copy())
            for name, state in states.items()
            if state is not None and (<TableState>state).plan is not None
        }

    def unload(self, name):
        """Calls in progress keep the state that they have."""
        for states in (self.shared, self.own):
            if (state := states.get(name)) is not None and state.is_loaded:
                state.unload_from(states, name)
