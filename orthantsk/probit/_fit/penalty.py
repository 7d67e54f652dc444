"""The penalty that is subtracted from the log-likelihood."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from orthantsk._typing import Array
from orthantsk.probit._fit.hessian import differences
from orthantsk.probit._fit.likelihood import Family
from orthantsk.probit._model.structure import jacobians


@dataclass(frozen=True, kw_only=True)
class Penalty:
    """params' matrix params / 2 - shrinkage log det(correlation) / 2."""

    matrix: Array
    shrinkage: float
    family: Family

    def _correlation(self, params: Array) -> tuple[Array, Array]:
        """The correlation, and its inverse times its derivative in each of theta."""
        model, structure = self.family.model(params), self.family.structure
        derivatives = jacobians(
            lambda theta: {"": replace(model, parts=structure.parts(theta)).own_errors()},
            params[self.family.n_coefficients :],
        )
        return model.own_errors(), np.linalg.inv(model.own_errors()) @ derivatives[""]

    def __call__(self, params: Array) -> tuple[float, Array]:
        """The value and the gradient."""
        gradient = self.matrix @ params
        value = params @ gradient / 2
        if self.shrinkage:
            corr, derivatives = self._correlation(params)
            value -= self.shrinkage * np.linalg.slogdet(corr)[1] / 2
            gradient[self.family.n_coefficients :] -= (
                self.shrinkage * derivatives.trace(0, 1, 2) / 2
            )
        return float(value), gradient

    def hessian(self, params: Array) -> Array:
        found, size = self.matrix.copy(), self.family.n_coefficients
        if self.shrinkage:
            rows = differences(lambda at: self(at)[1], params, size)[:, size:]
            found[size:, size:] = (rows + rows.T) / 2
        return found

    def curvature(self, params: Array) -> Array:
        """The Gauss-Newton form of `hessian`: the correlation is taken as linear in theta."""
        found, theta = self.matrix.copy(), slice(self.family.n_coefficients, None)
        if self.shrinkage:
            derivatives = self._correlation(params)[1]
            found[theta, theta] += (
                self.shrinkage * np.tensordot(derivatives, derivatives, ((1, 2), (2, 1))) / 2
            )
        return found
