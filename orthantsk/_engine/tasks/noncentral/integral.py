"""Integrals over the scale of a chance that is costly or noisy, from few readings of it.

The log of the chance is far smoother than the density of t. So it is read at Chebyshev's points in
each of some panels, and its polynomial is integrated against the density on a much finer grid. Both
grids include the panel's ends, so that a steep edge cannot hide between two panels.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import logsumexp

from orthantsk._engine.model.laws.mixture import Mixture
from orthantsk._engine.results.answers import Answers, Verdict
from orthantsk._engine.stacks import joined, replace, sums_by_row, take_rows
from orthantsk._typing import Array

Read = Callable[[Array, Array], Answers]
"""The chances of some problems (p,) at values of t (p, k), flattened."""

_DEGREE, _FINE_DEGREE = 12, 144
_TOLERANCE = 1e-12  # a panel's error, relative to the whole integral
_NOISE_SHARE = 0.05  # a panel may also err by this share of the noise in the whole
_LOG_BULK = -7.0  # panels with more of the law's mass are read at once, and others when they matter
_MAX_ROUNDS = 60  # rounds of halving, which leave a panel as narrow as the rounding
# For each problem, so that the loop ends even if the chance is all rounding noise.
_MAX_PANELS = 200
_RESOLVED = 1e-5  # an interpolation with more error, and more than the noise, has failed
_TAIL_FACTOR = 50  # a chi-square with one degree of freedom exceeds this with the chance 1e-12
_OVER_SCALES = "This is an integral of normal problems over the scale. At the likeliest scale: "
_COUNTS = 1e-3  # a reading with more weight than this passes its verdict on to the integral


def _points(degree: int) -> Array:
    return -np.cos(np.pi * np.arange(degree + 1) / degree)


def _to_coefficients(degree: int) -> Array:
    return np.linalg.inv(chebyshev.chebvander(_points(degree), degree))


def _clenshaw_curtis(degree: int) -> Array:
    integrals = np.zeros(degree + 1)
    integrals[::2] = 2 / (1 - np.arange(0, degree + 1, 2) ** 2)
    return integrals @ _to_coefficients(degree)


class _Grids:
    """The Chebyshev nodes and the fine grid on [-1, 1], and the maps between them."""

    def __init__(self) -> None:
        self.nodes, self.fine = _points(_DEGREE), _points(_FINE_DEGREE)
        coefficients = _to_coefficients(_DEGREE)
        basis = chebyshev.chebvander(self.fine, _DEGREE)
        self.last_two = coefficients[-2:]
        self.to_fine, self.last_to_fine = basis @ coefficients, basis[:, -2:] @ self.last_two
        self.weights = _clenshaw_curtis(_FINE_DEGREE)
        # The rule on every other point, as factors on the terms of the whole one.
        self.halved = np.zeros(_FINE_DEGREE + 1)
        self.halved[::2] = _clenshaw_curtis(_FINE_DEGREE // 2) / self.weights[::2]


_grids = cache(_Grids)  # made on first use, so that importing costs nothing


@dataclass(frozen=True, kw_only=True)
class _Spans:
    """Ranges of t (p,), each for the problem in `rows`."""

    rows: Array
    left: Array
    right: Array

    def at(self, points: Array) -> Array:
        t = self.left[:, None] + (self.right - self.left)[:, None] * (points + 1) / 2
        return np.minimum(t, self.right[:, None])

    def halves(self) -> _Spans:
        middle = (self.left + self.right) / 2
        left, right = np.r_[self.left, middle], np.r_[middle, self.right]
        return _Spans(rows=np.tile(self.rows, 2), left=left, right=right)


@dataclass(frozen=True, kw_only=True)
class _Panels(_Spans):
    """Spans that have been read. The readings are (p, nodes)."""

    readings: Answers
    log_part: Array
    """The log of each panel's part of the integral."""
    log_misfit: Array
    """The log of the rule's possible error in that part, beyond the noise."""
    log_noise: Array
    shares: Array
    """(p, fine points): each fine point's share of that part."""


