"""Weights, the choice of ancestors, and copying their state."""

import numpy as np

from libc.string cimport memcpy

from .dispatch cimport loops


def normalise(const double[::1] log_weights):
    """Weights that sum to 1 (or are all zero), and the log of their sum before."""
    cdef double[::1] weights = np.empty(log_weights.shape[0])
    cdef double log_sum
    with nogil:
        log_sum = loops().normalise(&log_weights[0], &weights[0], weights.shape[0])
    return np.asarray(weights), log_sum


def search(const double[::1] weights, const double[::1] points):
    """The particle whose share of the total weight holds each of the sorted points in [0, 1)."""
    cdef Py_ssize_t[::1] out = np.empty(points.shape[0], dtype=np.intp)
    cdef Py_ssize_t i, j = 0, last = 0
    cdef double total = 0.0, reached = weights[0]
    with nogil:
        for i in range(weights.shape[0]):
            total += weights[i]
            if weights[i] > 0.0:
                last = i
        for i in range(points.shape[0]):
            while reached <= points[i] * total and j < last:
                j += 1
                reached += weights[j]
            out[i] = j
    return np.asarray(out)


def gather(double[:, ::1] state, const Py_ssize_t[::1] ancestors):
    """Replace the leading columns of `state` by those of their ancestors."""
    cdef Py_ssize_t k, i, n = ancestors.shape[0]
    cdef double[::1] copy = np.empty(n)
    with nogil:
        for k in range(state.shape[0]):
            memcpy(&copy[0], &state[k, 0], n * sizeof(double))
            for i in range(n):
                state[k, i] = copy[ancestors[i]]
