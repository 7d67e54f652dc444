from .dispatch cimport Path

cdef enum:
    N_RULES = 7

cdef struct Rules:
    # A coarse rule and then a fine one, side by side.
    int n, n_coarse
    const double* nodes
    const double* integral  # row j has node j's weights in the integrals up to each node
    const double* last_terms  # two rows: from the fine nodes' values to the end of their series

cdef struct Spectrum:
    double above, below  # bounds on how far the eigenvalues of R lie from 1
    double length  # the log of the condition number that those bounds give


cdef const Rules* radau_rules(int number) noexcept nogil
cdef Spectrum bound_spectrum(const Path* path) noexcept nogil
cdef int rules_for(double length, double error) noexcept nogil
cdef void place_nodes(const Rules* rules, Spectrum spectrum, double* t,
                      double* speed) noexcept nogil
