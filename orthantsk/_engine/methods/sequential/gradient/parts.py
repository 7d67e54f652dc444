"""The pathwise derivatives of all the parts of the points, from one run of the pass.

It may work in single precision, and may leave out the covariance.
"""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple, cast

import numpy as np
from scipy.linalg import blas

from orthantsk._engine.methods.sequential.ghk import run
from orthantsk._engine.methods.sequential.gradient.pathwise import PlanDerivatives, Reversible
from orthantsk._engine.methods.sequential.proposal.plan import Plan
from orthantsk._engine.model.box import SingularError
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
from orthantsk._engine.stacks import flip, replace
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

    @classmethod
    def whole(cls, settings: Settings) -> Parts:
        """A single part, for derivatives without errors."""
        return cls([range(settings.n_repeats)], [range(settings.n_particles)])


def _cut(n: int, pieces: int) -> list[range]:
    return [range(a, b) for a, b in pairwise(n * k // pieces for k in range(pieces + 1))]


def run_backwards(
    plan: Plan, parts: Parts, settings: Settings, keys: Array, with_cov: bool, poll: Poll
) -> tuple[Runs, Adjoints]:
    """The runs for keys (problems, repeats), and the derivatives of each part in the plan."""
    if not plan.factor.regular:
        raise SingularError("the covariance is singular")
    (groups, spans), settings = parts, replace(settings, ess_threshold=0.0)
    tile = min(max(map(len, spans)), TILE_SIZE)
    adjoints = Adjoints(len(keys), plan.size, tile, len(groups) * len(spans), with_cov)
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


def _in_plan(plan: Plan, cov: Array, adjoints: Adjoints) -> PlanDerivatives:
    def by_part(values: Array) -> Array:
        shape = np.shape(values)
        return np.reshape(values, (len(cov), shape[0] // len(cov), *shape[1:])).swapaxes(0, 1)

    in_mean, moments = by_part(adjoints.mean), by_part(adjoints.moments)
    # The normaliser is a quadratic form in (1, r).
    products = np.ones((*moments.shape[:2], 4))
    products[..., 1:] = moments[..., [0, 0, 1]]
    halves = products.reshape(*moments.shape, 2) / 2
    mean = in_mean - halves @ plan.beta
    return PlanDerivatives(
        shift=-in_mean[..., 1, :],
        upper=by_part(adjoints.upper),
        mean=mean,
        beta=by_part(adjoints.beta) - halves @ plan.mean + mean @ cov,
        tau=by_part(adjoints.tau),
        factor=by_part(adjoints.factor),
        mean_square_scale=moments[..., 1],
    )


def in_tau(plan: Plan, found: PlanDerivatives) -> Array:
    """The whole derivatives in the sites' precisions, which act through the factor too."""
    factor = cast(DenseFactor, plan.factor).matrix
    inner = flip(factor) @ np.tril(found.factor) * (np.tri(plan.size) - np.eye(plan.size) / 2)
    return np.asarray(found.tau - ((factor @ inner + factor / 2) * factor).sum(axis=-1))


def chain_rule(ready: Reversible, plan: Plan, adjoints: Adjoints) -> Derivatives:
    """From the parts' derivatives in the plan to those in the box, in the order of the steps.

    `plan` is that of `ready`, in the precision of the run. The result has no bias bound.
    """
    box = ready.box
    shares = shares_of(adjoints.log_totals().reshape(len(box), -1))
    cov, shift, upper = ready.through_sites(_in_plan(plan, box.cov, adjoints))
    # Exactly zero at an absent limit, whatever the rounding.
    upper = np.where(box.lower == -np.inf, shift, upper) * (box.upper < np.inf)
    tables = np.zeros((*shares.shape, 3 + box.size, box.size))
    each = tables.swapaxes(0, 1)
    each[:, :, SHIFT], each[:, :, LOWER], each[:, :, UPPER] = shift, shift - upper, upper
    if cov.size:
        each[:, :, COV] = cov
    found = Derivatives.from_parts(tables, shares, np.zeros(0))
    if cov.size:
        _fill_cov(found, plan, adjoints, shares)
    return found
