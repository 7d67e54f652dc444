"""log P as a sum over nodes of the latents, with its exact derivatives and their posterior."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from orthantsk._engine import streams
from orthantsk._engine.latent import rules
from orthantsk._engine.latent.algebra import (
    cholesky,
    flat,
    flip,
    half_triangle,
    inverse,
    product,
    times,
)
from orthantsk._engine.latent.boxes import LatentBoxes
from orthantsk._engine.latent.sites import Normal, Sites, fit_sites, normal_of, through_normal
from orthantsk._engine.settings import Settings
from orthantsk._engine.stacks import take_rows
from orthantsk._kernels.latent import Blocks
from orthantsk._kernels.points import Points
from orthantsk._typing import Array, Poll

_NODE_NUMBERS = 2**17  # in the nodes that exist at one time
_STEPS = 2**25  # in one call of the kernel, so that Ctrl-C is seen within a second
_MOST_ERROR = 0.25  # as for any estimate of log P
_MOST_CHANGE = 0.01  # between the finest two rules
_SIMULATED = -1


@dataclass(frozen=True, kw_only=True)
class LatentPlan:
    """All that is chosen rather than computed. `rungs` (n,) are places in a ladder of rules."""

    sites: Sites
    rungs: Array
    change: Array
    """(n,): how far log P moved from the rung below."""


@dataclass(frozen=True, kw_only=True)
class LatentTerms:
    """The first three are (n,). Each derivative of `log_prob` has the shape of its argument."""

    log_prob: Array
    std_error: Array
    reliable: Array
    in_shift: Array
    in_upper: Array
    in_cov: Array
    in_loadings: Array
    mean: Array
    """Of the latents given the event: (n, q), and their covariance (n, q, q)."""
    covariance: Array


class _Cloud(NamedTuple):
    """Weighted nodes (n, q, N) of some `rows` of a stack. The weights sum to P in each repeat."""

    rows: Array
    repeat: int
    nodes: Array
    log_weights: Array
    slopes: Array


def has_quadrature(n_latents: int, block_size: int) -> bool:
    return block_size == 1 and n_latents in rules.LADDERS


def _log_sum(log_weights: Array) -> Array:
    """Over the last axis. SciPy's is several times slower on short rows."""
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
        slopes: bool,
    ) -> _Cloud:
        root = normal.root[rows]
        nodes = product(root, rule[0]) + normal.mean[rows, :, None]
        constant = self.constant[rows] + np.log(root.diagonal(0, 1, 2)).sum(axis=1)
        log_weights = rule[1] + constant[:, None] - np.einsum("nqi,nqi->ni", nodes, nodes) / 2
        found = self.blocks(rows).weigh(nodes, log_weights, points, keys, root.shape[1], slopes)
        return _Cloud(rows, repeat, nodes, log_weights, found)

    def on_rung(self, normal: Normal, rows: Array, rung: int, slopes: bool) -> Iterator[_Cloud]:
        rule = rules.gauss_hermite(self.boxes.n_latents, rung)
        for some in self.spans(rows, len(rule[1])):
            yield self._cloud(normal, some, rule, Points(0), some.astype(np.uint64), 0, slopes)

    def clouds(
        self, normal: Normal, rungs: Array, settings: Settings, keys: Array, slopes: bool
    ) -> Iterator[_Cloud]:
        """`keys` is (n, repeats)."""
        if rungs[0] != _SIMULATED:
            for rung in np.unique(rungs).tolist():
                yield from self.on_rung(normal, np.flatnonzero(rungs == rung), rung, slopes)
            return
        n_latents, n = self.boxes.n_latents, settings.n_particles
        points = streams.points(settings.qmc, n_latents + self.boxes.n_draws, 0, n)
        for some in self.spans(np.arange(len(rungs)), n):
            for repeat, own in enumerate(keys[some].T.copy()):
                rule = rules.quasi_random(points, own, n_latents, n)
                yield self._cloud(normal, some, rule, points, own, repeat, slopes)


def plan_for(boxes: LatentBoxes, poll: Poll) -> LatentPlan:
    """Fit the sites. Where there is a quadrature, refine each event's until it stops changing."""
    sites, n = fit_sites(boxes, poll), len(boxes)
    rungs, change = np.full(n, _SIMULATED), np.zeros(n)
    if has_quadrature(boxes.n_latents, boxes.lower.shape[2]):
        sizes, tolerance = rules.LADDERS[boxes.n_latents]
        integrand, normal = _Integrand(boxes, sites.tilt), normal_of(boxes, sites)
        rows, log_prob = np.arange(n), np.full(n, np.inf)
        for rung in range(len(sizes)):
            for cloud in integrand.on_rung(normal, rows, rung, slopes=False):
                poll()
                found = _log_sum(cloud.log_weights)
                change[cloud.rows] = np.abs(found - log_prob[cloud.rows])
                log_prob[cloud.rows], rungs[cloud.rows] = found, rung
            rows = rows[change[rows] > tolerance]
    return LatentPlan(sites=sites, rungs=rungs, change=change)


