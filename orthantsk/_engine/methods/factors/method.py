"""The method for factor models."""

from typing import cast

import numpy as np

from orthantsk._engine import tuning
from orthantsk._engine.methods.factors.mixed import MixedForm
from orthantsk._engine.methods.factors.on_graph import derivatives_over_factors
from orthantsk._engine.methods.factors.one import FactorForm
from orthantsk._engine.methods.factors.several import SeveralFactorsForm
from orthantsk._engine.methods.interface import (
    UNIT_SCALE,
    FitJob,
    Job,
    Outcome,
    PlainBox,
    Quick,
    no_poll,
)
from orthantsk._engine.methods.quadrature.method import Quadrature
from orthantsk._engine.model.box import Box
from orthantsk._engine.model.gaussians.links import factor_links
from orthantsk._engine.results.answers import Answers, Verdict
from orthantsk._engine.results.derivatives import Derivatives
from orthantsk._engine.results.graph_derivatives import GraphDerivatives
from orthantsk._engine.settings import Settings
from orthantsk._typing import Array, Poll

AnyForm = FactorForm | SeveralFactorsForm | MixedForm


def _form(job: Job) -> AnyForm | None:
    box = job.box
    if not box.gaussian.has_matrices:
        several = SeveralFactorsForm.of(box, job.settings)
        return several or FactorForm.of(box, factor_links(box.gaussian))
    one = FactorForm.of(box, factor_links(box.gaussian))
    # A lattice may give up, which would make a fit's likelihood jump.
    if isinstance(job, FitJob) or (one and one.misfit.max() < np.inf):
        return one
    several = SeveralFactorsForm.of(box, job.settings)
    return MixedForm.of(one, several) if one and several else one or several


def _give_up(answers: Answers, rows: Array) -> None:
    if np.count_nonzero(rows):
        answers.verdict[rows], answers.std_error[rows] = Verdict.UNRESOLVED, np.inf


class Factors(Quadrature[AnyForm]):
    name = "factors"
    reason = "The coordinates are independent given the factors, which a quadrature integrates out."

    def applies(self, job: Job) -> Array:
        form = job.once(_form)
        return np.zeros(len(job), dtype=bool) if form is None else form.misfit < np.inf

    def _as_form(self, job: Job) -> AnyForm:
        return cast(AnyForm, job.once(_form))

    def cost(self, job: Job) -> Array:
        return self._as_form(job).cost(job.box, job.poll)

    def _differentiate(self, box: Box, form: AnyForm, poll: Poll) -> tuple[Array, Array]:
        return form.derivatives(poll)

    def _on_a_lattice(self, job: Job) -> Array | bool:
        form = self._as_form(job)
        return form.has_several if isinstance(form, MixedForm) else not isinstance(form, FactorForm)

    def _integrated(self, job: Job, complement: bool) -> Answers:
        """Where no affordable lattice was fine enough, the value may be a mere bound."""
        answers, on_a_lattice = super()._integrated(job, complement), self._on_a_lattice(job)
        if on_a_lattice is not False:
            # Near P = 1 the digits of the complement count, and far out those that rounding leaves.
            size = -answers.log_prob
            allowed = tuning.RESOLVED * np.minimum(size, 1) + 1e-9 * size
            _give_up(answers, on_a_lattice & ~(answers.std_error <= allowed))
        return answers

    def gradient(self, job: Job) -> tuple[Answers, Derivatives]:
        answers, derivatives = super().gradient(job)
        _give_up(answers, self._on_a_lattice(job) & (derivatives.bias_bound[:, 0, 0] == np.inf))
        return answers, derivatives

    def graph_gradient(self, job: Job) -> tuple[Answers, GraphDerivatives]:
        return self._on_the_graph(job, self._as_form(job), derivatives_over_factors)

    def shortcut(self, box: PlainBox, settings: Settings, with_gradient: bool) -> Quick | None:
        form = SeveralFactorsForm.of_plain(box, settings)
        if form is None:
            return None
        kernel = form.kernel(no_poll)
        if with_gradient or settings.complement or kernel.forecasts(UNIT_SCALE[0])[0] == np.inf:
            return Quick(Outcome.UNDECIDED)
        found = kernel.log_probs(UNIT_SCALE, False, form.misfit)
        log_prob, error = found.item(0), found.item(1)
        is_sound = log_prob <= tuning.NEARER_ONE and error <= tuning.RESOLVED * min(-log_prob, 1)
        return Quick(Outcome.SOUND if is_sound else Outcome.UNDECIDED, log_prob, error)
