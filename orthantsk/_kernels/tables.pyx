"""Densities of t = log r whose logarithm is linear between knots: placing those, and inversion.

Arrays have a row for each problem.
"""

import numpy as np

from libc.math cimport INFINITY, exp, expm1, fabs, log, sqrt

from .dispatch cimport MAX_KNOTS, loops
from .interval cimport larger, smaller

cdef enum:
    KNOTS = 65  # that a table places for itself. Landmarks and a defensive part add more
    CELLS = KNOTS - 1
    RUN = 256  # draws at a time
    GUIDES = 256  # equal shares of the mass, for each of which the first cell is known

MOST_LANDMARKS = 200  # a defended table has them twice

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
    """Even knots over the range that matters, or None if that is over half of every row's span.

    A row in which it is keeps its span, unless it must narrow `always`. `values` are `relative`.
    """
    result = np.empty((knots.shape[0], KNOTS))
    cdef double[:, ::1] out = result
    cdef Py_ssize_t row, k, first, last, end = knots.shape[1] - 1
    cdef bint changed = False
    for row in range(knots.shape[0]):
        first, last = 0, end
        while first < end and not values[row, first] > -DEPTH:
            first += 1
        while last > 0 and not values[row, last] > -DEPTH:
            last -= 1
        first, last = max(first - 1, 0), min(last + 1, end)
        if always or knots[row, last] - knots[row, first] < 0.49 * (knots[row, end] - knots[row, 0]):
            changed = True
        else:
            first, last = 0, end
        for k in range(KNOTS):
            out[row, k] = (knots[row, first] * (CELLS - k) + knots[row, last] * k) / CELLS
    return result if changed else None


def log_moments(const double[:, ::1] knots, const double[:, ::1] values):
    """The log of the integral of exp(values), and the log of the mean of r: (2, problems)."""
    result = np.empty((2, knots.shape[0]))
    cdef double[:, ::1] out = result
    cdef Py_ssize_t row, k, best, end = knots.shape[1] - 1
    cdef double top, term, mass, moment, length
    for row in range(knots.shape[0]):
        best, top, mass, moment = 0, -1e300, 0.0, 0.0
        for k in range(end + 1):
            top = larger(values[row, k], top)
            if values[row, k] + knots[row, k] > values[row, best] + knots[row, best]:
                best = k
        for k in range(end + 1):
            length = larger(knots[row, min(k + 1, end)] - knots[row, max(k - 1, 0)], 1e-100) / 2
            term = larger(values[row, k], -1e300) - top
            mass += length * exp(term)
            moment += length * exp(term + knots[row, k] - knots[row, best])
        out[0, row] = top + log(mass)
        out[1, row] = knots[row, best] + log(larger(moment, 1e-300) / mass)
    return result


cdef struct Cells:
    # The mass below each, its rise in log density, and expm1 of that.
    Py_ssize_t count
    double below[MAX_KNOTS]
    double rise[MAX_KNOTS]
    double growth[MAX_KNOTS]
    double slope[MAX_KNOTS]  # 1 / mass
    double run[MAX_KNOTS]  # 1 / rise
    unsigned short guide[GUIDES + 1]


cdef void measure(const double* knots, const double* values, Py_ssize_t count,
                  Cells* cells) noexcept nogil:
    cdef Py_ssize_t k, cell = 0
    cdef double mass
    cells.count, cells.below[0] = count, 0.0
    for k in range(count):
        cells.rise[k] = values[k + 1] - values[k]
        if fabs(cells.rise[k]) < 1e-200:
            cells.rise[k] = 1e-200
        cells.growth[k], cells.run[k] = expm1(cells.rise[k]), 1.0 / cells.rise[k]
        mass = (knots[k + 1] - knots[k]) * exp(values[k]) * (cells.growth[k] * cells.run[k])
        cells.below[k + 1] = cells.below[k] + mass
        cells.slope[k] = 1.0 / larger(cells.below[k + 1] - cells.below[k], 1e-300)
    for k in range(GUIDES + 1):
        while cell + 1 < count and cells.below[cell + 1] * GUIDES < k * cells.below[count]:
            cell += 1
        cells.guide[k] = cell


cdef void invert(const double* knots, const double* values, Cells* cells, const double* uniform,
                 double* t, double* position, double* log_density, Py_ssize_t n) noexcept nogil:
    # For n <= RUN.
    cdef Py_ssize_t i, cell
    cdef unsigned short[RUN] found
    cdef double goal, share, total = cells.below[cells.count], log_total = log(total)
    for i in range(n):
        goal, cell = uniform[i] * total, cells.guide[<int>(uniform[i] * GUIDES)]
        while cells.below[cell + 1] < goal and cell + 1 < cells.count:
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
            measure(&knots[row, 0], &values[row, 0], knots.shape[1] - 1, &cells)
            done = 0
            while done < n:
                invert(&knots[row, 0], &values[row, 0], &cells, &uniforms[row, done],
                       &out[0, row, done], &out[1, row, done], &out[2, row, done],
                       min(RUN, n - done))
                done += RUN
    return result


def respaced(const double[:, ::1] knots, const double[:, ::1] values):
    """Knots where the log density bends and has mass, which evens out the error of its chords."""
    result = np.empty((knots.shape[0], KNOTS))
    cdef double[:, ::1] out = result
    cdef Py_ssize_t row, k, end = knots.shape[1] - 1
    cdef double[MAX_KNOTS] level, wanted, even, position, unused
    cdef double before, after, bend, top, finest
    cdef Cells cells
    for k in range(KNOTS):
        even[k] = k / <double>CELLS
    for row in range(knots.shape[0]):
        top, finest = -INFINITY, 1e-4 * smaller(knots[row, end] - knots[row, 0], 1.0)
        for k in range(end + 1):
            level[k] = larger(values[row, k], -2 * DEPTH)
        for k in range(1, end):
            before = larger(knots[row, k] - knots[row, k - 1], 1e-100)
            after = larger(knots[row, k + 1] - knots[row, k], 1e-100)
            bend = fabs((level[k + 1] - level[k]) / after - (level[k] - level[k - 1]) / before)
            if smaller(before, after) < finest:
                bend = 0.0  # at a jump or a pole, which its landmarks already resolve
            wanted[k] = log(
                sqrt(bend / (before + after)) * exp(max(level[k - 1], level[k], level[k + 1]) / 6)
                + 0.5 / (knots[row, end] - knots[row, 0] + 1e-300))
            top = larger(wanted[k], top)
        wanted[0], wanted[end] = wanted[1], wanted[end - 1]
        for k in range(end + 1):
            wanted[k] = larger(wanted[k] - top, -600.0)
        measure(&knots[row, 0], wanted, end, &cells)
        invert(&knots[row, 0], wanted, &cells, even + 1, &out[row, 1], position, unused, CELLS - 1)
        out[row, 0], out[row, CELLS] = knots[row, 0], knots[row, end]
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
