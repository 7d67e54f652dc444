"""A Gaussian process given more observations than can be conditioned on exactly.

Each observation is a node of Vecchia's approximation plus noise, which adds to the diagonal of the
nodes' precision. The posterior is that precision's incomplete Cholesky factor, as in F. Schäfer,
M. Katzfuss and H. Owhadi (2021), Sparse Cholesky factorization by Kullback-Leibler minimization.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from orthantsk._engine.model.gaussians.sparse.autoregression import Autoregression
from orthantsk._engine.model.gaussians.sparse.stored import from_arrays
from orthantsk._input import vecchia
from orthantsk._input.variables import Variables
from orthantsk._typing import Array

_LEAST_NOISE = 1e-3  # an observation without noise gets this share of the jitter
_SETTLED = 1e-8  # the squared error of a mean, summed over the nodes, in posterior deviations
_MOST_ITERATIONS = 200


class LatentPosterior(NamedTuple):
    """As `Kriged`, with the arrays of `from_arrays` for the other variables."""

    graph: dict[str, Array]
    means: Array
    distances: Array


def _solve(
    precision: Callable[[Array], Array], guide: Callable[[Array], Array], force: Array
) -> Array:
    """Conjugate gradients, preconditioned by a `guide` that is near the inverse of `precision`.

    SciPy's stops by the residual's plain norm, which says little when noises differ so widely.
    """
    solution, direction = np.zeros((2, len(force)))
    residual, before = force.copy(), 1.0
    for _ in range(_MOST_ITERATIONS):
        guided = guide(residual)
        if not (left := float(residual @ guided)) > _SETTLED:
            break
        direction = guided + left / before * direction
        product = precision(direction)
        step, before = left / (direction @ product), left
        solution += step * direction
        residual -= step * product
    return solution


def _sparse(regressions: vecchia.Regressions) -> Autoregression:
    """The law of the nodes alone."""
    return from_arrays(regressions.graph(shown=np.zeros(len(regressions.order), dtype=bool)))


def latent_posterior(
    variables: Variables, observed: Array, values: Array, n_neighbors: int
) -> LatentPosterior:
    """The posterior given centred `values` (k, observed).

    The incomplete factor is stable only if the observed nodes come first. The means are several
    times more accurate in the plain maximin order, so they are solved for in that order, with the
    factor as a preconditioner.
    """
    # The share of the nugget that stays in a latent node blurs the field, so it must fall as the
    # number of neighbours grows.
    kept = vecchia.KEPT * min(30 / n_neighbors, 1) ** 3
    prior, plain = (
        vecchia.regressions(variables, n_neighbors, first, kept, all_latent=True)
        for first in (observed, None)
    )
    nodes = prior.order.argsort()
    noise = np.maximum(prior.rest[nodes], _LEAST_NOISE * variables.jitter)
    tau = np.where(observed, 1 / noise, 0)
    unit = prior.level[None]  # the tilt samples its variances in single precision
    standard = _sparse(prior).divided_by(unit).tilted(tau[prior.order] * unit**2)
    tilted = standard.divided_by(1 / unit)

    steps = _sparse(plain).innovations()[:, plain.order.argsort()]
    means = np.zeros((len(values), len(variables)))
    means[:, observed] = values
    for mean in means:
        mean -= _solve(
            lambda x: steps.T @ (steps @ x) + tau * x,
            lambda x: tilted.times(x[None, prior.order])[0, nodes],
            steps.T @ (steps @ mean),
        )
    misfits = (values - means[:, observed]) * np.sqrt(tau[observed])

    pattern = tilted.graph.parents, tilted.graph.starts
    posterior = replace(
        prior,
        links=sparse.csr_array((tilted.coef[0], *pattern), shape=prior.links.shape),
        variance=tilted.noise[0] ** 2,
        level=np.sqrt(tilted.marginal_variances()[0]),
    )
    distances = np.linalg.norm(np.hstack([(steps @ means.T).T, misfits]), axis=1)
    return LatentPosterior(posterior.graph(shown=~observed), means[:, ~observed], distances)
