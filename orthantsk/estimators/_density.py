"""The log density of a truncated law, before it is divided by the probability."""

import math
from typing import Any

import numpy as np
from scipy.linalg import eigh
from scipy.special import betaln, gammaln

from .._engine.box import PINNED_WIDTH
from .._engine.gaussians import Banded
from .._engine.mixing import to_scale
from .._engine.quadrature import average_over_scale
from .._typing import Array, Poll
from ..problem import OrthantProblem
from ._standardise import Standardised, law_of

_ROUNDING = 1e-8


def _quadratic_form(
    problem: OrthantProblem, standard: Standardised, centred: Array
) -> tuple[Array, float, int]:
    """Squared distances (infinite off the support), half the log determinant, and the rank."""
    if isinstance(gaussian := standard.box.gaussian, Banded):
        noise = gaussian.innovations() @ (centred / standard.unit).T
        return np.square(noise).sum(axis=0), np.log(standard.unit).sum(), problem.dim
    assert problem.cov is not None
    sd = np.sqrt(np.diag(problem.cov))
    divisor = np.where(sd > 0, sd, 1)
    values, vectors = eigh(problem.cov / divisor / divisor[:, None])
    kept = values > 1e-14 * problem.dim
    rotated = centred / divisor @ vectors
    distance = (rotated[:, kept] ** 2 / values[kept]).sum(axis=1)
    distance[np.abs(rotated[:, ~kept]).sum(axis=1) > 1e-6 * (1 + np.sqrt(distance))] = np.inf
    # The volume of the support's own coordinates, which is the product of sd if it is everything.
    volume = np.log(divisor).sum()
    if not kept.all():
        volume = np.log(np.abs(np.diag(np.linalg.qr(vectors[:, kept] * sd[:, None], "r")))).sum()
    return distance, volume + np.log(values[kept]).sum() / 2, int(kept.sum())


def _inside(problem: OrthantProblem, x: Array) -> Any:
    if problem.constraints is None:
        return ((problem.lower <= x) & (x <= problem.upper)).all(axis=1)
    values, slack = x @ problem.constraints.T, _ROUNDING * np.abs(x) @ np.abs(problem.constraints.T)
    return ((problem.lower <= values + slack) & (values - slack <= problem.upper)).all(axis=1)


def log_density(problem: OrthantProblem, standard: Standardised, x: Array, poll: Poll) -> Array:
    """At the rows of x. Equal limits count as intervals of the width that the box gives them."""
    finite = np.isfinite(x)
    x = np.where(finite, x, 0)
    distance, log_volume, rank = _quadratic_form(problem, standard, x - problem.mean)
    inside = finite.all(axis=1) & _inside(problem, x) & (distance < np.inf)
    distance, law = np.where(inside, distance, 0), law_of(problem)
    if law is None:
        kernel = -distance / 2
    elif law.df is not None:
        half = law.df / 2
        constant = gammaln(rank / 2) - betaln(half, rank / 2) if rank else 0.0
        kernel = (
            constant - rank / 2 * math.log(half) - (half + rank / 2) * np.log1p(distance / law.df)
        )
    else:
        with np.errstate(all="ignore"):
            kernel = average_over_scale(
                law,
                lambda rows, t: rank * t - distance[rows, None] * to_scale(t) ** 2 / 2,
                len(x),
                poll,
            )[0]
    widths = np.log(PINNED_WIDTH * standard.unit[standard.pinned]).sum()
    return np.where(
        inside, kernel - log_volume - rank * math.log(2 * math.pi) / 2 + widths, -np.inf
    )
