"""The reverse pass: derivatives of the log mean weight in the arrays of a plan."""

import numpy as np

from libc.math cimport INFINITY, exp, fabs, log1p

from .blas cimport gemm
from .dispatch cimport RowAdjoint, Tape, loops

cdef enum:
    BLOCK = 16


cdef class Adjoints:
    """Accumulates over the runs of a stack of dense, regular plans, and holds one run's tape.

    `moments` are the weighted means of the scale and of its square.
    """

    def __init__(self, Py_ssize_t n, Py_ssize_t d, Py_ssize_t n_particles):
        self.factor = np.zeros((n, d, d))
        self.mean, self.beta = np.zeros((2, n, 2, d))
        self.upper, self.tau = np.zeros((2, n, d))
        self.moments = np.zeros((n, 2))
        self.log_total = np.full(n, -np.inf)
        self.uniform, self.log_mass = np.empty((2, d, n_particles))
        self.zeta_adjoint = np.empty((BLOCK, n_particles + 8))

    cdef void rescale(self, Py_ssize_t row, double kept) noexcept nogil:
        cdef Py_ssize_t i, j
        for i in range(self.upper.shape[1]):
            self.upper[row, i] *= kept
            self.tau[row, i] *= kept
            for j in range(2):
                self.mean[row, j, i] *= kept
                self.beta[row, j, i] *= kept
            for j in range(i + 1):
                self.factor[row, i, j] *= kept
        for j in range(2):
            self.moments[row, j] *= kept

    cdef void add(self, Py_ssize_t row, const Row* rows, const double[:, ::1] factor,
                  const double* zeta, double* partial, Py_ssize_t stride, const double* scale,
                  double* weight, double log_sum, Py_ssize_t n) noexcept nogil:
        # Adds one run. Its weights sum to 1, and to exp(log_sum) before they were normalised.
        # `zeta` and `partial` have a row for each step, `stride` numbers apart.
        cdef Py_ssize_t i, j, k, start, d = factor.shape[0], end = d
        cdef double before = self.log_total[row], share, first = 0.0, second = 0.0
        cdef const void* terms[BLOCK]
        cdef double[BLOCK] coefficients, cond_sds
        cdef double* adjoint
        cdef RowAdjoint found
        cdef Tape tape
        if log_sum == -INFINITY:
            return
        self.log_total[row] = max(before, log_sum) + log1p(exp(-fabs(before - log_sum)))
        if before > -INFINITY:
            self.rescale(row, exp(before - self.log_total[row]))
        share = exp(log_sum - self.log_total[row])
        for i in range(n):
            weight[i] *= share
            first += weight[i] * scale[i]
            second += weight[i] * scale[i] * scale[i]
        self.moments[row, 0] += first
        self.moments[row, 1] += second
        tape.scale, tape.weight = scale, weight

        while end > 0:
            start = max(end - BLOCK, 0)
            if end < d:
                gemm(True, False, end - start, n, d - end, &factor[end, start], d,
                     partial + end * stride, stride, 0.0, &self.zeta_adjoint[0, 0],
                     self.zeta_adjoint.shape[1])
            for k in range(end - 1, start - 1, -1):
                for j in range(end - k - 1):
                    coefficients[j], terms[j] = factor[k + 1 + j, k], partial + (k + 1 + j) * stride
                adjoint = &self.zeta_adjoint[k - start, 0]
                loops().doubles.combine(coefficients, terms, end - k - 1,
                                        adjoint if end < d else NULL, adjoint, n)
                tape.uniform, tape.log_mass = &self.uniform[k, 0], &self.log_mass[k, 0]
                tape.zeta = zeta + k * stride
                loops().reverse_step(rows + k, &tape, adjoint, partial + k * stride, &found, n)
                self.upper[row, k] += found.upper
                self.tau[row, k] += found.tau
                for j in range(2):
                    self.mean[row, j, k] += found.mean[j]
                    self.beta[row, j, k] += found.beta[j]
                cond_sds[k - start] = self.factor[row, k, k] + found.cond_sd
            # This also fills the block's diagonal, restored below, and its ignored upper triangle.
            gemm(False, True, end - start, end, n, partial + start * stride, stride,
                 zeta, stride, 1.0, &self.factor[row, start, 0], d)
            for k in range(start, end):
                self.factor[row, k, k] = cond_sds[k - start]
            end = start
