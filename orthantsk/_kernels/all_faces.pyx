"""A box under any regular correlations R, by following all its faces from independence.

A face holds some coordinates on their walls. Its value is their density there, times the chance
that the others are inside. Along the correlations I + t (R - I), the derivative of that chance is a
sum over the faces with one or two more walls (Plackett, 1954; Koyama and Takemura, 2015). So the
faces are integrated in turn, from the corners to the box itself, on one set of Radau nodes.

The work and memory are in proportion to the number of faces: 2 ** d for one-sided limits, and
3 ** d for two-sided ones. The error comes from comparing two rules, which run side by side.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY, exp, fabs
from libc.stdint cimport uintptr_t
from libc.stdlib cimport free, malloc
from libc.string cimport memcmp, memcpy

from .dispatch cimport MOST_FACED, MOST_PATH_BOXES, MOST_PATH_NODES, PATH_WORK_ROWS, Path, loops
from .faced_box cimport COV, FacedBox, add_derivatives, log_chance, place_walls, take_readings
from .interval cimport larger, smaller
from .panels cimport Answer
from .path_nodes cimport (N_RULES, Rules, Spectrum, bound_spectrum, place_nodes, radau_rules,
                          rules_for)

cdef enum:
    MOST_FACES = 1 << 16  # their values take up to 67 MB
    CACHED_FACES = 1 << 10  # of the boxes that go together, so that their values stay in cache
    USUAL_RULES = 2  # the pair that most boxes need for ten digits
    POLL_WORK = 1 << 22

cdef double PATIENCE = 4.0  # a box that is not yet good enough may take this many times its work

FIRST_ROW = np.zeros(1, dtype=np.intp)


@cython.final
cdef class AllFaces:
    """A stack of boxes with unit variances. Coordinates that have no limits cost nothing.

    Each is integrated to the relative error `goal` if that takes at most `work`, and otherwise to
    the error `enough`, whatever that takes. Boxes with the same matrix and as many walls go
    together, which is quicker and changes no result.
    """

    cdef const double[:, ::1] lower, upper, width
    cdef const double[:, :, ::1] corr
    cdef double goal, enough, work, done
    cdef object poll
    cdef Path path
    cdef Spectrum spectrum
    cdef int[MOST_FACED] members
    cdef Py_ssize_t n_faces, room
    cdef FacedBox* boxes
    cdef double* memory

    def __init__(self, limits, const double[:, :, ::1] corr, double goal, double enough,
                 double work, poll):
        self.lower, self.upper, self.width = limits
        self.corr, self.goal, self.enough, self.work, self.poll = corr, goal, enough, work, poll
        self.boxes = <FacedBox*>malloc(MOST_PATH_BOXES * sizeof(FacedBox))
        if self.boxes == NULL:
            raise MemoryError

    def __dealloc__(self):
        free(self.boxes)
        free(self.memory)

    cdef inline int n_walls(self, Py_ssize_t row, Py_ssize_t i) noexcept nogil:
        return (self.lower[row, i] > -INFINITY) + (self.upper[row, i] < INFINITY)

    cdef bint load(self, Py_ssize_t row) noexcept nogil:
        # Gathers one problem's limited coordinates. False if they are too many, or singular.
        cdef Py_ssize_t i
        cdef int a, b, size = 0
        self.n_faces = 1
        for i in range(self.lower.shape[1]):
            self.n_faces *= 1 + self.n_walls(row, i)
            if self.n_faces > MOST_FACES:
                return False
            if self.n_walls(row, i):
                self.members[size] = i
                size += 1
        cdef double rho
        cdef bint same = size == self.path.size  # the rows of a batch often share their matrix
        for a in range(size):
            for b in range(size):
                rho = self.corr[row, self.members[a], self.members[b]]
                same &= rho == self.path.corr[a][b]
                self.path.corr[a][b] = rho
        self.path.size = size
        if size and not same:
            self.spectrum = bound_spectrum(&self.path)
        return size > 0 and self.spectrum.length < INFINITY

    cdef bint is_alike(self, Py_ssize_t row, Py_ssize_t other) noexcept nogil:
        cdef Py_ssize_t i, size = self.lower.shape[1]
        for i in range(size):
            if self.n_walls(row, i) != self.n_walls(other, i):
                return False
        return row == other or not memcmp(&self.corr[row, 0, 0], &self.corr[other, 0, 0],
                                          size * size * sizeof(double))

    cdef object alike_in_turn(self):
        # An order of the rows in which those that can go together are neighbours.
        cdef Py_ssize_t row, i, n = self.lower.shape[0], size = self.lower.shape[1]
        if n == 1:
            return FIRST_ROW
        result = np.zeros(n)
        cdef double[::1] marks = result
        for row in range(n):
            for i in range(size):
                marks[row] *= 1.1
                marks[row] += self.n_walls(row, i) + self.corr[row, i, (i + 1) % size]
        return result.argsort(kind="stable")

    cdef double work_of(self, int number) noexcept nogil:
        # Of a pair of rules, in the units of `tuning.py`.
        return self.n_faces * radau_rules(number).n * (8.0 + 0.4 * self.path.size ** 2)

    cdef void place(self, FacedBox* box, Py_ssize_t row, double scale) noexcept nogil:
        cdef double[MOST_FACED] low, high, width
        cdef int a
        for a in range(self.path.size):
            low[a] = self.lower[row, self.members[a]] * scale
            high[a] = self.upper[row, self.members[a]] * scale
            width[a] = self.width[row, self.members[a]] * scale
        place_walls(box, low, high, width, self.path.size)
        box.scale, box.gap = scale, INFINITY

    cdef int gather(self, const Py_ssize_t* rows, const double* scales,
                    Py_ssize_t n) except -1 nogil:
        # Fills `boxes` with as many of these n as can go together, and returns their number.
        if not self.load(rows[0]):
            with gil:
                raise ValueError("The box has too many faces, or a singular covariance.")
        cdef int count = 1, n_bytes = self.path.size * sizeof(int)
        cdef Py_ssize_t most = min(n, CACHED_FACES // self.n_faces, <Py_ssize_t>MOST_PATH_BOXES)
        self.place(self.boxes, rows[0], scales[0])
        memcpy(self.path.n_walls, self.boxes.n_walls, n_bytes)
        while count < most and self.is_alike(rows[0], rows[count]):
            self.place(self.boxes + count, rows[count], scales[count])
            if memcmp(self.path.n_walls, self.boxes[count].n_walls, n_bytes):  # some are remote
                break
            count += 1
        return count

    cdef double* room_for(self, Py_ssize_t count) except NULL nogil:
        if count > self.room:
            free(self.memory)
            self.memory = <double*>malloc((count + 8) * sizeof(double))
            self.room = count if self.memory != NULL else 0
            if self.memory == NULL:
                with gil:
                    raise MemoryError
        return <double*>((<uintptr_t>self.memory + 63) // 64 * 64)

    cdef int follow(self, const Rules* rules, FacedBox** boxes, int count) except -1 nogil:
        cdef double[MOST_PATH_NODES] t, speed
        cdef Path* path = &self.path
        cdef Py_ssize_t k, n_values = count * rules.n | 8  # odd in cache lines, lest they clash
        place_nodes(rules, self.spectrum, t, speed)
        path.n_boxes, path.n_nodes = count, rules.n
        path.t, path.speed, path.integral = t, speed, rules.integral
        for k in range(count):
            path.boxes[k] = &boxes[k].walls
        for k in range(path.size):
            path.stride[k] = n_values
            n_values *= 1 + path.n_walls[k]
        cdef double* values = self.room_for(n_values + rules.n * PATH_WORK_ROWS(path.size, count))
        loops().follow_path(path, values + n_values, values)
        for k in range(count):
            boxes[k].gap_before = boxes[k].gap
            take_readings(boxes[k], path, rules, values + k * rules.n)
        self.done += n_values
        if self.done > POLL_WORK:
            self.done = 0
            with gil:
                self.poll()
        return 0

    cdef bint wants(self, FacedBox* box, int number) noexcept nogil:
        # Whether that pair of rules is needed, would help, and is affordable.
        if number == N_RULES or not box.gap > larger(self.goal * box.value, 10 * box.rounding):
            return False
        if box.rounding > self.enough * (fabs(box.value) + box.gap):  # the terms cancel
            return False
        if box.gap_before / 2 < box.gap < 1e-6 * box.terms:  # so do those of a face
            box.gap = larger(box.gap, box.gap_before)
            return False
        cdef bint is_enough = box.gap <= self.enough * box.value
        return self.work_of(number) <= self.work * (1.0 if is_enough else PATIENCE)

    cdef int solve(self, const Py_ssize_t* rows, const double* scales,
                   Py_ssize_t n) except -1 nogil:
        # Solves the first few of n boxes, leaves them in `boxes`, and returns their number.
        cdef int k, n_wanting, count = self.gather(rows, scales, n), n_left = count
        cdef int number = rules_for(self.spectrum.length, self.goal)
        cdef int least = rules_for(self.spectrum.length, self.enough)
        cdef FacedBox* left[MOST_PATH_BOXES]
        while number > least and self.work_of(number) > self.work:
            number -= 1
        for k in range(count):
            left[k] = self.boxes + k
        while n_left:
            self.follow(radau_rules(number), left, n_left)
            number, n_wanting = number + 1, 0
            for k in range(n_left):
                left[n_wanting] = left[k]
                n_wanting += self.wants(left[k], number)
            n_left = n_wanting
        return count

    cdef double steepest(self, Py_ssize_t row) noexcept nogil:
        # A generous bound on a derivative of log P in a limit. Its square bounds those in R.
        cdef double reach = self.path.size, pinch = 0.0
        cdef int a, i
        for a in range(self.path.size):
            i = self.members[a]
            reach += max(self.lower[row, i], -self.upper[row, i], 0.0)
            pinch += 1.0 / self.width[row, i]
        return smaller(reach * exp(self.spectrum.length) + pinch, 1e50)

    def costs(self):
        """The work (n,) for the error `enough`. It is infinite where the method does not apply.

        Unless a matrix is nearly singular, this depends on the number of faces alone. So the choice
        of method does not flicker as a fit changes the correlations.
        """
        result = np.empty(self.lower.shape[0])
        cdef double[::1] out = result
        cdef Py_ssize_t row
        with nogil:
            for row in range(self.lower.shape[0]):
                out[row] = INFINITY
                if self.load(row):
                    out[row] = self.work_of(
                        max(rules_for(self.spectrum.length, self.enough), USUAL_RULES))
        return result

    def log_probs(self, const double[:, :] scales, bint complement, bint rounding_alone=False):
        """The log chances and their errors (2, n, m), at the scales (n, m).

        Unlike the whole error, its part from rounding is a continuous function of the box.
        """
        cdef Py_ssize_t k, m = scales.shape[1], total = scales.shape[0] * m, done = 0, count
        cdef const Py_ssize_t[::1] order = self.alike_in_turn()
        cdef Py_ssize_t[MOST_PATH_BOXES] rows
        cdef double[MOST_PATH_BOXES] some_scales
        cdef Answer found
        result = np.empty((2, scales.shape[0], m))
        cdef double[:, :, ::1] out = result
        with nogil:
            while done < total:
                count = min(total - done, <Py_ssize_t>MOST_PATH_BOXES)
                for k in range(count):
                    rows[k] = order[(done + k) // m]
                    some_scales[k] = scales[rows[k], (done + k) % m]
                count = self.solve(rows, some_scales, count)
                for k in range(count):
                    if rounding_alone:
                        self.boxes[k].gap = 0.0
                    found = log_chance(self.boxes + k, complement)
                    out[0, rows[k], done % m], out[1, rows[k], done % m] = (found.log_value,
                                                                            found.error)
                    done += 1
        return result

    def gradients(self):
        """For the normal: log P and its error (2, n), and its derivatives and theirs."""
        cdef Py_ssize_t k, row, n = self.lower.shape[0], size = self.lower.shape[1], done = 0, count
        cdef const Py_ssize_t[::1] order = self.alike_in_turn()
        cdef double[MOST_PATH_BOXES] ones
        cdef Answer found
        values, tables = np.empty((2, n)), np.zeros((2, n, COV + size, size))
        cdef double[:, ::1] logs = values
        cdef double[:, :, :, ::1] out = tables
        for k in range(MOST_PATH_BOXES):
            ones[k] = 1.0
        with nogil:
            while done < n:
                count = self.solve(&order[done], ones, n - done)
                for k in range(count):
                    row, found = order[done + k], log_chance(self.boxes + k, False)
                    logs[0, row], logs[1, row] = found.log_value, found.error
                    add_derivatives(self.boxes + k, &self.path, self.members, -found.log_value,
                                    found.error + 1e-13, &out[0, row, 0, 0], &out[1, row, 0, 0], size)
                    if not found.error < 1.0:  # the faces have no digits either, and may all be 0
                        out[1, row, :, :] = self.steepest(row) ** 2
                done += count
        return values, tables

    def derivatives(self, const Py_ssize_t[::1] rows, const double[::1] scales,
                    const double[::1] log_weights):
        """Each problem's weighted sum of the derivatives of P at some scales, and its errors."""
        cdef Py_ssize_t k, row, size = self.lower.shape[1], done = 0, count
        tables = np.zeros((2, self.lower.shape[0], COV + size, size))
        cdef double[:, :, :, ::1] out = tables
        with nogil:
            while done < rows.shape[0]:
                count = self.solve(&rows[done], &scales[done], rows.shape[0] - done)
                for k in range(count):
                    row = rows[done + k]
                    add_derivatives(self.boxes + k, &self.path, self.members, log_weights[done + k],
                                    1e-13, &out[0, row, 0, 0], &out[1, row, 0, 0], size)
                done += count
        return tables
