"""Gibbs sweeps that keep each wall's slack, so that a sweep costs one visit to each slope."""

import numpy as np

from libc.math cimport fabs
from libc.stdint cimport int32_t, uint64_t
from libc.string cimport memcpy

from .dispatch cimport GIBBS_LANES, Column, derive, loops


cdef class Sweeper:
    """Targets exp(-|z|^2 / 2 + sum of tau slack^2 / 2 + (linear[0] + linear[1] r) z), where every
    slack is positive and changes with z by `slopes` (walls, coordinates)."""

    cdef int32_t[::1] wall
    cdef double[::1] slope, reach, pull, precision
    cdef Py_ssize_t[:, ::1] bounds
    cdef const double[:, ::1] linear

    def __init__(self, const double[:, ::1] slopes, const double[::1] tau,
                 const double[:, ::1] linear):
        cdef Py_ssize_t i, j, side, at = 0, n_walls = slopes.shape[0], size = slopes.shape[1]
        cdef double value
        self.wall = np.empty(n_walls * size + 1, dtype=np.int32)
        self.slope, self.reach, self.pull = np.empty((3, n_walls * size + 1))
        self.precision, self.linear = np.ones(size), linear
        self.bounds = np.empty((size, 3), dtype=np.intp)
        with nogil:
            for j in range(size):
                self.bounds[j, 0] = at
                for side in range(2):
                    for i in range(n_walls):
                        value = slopes[i, j]
                        # A smaller slope cannot change a slack by more than rounding does.
                        if fabs(value) > 1e-17 and (value < 0.0) == side:
                            self.wall[at], self.slope[at] = i, value
                            self.reach[at], self.pull[at] = -1.0 / value, tau[i] * value
                            self.precision[j] -= tau[i] * value * value
                            at += 1
                    self.bounds[j, 1 + side] = at

    def sweep(self, double[:, ::1] z, double[:, ::1] slack, const double[::1] scale, uint64_t key,
              poll):
        """Update every coordinate of every particle once, and the slack with it."""
        cdef Py_ssize_t n = scale.shape[0], n_walls = slack.shape[0], size = z.shape[0]
        cdef Py_ssize_t first = 0, lanes, i, j, start, work = 0
        cdef double[:, ::1] local = aligned_lanes(n_walls + 1)
        cdef double[GIBBS_LANES] r, uniform, value
        cdef Column column
        with nogil:
            while first < n:
                lanes = min(GIBBS_LANES, n - first)
                load(&scale[first], r, lanes)
                for i in range(n_walls):
                    load(&slack[i, first], &local[i, 0], lanes)
                for j in range(size):
                    start = self.bounds[j, 0]
                    column.wall, column.slope = &self.wall[start], &self.slope[start]
                    column.reach, column.pull = &self.reach[start], &self.pull[start]
                    column.n_below = self.bounds[j, 1] - start
                    column.n_walls = self.bounds[j, 2] - start
                    column.precision = self.precision[j]
                    column.linear[0], column.linear[1] = self.linear[0, j], self.linear[1, j]
                    loops().doubles.random_points(derive(key, j), first, uniform, GIBBS_LANES)
                    load(&z[j, first], value, lanes)
                    loops().gibbs_update(&column, r, uniform, value, &local[0, 0])
                    memcpy(&z[j, first], value, lanes * sizeof(double))
                    work += column.n_walls + 32
                for i in range(n_walls):
                    memcpy(&slack[i, first], &local[i, 0], lanes * sizeof(double))
                first += lanes
                if work > 1 << 20:
                    work = 0
                    with gil:
                        poll()


cdef inline void load(const double* source, double* out, Py_ssize_t lanes) noexcept nogil:
    # Spare lanes repeat the last particle.
    cdef Py_ssize_t i
    memcpy(out, source, lanes * sizeof(double))
    for i in range(lanes, GIBBS_LANES):
        out[i] = source[lanes - 1]


cdef aligned_lanes(Py_ssize_t n_rows):
    flat = np.empty(n_rows * GIBBS_LANES + 8)
    skip = -flat.ctypes.data % 64 // 8
    return flat[skip : skip + n_rows * GIBBS_LANES].reshape(n_rows, GIBBS_LANES)
