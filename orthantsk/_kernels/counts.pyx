"""How many of some independent events happen, to relative accuracy however unlikely that is.

Sort the events from the likeliest down. P(k happen) is then the chance that just the first k do,
times the product of k ratios that lie between 1 / d and d. Adding one event at a time updates those
ratios by sums of positive terms, so nothing cancels and nothing underflows.
"""

import numpy as np

from .dispatch cimport loops

cdef double NEGLIGIBLE = 1e-24  # odds that are this small beside another event's change nothing


def count_ratios(const double[:, ::1] drops):
    """The ratios (n, d), from each event's odds over those of the one before it (n, d)."""
    cdef Py_ssize_t row, k, first, size = drops.shape[1]
    result = np.empty((drops.shape[0], size))
    cdef double[:, ::1] ratios = result, work = np.empty((3, size + 1))
    cdef double* odds = &work[0, 0]  # of the latest event, over those of each earlier one
    with nogil:
        for row in range(drops.shape[0]):
            first = 0
            for k in range(size):
                while first < k and odds[first] * drops[row, k] < NEGLIGIBLE:
                    first += 1
                loops().add_indicator(drops[row, k], odds, &ratios[row, 0], &work[1, 0],
                                      &work[2, 0], first, k)
    return result
