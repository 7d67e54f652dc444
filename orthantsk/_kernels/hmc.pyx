"""Exact Hamiltonian trajectories of a standard normal that reflect off linear walls."""

import numpy as np

from libc.math cimport tan

from .dispatch cimport loops


def travel(const double[:, ::1] walls, const double[:, ::1] gram, const double[:, ::1] offset,
           double[:, ::1] position, double[:, ::1] velocity, const double[::1] duration,
           Py_ssize_t max_bounces, poll):
    """Move each row of `position` for its duration (under pi) within walls @ x + offset >= 0.

    Returns whether each trajectory ended within `max_bounces`. Rejecting the others keeps the
    move reversible, since a trajectory bounces as often backwards as forwards.
    """
    cdef Py_ssize_t p, wall, bounces, work = 0, n_walls = walls.shape[0], d = walls.shape[1]
    cdef double[:, ::1] height = np.asarray(position) @ np.asarray(walls).T
    cdef double[:, ::1] speed = np.asarray(velocity) @ np.asarray(walls).T
    cdef double[::1] scratch = np.empty(n_walls)
    result = np.zeros(position.shape[0], dtype=np.uint8)
    cdef unsigned char[::1] finished = result
    cdef double left, tangent, cosine, sine, kick  # times are held as tangents of their halves
    with nogil:
        for p in range(position.shape[0]):
            left = tan(0.5 * duration[p])
            for bounces in range(max_bounces + 1):
                wall = loops().first_hit(&speed[p, 0], &height[p, 0], &offset[p, 0], &scratch[0],
                                         &tangent, n_walls)
                finished[p] = not tangent < left
                if finished[p]:
                    wall, tangent = 0, left
                cosine = (1.0 - tangent * tangent) / (1.0 + tangent * tangent)
                sine = 2.0 * tangent / (1.0 + tangent * tangent)
                kick = -2.0 * (speed[p, wall] * cosine - height[p, wall] * sine) / gram[wall, wall]
                loops().rotate(cosine, sine, kick, &walls[wall, 0], &position[p, 0],
                               &velocity[p, 0], d)
                if finished[p]:
                    break
                loops().rotate(cosine, sine, kick, &gram[wall, 0], &height[p, 0], &speed[p, 0],
                               n_walls)
                left = (left - tangent) / (1.0 + left * tangent)
                work += n_walls + d + 64
                if work > 1 << 24:
                    work = 0
                    with gil:
                        poll()
    return result.view(bool)
