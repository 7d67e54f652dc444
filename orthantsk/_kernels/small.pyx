"""Boxes of up to three dimensions, with unit variances, to a relative accuracy of about 1e-11.

The quick way is Plackett's identity: the derivative of P in a correlation is the density at the
edges of the box, so P is an integral along a path from a matrix whose answer is known. Where its
terms cancel or underflow, one coordinate is integrated out in log scale instead.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY, M_PI, ceil, copysign, exp, fabs, log, sqrt

from .dispatch cimport PANEL_NODES, loops
from .interval cimport LOG_SQRT_2PI, larger, smaller, upper_tail
from .one_factor cimport GivenFactor, about_origin, intersect, nearest_to_zero
from .panels cimport N_NODES, Answer, Integrand, rules

cdef double[PANEL_NODES] NODES = (np.polynomial.legendre.leggauss(PANEL_NODES)[0] + 1) / 2
cdef double[PANEL_NODES] WEIGHTS = np.polynomial.legendre.leggauss(PANEL_NODES)[1] / 2

cdef enum:
    POLL_BOXES = 512  # between looks for an interrupt: one in three dimensions can take 0.2 ms

cdef double DROP = 33.0  # an integrand is cut off this far below its peak, in logs
cdef double REMOTE = 35.0  # deviations, beyond which a tail is taken for 0
cdef double LEAST = 1e-240  # a smaller result may have lost terms that way
cdef double ACCEPTED = 3e-11  # the largest relative error of a quick answer
cdef double LINE = 1.0 - 1e-15  # a larger correlation is perfect
cdef double HIDDEN_VARIANCE = 1e-15  # what the rounding of a correlation near 1 can hide
cdef double INSENSITIVE = 30.0  # a trace of the precision, under which a rough bound is good enough


cdef struct Regression:
    # Of coordinate 2, on coordinate 0 and on the standardised rest of coordinate 1.
    double on_first, on_second
    double rest, own  # the variances of coordinates 1 and 2, given those before


cdef inline double below(double x) noexcept nogil:
    return upper_tail(-x) if x < 0.0 else 1.0 - upper_tail(x)


cdef inline double deviation_given(double rho) noexcept nogil:
    return sqrt((1.0 - rho) * (1.0 + rho))


cdef Sum along_correlation(double h, double k, double first, double last) noexcept nogil:
    # The integral of the density at (h, k) over the correlation rho, between two values of
    # x^2 = (1 + rho) / (1 - rho). In y = log x it is log-concave, and its range is known.
    cdef double a = 0.125 * (h + k) * (h + k) + 1e-300, b = 0.125 * (h - k) * (h - k) + 1e-300
    cdef double peak = smaller(larger(sqrt(a / b), larger(first, 1e-300)), last)
    cdef double least = a / peak + b * peak, cut = least + DROP, total = 0.0
    if least + a + b > 600.0:
        return Sum(0.0, 0.0)
    cdef double root = cut + sqrt(larger(cut * cut - 4 * a * b, 0.0))
    last = smaller(last, root / (2 * b))
    first = max(first, 2 * a / root, 1e-29 * smaller(last, 1.0))
    # What one panel can follow: the poles of 1 / cosh, a Gaussian's peak, an exponential's fall.
    cdef double density = max(1 / 1.3, sqrt(least) / 2.5, fabs(b * peak - a / peak) / 10)
    cdef double start = 0.5 * log(first), length = 0.5 * log(last / first)
    cdef int panel, n_panels = <int>ceil(length * density)
    for panel in range(n_panels):
        total += loops().plackett_sum(NODES, WEIGHTS, start + length * panel / n_panels,
                                      length / n_panels, a, b, least)
    total *= exp(-least - a - b) * length / max(n_panels, 1) / (2 * M_PI)
    return Sum(total, total * (1e-13 + 3e-15 * (least + a + b)))


cdef Sum corner(double h, double k, double rho) noexcept nogil:
    # P(X < h, Y < k).
    cdef double low = smaller(h, k), high = larger(h, k), start
    cdef Sum path
    if low < -REMOTE:
        return Sum(0.0, 0.0)
    cdef double margin = below(low), rounding = 5e-15 + (2e-16 * low * low if low < 0.0 else 0.0)
    if high > REMOTE:
        return Sum(margin, rounding * margin)
    cdef double square = (1.0 + rho) / (1.0 - rho)
    start = margin * below(high)
    if rho >= 0.0:
        path = along_correlation(h, k, 1.0, square)
        return Sum(start + path.value, path.error + 2 * rounding * start)
    if (h + k) * smaller(h + k, 0.0) < 2.0 * (1.0 + rho):  # then little cancels from rho = 0 down
        path = along_correlation(h, k, square, 1.0)
        if path.value < 0.95 * start:
            return Sum(start - path.value, path.error + 2 * rounding * start)
    path = along_correlation(h, k, 0.0, square)
    if h + k > 0.0:
        path.value = path.value + margin - below(-high)
        path.error += 2 * rounding * margin
    return path


cdef double turn(const double* lower, const double* upper, double rho,
                 double[2][2] limit) noexcept nogil:
    # Turns each coordinate so that the mass lies at its upper limit, which goes first. Then the
    # corners cancel least. Returns the new correlation.
    cdef double centre, turned = rho
    cdef int i
    for i in range(2):
        centre = rho * smaller(larger(rho * nearest_to_zero(lower[i], upper[i]), lower[1 - i]),
                               upper[1 - i])
        if upper[i] - centre > centre - lower[i]:
            limit[i][0], limit[i][1], turned = -lower[i], -upper[i], -turned
        else:
            limit[i][0], limit[i][1] = upper[i], lower[i]
    return turned


cdef Sum quick_rectangle(const double* lower, const double* upper, double rho) noexcept nogil:
    cdef double[2][2] limit
    cdef Sum part, total = Sum(0.0, 0.0)
    cdef int i, j
    rho = turn(lower, upper, rho, limit)
    for i in range(2):
        for j in range(2):
            part = corner(limit[0][i], limit[1][j], rho)
            total.value += part.value if i == j else -part.value
            total.error += part.error
    return total


cdef bint is_accepted(Sum found) noexcept nogil:
    return found.value > LEAST and found.error < ACCEPTED * found.value


cdef inline Answer logarithm(Sum found) noexcept nogil:
    return Answer(log(found.value), found.error / found.value)


cdef Answer interval(double lower, double upper, double width) noexcept nogil:
    cdef double log_mass
    loops().truncate(&lower, &upper, &width, NULL, &log_mass, NULL, 1)
    return Answer(log_mass, 1e-14 * (1.0 - log_mass) if log_mass > -INFINITY else 0.0)


cdef Answer rectangle(const double* lower, const double* upper, const double* width, double rho,
                      GivenFactor slow) noexcept nogil:
    cdef double[3] merged = [lower[0], upper[0], width[0]]
    cdef double[2] log_mass
    if fabs(rho) > LINE:
        intersect(merged, lower[1], upper[1], width[1], 1.0 if rho > 0.0 else -1.0)
        return interval(merged[0], merged[1], merged[2])
    cdef Sum quick = Sum(0.0, 0.0)
    if width[0] > 1e-4 and width[1] > 1e-4:
        quick = quick_rectangle(lower, upper, rho)
    if is_accepted(quick):
        return logarithm(quick)
    loops().truncate(lower, upper, width, NULL, log_mass, NULL, 2)
    if rho == 0.0 or log_mass[0] + log_mass[1] == -INFINITY:
        quick.value = log_mass[0] + log_mass[1]
        return Answer(quick.value, 1e-14 * (2.0 - quick.value) if quick.value > -INFINITY else 0.0)
    cdef int outer = log_mass[1] < log_mass[0], inner = 1 - outer
    slow.size, slow.origin = 1, nearest_to_zero(lower[outer], upper[outer])
    slow.place(0, lower[inner], upper[inner], width[inner], rho, deviation_given(rho))
    return slow.within(lower[outer], upper[outer], width[outer])


cdef Box rotated(const Box* box, int first) noexcept nogil:
    cdef Box out
    cdef int i, own
    for i in range(3):
        own = (first + i) % 3
        out.lower[i], out.upper[i] = box.lower[own], box.upper[own]
        out.width[i], out.rho[i] = box.width[own], box.rho[own]
    return out


cdef void add_edges(const Box* box, int held, double explained, double start, double end,
                    Sum* total, double* size) noexcept nogil:
    # Along the path on which coordinate 0 has t times its correlations, for t from start to end,
    # adds the edges where that coordinate and `held` are at limits and the other is inside.
    cdef int i, side, other = 3 - held
    cdef double[N_NODES] on_first, on_held, inverse, precision, low, high, width, value, energy
    cdef double t, r, s, a, b, centre, part, difference, magnitude
    cdef double q = box.rho[0], full = box.rho[other], rest = (1.0 - q) * (1.0 + q)
    for i in range(N_NODES * (full != 0.0)):
        t = start + (end - start) * rules().node[i]
        r, s = t * full, t * box.rho[held]
        precision[i] = 1.0 / ((1.0 - r) * (1.0 + r))
        on_first[i], on_held[i] = (s - r * q) * precision[i], (q - r * s) * precision[i]
        inverse[i] = 1.0 / sqrt(rest * (1.0 - t * t * explained) * precision[i])
        width[i] = box.width[other] * inverse[i]
    for side in range(4 * (full != 0.0)):
        a = box.upper[0] if side & 1 else box.lower[0]
        b = box.upper[held] if side & 2 else box.lower[held]
        if larger(fabs(a), fabs(b)) > REMOTE:
            continue
        for i in range(N_NODES):
            r = (start + (end - start) * rules().node[i]) * full
            centre = on_first[i] * a + on_held[i] * b
            low[i] = (box.lower[other] - centre) * inverse[i]
            high[i] = (box.upper[other] - centre) * inverse[i]
            energy[i] = 0.5 * (a * a + (b - r * a) * (b - r * a) * precision[i])
        loops().truncate(low, high, width, NULL, value, NULL, N_NODES)
        for i in range(N_NODES):
            value[i] -= energy[i]
        loops().exponentials(value, value, N_NODES)
        part = difference = 0.0
        for i in range(N_NODES):
            value[i] *= sqrt(precision[i])
            part += rules().weight[i] * value[i]
            difference += rules().disagreement[i] * value[i]
        magnitude = full * (end - start) / (2 * M_PI)
        total.value += part * magnitude if side == 0 or side == 3 else -part * magnitude
        total.error += 2 * fabs(difference * magnitude)
        size[0] += fabs(part * magnitude)


cdef Sum quick_block(const Box* box) noexcept nogil:
    # Coordinate 0 must be the one outside the most correlated pair.
    cdef double q = box.rho[0], rest = (1.0 - q) * (1.0 + q), size = 0.0, start = 0.0, end
    cdef double along = box.rho[1] - q * box.rho[2]
    cdef double explained = box.rho[2] * box.rho[2] + along * along / rest  # of its variance
    cdef double determinant = rest * (1.0 - explained)
    if not determinant > 1e-7 or min(box.width[0], box.width[1], box.width[2]) < 1e-3:
        return Sum(0.0, 0.0)
    cdef Answer margin = interval(box.lower[0], box.upper[0], box.width[0])
    cdef Sum total = quick_rectangle(&box.lower[1], &box.upper[1], q)
    total.error = exp(margin.log_value) * (total.error + margin.error * fabs(total.value))
    total.value *= exp(margin.log_value)
    # The path would turn singular at t = 1 / sqrt(explained), so the panels shrink towards t = 1.
    cdef double gap = 1.0 / sqrt(explained + 1e-300) - 1.0
    while start < 1.0:
        end = 1.0 if 1.0 - start < 8 * gap else 1.0 - (1.0 - start) / 8
        add_edges(box, 1, explained, start, end, &total, &size)
        add_edges(box, 2, explained, start, end, &total, &size)
        start = end
    if size > 0.0:
        total.error += size * (
            1e-14 + (1.0 + fabs(log(size))) * (1e-15 + 3e-16 / sqrt(determinant)))
    return total


@cython.final
cdef class GivenFirst(Integrand):
    """The density of coordinate 0 over that at `origin`, times the chance of the other two."""

    cdef GivenFactor slow
    cdef double[2] low, high, width, slope
    cdef double origin, partial
    cdef double best, worst  # the highest log value so far, and the largest error near it

    def __init__(self):
        self.slow = GivenFactor(1)

    cdef void evaluate(self, const double* s, double* out, Py_ssize_t n) noexcept nogil:
        cdef double[2] low, high
        cdef Answer found
        cdef Py_ssize_t i, k
        for k in range(n):
            for i in range(2):
                low[i] = self.low[i] - self.slope[i] * s[k]
                high[i] = self.high[i] - self.slope[i] * s[k]
            found = rectangle(low, high, self.width, self.partial, self.slow)
            out[k] = found.log_value - s[k] * (self.origin + 0.5 * s[k])
            if out[k] > self.best + 5.0:  # the points so far were too low to count
                self.worst = 0.0
            if out[k] > self.best - 5.0:
                self.worst, self.best = larger(found.error, self.worst), larger(out[k], self.best)

    cdef void confine(self, double* allowed) noexcept nogil:
        # The other two are one variable, so their intervals must overlap.
        cdef double sign = self.partial, slope = self.slope[0] - sign * self.slope[1]
        cdef double low = self.low[0] - (self.high[1] if sign > 0.0 else -self.low[1])
        cdef double high = self.high[0] - (self.low[1] if sign > 0.0 else -self.high[1])
        if slope != 0.0:
            intersect(allowed, low, high, high - low, slope)

    cdef Answer integral(self, const Box* box) noexcept nogil:
        cdef double[2] sd
        cdef double[3] allowed
        cdef double start, reach, rho, blur
        cdef int i
        self.origin = nearest_to_zero(box.lower[0], box.upper[0])
        self.best, self.worst = -INFINITY, 0.0
        for i in range(2):
            rho = box.rho[2 - i]
            sd[i] = deviation_given(rho)
            self.low[i] = (box.lower[1 + i] - rho * self.origin) / sd[i]
            self.high[i] = (box.upper[1 + i] - rho * self.origin) / sd[i]
            self.width[i], self.slope[i] = box.width[1 + i] / sd[i], rho / sd[i]
        self.partial = (box.rho[0] - box.rho[1] * box.rho[2]) / (sd[0] * sd[1])
        allowed[0], allowed[1] = about_origin(box.lower[0], box.upper[0], box.width[0])
        allowed[2], reach = box.width[0], 76.0 / (fabs(self.origin) + 9.0)
        start, blur = 0.0, 5e-16 * (1.0 / (sd[0] * sd[0]) + 1.0 / (sd[1] * sd[1]))
        if fabs(self.partial) > smaller(LINE, 1.0 - blur):
            self.partial = 1.0 if self.partial > 0.0 else -1.0
            self.confine(allowed)
            if not allowed[2] > 0.0:
                return Answer(-INFINITY, 0.0)
            start = 0.01 * smaller(allowed[2], reach)
            start = nearest_to_zero(allowed[0] + start, allowed[1] - start)
        cdef Answer found = self.log_concave(allowed[0], allowed[1], start, reach)
        found.log_value -= 0.5 * self.origin * self.origin + LOG_SQRT_2PI
        if found.log_value > -INFINITY:
            found.error += self.worst + 1e-15 * self.origin * self.origin
        return found


cdef Answer block(const Box* given, GivenFirst slow) noexcept nogil:
    cdef int i, first = 0
    cdef double[3] merged, log_mass
    for i in range(3):
        if fabs(given.rho[i]) > fabs(given.rho[first]):
            first = i
    cdef Box box = rotated(given, first)
    if fabs(box.rho[0]) > LINE:
        merged[0], merged[1], merged[2] = box.lower[1], box.upper[1], box.width[1]
        intersect(merged, box.lower[2], box.upper[2], box.width[2], 1.0 if box.rho[0] > 0 else -1.0)
        box.lower[1], box.upper[1], box.width[1] = merged[0], merged[1], merged[2]
        return rectangle(box.lower, box.upper, box.width, box.rho[2], slow.slow)
    cdef Sum quick = quick_block(&box)
    if is_accepted(quick):
        return logarithm(quick)
    loops().truncate(box.lower, box.upper, box.width, NULL, log_mass, NULL, 3)
    if min(log_mass[0], log_mass[1], log_mass[2]) == -INFINITY:
        return Answer(-INFINITY, 0.0)
    first = 0
    for i in range(3):
        if log_mass[i] < log_mass[first]:
            first = i
    box = rotated(&box, first)
    return slow.integral(&box)


cdef Answer inside(const Box* box, int size, GivenFirst slow) noexcept nogil:
    if size == 1:
        return interval(box.lower[0], box.upper[0], box.width[0])
    if size == 2:
        return rectangle(box.lower, box.upper, box.width, box.rho[2], slow.slow)
    return block(box, slow)


cdef Answer outside(const Box* box, int size, GivenFirst slow) noexcept nogil:
    # The sum over the walls of the chance that each is the first to fail.
    cdef Answer[6] parts
    cdef Box part
    cdef int wall, k
    cdef double top = -INFINITY, total = 0.0, error = 0.0, share
    for wall in range(2 * size):
        k, part = wall // 2, box[0]
        part.lower[k] = box.upper[k] if wall % 2 else -INFINITY
        part.upper[k], part.width[k] = INFINITY if wall % 2 else box.lower[k], INFINITY
        parts[wall] = Answer(-INFINITY, 0.0)
        if part.lower[k] < part.upper[k]:
            parts[wall] = inside(&part, k + 1, slow)
        top = larger(parts[wall].log_value, top)
    if top == -INFINITY:
        return Answer(-INFINITY, 0.0)
    for wall in range(2 * size):
        share = exp(parts[wall].log_value - top)
        total, error = total + share, error + (share * parts[wall].error if share else 0.0)
    return Answer(top + log(total), error / total)


cdef Answer one_box(const Box* box, int size, bint complement):
    cdef GivenFirst slow = GivenFirst()
    return outside(box, size, slow) if complement else inside(box, size, slow)


cdef Regression last_on_others(const Box* box, int size) noexcept nogil:
    # A variance is kept above what the rounding of the correlations can hide.
    cdef Regression out = Regression(0.0, 0.0, 0.0, 1.0)
    out.rest = larger((1.0 - box.rho[2]) * (1.0 + box.rho[2]), HIDDEN_VARIANCE)
    if size == 3:
        out.on_first = box.rho[1]
        out.on_second = (box.rho[0] - box.rho[1] * box.rho[2]) / sqrt(out.rest)
        out.own = larger(1.0 - out.on_first * out.on_first - out.on_second * out.on_second,
                         HIDDEN_VARIANCE * (1.0 + fabs(out.on_second) / sqrt(out.rest)))
    return out


cdef double slope_in_correlation(const Box* box, int size, double least_width,
                                 double log_prob, double doubt) noexcept nogil:
    # The size of the derivative of P in the correlation of coordinates 0 and 1, over exp(log_prob).
    # By Plackett's identity it is a signed sum of the densities at their corners. Far out,
    # their logs are too large to subtract from log_prob, and `doubt` says by how much.
    cdef Regression last = last_on_others(box, size)
    cdef double[2][2] limit
    cdef double a, z, centre, log_term, term, sd = sqrt(last.own)
    cdef double log_mass = 0.0, total = 0.0, rounding = 0.0
    cdef int i, side
    for i in range(2):
        limit[i][0], limit[i][1] = box.lower[i], box.upper[i]
        if box.width[i] < least_width:  # its corners would cancel, and the sum is linear in it
            limit[i][1] = box.lower[i] + least_width
            log_prob += log(least_width) - log(box.width[i])
    for side in range(4):
        a = limit[0][side // 2]
        z = (limit[1][side % 2] - box.rho[2] * a) / sqrt(last.rest)
        log_term = -0.5 * (a * a + z * z) - log_prob
        if not log_term > -100.0 - doubt:
            continue
        if size == 3:
            centre = last.on_first * a + last.on_second * z
            log_mass = interval((box.lower[2] - centre) / sd, (box.upper[2] - centre) / sd,
                                box.width[2] / sd).log_value
        if doubt > 1.0 and log_term + log_mass > -100.0 - doubt:  # the mass may be at this corner
            return 2 * (1.0 - log_prob) / last.rest if log_mass > -1e3 else INFINITY
        term = exp(log_term + log_mass)
        total += term if side == 0 or side == 3 else -term
        rounding += term * 1e-15 * (1.0 + fabs(log_prob))
    return (fabs(total) + rounding) / (2 * M_PI * sqrt(last.rest))


cdef double rounding_error(const Box* given, int size, bint complement, double misfit,
                           double log_prob) noexcept nogil:
    # How far log P can move if each correlation is off by `misfit`, and each limit is rounded.
    cdef double[3] merged = [0.0, 0.0, 0.0]
    cdef double blur, place, precision = 0.0, slopes = 0.0
    cdef double error = 2e-15 * (1.0 - log_prob)
    cdef int i, n_pairs = 3 if size == 3 else size - 1
    cdef Box box
    cdef Regression last
    for i in range(n_pairs):
        box = rotated(given, i)
        last = last_on_others(&box, size)
        if last.rest < 0.1:  # coordinates 0 and 1 are nearly one, and may share a short stretch
            merged[0], merged[1], merged[2] = box.lower[1], box.upper[1], box.width[1]
            intersect(merged, box.lower[0], box.upper[0], box.width[0], copysign(1.0, box.rho[2]))
            blur = sqrt(last.rest) if fabs(box.rho[2]) < 1.0 else 0.0
            if merged[2] < smaller(box.width[0], box.width[1]) and not complement:
                place = fabs(nearest_to_zero(merged[0], merged[1]))
                error += 1e-15 * place / larger(merged[2], blur)  # its ends are rounded
        if fabs(box.rho[2]) >= 1.0:  # it is taken at its word, so they are one
            box.lower[1], box.upper[1], box.width[1] = merged[0], merged[1], merged[2]
            box = rotated(&box, 1)
            return error + rounding_error(&box, size - 1, complement, misfit, log_prob)
        precision += 1.0 / last.own if size == 3 else 2.0 / last.rest
    # The trace of the precision bounds the slopes, but they reach it only where the limits pinch.
    cdef double rough = precision * (1.0 - log_prob)
    if precision < INSENSITIVE:
        return error + misfit * rough
    if precision * HIDDEN_VARIANCE > 0.2:
        misfit *= 5.0  # a variance of a few roundings was taken for none
    cdef double doubt = smaller(1e-14 * rough, -1e-3 * log_prob)
    for i in range(n_pairs):
        box = rotated(given, i)
        slopes += slope_in_correlation(&box, size, 1e-3 / sqrt(precision), log_prob, doubt)
    return error + misfit * smaller(slopes, rough)


def log_probs(limits, const double[:, :, :] corr, const double[:, ::1] scales, bint complement,
              double misfit, poll):
    """Log probabilities and their relative errors (2, problems, scales), with the limits scaled.

    The errors allow for a `misfit` in each correlation.
    """
    cdef const double[:, ::1] lower, upper, width
    lower, upper, width = limits
    result = np.empty((2, scales.shape[0], scales.shape[1]))
    cdef double[:, :, ::1] out = result
    cdef Py_ssize_t row, k
    cdef int i, size = lower.shape[1]
    cdef GivenFirst slow = GivenFirst()
    cdef Box box
    cdef Answer found
    with nogil:
        for row in range(scales.shape[0]):
            box.rho[2] = corr[row, 0, 1] if size > 1 else 0.0
            box.rho[1] = corr[row, 0, 2] if size > 2 else 0.0
            box.rho[0] = corr[row, 1, 2] if size > 2 else 0.0
            for k in range(scales.shape[1]):
                for i in range(size):
                    box.lower[i] = lower[row, i] * scales[row, k]
                    box.upper[i] = upper[row, i] * scales[row, k]
                    box.width[i] = width[row, i] * scales[row, k]
                found = outside(&box, size, slow) if complement else inside(&box, size, slow)
                if found.log_value > -INFINITY:
                    found.error += rounding_error(&box, size, complement, misfit, found.log_value)
                out[0, row, k], out[1, row, k] = smaller(0.0, found.log_value), found.error
                if size == 3 and (row * scales.shape[1] + k + 1) % POLL_BOXES == 0:
                    with gil:
                        poll()
    return result
