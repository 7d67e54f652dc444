"""Inversion of densities whose logarithm is piecewise linear."""

import numpy as np

from libc.math cimport exp, expm1, fabs, log, log1p


def invert_tables(const double[:, ::1] knots, const double[:, ::1] log_density,
                  const double[:, ::1] uniforms):
    """Quantiles, their positions among the knots, and the normalised log density there.

    Each row's log density lies in [-600, 0].
    """
    cdef Py_ssize_t row, i, cell, half, size, n_cells = knots.shape[1] - 1
    result = np.empty((3, uniforms.shape[0], uniforms.shape[1]))
    cdef double[:, :, ::1] out = result
    cdef double[::1] below = np.zeros(n_cells + 1), rise = np.empty(n_cells)
    cdef double[::1] growth = np.empty(n_cells)
    cdef double log_total, goal, share
    with nogil:
        for row in range(knots.shape[0]):
            for cell in range(n_cells):
                rise[cell] = log_density[row, cell + 1] - log_density[row, cell]
                if fabs(rise[cell]) < 1e-200:
                    rise[cell] = 1e-200
                growth[cell] = expm1(rise[cell])
                below[cell + 1] = below[cell] + (
                    (knots[row, cell + 1] - knots[row, cell]) * exp(log_density[row, cell])
                    * (growth[cell] / rise[cell]))
            log_total = log(below[n_cells])
            for i in range(uniforms.shape[1]):
                goal = uniforms[row, i] * below[n_cells]
                cell, size = 0, n_cells
                while size > 1:
                    half = size // 2
                    cell += half if below[cell + half] < goal else 0
                    size -= half
                share = (goal - below[cell]) / (below[cell + 1] - below[cell])
                share = min(log1p(share * growth[cell]) / rise[cell], 1.0)
                out[0, row, i] = knots[row, cell] + share * (knots[row, cell + 1] - knots[row, cell])
                out[1, row, i] = cell + share
                out[2, row, i] = log_density[row, cell] + share * rise[cell] - log_total
    return result
