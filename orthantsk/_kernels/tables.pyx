"""Densities of t = log r whose logarithm is linear between knots: placing those, and inversion.

Arrays have a row for each problem.
"""

import numpy as np

from libc.math cimport INFINITY, exp, expm1, fabs, log, sqrt

from .dispatch cimport MAX_KNOTS, loops
from .interval cimport larger, smaller

cdef enum:
    KNOTS = MAX_KNOTS
    CELLS = KNOTS - 1
    RUN = 256  # draws at a time
    GUIDES = 256  # equal shares of the mass, for each of which the first cell is known

cdef double DEPTH = 50.0  # a density this far below its peak is cut off


def relative(const double[:, ::1] values):
    """Log densities less each row's largest. NaN counts as no density."""
    result = np.empty((values.shape[0], values.shape[1]))
    cdef double[:, ::1] out = result
    cdef Py_ssize_t row, k
    cdef double top
    for row in range(values.shape[0]):
        top = -INFINITY
        for k in range(values.shape[1]):
            top = larger(larger(values[row, k], -1e300), top)
        for k in range(values.shape[1]):
            out[row, k] = larger(values[row, k], -1e300) - top
    return result


def narrowed(const double[:, ::1] knots, const double[:, ::1] values, bint always):
    """Even knots over the range that matters, in the rows where that is under half their span.

    None if there is no such row. `values` are `relative`.
    """
    result = np.array(knots)
    cdef double[:, ::1] out = result
    cdef Py_ssize_t row, k, first, last
    cdef bint changed = False
    for row in range(knots.shape[0]):
        first, last = 0, CELLS
        while first < CELLS and not values[row, first] > -DEPTH:
            first += 1
        while last > 0 and not values[row, last] > -DEPTH:
            last -= 1
        first, last = max(first - 1, 0), min(last + 1, CELLS)
        if always or last - first < CELLS // 2:
            changed = True
            for k in range(KNOTS):
                out[row, k] = (knots[row, first] * (CELLS - k) + knots[row, last] * k) / CELLS
    return result if changed else None


def mean_log_scale(const double[:, ::1] knots, const double[:, ::1] values):
    """The log of the mean of r, for even knots and `relative` values."""
    result = np.empty(knots.shape[0])
    cdef double[::1] out = result
    cdef Py_ssize_t row, k, best
    cdef double mass, moment
    for row in range(knots.shape[0]):
        best, mass, moment = 0, 0.0, 0.0
        for k in range(KNOTS):
            if values[row, k] + knots[row, k] > values[row, best] + knots[row, best]:
                best = k
        for k in range(KNOTS):
            mass += exp(values[row, k])
            moment += exp(values[row, k] + knots[row, k] - knots[row, best])
        out[row] = knots[row, best] + log(larger(moment, 1e-300) / mass)
    return result


cdef struct Cells:
    # The mass below each, its rise in log density, and expm1 of that.
    double below[KNOTS]
    double rise[CELLS]
    double growth[CELLS]
    double slope[CELLS]  # 1 / mass
    double run[CELLS]  # 1 / rise
    unsigned char guide[GUIDES + 1]


cdef void measure(const double* knots, const double* values, Cells* cells) noexcept nogil:
    cdef Py_ssize_t k, cell = 0
    cdef double mass
    cells.below[0] = 0.0
    for k in range(CELLS):
        cells.rise[k] = values[k + 1] - values[k]
        if fabs(cells.rise[k]) < 1e-200:
            cells.rise[k] = 1e-200
        cells.growth[k], cells.run[k] = expm1(cells.rise[k]), 1.0 / cells.rise[k]
        mass = (knots[k + 1] - knots[k]) * exp(values[k]) * (cells.growth[k] * cells.run[k])
        cells.below[k + 1] = cells.below[k] + mass
        cells.slope[k] = 1.0 / larger(cells.below[k + 1] - cells.below[k], 1e-300)
    for k in range(GUIDES + 1):
        while cell + 1 < CELLS and cells.below[cell + 1] * GUIDES < k * cells.below[CELLS]:
            cell += 1
        cells.guide[k] = cell


cdef void invert(const double* knots, const double* values, Cells* cells, const double* uniform,
                 double* t, double* position, double* log_density, Py_ssize_t n) noexcept nogil:
    # For n <= RUN.
    cdef Py_ssize_t i, cell
    cdef unsigned char[RUN] found
    cdef double goal, share, total = cells.below[CELLS], log_total = log(total)
    for i in range(n):
        goal, cell = uniform[i] * total, cells.guide[<int>(uniform[i] * GUIDES)]
        while cells.below[cell + 1] < goal and cell + 1 < CELLS:
            cell += 1
        found[i], t[i] = cell, (goal - cells.below[cell]) * cells.slope[cell] * cells.growth[cell]
    loops().logs_of_one_plus(t, n)
    for i in range(n):
        cell = found[i]
        share = smaller(larger(t[i] * cells.run[cell], 0.0), 1.0)
        t[i] = knots[cell] + share * (knots[cell + 1] - knots[cell])
        position[i] = cell + share
        log_density[i] = values[cell] + share * cells.rise[cell] - log_total


