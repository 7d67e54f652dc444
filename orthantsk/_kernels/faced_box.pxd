from .dispatch cimport MOST_FACED, Path, PathBox
from .panels cimport Answer
from .path_nodes cimport Rules

cdef enum:  # the rows of a table, as in `results/derivatives.py`
    SHIFT, LOWER, UPPER, COV

cdef struct Reading:
    # At the end of the path.
    double gain  # the chance of the box, less that under independence
    double faces[MOST_FACED][2]
    double edges[MOST_FACED][MOST_FACED]  # the sums over each pair's walls, below the diagonal

cdef struct FacedBox:
    PathBox walls
    int n_walls[MOST_FACED]
    double scale, log_start, log_least  # of the chance under independence, and of the least margin
    Reading coarse, fine
    bint is_large  # then its complement has the digits, and `value` is that
    double value, rounding
    double terms  # the sum of the sizes of the terms in `fine.gain`
    double gap, gap_before  # the errors that the two readings suggest, and those of the last rules


cdef void place_walls(FacedBox* box, const double* low, const double* high, const double* width,
                      int size) noexcept nogil
cdef void take_readings(FacedBox* box, const Path* path, const Rules* rules,
                        const double* values) noexcept nogil
cdef Answer log_chance(const FacedBox* box, bint complement) noexcept nogil
cdef void add_derivatives(const FacedBox* box, const Path* path, const int* members,
                          double log_weight, double error, double* table, double* errors,
                          Py_ssize_t size) noexcept nogil
