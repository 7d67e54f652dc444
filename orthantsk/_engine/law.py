"""Where a scale mixture may step in. Here each hook does what the normal needs: mostly nothing.

A mixture is X = Z / r, so r multiplies the limits, and t stands for log r. For the normal, r is 1.
`scale/` overrides these two classes, and nothing else knows how r is distributed.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr

from orthantsk._engine.intervals import log_mass
from orthantsk._kernels.curves import LOG_RANGE
from orthantsk._typing import Array, Poll

if TYPE_CHECKING:
    from orthantsk._engine.gaussians.interface import Paths
    from orthantsk._engine.gaussians.sparse.backward import History
    from orthantsk._engine.problem.box import Box
    from orthantsk._engine.proposal.plan import Plan, Proposal
    from orthantsk._engine.proposal.sites import Sites, Solver
    from orthantsk._kernels.points import Points
    from orthantsk._kernels.sequential import Pass

_ONE, _FOUR_ONES = np.ones((1, 1)), np.ones((4, 1))
_NOBODY = np.zeros(0, dtype=np.intp)

LogValue = Callable[[Array, Array], Array]
"""Takes the positions (k,) of some problems and values of t (k, points); returns (k, points)."""
WallScales = Callable[[Callable[[Array], Array], Array, Poll], tuple[Array | None, Array | None]]
"""See `ScaleLaw.scales_at_walls`."""


class Extent(NamedTuple):
    """Of n regions in `size` dimensions, in deviations."""

    nearest: Array
    """(n,): roughly, from the centre to the region."""
    furthest: Array
    """(n,): to its most remote finite limit."""
    size: int


class Rule(NamedTuple):
    """Integrals over t as sums. The first three arrays run over the nodes of all n problems."""

    rows: Array
    t: Array
    log_term: Array
    error: Array
    """(n,), and relative."""

    def log_sums(self, log_terms: Array) -> Array:
        """Of each problem's terms, given for every node."""
        top = np.full(len(self.error), -1e300)
        np.maximum.at(top, self.rows, log_terms)
        return top + np.log(np.bincount(self.rows, np.exp(log_terms - top[self.rows]), len(top)))


def to_scale(t: Array) -> Array:
    """r, from any array of t."""
    return np.exp(np.minimum(np.maximum(t, LOG_RANGE[0]), LOG_RANGE[1]))  # quicker than clip


def log_kernel(radius: Array, power: int, t: Array) -> Array:
    """log(r**power exp(-(r radius)**2 / 2)): the shape of a normal density at scale r."""
    return power * t - (to_scale(t) * radius) ** 2 / 2


