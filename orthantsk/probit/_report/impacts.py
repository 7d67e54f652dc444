"""How a variable of one unit, or of all units, changes the probabilities of a spatial model."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from orthantsk._typing import Array
from orthantsk.probit._data.changes import Change, Slope
from orthantsk.probit._model.model import with_constant
from orthantsk.probit._model.spatial import Field, Spatial
from orthantsk.probit._report.inference import Estimates

KINDS = ("direct", "indirect", "total")
_STEP = 1e-4  # of a parameter, in its standard errors


@dataclass(frozen=True, kw_only=True)
class Impacts:
    """Means over the units, each of which has its own variance."""

    spatial: Spatial
    X: Array
    changes: list[Change]
    slots: Array
    """As in `Design`, for the one outcome."""

    def _under(self, field: Field, params: Array) -> Array:
        """(changes, kinds)"""
        coef, found = np.append(params, 0)[self.slots], []
        deviations, feedback = field.deviations, field.feedback
        means = field.spread(with_constant(self.X) @ coef)
        density = np.exp(-np.square(means / deviations) / 2) / (np.sqrt(2 * np.pi) * deviations)
        for change in self.changes:
            own = coef[change.columns]
            if isinstance(change, Slope):
                shift = change.derivatives @ own
                direct, total = density * feedback * shift, density * field.spread(shift)
            else:
                shifts = [
                    (x - self.X[:, change.columns]) @ own for x in (change.before, change.after)
                ]
                alone = ndtr([(means + feedback * shift) / deviations for shift in shifts])
                together = ndtr([(means + field.spread(shift)) / deviations for shift in shifts])
                direct, total = alone[1] - alone[0], together[1] - together[0]
            found.append([direct.mean(), (total - direct).mean(), total.mean()])
        return np.reshape(found, (-1, len(KINDS)))

    def table(self, estimates: Estimates, rho: float) -> tuple[list[str], Array, Array]:
        """Their names, values and standard errors, by the delta method."""
        params, field = estimates.params, self.spatial.at(rho)
        values = self._under(field, params).ravel()
        jacobian, unknown = np.zeros((len(params), len(values))), np.zeros(len(values), dtype=bool)
        for k, error in enumerate(estimates.std_errors):
            # Towards 0, where rho is always valid.
            step = np.copysign(
                _STEP * (abs(params[k]) + _STEP if np.isinf(error) else error), -params[k]
            )
            moved = params + step * (np.arange(len(params)) == k)
            is_rho = k >= estimates.n_coefficients
            change = (
                self._under(self.spatial.at(moved[k]) if is_rho else field, moved).ravel() - values
            )
            jacobian[k] = change / step
            unknown |= np.isinf(error) & (change != 0)
        variances = np.maximum((jacobian * (estimates.covariance @ jacobian)).sum(axis=0), 0)
        names = [f"{change.name}[{kind}]" for change in self.changes for kind in KINDS]
        return names, values, np.where(unknown, np.inf, np.sqrt(variances))
