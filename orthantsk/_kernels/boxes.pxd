cdef bint has_links(const double[:, ::1] corr, double* spare) noexcept nogil
