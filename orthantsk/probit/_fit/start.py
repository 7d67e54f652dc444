"""Starting coefficients, and a check that the data can determine them.

Both come from treating every observed event as an independent probit. That likelihood is concave
and cheap, and has a maximum exactly when the full one has for a fixed covariance.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri
from sklearn.exceptions import ConvergenceWarning

from orthantsk._runtime.caller import warn
from orthantsk._typing import Array
from orthantsk.probit._data.events import NO_UTILITY, contrasts, cuts_of, normal_interval
from orthantsk.probit._data.sample import Sample
from orthantsk.probit._model.design import Design, listed
from orthantsk.probit._model.model import with_constant

_COLLINEAR = 1e-12  # a relative eigenvalue that is little more than rounding
_CONVERGED = 1e-9  # a gain in log-likelihood, for a row of mean weight
_CERTAIN = 1e-6  # a limit with a smaller density than this tells nothing of the coefficients
_SEPARATION_PENALTY = 0.01  # under separation, the penalty on the mean squared margin


class Start(NamedTuple):
    coefficients: Array
    penalty: Array
    """The matrix of the quadratic penalty to fit them under."""
    undetermined: Array
    """Which of them are collinear, or separate the outcomes."""
    information: Array


class _EventRows(NamedTuple):
    """All rows that have the same event. Its limits are its cuts, less X[:, columns] @ weights."""

    rows: Array
    columns: Array
    weights: Array
    """(columns, coefficients involved), in deviations of the event's error."""
    involved: Array
    cuts: tuple[int, int]
    deviation: float


def _rows_by_event(sample: Sample, design: Design, cov: Array) -> Iterator[_EventRows]:
    events = sample.events.reshape(-1, 4)
    shifted = events.T + 3
    codes = np.asarray(np.ravel_multi_index(tuple(shifted), shifted.max(axis=1) + 1))
    order = np.argsort(codes, kind="stable")
    slots = np.vstack([design.slots, np.full(design.slots.shape[1], -1)])
    for same in np.split(order, np.flatnonzero(np.diff(codes[order])) + 1):
        first, second, *cuts = events[same[0]].tolist()
        if first == NO_UTILITY:
            continue
        both, signs = slots[[first, second]], contrasts(events[same[0]], len(cov))
        columns, deviation = np.flatnonzero((both >= 0).any(axis=0)), np.sqrt(signs @ cov @ signs)
        thresholds = [design.n_slopes + cut for cut in cuts if cut >= 0]
        involved = np.append(np.unique(both[both >= 0]), thresholds).astype(int)
        matches = (both[:, columns, None] == involved) / deviation
        rows = same // sample.events.shape[1]
        yield _EventRows(
            rows, columns, matches[0] - matches[1], involved, (cuts[0], cuts[1]), deviation
        )


class _IndependentLikelihood:
    """The likelihood of the events, were they independent."""

    def __init__(self, sample: Sample, design: Design, cov: Array) -> None:
        self.X, self.weights = np.asfortranarray(with_constant(sample.X)), sample.weights
        self.design, self.kinds = design, list(_rows_by_event(sample, design, cov))
        self.typical = self.weights.mean()

    def _limits(self, coefficients: Array) -> Iterator[tuple[_EventRows, Array, list[Array]]]:
        """For each distinct event: its two limits, and the Jacobian of each in the coefficients."""
        cuts = cuts_of(coefficients[self.design.n_slopes :])
        for kind in self.kinds:
            common = -self.X[np.ix_(kind.rows, kind.columns)] @ kind.weights
            shift = common @ coefficients[kind.involved]
            ends = cuts[list(kind.cuts), None] / kind.deviation + shift
            own = [
                common + (kind.involved == self.design.n_slopes + cut) / kind.deviation
                if cut >= 0
                else common
                for cut in kind.cuts
            ]
            yield kind, ends, own

    def __call__(self, coefficients: Array, least: float = 0) -> tuple[float, Array, Array]:
        """The value, gradient and information. The last two leave out densities below `least`."""
        size = len(coefficients)
        value, gradient, information = 0.0, np.zeros(size), np.zeros((size, size))
        for kind, ends, jacobians in self._limits(coefficients):
            weights, (log_mass, *densities) = self.weights[kind.rows], normal_interval(*ends)
            value += weights @ log_mass
            scores, curvature = np.zeros_like(jacobians[0]), 0
            for sign, end, density, jacobian in zip((-1, 1), ends, densities, jacobians):
                if np.isfinite(end[0]):
                    residual = sign * density * (density >= least)
                    scores += residual[:, None] * jacobian
                    curvature += jacobian.T @ (jacobian * (weights * residual * end)[:, None])
            gradient[kind.involved] += weights @ scores
            curvature += scores.T @ (scores * weights[:, None])
            information[np.ix_(kind.involved, kind.involved)] += curvature
        return value, gradient, information

    def gram(self, coefficients: Array, weights: Array, least: float = 0) -> Array:
        """The Gram matrix of the Jacobian of those limits whose density is at least `least`."""
        gram = np.zeros((len(coefficients),) * 2)
        for kind, ends, jacobians in self._limits(coefficients):
            for end, density, jacobian in zip(ends, normal_interval(*ends)[1:], jacobians):
                if np.isfinite(end[0]):
                    counts = density * self.weights[kind.rows] >= least * self.typical
                    products = jacobian.T @ (jacobian * (weights[kind.rows] * counts)[:, None])
                    gram[np.ix_(kind.involved, kind.involved)] += products
        return gram


