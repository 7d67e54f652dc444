"""The reverse pass: derivatives of the log mean weight in the arrays of a plan."""

import numpy as np

cimport cython
from libc.math cimport INFINITY, exp, fabs, log, log1p
from libc.string cimport memset

from .blas cimport gemm, single_gemm
from .dispatch cimport THIN_COLUMNS, RowAdjoint, Tape, loops

cdef enum:
    # The later steps reach a draw by one matrix product for OUTER steps, a small one for INNER
    # steps, then sums.
    OUTER = 64
    INNER = 8

cdef enum:  # the rows of `scratch`
    LOGS, VALUES, WEIGHT, N_SCRATCH


cdef void product(Py_ssize_t item_size, bint flip_a, bint flip_b, Py_ssize_t m, Py_ssize_t n,
                  Py_ssize_t k, const void* a, Py_ssize_t lda, const void* b, Py_ssize_t ldb,
                  double keep, void* c, Py_ssize_t ldc) noexcept nogil:
    if item_size == sizeof(double):
        gemm(flip_a, flip_b, m, n, k, <double*>a, lda, <double*>b, ldb, keep, <double*>c, ldc)
    else:
        single_gemm(flip_a, flip_b, m, n, k, <float*>a, lda, <float*>b, ldb, keep, <float*>c, ldc)


