"""Chooses the instruction set: the widest there is, unless ORTHANTSK_SIMD names another."""

import os

cdef const Loops* active = portable_loops()


cdef const Loops* loops() noexcept nogil:
    return active


cdef const Loops* find(str name):
    if name == "avx512":
        return avx512_loops()
    if name == "avx2":
        return avx2_loops()
    return portable_loops() if name == "portable" else NULL


def available():
    return [name for name in ("avx512", "avx2", "portable") if find(name) != NULL]


def current():
    return active.name.decode()


def select(str name):
    global active
    if find(name) == NULL:
        raise ValueError(f"ORTHANTSK_SIMD={name!r} is not one of {available()} on this machine.")
    active = find(name)


select(os.environ.get("ORTHANTSK_SIMD") or available()[0])
