"""The marginal effects of the public classes whose units are independent."""

from __future__ import annotations

from typing import Any

from numpy.typing import ArrayLike

from orthantsk._input import parameters
from orthantsk.probit._data.sample import weights_of
from orthantsk.probit._report.marginal_effects import MarginalEffects
from orthantsk.probit.summary import Summary


def effects_of(model: Any, X: Any, sample_weight: Any, discrete: Any) -> MarginalEffects:
    """For a `BaseProbit` that has `_probabilities`."""
    probabilities, reader = model._probabilities(), model._reader()
    rows = reader.rows(X)
    weights = weights_of(sample_weight, len(rows.X))
    return MarginalEffects(
        probabilities=probabilities,
        X=probabilities.filled(rows.X),
        weights=weights / weights.sum(),
        changes=reader.changes(rows, parameters.flag("discrete", discrete), model._dummies),
    )


def marginal_effects_summary(
    self: Any,
    X: ArrayLike,
    sample_weight: ArrayLike | None = None,
    *,
    discrete: bool = False,
    level: float = 0.95,
) -> Summary:
    """`marginal_effects` by name, with standard errors by the delta method and intervals.

    The rows of `X` count as fixed. For the effects at the means, pass one row of means.
    """
    estimates = self._estimates()
    if self._slots is None:
        raise ValueError("This model was stored by an earlier release; fit it again for this.")
    effects = effects_of(self, X, sample_weight, discrete)
    names, values, errors = effects.table(self._predictor(), estimates, self._slots)
    note = "A column that held only 0s and 1s in the fit is changed from 0 to 1."
    return Summary(
        title=f"Average marginal effects on the probabilities, over {len(effects.X)} row(s)",
        names=names,
        estimate=values,
        std_error=errors,
        level=level,
        notes=(note,) if discrete else (),
    )
