"""Keys and points. A key fixes a run's randomness, wherever and whenever the run takes place."""

from enum import IntEnum

import numpy as np

from orthantsk._engine.coset_lattices import GENERATORS, OFFSETS
from orthantsk._engine.sobol import sobol_directions
from orthantsk._kernels.points import SEQUENCE_BITS, Points, derive_keys
from orthantsk._typing import Array


class Branch(IntEnum):
    """The first index of each family of subkeys. Repeats and coordinates count up from 0."""

    BLOCKS = 2**32
    LIST = 2**33
    SAMPLER = 2**34
    DRAWS = 2**35
    MOMENTS = 2**36
    NARROW = 2**37
    REFERENCE = 2**40
    FACES = MOMENTS  # no clash: faces branch off a repeat's key, and moments never do


PILOT_KEY = 0x5CA1E  # any fixed key: a plan must depend on its problem alone
_MAX_DIMENSIONS = 4096  # later coordinates use these again, under other scrambles
# For each number of coordinates: the fewest points with which a periodised lattice beats Sobol's
# points, and the lattice's generator. `tools/search_lattices.py` found the generators.
_LATTICES = {
    1: (16, (1,)),
    2: (16, (1, 114025)),
    3: (64, (1, 146597, 55089)),
    4: (256, (1, 5553, 252373, 210757)),
    5: (1024, (1, 28213, 108473, 39341, 63333)),
    6: (4096, (1, 51077, 9609, 129821, 67857, 38161)),
}
_GENERATORS, _OFFSETS = np.array([GENERATORS, OFFSETS], dtype=np.uint32)
_cache = {"directions": np.zeros((0, SEQUENCE_BITS), dtype=np.uint32)}


def spawn(keys: Array | int, indices: Array | range) -> Array:
    """Independent keys: an array (keys, indices)."""
    if isinstance(indices, range):
        indices = np.arange(indices.start, indices.stop, dtype=np.uint64)
    return derive_keys(np.array(keys, np.uint64, ndmin=1), np.asarray(indices, np.uint64))


def subkey(key: int, index: int) -> int:
    """One key of `spawn`."""
    return int(spawn(key, range(index, index + 1))[0, 0])


def points(quasi: bool, n_dimensions: int, first: int, n: int) -> Points:
    """A source for the points first, ..., first + n - 1."""
    if not quasi:
        return Points(first)
    n_dimensions = min(n_dimensions, _MAX_DIMENSIONS)
    n_bits = min(max((first + n - 1).bit_length(), 11), SEQUENCE_BITS)
    # No lock, which a fork could inherit while it is held. Threads at worst repeat this work.
    directions = _cache["directions"]
    known_bits = int(np.count_nonzero(directions[:1]))
    if len(directions) < n_dimensions or known_bits < n_bits:
        n_dimensions = max(1 << (n_dimensions - 1).bit_length(), len(directions))
        directions = _cache["directions"] = sobol_directions(n_dimensions, max(n_bits, known_bits))
    return Points(first, directions=directions)


def has_lattice(n_coordinates: int, n: int) -> bool:
    """Whether n points, and their multiples, are best taken from `lattice`."""
    whole = n.bit_count() == 1  # part of a lattice is far worse than Sobol's points
    return whole and n_coordinates in _LATTICES and n >= _LATTICES[n_coordinates][0]


def lattice(n_coordinates: int, first: int, n_plain: int = 0) -> Points:
    """The points from number `first` on, periodised but for the last `n_plain` coordinates.

    One more coordinate follows them, and is plain too.
    """
    generators = np.array([[*_LATTICES[n_coordinates][1], 1]], dtype=np.uint32)
    return Points(first, generators=generators, n_periodised=n_coordinates - n_plain)


def has_cosets(n_coordinates: int) -> bool:
    """Whether `cosets` has this many coordinates."""
    return n_coordinates <= _GENERATORS.shape[1]


def cosets(first: int) -> Points:
    """A tent-mapped lattice from point number `first` on, whose cosets `coset_keys` picks."""
    return Points(first, generators=_GENERATORS, offsets=_OFFSETS)
