"""Gibbs sweeps on the values of some nodes, in time linear in their neighbours."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from orthantsk._engine.methods.sequential.moves.repeat import Mover
from orthantsk._engine.methods.sequential.proposal.plan import Plan
from orthantsk._kernels.sweeps import sweep
from orthantsk._typing import Array

# A smaller partial correlation is only rounding, where a factor's fill-in cancels.
_CANCELLED = 1e-12


def on_slots(matrix: sparse.csr_array, slots: Array) -> sparse.csr_array:
    """The matrix with each node's column moved to its slot."""
    return sparse.csr_array((matrix.data, slots[matrix.indices], matrix.indptr), matrix.shape)


@dataclass(frozen=True, kw_only=True)
class Conditionals:
    """Given the other nodes, each of `nodes` has a mean of `slopes` times them, and a `cond_sd`."""

    nodes: Array
    slopes: sparse.csr_array
    cond_sd: Array

    @classmethod
    def of(cls, precision: sparse.csr_array, nodes: Array, scales: Array) -> Conditionals:
        """From the `nodes`' rows of a precision. `scales` (d,) are near its diagonal's root."""
        rows = np.repeat(np.arange(len(nodes)), np.diff(precision.indptr))
        is_own = precision.indices == nodes[rows]
        diagonal, slopes = precision.data[is_own], -precision
        least = _CANCELLED * np.sqrt(diagonal)[rows] * scales[precision.indices]
        slopes.data[is_own | (np.abs(precision.data) < least)] = 0
        slopes.data /= diagonal[rows]
        slopes.eliminate_zeros()
        return cls(nodes=nodes, slopes=slopes, cond_sd=diagonal**-0.5)

    def sweep(
        self,
        state: Array,
        slots: Array,
        scale: Array,
        target: tuple[Plan, int, Array],
        n_sweeps: int,
        mover: Mover,
    ) -> None:
        """Move the centred values in `state`, where each node has its row of `slots` (d,).

        The `target` is a plan, a problem in it, and the tau (d,) that the precision includes.
        """
        (plan, row, tau), nodes = target, self.nodes
        limits = (x[row, nodes] for x in (plan.lower, plan.upper, plan.width))
        affine = (x[row][:, nodes].T for x in (plan.mean, plan.beta))
        table = np.ascontiguousarray(np.column_stack([*limits, self.cond_sd, tau[nodes], *affine]))
        key = int(mover.rng.integers(2**63))
        slopes = on_slots(self.slopes, slots)
        sweep(state, slots[nodes], slopes, table, scale, n_sweeps, key, mover.poll)
