"""The direction numbers of Sobol's sequence, which are Joe and Kuo's (2008), as SciPy has them."""

from pathlib import Path

import numpy as np
import scipy

from orthantsk._kernels.points import SEQUENCE_BITS
from orthantsk._typing import Array

_TABLE = Path(scipy.__file__).parent / "stats" / "_sobol_direction_numbers.npz"


def _from_table(n_dimensions: int, n_bits: int) -> Array:
    """Sobol's odd integers (dimensions, bits), by the recurrence of each one's polynomial."""
    with np.load(_TABLE) as table:
        polynomials, first = (
            table[name][:n_dimensions].astype(np.int64) for name in ("poly", "vinit")
        )
    degrees, rows = np.frexp(polynomials)[1] - 1, np.arange(n_dimensions)
    numbers = np.ones((n_dimensions, n_bits), dtype=np.int64)
    for bit in range(n_bits):
        found = numbers[rows, np.maximum(bit - degrees, 0)]
        for back in range(1, bit + 1):
            is_term = (back <= degrees) * (polynomials >> np.maximum(degrees - back, 0)) % 2
            found ^= is_term * numbers[:, bit - back] << back
        numbers[1:, bit] = np.where(bit < degrees, first[:, bit], found)[1:]
    return numbers


def _from_sequence(n_dimensions: int, n_bits: int) -> Array:
    """The same, read off SciPy's points. In their order, number 2**(bit + 1) - 1 is a direction."""
    engine, columns = scipy.stats.qmc.Sobol(n_dimensions, scramble=False, bits=32), []
    for bit in range(n_bits):
        engine.fast_forward(2 ** (bit + 1) - 1 - engine.num_generated)
        columns.append(engine.random(1)[0] * 2.0 ** (bit + 1))
    return np.column_stack(columns).astype(np.int64)


def sobol_directions(n_dimensions: int, n_bits: int) -> Array:
    """With their bits reversed, as the kernels take them."""
    try:  # SciPy does not promise this file, but reading it saves loading scipy.stats
        numbers = _from_table(n_dimensions, n_bits)
    except (OSError, KeyError):
        numbers = _from_sequence(n_dimensions, n_bits)
    directions = np.zeros((n_dimensions, SEQUENCE_BITS), dtype=np.uint32)
    for bit in range(n_bits):
        for place in range(bit + 1):
            directions[:, bit] |= ((numbers[:, bit] >> (bit - place) & 1) << place).astype(
                np.uint32
            )
    return directions
