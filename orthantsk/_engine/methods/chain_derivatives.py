"""A chain's derivatives in its own coefficients and noises, in time linear in its length."""

import numpy as np

from orthantsk._engine import tuning
from orthantsk._engine.methods.quadrature.derivatives import ScaleNodes
from orthantsk._engine.methods.quadrature.forms import Linked
from orthantsk._engine.methods.quadrature.integrals import Exact
from orthantsk._engine.methods.quadrature.on_graph import UNDERFLOWN, over_scales
from orthantsk._engine.model.gaussians.sparse.autoregression import Autoregression
from orthantsk._engine.results.graph_derivatives import GraphDerivatives, Kinds
from orthantsk._kernels.chain import Chain
from orthantsk._kernels.chain_smoother import Smoother
from orthantsk._runtime import memory
from orthantsk._typing import Array, Poll

_PANEL_NODES = 16  # in each panel of a grid


def _moments(form: Linked, nodes: ScaleNodes, poll: Poll) -> Array:
    """The smoother's means (5, n, d), over the scales. The first three include a factor r.

    They are NaN for a problem whose grids would cost too much.
    """
    chain, total = Chain(form.limits, form.link, form.noise, poll), np.zeros((5, *form.link.shape))
    most_cost = tuning.MOST_WORK / form.law.n_nodes**0.5
    for row, r, log_weight in zip(*(x.tolist() for x in nodes[:3])):
        by_parts = bool(nodes.near_one[row])
        if (layout := chain.layout(row, r, by_parts, most_cost)) is None:
            total[:, row] = np.nan
            continue
        log_factor, steps, reach, nearest = layout
        memory.require(
            _PANEL_NODES * steps[:, -1].sum(), "The gradient of this chain", "Use SMCEstimator."
        )
        log_prob, moments = Smoother(steps, reach, nearest, by_parts, poll).run()
        moments[:3] *= r
        total[:, row] += np.exp(log_weight + log_factor + log_prob) * moments
    return total


def _next(values: Array) -> Array:
    """Each step's successor in (n, d), and 0 after the last."""
    return np.append(values[:, 1:], np.zeros((len(values), 1)), axis=1)


def _sizes(form: Linked, near_one: Array, moments: Array) -> tuple[Array, Array, Array]:
    """Those of the terms of a face, of the mean of u, and of its products."""
    below, above, mean, product, square = moments
    faces = below + above
    limits = [np.where(np.isfinite(x), np.abs(x), 0) for x in (form.lower, form.upper)]
    stretch = (limits[0] * below + limits[1] * above).sum(axis=1, keepdims=True)
    near_one, total = near_one[:, None] > 0, faces.sum(axis=1, keepdims=True)
    # The grids are placed for P, so they resolve a face only relative to the largest.
    largest = np.minimum(faces.max(axis=1, keepdims=True), 1e3)
    of_faces = np.where(near_one, largest, np.maximum(largest, 1))
    of_mean = np.where(near_one, total * form.noise, np.abs(mean) + 1)
    of_products = np.where(near_one, stretch, np.abs(product) + np.abs(square) + 2)
    return of_faces, of_mean, of_products


def derivatives_along(
    process: Autoregression, form: Linked, found: Exact, poll: Poll
) -> GraphDerivatives:
    """For chains with these log probabilities. `form` is their box at unit variances."""
    scales = over_scales(form, found, poll)
    moments = below, above, mean, product, square = _moments(form, scales.nodes, poll)
    of_faces, of_mean, of_products = _sizes(form, scales.nodes.near_one, moments)

    # A shift is the difference of two faces, unless the interval is so narrow that they cancel.
    pull, of_pull = mean / form.noise, of_mean / form.noise
    shift, of_shift = _next(form.link * pull) - pull, _next(np.abs(form.link) * of_pull) + of_pull
    is_limited = form.lower > -np.inf, form.upper < np.inf
    is_narrow = is_limited[0] & is_limited[1] & (below + above + of_faces > 10 * of_shift)
    shift = np.where(is_narrow, shift, above - below)
    of_shift = np.where(is_narrow, of_shift, below + above + of_faces)

    sd, n_edges = np.sqrt(process.marginal_variances()), len(process.graph.parents)
    per_coef = (sd[:, :-1] / process.noise[:, 1:])[:, :n_edges]
    edges = slice(1, 1 + n_edges)
    value = Kinds(
        shift=shift / sd,
        lower=-below / sd,
        upper=above / sd,
        log_noise=square,
        df=scales.df[0],
        coef=product[:, edges] * per_coef,
    )
    sizes = Kinds(
        shift=(is_limited[0] | is_limited[1]) * of_shift / sd,
        lower=is_limited[0] * (below + of_faces) / sd,
        upper=is_limited[1] * (above + of_faces) / sd,
        log_noise=of_products,
        df=scales.df[1],
        coef=of_products[:, edges] * per_coef,
    ).joined()
    error = scales.relative_error * sizes + UNDERFLOWN * (sizes > 0)
    return GraphDerivatives.exact(value.joined(), error)
