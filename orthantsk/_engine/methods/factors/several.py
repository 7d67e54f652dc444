"""Two or three stated factors, by the trapezoid rule on a lattice."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from orthantsk._engine import tuning
from orthantsk._engine.methods.quadrature.forms import Form
from orthantsk._engine.model.box import Box
from orthantsk._engine.model.gaussians.sparse.gaussian import Sparse
from orthantsk._engine.model.structure import typical_scale
from orthantsk._engine.results.answers import Answers, Verdict
from orthantsk._engine.settings import Settings
from orthantsk._kernels.several_factors import SeveralFactors, with_unit_variances
from orthantsk._typing import Array, Poll

_MASS_WORK = 2  # of one coordinate at one node, in the units of `tuning.py`
_MOST_NODES = 3e7  # for one problem over all its scales: about a second in ten dimensions


@dataclass(frozen=True, kw_only=True)
class SeveralFactorsForm(Form):
    """Each coordinate is `loadings` (n, d, q) times the factors, plus `noise` times a normal."""

    loadings: Array
    noise: Array
    most_work: float
    """For one problem at one scale."""
    near_one: float
    """Above this log P, `integrate` uses only the complement."""

    @classmethod
    def of(cls, box: Box, settings: Settings) -> SeveralFactorsForm | None:
        gaussian = box.gaussian
        if not isinstance(gaussian, Sparse) or gaussian.process.graph.kind != "factors":
            return None
        process = gaussian.process
        n_factors = int(np.count_nonzero(process.graph.has_children))
        if n_factors not in (2, 3):
            return None
        vectors, loadings = with_unit_variances(box.limits, process.coef, process.noise, n_factors)
        near_one = tuning.NEAR_ONE if settings.complement else tuning.NEARER_ONE
        return cls(
            lower=vectors[0],
            upper=vectors[1],
            width=vectors[2],
            law=box.law,
            loadings=loadings,
            noise=vectors[3],
            most_work=tuning.work_allowed(box.size, box.law.n_nodes, settings),
            near_one=0.0 if box.law.is_mixture else near_one,
        )

    @property
    def _node_work(self) -> int:
        return _MASS_WORK * (self.noise.shape[1] + 2)

    @property
    def _most_nodes(self) -> float:
        return min(self.most_work / self._node_work, _MOST_NODES / self.law.n_nodes)

    def kernel(self, poll: Poll) -> SeveralFactors:
        return SeveralFactors(
            self.limits, self.loadings, self.noise, self._most_nodes, self.near_one, poll
        )

    def _integrals(self, scales: Array, complement: bool, poll: Poll) -> Array:
        return self.kernel(poll).log_probs(scales, complement)

    def cost(self, box: Box, poll: Poll) -> Array:
        """A forecast of the work (n,) at a typical scale, which is infinite if it is too much."""
        return self.kernel(poll).forecasts(typical_scale(box)) * self._node_work


def with_failures_marked(answers: Answers) -> Answers:
    """Where no affordable lattice was fine enough, the value may be a mere bound."""
    size = -answers.log_prob
    # Near P = 1 the digits of the complement count, and far out those that rounding leaves.
    resolved = answers.std_error <= tuning.RESOLVED * np.minimum(size, 1) + 1e-9 * size
    if np.count_nonzero(resolved) < len(resolved):
        answers.verdict[~resolved], answers.std_error[~resolved] = Verdict.UNRESOLVED, np.inf
    return answers
