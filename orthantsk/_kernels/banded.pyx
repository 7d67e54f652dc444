"""Autoregressions, in time linear in their length.

A chain is an array (d, b + 1): x[k] = sum of chain[k, j] x[k - b + j] over j < b, plus
chain[k, b] times a standard normal. Entries that would reach before x[0] are zero.
"""

import numpy as np

from libc.math cimport sqrt


def tilt_chains(const double[:, :, ::1] chains, const double[:, ::1] tau):
    """The chains whose precisions are larger by diag(tau).

    A backward information filter: the prior precision is never formed, so very unequal noise
    scales do not cancel.
    """
    cdef Py_ssize_t row, k, i, j, n = chains.shape[0], d = chains.shape[1], b = chains.shape[2] - 1
    cdef double[:, :, ::1] out = np.empty((n, d, b + 1))
    cdef double[:, ::1] future = np.empty((b + 1, b + 1))  # information on x[k - b], ..., x[k]
    cdef double[::1] cross = np.zeros(b + 1)
    cdef double own, variance, shrink, first, second
    with nogil:
        for row in range(n):
            future[:, :] = 0.0
            for k in range(d - 1, -1, -1):
                variance = chains[row, k, b] * chains[row, k, b]
                own = future[b, b] + tau[row, k]
                shrink = 1.0 / (1.0 + variance * own)
                out[row, k, b] = chains[row, k, b] * sqrt(shrink)
                for j in range(b):
                    cross[j] = future[b, j]
                    out[row, k, j] = shrink * (chains[row, k, j] - variance * cross[j])
                for i in range(b - 1, -1, -1):
                    first = shrink * (own * chains[row, k, i] + cross[i])
                    second = out[row, k, i]
                    for j in range(i + 1):
                        future[i + 1, j + 1] = (
                            future[i, j] + first * chains[row, k, j] + second * cross[j])
    return np.asarray(out)


def marginal_variances(const double[:, :, ::1] chains):
    cdef Py_ssize_t row, k, i, j, n = chains.shape[0], d = chains.shape[1], b = chains.shape[2] - 1
    cdef double[:, ::1] out = np.empty((n, d)), window = np.empty((b + 1, b + 1))
    cdef double total, own
    with nogil:
        for row in range(n):
            window[:, :] = 0.0
            for k in range(d):
                own = chains[row, k, b] * chains[row, k, b]
                for i in range(b):
                    total = 0.0
                    for j in range(b):
                        total += window[i, j] * chains[row, k, j]
                    window[i, b] = window[b, i] = total
                    own += total * chains[row, k, i]
                out[row, k] = window[b, b] = own
                for i in range(b):
                    for j in range(b):
                        window[i, j] = window[i + 1, j + 1]
    return np.asarray(out)


def covariance_product(const double[:, :, ::1] chains, const double[:, ::1] vectors):
    """Each chain's covariance times a vector."""
    cdef Py_ssize_t row, k, j, d = chains.shape[1], b = chains.shape[2] - 1
    cdef double[:, ::1] x = np.array(vectors)
    with nogil:
        for row in range(chains.shape[0]):
            for k in range(d - 1, -1, -1):
                for j in range(max(b - k, 0), b):
                    x[row, k - b + j] += chains[row, k, j] * x[row, k]
            for k in range(d):
                x[row, k] *= chains[row, k, b] * chains[row, k, b]
                for j in range(max(b - k, 0), b):
                    x[row, k] += chains[row, k, j] * x[row, k - b + j]
    return np.asarray(x)
