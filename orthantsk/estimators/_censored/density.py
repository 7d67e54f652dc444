"""The log density of the observed values, and the error that conditioning on them brings."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import cast

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from orthantsk._engine.results.answers import Answers, Verdict
from orthantsk._engine.settings import Settings
from orthantsk._engine.stacks import replace
from orthantsk._input.conditioning import scale
from orthantsk._input.conditioning.interface import Rounding
from orthantsk._input.conditioning.uncertain import EPSILON
from orthantsk._input.conditioning.vecchia import GivenVecchia
from orthantsk._typing import Array
from orthantsk.estimators._censored.parts import Part

_DOUBTFUL = 0.01  # in a log likelihood: more rounding than this deserves a warning
_INEVITABLE = 1e-9  # but not if it is within this share of the value
_POOR = 0.1  # the same for an approximation
_ONLY_A_DENSITY = "Every coordinate is observed, so this is a density."


@dataclass(frozen=True)
class Densities:
    """Arrays with a row for each problem."""

    value: Array
    error: Array
    """Of the density, and of the conditional probability through the law that it was given."""
    bias: Array
    """What Vecchia's approximation may add to that."""
    n_observed: Array

    @classmethod
    def none(cls, n: int) -> Densities:
        return cls(np.zeros(n), np.zeros(n), np.zeros(n), np.zeros(n, dtype=np.intp))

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
            std_error=answers.std_error + self.error + self.bias,
            repeats=answers.repeats + self.value[:, None],
            log_bound=bound + self.error + self.bias,
            verdict=verdict,
        )

    def warn_if_doubtful(self, answers: Answers) -> None:
        if (self.bias > np.maximum(_POOR, answers.std_error)).any():
            warnings.warn(
                f"Vecchia's approximation may move log_prob by {self.bias.max():.2g}, which its "
                "standard error includes. Raise n_neighbors in from_kernel to lessen that.",
                stacklevel=4,
            )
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


def _in_probability(part: Part, rounding: Rounding, log_prob: Array, is_rescaled: bool) -> Array:
    """(n,): how far the rounding of the conditional law may move its log probability.

    The law within the box is at a divergence of -log P from the whole. That bounds how far its mean
    and covariance are from the whole's, in deviations, and those gaps are the derivatives.
    """
    lower, upper, _ = part.scaled
    width = upper - lower
    # A Student's factor has the error of the distance. A change of units rounds narrow intervals.
    is_student = np.isfinite(part.rows.dfs)
    stretch = rounding.stretch + is_student * rounding.distance * np.sqrt(lower.shape[1])
    narrowness = np.where(width < np.inf, np.abs(lower) / width, 0).sum(axis=1)
    depth = np.where(log_prob > -np.inf, np.maximum(-log_prob, 0), 0)
    error = rounding.drift / part.factor * np.sqrt(2 * depth) + stretch * (np.sqrt(depth) + depth)
    error += (is_student | is_rescaled) * 2 * EPSILON * narrowness
    return np.where(rounding.drift < np.inf, error, np.inf)


def densities_of(part: Part, log_prob: Array, is_rescaled: bool = False) -> Densities:
    """`log_prob` (n,) is that of the conditional problems, in other units if `is_rescaled`."""
    rows, given = part.rows, part.given
    rounding = given.rounding(*part.limits)
    kernel = scale.log_kernel(given.radius, rows.k, rows.dfs)
    error = kernel.error + rounding.log_volume
    error += rounding.distance * (given.radius / part.factor) ** 2 / 2
    if part.has_others:
        error += _in_probability(part, rounding, log_prob, is_rescaled)
    value = kernel.value - given.log_volume
    error = np.where(value > -np.inf, np.nan_to_num(error, nan=np.inf, posinf=np.inf), 0)
    return Densities(value, error, np.zeros(len(rows)), np.full(len(rows), rows.k))


def judged(part: Part, fine: Densities, gap: Array) -> Densities:
    """With the bias of an approximation, from the `gap` (n,) in log likelihood to the coarser one.

    The points' own gaps may cancel by luck, so the spread of their sum counts too.
    """
    assert part.coarser is not None
    laws = cast(GivenVecchia, part.given), cast(GivenVecchia, part.coarser.given)
    terms = [law.terms(part.factor) for law in laws]
    spread = np.hypot.reduce(terms[0] - terms[1], axis=1)
    return replace(fine, bias=np.hypot(np.nan_to_num(gap, posinf=np.inf, neginf=np.inf), spread))