@cython.final
cdef class Adjoints:
    """Accumulates over the runs of a stack of dense, regular plans, and holds one run's tape.

    The arrays have `n_parts` rows for each problem, and `assign` says which runs make up a part.
    `moments` are the weighted means of the scale and of its square. Unless `with_factor`, `factor`
    is empty. `lost_digits` marks the rows for which single precision was not enough.
    """

    def __init__(self, Py_ssize_t n, Py_ssize_t d, Py_ssize_t n_particles, Py_ssize_t n_parts=1,
                 bint with_factor=True):
        self.size, self.n_parts, self.with_factor = d, n_parts, with_factor
        self.n_runs, self.parts = np.zeros(n, dtype=np.intp), np.zeros(1, dtype=np.intp)
        n *= n_parts
        self.factor = np.zeros((n, d * with_factor, d * with_factor))
        self.mean, self.beta = np.zeros((2, n, 2, d))
        self.upper, self.tau = np.zeros((2, n, d))
        self.moments = np.zeros((n, 2))
        self.lost_digits = np.zeros(n, dtype=np.uint8)
        self.log_total = np.full(n, -np.inf)
        self.scratch = np.empty((N_SCRATCH, n_particles))

    def assign(self, const Py_ssize_t[::1] parts):
        """From now on, each problem's runs go to these parts in turn, over and over."""
        self.parts = parts
        self.n_runs[:] = 0

    def log_totals(self):
        """For each row, the log of the sum of its particles' weights."""
        return np.asarray(self.log_total)

    cdef make_tape(self, allocate):
        # `allocate` makes some rows like those of the pass.
        cdef Py_ssize_t d = self.size
        rows = allocate(2 * d + min(OUTER, d))
        self.products = np.empty((min(OUTER, d), d * rows.itemsize), dtype=np.uint8)
        rows = rows.view(np.uint8)
        self.uniform, self.log_mass, self.zeta_adjoint = rows[:d], rows[d : 2 * d], rows[2 * d :]

    cdef void begin_run(self, Py_ssize_t row) noexcept nogil:
        self.slot = row * self.n_parts + self.parts[self.n_runs[row] % self.parts.shape[0]]
        self.n_runs[row] += 1

    cdef void rescale(self, double kept) noexcept nogil:
        cdef Py_ssize_t i, j, slot = self.slot
        for i in range(self.size):
            self.upper[slot, i] *= kept
            self.tau[slot, i] *= kept
            for j in range(2):
                self.mean[slot, j, i] *= kept
                self.beta[slot, j, i] *= kept
            for j in range((i + 1) * self.with_factor):
                self.factor[slot, i, j] *= kept
        for j in range(2):
            self.moments[slot, j] *= kept

    cdef const void* weigh(self, const Run* run, double log_sum) noexcept nogil:
        # The particles' shares of all the weight so far, to which the earlier sums give way.
        cdef Py_ssize_t i, slot = self.slot
        cdef double before = self.log_total[slot], share, first = 0.0, second = 0.0
        cdef double* logs = &self.scratch[LOGS, 0]
        cdef double* values = &self.scratch[VALUES, 0]
        cdef double* weight = &self.scratch[WEIGHT, 0]
        self.log_total[slot] = max(before, log_sum) + log1p(exp(-fabs(before - log_sum)))
        if before > -INFINITY:
            self.rescale(exp(before - self.log_total[slot]))
        share = exp(log_sum - self.log_total[slot])
        run.precision.to_doubles(run.log_weight, logs, run.n)
        if run.jacobian != NULL:
            run.precision.to_doubles(run.jacobian, values, run.n)
            for i in range(run.n):
                logs[i] += log(values[i])
        loops().normalise(logs, weight, run.n)
        run.precision.to_doubles(run.scale, values, run.n)
        for i in range(run.n):
            weight[i] *= share
            first += weight[i] * values[i]
            second += weight[i] * values[i] * values[i]
        self.moments[slot, 0] += first
        self.moments[slot, 1] += second
        if run.precision.item_size == sizeof(double):
            return weight
        for i in range(run.n):  # a dead particle's weight must stay 0, and none may be subnormal
            (<float*>logs)[i] = <float>weight[i] if weight[i] > 1e-13 else 0.0
        return logs

    cdef void pull_back(self, const Run* run, Py_ssize_t start, Py_ssize_t end, Py_ssize_t stop,
                        bint adds, void* adjoints) noexcept nogil:
        # Sets the `adjoints` of the draws of steps start..end to what steps end..stop owe them, or
        # adds that.
        cdef Py_ssize_t i, j, item = run.precision.item_size, depth = stop - end
        cdef const char* block = run.factor + (end * self.size + start) * item
        cdef const char* later = run.partial + end * run.stride * item
        cdef double[INNER * OUTER] flipped
        if depth == 0:
            if not adds:
                memset(adjoints, 0, (end - start) * run.stride * item)
        elif adds and run.precision.thin_product and run.n % THIN_COLUMNS == 0:
            for i in range(end - start):
                for j in range(depth):
                    if item == sizeof(float):
                        (<float*>flipped)[i * depth + j] = (<float*>block)[j * self.size + i]
                    else:
                        flipped[i * depth + j] = (<double*>block)[j * self.size + i]
            run.precision.thin_product(flipped, depth, later, adjoints, run.stride, end - start,
                                       depth, run.n, True)
        else:
            product(item, True, False, end - start, run.n, depth, block, self.size, later,
                    run.stride, adds, adjoints, run.stride)

    cdef void reverse(self, const Run* run, const void* weight, Py_ssize_t k, Py_ssize_t end,
                      void* adjoint) noexcept nogil:
        # Step k, whose draw's `adjoint` still lacks the steps before `end`.
        cdef Py_ssize_t j, slot = self.slot, item = run.precision.item_size
        cdef Py_ssize_t pitch = run.stride * item
        cdef bint single = item == sizeof(float)
        cdef const void* terms[INNER]
        cdef const char* entry
        cdef double[INNER] coefficients
        cdef RowAdjoint found
        cdef Tape tape
        for j in range(end - k - 1):
            entry = run.factor + ((k + 1 + j) * self.size + k) * item
            coefficients[j] = (<float*>entry)[0] if single else (<double*>entry)[0]
            terms[j] = run.partial + (k + 1 + j) * pitch
        run.precision.combine(coefficients, terms, end - k - 1, adjoint, adjoint, run.n)
        tape.scale, tape.weight, tape.zeta = run.scale, weight, run.zeta + k * pitch
        tape.uniform, tape.log_mass = &self.uniform[k, 0], &self.log_mass[k, 0]
        run.precision.reverse_step(run.rows + k, &tape, adjoint, run.partial + k * pitch, &found,
                                   run.n)
        self.upper[slot, k] += found.upper
        self.tau[slot, k] += found.tau
        for j in range(2):
            self.mean[slot, j, k] += found.mean[j]
            self.beta[slot, j, k] += found.beta[j]
        if self.with_factor:
            self.factor[slot, k, k] += found.cond_sd

    cdef void add_to_factor(self, const Run* run, Py_ssize_t start, Py_ssize_t end) noexcept nogil:
        # The rows start..end, below the diagonal.
        cdef Py_ssize_t j, k, item = run.precision.item_size
        cdef void* line
        product(item, False, True, end - start, end, run.n, run.partial + start * run.stride * item,
                run.stride, run.zeta, run.stride, 0.0, &self.products[0, 0], self.size)
        for k in range(start, end):
            line = &self.products[k - start, 0]
            if item == sizeof(float):
                for j in range(k):
                    self.factor[self.slot, k, j] += (<float*>line)[j]
            else:
                for j in range(k):
                    self.factor[self.slot, k, j] += (<double*>line)[j]

    cdef void add(self, const Run* run, double log_sum) noexcept nogil:
        # Adds some particles, whose weights sum to exp(log_sum).
        cdef Py_ssize_t k, first, start, end, stop = self.size
        if log_sum == -INFINITY:
            return
        cdef const void* weight = self.weigh(run, log_sum)
        while stop > 0:
            first, end = max(stop - OUTER, 0), stop
            self.pull_back(run, first, stop, self.size, False, &self.zeta_adjoint[0, 0])
            while end > first:
                start = max(end - INNER, first)
                self.pull_back(run, start, end, stop, True, &self.zeta_adjoint[start - first, 0])
                for k in range(end - 1, start - 1, -1):
                    self.reverse(run, weight, k, end, &self.zeta_adjoint[k - first, 0])
                end = start
            if self.with_factor:
                self.add_to_factor(run, first, stop)
            stop = first
