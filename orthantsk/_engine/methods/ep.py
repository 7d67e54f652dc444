"""Expectation propagation with a cumulant correction: quick and smooth, but approximate."""

from __future__ import annotations

import math
from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np

from orthantsk._engine import tuning
from orthantsk._engine.methods.interface import (
    UNIT_SCALE,
    Job,
    Method,
    Outcome,
    PlainBox,
    Quick,
    no_poll,
)
from orthantsk._engine.methods.quadrature.forms import Form
from orthantsk._engine.methods.quadrature.integrals import Exact, chance
from orthantsk._engine.model.intervals import log_mass
from orthantsk._engine.results.answers import Answers, Verdict
from orthantsk._engine.settings import AUTO, PROPAGATION, Settings
from orthantsk._engine.stacks import replace
from orthantsk._kernels.dense import DenseConditioner
from orthantsk._kernels.solver import corrected_log_probs
from orthantsk._runtime.blas import one_blas_thread
from orthantsk._typing import Array, Poll

_SMOOTH_TOLERANCE = 1e-9  # in deviations: the sites then leave no visible jump in the value
_NEVER_THREADED = 24  # coordinates: up to here BLAS needs no limit, which would take a while to set


@dataclass(frozen=True, kw_only=True)
class EPForm(Form):
    corr: Array
    tolerance: float

    def _integrals(self, scales: Array, complement: bool, poll: Poll) -> Array:
        assert not complement
        prior = DenseConditioner(self.corr)
        found = corrected_log_probs(prior, self.limits, scales, self.tolerance, poll)
        # Where EP failed, a bound takes its place. That does no harm at a scale that hardly counts.
        rows, columns = np.nonzero(np.isnan(found).any(axis=0))
        if len(rows):
            margins = log_mass(*(x[rows] * scales[rows, columns, None] for x in self.limits))
            found[0, rows, columns] = margins.min(axis=1)
            found[1, rows, columns] = 1.0 if self.law.is_mixture else np.inf
        return found


def _by_first_exit(form: EPForm, poll: Poll) -> Exact:
    """The complement of one box, as a sum over the first wall that a point is beyond.

    Each term is the chance of a box, and so keeps its relative accuracy however small it is.
    """
    lower, upper, width = (x[0] for x in form.limits)
    distances = np.concatenate([-lower, upper])
    nearest_first = np.argsort(distances)[: np.count_nonzero(distances < np.inf)]
    kept, terms = np.repeat([[-np.inf], [np.inf]], len(lower), axis=1), []
    for side, k in zip(*np.divmod(nearest_first, len(lower))):
        beyond, wall = kept.copy(), (lower, upper)[side][k]
        beyond[1 - side, k] = kept[side, k] = wall
        limited = np.flatnonzero(np.isfinite(beyond).any(axis=0))
        low, high = beyond.take(limited, axis=1)[:, None]
        widths = np.where(np.isfinite(high - low), width[limited], np.inf)
        corr = form.corr[:, limited[:, None], limited]
        term = replace(form, lower=low, upper=high, width=widths, corr=np.ascontiguousarray(corr))
        terms.append(chance(term, False, poll))
    log_probs, errors = np.array(terms)[:, :, 0].T
    total = np.logaddexp.reduce(log_probs)
    # A term that failed holds its upper bound, and so is wrong by at most its own size.
    error = np.exp(log_probs - total) @ np.where(errors < np.inf, errors, 1)
    return Exact(np.minimum([total], 0), np.array([error]))


def _tolerance(size: int, settings: Settings) -> float:
    """For the sites, whose mismatch moves log P by about its square for each coordinate."""
    if settings.rtol is None:
        return _SMOOTH_TOLERANCE
    return math.sqrt(min(settings.rtol, 0.1) / size) / 3


def _is_wanted(size: int, settings: Settings) -> bool:
    if settings.policy == PROPAGATION:
        return True
    is_loose = settings.rtol is not None and settings.rtol >= tuning.EP_LEAST_RTOL
    return is_loose and tuning.EP_SMALLEST <= size <= tuning.EP_LARGEST and not settings.complement


def _form(job: Job) -> EPForm:
    box = job.box.as_dense(math.inf)
    if box is None:
        raise ValueError("EPEstimator needs a dense covariance, and this chain's overflows.")
    limits = {"lower": box.lower, "upper": box.upper, "width": box.width}
    return EPForm(**limits, law=box.law, corr=box.cov, tolerance=_tolerance(box.size, job.settings))


def _answers(found: Exact, settings: Settings) -> Answers:
    answers = Answers.exact(*found, settings.n_repeats)
    answers.bias_bound[:] = answers.std_error
    return answers


class EP(Method):
    name = "ep"
    reason = (
        "Expectation propagation, with a correction for skewness and kurtosis, approximates it."
    )

    def applies(self, job: Job) -> Array:
        box, settings = job.box, job.settings
        is_plain = box.gaussian.has_matrices and not box.law.is_mixture
        applies = (is_plain or settings.policy == PROPAGATION) and _is_wanted(box.size, settings)
        return np.array([applies]).repeat(len(job))

    def log_prob(self, job: Job) -> Answers:
        found = chance(job.once(_form), False, job.poll)
        return self._judged(_answers(found, job.settings), job.settings)

    def complement(self, job: Job) -> Answers:
        """One minus P or, where that leaves no accuracy, a sum over the walls."""
        answers, form = self._judged(self.log_prob(job).opposite(), job.settings), job.once(_form)
        n_walls = np.isfinite([form.lower, form.upper]).sum(axis=(0, 2))
        is_lost = answers.verdict != Verdict.SOUND
        for row in np.argwhere(is_lost & (n_walls <= tuning.EP_MOST_EXITS)):
            summed = _answers(_by_first_exit(form.take(row), job.poll), job.settings)
            if summed.std_error <= tuning.EP_MOST_ERROR:
                answers.put(row, summed)
        return answers

    def _judged(self, answers: Answers, settings: Settings) -> Answers:
        answers.verdict[~(answers.std_error <= tuning.EP_MOST_ERROR)] = Verdict.UNRESOLVED
        if settings.policy == AUTO:
            missed = (answers.verdict != Verdict.SOUND) | (answers.std_error > settings.rtol)
            answers.verdict[missed] = Verdict.CAPPED
        return answers

    def gives_up(self, answers: Answers) -> Array | None:
        return answers.verdict == Verdict.CAPPED

    def shortcut(self, box: PlainBox, settings: Settings, with_gradient: bool) -> Quick | None:
        size = len(box.unit)
        if with_gradient or box.corr is None or not _is_wanted(size, settings):
            return None
        prior, tolerance = DenseConditioner(box.corr), _tolerance(size, settings)
        with one_blas_thread if size > _NEVER_THREADED else nullcontext():
            found = corrected_log_probs(prior, box.limits, UNIT_SCALE, tolerance, no_poll)
        log_prob, error = found.item(0), found.item(1)
        if error <= min(settings.rtol or 1, tuning.EP_MOST_ERROR) and not settings.complement:
            return Quick(Outcome.SOUND, log_prob, error)
        return Quick(Outcome.UNRESOLVED if settings.policy == AUTO else Outcome.UNDECIDED)
