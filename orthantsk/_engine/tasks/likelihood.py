"""The probit models' one door into the engine: a batch likelihood with its derivatives.

A model turns each of its units into a box, and calls `freeze` and then `evaluate` on chunks of
them, in any worker. While it keeps a chunk's `Frozen`, the value is a smooth function of the
covariance and the limits, and comes with its exact derivatives. For `LatentBoxes` the two calls
are `plan_for` and `integrate`.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from orthantsk._engine import streams
from orthantsk._engine.chunking import chunks
from orthantsk._engine.methods.latent.boxes import LatentBoxes
from orthantsk._engine.methods.latent.curvature import curvatures
from orthantsk._engine.methods.latent.integral import (
    LatentTerms,
    has_quadrature,
    integrate,
    log_given,
    plan_for,
)
from orthantsk._engine.methods.quadrature import integrals
from orthantsk._engine.methods.quadrature.choice import NO_FORM, forms_in
from orthantsk._engine.methods.quadrature.derivatives import exact_derivatives
from orthantsk._engine.methods.quadrature.forms import Chained
from orthantsk._engine.methods.sequential.gradient.pathwise import Frozen, differentiate, freeze
from orthantsk._engine.methods.sequential.pooling import pool
from orthantsk._engine.model.box import Box, SingularError
from orthantsk._engine.model.gaussians.dense.gaussian import Dense
from orthantsk._engine.model.laws.build import law_for
from orthantsk._engine.results.answers import Verdict
from orthantsk._engine.results.derivatives import COV, SHIFT, UPPER
from orthantsk._engine.settings import Settings
from orthantsk._engine.stacks import replace
from orthantsk._typing import Array, Poll

__all__ = [
    "Boxes",
    "LatentBoxes",
    "LatentTerms",
    "Settings",
    "SingularError",
    "curvatures",
    "has_quadrature",
    "integrate",
    "log_given",
    "plan_for",
    "split_latent_units",
    "split_units",
]


def split_units(n: int, size: int, settings: Settings, df: float | None) -> list[range]:
    """Chunks of n units with `size` variables each."""
    return chunks(n, size * size, settings, law_for(df, None))


def split_latent_units(n: int, like: LatentBoxes) -> list[range]:
    """Chunks of n units that have the shape of those in `like`."""
    return chunks(
        n, like.loadings[0].size + like.cov[0].size, Settings(n_repeats=1), law_for(None, None)
    )


class Terms(NamedTuple):
    """The units' terms of a log-likelihood. The first three are (n,)."""

    log_prob: Array
    std_error: Array
    reliable: Array
    grad_shift: Array
    """The derivatives of `log_prob`: (n, d) in a shift of both limits, (n, d), then (n, d, d)."""
    grad_upper: Array
    grad_cov: Array


@dataclass(frozen=True, kw_only=True)
class Boxes:
    """The events `lower` < Z < `upper` (n, d), for centred Z with covariances `cov` (n, d, d)."""

    cov: Array
    lower: Array
    upper: Array
    df: float | None

    def _box(self) -> Box:
        return Box(
            gaussian=Dense(self.cov),
            lower=self.lower,
            upper=self.upper,
            width=self.upper - self.lower,
            law=law_for(self.df, None),
        )

    def freeze(self, settings: Settings, poll: Poll) -> Frozen:
        """Choose the orders and sites."""
        return freeze(self._box(), settings, poll)

    def _exactly(self, settings: Settings, poll: Poll) -> Terms | None:
        """If all the units have one form that is cheaper than a simulation with its derivatives."""
        if settings.quadrature == "bivariate":
            return None
        if settings.quadrature == "cheaper" and self.df is not None:
            return None
        box = self._box()
        gaussian, unit = box.gaussian.standardised()
        lower, upper, width = (x / unit for x in box.limits)
        box = replace(box, gaussian=gaussian, lower=lower, upper=upper, width=width)
        forms = forms_in(box, settings, small=box.size <= 3)
        if settings.quadrature == "cheaper":
            forms = [(rows, form) for rows, form in forms if not isinstance(form, Chained)]
        if sum(len(rows) for rows, _ in forms) < len(box):
            if settings.quadrature == "always":
                raise ValueError(NO_FORM)
            return None
        if not unit.all() or not box.cholesky(poll).regular:
            raise SingularError("the covariance is singular")
        log_prob, error = np.empty((2, len(box)))
        table = np.empty((len(box), 3 + box.size, box.size))
        for rows, form in forms:
            log_prob[rows], error[rows] = integrals.integrate(form, False, poll)
            table[rows] = exact_derivatives(box.take(rows), form, poll)[0]
        return Terms(
            log_prob=log_prob,
            std_error=error,
            reliable=np.ones(len(box), dtype=bool),
            grad_shift=table[:, SHIFT] / unit,
            grad_upper=table[:, UPPER] / unit,
            grad_cov=table[:, COV] / (unit[:, :, None] * unit[:, None]),
        )

    def evaluate(
        self, frozen: Frozen, settings: Settings, key: int, units: Array, poll: Poll
    ) -> Terms:
        """Each of the numbers `units` (n,) has its own points under `key`.

        Raises `SingularError` if a covariance is singular.
        """
        if (exact := self._exactly(settings, poll)) is not None:
            return exact
        keys = streams.spawn(streams.spawn(key, units)[0], range(settings.n_repeats))
        plan, runs, derivatives = differentiate(self._box(), frozen, settings, keys, poll)
        pooled = pool(plan, runs)
        return Terms(
            log_prob=pooled.log_prob,
            std_error=pooled.std_error,
            reliable=pooled.verdict == Verdict.SOUND,
            grad_shift=derivatives.shift,
            grad_upper=derivatives.upper,
            grad_cov=derivatives.cov,
        )
