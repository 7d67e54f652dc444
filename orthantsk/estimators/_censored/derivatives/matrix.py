"""Derivatives through the conditioning of a matrix. The work is done in standard deviations."""

from __future__ import annotations

from typing import cast

import numpy as np

from orthantsk._engine.stacks import flip
from orthantsk._engine.tasks.gradient import Differentiated
from orthantsk._input.conditioning.matrix import GivenMatrix, outer
from orthantsk._input.conditioning.uncertain import Uncertain
from orthantsk._typing import Array
from orthantsk.estimators._censored.derivatives.interface import (
    Engine,
    Pullback,
    Table,
    placed,
    table_of,
)


def _blocks(top: Uncertain, side: Uncertain, bottom: Uncertain) -> Uncertain:
    """Symmetric matrices, from the observed block, the one below it, and the others' block."""
    rows = zip(top, side, bottom)
    return Uncertain(*(np.block([[a, flip(b)], [b, c]]) for a, b, c in rows))


class MatrixPullback(Pullback):
    """For "cov", or a dense "precision"."""

    @property
    def given(self) -> GivenMatrix:
        return cast(GivenMatrix, self.part.given)

    def inner(self, engine: Engine) -> tuple[Differentiated, Table]:
        found = engine.of_matrices(self.part.events(), *self.own)
        return found, table_of(found)

    def rounded(self, derivatives: Uncertain, size: Array) -> Uncertain:
        """With the error that an ill-conditioned block leaves in terms of this `size` (n,)."""
        error = 4 * self.given.noise * self.given.condition * size
        return derivatives.blurred(error.reshape(-1, *[1] * (derivatives.value.ndim - 1)))

    def _in_callers_order(self, table: Uncertain) -> Uncertain:
        back = self.given.order.argsort(axis=1)
        return table[np.arange(len(table.value))[:, None, None], back[:, :, None], back[:, None]]

    def _in_cov(self, distance: Uncertain, shift: Uncertain, left: Uncertain | None) -> Uncertain:
        """`left` is the derivative in the conditional covariance, if there are others."""
        given, k = self.given, self.given.k
        units, weights = outer(given.unit, given.unit), given.weights[:, None]
        moved = (shift * given.unit[:, k:])[:, :, None] * weights / 2
        if left is None:
            bottom, side = Uncertain.zeros(*shift.value.shape, shift.value.shape[1]), moved
        else:
            bottom = left * units[:, k:, k:]
            side = moved - bottom @ given.slopes
        precision = flip(given.inverse_root) @ given.inverse_root
        top = -(flip(given.slopes) @ (side + moved)).symmetric() - precision / 2
        top -= distance[:, None, None] * outer(given.weights, given.weights)
        table = _blocks(top, side, bottom)
        size = np.abs(table.value).max(axis=(1, 2)) + np.abs(precision).max(axis=(1, 2))
        return self._in_callers_order(self.rounded(table, size) / units)

    def _in_precision(
        self, distance: Uncertain, shift: Uncertain, left: Uncertain | None
    ) -> Uncertain:
        """`left` is the derivative in the conditional precision, which is a block of the whole."""
        given, k = self.given, self.given.k
        units, size = outer(given.unit, given.unit), given.unit.shape[1]
        mode = np.hstack([given.standard, given.shift / given.unit[:, k:]])
        pulled = (given.left @ (shift * given.unit[:, k:])[:, :, None])[:, :, 0]
        vectors = distance[:, None] * mode - placed(size, (np.arange(k, size), pulled))
        table = (vectors[:, :, None] * mode[:, None]).symmetric() + given.corr / 2
        if left is not None:
            block = table[:, k:, k:] + left / units[:, k:, k:] - given.left / 2
            table.value[:, k:, k:], table.error[:, k:, k:] = block
        largest = 1 + np.abs(table.value).max(axis=(1, 2))
        return self._in_callers_order(self.rounded(table, largest) * units)

    def in_values(self, distance: Uncertain, shift: Uncertain) -> Uncertain:
        given, k = self.given, self.given.k
        shift = shift * given.unit[:, k:]
        own, moved = 2 * distance[:, None] * given.weights, (shift[:, None] @ given.slopes)[:, 0]
        size = np.abs(np.hstack([own.value, moved.value, shift.value])).max(axis=1)
        return self.rounded(own + moved, size) / given.unit[:, :k]

    def outer(self, distance: Uncertain, shift: Uncertain, inner: Table, share: Array) -> Table:
        found = {"values": self.in_values(distance, shift)}
        for name in self.own:
            derivative = self._in_cov if name == "cov" else self._in_precision
            found[name] = derivative(distance, shift, inner.get(name))
        return found
