"""One factor, stated or recognised in a matrix, by adaptive panels."""

from dataclasses import dataclass

import numpy as np

from orthantsk._engine.methods.quadrature.derivatives import error_on_a_grid, scale_nodes
from orthantsk._engine.methods.quadrature.forms import Linked
from orthantsk._engine.methods.quadrature.integrals import integrate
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

    def derivatives(self, poll: Poll) -> tuple[Array, Array]:
        """The derivatives are means over the factor, in which a narrow interval does not cancel."""
        found = integrate(self, False, poll)
        table = self.kernel(poll).derivatives(*scale_nodes(self, found, poll))
        # The terms of a mean can cancel, and are about as large as the faces.
        sizes, faces = np.abs(table), np.minimum(table[:, UPPER] - table[:, LOWER], 1e3)
        sizes[:, COV] += (faces / np.maximum(self.noise, 1e-5))[:, None] * np.eye(faces.shape[1])
        return table, error_on_a_grid(sizes, found)
