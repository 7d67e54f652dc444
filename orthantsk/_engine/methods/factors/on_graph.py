"""A factor model's derivatives in its loadings and noises, in time linear in its coordinates."""

import numpy as np

from orthantsk._engine.methods.factors.one import FactorForm
from orthantsk._engine.methods.factors.several import SeveralFactorsForm
from orthantsk._engine.methods.quadrature.integrals import Exact, integrate
from orthantsk._engine.methods.quadrature.on_graph import UNDERFLOWN, over_scales
from orthantsk._engine.model.gaussians.sparse.autoregression import Autoregression
from orthantsk._engine.results.derivatives import LOWER, SHIFT, UPPER
from orthantsk._engine.results.graph_derivatives import GraphDerivatives, Kinds
from orthantsk._engine.stacks import replace
from orthantsk._kernels.one_factor import FAINTEST_NOISE
from orthantsk._typing import Array, Poll

_VARIANCE, _LOADINGS = 3, slice(4, None)  # rows of the kernels' tables


def _sizes(form: FactorForm | SeveralFactorsForm, table: Array) -> Array:
    """Those of the terms in a table. The nodes resolve each only relative to the largest."""
    lower, upper = -table[:, LOWER], table[:, UPPER]
    faces = np.minimum(lower + upper, 1e3)
    limits = [np.where(np.isfinite(x), np.abs(x), 0) for x in (form.lower, form.upper)]
    # Under heavy tails the faces are tiny beside these, which set the size of the other rows.
    stretch = np.minimum(limits[0] * lower + limits[1] * upper, 1e3) + faces
    sizes = np.abs(table)
    sizes[:, _VARIANCE] += stretch / np.maximum(form.noise, FAINTEST_NOISE)
    sizes[:, : UPPER + 1] += faces.max(axis=1)[:, None, None]
    sizes[:, _VARIANCE:] += stretch.max(axis=1)[:, None, None]
    has_lower, has_upper = form.lower > -np.inf, form.upper < np.inf
    sizes[:, LOWER] *= has_lower
    sizes[:, UPPER] *= has_upper
    return np.asarray(sizes * (has_lower | has_upper)[:, None])


def _on_the_graph(process: Autoregression, table: Array, df: Array, variance: Array) -> Array:
    """From a table at unit variances, where the noises have this `variance`."""
    n, _, size = table.shape
    rank = process.size - size
    sd = process.noise[:, rank:] / np.sqrt(variance)
    vectors = np.zeros((4, n, process.size))
    vectors[:3, :, rank:] = table[:, [SHIFT, LOWER, UPPER]].swapaxes(0, 1) / sd
    vectors[3, :, rank:] = 2 * variance * table[:, _VARIANCE]
    # The factors' own laws are fixed, so the derivatives in them are left at 0.
    coef = np.zeros(process.coef.shape)
    in_loadings = table[:, _LOADINGS] * process.noise[:, :rank, None] / sd[:, None]
    coef[:, -rank * size :] = in_loadings.swapaxes(1, 2).reshape(n, -1)
    return Kinds(vectors[0], vectors[1], vectors[2], vectors[3], df, coef).joined()


def derivatives_over_factors(
    process: Autoregression, form: FactorForm | SeveralFactorsForm, found: Exact, poll: Poll
) -> GraphDerivatives:
    """For models with these log probabilities. The errors are infinite if that takes too long."""
    noise = form.noise
    if (is_faint := noise < FAINTEST_NOISE).any():
        # The terms would cancel, so the derivatives are those of a model with more noise.
        form = replace(form, noise=np.maximum(noise, FAINTEST_NOISE))
        blurred = integrate(form, False, poll)
        found = Exact(blurred.log_prob, blurred.error + np.abs(blurred.log_prob - found.log_prob))
    scales = over_scales(form, found, poll)
    table = form.kernel(poll).derivatives(*scales.nodes, in_loadings=True)
    failed = ~np.isfinite(table).all(axis=(1, 2))
    table[failed] = 0

    sizes = _sizes(form, table)
    error = scales.relative_error[:, None] * sizes + UNDERFLOWN * (sizes > 0)
    # Between limits that coincide, the derivative in a variance grows as one over the noise.
    error[:, _VARIANCE] += is_faint * np.abs(table[:, _VARIANCE]) * FAINTEST_NOISE / noise
    value = _on_the_graph(process, table, scales.df[0], noise**2)
    error = _on_the_graph(process, error, scales.relative_error * scales.df[1], noise**2)
    error[failed] = np.inf
    return GraphDerivatives.exact(value, error)
