"""Sums over many draws of an autoregression whose noises are 1, for its derivatives.

An array of draws is (nodes, m), and contiguous. With B the identity less the coefficients, a draw
x has the standard normals e = B x, and the precision is B'B.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY, fabs
from libc.stdint cimport int32_t

from blas_integer cimport blas_int
from scipy.linalg.cython_blas cimport ddot

from .dispatch cimport loops
from .interval cimport LOG_SQRT_2PI, interval_moments, larger, smaller

cdef enum:  # the rows of the sums
    SHIFT, LOWER, UPPER, LOG_NOISE, CENTRE, CENTRE_SQUARED, N_SUMS
cdef enum:  # the rows of the scratch, each with one number for every draw
    FORCE, PULL, LOW, HIGH, WIDTH, LOG_MASS, AT_LOW, AT_HIGH, N_SCRATCH


@cython.final
cdef class Sweeps:
    """Products with B, its transpose and their inverses."""

    cdef const Py_ssize_t[::1] starts, child_starts
    cdef const int32_t[::1] parents, children
    cdef const double[::1] coef, child_coef
    cdef size_t[::1] terms
    cdef Py_ssize_t size

    def __init__(self, graph, coef):
        self.starts, self.parents, self.coef, self.size = graph.starts, graph.parents, coef, graph.size
        self.child_starts, self.children, edges = graph.edges_out
        self.child_coef, self.terms = coef[edges], np.empty(graph.size, np.uintp)

    cdef void from_parents(self, Py_ssize_t k, const double[:, ::1] x, const double* base,
                           double* out) noexcept nogil:
        # `base`, which may be NULL or `out`, plus node k's coefficients times its parents' rows.
        cdef Py_ssize_t i, first = self.starts[k], count = self.starts[k + 1] - first
        for i in range(count):
            self.terms[i] = <size_t>&x[self.parents[first + i], 0]
        loops().doubles.combine(&self.coef[first] if count else NULL, <const void**>&self.terms[0],
                                count, base, out, x.shape[1])

    cdef void from_children(self, Py_ssize_t k, const double[:, ::1] x, const double* base,
                            double* out) noexcept nogil:
        cdef Py_ssize_t i, first = self.child_starts[k], count = self.child_starts[k + 1] - first
        for i in range(count):
            self.terms[i] = <size_t>&x[self.children[first + i], 0]
        loops().doubles.combine(&self.child_coef[first] if count else NULL,
                                <const void**>&self.terms[0], count, base, out, x.shape[1])

    def forwards(self, double[:, ::1] x):
        """Multiply by the inverse of B, in place."""
        cdef Py_ssize_t k
        with nogil:
            for k in range(self.size):
                self.from_parents(k, x, &x[k, 0], &x[k, 0])
                flush(&x[k, 0], x.shape[1])

    def backwards(self, double[:, ::1] x):
        """Multiply by the inverse of B's transpose, in place."""
        cdef Py_ssize_t k
        with nogil:
            for k in range(self.size - 1, -1, -1):
                self.from_children(k, x, &x[k, 0], &x[k, 0])
                flush(&x[k, 0], x.shape[1])

    def normals(self, const double[:, ::1] x):
        """B x."""
        result = np.empty((x.shape[0], x.shape[1]))
        cdef double[:, ::1] e = result
        cdef Py_ssize_t k, i
        with nogil:
            for k in range(self.size):
                self.from_parents(k, x, NULL, &e[k, 0])
                for i in range(x.shape[1]):
                    e[k, i] = x[k, i] - e[k, i]
        return result

    def along_edges(self, const double[:, ::1] at_child, const double[:, ::1] at_parent):
        """For each edge, the sum over the draws of the product of these arrays at its ends."""
        result = np.empty(self.parents.shape[0])
        cdef double[::1] out = result
        cdef Py_ssize_t k, edge
        with nogil:
            for k in range(self.size):
                for edge in range(self.starts[k], self.starts[k + 1]):
                    out[edge] = dot(at_child.shape[1], &at_child[k, 0],
                                    &at_parent[self.parents[edge], 0])
        return result

    def scores(self, const double[:, ::1] x, const double[::1] scale, const double[:, ::1] box,
               double[::1] plain_share, bint fit):
        """Sums (6, d) and (edges,) over draws from the truncated law, for `derivatives/particles.py`.

        `box` (4, d) has the limits, the widths, and each node's deviation given all the others. The
        rows of the sums are the derivatives in the shifts, the two limits and the log noises, then
        the conditional means over the `scale` and their squares. With `fit`, `plain_share` is set
        to what makes these draws least noisy.
        """
        cdef Py_ssize_t k, i, m = x.shape[1]
        sums, adjoints = np.zeros((N_SUMS, self.size)), np.empty((self.size, m))
        cdef double[:, ::1] out = sums, adjoint = adjoints, e = self.normals(x)
        cdef double[:, ::1] rows = np.empty((N_SCRATCH, m))
        cdef double share, total
        with nogil:
            for k in range(self.size - 1, -1, -1):
                self.from_children(k, adjoint, NULL, &rows[FORCE, 0])
                total = 0.0
                if box[0, k] > -INFINITY or box[1, k] < INFINITY:
                    self.from_children(k, e, NULL, &rows[PULL, 0])
                    total = add_walls(k, &x[k, 0], &e[k, 0], scale, box, rows, out)
                if fit:
                    plain_share[k] = quietest_share(&rows[FORCE, 0], &e[k, 0], m)
                share = plain_share[k]
                total = (1.0 - share) * (total + dot(m, &rows[FORCE, 0], &e[k, 0]))
                out[LOG_NOISE, k] = total + share * (dot(m, &e[k, 0], &e[k, 0]) - m)
                for i in range(m):
                    adjoint[k, i] = rows[FORCE, i] + share * (e[k, i] - rows[FORCE, i])
                flush(&adjoint[k, 0], m)
        return sums, self.along_edges(adjoints, x)