class ScaleLaw:
    """The law of r."""

    n_uniforms = 0
    """How many of a point's first coordinates a draw of r uses."""
    n_nodes = 1
    """About how many values of r a `rule` takes."""
    far_tail = 30.0
    """Deviations. From here a density over P is a ratio of numbers that have lost three digits."""
    own_log_bound = 0.0
    """The largest log weight of an r from `own_proposal`."""

    @property
    def tail_index(self) -> float:
        """The order from which the moments of 1 / r are infinite."""
        return np.inf

    @property
    def is_smooth(self) -> bool:
        """Whether the density of t is free of jumps, gaps and narrow modes."""
        return True

    # Integrals over r.

    def log_density(self, t: Array) -> Array:
        """At any array of t. The normal's is a point mass, and is only asked at t = 0."""
        return np.zeros(t.shape)

    def average(self, log_value: LogValue, n: int, poll: Poll) -> tuple[Array, Array]:
        """log E[exp(log_value)] for n problems, and its relative error."""
        return log_value(np.arange(n), np.zeros((n, 1)))[:, 0], np.zeros(n)

    def rule(self, log_value: LogValue, extent: Extent, poll: Poll) -> Rule:
        """The nodes and terms of E[exp(log_value)], where that is the chance of some region."""
        rows, t = np.arange(len(extent.nearest)), np.zeros(len(extent.nearest))
        return Rule(rows=rows, t=t, log_term=log_value(rows, t[:, None])[:, 0], error=t)

    def log_rectangles(self, limits: tuple[Array, ...], rho: Array) -> Array | None:
        """Bivariate log probabilities and errors (2, n) by a shorter way than a `rule`, or NaN."""
        return None

    def log_mean_kernel(self, radius: Array, power: int, poll: Poll) -> Array:
        """The log of the mean of `log_kernel`'s kernel, for radii of any shape."""
        return -(radius**2) / 2

    def log_margin(self, low: Array, high: Array, width: Array) -> Array:
        """The log chance (k,) that a coordinate with unit variance is in each of k intervals."""
        return log_mass(low, high, width)

    def log_tail_floor(self, level: Array) -> Array:
        """The log chance that such a coordinate exceeds `level`, or a quick bound below it."""
        return log_ndtr(-level)

    def log_tail_cap(self, level: Array) -> Array:
        """The same chance, or a pessimistic guess above it."""
        return self.log_tail_floor(level)

    # The problem.

    def remote_limit(self, complement: bool) -> float:
        """Deviations. A limit further out on its slack side is no limit."""
        return 2e154  # from here on, the log of a normal tail overflows

    def thin_effect(self, energy: Array) -> tuple[Array, Array]:
        """log E[exp(-energy r^2 / 2)], or NaN, and the factor by which that weight stretches X."""
        return -energy / 2, np.ones_like(energy)

    def working_numbers(self, n_particles: int) -> int:
        """The doubles that r adds to each problem of a task."""
        return 0

    # The proposal.

    def guess_scale(self, box: Box) -> Array:
        """A typical r (n,) given the constraints."""
        return np.ones(len(box))

    def at_scale(self, box: Box, scale: Array) -> Box:
        """The normal problems that remain at a typical r (n,)."""
        return box

    def follow_scale(self, box: Box, first: Sites, solver: Solver) -> Sites:
        """Make sites that were fitted at one r serve for all."""
        return first

    def log_overall(self, log_prob: Array, scale: Array) -> Array:
        """A rough log P (n,), from its value at a typical r (n,) given the constraints."""
        return log_prob

    def own_proposal(self, n: int) -> ScaleProposal:
        """Drawing r from this law itself, for n problems."""
        return ScaleProposal()

    def first_proposal(self, box: Box, proposal: Proposal) -> ScaleProposal:
        """How to draw r, as the sites suggest. Resampling gets no look-ahead from it."""
        return ScaleProposal()

    def fitted_proposal(
        self, box: Box, proposal: Proposal, plan: Plan, poll: Poll
    ) -> ScaleProposal:
        """How to draw r, from pilots of what the plan's pass really does."""
        return ScaleProposal()

    def log_bound(self, box: Box, proposal: Proposal) -> Array:
        """Botev's upper bound (n,) on log P where the tilt is minimax, and infinity elsewhere."""
        sites = proposal.sites
        bound = sites.log_prob(proposal.leading_box(box), sites.scale[:, None])[:, 0]
        return np.where(proposal.at_saddle, bound + 1e-12 * (1 + np.abs(bound)), np.inf)

    def bounded_plan(self, box: Box, proposal: Proposal) -> Plan:
        """A plan none of whose log weights exceeds its `log_bound`."""
        return proposal.plan(box).bounded_by(self.log_bound(box, proposal))

    def move_given_values(
        self, scale: Array, distances: Callable[[], Array], size: int, rng: np.random.Generator
    ) -> None:
        """Move r (m,) in place, given the squared distances (m,) of `size` values of X."""

    # The complement. `level` and `weight` are (n, walls).

    def nearer_walls(self, nearest: Array) -> tuple[Array, Array]:
        """A factor (n,) that brings remote walls in, and the log of the factor to undo that."""
        return np.ones(len(nearest)), np.zeros(len(nearest))

    def locate_failures(self, level: Array) -> tuple[Array, Array]:
        """Knots (n, any) in t that cover the scales at which walls fail, and a typical r (n, 1)."""
        return np.zeros((len(level), 1)), np.ones((len(level), 1))

    def log_failures(self, level: Array, weight: Array, knots: Array) -> Array:
        """The log of the weighted sum (n,) of the chances that the walls fail."""
        return np.log((weight * ndtr(-level)).sum(axis=1))

    def failure_proposal(self, level: Array, weight: Array, knots: Array) -> ScaleProposal:
        """How to draw r given that a wall fails."""
        return ScaleProposal()

    # The gradient.

    def own_share(self, variance: Array) -> Array:
        """How much of a step is independent of the past, if its conditional variance is this."""
        return variance

    def log_mass_cap(self, low: Array, high: Array, width: Array) -> Array:
        """A bound, at any r, on the log chance of a normal interval that r multiplies."""
        return log_mass(low, high, width)

    def scales_at_walls(self, uniforms: Array, power: int) -> WallScales:
        """A sampler of r under the weight `log_kernel`, from a pool of uniforms.

        It takes a function that picks each wall's share of such a pool, and the walls' radii. It
        returns the scales and their weights, with None for ones.
        """
        return lambda pick, radius, poll: (None, None)