def _keys(plan: LatentPlan, settings: Settings, key: int, units: Array) -> Array:
    n_repeats = settings.n_repeats if plan.rungs[0] == _SIMULATED else 1
    return streams.spawn(streams.spawn(key, units)[0], range(n_repeats))


def _errors(plan: LatentPlan, shares: Array, unevenness: Array) -> tuple[Array, Array]:
    """From the repeats' shares of P (n, repeats), or as if one repeat's nodes were independent."""
    n_repeats = shares.shape[1]
    if plan.rungs[0] != _SIMULATED:
        return plan.change, plan.change < _MOST_CHANGE
    if n_repeats > 1:
        error = shares.std(axis=1, ddof=1) * np.sqrt(n_repeats)
    else:
        error = np.sqrt(np.maximum(unevenness, 0))
    return error, error < _MOST_ERROR


def integrate(
    boxes: LatentBoxes, plan: LatentPlan, settings: Settings, key: int, units: Array, poll: Poll
) -> LatentTerms:
    """Each of the numbers `units` (n,) has its own points under `key`."""
    integrand, normal = _Integrand(boxes, plan.sites.tilt), normal_of(boxes, plan.sites)
    keys, (n, n_blocks, size, q) = _keys(plan, settings, key, units), boxes.loadings.shape
    log_probs, unevenness = np.empty(keys.shape), np.empty(n)
    slopes = np.zeros((n, n_blocks * size, 2 + size + q))
    first, second, so_far = np.zeros((n, q)), np.zeros((n, q, q)), np.full(n, -np.inf)
    for cloud in integrand.clouds(normal, plan.rungs, settings, keys, slopes=True):
        poll()
        rows, found = cloud.rows, _log_sum(cloud.log_weights)
        log_probs[rows, cloud.repeat], so_far[rows] = found, np.logaddexp(so_far[rows], found)
        weights, share = np.exp(cloud.log_weights - found[:, None]), np.exp(found - so_far[rows])
        unevenness[rows] = np.einsum("ni,ni->n", weights, weights) - 1 / weights.shape[1]
        centred = cloud.nodes - normal.mean[rows, :, None]
        weighted = centred * weights[:, None]
        first[rows] += share[:, None] * (weighted.sum(axis=2) - first[rows])
        second[rows] += share[:, None, None] * (weighted @ flip(centred) - second[rows])
        slopes[rows] += share[:, None, None] * (cloud.slopes - slopes[rows])
    std_error, reliable = _errors(plan, np.exp(log_probs - so_far[:, None]), unevenness)

    # The nodes move with the normal. Were the sum exact, that would change nothing.
    across, in_loadings = flip(flat(boxes.loadings)), slopes[:, :, 2 + size :]
    likelihood_slope = -times(across, slopes[:, :, 0])
    moment = across @ in_loadings - likelihood_slope[:, :, None] * normal.mean[:, None]
    moment -= second + normal.mean[:, :, None] * first[:, None]
    in_root = np.eye(q) + flip(normal.root) @ moment @ flip(inverse(normal.root))
    in_mean = likelihood_slope - normal.mean - first
    moved = through_normal(boxes, plan.sites, normal, in_mean, in_root)

    slopes = slopes.reshape(n, n_blocks, size, -1)
    in_factor = slopes[..., 2 : 2 + size] - slopes[..., :1] * plan.sites.tilt[..., None, :]
    back = inverse(integrand.factor)
    inner = half_triangle(product(flip(integrand.factor), np.tril(in_factor)))
    in_cov = product(product(flip(back), inner), back)
    return LatentTerms(
        log_prob=so_far - np.log(keys.shape[1]),
        std_error=std_error,
        reliable=reliable,
        in_shift=slopes[..., 0] + moved[0],
        in_upper=slopes[..., 1] + moved[1],
        in_cov=(in_cov + flip(in_cov)) / 2,
        in_loadings=slopes[..., 2 + size :] + moved[2],
        mean=normal.mean + first,
        covariance=second - first[:, :, None] * first[:, None],
    )


def posterior_nodes(
    boxes: LatentBoxes, plan: LatentPlan, settings: Settings, key: int, units: Array
) -> Iterator[tuple[Array, Array, Array]]:
    """Some rows, the nodes (n, q, N) of their first repeat, and weights (n, N) that sum to 1."""
    integrand, normal = _Integrand(boxes, plan.sites.tilt), normal_of(boxes, plan.sites)
    keys = _keys(plan, settings, key, units)[:, :1]
    for cloud in integrand.clouds(normal, plan.rungs, settings, keys, slopes=False):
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
    rungs, keys = plan.rungs, _keys(plan, settings, key, units)
    if rungs[0] != _SIMULATED:  # the future may be steeper than the past
        rungs = np.minimum(rungs + 2, len(rules.LADDERS[q][0]) - 1)
    before, after = _Integrand(past, plan.sites.tilt), np.full(len(future), -np.inf)
    log_past, coordinate = np.full(len(past), -np.inf), q + past.n_draws
    for cloud in before.clouds(normal_of(past, plan.sites), rungs, settings, keys, slopes=False):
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
