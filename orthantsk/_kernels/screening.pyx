"""Whether matrices are covariances."""

import numpy as np

from libc.math cimport fabs, sqrt

from .dense cimport cholesky


def is_positive_definite(const double[:, :, ::1] matrices, double jitter):
    """Whether each matrix is positive definite once `jitter` is added to its diagonal."""
    cdef Py_ssize_t row, i, j, m = matrices.shape[1]
    cdef double[:, ::1] work = np.empty((m, m))
    result = np.empty(matrices.shape[0], dtype=np.uint8)
    cdef unsigned char[::1] out = result
    with nogil:
        for row in range(matrices.shape[0]):
            for i in range(m):
                for j in range(i + 1):
                    work[i, j] = matrices[row, i, j]
                work[i, i] += jitter
            out[row] = cholesky(&work[0, 0], m)
    return result.view(bool)


def screen(const double[:, :, ::1] matrices, double asymmetry, double jitter):
    """The matrices made symmetric, and which of them are covariances as they stand.

    In units of the variances, mirrored entries may differ by `asymmetry`, and the diagonal gains
    `jitter`. Beside a variance that is not positive, all must be 0.
    """
    cdef Py_ssize_t row, i, j, m = matrices.shape[1]
    result, verdicts = np.empty((matrices.shape[0], m, m)), np.empty(len(matrices), dtype=np.uint8)
    cdef double[:, :, ::1] out = result
    cdef unsigned char[::1] valid = verdicts
    cdef double[:, ::1] work = np.empty((m + 1, m))
    cdef double* inverse = &work[m, 0]
    cdef double entry, mirror
    with nogil:
        for row in range(matrices.shape[0]):
            valid[row] = True
            for i in range(m):
                inverse[i] = 1.0 / sqrt(matrices[row, i, i]) if matrices[row, i, i] > 0.0 else 0.0
                for j in range(i + 1):
                    entry, mirror = matrices[row, i, j], matrices[row, j, i]
                    if inverse[i] == 0.0 or inverse[j] == 0.0:
                        valid[row] &= entry == 0.0 and mirror == 0.0
                    if entry != mirror:
                        if fabs((entry - mirror) * inverse[i] * inverse[j]) > asymmetry:
                            valid[row] = False
                        entry = 0.5 * entry + 0.5 * mirror
                    out[row, i, j] = out[row, j, i] = entry
                    work[i, j] = entry * inverse[i] * inverse[j]
                work[i, i] += jitter
            valid[row] = valid[row] and cholesky(&work[0, 0], m)
    return result, verdicts.view(bool)
