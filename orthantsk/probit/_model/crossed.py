"""Random effects of several groupings, crossed or nested, whose levels may be related.

A level's effects are a root of their covariance, times latents that do not depend on the
parameters. So a variance can be 0, and the latents' precision is factorised only once.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse

from orthantsk._engine.tasks.likelihood import (
    Precision,
    Propagated,
    SparsePattern,
    SparsePosterior,
    SparsePrior,
    propagate,
)
from orthantsk._typing import Array
from orthantsk.probit._data.groupings import positions_among
from orthantsk.probit._data.relatedness import Relatedness
from orthantsk.probit._data.sample import Sample
from orthantsk.probit._model.dependence import (
    Approximation,
    Dependence,
    centred_limits,
)
from orthantsk.probit._model.model import Model
from orthantsk.problem import OrthantProblem

_LARGEST_MATRIX = 200  # rows, up to which the box is always stated by its covariance
_DENSE_SHARE = 8  # the box is a matrix if that is at most this many times the latents' factor


@dataclass(frozen=True, kw_only=True)
class Grouping:
    """The levels of one grouping, and which of them each row has."""

    labels: Array
    """Sorted. They include any relatives that have no rows."""
    codes: Array
    precision: sparse.csr_array
    """Of one latent over the levels."""
    n_effects: int

    @classmethod
    def of(cls, name: Any, rows: Array, related: Relatedness, n_effects: int) -> Grouping:
        """From the label of each row. A level that `related` lacks is related to no other."""
        seen, numbers = np.unique(rows, return_inverse=True)
        others = seen[positions_among(f"groups[{name!r}]", related.labels, seen) < 0]
        labels = np.concatenate([related.labels, others]) if len(related.labels) else others
        order = np.argsort(labels)
        precision = sparse.block_diag([related.precision, sparse.eye_array(len(others))], "csr")
        return cls(
            labels=labels[order],
            codes=labels[order].searchsorted(seen)[numbers],
            precision=sparse.csr_array(precision)[order][:, order],
            n_effects=n_effects,
        )

    @property
    def n_latents(self) -> int:
        return len(self.labels) * self.n_effects


class Crossed(Dependence):
    """The latents come grouping by grouping, and within one, level by level."""

    def __init__(self, groupings: dict[Any, Grouping]) -> None:
        self.groupings, members, blocks, start = groupings, [], [], 0
        for one in groupings.values():
            members.append(start + one.n_effects * one.codes[:, None] + np.arange(one.n_effects))
            # Its zeros keep a level's latents linked, so that their covariances are computed.
            entries, size = one.precision.tocoo(), one.n_effects
            first, second = np.indices((size, size)).reshape(2, 1, -1)
            places = size * entries.row[:, None] + first, size * entries.col[:, None] + second
            values = entries.data[:, None] * (first == second)
            blocks.append((values.ravel(), *(start + x.ravel() for x in places)))
            start += one.n_latents
        values, rows, columns = map(np.concatenate, zip(*blocks))
        self.links = sparse.coo_array((values, (rows, columns)), shape=(start, start))
        self.pattern = SparsePattern(np.hstack(members), self.links)
        self.precision = Precision(self.pattern, self.links.data)

    def loadings(self, X: Array, model: Model) -> Array:
        """(n, effects): the weights of each row's latents in its utility."""
        return np.asarray(model.effect_design(X)[:, 0] @ model.effect_root())

    def propagated(
        self, sample: Sample, model: Model, sites: Array | None, tolerance: float
    ) -> Propagated[SparsePosterior]:
        loadings = self.loadings(sample.X, model)
        prior = SparsePrior(precision=self.precision, loadings=loadings, noise=1.0)
        ends = centred_limits(sample, model, model.means(sample.X)[:, 0])
        return propagate(prior, *ends, sites, tolerance)

    def approximate(
        self, sample: Sample, model: Model, sites: Array | None, tolerance: float
    ) -> Approximation:
        found = self.propagated(sample, model, sites, tolerance)
        grad_root = model.effect_design(sample.X)[:, 0].T @ found.posterior.grad_loadings()
        return Approximation(found, found.grad_mean, {"effect_root": grad_root})

    def problem(self, sample: Sample, model: Model) -> OrthantProblem:
        loadings, n_latents = self.loadings(sample.X, model), self.links.shape[0]
        n, width = loadings.shape
        entries = loadings.ravel(), self.pattern.members.ravel(), width * np.arange(n + 1)
        design = sparse.csr_array(entries, shape=(n, n_latents))
        lower, upper = centred_limits(sample, model, model.means(sample.X)[:, 0])
        if n * n <= max(_LARGEST_MATRIX**2, _DENSE_SHARE * self.pattern.layout.size):
            root = linalg.cholesky(self.links.toarray(), lower=True)
            whitened = linalg.solve_triangular(root, design.T.toarray(), lower=True)
            return OrthantProblem(whitened.T @ whitened + np.eye(n), lower, upper)
        # The latents join the box as coordinates without limits, which keeps it sparse.
        rows = [[self.links + design.T @ design, -design.T], [-design, sparse.eye_array(n)]]
        free = np.full(n_latents, np.inf)
        precision = sparse.block_array(rows, format="csr")
        return OrthantProblem.from_precision(precision, np.r_[-free, lower], np.r_[free, upper])
