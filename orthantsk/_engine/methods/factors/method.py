"""The method for factor models."""

from typing import cast

import numpy as np

from orthantsk._engine import tuning
from orthantsk._engine.methods.factors.one import FactorForm
from orthantsk._engine.methods.factors.several import SeveralFactorsForm, with_failures_marked
from orthantsk._engine.methods.interface import Job
from orthantsk._engine.methods.quadrature.forms import Form, fitting
from orthantsk._engine.methods.quadrature.method import Quadrature
from orthantsk._engine.model.box import Box
from orthantsk._engine.model.gaussians.links import factor_links
from orthantsk._engine.results.answers import Answers
from orthantsk._typing import Array, Poll


def _form(job: Job) -> FactorForm | SeveralFactorsForm | None:
    box = job.box
    return SeveralFactorsForm.of(box, job.settings) or FactorForm.of(
        box, factor_links(box.gaussian)
    )


class Factors(Quadrature[Form]):
    name = "factors"
    reason = "The coordinates are independent given the factors, which a quadrature integrates out."

    def applies(self, job: Job) -> Array:
        form = job.once(_form)
        if isinstance(form, SeveralFactorsForm):
            return np.ones(len(job), dtype=bool)
        return fitting(form, len(job))

    def form(self, job: Job) -> Form:
        return cast(Form, job.once(_form))

    def cost(self, job: Job) -> Array:
        form = self.form(job)
        if isinstance(form, SeveralFactorsForm):
            return form.cost(job.box, job.poll)
        return np.full(len(job), tuning.FACTOR_WORK * form.lower.shape[1])

    def _integrated(self, job: Job, complement: bool) -> Answers:
        answers = super()._integrated(job, complement)
        is_on_a_lattice = isinstance(self.form(job), SeveralFactorsForm)
        return with_failures_marked(answers) if is_on_a_lattice else answers

    def differentiate(self, box: Box, form: Form, poll: Poll) -> tuple[Array, Array]:
        """The boxes are dense, and in a matrix only one factor is recognised."""
        return cast(FactorForm, form).derivatives(poll)
