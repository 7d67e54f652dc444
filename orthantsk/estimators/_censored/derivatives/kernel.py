"""Derivatives through the conditioning of a kernel: by its matrix, or by Vecchia's graph."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from orthantsk._engine.model.gaussians.sparse.stored import from_arrays
from orthantsk._engine.results.derivatives import length
from orthantsk._engine.stacks import flip
from orthantsk._engine.tasks.gradient import Differentiated
from orthantsk._engine.tasks.structured.interface import Linear, Structure
from orthantsk._input.conditioning.kernel import StatedKernel
from orthantsk._input.conditioning.uncertain import Uncertain
from orthantsk._input.conditioning.vecchia import GivenVecchia
from orthantsk._input.derivatives.kernel import VecchiaArguments
from orthantsk._input.kernels import with_slopes
from orthantsk._typing import Array, Poll
from orthantsk.estimators._censored.derivatives.graph import on_graph
from orthantsk.estimators._censored.derivatives.interface import (
    Engine,
    Pullback,
    Table,
    placed,
    signings,
    table_of,
)
from orthantsk.estimators._censored.derivatives.matrix import MatrixPullback


@dataclass(frozen=True)
class _Posterior(Structure):
    """A kernel's arguments as they act on a conditional covariance that all rows share."""

    slopes: Array
    """(parameters, others, others): its derivatives in theta."""
    residual: Array
    """(others, points): it takes from each of the others its regression on the observed."""

    def from_matrix(self, names: tuple[str, ...], cov: Linear, poll: Poll) -> dict[str, Linear]:
        axes, sizes = ((-2, -1), (1, 2)), np.abs(self.residual)
        bound = np.tensordot(cov.bound, np.abs(self.slopes), axes)
        found = {"theta": Linear(np.tensordot(cov.rows, self.slopes, axes), bound)}
        if "nugget" in names:
            rows = (cov.rows @ self.residual * self.residual).sum(axis=-2)
            found["nugget"] = Linear(rows, (cov.bound @ sizes * sizes).sum(axis=-2))
        return found

    def unit(self, name: str, sd: Array) -> Array | None:
        return None if name == "theta" else np.min(sd**2, keepdims=True) / 10


@dataclass(frozen=True)
class KernelPullback(MatrixPullback):
    """Each parameter's effect is found before any error is carried, since much of it cancels.

    Arrays here are in the caller's units, with the observed points first.
    """

    kernel: StatedKernel
    kept: Array
    """The points that the part's matrix is of."""

    @cached_property
    def _residual(self) -> Array:
        """(m, others, points), as in `_Posterior`."""
        given, k = self.given, self.given.k
        m, size, _ = given.slopes.shape
        identity = np.broadcast_to(np.eye(size), (m, size, size))
        standard = np.concatenate([-given.slopes, identity], axis=2)
        return standard * given.unit[:, k:, None] / given.unit[:, None]

    @cached_property
    def _slopes(self) -> Array:
        """(parameters, m, points, points): the kernel's derivatives in theta, if wanted."""
        order = self.given.order
        if "theta" not in self.own:
            return np.zeros((0, *self.given.corr.shape))
        slopes = with_slopes(self.kernel.function, self.kernel.points[self.kept])[1]
        return slopes[:, order[:, :, None], order[:, None]]

    def inner(self, engine: Engine) -> tuple[Differentiated, Table]:
        events, residual = self.part.events(), self._residual
        slopes = residual @ self._slopes @ flip(residual)
        if not self.own:
            found = engine.of_matrices(events)
        elif len(residual) == 1:  # the engine then carries the errors, and sees them cancel
            found = engine.of_structure(events, _Posterior(slopes[:, 0], residual[0]), *self.own)
        else:
            found = engine.of_matrices(events, "cov")
        table = table_of(found)
        if (cov := table.pop("cov", None)) is not None:
            table["theta"] = (cov * slopes).sum(axis=3).sum(axis=2).transposed()
            table["nugget"] = (cov @ residual * residual).sum(axis=1)
        return found, table

    def outer(self, distance: Uncertain, shift: Uncertain, inner: Table, share: Array) -> Table:
        given, k = self.given, self.given.k
        found, distance = {"values": self.in_values(distance, shift)}, distance[:, None]
        weights, root = (
            given.weights / given.unit[:, :k],
            given.inverse_root / given.unit[:, None, :k],
        )
        pulled = (shift[:, None] @ self._residual)[:, 0]
        if "theta" in self.own:
            pushes = (self._slopes[..., :k] @ weights[:, :, None])[..., 0]
            moved = (self._residual @ pushes[..., None])[..., 0]
            terms = (
                (shift * moved).sum(axis=2).transposed(),
                -distance * (pushes[..., :k] * weights).sum(axis=2).T,
            )
            volume = (self._slopes[..., :k, :k] * (flip(root) @ root)).sum(axis=(2, 3)).T / 2
            size = (sum(np.abs(x.value) for x in terms) + np.abs(volume)).max(axis=1, initial=0)
            found["theta"] = self.rounded(terms[0] + terms[1] - volume, size) + inner.get(
                "theta", 0.0
            )
        if "nugget" in self.own:
            volume = np.square(root).sum(axis=1) / 2
            seen = (pulled[:, :k] - distance * weights) * weights - volume
            seen = self.rounded(seen, (np.abs(seen.value) + volume).max(axis=1))
            whole = placed(len(self.kept), (np.arange(k), seen)) + inner.get("nugget", 0.0)
            found["nugget"] = placed(len(self.kernel.points), (self.kept[given.order], whole))
        return found


