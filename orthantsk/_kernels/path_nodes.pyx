"""The nodes on the path of `all_faces.pyx`: pairs of Radau's rules, and where to put them."""

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.linalg import block_diag
from scipy.special import eval_legendre

from libc.math cimport INFINITY, log, sqrt

from .dispatch cimport COARSE_NODES, MOST_FACED, loops

cdef double LEAST_EIGENVALUE = 1e-9  # nearer to singular, the conditional variances have no digits

cdef Rules[N_RULES] rules
_arrays = []  # which the rules point into


cdef const Rules* radau_rules(int number) noexcept nogil:
    return &rules[number]


cdef Spectrum bound_spectrum(const Path* path) noexcept nogil:
    # By Frobenius norms of R - I and its inverse, which are close enough to place the nodes.
    cdef double[MOST_FACED][MOST_FACED] work
    cdef int i, j, p, size = path.size
    cdef double squares = 0.0, inverse, slope, entry
    for i in range(size):
        for j in range(size):
            work[i][j] = path.corr[i][j]
            squares += path.corr[i][j] * path.corr[i][j] * (i != j)
    cdef double above = sqrt(squares * (size - 1) / size) + 1e-3
    for p in range(size):  # Gauss and Jordan's inversion
        if not work[p][p] > LEAST_EIGENVALUE:
            return Spectrum(above, 1.0, INFINITY)
        inverse, work[p][p] = 1.0 / work[p][p], 1.0
        for j in range(size):
            work[p][j] *= inverse
        for i in range(size):
            if i != p:
                slope, work[i][p] = work[i][p], 0.0
                for j in range(size):
                    work[i][j] -= slope * work[p][j]
    squares = 0.0
    for i in range(size):
        for j in range(size):
            entry = work[i][j] - (i == j)
            squares += entry * entry
    inverse = 1.0 + sqrt(squares)  # over the least eigenvalue
    if inverse * LEAST_EIGENVALUE > 1.0:
        return Spectrum(above, 1.0, INFINITY)
    return Spectrum(above, 1.0 - 1.0 / inverse, log((1.0 + above) * inverse))


cdef int rules_for(double length, double error) noexcept nogil:
    # The first pair that is likely to agree to this relative error, as fitted on random problems.
    # On a long path, few nodes could both step over a sharp rise, whatever error is asked for.
    cdef double n_coarse = max(-log(error) * (0.2 + 0.08 * length), 2.0 * length - 6.0)
    cdef int number = 0
    while number < N_RULES - 1 and radau_rules(number).n_coarse < n_coarse:
        number += 1
    return number


cdef void place_nodes(const Rules* rules, Spectrum spectrum, double* t,
                      double* speed) noexcept nogil:
    # They are spread in the log of the condition number, which keeps them away from the values of t
    # at which some face's matrix is singular. `speed` is the derivative of t in the rule's variable.
    cdef double ratio, inverse
    cdef int k
    for k in range(rules.n):
        t[k] = spectrum.length * rules.nodes[k]
    loops().exponentials(t, speed, rules.n)
    for k in range(rules.n):
        ratio = speed[k]
        inverse = 1.0 / (spectrum.above + spectrum.below * ratio)
        t[k] = (ratio - 1.0) * inverse
        speed[k] = spectrum.length * (spectrum.above + spectrum.below) * ratio * inverse * inverse
    t[rules.n_coarse - 1] = t[rules.n - 1] = 1.0


def newton_step(x, before, last, n):
    return x - (last - before) * (1 + x) / (n * (last + before))


def radau(n):
    """The nodes (n,) on (0, 1], and the weights (n, n) whose row k integrates up to node k."""
    # On [-1, 1], the nodes are the roots of the difference of two Legendre polynomials.
    x = np.cos(2 * np.pi * np.arange(n - 1, 0, -1) / (2 * n - 1))
    for _ in range(4):
        x = newton_step(x, eval_legendre(n - 1, x), eval_legendre(n, x), n)
    x = x.astype(np.longdouble)  # slow, so it is kept for the last step
    x = np.append(newton_step(x, *legvander(x, n)[:, n - 1:].T, n), 1)
    values = legvander(x, n)
    weights = (1 + x) / (2 * n * n * values[:, n - 1] ** 2)
    integrals = np.column_stack([1 + x, values[:, 2:] - values[:, :n - 1]]) / 2
    matrix = integrals @ values[:, :n].T * weights
    return ((1 + x) / 2).astype(float), matrix.astype(float)


cdef const double* kept(array):
    cdef double[::1] flat = array.ravel()
    _arrays.append(flat)
    return &flat[0]


cdef void make_rules():
    for number, n in enumerate((16, 24, 32, 40, 56, 80, 128)):
        n_coarse = COARSE_NODES(n)
        nodes, matrices = zip(radau(n_coarse), radau(n - n_coarse))
        to_series = np.linalg.inv(legvander(2 * nodes[1] - 1, n - n_coarse - 1))
        rules[number] = Rules(n, n_coarse, kept(np.hstack(nodes)), kept(block_diag(*matrices).T),
                              kept(to_series[n - n_coarse - 2:]))


make_rules()
