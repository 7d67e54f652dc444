cdef bint has_a_regular_minor(const double[:, ::1] corr) noexcept nogil
