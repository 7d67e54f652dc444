"""Particles on a graph that is no band: a field, whose steps read nodes from long ago.

Resampling leaves such nodes with few distinct values, and the steps that read them then see a
poor sample of the past. So Gibbs sweeps renew them shortly before they are read.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from orthantsk._engine.methods.sequential.moves.repeat import Mover
from orthantsk._engine.methods.sequential.moves.sparse_gibbs import Conditionals, on_slots
from orthantsk._engine.methods.sequential.paths.sparse import SparsePaths
from orthantsk._engine.methods.sequential.proposal.plan import Plan
from orthantsk._engine.model.gaussians.sparse.autoregression import Autoregression
from orthantsk._engine.model.intervals import PINNED_WIDTH
from orthantsk._kernels.field import Field
from orthantsk._kernels.sweeps import quadratic_form
from orthantsk._typing import Array, Poll

# Nodes are moved only once they have come through more resamplings than this, on average. Before
# that a move gains less than it costs. Both numbers were set by hand.
_STALE = 2.5
_LEAD = 2  # resamplings: how long before it is read a node starts to be moved


class FieldPaths(SparsePaths):
    """`field` is the running pass's `Field`, if any. `prior` is given if `tilted` is inexact."""

    def __init__(
        self,
        plan: Plan,
        state: Array,
        scale: Array,
        tilted: Autoregression,
        prior: Autoregression | None,
        field: Field | None,
    ) -> None:
        super().__init__(plan, state, scale, tilted)
        self.prior, self._field = prior, field
        self.begin_run()

    @property
    def field(self) -> Field:
        assert self._field is not None
        return self._field

    def with_particles(self, state: Array, scale: Array) -> FieldPaths:
        return FieldPaths(self.plan, state, scale, self.tilted, self.prior, field=None)

    def begin_run(self) -> None:
        self.resampled_at = [0]

    def inherit(self, n_steps: int, weights: Array, ancestors: Array, old_scale: Array) -> None:
        self.field.inherit(ancestors)
        self.resampled_at.append(n_steps)

    def _misfit_form(
        self, row: int, n_steps: int, nodes: Array, tilted: sparse.csr_array
    ) -> sparse.csr_array:
        """The terms of the `Field`'s misfit that involve `nodes`, as a quadratic form.

        `tilted` holds those nodes' rows of the tilted precision.
        """
        assert self.prior is not None
        own = self.plan.tau[row, nodes], nodes, np.arange(len(nodes) + 1)
        form = tilted - self.prior.precision_rows(row, nodes, n_steps)
        form -= sparse.csr_array(own, form.shape)
        # A pair of these nodes appears in both their rows.
        form.data[np.isin(form.indices, nodes)] /= 2
        return on_slots(form, self.field.slots)

    def _value_of(self, form: sparse.csr_array, nodes: Array) -> Array:
        own = self.field.slots[nodes]
        self._catch_up(form.indices, own)
        return quadratic_form(self.state, own, form, len(self.scale))

    def _catch_up(self, *slots: Array) -> None:
        for some in slots:
            self.field.catch_up(some.astype(np.intp, copy=False))

    def _soon_read(self, row: int, n_steps: int) -> Array:
        """The nodes drawn so far that the next steps read, unless they are pinned."""
        starts, recent = self.graph.starts, self.resampled_at[-_LEAD - 1 :]
        end = min(n_steps + _LEAD * (n_steps - recent[0]) // (len(recent) - 1), self.graph.size)
        read = self.graph.parents[starts[n_steps] : starts[end]]
        nodes = np.unique(read[read < n_steps])
        return nodes[self.plan.width[row, nodes] > PINNED_WIDTH]

    def _are_stale(self, nodes: Array) -> bool:
        ages = len(self.resampled_at) - np.searchsorted(self.resampled_at, nodes, side="right")
        return bool(ages.mean() > _STALE)

    def move(
        self, row: int, n_steps: int, window: int, mover: Mover, once: bool = False
    ) -> tuple[float, int]:
        """One sweep where it pays, or as many as were asked for. `window` does not apply."""
        nodes = self._soon_read(row, n_steps)
        if not len(nodes) or (mover.growth and not self._are_stale(nodes)):
            return 0.0, 0
        slots, tilted = self.field.slots, self.tilted.precision_rows(row, nodes, n_steps)
        laws = Conditionals.of(tilted, nodes, 1 / self.tilted.noise[row])
        self._catch_up(slots[nodes], slots[laws.slopes.indices])
        form = None if self.prior is None else self._misfit_form(row, n_steps, nodes, tilted)
        if form is not None:
            self.field.misfit[:] -= self._value_of(form, nodes)
        target, n_sweeps = (self.plan, row, self.plan.tau[row]), 1 if mover.growth else mover.most
        laws.sweep(self.state, slots, self.scale, target, n_sweeps, mover)
        if form is not None:
            self.field.misfit[:] += self._value_of(form, nodes)
        return 1.0, n_sweeps

    def finish(self, rng: np.random.Generator, poll: Poll) -> None:
        self._catch_up(self.field.slots)
