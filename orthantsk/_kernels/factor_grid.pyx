"""The trapezoid rule over two or three factors, on the nodes of a lattice that count.

Each line of nodes along the first factor is a one-factor integrand. The nodes that count are those
of great enough height. That is the integrand's log, or for a complement the factors' log density.
Both are concave, so the walk goes out from the centre and stops where they have fallen.
"""

from libc.math cimport INFINITY, NAN, exp, fabs, floor, log
from libc.stdlib cimport free, malloc

from .dispatch cimport loops
from .interval cimport LOG_SQRT_2PI, larger, smaller

cdef enum:
    LANES = 4  # a line takes a multiple of this, which fills the vectors

cdef double BETWEEN_NODES = 0.5  # how far the best node of a slice can lie below its true peak


cdef class GridSum(Interruptible):
    """A subclass sets the limits, the lattice and `outside`, and then calls `log_sum`."""

    def __init__(self, Py_ssize_t most, Py_ssize_t q, poll):
        super().__init__(most, poll)
        self.q, self.low = q, <double*>malloc((3 + q) * most * sizeof(double))
        if self.low == NULL:
            raise MemoryError
        self.high, self.span = self.low + most, self.low + 2 * most
        self.slopes = self.low + 3 * most

    def __dealloc__(self):
        free(self.low)

    cdef bint is_over(self) noexcept nogil:
        return self.n_nodes > self.most_nodes or self.interruption is not None

    cdef void log_integrand(self, double* v, Py_ssize_t n, double* out,
                            double* heights) noexcept nogil:
        # At n nodes of a line from `v` on, relative to the factors' density at the centre.
        cdef double[RUN] s
        cdef double low, high, slope, shift, first, last, across = 0.0
        cdef Py_ssize_t i, k, axis
        for k in range(n):
            s[k] = v[0] + k * self.basis[0][0]
        self.size, self.origin = 0, self.centre[0]
        for i in range(self.n_limited):
            slope, shift = self.slopes[i * self.q], 0.0
            for axis in range(1, self.q):
                shift += self.slopes[i * self.q + axis] * v[axis]
            low, high = self.low[i] - shift, self.high[i] - shift
            first, last = slope * s[0], slope * s[n - 1]
            self.table[self.size].low, self.table[self.size].high = low, high
            self.table[self.size].width, self.table[self.size].slope = self.span[i], slope
            self.size += ((low - smaller(first, last) > -self.remote)
                          | (high - larger(first, last) < self.remote))
        self.is_stopped(self.n_limited + n)
        self.evaluate(s, out, n)
        for axis in range(1, self.q):
            across += v[axis] * (self.centre[axis] + 0.5 * v[axis])
        for k in range(n):
            out[k] -= across
            heights[k] = -0.5 * s[k] * s[k] - across if self.outside else out[k]

    cdef void visit(self, const double* v, Py_ssize_t n) noexcept nogil:
        # Called for each run of n nodes from `v` on, so that a subclass can take other sums.
        pass

    cdef void add_nodes(self, Py_ssize_t* index, Py_ssize_t first, Py_ssize_t n,
                        Line* line) noexcept nogil:
        # At most RUN nodes of one line.
        cdef double[RUN] value, heights
        cdef double[MOST_FACTORS] v
        cdef double top = self.log_unit, shrink
        cdef Py_ssize_t k, axis, coset = 0
        index[0] = first
        for axis in range(self.q):
            v[axis] = self.offset(index, axis) + self.basis[axis][axis] * index[axis]
            coset |= (index[axis] & 1) << axis
        self.log_integrand(v, n, value, heights)
        self.visit(v, n)
        self.n_nodes += n
        for k in range(n):
            top = larger(value[k], top)
            if heights[k] > line.best:
                line.best, line.peak = heights[k], first + k
        self.summit = larger(line.best, self.summit)
        line.first_height, line.last_height = heights[0], heights[n - 1]
        if top > self.log_unit:
            shrink, self.log_unit = exp(self.log_unit - top), top
            for k in range(1 << self.q):
                self.cosets[k] *= shrink
        for k in range(n):
            value[k] -= top
            if heights[k] > self.summit - self.depth:
                line.first_kept = min(line.first_kept, first + k)
                line.last_kept = max(line.last_kept, first + k)
        loops().exponentials(value, value, n)
        for k in range(n):
            self.cosets[coset ^ (k & 1)] += value[k]

    cdef double offset(self, const Py_ssize_t* index, Py_ssize_t axis) noexcept nogil:
        # What the later entries of the index add to this axis.
        cdef double total = 0.0
        cdef Py_ssize_t later
        for later in range(axis + 1, self.q):
            total += self.basis[axis][later] * index[later]
        return total

    cdef double add_line(self, Py_ssize_t* index, Guess* guess) noexcept nogil:
        # Returns its best height, and leaves a guess for the next line.
        cdef double step = self.basis[0][0], shift = self.offset(index, 0), left_height
        cdef Py_ssize_t first = <Py_ssize_t>floor((guess.left - shift) / step - 0.5)
        cdef Py_ssize_t n = <Py_ssize_t>((guess.right - guess.left) / step + 3.5)
        cdef Py_ssize_t end, more = LANES
        first, n = first - (-n & (LANES - 1)) // 2, n + (-n & (LANES - 1))
        cdef Line line = Line(first, first + (1 << 30), first - (1 << 30), -INFINITY, 0.0, 0.0)
        end = first + min(n, RUN)
        self.add_nodes(index, first, end - first, &line)
        left_height = line.first_height
        while not self.is_over():
            if line.last_height < smaller(self.summit - self.depth, line.best):
                break
            if end < first + n:
                more = min(first + n - end, RUN)
            self.add_nodes(index, end, more, &line)
            end, more = end + more, min(2 * more, RUN) if end >= first + n else LANES
        more = LANES
        while not (left_height < smaller(self.summit - self.depth, line.best) or self.is_over()):
            self.add_nodes(index, first - more, more, &line)
            first, more, left_height = first - more, min(2 * more, RUN), line.first_height
        guess.left = shift + step * min(line.first_kept, line.peak)
        guess.right = shift + step * max(line.last_kept, line.peak)
        return line.best

    cdef double add_slices(self, Py_ssize_t axis, Py_ssize_t* index, Guess* guess) noexcept nogil:
        # The lines of a plane, or the planes of the whole. Otherwise as `add_line`.
        if axis == 0:
            return self.add_line(index, guess)
        cdef double step = self.basis[axis][axis], shift = self.offset(index, axis), best, height
        cdef Py_ssize_t side, start = <Py_ssize_t>floor((guess.at[axis] - shift) / step + 0.5)
        cdef Guess at_start, latest
        index[axis] = start
        best = self.add_slices(axis - 1, index, guess)
        at_start = guess[0]
        for side in range(2):
            index[axis], latest = start, at_start
            while not self.is_over():
                index[axis] += 1 if side else -1
                height = self.add_slices(axis - 1, index, &latest)
                if height > best:
                    best, latest.at[axis] = height, shift + step * index[axis]
                    guess[0] = latest
                if height < smaller(self.summit - self.depth, best - BETWEEN_NODES):
                    break
        return best

    cdef double log_sum(self, double most_nodes, double* spread) noexcept nogil:
        # The log of the integral, or NaN if it needs more nodes. The lattice consists of 2^q copies
        # of one with twice its steps, and `spread` is the largest relative difference from theirs.
        cdef Py_ssize_t[MOST_FACTORS] index
        cdef Py_ssize_t k, n_cosets = 1 << self.q
        cdef double total = 0.0, log_weight = 0.0
        cdef Guess guess
        guess.left, guess.right = -6 * self.basis[0][0], 6 * self.basis[0][0]
        for k in range(self.q):
            guess.at[k] = 0.0
            log_weight += log(self.basis[k][k]) - 0.5 * self.centre[k] ** 2 - LOG_SQRT_2PI
        for k in range(n_cosets):
            self.cosets[k] = 0.0
        self.n_nodes, self.most_nodes, self.summit, self.log_unit = 0, most_nodes, -1e300, -1e300
        self.add_slices(self.q - 1, index, &guess)
        for k in range(n_cosets):
            total += self.cosets[k]
        if self.is_over() or not total > 0.0:
            return NAN
        spread[0] = 0.0
        for k in range(n_cosets):
            spread[0] = larger(fabs(n_cosets * self.cosets[k] / total - 1.0), spread[0])
        return self.log_unit + log(total) + log_weight
