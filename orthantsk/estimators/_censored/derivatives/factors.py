"""Derivatives through the conditioning of a factor model, in the terms of `GivenFactors`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import cast

import numpy as np

from orthantsk._engine.stacks import flip
from orthantsk._engine.tasks.gradient import Differentiated
from orthantsk._input.conditioning.factors import GivenFactors
from orthantsk._input.conditioning.uncertain import Uncertain
from orthantsk._typing import Array
from orthantsk.estimators._censored.derivatives.graph import on_graph
from orthantsk.estimators._censored.derivatives.interface import Engine, Pullback, Table, placed


@dataclass(frozen=True)
class FactorPullback(Pullback):
    is_vector: bool
    """Whether the loadings of one factor were given without their second axis."""

    def inner(self, engine: Engine) -> tuple[Differentiated, Table]:
        return on_graph(self.part, engine, bool(self.own))

    def outer(self, distance: Uncertain, shift: Uncertain, inner: Table, share: Array) -> Table:
        given, share = cast(GivenFactors, self.part.given), share[:, None, None]
        n, size, rank = given.loadings.shape
        sd, residuals = given.sd[:, :, None], given.residuals[:, :, None]
        basis, root, scores = given.basis, flip(given.root), given.scores[:, None]
        pull = flip(given.loadings) @ shift[:, :, None]
        own = 2 * distance[:, None, None] * residuals
        own = own.blurred(share * (np.abs(own.value) + np.abs(distance.value[:, None, None])))
        in_targets = basis @ pull + own
        found = {"values": (in_targets / sd)[:, :, 0]}
        if not self.own:
            return found

        in_loadings, in_noise = Uncertain.zeros(n, size, rank), Uncertain.zeros(n, size)
        if inner:
            in_loadings = inner["coef"].each(lambda x: x[:, -size * rank :].reshape(n, size, rank))
            in_noise = inner["log_noise"][:, rank:]
        # The identity is the log volume's part in the change of the factors' covariance.
        stretched = basis @ ((flip(given.loadings) @ in_loadings).symmetric() + np.eye(rank))
        stretched = stretched.blurred(share * np.abs(basis).max(axis=2, keepdims=True))
        in_design = residuals * (pull.transposed() @ root) - in_targets * scores - stretched @ root
        in_sd = (stretched * basis).sum(axis=2) - ((basis @ pull + in_targets) * residuals)[:, :, 0]
        in_own = in_loadings @ root + shift[:, :, None] * scores

        dim, noise = len(given.table), given.table[:, -1]
        loadings = placed(dim, (given.seen, in_design / sd), (given.others, in_own))
        log_noise = placed(dim, (given.seen, in_sd - 1.0), (given.others, in_noise))
        found["loadings"] = loadings[:, :, 0] if self.is_vector else loadings
        return found | {"noise": log_noise / (2 * noise) / noise}
