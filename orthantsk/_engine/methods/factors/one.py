"""One factor, stated or recognised in a matrix, by adaptive panels."""

from dataclasses import dataclass

import numpy as np

from orthantsk._engine import tuning
from orthantsk._engine.methods.factors.derivatives import means_over_factors
from orthantsk._engine.methods.quadrature.forms import Linked
from orthantsk._engine.model.box import Box
from orthantsk._kernels.one_factor import OneFactor
from orthantsk._typing import Array, Poll


@dataclass(frozen=True, kw_only=True)
class FactorForm(Linked):
    """A factor model: every coordinate is linked to the same factor."""

    def kernel(self, poll: Poll) -> OneFactor:
        return OneFactor(self.limits, self.link, self.noise, poll)

    def _integrals(self, scales: Array, complement: bool, poll: Poll) -> Array:
        return self.kernel(poll).log_probs(scales, complement, self.misfit)

    def derivatives(self, poll: Poll) -> tuple[Array, Array]:
        return means_over_factors(self.kernel(poll).derivatives, self, self.noise, poll)

    def cost(self, box: Box, poll: Poll) -> Array:
        return np.full(len(box), tuning.FACTOR_WORK * self.link.shape[1])
