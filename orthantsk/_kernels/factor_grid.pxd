from .one_factor cimport Interruptible

cdef enum:
    MOST_FACTORS = 3
    RUN = 48  # nodes at a time: no more than the panel that `GivenFactor` takes


cdef struct Guess:
    # Where a line's nodes start and end, and where the best line is along each later axis.
    double left, right
    double at[MOST_FACTORS]


cdef struct Line:
    Py_ssize_t peak, first_kept, last_kept
    double best, first_height, last_height


cdef class GridSum(Interruptible):
    # At the factors centre + v, a coordinate's noise must lie between low - slopes v and
    # high - slopes v. `slopes` is (n_limited, q).
    cdef double* low
    cdef double* high
    cdef double* span
    cdef double* slopes
    cdef Py_ssize_t n_limited, q
    cdef double[MOST_FACTORS] centre
    cdef double[MOST_FACTORS][MOST_FACTORS] basis  # upper triangular: v = basis index
    cdef double depth  # nodes whose log height is this far below the highest are left out
    cdef double remote  # in deviations of its noise, a limit this far off counts as none
    cdef double n_nodes, most_nodes, summit, log_unit
    cdef double[1 << MOST_FACTORS] cosets

    cdef bint is_over(self) noexcept nogil
    cdef void log_integrand(self, double* v, Py_ssize_t n, double* out,
                            double* heights) noexcept nogil
    cdef void visit(self, const double* v, Py_ssize_t n) noexcept nogil
    cdef void add_nodes(self, Py_ssize_t* index, Py_ssize_t first, Py_ssize_t n,
                        Line* line) noexcept nogil
    cdef double offset(self, const Py_ssize_t* index, Py_ssize_t axis) noexcept nogil
    cdef double add_line(self, Py_ssize_t* index, Guess* guess) noexcept nogil
    cdef double add_slices(self, Py_ssize_t axis, Py_ssize_t* index, Guess* guess) noexcept nogil
    cdef double log_sum(self, double most_nodes, double* spread) noexcept nogil
