from .dispatch cimport PassLoops, Row


cdef struct Run:
    # What a pass keeps of some particles, in its precision. `zeta` and `partial` have a row for
    # each step, `stride` numbers apart, and `factor` is (d, d).
    const PassLoops* precision
    const Row* rows
    const char* factor
    const char* zeta
    char* partial
    const void* scale
    const void* log_weight
    const void* jacobian
    Py_ssize_t n, stride


cdef class Adjoints:
    cdef readonly double[:, :, ::1] factor, mean, beta
    cdef readonly double[:, ::1] upper, tau, moments
    cdef readonly unsigned char[::1] lost_digits
    cdef double[::1] log_total
    cdef double[:, ::1] scratch
    cdef unsigned char[:, ::1] uniform, log_mass, zeta_adjoint, products
    cdef const Py_ssize_t[::1] parts
    cdef Py_ssize_t[::1] n_runs
    cdef Py_ssize_t size, n_parts, slot
    cdef bint with_factor

    cdef make_tape(self, allocate)
    cdef void begin_run(self, Py_ssize_t row) noexcept nogil
    cdef void rescale(self, double kept) noexcept nogil
    cdef const void* weigh(self, const Run* run, double log_sum) noexcept nogil
    cdef void pull_back(self, const Run* run, Py_ssize_t start, Py_ssize_t end, Py_ssize_t stop,
                        bint adds, void* adjoints) noexcept nogil
    cdef void reverse(self, const Run* run, const void* weight, Py_ssize_t k, Py_ssize_t end,
                      void* adjoint) noexcept nogil
    cdef void add_to_factor(self, const Run* run, Py_ssize_t start, Py_ssize_t end) noexcept nogil
    cdef void add(self, const Run* run, double log_sum) noexcept nogil