cdef inline double dot(blas_int m, const double* first, const double* second) noexcept nogil:
    cdef blas_int unit = 1
    return ddot(&m, <double*>first, &unit, <double*>second, &unit)


cdef inline void flush(double* values, Py_ssize_t m) noexcept nogil:
    # Subnormal numbers are slow.
    cdef Py_ssize_t i
    for i in range(m):
        values[i] = values[i] if fabs(values[i]) > 1e-200 else 0.0


cdef double add_walls(Py_ssize_t k, const double* x, const double* e, const double[::1] scale,
                      const double[:, ::1] box, double[:, ::1] rows,
                      double[:, ::1] out) noexcept nogil:
    # Integrates node k out, given the others. It adds to the sums and to the force, and returns its
    # own term in the derivative in the log noise.
    cdef Py_ssize_t i, m = scale.shape[0]
    cdef double sd = box[3, k], inverse = 1.0 / sd, centre, mean, variance, bend, total = 0.0
    cdef double shift = 0.0, below = 0.0, above = 0.0, centres = 0.0, squares = 0.0
    cdef double* z = &rows[PULL, 0]
    cdef double* low = &rows[LOW, 0]
    cdef double* high = &rows[HIGH, 0]
    cdef double* width = &rows[WIDTH, 0]
    cdef double* log_mass = &rows[LOG_MASS, 0]
    cdef double* at_low = &rows[AT_LOW, 0]
    cdef double* at_high = &rows[AT_HIGH, 0]
    for i in range(m):
        z[i] = (e[i] - z[i]) * sd  # where the draw lies in its conditional law
        centre = x[i] - z[i] * sd
        low[i] = (box[0, k] * scale[i] - centre) * inverse
        high[i] = (box[1, k] * scale[i] - centre) * inverse
        width[i] = box[2, k] * scale[i] * inverse
        centre /= scale[i]
        centres, squares = centres + centre, squares + centre * centre
    loops().truncate(low, high, width, NULL, log_mass, NULL, m)
    for i in range(m):
        at_low[i] = -0.5 * low[i] * low[i] - log_mass[i] - LOG_SQRT_2PI
        at_high[i] = -0.5 * high[i] * high[i] - log_mass[i] - LOG_SQRT_2PI
    loops().exponentials(at_low, at_low, m)
    loops().exponentials(at_high, at_high, m)
    for i in range(m):
        mean = at_low[i] - at_high[i]
        bend = low[i] * at_low[i] if at_low[i] else 0.0
        bend -= high[i] * at_high[i] if at_high[i] else 0.0
        if width[i] < 1e-4 or log_mass[i] < -100.0:  # those differences cancel
            interval_moments(low[i], high[i], width[i], &mean, &variance)
            bend = variance + mean * mean - 1.0
            if log_mass[i] < -1e6:  # and so do the logs in the densities
                at_low[i], at_high[i] = larger(mean, 0.0), larger(-mean, 0.0)
        shift += mean * scale[i]
        below, above = below + at_low[i] * scale[i], above + at_high[i] * scale[i]
        total += bend - mean * z[i]
        rows[FORCE, i] += mean * inverse
    out[SHIFT, k], out[LOWER, k], out[UPPER, k] = -shift * inverse, -below * inverse, above * inverse
    out[CENTRE, k], out[CENTRE_SQUARED, k] = centres, squares
    return total


cdef double quietest_share(const double* force, const double* e, Py_ssize_t m) noexcept nogil:
    # Both have the same mean, so this is the regression of one on their difference.
    cdef Py_ssize_t i
    cdef double mean = 0.0, product = 0.0, square = 1e-300
    for i in range(m):
        mean += force[i] / m
    for i in range(m):
        product += (force[i] - mean) * (force[i] - e[i])
        square += (force[i] - e[i]) * (force[i] - e[i])
    return smaller(larger(product / square, 0.0), 1.0)
