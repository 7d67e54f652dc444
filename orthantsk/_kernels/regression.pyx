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


def pull_back(const double[:, ::1] cov, const double[:, :, ::1] slopes,
              const Py_ssize_t[::1] place, const Py_ssize_t[::1] starts, const int32_t[::1] parents,
              Py_ssize_t first, Py_ssize_t end, const double[::1] coef,
              const double[:, ::1] in_coef, const double[:, ::1] in_variance,
              double[:, ::1] in_parameters, double[:, ::1] in_white):
    """Add what the nodes from `first` to `end` give to the derivatives in the last two arrays.

    `cov` includes the white noise, and `slopes` (parameters, members, members) are its derivatives.
    The arrays of derivatives have a row for each of several functions. A node's regression has the
    residual a'x, so a change E in `cov` adds a'E a to its variance, and to its coefficients E a
    solved by the parents' covariance.
    """
    cdef Py_ssize_t k, i, j, p, row, count, most = np.diff(starts[first : end + 1]).max()
    cdef double[:, ::1] root = np.empty((most + 1, most + 1))
    cdef double[:, ::1] changes = np.empty((slopes.shape[0], most + 1))
    cdef double[::1] inverse = np.empty(most + 1), a = np.empty(most + 1), z = np.empty(most + 1)
    cdef Py_ssize_t[::1] node = np.empty(most + 1, np.intp), at = np.empty(most + 1, np.intp)
    cdef double value
    with nogil:
        for k in range(first, end):
            count = starts[k + 1] - starts[k]
            for i in range(count + 1):
                node[i] = parents[starts[k] + i] if i < count else k
                at[i], a[i] = place[node[i]], -coef[starts[k] + i] if i < count else 1.0
            for i in range(count):
                for j in range(i):
                    root[i, j] = (cov[at[i], at[j]] - dot(&root[i, 0], &root[j, 0], j)) * inverse[j]
                inverse[i] = 1.0 / sqrt(cov[at[i], at[i]] - dot(&root[i, 0], &root[i, 0], i))
            for p in range(slopes.shape[0]):
                for i in range(count + 1):
                    value = 0.0
                    for j in range(count + 1):
                        value += slopes[p, at[i], at[j]] * a[j]
                    changes[p, i] = value
            for row in range(in_coef.shape[0]):
                z[count] = 0.0
                for i in range(count):
                    z[i] = (in_coef[row, starts[k] + i] - dot(&root[i, 0], &z[0], i)) * inverse[i]
                for i in range(count - 1, -1, -1):
                    value = z[i] = z[i] * inverse[i]
                    for j in range(i):
                        z[j] -= value * root[i, j]
                for i in range(count + 1):
                    z[i] += in_variance[row, k] * a[i]
                    in_white[row, node[i]] += z[i] * a[i]
                for p in range(slopes.shape[0]):
                    in_parameters[row, p] += dot(&z[0], &changes[p, 0], count + 1)
