"""The faces, chosen by their number alone, and blended into the pass where their terms cancel.

Cancellation makes rounding visible, which would defeat a finite difference long before it harmed
the value. A sudden change of method would leave a jump, so the pass takes over gradually.
"""

from dataclasses import dataclass

import numpy as np

from orthantsk._engine import tuning
from orthantsk._engine.methods.faces import Faces, FacesForm
from orthantsk._engine.methods.interface import Job
from orthantsk._engine.methods.quadrature.integrals import chance
from orthantsk._engine.methods.smooth.sequential import SmoothSequential
from orthantsk._engine.results.answers import Answers, Verdict
from orthantsk._engine.results.derivatives import Derivatives, n_parts
from orthantsk._engine.stacks import replace
from orthantsk._typing import Array, Poll

_PASS = SmoothSequential()


@dataclass(frozen=True, kw_only=True)
class _RoundingForm(FacesForm):
    """Its errors are those from rounding alone."""

    def _integrals(self, scales: Array, complement: bool, poll: Poll) -> Array:
        return self.kernel(poll).log_probs(scales, complement, rounding_alone=True)


def _shares_of_the_pass(form: FacesForm, error: Array, poll: Poll) -> Array:
    """(n,): from 0 to 1, as the rounding grows through `tuning.BLENDED_ROUNDING`."""
    least, most = tuning.BLENDED_ROUNDING
    shares = np.zeros(len(error))
    if len(rows := np.flatnonzero(~(error <= least))):
        rounding = chance(_RoundingForm(**vars(form.take(rows))), False, poll).error
        way = np.clip(np.log(np.fmin(rounding, most) / least) / np.log(most / least), 0, 1)
        shares[rows] = way**3 * (10 - 15 * way + 6 * way**2)  # flat to second order at both ends
    return shares


def _blended(exact: Answers, simulated: Answers, share: Array) -> Answers:
    own = (1 - share) * exact.log_prob
    return replace(
        simulated,
        log_prob=own + share * simulated.log_prob,
        std_error=(1 - share) * exact.std_error + share * simulated.std_error,
        bias_bound=share * simulated.bias_bound,
        repeats=own[:, None] + share[:, None] * simulated.repeats,
    )


class SmoothFaces(Faces):
    def applies(self, job: Job) -> Array:
        box = job.box
        n_walls = np.isfinite(box.lower).astype(float) + np.isfinite(box.upper)
        few = np.log1p(n_walls).sum(axis=1) < np.log(tuning.most_smooth_faces(box.law.n_nodes))
        return few & super().applies(job) if few.any() else few

    def _to_blend(self, job: Job, answers: Answers) -> tuple[Array, Array]:
        """The rows in which the pass has a share, and that share. Where it has all, give up."""
        shares = _shares_of_the_pass(self._as_form(job), answers.std_error, job.poll)
        answers.verdict[shares == 1], answers.std_error[shares == 1] = Verdict.UNRESOLVED, np.inf
        rows = np.flatnonzero((shares > 0) & (answers.verdict == Verdict.SOUND))
        return rows, shares[rows]

    def log_prob(self, job: Job) -> Answers:
        answers = super().log_prob(job)
        rows, share = self._to_blend(job, answers)
        if len(rows):
            answers.put(rows, _blended(answers.take(rows), _PASS.log_prob(job.take(rows)), share))
        return answers

    def gradient(self, job: Job) -> tuple[Answers, Derivatives]:
        """The share's own derivative is left out. It multiplies only the error of the pass."""
        answers, exact = super().gradient(job)
        rows, share = self._to_blend(job, answers)
        if not len(rows):
            return answers, exact
        simulated, theirs = _PASS.gradient(job.take(rows))
        answers.put(rows, _blended(answers.take(rows), simulated, share))
        derivatives = Derivatives.zeros(len(job), n_parts(job.settings), job.box.size)
        derivatives.put(np.arange(len(job)), exact)
        share, own = share[:, None, None], exact.take(rows)
        blend = Derivatives(
            value=(1 - share) * own.value + share * theirs.value,
            deviations=share[:, None] * theirs.deviations,
            bias_bound=(1 - share) * own.bias_bound + share * theirs.bias_bound,
        )
        derivatives.put(rows, blend)
        return answers, derivatives
