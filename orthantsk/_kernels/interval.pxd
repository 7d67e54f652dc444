cdef extern from "interval.h" nogil:
    const double LOG_SQRT_2PI
    double larger(double a, double b)
    double smaller(double a, double b)
    double upper_tail(double t)
    void interval_moments(double low, double high, double width, double* mean, double* variance)
