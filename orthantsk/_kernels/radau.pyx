"""Pairs of Radau's rules on (0, 1], with the weights for the integral from 0 to every node."""

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.linalg import block_diag

from .dispatch cimport COARSE_NODES

cdef Rules[N_RULES] rules
_arrays = []  # which the rules point into


cdef const Rules* radau_rules(int number) noexcept nogil:
    return &rules[number]


def radau(n):
    """The nodes (n,), and the weights (n, n) whose row k integrates up to node k."""
    # On [-1, 1], the nodes are the roots of the difference of two Legendre polynomials.
    x = np.cos(2 * np.pi * np.arange(n - 1, 0, -1, dtype=np.longdouble) / (2 * n - 1))
    for _ in range(5):
        values = legvander(x, n)
        before, last = values[:, n - 1], values[:, n]
        x -= (last - before) * (1 + x) / (n * (last + before))
    x = np.append(x, 1)
    values = legvander(x, n)
    weights = (1 + x) / (2 * n * n * values[:, n - 1] ** 2)
    integrals = np.column_stack([1 + x, values[:, 2:] - values[:, :n - 1]]) / 2
    matrix = (integrals[:, None] * values[:, :n]).sum(axis=2) * weights
    return ((1 + x) / 2).astype(float), matrix.astype(float)


cdef const double* kept(array):
    cdef double[::1] flat = array.ravel()
    _arrays.append(flat)
    return &flat[0]


cdef void make_rules():
    for number, n in enumerate((16, 24, 32, 40, 56, 80, 128)):
        n_coarse = COARSE_NODES(n)
        nodes, matrices = zip(radau(n_coarse), radau(n - n_coarse))
        rules[number] = Rules(n, n_coarse, kept(np.hstack(nodes)), kept(block_diag(*matrices).T))


make_rules()
