cdef enum:
    N_RULES = 7

cdef struct Rules:
    # A coarse rule and then a fine one, side by side.
    int n, n_coarse
    const double* nodes
    const double* integral  # row j has node j's weights in the integrals up to each node


cdef const Rules* radau_rules(int number) noexcept nogil
