"""The probit models' one door into the engine: a batch likelihood with its derivatives.

A model turns each of its units into a box, and calls `freeze` and then `evaluate` on chunks of
them, in any worker. While it keeps a chunk's `Frozen`, the value is a smooth function of the
covariance and the limits, and comes with its exact derivatives. For `LatentBoxes` the two calls
are `plan_for` and `integrate`.

A model whose rows are all dependent is a single large box. It searches with `propagate`, and asks
an estimator for the exact value.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from orthantsk._engine import select, streams
from orthantsk._engine.chunking import chunks
from orthantsk._engine.methods.interface import FitJob
from orthantsk._engine.methods.latent.boxes import LatentBoxes
from orthantsk._engine.methods.latent.curvature import curvatures
from orthantsk._engine.methods.latent.integral import (
    LatentTerms,
    has_quadrature,
    integrate,
    log_given,
    plan_for,
)
from orthantsk._engine.methods.propagation.dense import DensePrior
from orthantsk._engine.methods.propagation.marginals import corrected_moments
from orthantsk._engine.methods.propagation.sites import Propagated, propagate
from orthantsk._engine.methods.propagation.sparse import (
    Precision,
    SparsePattern,
    SparsePosterior,
    SparsePrior,
)
from orthantsk._engine.model.box import Box, SingularError
from orthantsk._engine.model.gaussians.dense.gaussian import Dense
from orthantsk._engine.model.laws.build import law_for
from orthantsk._engine.results.terms import Terms
from orthantsk._engine.select import integrates_latents
from orthantsk._engine.settings import AUTO, Settings
from orthantsk._engine.stacks import replace
from orthantsk._typing import Array, Poll

__all__ = [
    "AUTO",
    "Boxes",
    "DensePrior",
    "LatentBoxes",
    "LatentTerms",
    "Precision",
    "Propagated",
    "Settings",
    "SingularError",
    "SparsePattern",
    "SparsePosterior",
    "SparsePrior",
    "corrected_moments",
    "curvatures",
    "has_quadrature",
    "integrate",
    "integrates_latents",
    "log_given",
    "plan_for",
    "propagate",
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

    def freeze(self, settings: Settings, poll: Poll) -> Any:
        """Make the choices under which `evaluate` is smooth."""
        return select.freeze(self._box(), replace(settings, smooth=False), poll)

    def evaluate(
        self, frozen: Any, settings: Settings, key: int, units: Array, poll: Poll
    ) -> Terms:
        """The likelihood's terms. The numbers `units` (n,) select each box's points under `key`.

        Raises `SingularError` if a covariance is singular.
        """
        original = self._box()
        gaussian, deviations = original.gaussian.standardised()
        if not deviations.all():
            raise SingularError("the covariance is singular")
        lower, upper, width = (x / deviations for x in original.limits)
        job = FitJob(
            box=replace(original, gaussian=gaussian, lower=lower, upper=upper, width=width),
            # A fit is smooth by its own choice of methods, which suits its few points.
            settings=replace(settings, smooth=False, frozen=frozen),
            keys=streams.spawn(streams.spawn(key, units)[0], range(settings.n_repeats)),
            poll=poll,
            original=original,
            unit=deviations,
        )
        return select.likelihood(job)
