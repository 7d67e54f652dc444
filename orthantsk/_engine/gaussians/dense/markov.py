"""Recognising a first-order Markov chain in a correlation matrix."""

import numpy as np

from orthantsk._engine.gaussians.sparse.gaussian import Sparse, is_better_as_chain
from orthantsk._kernels.boxes import recognise
from orthantsk._typing import Array


def as_chain(corr: Array, needs_moves: bool) -> tuple[Sparse, Array] | None:
    """The chain with these correlations (1, d, d) and its units (1, d), if that serves better."""
    if corr.shape[1] < 3 or abs(corr[0, 2, 0] - corr[0, 1, 0] * corr[0, 2, 1]) > 1e-13:
        return None
    (rho,), unit, (misfit,) = recognise(corr, True)
    if misfit == np.inf or not is_better_as_chain(rho[1:], needs_moves) or unit.min() < 4e-5:
        return None
    coef = np.append(0, rho[1:] * unit[0, :-1] / unit[0, 1:])
    return Sparse.from_band(np.column_stack([coef, np.ones(len(coef))])), unit