def invert_tables(const double[:, ::1] knots, const double[:, ::1] values,
                  const double[:, ::1] uniforms):
    """Quantiles, their positions among the knots, and the normalised log density there.

    Each row's `values` lie in [-600, 0].
    """
    cdef Py_ssize_t row, done, n = uniforms.shape[1]
    result = np.empty((3, uniforms.shape[0], n))
    cdef double[:, :, ::1] out = result
    cdef Cells cells
    with nogil:
        for row in range(knots.shape[0]):
            measure(&knots[row, 0], &values[row, 0], &cells)
            done = 0
            while done < n:
                invert(&knots[row, 0], &values[row, 0], &cells, &uniforms[row, done],
                       &out[0, row, done], &out[1, row, done], &out[2, row, done],
                       min(RUN, n - done))
                done += RUN
    return result


def respaced(const double[:, ::1] knots, const double[:, ::1] values):
    """Knots where the log density bends and has mass, which evens out the error of its chords."""
    result = np.array(knots)
    cdef double[:, ::1] out = result
    cdef Py_ssize_t row, k
    cdef double[KNOTS] level, wanted, even, position, unused
    cdef double before, after, bend, top
    cdef Cells cells
    for k in range(KNOTS):
        even[k] = k / <double>CELLS
    for row in range(knots.shape[0]):
        top = -INFINITY
        for k in range(KNOTS):
            level[k] = larger(values[row, k], -2 * DEPTH)
        for k in range(1, CELLS):
            before = larger(knots[row, k] - knots[row, k - 1], 1e-300)
            after = larger(knots[row, k + 1] - knots[row, k], 1e-300)
            bend = fabs((level[k + 1] - level[k]) / after - (level[k] - level[k - 1]) / before)
            wanted[k] = log(
                sqrt(bend / (before + after)) * exp(max(level[k - 1], level[k], level[k + 1]) / 6)
                + 0.5 / (knots[row, CELLS] - knots[row, 0] + 1e-300))
            top = larger(wanted[k], top)
        wanted[0], wanted[CELLS] = wanted[1], wanted[CELLS - 1]
        for k in range(KNOTS):
            wanted[k] = larger(wanted[k] - top, -600.0)
        measure(&knots[row, 0], wanted, &cells)
        invert(&knots[row, 0], wanted, &cells, even + 1, &out[row, 1], position, unused, CELLS - 1)
    return result


def student_log_density(const double[::1] t, double df, double log_peak):
    """Of t, where df r^2 is a chi-square."""
    result = np.empty(t.shape[0])
    cdef double[::1] out = result
    cdef Py_ssize_t i, n = t.shape[0]
    with nogil:
        if df > 1e3 or not n:  # then t is small, and a plain exponential would cancel
            for i in range(n):
                out[i] = log_peak - 0.5 * df * (expm1(2 * t[i]) - 2 * t[i])
        else:
            for i in range(n):
                out[i] = 2 * t[i]
            loops().exponentials(&out[0], &out[0], n)
            for i in range(n):
                out[i] = log_peak - 0.5 * df * ((out[i] - 1.0) - 2 * t[i])
    return result


def start_particles(double[:, :, ::1] drawn, const double[:, ::1] log_density,
                    const double[:, :, ::1] log_norm, double least_t, double most_t):
    """Turns the output of `invert_tables` into log weights, scales and positions, in place.

    The weights are for the law's `log_density`, times exp((1, r) log_norm (1, r)') if given.
    """
    cdef Py_ssize_t row, i, n = drawn.shape[2]
    cdef double t, constant, linear, square
    cdef double* log_weight
    cdef double* scale
    cdef double* position
    with nogil:
        for row in range(drawn.shape[1]):
            log_weight, scale, position = &drawn[0, row, 0], &drawn[1, row, 0], &drawn[2, row, 0]
            for i in range(n):
                t, log_weight[i] = log_weight[i], log_density[row, i] - position[i]
                position[i], scale[i] = scale[i], smaller(larger(t, least_t), most_t)
            loops().exponentials(scale, scale, n)
            if log_norm is not None:
                constant, square = log_norm[row, 0, 0], log_norm[row, 1, 1]
                linear = log_norm[row, 0, 1] + log_norm[row, 1, 0]
                for i in range(n):
                    log_weight[i] += constant + scale[i] * (linear + scale[i] * square)
