"""Derivatives through the conditioning of a sparse precision, for rows with one pattern.

The conditional precision is a block of the whole, so its derivatives carry over as they are.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np
from scipy import sparse

from orthantsk._engine.model.gaussians.sparse.gaussian import Sparse
from orthantsk._engine.results.derivatives import length
from orthantsk._engine.stacks import replace
from orthantsk._engine.tasks.gradient import Differentiated
from orthantsk._engine.tasks.structured.interface import Linear, Structure
from orthantsk._input.conditioning.graph import GivenGraph
from orthantsk._input.conditioning.interface import indices_of
from orthantsk._input.conditioning.uncertain import Uncertain
from orthantsk._input.derivatives.precision import PrecisionArguments
from orthantsk._typing import Array
from orthantsk.estimators._censored.derivatives.interface import (
    Engine,
    Pullback,
    Table,
    placed,
    signings,
    table_of,
)


def half_covariances(structure: PrecisionArguments) -> Array:
    """At the stored entries. They are the derivatives of minus the sum of the log noises."""
    size, n_edges = structure.process.size, structure.process.coef.shape[1]
    log_noise = Linear(-np.ones((1, 1, size)), np.zeros((1, size)))
    coef = Linear(np.zeros((1, 1, n_edges)), np.zeros((1, n_edges)))
    return structure.from_graph((), log_noise, coef, lambda: None)["precision"].rows[0, 0]


@dataclass(frozen=True)
class PrecisionPullback(Pullback):
    matrix: sparse.csr_array | None
    """With `halves`, its `half_covariances`. Both are None unless its derivative is wanted."""
    halves: Array | None

    @property
    def given(self) -> GivenGraph:
        return cast(GivenGraph, self.part.given)

    @cached_property
    def _block(self) -> tuple[PrecisionArguments, Array]:
        """The conditional precision, and the place of each of its entries among the whole's."""
        matrix, others = cast(sparse.csr_array, self.matrix), self.given.others[0]
        numbers = np.arange(1, matrix.nnz + 1)  # from 1, so that no entry is dropped as a zero
        block = sparse.csr_array((numbers, matrix.indices, matrix.indptr))[others][:, others]
        block.sort_indices()
        entries = matrix.data[block.data - 1], block.indices, block.indptr
        process = cast(Sparse, self.part.gaussian).process.take(np.arange(1))
        structure = PrecisionArguments(process, sparse.csr_array(entries, shape=block.shape))
        return structure.covering_zeros(), block.data - 1

    def inner(self, engine: Engine) -> tuple[Differentiated, Table]:
        if self.own:
            events = self.part.events(Sparse(self._block[0].process))
            found = engine.of_structure(events, self._block[0], "precision")
        else:
            shared = self.part.gaussian.take(np.arange(1))
            found = engine.of_structure(self.part.events(shared), Structure())
        return found, table_of(found)

    def _pulled(self, force: Uncertain) -> Uncertain:
        """The conditional covariance times `force`."""
        posterior = self.given.posterior
        bound = replace(posterior, coef=np.abs(posterior.coef)).times(force.error)
        typical = length(np.stack([posterior.times(x) for x in signings(force.error)]), axis=0)
        return Uncertain(posterior.times(force.value), np.fmin(bound, 2 * typical))

    def outer(self, distance: Uncertain, shift: Uncertain, inner: Table, share: Array) -> Table:
        given, unit, share = self.given, self.given.unit, share[:, None]
        pulled = self._pulled(placed(len(unit), (indices_of(given.free), shift)) * unit)
        own = distance[:, None] * given.mode
        own = own.blurred(share * (np.abs(own.value) + np.abs(distance.value[:, None])))
        vectors, precision = 2 * own - pulled, given.prior.precision
        in_mode = Uncertain((precision @ vectors.value.T).T, (abs(precision) @ vectors.error.T).T)
        found = {"values": (in_mode / unit).each(lambda x: np.take_along_axis(x, given.pins, 1))}
        if self.matrix is None or self.halves is None:
            return found

        entries, nodes = self.matrix.tocoo(), Sparse(given.prior).coordinates
        vectors, mode = ((own - pulled) * unit)[:, nodes], (given.mode * unit)[:, nodes]
        first, second = entries.row, entries.col
        table = (vectors[:, first] * mode[:, second] + vectors[:, second] * mode[:, first]) / 2
        sd = np.sqrt(self.halves[first == second])
        table = (table + self.halves).blurred(share * sd[first] * sd[second])
        if inner:
            structure, places = self._block
            table += placed(len(first), (places, inner["precision"] - half_covariances(structure)))
        return found | {"precision": table}
