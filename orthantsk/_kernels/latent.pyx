"""Boxes whose blocks are independent given a few latent variables: a sum over their nodes."""

import numpy as np

from libc.math cimport INFINITY, exp, log
from libc.stdint cimport uint64_t

from .blas cimport gemm, gemv
from .dispatch cimport Row, RowAdjoint, Tape, loops
from .points cimport Points

cdef enum:
    TILE = 128  # nodes at a time, so that the tape stays in cache


cdef class Blocks:
    """n boxes of d coordinates, in blocks of m: lower < loadings u + factor (zeta + tilt) < upper.

    The limits and `tilt` are (n, d), `loadings` is (n, d, q), and `factor` (n, d, m) holds each
    block's Cholesky factor. A block's last zeta is integrated exactly, and the others are drawn.
    The limits come with the tilt's shift taken off.
    """

    cdef const double[:, ::1] lower, upper, tilt
    cdef const double[:, :, ::1] loadings, factor
    cdef Py_ssize_t d, m, q
    cdef double[:, ::1] partial, log_mass, zeta, uniform, zeta_bar
    cdef double[::1] ones, weight

    def __init__(self, lower, upper, loadings, factor, tilt):
        self.lower, self.upper, self.tilt = lower, upper, tilt
        self.loadings, self.factor = loadings, factor
        self.d, self.q, self.m = loadings.shape[1], loadings.shape[2], factor.shape[2]
        self.partial, self.log_mass, self.zeta, self.uniform = np.zeros((4, self.d, TILE))
        self.zeta_bar = np.zeros((self.m, TILE))
        self.ones, self.weight = np.ones((2, TILE))

    cdef bint describe(self, Py_ssize_t i, Py_ssize_t k, Row* row) noexcept nogil:
        # Returns whether coordinate k has a limit.
        row.lower, row.upper = self.lower[i, k], self.upper[i, k]
        row.width, row.cond_sd = row.upper - row.lower, self.factor[i, k, k % self.m]
        row.tau = row.mean[0] = row.mean[1] = row.beta[0] = row.beta[1] = 0
        return row.lower > -INFINITY or row.upper < INFINITY

    cdef inline void add(self, double times, const double* x, double* y,
                         Py_ssize_t n) noexcept nogil:
        cdef const void* term = x
        if times != 0:
            loops().doubles.combine(&times, &term, 1, y, y, n)

    cdef void forward(self, Py_ssize_t i, Points points, uint64_t key, Py_ssize_t coordinate,
                      Py_ssize_t skip, double* log_weight, Py_ssize_t n) noexcept nogil:
        # `partial` comes holding loadings u. A coordinate without limits is independent of others.
        cdef Row row
        cdef Py_ssize_t j, k, place
        cdef double* uniform
        for k in range(self.d):
            if not self.describe(i, k, &row):
                continue
            place, uniform = k % self.m, NULL
            for j in range(place):
                self.add(self.factor[i, k, j], &self.zeta[k - place + j, 0], &self.partial[k, 0], n)
            if place < self.m - 1:
                uniform = &self.uniform[k, 0]
                points.fill(loops().doubles, key, coordinate, skip, uniform, NULL, n)
                coordinate += 1
            loops().doubles.step(&row, 1, &self.partial[k, 0], 0, &self.ones[0], uniform,
                                 &self.zeta[k, 0], &self.log_mass[k, 0], log_weight, n)
            self.add(-self.tilt[i, k], &self.zeta[k, 0], log_weight, n)

    cdef void backward(self, Py_ssize_t i, double[:, ::1] out, Py_ssize_t n) noexcept nogil:
        # Adds to `out`, all but the loadings' part, and leaves the adjoints in `partial`.
        cdef Row row
        cdef RowAdjoint adjoint
        cdef Tape tape
        cdef Py_ssize_t j, k, place
        tape.scale, tape.weight = &self.ones[0], &self.weight[0]
        for k in range(self.d - 1, -1, -1):
            place = k % self.m
            if place == self.m - 1 and place:
                loops().doubles.fill(0, &self.zeta_bar[0, 0], place * TILE)
            if not self.describe(i, k, &row):
                loops().doubles.fill(0, &self.partial[k, 0], n)
                continue
            self.add(-self.tilt[i, k], &self.weight[0], &self.zeta_bar[place, 0], n)
            tape.uniform, tape.zeta = &self.uniform[k, 0], &self.zeta[k, 0]
            tape.log_mass = &self.log_mass[k, 0]
            loops().doubles.reverse_step(&row, &tape, &self.zeta_bar[place, 0],
                                         &self.partial[k, 0], &adjoint, n)
            out[k, 0] -= adjoint.mean[0]
            out[k, 1] += adjoint.upper
            out[k, 2 + place] += adjoint.cond_sd
            if place:
                gemv(place, n, 1, &self.zeta[k - place, 0], TILE, &self.partial[k, 0], 1,
                     &out[k, 2])
            for j in range(place):
                self.add(self.factor[i, k, j], &self.partial[k, 0], &self.zeta_bar[j, 0], n)

    cdef double reweigh(self, const double* log_weight, double so_far, double[:, ::1] out,
                        Py_ssize_t n) noexcept nogil:
        # Makes `weight` and `out` shares of the sum with this tile in it, and returns its log.
        cdef Py_ssize_t j, k
        cdef double top = so_far, total = 0, kept
        for j in range(n):
            top = max(top, log_weight[j])
        if top == -INFINITY:
            return top
        for j in range(n):
            self.weight[j] = log_weight[j] - top
        loops().exponentials(&self.weight[0], &self.weight[0], n)
        kept = exp(so_far - top)
        for j in range(n):
            total += self.weight[j]
        total += kept
        for j in range(n):
            self.weight[j] /= total
        if so_far > -INFINITY:
            kept /= total
            for k in range(self.d):
                for j in range(out.shape[1]):
                    out[k, j] *= kept
        return top + log(total)

    def weigh(self, const double[:, :, ::1] nodes, double[:, ::1] log_weights, Points points,
              const uint64_t[::1] keys, Py_ssize_t first_coordinate, bint derivatives):
        """Add to `log_weights` (n, N) the log chance of each box at its `nodes` (n, q, N).

        With `derivatives`, returns (n, d, 2 + m + q): those of the log of the weights' sum in
        a shift of both limits, in the upper limit, and in the rows of `factor` and `loadings`.
        """
        cdef Py_ssize_t i, start, n, size = nodes.shape[2], width = 2 + self.m + self.q
        cdef double log_sum
        result = np.zeros((nodes.shape[0] if derivatives else 0, self.d, width))
        cdef double[:, :, ::1] out = result
        with nogil:
            for i in range(nodes.shape[0]):
                log_sum, start = -INFINITY, 0
                while start < size:
                    n = min(size - start, TILE)
                    gemm(False, False, self.d, n, self.q, &self.loadings[i, 0, 0], self.q,
                         &nodes[i, 0, start], size, 0, &self.partial[0, 0], TILE)
                    self.forward(i, points, keys[i], first_coordinate, start,
                                 &log_weights[i, start], n)
                    if derivatives:
                        log_sum = self.reweigh(&log_weights[i, start], log_sum, out[i], n)
                    if log_sum > -INFINITY:
                        self.backward(i, out[i], n)
                        gemm(False, True, self.d, self.q, n, &self.partial[0, 0], TILE,
                             &nodes[i, 0, start], size, 1, &out[i, 0, 2 + self.m], width)
                    start += n
        return result
