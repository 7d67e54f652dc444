"""A normal that fits the posterior of a few latents given an event, by expectation propagation.

The event's blocks of m coordinates are independent given the q latents.
"""

import numpy as np

from libc.math cimport INFINITY, NAN, fabs, sqrt
from libc.stdlib cimport free, malloc

from .dense cimport invert
from .interval cimport interval_moments, larger, smaller

cdef enum:
    MOST_SWEEPS = 40
    POLL_WORK = 1 << 18  # coordinates swept between looks for an interrupt

cdef double DAMPING = 0.8  # all the sites move at once, and would overshoot together
cdef double SETTLED = 0.02  # in posterior deviations; a better fit would not lower the error
# A site leaves at least this share of a variance, so that its cavity keeps ten digits.
cdef double LEAST_SHARE = 1e-6


cdef inline double dot(const double* x, const double* y, Py_ssize_t n) noexcept nogil:
    cdef double total = 0.0
    cdef Py_ssize_t i
    for i in range(n):
        total += x[i] * y[i]
    return total


cdef inline void eliminate(double* a, Py_ssize_t m) noexcept nogil:
    # Inverts I + tau cov in place. It is similar to a positive definite matrix, so needs no pivots.
    cdef Py_ssize_t i, j, k
    cdef double times
    for k in range(m):
        times, a[k * m + k] = 1.0 / a[k * m + k], 1.0
        for j in range(m):
            a[k * m + j] *= times
        for i in range(m):
            if i != k:
                times, a[i * m + k] = a[i * m + k], 0.0
                for j in range(m):
                    a[i * m + j] -= times * a[k * m + j]


cdef class LatentPosterior:
    """Room for one event at a time. Call `start`, and then `sweep` until it returns False."""

    def __init__(self, Py_ssize_t most_blocks, Py_ssize_t m, Py_ssize_t q):
        cdef Py_ssize_t d = most_blocks * m
        self.m, self.q = m, q
        self.memory = <double*>malloc((d * (5 + 2 * m) + q * (q + 2)) * sizeof(double))
        if self.memory == NULL:
            raise MemoryError
        self.tau, self.nu, self.pull = self.memory, self.memory + d, self.memory + 2 * d
        self.fitted_mean, self.fitted_sd = self.memory + 3 * d, self.memory + 4 * d
        self.through, self.precision = self.memory + 5 * d, self.memory + (5 + m) * d
        self.mean = self.precision + m * d
        self.scratch, self.root = self.mean + q, self.mean + 2 * q

    def __dealloc__(self):
        free(self.memory)

    cdef void start(self, Event event) noexcept nogil:
        cdef Py_ssize_t k
        self.event, self.n_sweeps = event, 0
        for k in range(event.n_blocks * self.m):
            self.tau[k] = self.nu[k] = 0.0
            self.fitted_mean[k] = self.fitted_sd[k] = INFINITY

    cdef bint sweep(self) noexcept nogil:
        # Returns whether the sites have moved. If the fit breaks down, `mean` is NaN.
        if not self.fit_latents():
            self.mean[0] = NAN
            return False
        if not self.fit_coordinates() or self.n_sweeps == MOST_SWEEPS:
            return False
        self.move_sites()
        self.n_sweeps += 1
        return True

    cdef bint fit_latents(self) noexcept nogil:
        cdef Py_ssize_t block, i, j, k, a, b, m = self.m, q = self.q
        cdef const double* loadings
        cdef const double* cov
        cdef double* through
        cdef double* root = self.root
        cdef double weighted
        for a in range(q):
            self.mean[a] = 0.0
            for b in range(q):
                root[a * q + b] = a == b
        for block in range(self.event.n_blocks):
            k = block * m
            through, loadings = self.through + k * m, self.event.loadings + k * q
            cov = self.event.cov + k * m
            for i in range(m):
                for j in range(m):
                    through[i * m + j] = (i == j) + self.tau[k + i] * cov[i * m + j]
            eliminate(through, m)
            for i in range(m):
                self.pull[k + i] = dot(through + i * m, self.nu + k, m)
                for j in range(m):
                    self.precision[(k + i) * m + j] = through[i * m + j] * self.tau[k + j]
                for a in range(q):
                    self.mean[a] += loadings[i * q + a] * self.pull[k + i]
                    weighted = 0.0
                    for j in range(m):
                        weighted += self.precision[(k + i) * m + j] * loadings[j * q + a]
                    for b in range(a + 1):
                        root[a * q + b] += weighted * loadings[i * q + b]
        if not invert(root, q, q, True):
            return False
        for a in range(q):
            self.scratch[a] = dot(root + a * q, self.mean, a + 1)
        for b in range(q):
            self.mean[b] = 0.0
            for a in range(b, q):
                self.mean[b] += root[a * q + b] * self.scratch[a]
        return True

    cdef bint fit_coordinates(self) noexcept nogil:
        # Returns whether any of them has moved.
        cdef Py_ssize_t block, i, j, k, a, m = self.m, q = self.q
        cdef const double* cov
        cdef const double* loadings
        cdef double* tilted = self.scratch
        cdef double mean, variance, sd, spread
        cdef bint moved = False
        # A coordinate's error adds to its variance, and would hide a move of the latents.
        cdef double settled = SETTLED * sqrt(dot(self.root, self.root, q * q) / q)
        for block in range(self.event.n_blocks):
            k, loadings = block * m, self.event.loadings + block * m * q
            for i in range(m):
                cov, variance = self.event.cov + (k + i) * m, 0.0
                for a in range(q):
                    spread = 0.0
                    for j in range(m):
                        spread += self.through[(k + j) * m + i] * loadings[j * q + a]
                    tilted[a] = spread
                    spread = dot(self.root + a * q, tilted, a + 1)
                    variance += spread * spread
                for j in range(m):
                    variance += cov[j] * self.through[(k + j) * m + i]
                mean, sd = dot(tilted, self.mean, q) + dot(cov, self.pull + k, m), sqrt(variance)
                moved |= larger(fabs(mean - self.fitted_mean[k + i]),
                                fabs(sd - self.fitted_sd[k + i])) > settled * sd
                self.fitted_mean[k + i], self.fitted_sd[k + i] = mean, sd
        return moved

    cdef void move_sites(self) noexcept nogil:
        cdef Py_ssize_t k
        cdef double fitted, cavity, inverse, centre, mean, share
        for k in range(self.event.n_blocks * self.m):
            fitted = 1.0 / (self.fitted_sd[k] * self.fitted_sd[k])
            cavity = larger(fitted - self.tau[k], 1e-12 * fitted)  # a precision, like `fitted`
            centre, inverse = (self.fitted_mean[k] * fitted - self.nu[k]) / cavity, sqrt(cavity)
            interval_moments((self.event.lower[k] - centre) * inverse,
                             (self.event.upper[k] - centre) * inverse,
                             self.event.width[k] * inverse, &mean, &share)
            share = smaller(larger(share, LEAST_SHARE), 1.0)
            self.tau[k] += DAMPING * ((1.0 / share - 1.0) * cavity - self.tau[k])
            self.nu[k] += DAMPING * (((centre + mean / inverse) / share - centre) * cavity
                                     - self.nu[k])


