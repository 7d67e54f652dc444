"""The derivatives in a kernel's log parameters `theta`, and in its `nugget`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from orthantsk._engine.model.gaussians.sparse.autoregression import Autoregression
from orthantsk._engine.tasks.structured.interface import Linear, Structure
from orthantsk._input.derivatives.graph import from_matrix_to_graph
from orthantsk._input.kernels import Kernel, with_slopes
from orthantsk._input.variables import Variables
from orthantsk._input.vecchia import KEPT, blocks
from orthantsk._kernels.regression import pull_back
from orthantsk._typing import Array, Poll

_BLOCK = 32  # points whose white noise is differentiated at once
_N_SIGNINGS = 4  # the bounds on the nodes are independent, so they are added up with random signs


def _white_slopes(kernel: Any, points: Array) -> Array:
    """The derivatives (n, parameters) of the kernel's own white noise at each point.

    A point shares all its variance with a copy of itself, except for that noise.
    """
    parts = []
    for start in range(0, len(points), _BLOCK):
        some = points[start : start + _BLOCK]
        slopes, own = with_slopes(kernel, np.vstack([some, some]))[1], np.arange(len(some))
        parts.append(slopes[:, own, own] - slopes[:, own, own + len(some)])
    return np.hstack(parts).T


@dataclass(frozen=True, kw_only=True)
class KernelArguments(Structure):
    """For a law that is the kernel's exact matrix at distinct variables."""

    entrywise = ("nugget",)

    kernel: Any
    points: Array
    nugget: Array
    """(d,): the caller's, beyond the kernel's own."""

    def from_matrix(self, names: tuple[str, ...], cov: Linear, poll: Poll) -> dict[str, Linear]:
        found = {"nugget": cov.each(lambda x: x.diagonal(0, -2, -1))}
        if "theta" in names:
            slopes, axes = with_slopes(self.kernel, self.points)[1], ((-2, -1), (1, 2))
            bound = np.tensordot(cov.bound, np.abs(slopes), axes)
            found["theta"] = Linear(np.tensordot(cov.rows, slopes, axes), bound)
        return found

    def unit(self, name: str, sd: Array) -> Array | None:
        # A tenth of a smooth field's variance, as noise, is a large change.
        return None if name == "theta" else sd**2 / 10


@dataclass(frozen=True, kw_only=True)
class VecchiaArguments(KernelArguments):
    """For Vecchia's approximation, with its order and its neighbours held fixed.

    Each variable has a node that is regressed on its neighbours. If that is latent, the next node
    is its leaf: the coordinate, with the rest of the nugget.
    """

    process: Autoregression

    def _layout(self) -> tuple[Array, Array, Array]:
        """The regressed nodes, whether each has a leaf, and each one's coordinate."""
        coordinate = np.full(self.process.size, -1)
        coordinate[self.process.graph.coordinates] = np.arange(len(self.points))
        is_latent = coordinate < 0
        nodes = np.flatnonzero(~np.roll(is_latent, 1))
        return nodes, is_latent[nodes], coordinate[nodes + is_latent[nodes]]

    def _through_regressions(
        self,
        nodes: Array,
        points: Array,
        variances: Array,
        in_variance: Array,
        in_coef: Array,
        poll: Poll,
    ) -> tuple[Array, Array]:
        """The derivatives in theta and in the regressed `nodes`' own `variances`."""
        graph, number = self.process.graph, np.full(self.process.size, -1, dtype=np.int32)
        number[nodes] = np.arange(len(nodes))
        edges = np.flatnonzero(number[graph.children()] >= 0)
        starts = np.append(0, np.diff(graph.starts)[nodes]).cumsum(dtype=np.intp)
        parents, coef = number[graph.parents[edges]], self.process.coef[0, edges]
        given = coef, in_coef.take(edges, axis=1), in_variance.take(nodes, axis=1)
        found = np.zeros((len(in_coef), len(self.kernel.theta))), np.zeros(given[2].shape)
        for start, end, members, place in blocks(starts, parents):
            poll()
            cov, slopes = with_slopes(self.kernel, points[members])
            np.fill_diagonal(cov, variances[members])
            pull_back(cov, slopes, place, starts, parents, start, end, *given, *found)
        return found

    def _mapped(self, log_noise: Array, coef: Array, poll: Poll) -> tuple[Array, Array]:
        """Those in theta and in the nugget, for rows of derivatives on the graph."""
        nodes, has_leaf, coordinate = self._layout()
        variables, variable = Variables.at(Kernel(self.kernel), self.points, self.nugget)
        variables, noise = variables.take(variable[coordinate]), self.process.noise[0]
        least = np.maximum(KEPT * variables.nugget, variables.jitter)
        variances = variables.smooth + np.where(has_leaf, least, variables.nugget)
        in_variance = log_noise / (2 * noise**2)
        in_theta, in_own = self._through_regressions(
            nodes, variables.points, variances, in_variance, coef, poll
        )
        # So far, all of the kernel's own white noise has counted as the regressed node's.
        leaf_share = has_leaf * np.where(least > variables.jitter, 1 - KEPT, 1)
        moved = leaf_share * (in_variance[:, nodes + has_leaf] - in_own)
        if has_leaf.any():
            in_theta += moved[:, has_leaf] @ _white_slopes(self.kernel, variables.points[has_leaf])
        return in_theta, (in_own + moved)[:, coordinate.argsort()]

    def from_graph(
        self, names: tuple[str, ...], log_noise: Linear, coef: Linear, poll: Poll
    ) -> dict[str, Linear]:
        n, n_rows, size = log_noise.rows.shape
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (_N_SIGNINGS, size))
        signed = log_noise.bound[:, None] * signs
        stacked = (
            np.concatenate([log_noise.rows, signed], axis=1),
            np.pad(coef.rows, ((0, 0), (0, _N_SIGNINGS), (0, 0))),
        )
        flat = [x.reshape(n * (n_rows + _N_SIGNINGS), -1) for x in stacked]
        theta, nugget = (
            x.reshape(n, n_rows + _N_SIGNINGS, -1) for x in self._mapped(flat[0], flat[1], poll)
        )
        # Theta sums over all the nodes, so its parts show the noise that the bounds stand for.
        return {
            "theta": Linear(theta[:, :n_rows], np.zeros(theta[:, 0].shape)),
            "nugget": Linear(nugget[:, :n_rows], np.sqrt(np.mean(nugget[:, n_rows:] ** 2, axis=1))),
        }

    def from_matrix(self, names: tuple[str, ...], cov: Linear, poll: Poll) -> dict[str, Linear]:
        log_noise, coef = from_matrix_to_graph(self.process, cov)
        found = self.from_graph(names, log_noise, coef, poll)
        # The exact matrix is near enough to map a bound, which the graph would inflate.
        exact = super().from_matrix(names, cov, poll)
        return {name: Linear(found[name].rows, exact[name].bound) for name in names}
