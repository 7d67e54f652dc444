"""log P as a function of the scale r: as the sites suggest it, and from a pilot's readings.

log P is concave in r, by Prékopa's theorem. So it lies above the chord between two readings, and
below that chord's extension beyond them. Arrays have a row for each problem, and t is log r.
"""

import numpy as np

from libc.math cimport INFINITY, exp, fmax, fmin, sqrt

from .dispatch cimport loops
from .interval cimport larger, smaller

cdef enum:
    RUN = 256  # intervals at a time

cdef double LEAST_T = -660.0, MOST_T = 230.0  # beyond these, r times a limit or r squared overflows
LOG_RANGE = (LEAST_T, MOST_T)


cdef inline double scale_at(double t) noexcept nogil:
    return exp(smaller(larger(t, LEAST_T), MOST_T))


def site_factors(limits, sites, const double[:, ::1] scales):
    """The sites' log P (problems, scales), and what each constraint adds to it on a third axis."""
    cdef const double[:, ::1] lower, upper, width, variance
    cdef const double[:, :, ::1] mean, beta
    lower, upper, width = limits
    mean, beta, _, variance = sites
    cdef Py_ssize_t row, i, k, done, count, n_scales = scales.shape[1], size = lower.shape[1]
    totals, parts = np.zeros((len(lower), n_scales)), np.empty((len(lower), n_scales, size))
    cdef double[:, ::1] log_prob = totals
    cdef double[:, :, ::1] factors = parts
    cdef double[RUN] low, high, span, log_mass, gained, normaliser
    cdef double r, own, location, centre, inverse
    with nogil:
        for row in range(lower.shape[0]):
            for i in range(size):
                inverse, done = 1.0 / sqrt(variance[row, i]), 0
                while done < n_scales:
                    count = min(RUN, n_scales - done)
                    for k in range(count):
                        r = scales[row, done + k]
                        own = beta[row, 0, i] + r * beta[row, 1, i]
                        location = mean[row, 0, i] + r * mean[row, 1, i]
                        centre = location - variance[row, i] * own
                        low[k] = (lower[row, i] * r - centre) * inverse
                        high[k] = (upper[row, i] * r - centre) * inverse
                        span[k] = width[row, i] * inverse * r
                        gained[k] = 0.5 * variance[row, i] * own * own
                        normaliser[k] = -0.5 * own * location
                    loops().truncate(low, high, span, NULL, log_mass, NULL, count)
                    for k in range(count):
                        factors[row, done + k, i] = log_mass[k] + gained[k]
                        log_prob[row, done + k] += log_mass[k] + gained[k] + normaliser[k]
                    done += count
    return totals, parts


def too_low(const double[:, ::1] log_scale, const double[:, ::1] log_prob,
            const double[:, ::1] noise, double size):
    """Which readings the others contradict. A pilot can fall far short of P, but not far exceed it.

    Besides the chords, there is this: shrinking r by a factor shrinks the region's volume by that
    factor to the power `size`, and can only raise the density in it.
    """
    cdef Py_ssize_t row, i, j, k, count = log_scale.shape[1]
    result = np.zeros((log_scale.shape[0], count), dtype=bool)
    cdef unsigned char[:, ::1] out = result.view(np.uint8)
    cdef double[:] r = np.empty(count), least = np.empty(count)
    cdef double floor, share
    with nogil:
        for row in range(out.shape[0]):
            for i in range(count):
                r[i] = scale_at(log_scale[row, i])
                least[i] = log_prob[row, i] - smaller(2.0 * noise[row, i], 3.0)
            for i in range(count):
                floor = -INFINITY
                for k in range(i + 1, count):
                    floor = fmax(floor, least[k] - size * (log_scale[row, k] - log_scale[row, i]))
                    for j in range(i):
                        share = (r[i] - r[j]) / (r[k] - r[j])
                        floor = fmax(floor, least[j] + share * (least[k] - least[j]))
                out[row, i] = log_prob[row, i] + 2.0 * noise[row, i] + 0.5 < floor
    return result


def ceiling_over(const double[:, ::1] log_scale, const double[:, ::1] log_prob,
                 const double[:, ::1] noise):
    """Lines above log P: each reading's r, its log P, and the slopes below and above it.

    Each side takes the tightest of the chords from the other, loosened by their noise.
    """
    cdef Py_ssize_t row, i, j, count = log_scale.shape[1]
    result = np.empty((log_scale.shape[0], count, 4))
    cdef double[:, :, ::1] lines = result
    cdef double run, rise
    with nogil:
        for row in range(lines.shape[0]):
            for i in range(count):
                lines[row, i, 0], lines[row, i, 1] = scale_at(log_scale[row, i]), log_prob[row, i]
                lines[row, i, 2], lines[row, i, 3] = -INFINITY, INFINITY
            for i in range(count):
                for j in range(count):
                    run = lines[row, i, 0] - lines[row, j, 0]
                    rise = log_prob[row, i] - log_prob[row, j] + noise[row, i] + noise[row, j]
                    if run < 0.0:
                        lines[row, i, 2] = fmax(lines[row, i, 2], rise / run)
                    elif run > 0.0:
                        lines[row, i, 3] = fmin(lines[row, i, 3], rise / run)
    return result


