"""Any regular covariance in a few dimensions, by the quadrature of `_kernels/all_faces.pyx`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from orthantsk._engine import tuning
from orthantsk._engine.methods.interface import (
    UNIT_SCALE,
    FitJob,
    Job,
    MomentJob,
    Outcome,
    PlainBox,
    Quick,
    no_poll,
)
from orthantsk._engine.methods.quadrature.derivatives import error_on_a_grid, scale_nodes
from orthantsk._engine.methods.quadrature.forms import Form
from orthantsk._engine.methods.quadrature.integrals import integrate
from orthantsk._engine.methods.quadrature.method import Quadrature
from orthantsk._engine.model.box import Box
from orthantsk._engine.model.laws.interface import NORMAL, ScaleLaw
from orthantsk._engine.results.answers import Answers, Verdict
from orthantsk._engine.results.derivatives import Derivatives
from orthantsk._engine.settings import Settings
from orthantsk._kernels.all_faces import AllFaces
from orthantsk._typing import Array, Poll


class Effort(NamedTuple):
    """The relative error to aim for within some `work`, and the largest that will do."""

    goal: float
    enough: float
    work: float

    @classmethod
    def of(
        cls, size: int, law: ScaleLaw, settings: Settings, alone: bool, with_gradient: bool
    ) -> Effort:
        goal = settings.rtol or tuning.FACES_GOAL
        if law.is_mixture:  # the rule over the scale reports twice its terms' error
            goal /= 4
        work = tuning.work_for_faces(size, law.n_nodes, settings, alone, with_gradient)
        return cls(goal, max(goal, tuning.FACES_ENOUGH), work)


@dataclass(frozen=True, kw_only=True)
class FacesForm(Form):
    corr: Array
    effort: Effort
    cost: Array
    """(n,): infinite where the covariance is singular, or the faces are too many."""

    def kernel(self, poll: Poll) -> AllFaces:
        return AllFaces(self.limits, self.corr, *self.effort, poll)

    def _integrals(self, scales: Array, complement: bool, poll: Poll) -> Array:
        return self.kernel(poll).log_probs(scales, complement)


def _form(job: Job) -> FacesForm | None:
    box = job.box.as_dense(tuning.LARGEST_FACED)
    if box is None:
        return None
    with_gradient = job.settings.equal_points or isinstance(job, FitJob | MomentJob)
    effort = Effort.of(box.size, box.law, job.settings, job.alone, with_gradient)
    cost = AllFaces(box.limits, box.cov, *effort, job.poll).costs()
    if cost.min() == np.inf:
        return None
    limits = {"lower": box.lower, "upper": box.upper, "width": box.width}
    return FacesForm(**limits, law=box.law, corr=box.cov, effort=effort, cost=cost)


def _answers(log_prob: Array, error: Array, form: FacesForm, settings: Settings) -> Answers:
    answers = Answers.exact(log_prob, error, settings.n_repeats)
    answers.verdict[~(error <= (settings.rtol or form.effort.enough))] = Verdict.UNRESOLVED
    return answers


class Faces(Quadrature[FacesForm]):
    name = "faces"
    reason = "So few coordinates have limits that a quadrature can follow every face of the box."

    def applies(self, job: Job) -> Array:
        form = job.once(_form)
        return np.zeros(len(job), dtype=bool) if form is None else form.cost < np.inf

    def _as_form(self, job: Job) -> FacesForm:
        return cast(FacesForm, job.once(_form))

    def cost(self, job: Job) -> Array:
        return self._as_form(job).cost

    def work_allowed(self, job: Job) -> float:
        return self._as_form(job).effort.work

    def _integrated(self, job: Job, complement: bool) -> Answers:
        form = self._as_form(job)
        if form.law.is_mixture:
            return _answers(*integrate(form, complement, job.poll), form, job.settings)
        # The kernel keeps the digits of both P and its complement, so one call is enough.
        found = form.kernel(job.poll).log_probs(np.ones((len(job), 1)), complement)
        return _answers(found[0, :, 0], found[1, :, 0], form, job.settings)

    def _with_tables(self, form: FacesForm, poll: Poll) -> tuple[Array, Array, Array, Array]:
        """log P and its error, and the tables of derivatives and their errors."""
        if not form.law.is_mixture:
            (log_prob, error), (table, table_error) = form.kernel(poll).gradients()
            return log_prob, error, table, table_error
        found = integrate(form, False, poll)
        table, table_error = form.kernel(poll).derivatives(*scale_nodes(form, found, poll)[:3])
        return *found, table, table_error + error_on_a_grid(np.abs(table), found)

    def _differentiate(self, box: Box, form: FacesForm, poll: Poll) -> tuple[Array, Array]:
        return self._with_tables(form, poll)[2:]

    def gradient(self, job: Job) -> tuple[Answers, Derivatives]:
        if job.box.free.any():  # the limited coordinates are known to be regular
            job.box.require_regular(job.poll)
        form = self._as_form(job)
        log_prob, error, table, table_error = self._with_tables(form, job.poll)
        return _answers(log_prob, error, form, job.settings), Derivatives.exact(table, table_error)

    def gives_up(self, answers: Answers) -> Array | None:
        """Where its terms cancel. An answer that only misses a tiny `rtol` beats any simulation."""
        if not np.count_nonzero(answers.verdict):
            return None
        return (answers.verdict == Verdict.UNRESOLVED) & ~(answers.std_error <= tuning.FACES_ENOUGH)

    def shortcut(self, box: PlainBox, settings: Settings, with_gradient: bool) -> Quick | None:
        if box.corr is None or len(box.unit) > tuning.LARGEST_FACED:
            return None
        effort = Effort.of(len(box.unit), NORMAL, settings, True, with_gradient)
        kernel, tables = AllFaces(box.limits, box.corr, *effort, no_poll), None
        if (cost := kernel.costs().item()) > effort.work:
            return Quick(Outcome.COSTLY) if cost < np.inf else None
        if with_gradient:
            found, tables = kernel.gradients()
        else:
            found = kernel.log_probs(UNIT_SCALE, settings.complement)
        log_prob, error = found.item(0), found.item(1)
        is_sound = error <= (settings.rtol or effort.enough)
        return Quick(Outcome.SOUND if is_sound else Outcome.UNDECIDED, log_prob, error, tables)
