"""From the maximum under expectation propagation to that of the exact likelihood.

The gap between the two log-likelihoods is small and smooth. So its slope can be read from exact
values a whole standard error apart, where the noise of a simulation hardly matters.
"""

from __future__ import annotations

import sys
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np

from orthantsk._typing import Array
from orthantsk.probit._fit.whole.exact import Exact, ExactLikelihood
from orthantsk.probit._fit.whole.likelihood import FOR_A_HESSIAN, WholeLikelihood, covariance_along

_FOR_A_VALUE = 0.03  # a tolerance for the sites, whose square is the error of the value
_NEGLIGIBLE = 0.1  # standard errors: so small a shift of the maximum gains 0.005
# The gap is at first a cube of correlations, and so grows at most as this power of a deviation.
_POWER = 6
_SETTLED = 0.05  # a gain, as of a step of 0.3 standard errors: after less, the curvature is kept
_LONGEST_STEP = 3.0  # in axes
_MOST_ROUNDS = 8
_SIGNIFICANT = 3.0  # errors, from which a bend of the gap is believed
_LEAST_BEND = 0.01


def _theta_first(root: Array, n_coefficients: int) -> Array:
    """Another root of the same covariance, in which only the first columns move theta."""
    return np.asarray(root @ np.linalg.qr(root[n_coefficients:].T, "complete")[0])


@dataclass(kw_only=True)
class Finish:
    likelihood: WholeLikelihood
    exact: ExactLikelihood
    params: Array
    root: Array
    """(params, k): of their covariance, at first a guess. A parameter with zeros stays fixed."""
    bounds: tuple[Array | float, Array | float] = (-np.inf, np.inf)
    may_move: bool = True
    """If not, it only takes the curvature and the exact value."""
    verbose: int = 0
    last: Exact = field(init=False)
    sites_matched: bool = True

    def _gap(self, params: Array) -> float:
        """The exact value less the approximate one. It is NaN for invalid parameters."""
        if (found := self.likelihood.approximate(params, _FOR_A_VALUE)) is None:
            return np.nan
        return self._exact(params).value - self.likelihood.penalty(params) - found.value

    def _exact(self, params: Array) -> Exact:
        found = self.exact(self.likelihood.problem(params))
        if self.verbose:
            print(f"Exact log-likelihood {found.value:.3f} +/- {found.error:.3f}", file=sys.stderr)
        return found

    def _probed(self, axes: Array, gap: float) -> tuple[Array, Array]:
        """The gap's slopes and second derivatives along some axes, less what may be noise."""
        ends = [[self._gap(self.params + side * axis) for axis in axes.T] for side in (1, -1)]
        ahead, behind = np.array(ends)
        slopes, bends = np.nan_to_num(
            [(ahead - behind) / 2, ahead + behind - 2 * gap], posinf=0, neginf=0
        )
        noise = self.last.noise
        slopes *= max(1 - len(slopes) * noise**2 / 2 / max(slopes @ slopes, 1e-300), 0)
        return slopes, bends * (np.abs(bends) > _SIGNIFICANT * np.sqrt(6) * noise + _LEAST_BEND)

    def _newton_step(self) -> tuple[Array, float]:
        """Take the curvature here. Returns a step, and its length in standard errors."""
        likelihood, n_coefficients = self.likelihood, self.likelihood.n_coefficients
        now = likelihood.approximate(self.params, FOR_A_HESSIAN)
        assert now is not None
        self.sites_matched = now.converged
        guess = likelihood.shortened(self.root)
        root = covariance_along(likelihood.gradient, self.params, now.gradient, guess)
        axes = likelihood.shortened(root := _theta_first(root, n_coefficients))
        gap = self.last.value - likelihood.penalty(self.params) - now.value
        lengths = np.linalg.norm(axes, axis=0) / np.linalg.norm(root, axis=0)
        slopes, bends = np.zeros((2, len(lengths)))
        # The gap is due to the covariance. If it does not move theta, it moves nothing.
        errors = np.linalg.norm(root[n_coefficients:], axis=1)
        reach = np.fmin(_POWER * errors / likelihood.scales(self.params), 1).max(initial=0)
        n_theta, shift = np.count_nonzero(errors), abs(gap) * reach
        if shift**2 / 2 < self.last.noise:  # even the largest gain would be lost in the noise
            shift = 0.0
        for some in (slice(n_theta), slice(n_theta, None)):
            if not (shift > _NEGLIGIBLE and self.last.reliable and self.may_move):
                break
            slopes[some], bends[some] = self._probed(axes[:, some], gap)
            shift = float(np.linalg.norm(slopes / lengths))
        curvatures = np.maximum(lengths**2 - bends, lengths**2 / 10)
        self.root = axes / np.sqrt(curvatures)
        if not slopes.any():
            return np.zeros(len(self.params)), 0.0
        slopes += now.gradient @ axes
        steps = slopes / curvatures
        steps /= max(np.abs(steps).max() / _LONGEST_STEP, 1)
        return axes @ steps, float(np.sqrt(curvatures @ steps**2))

    def _move(self, step: Array) -> float:
        """Take the step, or a part of it, unless that is clearly downhill. Returns the gain."""
        penalty = self.likelihood.penalty
        for share in (1, 0.3):
            params = np.clip(self.params + share * step, *self.bounds)
            if self.likelihood.approximate(params, _FOR_A_VALUE) is None:
                continue
            found = self._exact(params)
            gain = found.value - penalty(params) - (self.last.value - penalty(self.params))
            if gain > -3 * np.hypot(found.noise, self.last.noise):
                self.params, self.last = params, found
                return gain
        return 0.0

    def run(self) -> bool:
        """Update `params`, `root` and `last`. Returns whether the steps came to an end."""
        self.last = self._exact(self.params)
        for _ in range(_MOST_ROUNDS if self.root.size else 0):
            step, length = self._newton_step()
            if length < _NEGLIGIBLE or self._move(step) < _SETTLED + self.last.noise:
                return self.sites_matched
        return not self.root.size


class FinishFromAfar(Finish):
    """For an approximation that is only a rough guide. The steps then use exact values alone."""

    def _newton_step(self) -> tuple[Array, float]:
        axes, centre = self.likelihood.shortened(self.root).T, self.last.value
        ahead, behind = np.array(
            [[self._exact(self.params + side * axis).value for axis in axes] for side in (1, -1)]
        )
        information = np.diag(2 * centre - ahead - behind)
        for i, j in combinations(range(len(axes)), 2):
            both = self._exact(self.params + axes[i] + axes[j]).value
            information[i, j] = information[j, i] = ahead[i] + ahead[j] - centre - both
        curvatures, vectors = np.linalg.eigh(information)
        curvatures = np.maximum(np.abs(curvatures), self.last.noise + _LEAST_BEND)
        self.root = axes.T @ vectors / np.sqrt(curvatures)
        steps = (ahead - behind) / 2 @ vectors / curvatures * self.may_move
        steps /= max(np.abs(steps).max() / _LONGEST_STEP, 1)
        return axes.T @ vectors @ steps, float(np.sqrt(curvatures @ steps**2))