cdef double lowest_line(const double[:, :, ::1] lines, Py_ssize_t row, double t) noexcept nogil:
    cdef Py_ssize_t i
    cdef double run, r = scale_at(t), lowest = 0.0
    for i in range(lines.shape[1]):
        run = r - lines[row, i, 0]
        run = run * lines[row, i, 2 if run < 0.0 else 3] if run else 0.0
        lowest = smaller(lines[row, i, 1] + run, lowest)
    return lowest


def ceiling_at(const double[:, :, ::1] lines, const double[:, ::1] t):
    """The lowest of the lines, or 0."""
    result = np.empty((t.shape[0], t.shape[1]))
    cdef double[:, ::1] out = result
    cdef Py_ssize_t row, k
    with nogil:
        for row in range(t.shape[0]):
            for k in range(t.shape[1]):
                out[row, k] = lowest_line(lines, row, t[row, k])
    return result


cdef double locate(const double* nodes, const double* log_prob, Py_ssize_t count, double t,
                   Py_ssize_t* cell) noexcept nogil:
    # Sets the reading that starts t's chord, and returns how far along it t lies. That share is
    # outside [0, 1] beyond the readings, where the chord at the end goes on.
    cdef Py_ssize_t k = 0
    cdef double share, left
    while k + 2 < count and nodes[k + 1] <= t:
        k += 1
    cell[0] = k
    if log_prob[k + 1] > log_prob[k] and nodes[k] <= t <= nodes[k + 1]:
        # Where P rises it is close to a power of r, which a chord in log r follows better.
        share = (t - nodes[k]) / (nodes[k + 1] - nodes[k])
    else:
        left = scale_at(nodes[k])
        share = (scale_at(t) - left) / (scale_at(nodes[k + 1]) - left)
    return smaller(larger(share, -1e50), 1e50) if share == share else 0.0


def log_prob_at(const double[:, ::1] log_scale, const double[:, ::1] log_prob,
                const double[:, :, ::1] lines, const double[:, ::1] t):
    """The chords between the readings, and the ceiling beyond them."""
    result = np.empty((t.shape[0], t.shape[1]))
    cdef double[:, ::1] out = result
    cdef Py_ssize_t row, k, cell, count = log_scale.shape[1]
    cdef double share
    with nogil:
        for row in range(t.shape[0]):
            for k in range(t.shape[1]):
                if not log_scale[row, 0] <= t[row, k] <= log_scale[row, count - 1]:
                    out[row, k] = lowest_line(lines, row, t[row, k])
                    continue
                share = locate(&log_scale[row, 0], &log_prob[row, 0], count, t[row, k], &cell)
                out[row, k] = log_prob[row, cell] + share * (
                    log_prob[row, cell + 1] - log_prob[row, cell])
    return result


def coverage(const double[:, ::1] log_scale, const double[:, ::1] log_prob, const double[:, ::1] t):
    """The share of t beyond the readings, and the largest between three neighbouring ones."""
    result = np.zeros((2, t.shape[0]))
    cdef double[:, ::1] out = result, counts = np.zeros((t.shape[0], log_scale.shape[1]))
    cdef Py_ssize_t row, k, cell, count = log_scale.shape[1]
    cdef double share
    with nogil:
        for row in range(t.shape[0]):
            for k in range(t.shape[1]):
                share = locate(&log_scale[row, 0], &log_prob[row, 0], count, t[row, k], &cell)
                out[0, row] += (share < 0.0 or share > 1.0) / <double>t.shape[1]
                counts[row, cell] += 1.0 / t.shape[1]
            for k in range(count - 1):
                out[1, row] = larger(counts[row, k] + counts[row, k + 1], out[1, row])
    return result


def look_ahead(const double[:, ::1] log_scale, const double[:, ::1] log_prob,
               const double[:, :, ::1] to_come, const double[:, ::1] t):
    """The log weight to come (problems, steps, points), from that at each reading and step."""
    result = np.empty((t.shape[0], to_come.shape[2], t.shape[1]))
    cdef double[:, :, ::1] out = result
    cdef Py_ssize_t row, k, step, cell
    cdef double share, within, rise, value
    with nogil:
        for row in range(t.shape[0]):
            for k in range(t.shape[1]):
                share = locate(&log_scale[row, 0], &log_prob[row, 0], log_scale.shape[1],
                               t[row, k], &cell)
                within = smaller(larger(share, 0.0), 1.0)
                for step in range(to_come.shape[2]):
                    rise = to_come[row, cell + 1, step] - to_come[row, cell, step]
                    # Beyond the readings only a fall is believed: a rise would have resampling
                    # crowd out the rest.
                    value = (to_come[row, cell, step] + within * rise
                             + smaller((share - within) * rise, 0.0))
                    out[row, step, k] = smaller(larger(value, -1e200), 1e200)
    return result
