"""Fit the piecewise polynomials of the AVX-512 kernels, and print them as a C header.

python tools/fit_pieces.py > orthantsk/_kernels/c/pieces.h
"""

import numpy as np
from numpy.polynomial import Polynomial, legendre
from scipy import special

N_PIECES = 32  # one permutation picks among this many numbers


def fit_piece(function, low, high, degree):
    """Coefficients, and the largest error. At Gauss's nodes the error averages out over a piece."""
    nodes = low + (high - low) * (legendre.leggauss(degree + 1)[0] + 1) / 2
    fitted, grid = Polynomial.fit(nodes, function(nodes), degree), np.linspace(low, high, 200)
    error = np.abs(fitted(grid) - function(grid)) / np.maximum(np.abs(function(grid)), 1)
    return fitted.convert().coef, error.max()


def emit(name, meaning, function, numbers, span, degree):
    """`function(k, x)` is piece number k, which is stored at position k modulo 32."""
    table, worst = np.zeros((degree + 1, N_PIECES)), 0.0
    for k in numbers:
        table[:, k % N_PIECES], error = fit_piece(lambda x, k=k: function(k, x), *span, degree)
        worst = max(worst, error)
    print(f"\n/* {meaning}. Error {worst:.0e}, relative above 1. */")
    print(f"ALIGNED static const float {name}[][{N_PIECES}] = {{")
    for coefficients in table:
        lines = (", ".join(f"{c:.8e}f" for c in part) for part in coefficients.reshape(-1, 4))
        print("    {" + ",\n     ".join(lines) + "},")
    print("};")


def log_tail(k, x):
    return special.log_ndtr(-(k / 2 + x))


def logarithm(k, x):
    return np.log(1 + k / N_PIECES + x)


def tail_point(k, x):
    return -special.ndtri_exp(-(2.0 ** (k - 127)) * (1.5 + x))


if __name__ == "__main__":
    print("/* Written by tools/fit_pieces.py. A row for each power of x, and a column a piece. */")
    print("#pragma once")
    emit("LOG_TAIL_PIECES", "log P(Z > k / 2 + x)", log_tail, range(-11, 21), (-0.25, 0.25), 5)
    emit("LOG_PIECES", "log(1 + k / 32 + x)", logarithm, range(32), (0, 1 / 32), 3)
    meaning = "The t with log P(Z > t) = -2^(k - 127) (1.5 + x)"
    emit("TAIL_POINT_PIECES", meaning, tail_point, range(102, 134), (-0.5, 0.5), 6)
