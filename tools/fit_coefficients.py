"""Fit the kernels' polynomial and rational approximations, and print them as a C header.

python tools/fit_coefficients.py > orthantsk/_kernels/c/coefficients.h
"""

import mpmath as mp

mp.mp.dps = 80
QUANTILE_SHIFT = 3.5  # keeps the square root's branch point away from the fitted range


def fit_rational(points, n_top, n_bottom):
    """Minimise the relative error by reweighted linear least squares."""
    scale = max(abs(x) for x, _ in points)
    bottom = [mp.mpf(1)]
    for _ in range(12 if n_bottom else 1):
        design, target = [], []
        for x, y in points:
            weight = 1 / (y * mp.polyval(bottom[::-1], x))
            design.append(
                [weight * (x / scale) ** k for k in range(n_top + 1)]
                + [-weight * y * (x / scale) ** k for k in range(1, n_bottom + 1)]
            )
            target.append(weight * y)
        solution = list(mp.lu_solve(mp.matrix(design), mp.matrix(target)))
        top = [c / scale**k for k, c in enumerate(solution[: n_top + 1])]
        bottom = [1] + [c / scale ** (k + 1) for k, c in enumerate(solution[n_top + 1 :])]
    error = max(
        abs(mp.polyval(top[::-1], x) / mp.polyval(bottom[::-1], x) / y - 1) for x, y in points
    )
    return top, bottom, error


def chebyshev(low, high, n=120):
    return [low + (high - low) * (1 - mp.cospi((k + mp.mpf(0.5)) / n)) / 2 for k in range(n)]


def scaled_tail(t):
    return t, mp.ncdf(-t) * mp.exp(t * t / 2)


def scaled_quantile(x):
    tail = mp.ncdf(-x)
    root = mp.sqrt(QUANTILE_SHIFT**2 - mp.log(4 * tail * (1 - tail)))
    return root - QUANTILE_SHIFT, x / (1 - 2 * tail)


def central_quantile(x):
    tail = mp.ncdf(-x)
    return -mp.log(4 * tail * (1 - tail)), x / (1 - 2 * tail)


def emit(name, meaning, points, n_top, n_bottom=0):
    top, bottom, error = fit_rational(points, n_top, n_bottom)
    print(f"\n/* {meaning}. Relative error {float(error):.0e}. */")
    parts = {"_TOP": top, "_BOTTOM": bottom} if n_bottom else {"": top}
    for suffix, values in parts.items():
        print(f"static const double {name}{suffix}[] = {{")
        for start in range(0, len(values), 3):
            print("    " + " ".join(f"{float(c)!r}," for c in values[start : start + 3]))
        print("};")


def emit_singles():
    def single(name, meaning, points, *degrees):
        emit(f"SINGLE_{name}", meaning, points, *degrees)

    halves = chebyshev(-0.5, 0.5)
    single("EXP2", "(2^x - 1) / x, |x| < 1/2", [(x, (2**x - 1) / x) for x in halves], 5)
    near_one = chebyshev(mp.sqrt(0.5) - 1, mp.sqrt(2) - 1)
    single("LOG", "log(1 + x) / x, -0.293 < x < 0.415", [(x, mp.log1p(x) / x) for x in near_one], 8)
    tails = [scaled_tail(mp.expm1(z)) for z in chebyshev(0, mp.log(12.5))]
    single("TAIL", "As TAIL, for t <= 11.5", tails, 4, 5)
    central = [central_quantile(x) for x in chebyshev(0, 4.6)]
    single("CENTRAL", "As CENTRAL", central, 5, 4)
    turn = [(v * v, mp.sinpi(2 * v) / (2 * mp.pi * v)) for v in chebyshev(0, 0.25)]
    single("SINE", "As SINE", turn, 4)


if __name__ == "__main__":
    print("/* Written by tools/fit_coefficients.py. Lowest power first. */")
    print("#pragma once\n")
    print(f"#define QUANTILE_SHIFT {QUANTILE_SHIFT}")
    reduced = chebyshev(-0.3466, 0.3466)
    emit("EXP", "(exp(x) - 1) / x, |x| < log(2) / 2", [(x, mp.expm1(x) / x) for x in reduced], 10)
    emit(
        "ATANH",
        "2 atanh(s) / s as a function of s^2, |s| < 0.1716",
        [(z, 2 * mp.atanh(mp.sqrt(z)) / mp.sqrt(z)) for z in chebyshev(0, 0.02944)],
        7,
    )
    tails = [scaled_tail(mp.expm1(z)) for z in chebyshev(0, mp.log(39))]
    emit("TAIL", "P(Z > t) exp(t^2 / 2), 0 <= t <= 38", tails, 8, 9)
    quantiles = [scaled_quantile(2 * mp.sinh(z)) for z in chebyshev(0, mp.asinh(16))]
    emit(
        "QUANTILE",
        "x / (2p - 1) in sqrt(SHIFT^2 - log(4p(1 - p))) - SHIFT, |x| < 32",
        quantiles,
        16,
        15,
    )
    central = [central_quantile(x) for x in chebyshev(0, 4.6)]
    emit("CENTRAL", "The same in -log(4p(1 - p)), for |x| < 4.6", central, 10, 10)
    turn = [(v * v, mp.sinpi(2 * v) / (2 * mp.pi * v)) for v in chebyshev(0, 0.25)]
    emit("SINE", "sin(2 pi v) / (2 pi v) as a function of v^2, |v| < 1/4", turn, 8)
    emit_singles()
