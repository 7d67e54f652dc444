"""The derivatives of conditional problems in their own autoregressions, which may all differ."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from typing import cast

import numpy as np

from orthantsk._engine.model.gaussians.dense.gaussian import Dense
from orthantsk._engine.model.gaussians.sparse.autoregression import Autoregression
from orthantsk._engine.model.gaussians.sparse.gaussian import Sparse
from orthantsk._engine.stacks import flip
from orthantsk._engine.tasks.gradient import Differentiated
from orthantsk._engine.tasks.structured.interface import VECTORS, Linear, Structure
from orthantsk._input.conditioning.uncertain import Uncertain
from orthantsk._input.derivatives.graph import from_matrix_to_graph
from orthantsk._typing import Array, Poll
from orthantsk.estimators._censored.derivatives.interface import Engine, Table, table_of
from orthantsk.estimators._censored.parts import Part

_NAMES = "log_noise", "coef"


class _NeedsMatricesError(Exception):
    """The engine maps the derivatives in a matrix only for problems that share it."""


@dataclass(frozen=True)
class _OnGraph(Structure):
    """Leaves the derivatives as they are. `process` is None if each problem has its own."""

    process: Autoregression | None

    def from_graph(
        self, names: tuple[str, ...], log_noise: Linear, coef: Linear, poll: Poll
    ) -> dict[str, Linear]:
        return dict(zip(_NAMES, (log_noise, coef)))

    def from_matrix(self, names: tuple[str, ...], cov: Linear, poll: Poll) -> dict[str, Linear]:
        if self.process is None:
            raise _NeedsMatricesError
        return self.from_graph(names, *from_matrix_to_graph(self.process, cov), poll)

    def unit(self, name: str, sd: Array) -> None:
        return None


def _from_matrices(process: Autoregression, cov: Uncertain) -> Table:
    """As `from_matrix_to_graph`, for a stack of small autoregressions."""
    graph, children, n = process.graph, process.graph.children(), len(process.noise)
    root = np.zeros((n, graph.size, graph.size))
    for node in range(graph.size):
        edges = slice(*graph.starts[node : node + 2])
        root[:, node] = (process.coef[:, None, edges] @ root[:, graph.parents[edges]])[:, 0]
        root[:, node, node] = process.noise[:, node]
    shown = root[:, Sparse(process).coordinates]
    left = 2 * (flip(shown) @ cov)
    in_coef = (left @ (shown @ flip(root)))[:, children, graph.parents]
    in_noise = (left * flip(shown)).sum(axis=2)
    return dict(zip(_NAMES, (in_noise, in_coef / process.noise[:, children])))


def _of_stack(part: Part, process: Autoregression, engine: Engine) -> tuple[Differentiated, Table]:
    """The engine takes the rows of a batch to share their units, so all get the noise 1."""
    graph, noise = process.graph, process.noise
    unit = noise[:, Sparse(process).coordinates]
    events = part.events(Sparse(process.divided_by(noise)), unit)
    found = engine.of_structure(events, _OnGraph(None), *_NAMES)
    table = table_of(found)
    table["coef"] *= noise[:, graph.parents] / noise[:, graph.children()]
    return found, table | {name: table[name] / unit for name in VECTORS}


def on_graph(part: Part, engine: Engine, wanted: bool) -> tuple[Differentiated, Table]:
    """If they are `wanted`, the table also has those in "log_noise" (n, nodes) and "coef"."""
    gaussian, names = cast(Sparse, part.gaussian), _NAMES * wanted
    process = gaussian.process
    if len(process.noise) == 1:
        found = engine.of_structure(part.events(), _OnGraph(process), *names)
        return found, table_of(found)
    if not part.goes_as_matrix:
        with suppress(_NeedsMatricesError):
            return _of_stack(part, process, engine)
    found = engine.of_matrices(
        part.events(Dense(gaussian.matrices("The gradient"))), *["cov"] * wanted
    )
    table = table_of(found)
    return found, table | (_from_matrices(process, table.pop("cov")) if wanted else {})