def propagate(const double[:, :, :, ::1] loadings, const double[:, :, :, ::1] cov,
              const double[:, :, ::1] lower, const double[:, :, ::1] upper,
              const double[:, :, ::1] width, poll):
    """The sites of the events in a `LatentBoxes`.

    Returns each block's precision and pull on loadings u, and the slope of each coordinate's log
    site at its posterior mean.
    """
    cdef Py_ssize_t n = lower.shape[0], n_blocks = lower.shape[1], m = lower.shape[2]
    cdef Py_ssize_t row, block, i, j, k, work = 0
    cdef LatentPosterior fit = LatentPosterior(n_blocks, m, loadings.shape[3])
    matrices, vectors = np.empty((n, n_blocks, m, m)), np.empty((2, n, n_blocks, m))
    cdef double[:, :, :, ::1] precision = matrices, out = vectors
    with nogil:
        for row in range(n * (n_blocks > 0)):
            fit.start(Event(&loadings[row, 0, 0, 0], &cov[row, 0, 0, 0], &lower[row, 0, 0],
                            &upper[row, 0, 0], &width[row, 0, 0], n_blocks))
            while fit.sweep():
                work += n_blocks * m
                if work > POLL_WORK:
                    work = 0
                    with gil:
                        poll()
            for block in range(n_blocks):
                for i in range(m):
                    k = block * m + i
                    for j in range(m):
                        precision[row, block, i, j] = fit.precision[k * m + j]
                    out[0, row, block, i] = fit.pull[k]
                    out[1, row, block, i] = fit.nu[k] - fit.tau[k] * fit.fitted_mean[k]
    return matrices, vectors[0], vectors[1]
