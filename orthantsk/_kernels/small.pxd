from .panels cimport Answer


cdef struct Box:
    double lower[3]
    double upper[3]
    double width[3]
    double rho[3]  # each between the other two coordinates


cdef struct Sum:
    double value, error


cdef double turn(const double* lower, const double* upper, double rho,
                 double[2][2] limit) noexcept nogil
cdef bint is_accepted(Sum found) noexcept nogil
cdef Answer one_box(const Box* box, int size, bint complement)
