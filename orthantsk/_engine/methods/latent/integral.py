"""log P as a sum over nodes of the latents, with its exact derivatives and their posterior."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from orthantsk._engine import streams
from orthantsk._engine.methods.latent import rules
from orthantsk._engine.methods.latent.algebra import (
    cholesky,
    flat,
    half_triangle,
    inverse,
    product,
    times,
)
from orthantsk._engine.methods.latent.boxes import LatentBoxes
from orthantsk._engine.methods.latent.sites import (
    Normal,
    Sites,
    fit_sites,
    normal_of,
    through_normal,
)
from orthantsk._engine.results.terms import Terms
from orthantsk._engine.settings import Settings
from orthantsk._engine.stacks import flip, take_rows
from orthantsk._kernels.latent import Blocks
from orthantsk._kernels.points import Points
from orthantsk._typing import Array, Poll

_NODE_NUMBERS = 2**17  # in the nodes that exist at one time
_STEPS = 2**25  # the work in one call of the kernel, so that Ctrl-C is seen within a second
_MOST_ERROR = 0.25  # as for any estimate of log P
_MOST_CHANGE = 0.01  # a quadrature is unreliable if its finest two rules differ by more in log P
_SIMULATED = -1


@dataclass(frozen=True, kw_only=True)
class LatentPlan:
    """All that is chosen rather than computed. `levels` (n,) index the sizes in `rules.LADDERS`."""

    sites: Sites
    levels: Array
    change: Array
    """(n,): how far log P moved from the level below."""


@dataclass(frozen=True, kw_only=True)
class LatentTerms(Terms):
    """Here each derivative has the shape of its argument in `LatentBoxes`."""

    grad_loadings: Array
    mean: Array
    """(n, q): the latents' mean given the event. `covariance` (n, q, q) is their covariance."""
    covariance: Array


class _Cloud(NamedTuple):
    """Weighted nodes (n, q, N) of some `rows` of a stack. The weights sum to P in each repeat."""

    rows: Array
    repeat: int
    nodes: Array
    log_weights: Array
    derivatives: Array


def has_quadrature(n_latents: int, block_size: int) -> bool:
    return block_size == 1 and n_latents in rules.LADDERS


def _log_sum(log_weights: Array) -> Array:
    """logsumexp over the last axis. SciPy's is several times slower on short rows."""
    top = np.maximum(log_weights.max(axis=-1), -1e300)
    return top + np.log(np.exp(log_weights - top[..., None]).sum(axis=-1))


