"""One box of `all_faces.pyx`: its walls, and its chance and derivatives from its faces' values."""

from libc.math cimport exp, expm1, fabs, log, log1p

from .dispatch cimport MOST_PATH_NODES, loops
from .interval cimport larger, smaller

cdef double REMOTE = 36.0  # deviations: a wall further out cuts off less than 1e-283
cdef double TINY = 1e-240  # a smaller chance is too near the floor of the faces' densities
cdef double EDGE_SHARE = 0.1  # of the edges' errors in the box's; set on random problems
cdef double SERIES_FACTOR = 200.0  # set on random, nearly singular problems
cdef double ROUNDING = 1e-15  # of a limit, a correlation, or a sum of a few terms


cdef void place_walls(FacedBox* box, const double* low, const double* high, const double* width,
                      int size) noexcept nogil:
    cdef double[MOST_FACED] log_mass
    cdef PathBox* walls = &box.walls
    cdef int a, side
    cdef double limit
    loops().truncate(low, high, width, NULL, log_mass, NULL, size)
    loops().exponentials(log_mass, walls.mass, size)
    box.log_start = box.log_least = 0.0
    for a in range(size):
        box.n_walls[a] = 0
        for side in range(2):
            limit = high[a] if side else low[a]
            walls.wall[a][box.n_walls[a]], walls.side[a][box.n_walls[a]] = limit, 2 * side - 1
            box.n_walls[a] += fabs(limit) < REMOTE
        # So that the two rules differ by as much as the rounding of the masses can matter.
        walls.coarse_mass[a] = walls.mass[a] * (1.0 + ROUNDING * 0.25 * (1.0 - log_mass[a]))
        box.log_start += log_mass[a]
        box.log_least = smaller(box.log_least, log_mass[a])


cdef inline Py_ssize_t offset(const Path* path, int a, int w) noexcept nogil:
    # From a face's values to those of the face that also holds coordinate a on its wall w.
    return (w + 1) * path.stride[a]


cdef void read(const Path* path, const double* values, Reading* reading) noexcept nogil:
    cdef int a, b, w, v
    cdef double total
    reading.gain = values[0]
    for a in range(path.size):
        for w in range(path.n_walls[a]):
            reading.faces[a][w] = values[offset(path, a, w)]
        for b in range(a):
            total = 0.0
            for w in range(path.n_walls[a]):
                for v in range(path.n_walls[b]):
                    total += values[offset(path, a, w) + offset(path, b, v)]
            reading.edges[a][b] = total


cdef void compare(FacedBox* box, const Path* path, const Rules* rules,
                  const double* values) noexcept nogil:
    # The two gains could agree by chance, so the edges that make them up count too.
    cdef Py_ssize_t k, n = rules.n
    cdef int a, b, w, v
    cdef const double* edge
    cdef double rho, total, terms = 0.0, gaps = 0.0
    cdef double[MOST_PATH_NODES] weights
    for k in range(rules.n_coarse, n, 2):  # every other node will do for a size
        weights[k] = 2.0 * rules.integral[k * n + n - 1] * path.speed[k]
    for a in range(path.size):
        for b in range(a):
            rho, total = fabs(path.corr[a][b]), 0.0
            gaps += rho * fabs(box.fine.edges[a][b] - box.coarse.edges[a][b])
            for w in range(path.n_walls[a]):
                for v in range(path.n_walls[b]):
                    edge = values + offset(path, a, w) + offset(path, b, v)
                    for k in range(rules.n_coarse, n, 2):
                        total += weights[k] * fabs(edge[k])
            terms += rho * total
    box.terms, box.gap = terms, 2.0 * fabs(box.fine.gain - box.coarse.gain) + EDGE_SHARE * gaps


cdef double unresolved(const Rules* rules, const double* values, double terms) noexcept nogil:
    # The error that the last terms of the gain's Legendre series suggest. It is a floor for the gap,
    # which is tiny by chance in a few of the boxes that neither rule resolves.
    cdef Py_ssize_t k, n_fine = rules.n - rules.n_coarse
    cdef double last = 0.0, before = 0.0
    for k in range(n_fine):
        before += rules.last_terms[k] * values[rules.n_coarse + k]
        last += rules.last_terms[n_fine + k] * values[rules.n_coarse + k]
    cdef double share = smaller((fabs(before) + fabs(last)) / (terms + 1e-300), 1.0)
    return SERIES_FACTOR * terms * share * share


