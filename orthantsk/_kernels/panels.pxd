cdef enum:
    N_NODES = 49
    MAX_PANELS = 512


cdef struct Answer:
    double log_value
    double error  # relative


cdef struct Rules:
    double node[N_NODES]
    double weight[N_NODES]
    double disagreement[N_NODES]  # the weights of the difference between the two rules


cdef const Rules* rules() noexcept nogil


cdef class Integrand:
    cdef double top, total, error, highest, highest_at
    cdef double[MAX_PANELS][2] panels
    cdef Py_ssize_t n_panels

    cdef void evaluate(self, const double* s, double* out, Py_ssize_t n) noexcept nogil
    cdef double at(self, double s) noexcept nogil
    cdef void begin(self, double top) noexcept nogil
    cdef void add(self, double left, double right, double scale, int depth) noexcept nogil
    cdef Answer answer(self) noexcept nogil
    cdef double find_end(self, double* peak, double limit, double reach) noexcept nogil
    cdef Answer log_concave(self, double left, double right, double start,
                            double reach) noexcept nogil