def _scaled(matrix: Array) -> tuple[Array, Array, Array]:
    """The eigenvalues and vectors of a matrix with its diagonal scaled to 1, and that scale."""
    unit = np.sqrt(np.where(np.diag(matrix) > 0, np.diag(matrix), 1))
    values, vectors = np.linalg.eigh(matrix / unit / unit[:, None])
    return values, vectors, unit[:, None]


def _null_space(matrix: Array) -> tuple[Array, Array]:
    values, vectors, unit = _scaled(matrix)
    return vectors[:, values < _COLLINEAR * len(values)], unit


def _undetermined(
    sample: Sample, gram_of: Callable[[Array], Array], penalty: Array
) -> tuple[Array, Array, Array]:
    """The `_null_space` of a penalised Gram matrix, and that matrix without the penalty.

    In exact arithmetic, the rank is the same for all positive weights. Rounding can lower it:
    outliers swamp the other rows, and robust weights may erase the outliers. So several weights are
    tried, and the highest rank counts.
    """
    found = []
    for quantile in (0.99, 0.5, 1):
        gram = gram_of(sample.robust_weights(quantile)) * 2 / np.pi  # about the information at 0
        found.append((*_null_space(gram + penalty), gram))
        if not found[-1][0].size:
            break
    return min(found, key=lambda one: one[0].size)


def _newton(
    likelihood: _IndependentLikelihood, coefficients: Array, penalty: Array
) -> tuple[Array, Array]:
    """The penalised maximum, and the information there.

    An outlier that is already predicted with certainty has a huge curvature, which can make the
    steps tiny far from the maximum. So where they become small, one is tried without such rows.
    """

    def newton_step(at: Array, least: float = 0) -> tuple[float, Array, float, Array]:
        value, gradient, information = likelihood(at, least)
        value, gradient = value - at @ penalty @ at / 2, gradient - penalty @ at
        if not np.isfinite(value + information.sum()):
            return -np.inf, at, 0, information
        values, vectors, unit = _scaled(information + penalty)
        vectors = vectors[:, values > 1e-14] / unit
        step = vectors @ (gradient @ vectors / values[values > 1e-14])
        return value, step, step @ gradient, information + penalty

    best, step, decrement, information = newton_step(coefficients)
    small = _CONVERGED * likelihood.typical
    for _ in range(100):
        if decrement < small:
            _, step, decrement, _ = newton_step(coefficients, _CERTAIN)
        for length in 0.5 ** np.arange(30 * (decrement >= small)):
            found = newton_step(coefficients + length * step)
            if found[0] > best:
                break
        else:
            break
        coefficients = coefficients + length * step
        best, step, decrement, information = found
    return coefficients, information


def _names(design: Design, chosen: Array) -> str:
    return listed([design.names[k] for k in np.flatnonzero(chosen)])


def starting_point(sample: Sample, design: Design, cov: Array, alpha: float) -> Start:
    """`cov` is that of the utilities of a typical row."""
    penalty = np.diag(alpha * design.penalised.astype(float))
    undetermined = np.zeros(len(penalty), dtype=bool)
    if not len(penalty):
        return Start(np.zeros(0), penalty, undetermined, penalty)
    if not (squares := np.isfinite(sample.weights @ sample.X**2)).all():
        name = design.columns.names[squares.argmin()]
        raise ValueError(f"X has values too large to square in the column {name!r}; rescale it.")
    even = [ndtri(np.arange(1, n + 1) / (n + 1)) for n in design.threshold_counts]
    origin = np.concatenate([np.zeros(design.n_slopes), *even])
    likelihood = _IndependentLikelihood(sample, design, cov)
    null, unit, gram = _undetermined(sample, partial(likelihood.gram, origin), penalty)
    if null.size:
        undetermined |= np.linalg.norm(null, axis=1) > 1e-4
        warn(
            f"The columns behind {_names(design, undetermined)} are collinear, so only some "
            "combinations of these coefficients are determined, and the smallest are reported. "
            "Drop a column, or set alpha > 0."
        )
        penalty = penalty + (null * unit) @ (null * unit).T

    coefficients, information = _newton(likelihood, origin, penalty)
    # Under separation, some direction is left with no event that is still in doubt.
    null = _undetermined(sample, partial(likelihood.gram, coefficients, least=_CERTAIN), penalty)[0]
    if null.size:
        size = np.linalg.norm(null, axis=1)
        warn(
            f"Perfect separation: {_names(design, size > 0.05 * size.max())} can predict some "
            "outcomes without error, so the likelihood has no maximum. A weak penalty keeps them "
            "finite; set alpha > 0 to choose it, or drop the column.",
            ConvergenceWarning,
        )
        undetermined |= size > 0.05 * size.max()
        penalty = penalty + _SEPARATION_PENALTY * gram / sample.weights.sum()
        coefficients, information = _newton(likelihood, origin, penalty)
    return Start(coefficients, penalty, undetermined, information)
