"""One factor: given it the coordinates are independent, so P is a single integral."""

from dataclasses import dataclass
from typing import cast

import numpy as np

from orthantsk._engine import tuning
from orthantsk._engine.methods.interface import Job
from orthantsk._engine.methods.quadrature.derivatives import error_on_a_grid, scale_nodes
from orthantsk._engine.methods.quadrature.forms import Linked, fitting
from orthantsk._engine.methods.quadrature.integrals import integrate
from orthantsk._engine.methods.quadrature.method import Quadrature
from orthantsk._engine.model.box import Box
from orthantsk._engine.model.gaussians.links import factor_links
from orthantsk._engine.results.derivatives import COV, LOWER, UPPER
from orthantsk._kernels.one_factor import OneFactor
from orthantsk._typing import Array, Poll


@dataclass(frozen=True, kw_only=True)
class FactorForm(Linked):
    """A factor model: every coordinate is linked to the same factor."""

    def kernel(self, poll: Poll) -> OneFactor:
        return OneFactor(self.limits, self.link, self.noise, poll)

    def _integrals(self, scales: Array, complement: bool, poll: Poll) -> Array:
        return self.kernel(poll).log_probs(scales, complement, self.misfit)


def _form(job: Job) -> FactorForm | None:
    return FactorForm.of(job.box, factor_links(job.box.gaussian))


class Factors(Quadrature[FactorForm]):
    name = "factors"
    reason = "The coordinates are independent given one factor, which a quadrature integrates out."

    def applies(self, job: Job) -> Array:
        return fitting(job.once(_form), len(job))

    def form(self, job: Job) -> FactorForm:
        return cast(FactorForm, job.once(_form))

    def cost(self, job: Job) -> Array:
        return np.full(len(job), tuning.FACTOR_WORK * self.form(job).link.shape[1])

    def differentiate(self, box: Box, form: FactorForm, poll: Poll) -> tuple[Array, Array]:
        """The derivatives are means over the factor, in which a narrow interval does not cancel."""
        found = integrate(form, False, poll)
        table = form.kernel(poll).derivatives(*scale_nodes(form, found, poll))
        # The terms of a mean can cancel, and are about as large as the faces.
        sizes, faces = np.abs(table), np.minimum(table[:, UPPER] - table[:, LOWER], 1e3)
        sizes[:, COV] += (faces / np.maximum(form.noise, 1e-5))[:, None] * np.eye(box.size)
        return table, error_on_a_grid(sizes, found)