class _Integrand:
    def __init__(self, boxes: LatentBoxes, tilt: Array) -> None:
        self.boxes, self.tilt, self.factor = boxes, tilt, cholesky(boxes.cov)
        shift = times(self.factor, tilt)
        given = boxes.lower - shift, boxes.upper - shift, boxes.loadings, self.factor, tilt
        self.arrays = [flat(x) for x in given]
        self.constant = -np.square(tilt).sum(axis=(1, 2)) / 2

    def blocks(self, rows: Array) -> Blocks:
        return Blocks(*(x[rows] for x in self.arrays))

    def spans(self, rows: Array, n_nodes: int) -> list[Array]:
        size, n_latents = self.arrays[2].shape[1:]
        step = max(min(_NODE_NUMBERS // n_latents, _STEPS // size) // n_nodes, 1)
        return [rows[start : start + step] for start in range(0, len(rows), step)]

    def _cloud(
        self,
        normal: Normal,
        rows: Array,
        rule: tuple[Array, Array],
        points: Points,
        keys: Array,
        repeat: int,
        derivatives: bool,
    ) -> _Cloud:
        root = normal.root[rows]
        nodes = product(root, rule[0]) + normal.mean[rows, :, None]
        constant = self.constant[rows] + np.log(root.diagonal(0, 1, 2)).sum(axis=1)
        log_weights = rule[1] + constant[:, None] - np.einsum("nqi,nqi->ni", nodes, nodes) / 2
        found = self.blocks(rows).weigh(
            nodes, log_weights, points, keys, root.shape[1], derivatives
        )
        return _Cloud(rows, repeat, nodes, log_weights, found)

    def on_level(
        self, normal: Normal, rows: Array, level: int, derivatives: bool
    ) -> Iterator[_Cloud]:
        rule = rules.gauss_hermite(self.boxes.n_latents, level)
        for some in self.spans(rows, len(rule[1])):
            yield self._cloud(normal, some, rule, Points(0), some.astype(np.uint64), 0, derivatives)

    def clouds(
        self, normal: Normal, levels: Array, settings: Settings, keys: Array, derivatives: bool
    ) -> Iterator[_Cloud]:
        """`keys` is (n, repeats)."""
        if levels[0] != _SIMULATED:
            for level in np.unique(levels).tolist():
                yield from self.on_level(
                    normal, np.flatnonzero(levels == level), level, derivatives
                )
            return
        n_latents, n = self.boxes.n_latents, settings.n_particles
        points = streams.points(settings.qmc, n_latents + self.boxes.n_draws, 0, n)
        for some in self.spans(np.arange(len(levels)), n):
            for repeat, own in enumerate(keys[some].T.copy()):
                rule = rules.quasi_random(points, own, n_latents, n)
                yield self._cloud(normal, some, rule, points, own, repeat, derivatives)


def plan_for(boxes: LatentBoxes, poll: Poll) -> LatentPlan:
    """Fit the sites. Where there is a quadrature, refine each event's until it stops changing."""
    sites, n = fit_sites(boxes, poll), len(boxes)
    levels, change = np.full(n, _SIMULATED), np.zeros(n)
    if has_quadrature(boxes.n_latents, boxes.lower.shape[2]):
        sizes, tolerance = rules.LADDERS[boxes.n_latents]
        integrand, normal = _Integrand(boxes, sites.tilt), normal_of(boxes, sites)
        rows, log_prob = np.arange(n), np.full(n, np.inf)
        for level in range(len(sizes)):
            for cloud in integrand.on_level(normal, rows, level, derivatives=False):
                poll()
                found = _log_sum(cloud.log_weights)
                change[cloud.rows] = np.abs(found - log_prob[cloud.rows])
                log_prob[cloud.rows], levels[cloud.rows] = found, level
            rows = rows[change[rows] > tolerance]
    return LatentPlan(sites=sites, levels=levels, change=change)


def _keys(plan: LatentPlan, settings: Settings, key: int, units: Array) -> Array:
    n_repeats = settings.n_repeats if plan.levels[0] == _SIMULATED else 1
    return streams.spawn(streams.spawn(key, units)[0], range(n_repeats))


def _errors(plan: LatentPlan, shares: Array, unevenness: Array) -> tuple[Array, Array]:
    """The errors (n,) of log P, and which are small enough to be reliable.

    A simulation's come from the repeats' `shares` of P (n, repeats). With one repeat they come from
    the `unevenness` of its weights, as if the nodes were independent.
    """
    n_repeats = shares.shape[1]
    if plan.levels[0] != _SIMULATED:
        return plan.change, plan.change < _MOST_CHANGE
    if n_repeats > 1:
        error = shares.std(axis=1, ddof=1) * np.sqrt(n_repeats)
    else:
        error = np.sqrt(np.maximum(unevenness, 0))
    return error, error < _MOST_ERROR


def integrate(
    boxes: LatentBoxes, plan: LatentPlan, settings: Settings, key: int, units: Array, poll: Poll
) -> LatentTerms:
    """The terms of n events. The numbers `units` (n,) select each one's points under `key`."""
    integrand, normal = _Integrand(boxes, plan.sites.tilt), normal_of(boxes, plan.sites)
    keys, (n, n_blocks, size, q) = _keys(plan, settings, key, units), boxes.loadings.shape
    log_probs, unevenness = np.empty(keys.shape), np.empty(n)
    derivatives = np.zeros((n, n_blocks * size, 2 + size + q))
    first, second, so_far = np.zeros((n, q)), np.zeros((n, q, q)), np.full(n, -np.inf)
    for cloud in integrand.clouds(normal, plan.levels, settings, keys, derivatives=True):
        poll()
        rows, found = cloud.rows, _log_sum(cloud.log_weights)
        log_probs[rows, cloud.repeat], so_far[rows] = found, np.logaddexp(so_far[rows], found)
        weights, share = np.exp(cloud.log_weights - found[:, None]), np.exp(found - so_far[rows])
        unevenness[rows] = np.einsum("ni,ni->n", weights, weights) - 1 / weights.shape[1]
        centred = cloud.nodes - normal.mean[rows, :, None]
        weighted = centred * weights[:, None]
        first[rows] += share[:, None] * (weighted.sum(axis=2) - first[rows])
        second[rows] += share[:, None, None] * (weighted @ flip(centred) - second[rows])
        derivatives[rows] += share[:, None, None] * (cloud.derivatives - derivatives[rows])
    std_error, reliable = _errors(plan, np.exp(log_probs - so_far[:, None]), unevenness)

    # The nodes move with the fitted normal, which adds to the derivatives since the sum is inexact.
    across, grad_loadings = flip(flat(boxes.loadings)), derivatives[:, :, 2 + size :]
    likelihood_derivative = -times(across, derivatives[:, :, 0])
    moment = across @ grad_loadings - likelihood_derivative[:, :, None] * normal.mean[:, None]
    moment -= second + normal.mean[:, :, None] * first[:, None]
    grad_root = np.eye(q) + flip(normal.root) @ moment @ flip(inverse(normal.root))
    grad_mean = likelihood_derivative - normal.mean - first
    moved = through_normal(boxes, plan.sites, normal, grad_mean, grad_root)

    derivatives = derivatives.reshape(n, n_blocks, size, -1)
    grad_factor = (
        derivatives[..., 2 : 2 + size] - derivatives[..., :1] * plan.sites.tilt[..., None, :]
    )
    back = inverse(integrand.factor)
    inner = half_triangle(product(flip(integrand.factor), np.tril(grad_factor)))
    grad_cov = product(product(flip(back), inner), back)
    return LatentTerms(
        log_prob=so_far - np.log(keys.shape[1]),
        std_error=std_error,
        reliable=reliable,
        grad_shift=derivatives[..., 0] + moved[0],
        grad_upper=derivatives[..., 1] + moved[1],
        grad_cov=(grad_cov + flip(grad_cov)) / 2,
        grad_loadings=derivatives[..., 2 + size :] + moved[2],
        mean=normal.mean + first,
        covariance=second - first[:, :, None] * first[:, None],
    )


def posterior_nodes(
    boxes: LatentBoxes, plan: LatentPlan, settings: Settings, key: int, units: Array
) -> Iterator[tuple[Array, Array, Array]]:
    """Some rows, the nodes (n, q, N) of their first repeat, and weights (n, N) that sum to 1."""
    integrand, normal = _Integrand(boxes, plan.sites.tilt), normal_of(boxes, plan.sites)
    keys = _keys(plan, settings, key, units)[:, :1]
    for cloud in integrand.clouds(normal, plan.levels, settings, keys, derivatives=False):
        weights = np.exp(cloud.log_weights - _log_sum(cloud.log_weights)[:, None])
        yield cloud.rows, cloud.nodes, weights


def log_given(
    past: LatentBoxes,
    future: LatentBoxes,
    owners: Array,
    settings: Settings,
    key: int,
    units: Array,
    poll: Poll,
) -> Array:
    """The log chance of each `future` event, given the `past` one at its place in `owners`.

    The two share their latents, so the past's nodes serve all its futures.
    """
    plan, q = plan_for(past, poll), past.n_latents
    levels, keys = plan.levels, _keys(plan, settings, key, units)
    # The future event may vary faster in the latents, so it gets a finer rule.
    if levels[0] != _SIMULATED:
        levels = np.minimum(levels + 2, len(rules.LADDERS[q][0]) - 1)
    before, after = _Integrand(past, plan.sites.tilt), np.full(len(future), -np.inf)
    log_past, coordinate = np.full(len(past), -np.inf), q + past.n_draws
    for cloud in before.clouds(
        normal_of(past, plan.sites), levels, settings, keys, derivatives=False
    ):
        log_past[cloud.rows] = np.logaddexp(log_past[cloud.rows], _log_sum(cloud.log_weights))
        n_nodes, mine = cloud.nodes.shape[2], np.flatnonzero(np.isin(owners, cloud.rows))
        points = streams.points(settings.qmc, coordinate + future.n_draws, 0, n_nodes)
        for some in before.spans(mine, n_nodes):
            poll()
            boxes, places = take_rows(future, some), np.searchsorted(cloud.rows, owners[some])
            blocks = _Integrand(boxes, np.zeros_like(boxes.lower)).blocks(np.arange(len(some)))
            log_weights, own = cloud.log_weights[places], keys[owners[some], cloud.repeat]
            blocks.weigh(cloud.nodes[places], log_weights, points, own, coordinate, False)
            after[some] = np.logaddexp(after[some], _log_sum(log_weights))
    return after - log_past[owners]
