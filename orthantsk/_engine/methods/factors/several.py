"""Two or three factors, stated or recognised in a matrix, by the trapezoid rule on a lattice."""

from __future__ import annotations

from dataclasses import dataclass
from typing import cast

import numpy as np

from orthantsk._engine import tuning
from orthantsk._engine.methods.factors.derivatives import means_over_factors
from orthantsk._engine.methods.interface import PlainBox
from orthantsk._engine.methods.quadrature.forms import CORRELATION_ROUNDING, Form
from orthantsk._engine.model.box import Box
from orthantsk._engine.model.gaussians.interface import Limits
from orthantsk._engine.model.gaussians.sparse.gaussian import Sparse
from orthantsk._engine.model.laws.interface import NORMAL, ScaleLaw
from orthantsk._engine.model.structure import typical_scale
from orthantsk._engine.settings import Settings
from orthantsk._kernels.loadings import recognise_factors, with_unit_variances
from orthantsk._kernels.several_factors import SeveralFactors
from orthantsk._typing import Array, Poll

_MASS_WORK = 2  # of one coordinate at one node, in the units of `tuning.py`
_MOST_NODES = 3e7  # for one problem over all its scales: about a second in ten dimensions
_NO_MISFIT = np.zeros(1)

_Model = tuple[Limits, Array, Array, Array]
"""The limits at unit variances, the loadings, the noises and the misfits."""


def _stated(box: Box) -> _Model | None:
    if not isinstance(box.gaussian, Sparse) or box.gaussian.process.graph.kind != "factors":
        return None
    process = box.gaussian.process
    n_factors = int(np.count_nonzero(process.graph.has_children))
    if n_factors not in (2, 3):
        return None
    vectors, loadings = with_unit_variances(box.limits, process.coef, process.noise, n_factors)
    return (vectors[0], vectors[1], vectors[2]), loadings, vectors[3], np.zeros(len(box))


def _recognised(limits: Limits, corr: Array) -> _Model | None:
    found = recognise_factors(corr)
    if found is None:
        return None
    lower, upper, width = map(np.ascontiguousarray, limits)
    return (lower, upper, width), found[0], found[1], found[2] + CORRELATION_ROUNDING


@dataclass(frozen=True, kw_only=True)
class SeveralFactorsForm(Form):
    """Each coordinate is `loadings` (n, d, q) times the factors, plus `noise` times a normal."""

    loadings: Array
    noise: Array
    misfit: Array
    """(n,), as in `Linked`."""
    most_work: float
    """For one problem at one scale."""
    near_one: float
    """Above this log P, `integrate` uses only the complement."""

    @classmethod
    def of(cls, box: Box, settings: Settings) -> SeveralFactorsForm | None:
        """For the whole stack. The problems that lack the structure have an infinite `misfit`."""
        found = _recognised(box.limits, box.cov) if box.gaussian.has_matrices else _stated(box)
        return cls._of_model(found, box.size, box.law, settings) if found else None

    @classmethod
    def of_plain(cls, box: PlainBox, settings: Settings) -> SeveralFactorsForm | None:
        if box.factors is not None:
            n_nodes = sum(box.factors[0].shape[1:])
            return cls._of_model((box.limits, *box.factors, _NO_MISFIT), n_nodes, NORMAL, settings)
        found = _recognised(box.limits, cast(Array, box.corr))
        return cls._of_model(found, len(box.unit), NORMAL, settings) if found else None

    @classmethod
    def _of_model(
        cls, model: _Model, size: int, law: ScaleLaw, settings: Settings
    ) -> SeveralFactorsForm:
        (lower, upper, width), loadings, noise, misfit = model
        near_one = tuning.NEAR_ONE if settings.complement else tuning.NEARER_ONE
        return cls(
            lower=lower,
            upper=upper,
            width=width,
            law=law,
            loadings=loadings,
            noise=noise,
            misfit=misfit,
            most_work=tuning.work_allowed(size, law.n_nodes, settings),
            near_one=0.0 if law.is_mixture else near_one,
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
        return self.kernel(poll).log_probs(scales, complement, self.misfit)

    def derivatives(self, poll: Poll) -> tuple[Array, Array]:
        """The errors are infinite where that takes too many nodes."""
        table, error = means_over_factors(self.kernel(poll).derivatives, self, self.noise, poll)
        failed = ~np.isfinite(table).all(axis=(1, 2))
        table[failed], error[failed] = 0, np.inf
        return table, error

    def cost(self, box: Box, poll: Poll) -> Array:
        """A forecast of the work (n,) at a typical scale, which is infinite if it is too much."""
        return self.kernel(poll).forecasts(typical_scale(box)) * self._node_work
