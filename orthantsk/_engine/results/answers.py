"""Answers with their errors, and how they combine."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from orthantsk._engine.stacks import joined, put_rows, replace, take_rows
from orthantsk._typing import Array

_LINEAR = -40.0  # below this log, a probability q equals -log(1 - q) to rounding
_DISTRUST = 10  # in a sum, an unreliable term counts with this many times its error
_HARMLESS = 1e-6  # and does no harm if that adds less than this to the sum's
_MOST_MISSED = 0.02  # and if what it may have missed is a smaller share of the sum than this


class Verdict:
    """Why an answer is unreliable, if it is. Larger is worse. Plain ints, as enums slow NumPy."""

    SOUND = 0
    CAPPED = 1
    SCATTERED = 2
    COLLAPSED = 3
    EXTINCT = 4
    UNRESOLVED = 5
    ROUGH = 6
    MOVED = 7


def log_opposite(log_prob: Array) -> Array:
    """log(1 - p) from log p, to relative accuracy at both ends."""
    log_prob = np.minimum(log_prob, 0)
    with np.errstate(divide="ignore"):
        return np.where(log_prob > -1, np.log(-np.expm1(log_prob)), np.log1p(-np.exp(log_prob)))


def to_log_rate(log_prob: Array) -> Array:
    """log(-log(1 - p)). The chance that any of some independent events happens adds these rates."""
    with np.errstate(divide="ignore"):
        return np.where(log_prob < _LINEAR, log_prob, np.log(-log_opposite(log_prob)))


def from_log_rate(log_rate: Array) -> Array:
    with np.errstate(over="ignore"):
        return np.where(log_rate < _LINEAR, log_rate, log_opposite(-np.exp(log_rate)))


def _log_any(log_probs: Array) -> Array:
    """The log chance that any of some independent events happens, along the first axis."""
    return from_log_rate(np.logaddexp.reduce(to_log_rate(log_probs)))


@dataclass(frozen=True, kw_only=True)
class Answers:
    """Arrays with one row for each problem."""

    log_prob: Array
    std_error: Array
    bias_bound: Array
    """The part of `std_error` that bounds a bias, from rounding or regions that no point hit."""
    repeats: Array
    effective_size: Array
    n_points: Array
    log_bound: Array
    tilt: Array
    verdict: Array
    method: Array
    """An object array of strings, like `reason`. `select.py` fills in both."""
    reason: Array

    @classmethod
    def exact(cls, log_prob: Array, error: Array, n_repeats: int) -> Answers:
        """Deterministic answers (n,), with their errors."""
        n = len(log_prob)
        return cls(
            log_prob=log_prob,
            std_error=error,
            bias_bound=np.zeros(n),
            repeats=np.repeat(log_prob[:, None], n_repeats, axis=1),
            effective_size=np.full(n, np.inf),
            n_points=np.zeros(n, dtype=np.int64),
            log_bound=np.full(n, np.inf),
            tilt=np.full(n, "none", "U7"),
            verdict=np.zeros(n, dtype=np.int8),
            method=np.empty(n, object),
            reason=np.empty(n, object),
        )

    @classmethod
    def stack(cls, parts: list[Answers]) -> Answers:
        """The problems of all the parts, in order."""
        return joined(parts)

    def labelled(self, method: str, reason: str | Array) -> Answers:
        """Set `method` and `reason` in place, and return these answers."""
        self.method[:], self.reason[:] = method, reason
        return self

    def take(self, rows: Array | tuple[Array, ...]) -> Answers:
        return take_rows(self, rows)

    def put(self, rows: Array, other: Answers) -> None:
        put_rows(self, rows, other)

    def scaled(self, log_factor: Array, error: Array) -> Answers:
        """These probabilities times factors that have their own relative errors."""
        if not np.count_nonzero(error):
            return self
        return replace(
            self,
            log_prob=self.log_prob + log_factor,
            std_error=np.hypot(self.std_error, error),
            repeats=self.repeats + log_factor[:, None],
            log_bound=self.log_bound + log_factor + error,
        )

    def opposite(self) -> Answers:
        """The chances that these events do not happen."""
        log_prob = log_opposite(self.log_prob)
        with np.errstate(invalid="ignore", over="ignore"):
            odds = np.exp(self.log_prob - log_prob)
            std_error, bias_bound = (
                np.where(x, x * odds, 0) for x in (self.std_error, self.bias_bound)
            )
        # A noisy estimate of exactly 1 gives its opposite no relative error.
        lost = ~np.isfinite(std_error)
        return replace(
            self,
            log_prob=log_prob,
            std_error=np.where(lost, np.inf, std_error),
            bias_bound=np.where(lost, 0, bias_bound),
            repeats=log_opposite(self.repeats),
            log_bound=np.full(len(log_prob), np.inf),
            verdict=np.where(lost, np.maximum(self.verdict, Verdict.SCATTERED), self.verdict),
        )

    def never_rising(self) -> Answers:
        """The nearest values, in errors, of which none exceeds an earlier one."""
        log_prob = self.log_prob.copy()
        if (log_prob[1:] > log_prob[:-1]).any():
            known = log_prob > -np.inf
            weights = self.std_error.clip(1e-15, 1e15) ** -2 / (1 + 1e6 * (self.verdict > 0))
            fitted = scipy.optimize.isotonic_regression(
                log_prob[known], weights=weights[known], increasing=False
            )
            log_prob[known] = np.minimum.accumulate(fitted.x)
        return replace(self, log_prob=log_prob)

    def _label_of_block(self, block: Any, why: str) -> tuple[str, str]:
        reason = f"Of {len(self.method)} independent blocks, this is about the one that {why}. "
        return self.method[block], reason + self.reason[block]

    def _joined(self, log_prob: float, repeats: Array, shares: Array, log_bound: float) -> Answers:
        """Combine these blocks into one answer.

        `shares` are the derivatives of its log probability in each block's.
        """
        with np.errstate(invalid="ignore"):
            whole = np.where(self.std_error < np.inf, shares * self.std_error, np.inf)
        bias_bound = shares * self.bias_bound
        random = np.sqrt(np.maximum(whole - bias_bound, 0)) * np.sqrt(whole + bias_bound)
        # The bias has the same sign in every block, so it adds linearly and not in quadrature.
        fields = {
            "log_prob": log_prob,
            "std_error": np.hypot(np.hypot.reduce(random), bias_bound.sum()),
            "bias_bound": bias_bound.sum(),
            "repeats": repeats,
            "effective_size": self.effective_size.min(),
            "n_points": self.n_points.max(),
            "log_bound": log_bound,
            "tilt": self.tilt[whole.argmax()],
            "verdict": self.verdict.max(),
        }
        arrays = {name: np.array([value]) for name, value in fields.items()}
        answer = Answers(**arrays, method=np.empty(1, object), reason=np.empty(1, object))
        return answer.labelled(*self._label_of_block(whole.argmax(), "has the largest error"))

    def _decided_by(self, log_prob: float) -> Answers | None:
        """The exact answer, if some block is sure to have this value."""
        decisive = (self.log_prob == log_prob) & (self.verdict == Verdict.SOUND)
        if not decisive.any():
            return None
        answer = Answers.exact(np.array([log_prob]), np.zeros(1), self.repeats.shape[1])
        return answer.labelled(*self._label_of_block(decisive.argmax(), "decides the answer"))

    def all(self) -> Answers:
        """The chance that all of these independent events happen."""
        if len(self.log_prob) == 1:
            return self
        bounds = np.where(self.n_points == 0, self.log_prob, self.log_bound)
        return self._decided_by(-np.inf) or self._joined(
            log_prob=self.log_prob.sum(),
            repeats=self.repeats.sum(axis=0),
            shares=np.ones(len(bounds)),
            log_bound=bounds.sum() if self.n_points.any() else np.inf,
        )

    def unaccounted(self) -> float:
        """How much probability these disjoint events may have beyond their estimates."""
        prob, is_sound = np.exp(self.log_prob), self.verdict == Verdict.SOUND
        return float(max(1 - prob.sum(), 0) + prob[is_sound] @ self.std_error[is_sound].clip(0, 1))

    def total(self, unaccounted: float) -> Answers:
        """The chance that one of these disjoint events happens. Their errors may be correlated.

        An unreliable estimate can be too low by any factor, so it may have missed all that is
        `unaccounted` for.
        """
        log_prob = min(float(np.logaddexp.reduce(self.log_prob)), 0.0)
        shares = np.exp(self.log_prob - max(log_prob, -1e300))
        is_sound = self.verdict == Verdict.SOUND
        errors = np.where(self.std_error < np.inf, shares * self.std_error, np.inf)
        errors[~is_sound] *= _DISTRUST
        # The doubt about an event that adds next to nothing is no doubt about the sum.
        is_harmless = errors[~is_sound].sum() <= max(errors[is_sound].sum(), _HARMLESS)
        missed = 0.0
        if (self.verdict > Verdict.CAPPED).any():
            missed = unaccounted / max(np.exp(log_prob), 1e-300)
            is_harmless &= missed < _MOST_MISSED
        return replace(
            self.take(np.array([errors.argmax()])),
            log_prob=np.array([log_prob]),
            std_error=errors.sum(keepdims=True) + missed,
            repeats=np.logaddexp.reduce(self.repeats, keepdims=True),
            log_bound=np.array([np.inf]),
            verdict=self.verdict.max(keepdims=True) * np.int8(not is_harmless),
        )

    def any(self) -> Answers:
        """The chance that any of these independent events happens."""
        if len(self.log_prob) == 1:
            return self
        log_prob, log_missed = float(_log_any(self.log_prob)), log_opposite(self.log_prob)
        with np.errstate(invalid="ignore"):
            log_only = self.log_prob + (log_missed.sum() - log_missed)
            shares = np.nan_to_num(np.exp(log_only - log_prob))
        return self._decided_by(0.0) or self._joined(
            log_prob=log_prob, repeats=_log_any(self.repeats), shares=shares, log_bound=np.inf
        )
