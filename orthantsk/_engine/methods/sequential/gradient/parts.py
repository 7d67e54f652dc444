"""The pathwise derivatives of all the parts of the points, from one run of the pass.

Unlike `Differentiator.run`, this may work in single precision, and may leave out the covariance.
"""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple, cast

import numpy as np
from scipy.linalg import blas

from orthantsk._engine.methods.sequential.ghk import run
from orthantsk._engine.methods.sequential.gradient.pathwise import Differentiator
from orthantsk._engine.methods.sequential.proposal.plan import Plan
from orthantsk._engine.model.gaussians.dense.factor import DenseFactor
from orthantsk._engine.results.derivatives import (
    COV,
    LOWER,
    SHIFT,
    UPPER,
    Derivatives,
    deviation_weights,
    n_parts,
    shares_of,
)
from orthantsk._engine.results.runs import Runs
from orthantsk._engine.settings import Settings
from orthantsk._kernels.dense import invert_lower
from orthantsk._kernels.reverse import Adjoints
from orthantsk._kernels.sequential import TILE_SIZE
from orthantsk._typing import Array, Poll

# From this size on, products of matrices take longer than Python does to ask for them one by one.
_LARGE = 48


class Parts(NamedTuple):
    """Each part is some repeats or, if those are few, a span of one repeat's points.

    Such spans fill each other's gaps, so their spread overstates the error.
    """

    groups: list[range]
    spans: list[range]

    @classmethod
    def of(cls, settings: Settings) -> Parts:
        groups = _cut(settings.n_repeats, min(n_parts(settings), settings.n_repeats))
        return cls(groups, _cut(settings.n_particles, n_parts(settings) // len(groups)))


def _cut(n: int, pieces: int) -> list[range]:
    return [range(a, b) for a, b in pairwise(n * k // pieces for k in range(pieces + 1))]


def run_backwards(
    plan: Plan, settings: Settings, keys: Array, with_cov: bool, poll: Poll
) -> tuple[Runs, Adjoints]:
    """The runs for keys (problems, repeats), and the derivatives of each part in the plan."""
    groups, spans = Parts.of(settings)
    tile = min(max(map(len, spans)), TILE_SIZE)
    adjoints = Adjoints(len(keys), plan.size, tile, n_parts(settings), with_cov)
    group_of = np.arange(len(groups), dtype=np.intp).repeat([len(group) for group in groups])
    total = None
    for k, span in enumerate(spans):
        adjoints.assign(group_of * len(spans) + k)
        runs = run(plan, settings, keys, span, poll, adjoints=adjoints)
        total = runs if total is None else total.extended(runs)
    assert total is not None
    return total, adjoints


def _through_factor(factor: Array, carry: Array, in_factor: Array) -> Array:
    """From derivatives (n, k, d, d) in a lower triangle to those in the covariance."""
    size = factor.shape[1]
    halved = np.tri(size, dtype=factor.dtype)
    np.fill_diagonal(halved, 0.5)
    if size < _LARGE:
        inner = factor.swapaxes(1, 2)[:, None] @ in_factor * halved
        return carry[:, None] @ inner @ carry.swapaxes(1, 2)[:, None]
    # BLAS sees the transposes, in which the triangles are upper ones.
    times_triangle = blas.get_blas_funcs("trmm", dtype=factor.dtype)
    result = np.empty_like(in_factor)
    for row, part in np.ndindex(in_factor.shape[:2]):
        inner = times_triangle(1, factor[row].T, in_factor[row, part].T, side=1, trans_a=1)
        inner *= halved.T
        np.matmul(times_triangle(1, inner, carry[row].T).T, carry[row].T, out=result[row, part])
    return result


def _in_singles(array: Array) -> Array:
    """Without the entries whose products would be slow subnormals."""
    singles = array.astype(np.float32)
    singles *= np.abs(singles) > 1e-12
    return singles


def _fill_cov(found: Derivatives, plan: Plan, adjoints: Adjoints, shares: Array) -> None:
    """Add what passes through the plan's factor and its normaliser, and make it all symmetric."""
    factor = cast(DenseFactor, plan.factor).matrix
    inverse, pulled = factor.copy(), plan.tau[:, :, None] * factor
    invert_lower(inverse)
    carry = inverse.swapaxes(1, 2) - pulled  # inv(cov) times the factor
    each = np.asarray(adjoints.factor).reshape(*shares.shape, *factor.shape[1:])
    mean = np.einsum("np,npij->nij", shares, each)
    value, deviations = found.value[:, COV], found.deviations[:, :, COV]
    value += _through_factor(factor, carry, mean[:, None])[:, 0]
    if np.count_nonzero(plan.tau):
        value -= pulled @ carry.swapaxes(1, 2) / 2
    weights = deviation_weights(shares)[:, :, None, None]
    if plan.size < _LARGE:
        deviations += _through_factor(factor, carry, (each - mean[:, None]) * weights)
    else:
        # The deviations need few digits, and a plan that is fit for singles stays in their range.
        narrowed = np.asarray if plan.single_rounding is None else _in_singles
        factor, carry = narrowed(factor), narrowed(carry)
        for part in range(shares.shape[1]):  # one at a time, which stays in cache
            apart = narrowed((each[:, part] - mean) * weights[:, part])
            deviations[:, part] += _through_factor(factor, carry, apart[:, None])[:, 0]
    for matrices in (value, deviations):
        matrices += matrices.swapaxes(-1, -2)
        matrices /= 2


def chain_rule(ready: Differentiator, plan: Plan, adjoints: Adjoints) -> Derivatives:
    """From the parts' derivatives in the plan to those in the box, in the order of the steps.

    `plan` is that of `ready`, in the precision of the run. The result has no bias bound.
    """
    box, anchors = ready.box, ready.frozen.anchors[:, None]
    n, size = box.lower.shape
    shares = shares_of(adjoints.log_totals().reshape(n, -1))
    in_mean, in_beta = (np.reshape(x, (n, -1, 2, size)) for x in (adjoints.mean, adjoints.beta))
    moments = np.ones((*shares.shape, 4))
    moments[:, :, 1:] = np.reshape(adjoints.moments, (n, -1, 2))[:, :, [0, 0, 1]]
    half_moments = moments.reshape(n, -1, 2, 2) / 2

    def times(vectors: Array, matrices: Array) -> Array:
        return (vectors.reshape(n, -1, size) @ matrices).reshape(vectors.shape)

    factor, tau = cast(DenseFactor, plan.factor).matrix, plan.tau[:, None, None]
    mean = in_mean - half_moments @ plan.beta[:, None]
    beta = in_beta - half_moments @ plan.mean[:, None] + times(mean, box.cov)
    # beta = inv(I + T cov) nu, and nu moves by tau times the anchor.
    moved = tau * (beta - times(times(tau * beta, factor), factor.swapaxes(1, 2)))
    shift = moved[:, :, 1] * anchors.sum(axis=2) - in_mean[:, :, 1]
    upper = np.reshape(adjoints.upper, shift.shape) + moved[:, :, 1] * anchors[:, :, 1]
    # Exactly zero at an absent limit, whatever the rounding.
    upper = np.where(box.lower[:, None] == -np.inf, shift, upper) * (box.upper[:, None] < np.inf)

    tables = np.zeros((*shares.shape, 3 + size, size))
    tables[:, :, SHIFT], tables[:, :, LOWER], tables[:, :, UPPER] = shift, shift - upper, upper
    with_cov = adjoints.factor.shape[1] > 0
    if with_cov:
        np.matmul((mean - moved).swapaxes(2, 3), plan.beta[:, None], out=tables[:, :, COV])
    found = Derivatives.from_parts(tables, shares, np.zeros(0))
    if with_cov:
        _fill_cov(found, plan, adjoints, shares)
    return found