class ScaleProposal:
    """How the particles of a plan get their r, and keep it diverse."""

    n_uniforms = 0
    ahead: Array | None = None
    """(n, steps, knots): after each step and at each knot, the log weight that is still to come."""
    stray_variance: Array | float = 0.0
    """(n,): what a weight's relative variance owes to scales at which the sites fit badly."""

    def take(self, rows: Array) -> ScaleProposal:
        return self

    def typical(self) -> Array:
        """A likely r, as a column that broadcasts to (n, 1)."""
        return _ONE

    def repeat_groups(self, keys: Array, m: int) -> list[Array]:
        """The columns of `keys` (n, repeats), in groups whose m scales may be drawn at once."""
        return [np.ascontiguousarray(keys)]

    def draw(self, keys: Array, points: Points, m: int) -> Array | None:
        """Log weights, scales and positions in a table: (3, n, repeats, m), or None for r = 1."""
        return None

    def start(self, plan: Plan, keys: Array, points: Points, m: int) -> Array | None:
        """`draw`, with the part of the plan's normaliser that depends on r."""
        return None

    def log_constant(self, plan: Plan) -> Array | float:
        """The rest of the normaliser, (n, 1)."""
        return plan.log_norm.reshape(-1, 4).dot(_FOUR_ONES)

    def look_ahead(self, row: int, n_steps: int, particles: Pass) -> Array | float:
        """What each particle's log weight is expected to gain through its r."""
        return 0.0

    def spared(self, row: int, particles: Pass) -> Array:
        """The particles, by number, that take no part in resampling. Their look-ahead is -inf."""
        return _NOBODY

    def resample(self, weights: Array, scheme: Callable[[Array], Array], particles: Pass) -> Array:
        """The ancestors that `scheme` picks."""
        return scheme(weights)

    def inherit(self, ancestors: Array, particles: Pass) -> None:
        """Give the particles their ancestors' r."""

    def move(self, paths: Paths, row: int, n_steps: int, rng: np.random.Generator) -> None:
        """Move r in place, with the values of X held fixed."""

    def locate(self, row: int, particles: Pass) -> None:
        """Update the particles' positions in the table after a move."""

    def trace_back(
        self, paths: Paths, history: History, rng: np.random.Generator, poll: Poll
    ) -> None:
        """Rearrange the state of a sparse run into whole paths."""
        history.trace_back(paths.state[:, : len(paths.scale)], rng)

    def to_values(self, centred: Array, mean: Array, scale: Array) -> None:
        """Turn centred draws (m, d) into values of X in place. `mean` (2, d) is affine in r."""
        centred += mean[0] + mean[1]