class ScaleIntegral:
    """E[chance(r)] for n problems, as `answers`, and the law of r given each event."""

    def __init__(self, law: Mixture, read: Read, n: int) -> None:
        self.law, self.read, self.n, self.grids = law, read, n, _grids()
        edges = np.union1d(law.survey[::8], law.landmarks)
        rows = np.arange(n).repeat(len(edges) - 1)
        spans = _Spans(rows=rows, left=np.tile(edges[:-1], n), right=np.tile(edges[1:], n))
        log_mass = logsumexp(self._log_masses(spans), axis=1)
        unread = log_mass < _LOG_BULK
        self.panels = self._panels(take_rows(spans, ~unread))
        for _ in range(_MAX_ROUNDS):
            panels, log_allowed = self.panels, self._log_allowed()
            woken = unread & (log_mass > log_allowed[rows])
            split = panels.log_misfit > log_allowed[panels.rows]
            split &= np.bincount(panels.rows)[panels.rows] < _MAX_PANELS + len(law.landmarks)
            if not woken.any() and not split.any():
                break
            unread &= ~woken
            new = joined([take_rows(spans, woken), take_rows(panels, split).halves()])
            self.panels = joined([take_rows(panels, ~split), self._panels(new)])

        panels = self.panels
        self.log_prob = self._log_sums(panels.rows, panels.log_part)
        self.log_missed = self._log_sums(
            np.r_[panels.rows, rows[unread]], np.r_[panels.log_misfit, log_mass[unread]]
        )
        shares = panels.shares * _ratio(panels.log_part, self.log_prob[panels.rows])[:, None]
        self.rows, self.t = panels.rows, panels.at(self.grids.nodes)
        self.weights = shares @ self.grids.to_fine
        """(p, nodes): the weights that give a smooth function of t its mean given the event."""
        self.doubtful_weights = shares @ self.grids.last_to_fine
        """The part of them that is due to the polynomials' last two terms."""

    def _log_sums(self, rows: Array, log_terms: Array) -> Array:
        total = np.full(self.n, -np.inf)
        np.logaddexp.at(total, rows, log_terms)
        return total

    def _log_allowed(self) -> Array:
        panels = self.panels
        return np.maximum(
            self._log_sums(panels.rows, panels.log_part) + np.log(_TOLERANCE),
            self._log_sums(panels.rows, panels.log_noise) + np.log(_NOISE_SHARE),
        )

    def _log_masses(self, spans: _Spans) -> Array:
        """The law's mass about each fine point."""
        lengths = (spans.right - spans.left)[:, None] / 2 * self.grids.weights
        return np.fmax(self.law.log_density(spans.at(self.grids.fine)) + np.log(lengths), -1e300)

    def _panels(self, spans: _Spans) -> _Panels:
        grids, t = self.grids, spans.at(self.grids.nodes)
        flat = vars(self.read(spans.rows, t))
        readings = Answers(**{name: x.reshape(t.shape + x.shape[1:]) for name, x in flat.items()})
        log_masses = self._log_masses(spans)
        # Where the chance is 0 at some points, no polynomial fits. Halving narrows that down.
        smooth = readings.log_prob.min(axis=1) > -1e290
        values = np.where(smooth[:, None], readings.log_prob, 0)
        curve, wobble = values @ grids.to_fine.T, np.abs(values @ grids.last_two.T).sum(axis=1)

        log_terms = log_masses + np.minimum(curve, 0)
        log_part = logsumexp(log_terms, axis=1)
        shares = np.exp(log_terms - log_part[:, None])
        errors = np.minimum(readings.std_error, 1) + 1e-15 * np.abs(values)
        noise = np.minimum((np.abs(shares @ grids.to_fine) * errors).sum(axis=1), 1)
        log_most = logsumexp(log_masses + np.minimum(curve + wobble[:, None], 0), axis=1)
        misfit = np.minimum(wobble, 3) + np.abs(shares @ (grids.halved - 1))
        log_misfit = log_most + np.log(np.maximum(misfit - 2 * noise, 0))
        log_cap = logsumexp(log_masses, axis=1) + readings.log_prob.max(axis=1)
        return _Panels(
            **vars(spans),
            readings=readings,
            log_part=np.where(smooth, log_part, -np.inf),
            log_misfit=np.where(smooth, log_misfit, log_cap),
            log_noise=np.where(smooth, log_part + np.log(noise), -np.inf),
            shares=shares,
        )

    def _sums(self, terms: Array) -> Array:
        """From an array (p, nodes, ...) to each problem's sum."""
        return sums_by_row(self.rows, self.n, terms.sum(axis=1))

    def _errors(self) -> tuple[Array, Array]:
        """Each repeat's ratio to the answer (n, repeats), and the noise in the answer (n,)."""
        readings, used = self.panels.readings, self.weights != 0
        apart = np.expm1(readings.repeats - readings.log_prob[:, :, None])
        apart[~used] = 0
        ratios = 1 + self._sums(self.weights[:, :, None] * apart)
        n_repeats = ratios.shape[1]
        # The readings share their points, so it takes whole repeats to show the error of a sum.
        # What the repeats do not show of a reading's error is added up in full.
        shown = apart.std(axis=2) ** 2 / max(n_repeats - 1, 1)
        hidden = np.sqrt(np.maximum(np.minimum(readings.std_error, 1e3) ** 2 - shown, 0))
        random = ratios.std(axis=1) / np.sqrt(max(n_repeats - 1, 1))
        return ratios, np.hypot(random, self._sums(np.abs(self.weights) * hidden))

    def answers(self) -> Answers:
        """A problem whose readings were all 0 is `EXTINCT`, since it need not be empty."""
        readings, (ratios, noise) = self.panels.readings, self._errors()
        missed, extinct = _ratio(self.log_missed, self.log_prob), self.log_prob == -np.inf
        # A reading that missed its tolerance is ignored, since only the integral's own error
        # matters.
        counts = (np.abs(self.weights) > _COUNTS) & (readings.verdict != Verdict.CAPPED)
        verdict = np.where(missed > np.maximum(noise, _RESOLVED), Verdict.UNRESOLVED, 0)
        np.maximum.at(verdict, self.rows, np.where(counts, readings.verdict, 0).max(axis=1))
        # Each problem reports the method, tilt and sizes of its reading with the largest weight.
        by_weight = np.lexsort([self.weights.max(axis=1), self.rows])
        panel = by_weight[np.bincount(self.rows).cumsum() - 1]
        heaviest = readings.take((panel, self.weights[panel].argmax(axis=1)))
        log_prob = np.minimum(self.log_prob, 0)
        return replace(
            heaviest,
            reason=_OVER_SCALES + heaviest.reason,
            log_prob=log_prob,
            std_error=np.where(extinct, np.inf, noise + missed + 1e-13 * (1 - log_prob)),
            bias_bound=np.zeros(self.n),
            repeats=log_prob[:, None] + np.log(np.maximum(ratios, 0)),
            log_bound=np.full(self.n, np.inf),
            verdict=np.where(extinct, Verdict.EXTINCT, verdict).astype(np.int8),
        )

    def mean_of(self, function: Callable[[Array], Array]) -> tuple[Array, Array]:
        """The mean (n,) of a positive function of t given each event, and a bound on its error.

        The function is evaluated on the fine grid, so it need be no smoother than the density.
        """
        panels, grids = self.panels, self.grids
        shares = panels.shares * _ratio(panels.log_part, self.log_prob[self.rows])[:, None]
        values = np.where(shares > 0, function(panels.at(grids.fine)), 0)
        mean = self._sums(shares * values)
        centred = shares * (values - mean[self.rows, None])
        noise = np.abs(centred @ grids.to_fine) * np.minimum(panels.readings.std_error, 1)
        coarser = np.abs(centred @ (grids.halved - 1))[:, None]
        # What the panels miss may lie in a tail, where the function is many times its mean.
        missed = _TAIL_FACTOR * mean * (_ratio(self.log_missed, self.log_prob) + _TOLERANCE)
        return mean, self._sums(noise) + self._sums(coarser) + missed

    def quantiles(self, row: int, levels: Array) -> Array:
        """The quantiles of t, given one problem's event."""
        panels = take_rows(self.panels, (self.rows == row) & (self.panels.log_part > -np.inf))
        t = panels.at(self.grids.fine)
        density = panels.shares / self.grids.weights
        masses = (density[:, 1:] + density[:, :-1]) * np.diff(self.grids.fine)
        masses *= (_ratio(panels.log_part, self.log_prob[row]) / masses.sum(axis=1))[:, None]
        ends = masses.cumsum()
        target = levels * ends[-1]
        cell = ends.searchsorted(target)
        back = (ends[cell] - target) / np.maximum(masses.ravel()[cell], 1e-300)
        return t[:, 1:].ravel()[cell] - np.minimum(back, 1) * np.diff(t).ravel()[cell]


def _ratio(log_part: Array, log_whole: Array) -> Array:
    return np.where(log_part > -np.inf, np.exp(log_part - log_whole), 0)