cdef double rounding(const FacedBox* box, const Path* path, double start) noexcept nogil:
    # That of the last sum, and the effect of that in the limits and the correlations.
    cdef int a, b, w
    cdef double total = start + box.terms
    total *= path.size - log(smaller(total + TINY, 1.0))
    for a in range(path.size):
        for w in range(path.n_walls[a]):
            total += fabs(box.fine.faces[a][w] * box.walls.wall[a][w])
        for b in range(a):
            total += fabs(box.fine.edges[a][b])
    return ROUNDING * total


cdef void take_readings(FacedBox* box, const Path* path, const Rules* rules,
                        const double* values) noexcept nogil:
    read(path, values + rules.n_coarse - 1, &box.coarse)
    read(path, values + rules.n - 1, &box.fine)
    compare(box, path, rules, values)
    box.gap = larger(box.gap, unresolved(rules, values, box.terms))
    cdef double start = exp(box.log_start)
    box.value = start + box.fine.gain
    box.is_large = box.value > 0.5
    if box.is_large:
        start = -expm1(box.log_start)
        box.value = start - box.fine.gain
    box.rounding = rounding(box, path, start)


cdef Answer log_chance(const FacedBox* box, bint complement) noexcept nogil:
    # Where the value has no digits, an upper bound takes its place, with an error of 1. A mixture
    # can do with that at a scale that hardly counts.
    cdef double value = box.value, error = box.gap + box.rounding
    cdef bint is_wanted = box.is_large == complement
    if not is_wanted and fabs(value) + error < 0.75:
        return Answer(log1p(-larger(value, 0.0)), error / (1.0 - value - error))
    if is_wanted and larger(2.0 * error, TINY) < value < 0.75:
        return Answer(log(value), error / (value - error))
    cdef double bound = log(smaller(-box.log_start, 1.0)) if complement else box.log_least
    if is_wanted and fabs(value) + error < 1.0:
        bound = smaller(bound, log(fabs(value) + error + TINY))
    return Answer(larger(bound, -1e300), 1.0)


cdef void add_derivatives(const FacedBox* box, const Path* path, const int* members,
                          double log_weight, double error, double* table, double* errors,
                          Py_ssize_t size) noexcept nogil:
    # Adds the weighted derivatives of the chance, which has a relative `error`, to a table of `size`
    # columns. The formulas are those of `methods/walls.py`.
    cdef int a, b, w
    cdef Py_ssize_t i, line, diagonal, pair
    cdef double term, slack, wall, shared = 0.0, weight = exp(smaller(log_weight, -log(TINY)))
    for a in range(path.size):
        for w in range(path.n_walls[a]):
            shared = larger(shared, fabs(box.fine.faces[a][w] - box.coarse.faces[a][w]))
        for b in range(a):
            shared = larger(shared, fabs(box.fine.edges[a][b] - box.coarse.edges[a][b]))
    shared = weight * (shared + ROUNDING * path.size * box.terms)
    for a in range(path.size):
        i = members[a]
        diagonal = (COV + i) * size + i
        for w in range(path.n_walls[a]):
            term, wall = weight * box.fine.faces[a][w], box.walls.wall[a][w]
            slack = shared + error * fabs(term)
            line = UPPER if box.walls.side[a][w] > 0 else LOWER
            table[line * size + i] += box.scale * term
            table[SHIFT * size + i] += box.scale * term
            table[diagonal] -= 0.5 * wall * term
            errors[line * size + i] += box.scale * slack
            errors[SHIFT * size + i] += box.scale * slack
            errors[diagonal] += 0.5 * fabs(wall) * slack
        for b in range(path.size):
            if b != a:
                pair = (COV + i) * size + members[b]
                term = 0.5 * weight * box.fine.edges[max(a, b)][min(a, b)]
                slack = shared + error * fabs(term)
                table[pair] += term
                table[diagonal] -= path.corr[a][b] * term
                errors[pair] += slack
                errors[diagonal] += fabs(path.corr[a][b]) * slack
