"""The log density of the observed values, and the error that conditioning on them brings."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from orthantsk._engine.results.answers import Answers, Verdict
from orthantsk._engine.settings import Settings
from orthantsk._engine.stacks import replace
from orthantsk._input.conditioning import scale
from orthantsk._input.conditioning.interface import EPSILON, Rounding
from orthantsk._typing import Array
from orthantsk.estimators._censored.parts import Part

_DOUBTFUL = 0.01  # in a log likelihood: more rounding than this deserves a warning
_INEVITABLE = 1e-9  # but not if it is within this share of the value
_REACH = 5.0  # a limit within this many deviations of the mean is within reach
_ONLY_A_DENSITY = "Every coordinate is observed, so this is a density."


@dataclass(frozen=True)
class Densities:
    """Arrays with a row for each problem."""

    value: Array
    error: Array
    """Of the density, and of the conditional probability through the law that it was given."""
    n_observed: Array

    @classmethod
    def none(cls, n: int) -> Densities:
        return cls(np.zeros(n), np.zeros(n), np.zeros(n, dtype=np.intp))

    def doubtful(self, answers: Answers) -> Array:
        size = np.abs(self.value) + np.abs(answers.log_prob)
        return (self.error > np.maximum(_DOUBTFUL, _INEVITABLE * size)) | np.isinf(self.error)

    def times(self, answers: Answers) -> Answers:
        """The likelihoods, from the conditional probabilities."""
        verdict = np.maximum(answers.verdict, Verdict.UNRESOLVED * self.doubtful(answers))
        bound = np.where(answers.log_bound < np.inf, answers.log_bound + self.value, np.inf)
        return replace(
            answers,
            log_prob=answers.log_prob + self.value,
            std_error=answers.std_error + self.error,
            repeats=answers.repeats + self.value[:, None],
            log_bound=bound + self.error,
            verdict=verdict,
        )

    def warn_if_doubtful(self, answers: Answers) -> None:
        if not (doubtful := self.doubtful(answers)).any():
            return
        row = int(np.where(doubtful, self.error, 0).argmax())
        subject = "The likelihood is unreliable"
        if len(doubtful) > 1:
            subject = (
                f"{doubtful.sum()} of {len(doubtful)} likelihoods are unreliable. At position {row}"
            )
        warnings.warn(
            f"{subject}: the observed values nearly determine one another, or a censored one, so "
            f"rounding may move it by {self.error[row]:.2g}. Add a nugget, or a small multiple of "
            "the identity to cov.",
            ConvergenceWarning,
            stacklevel=4,
        )


def nothing_left(n: int, settings: Settings) -> Answers:
    """The conditional probabilities of problems that are wholly observed."""
    answers = Answers.exact(np.zeros(n), np.zeros(n), settings.n_repeats)
    return answers.labelled("trivial", _ONLY_A_DENSITY)


def _in_probability(part: Part, rounding: Rounding, log_prob: Array) -> Array:
    """(n,): how far the rounding of the conditional law may move its log probability.

    The law within the box is at a divergence of -log P from the whole. That bounds how far its mean
    and covariance are from the whole's, in deviations, and those gaps are the derivatives.
    """
    lower, upper, mean = part.limits
    factor, limited = part.factor[:, None], np.isfinite(lower) | np.isfinite(upper)
    moved = rounding.shift / factor + EPSILON * np.abs(mean)
    varies, is_scaled = limited & (rounding.sd > 0), part.factor != 1
    drift = np.hypot.reduce(np.where(varies, moved / rounding.sd, 0), axis=1)
    stretch = np.hypot.reduce(np.where(varies, rounding.variance / rounding.sd**2, 0), axis=1)
    stretch += np.where(is_scaled, rounding.distance * np.sqrt(varies.sum(axis=1)), 0)
    depth = np.where(log_prob > -np.inf, np.maximum(-log_prob, 0), 0)
    error = drift * np.sqrt(2 * depth) + stretch * (np.sqrt(depth) + depth)

    # Dividing by the factor rounds the ends of a narrow interval.
    narrowness = np.where(upper - lower < np.inf, np.abs(lower) / (upper - lower), 0)
    error += np.where(is_scaled, 2 * EPSILON * np.nan_to_num(narrowness).sum(axis=1), 0)
    # A coordinate that the observed ones determine may be on either side of a limit beside it.
    nearest = np.minimum(np.abs(lower - mean), np.abs(upper - mean))
    undecided = ~varies & (nearest < _REACH * np.sqrt(rounding.variance) + moved)
    return np.where(undecided.any(axis=1), np.inf, error)


def densities_of(part: Part, log_prob: Array) -> Densities:
    """`log_prob` (n,) is that of the part's conditional problems."""
    rows, given = part.rows, part.given
    if given is None:
        return Densities.none(len(rows))
    lower, upper, _ = part.limits
    rounding = given.rounding(np.isfinite(lower) | np.isfinite(upper))
    kernel = scale.log_kernel(given.radius, rows.k, rows.dfs)
    error = kernel.error + rounding.log_volume
    error += rounding.distance * (given.radius / part.factor) ** 2 / 2
    if lower.size:
        error += _in_probability(part, rounding, log_prob)
    value = kernel.value - given.log_volume
    error = np.where(value > -np.inf, np.nan_to_num(error, nan=np.inf, posinf=np.inf), 0)
    return Densities(value, error, np.full(len(rows), rows.k))