def _with_signings(derivatives: Uncertain) -> Array:
    """(1 + signings, n, any): the values, then stand-ins for their errors."""
    return np.concatenate([derivatives.value[None], signings(derivatives.error)])


@dataclass(frozen=True)
class VecchiaPullback(Pullback):
    """Arrays here have a first axis for the value and its `signings`."""

    kernel: StatedKernel
    kept: Array
    poll: Poll

    @property
    def given(self) -> GivenVecchia:
        return cast(GivenVecchia, self.part.given)

    def inner(self, engine: Engine) -> tuple[Differentiated, Table]:
        if len(self.given.free) < len(self.kept):
            raise ValueError(
                "The gradient of an approximated kernel needs a nugget where points are equal. Add "
                "a small one."
            )
        return on_graph(self.part, engine, bool(self.own))

    def _in_arguments(self, log_noise: Array, coef: Array) -> Table:
        given, kernel, kept = self.given, self.kernel, self.kept
        process = from_arrays(given.regressions.graph() | {"coordinates": given.node})
        structure = VecchiaArguments(
            kernel=kernel.function,
            points=kernel.points[kept],
            nugget=kernel.nugget[kept],
            process=process,
        )
        tables = (Linear(x.swapaxes(0, 1), np.zeros(x.shape[1:])) for x in (log_noise, coef))
        mapped = structure.from_graph(self.own, next(tables), next(tables), self.poll)
        found = {name: Uncertain(x.rows[:, 0], x.error()) for name, x in mapped.items()}
        return found | {"nugget": placed(len(kernel.points), (kept, found["nugget"]))}

    def outer(self, distance: Uncertain, shift: Uncertain, inner: Table, share: Array) -> Table:
        given, links = self.given, self.given.regressions.links
        own = _with_signings(2 * distance[:, None] * given.normals / given.sd)
        pushes = _with_signings(placed(given.links.shape[0], (given.places, shift)))
        # The derivative in each node's residual from its regression.
        residual, flat = own.copy(), pushes.reshape(len(own) * len(shift.value), -1)
        residual[:, :, given.free] = -given.spread(flat, backwards=True).reshape(pushes.shape)
        in_mode = np.stack([x - (links.T @ x.T).T for x in residual])[:, :, given.pins]
        found = {"values": Uncertain(in_mode[0], length(in_mode[1:], axis=0))}
        if not self.own:
            return found

        children = np.repeat(np.arange(links.shape[0]), np.diff(links.indptr))
        coef = -residual[:, :, children] * given.mode[:, links.indices]
        log_noise = -own * given.normals * given.sd
        log_noise[0, :, given.pins] -= 1
        if inner:
            log_noise[:, :, given.free] = _with_signings(inner["log_noise"])
            among = given.free[children] & given.free[links.indices]
            coef[:, :, among] += _with_signings(inner["coef"])
        return found | self._in_arguments(log_noise, coef)
