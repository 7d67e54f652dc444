"""Integrals over the scale, for any law."""

from __future__ import annotations

import numpy as np

from orthantsk._engine.model.laws.interface import LogValue, Noise, Rule
from orthantsk._engine.model.laws.knots import with_landmarks
from orthantsk._typing import Array

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
_TOLERANCE = 1e-12  # a panel's error, relative to the whole integral: 1e-10 is promised
# Or this share of the integrand's own error, if that is larger: halving cannot smooth noise away.
_SHARE_OF_NOISE = 0.02
_MAX_DEPTH = 40  # halvings, which leave a panel as narrow as the rounding
# For each problem, so that the loop ends even if the integrand is all rounding noise.
_MAX_PANELS = 200


def adaptive_rule(
    integrand: LogValue, noise: Noise, knots: Array, values: Array, landmarks: Array
) -> Rule:
    """An adaptive Gauss-Legendre rule for the integrals of exp(integrand(rows, t)).

    `knots` and `values` are those of `knots.bracket`, with a row for each integral.
    """
    n, everything = len(knots), np.arange(len(knots))
    peak = np.take_along_axis(knots, values.argmax(axis=1)[:, None], axis=1)
    top = integrand(everything, peak)[:, 0]

    def panels(rows: Array, left: Array, right: Array) -> tuple[Array, Array]:
        """Each panel's nodes, and their terms divided by exp(top)."""
        half = (right - left)[:, None] / 2
        t = left[:, None] + half * (_NODES + 1)
        return t, np.exp(np.minimum(integrand(rows, t) - top[rows, None], 300)) * _WEIGHTS * half

    edges = with_landmarks(np.linspace(knots[:, 0], knots[:, -1], 5, axis=1), landmarks)
    rows, cells = np.nonzero(np.diff(edges) > 0)
    left, right = edges[rows, cells], edges[rows, cells + 1]
    whole = panels(rows, left, right)[1].sum(axis=1)
    rough_total, tolerance = np.bincount(rows, whole, n), _TOLERANCE + 1e-15 * np.abs(top)
    error, kept, most_panels = np.zeros(n), [], _MAX_PANELS + len(landmarks)
    for depth in range(_MAX_DEPTH + 1):
        middle = (left + right) / 2
        rows, left, right = np.tile(rows, 2), np.r_[left, middle], np.r_[middle, right]
        t, terms = panels(rows, left, right)
        halves = terms.sum(axis=1)
        change = np.tile(np.abs(halves.reshape(2, -1).sum(axis=0) - whole), 2)
        allowed = rough_total * np.fmax(tolerance, _SHARE_OF_NOISE * noise())
        going = (change > allowed[rows]) & (np.bincount(rows)[rows] < 2 * most_panels)
        going &= depth < _MAX_DEPTH
        kept.append((rows[~going].repeat(len(_NODES)), t[~going].ravel(), terms[~going].ravel()))
        error += np.bincount(rows, change * ~going, n) / 2
        if not going.any():
            break
        rows, left, right, whole = rows[going], left[going], right[going], halves[going]
    rows, t, terms = map(np.concatenate, zip(*kept))
    total = np.bincount(rows, terms, n)
    found = (top > -1e300) & (total > 0)
    log_term = np.where(found[rows], top[rows] + np.log(terms), -np.inf)
    return Rule(rows=rows, t=t, log_term=log_term, error=np.where(found, error / total, 0))
