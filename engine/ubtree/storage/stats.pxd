from libc.stdint cimport int64_t


# Data and overflow pages count as DATA; all that leads to them counts as INDEX.
cdef enum Purpose:
    DATA = 0
    INDEX = 1


cdef struct Counters:
    int64_t logical_reads[2]
    int64_t physical_reads[2]
    int64_t logical_writes[2]
    int64_t physical_writes[2]
    int64_t false_data_reads
    int64_t prefetched_reads
    int64_t read_calls
    int64_t bytes_read
    int64_t bytes_written
    int64_t rows_examined


cdef inline void add_counters(Counters* total, const Counters* part, int sign) noexcept nogil:
    cdef size_t i
    for i in range(sizeof(Counters) // sizeof(int64_t)):
        (<int64_t*>total)[i] += sign * (<const int64_t*>part)[i]


cdef class Stats:
    cdef Counters counters


cdef Stats stats_of(const Counters* counters)
