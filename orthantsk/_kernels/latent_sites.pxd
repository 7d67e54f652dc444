cdef struct Event:
    # lower < loadings u + e < upper, as one row of `LatentBoxes`.
    const double* loadings
    const double* cov
    const double* lower
    const double* upper
    const double* width
    Py_ssize_t n_blocks


cdef class LatentPosterior:
    cdef Event event
    cdef Py_ssize_t m, q, n_sweeps
    cdef double* memory
    # For each coordinate: its site exp(nu w - tau w^2 / 2), and its posterior under all the sites.
    cdef double* tau
    cdef double* nu
    cdef double* fitted_mean
    cdef double* fitted_sd
    # For each block: (I + tau cov)^-1, and its sites as they act on loadings u.
    cdef double* through
    cdef double* precision
    cdef double* pull
    # The latents are mean + root' z for standard z, where `root` is lower triangular.
    cdef double* mean
    cdef double* root
    cdef double* scratch

    cdef void start(self, Event event) noexcept nogil
    cdef bint sweep(self) noexcept nogil
    cdef bint fit_latents(self) noexcept nogil
    cdef bint fit_coordinates(self) noexcept nogil
    cdef void move_sites(self) noexcept nogil
