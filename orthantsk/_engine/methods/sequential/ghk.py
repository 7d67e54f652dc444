"""The GHK simulator (section 2 and Algorithm 1 of the paper): the pass that all three share.

Each step draws a truncated normal and multiplies the weight by its interval's mass. That loop is
`Pass`, in `_kernels/sequential.pyx`. When the weights grow uneven it calls its watcher, which makes
it the particle filter or SMC. With `ess_threshold=0` it never does.
"""

from functools import reduce

import numpy as np

from orthantsk._engine import streams
from orthantsk._engine.methods.sequential.particle_filter import ParticleFilter
from orthantsk._engine.methods.sequential.proposal.plan import Plan
from orthantsk._engine.methods.sequential.smc import SMC
from orthantsk._engine.model.gaussians.dense.factor import DenseFactor
from orthantsk._engine.results.runs import BLOCK, Runs
from orthantsk._engine.settings import Settings
from orthantsk._engine.stacks import replace
from orthantsk._kernels.points import N_COSETS, coset_keys
from orthantsk._kernels.reverse import Adjoints
from orthantsk._kernels.sequential import Pass
from orthantsk._typing import Array, Poll


def _n_coordinates(plan: Plan) -> int:
    """How many uniforms a particle needs. The last step's mass is known without a draw."""
    return plan.size - plan.factor.n_noises - 1 + plan.scale.n_uniforms


def is_periodised(plan: Plan, settings: Settings) -> bool:
    """Whether the pass takes its points from a periodised lattice."""
    return settings.qmc and streams.has_lattice(_n_coordinates(plan), settings.n_particles)


def _takes_cosets(plan: Plan, settings: Settings) -> bool:
    """Whether a pass for P alone takes its points from the lattice that has cosets.

    Without a tilt it does not, so that the value and its gradient share their points. A coset by
    itself is no better than Sobol's points, so the repeats must make up whole lattices.
    """
    suits = isinstance(plan.factor, DenseFactor) and streams.has_cosets(_n_coordinates(plan))
    is_wanted = settings.qmc and settings.tilt is not None and settings.n_repeats % N_COSETS == 0
    return is_wanted and suits and not is_periodised(plan, settings)


def repeat_keys(plan: Plan, settings: Settings, keys: Array) -> Array:
    """The keys (n, repeats) with which the repeats fill each other's gaps, where they can.

    Their mean is then better than their spread suggests.
    """
    return coset_keys(keys) if _takes_cosets(plan, settings) else keys


def new_watcher(
    plan: Plan,
    settings: Settings,
    m: int,
    poll: Poll,
    *,
    whole: bool = False,
    adjoints: Adjoints | None = None,
) -> ParticleFilter:
    """A pass of m particles with its watcher. It keeps `whole` paths if asked to."""
    moved = settings.move is not None and settings.ess_threshold > 0
    particles = Pass(plan, m, whole, adjoints, moved, plan.single_rounding is not None)
    return (SMC if moved else ParticleFilter)(plan, particles, settings, whole, poll)


def run_block(watcher: ParticleFilter, keys: Array, first: int, traced: bool = False) -> Runs:
    """One pass for each of `keys` (n, repeats), on the points from number `first` on."""
    plan, settings, m = watcher.plan, watcher.settings, watcher.particles.n
    if is_periodised(plan, settings) and not watcher.whole:
        points = streams.lattice(_n_coordinates(plan), first, plan.factor.n_noises)
    elif _takes_cosets(plan, settings) and not watcher.particles.keep:
        points = streams.cosets(first)
    else:
        points = streams.points(settings.qmc, plan.size + 1, first, m)
    trace = np.zeros((keys.shape[1], plan.factor.n_steps())) if traced else None
    keys = np.ascontiguousarray(keys)
    start = plan.scale.draw(keys, points, m, plan.log_norm)
    watcher.begin_block(first)
    log_mean, squares, concentration = watcher.particles.run(
        keys, points, start, settings.ess_threshold, watcher, trace
    )
    runs = Runs(
        n_points=m,
        log_mean=log_mean + plan.scale.log_constant(plan.log_norm),
        squares=squares,
        concentration=concentration,
        trace=trace,
        renewals=tuple(watcher.renewals),
    )
    if start is None or plan.single_rounding is None:
        return runs
    lost = np.flatnonzero(np.isnan(log_mean).any(axis=1))
    if not len(lost):
        return runs
    in_doubles = replace(plan.take(lost), single_rounding=None)
    again = run_block(new_watcher(in_doubles, settings, m, watcher.poll), keys[lost], first, traced)
    return runs.patched(lost, again)


def run(
    plan: Plan,
    settings: Settings,
    keys: Array,
    span: range,
    poll: Poll,
    traced: bool = False,
    adjoints: Adjoints | None = None,
) -> Runs:
    """Use the points in `span` for each of `keys` (n, repeats), in memory that does not grow.

    `traced` keeps the first problem's effective sizes, and `adjoints` collects derivatives.
    """
    block = settings.n_particles if settings.ess_threshold > 0 else BLOCK
    groups = plan.scale.repeat_groups(keys, block)
    watcher, total = None, None
    for first in span[::block]:
        m = min(block, span.stop - first)
        if watcher is None or watcher.particles.n != m:
            watcher = new_watcher(plan, settings, m, poll, adjoints=adjoints)
        parts = [run_block(watcher, some, first, traced and total is None) for some in groups]
        found = reduce(Runs.beside, parts)
        total = found if total is None else total.extended(found)
    assert total is not None
    return total
