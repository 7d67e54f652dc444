"""A first-order Markov chain, by a recursion on grids."""

from dataclasses import dataclass
from typing import cast

import numpy as np

from orthantsk._engine import tuning
from orthantsk._engine.methods import walls
from orthantsk._engine.methods.chain_derivatives import derivatives_along
from orthantsk._engine.methods.factors import FactorForm
from orthantsk._engine.methods.interface import Job
from orthantsk._engine.methods.quadrature.derivatives import (
    WallTerms,
    error_on_a_grid,
    scale_nodes,
    tables_from_walls,
    without_cancellation,
)
from orthantsk._engine.methods.quadrature.forms import Linked, fitting
from orthantsk._engine.methods.quadrature.integrals import integrate
from orthantsk._engine.methods.quadrature.method import Quadrature
from orthantsk._engine.model.box import Box
from orthantsk._engine.model.gaussians.links import chain_links
from orthantsk._engine.results.answers import Answers, Verdict
from orthantsk._engine.results.graph_derivatives import GraphDerivatives
from orthantsk._kernels import chain as kernels
from orthantsk._typing import Array, Poll

_LIMIT_ROUNDING = 2e-15  # the relative rounding of a limit and a link together, with a margin


@dataclass(frozen=True, kw_only=True)
class ChainForm(Linked):
    """A chain: each coordinate is linked to the one before it."""

    def kernel(self, poll: Poll) -> kernels.Chain:
        return kernels.Chain(self.limits, self.link, self.noise, poll)

    def about_second_step(self) -> FactorForm:
        """A chain of two or three steps as a factor model, which needs no grid.

        The second coordinate is the factor, since the others are independent given it.
        """
        link, noise = self.link.copy(), self.noise.copy()
        link[:, 0], noise[:, 0] = self.link[:, 1], self.noise[:, 1]
        link[:, 1], noise[:, 1] = 1, 0
        return FactorForm(
            lower=self.lower,
            upper=self.upper,
            width=self.width,
            law=self.law,
            link=link,
            noise=noise,
            misfit=self.misfit,
        )

    def sensitivity(self, complement: bool) -> Array:
        """(n,): the relative error that the rounding of the inputs leaves, over 1 - log P."""
        # The squared means of the standardised steps add up to at most -2 log P. Where limits pinch
        # the path, an error in a correlation counts relative to a step's variance. A complement has
        # no such limits, so there it counts relative to the step's deviation.
        precision = (self.noise**-2).sum(axis=1)
        leverage = (1 / self.noise).sum(axis=1) if complement else 2 * precision
        of_misfit = np.where(self.misfit > 0, self.misfit * leverage, 0)
        return _LIMIT_ROUNDING * np.sqrt(precision) + of_misfit

    def _integrals(self, scales: Array, complement: bool, poll: Poll) -> Array:
        found = self.kernel(poll).log_probs(
            scales, complement, tuning.MOST_WORK / self.law.n_nodes**0.5
        )
        rounding = self.sensitivity(complement)[:, None] * (1 - found[0])
        found[1] += np.where(found[0] > -np.inf, rounding, 0)
        return found


def _form(job: Job) -> ChainForm | None:
    return ChainForm.of(job.box, chain_links(job.box.gaussian))


def _needs_no_grid(box: Box) -> bool:
    """Whether a stated chain has at most three steps. As a matrix it would go to `Small`."""
    return box.size <= 3 and not box.gaussian.has_matrices


def _from_walls(box: Box, form: ChainForm, poll: Poll) -> tuple[Array, Array]:
    found = integrate(form, False, poll)
    faces, signed, plain = form.kernel(poll).walls(*scale_nodes(form, found, poll))
    stretches = walls.times_limit(walls.limits_of(box), np.log(faces))
    table, sizes = tables_from_walls(box.cov, WallTerms(faces, stretches, signed, plain))
    return table, error_on_a_grid(sizes, found)


class Chain(Quadrature[Linked]):
    name = "chain"
    reason = "The coordinates form a first-order Markov chain, which is integrated step by step."

    def applies(self, job: Job) -> Array:
        return fitting(job.once(_form), len(job))

    def _as_form(self, job: Job) -> Linked:
        form = cast(ChainForm, job.once(_form))
        return form.about_second_step() if _needs_no_grid(job.box) else form

    def cost(self, job: Job) -> Array | None:
        form = self._as_form(job)
        if not isinstance(form, ChainForm):
            return None
        return form.kernel(job.poll).costs(np.ones(len(job)), False)

    def _differentiate(self, box: Box, form: Linked, poll: Poll) -> tuple[Array, Array]:
        return without_cancellation(_from_walls, box, cast(ChainForm, form), poll)

    def graph_gradient(self, job: Job) -> tuple[Answers, GraphDerivatives]:
        return self._on_the_graph(job, cast(ChainForm, job.once(_form)), derivatives_along)

    def gives_up(self, answers: Answers) -> Array:
        """Any unresolved answer is passed on, since the grid may be at fault and not the inputs."""
        return np.asarray(answers.verdict == Verdict.UNRESOLVED)
