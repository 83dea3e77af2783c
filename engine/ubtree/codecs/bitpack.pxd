# Declarations of the loops over packed codes and over keys, which include/ explains.

from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t


cdef extern from "ub_bitpack.h" nogil:
    ctypedef struct Codes "ub_codes":
        uint8_t* lead
        uint8_t* rest
        int rest_bits

    enum: OVERREAD "UB_OVERREAD"

    uint64_t load_word "ub_load"(const uint8_t* at)
    uint64_t ones "ub_ones"(int bits)
    int bits_for "ub_bits_for"(uint64_t highest)
    Codes codes_at "ub_codes_at"(const uint8_t* start, int bits, size_t capacity)
    uint64_t code_at "ub_code_at"(const Codes* codes, size_t row)
    void put_code "ub_put_code"(const Codes* codes, size_t row, uint64_t code)
    void pack "ub_pack"(Codes codes, const uint64_t* words, size_t count, uint64_t origin)
    void unpack "ub_unpack"(
        const Codes* codes, size_t start, size_t count, uint64_t add, uint64_t flip, uint64_t* out
    )
    void gather "ub_gather"(
        const Codes* codes, const uint16_t* rows, size_t count, uint64_t add, uint64_t flip,
        uint64_t* out,
    )
    void unpack_bytes "ub_unpack_bytes"(const Codes* codes, size_t count, uint8_t* out)
    void filter_codes "ub_filter_codes"(
        const Codes* codes, size_t start, size_t count, uint64_t low, uint64_t high, uint64_t* mask
    )


cdef extern from "ub_keys.h" nogil:
    const uint64_t SIGN "UB_SIGN"
    const double POWERS_OF_TEN "ub_powers_of_ten"[23]

    uint64_t key_of_f64 "ub_key_of_f64"(uint64_t bits)
    uint64_t f64_of_key "ub_f64_of_key"(uint64_t key)
    uint32_t key_of_f32 "ub_key_of_f32"(uint32_t bits)
    uint32_t f32_of_key "ub_f32_of_key"(uint32_t key)
    uint32_t float_bits "ub_float_bits"(float value)
    float bits_float "ub_bits_float"(uint32_t bits)
    uint64_t decimal_bits "ub_decimal_bits"(uint64_t n, double power, bint single)
    uint64_t decimal_key "ub_decimal_key"(uint64_t key, double power, bint single)

    void make_keys "ub_make_keys"(int storage, const void* values, size_t count, uint64_t* keys)
    void extremes "ub_extremes"(const uint64_t* keys, size_t count, uint64_t* low, uint64_t* high)
    void make_decimals "ub_make_decimals"(
        const uint64_t* keys, size_t count, double power, bint single, uint64_t* decimals
    )
    void decimals_to_floats "ub_decimals_to_floats"(
        uint64_t* words, size_t count, double power, bint single
    )
    void keys_to_floats "ub_keys_to_floats"(uint64_t* words, size_t count, bint single)
    void narrow "ub_narrow"(const uint64_t* words, size_t count, int width, void* out)


cdef inline Py_ssize_t bytes_for(Py_ssize_t count, int bits) noexcept nogil:
    return (count * bits + 7) >> 3


cdef inline bint bit_is_set(const uint8_t* bitmap, Py_ssize_t row) noexcept nogil:
    return bitmap[row >> 3] >> (row & 7) & 1


cdef inline void set_bit(uint8_t* bitmap, Py_ssize_t row) noexcept nogil:
    bitmap[row >> 3] |= 1 << (row & 7)
