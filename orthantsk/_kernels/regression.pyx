"""The small regressions of Vecchia's approximation."""

import numpy as np

from libc.math cimport sqrt
from libc.stdint cimport int32_t


cdef inline double dot(const double* first, const double* second, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t k
    cdef double even = 0.0, odd = 0.0
    for k in range(0, n - 1, 2):
        even += first[k] * second[k]
        odd += first[k + 1] * second[k + 1]
    return even + odd + (first[n - 1] * second[n - 1] if n % 2 else 0.0)


def regress(const double[:, ::1] smooth, const Py_ssize_t[::1] place,
            const Py_ssize_t[::1] starts, const int32_t[::1] parents, Py_ssize_t first,
            Py_ssize_t end, const double[::1] nugget, const double[::1] least, double[::1] white,
            double[::1] coef, double[::1] variance):
    """Set `coef` and the conditional `variance` of the nodes from `first` to `end`.

    Their covariances, and their parents', are `smooth` at their `place`s plus `white` on the
    diagonal. That is set here too: to the node's `nugget`, or to its `least` if the nugget is more
    than the variance that the parents leave. Returns the first node that fails, or -1.
    """
    cdef Py_ssize_t k, i, j, node, count, most = np.diff(starts[first : end + 1]).max()
    cdef double[:, ::1] root = np.empty((most + 1, most + 1))
    cdef double[::1] inverse = np.empty(most + 1)
    cdef const int32_t* members
    cdef double left = 0.0, value
    with nogil:
        for k in range(first, end):
            count = starts[k + 1] - starts[k]
            members = &parents[starts[k]] if count else NULL
            for i in range(count + 1):  # Cholesky's factor of the parents, and then of the node
                node = members[i] if i < count else k
                for j in range(i):
                    value = smooth[place[node], place[members[j]]]
                    root[i, j] = (value - dot(&root[i, 0], &root[j, 0], j)) * inverse[j]
                left = smooth[place[node], place[node]] - dot(&root[i, 0], &root[i, 0], i)
                if i == count:
                    white[k] = nugget[k] if left > nugget[k] else least[k]
                left += white[node]
                if not left > 0.0:
                    with gil:
                        return k
                inverse[i] = 1.0 / sqrt(left)
            variance[k] = left
            for i in range(count - 1, -1, -1):
                value = coef[starts[k] + i] = root[count, i] * inverse[i]
                for j in range(i):
                    root[count, j] -= value * root[i, j]
    return -1
