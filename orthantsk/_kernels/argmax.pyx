"""Each of some independent normals' chance of being the largest, all from one integral.

Coordinate k wins with the chance int f_k(x) prod_{j != k} F_j(x) dx. That is the product of all the
F_j times k's own f_k / F_k, so every node serves every coordinate. Each integrand is log-concave,
and its curvature falls as x grows. So a probe at each end of an interval bounds all of them there.
An interval is dropped if none counts, gets one Gauss panel if that resolves those that do, and is
halved otherwise.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY, log, sqrt

from .dispatch cimport NEEDS_A_PANEL, NEEDS_NOTHING, PANEL_NODES, Contest, Probe, loops
from .interval cimport larger, smaller

cdef double[PANEL_NODES] NODES = (np.polynomial.legendre.leggauss(PANEL_NODES)[0] + 1) / 2
cdef double[PANEL_NODES] WEIGHTS = np.polynomial.legendre.leggauss(PANEL_NODES)[1] / 2

cdef enum:
    MOST_HALVINGS = 100  # more than the doubles allow
    POLL_WORK = 1 << 21  # coordinates at probes between looks for an interrupt
cdef enum:  # the rows of Integral.table
    MEAN, INVERSE_SD, LOG_INVERSE_SD, FLOOR, LEAST, DIGITS, PART, TOTAL, LOG_UNIT, N_ROWS


@cython.final
cdef class Integral:
    cdef Contest contest
    cdef Probe[MOST_HALVINGS + 3] probes
    cdef double[:, ::1] table, hazards
    cdef double[:, :, ::1] at_probes
    cdef Py_ssize_t work
    cdef object poll

    def __init__(self, Py_ssize_t size, double depth, poll):
        cdef Py_ssize_t k
        self.table, self.hazards = np.empty((N_ROWS, size)), np.empty((size, PANEL_NODES))
        self.at_probes, self.poll = np.empty((MOST_HALVINGS + 3, 2, size)), poll
        for k in range(MOST_HALVINGS + 3):
            self.probes[k].value = &self.at_probes[k, 0, 0]
            self.probes[k].slope = &self.at_probes[k, 1, 0]
        self.contest = Contest(
            mean=&self.table[MEAN, 0], inverse_sd=&self.table[INVERSE_SD, 0],
            log_inverse_sd=&self.table[LOG_INVERSE_SD, 0], floor=&self.table[FLOOR, 0],
            least=&self.table[LEAST, 0], digits=&self.table[DIGITS, 0], part=&self.table[PART, 0],
            total=&self.table[TOTAL, 0], log_unit=&self.table[LOG_UNIT, 0],
            hazards=&self.hazards[0, 0], size=0, depth=depth, reach=sqrt(2 * (depth + log(size))))
        self.table[INVERSE_SD, :] = 0.0

    cdef void enter(self, double mean, double sd, double floor) noexcept nogil:
        cdef Py_ssize_t j = self.contest.size
        if self.table[INVERSE_SD, j] != 1.0 / sd:  # it is mostly that of the row before
            self.table[INVERSE_SD, j], self.table[LOG_INVERSE_SD, j] = 1.0 / sd, -log(sd)
        self.table[MEAN, j], self.table[FLOOR, j], self.table[TOTAL, j] = mean, floor, 0.0
        self.table[LEAST, j] = self.table[LOG_UNIT, j] = -1e300
        self.contest.size += 1

    cdef int probe(self, Probe* probe, double x) except -1 nogil:
        probe.x = x
        loops().probe_contest(&self.contest, probe)
        self.work += self.contest.size + 16
        if self.work > POLL_WORK:
            self.work = 0
            with gil:
                self.poll()
        return 0

    cdef void add_panel(self, double start, double length) noexcept nogil:
        cdef double[PANEL_NODES] x, weight
        cdef Py_ssize_t i
        for i in range(PANEL_NODES):
            x[i], weight[i] = start + length * NODES[i], length * WEIGHTS[i]
        loops().add_contest_panel(&self.contest, x, weight)

    cdef int cover(self, Probe* left, Probe* right, Py_ssize_t n_halvings) except -1 nogil:
        cdef int need = loops().judge_interval(&self.contest, left, right)
        cdef double middle = (left.x + right.x) / 2
        cdef Probe* between = &self.probes[3 + n_halvings]
        if need == NEEDS_NOTHING:
            return 0
        if need == NEEDS_A_PANEL or n_halvings == MOST_HALVINGS or not left.x < middle < right.x:
            self.add_panel(left.x, right.x - left.x)
            return 0
        self.probe(between, middle)
        self.cover(between, right, n_halvings + 1)
        return self.cover(left, between, n_halvings + 1)

    cdef int walk(self, double side, double step) except -1 nogil:
        # From the first probe outwards, in steps that double, until nothing is left.
        cdef Probe* near = &self.probes[0]
        cdef Probe* far = &self.probes[1]
        while step < 1e100 and not loops().contest_ends(&self.contest, near, side):
            self.probe(far, near.x + side * step)
            self.cover(near if side > 0 else far, far if side > 0 else near, 0)
            near, far = far, &self.probes[2 if far == &self.probes[1] else 1]
            step *= 2
        return 0

    cdef int run(self) except -1 nogil:
        cdef Py_ssize_t j
        cdef double sd, start = -INFINITY, step = 0.0
        for j in range(self.contest.size):
            sd = 1.0 / self.table[INVERSE_SD, j]
            if self.table[MEAN, j] + 1.5 * sd > start:
                start, step = self.table[MEAN, j] + 1.5 * sd, 3.5 * sd
        self.probe(&self.probes[0], start)
        self.walk(1.0, step)
        return self.walk(-1.0, step)

    cdef double log_prob(self, Py_ssize_t j) noexcept nogil:
        # Where all of an integral was left out, its lower bound stands for it.
        cdef double found = self.table[LOG_UNIT, j] + log(self.table[TOTAL, j])
        return smaller(larger(found, self.table[LEAST, j]), 0.0)


def log_argmax(const double[:, :] means, const double[:, :] sds, const double[:, :] floors,
               double depth, poll):
    """The log chances (n, K). A coordinate whose mean is -inf takes no part.

    Each is wrong by about the larger of exp(floors) and exp(-depth) times itself.
    """
    cdef Py_ssize_t row, j, entered, size = means.shape[1]
    result = np.full((means.shape[0], size), -np.inf)
    cdef double[:, ::1] out = result
    cdef Integral integral = Integral(size, depth, poll)
    with nogil:
        for row in range(means.shape[0]):
            integral.contest.size = entered = 0
            for j in range(size):
                if means[row, j] > -INFINITY:
                    integral.enter(means[row, j], sds[row, j], floors[row, j])
            integral.run()
            for j in range(size):
                if means[row, j] > -INFINITY:
                    out[row, j] = integral.log_prob(entered)
                    entered += 1
    return result
