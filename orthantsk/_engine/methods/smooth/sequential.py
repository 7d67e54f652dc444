"""The sequential pass with no choice left to the numbers, and in double precision."""

import math

import numpy as np

from orthantsk._engine import tuning
from orthantsk._engine.methods.interface import FitJob, Job, Method
from orthantsk._engine.methods.sequential import ghk
from orthantsk._engine.methods.sequential.gradient import pathwise
from orthantsk._engine.methods.sequential.gradient.errors import derivatives_along, restored
from orthantsk._engine.methods.sequential.gradient.parts import Parts, chain_rule, run_backwards
from orthantsk._engine.methods.sequential.pooling import pool
from orthantsk._engine.methods.sequential.proposal.plan import Plan
from orthantsk._engine.methods.smooth.following import Following
from orthantsk._engine.methods.smooth.kept import Kept, Snapshot, without_sites
from orthantsk._engine.model.box import Box
from orthantsk._engine.model.laws.mixing import Mixing
from orthantsk._engine.results.answers import Answers, Verdict
from orthantsk._engine.results.derivatives import COV, SHIFT, UPPER, Derivatives
from orthantsk._engine.results.runs import Runs
from orthantsk._engine.results.terms import Terms
from orthantsk._engine.settings import Settings
from orthantsk._engine.stacks import replace
from orthantsk._runtime import memory
from orthantsk._typing import Array, Poll

_MATRICES = 48  # of the problem's size, that solving for the sites holds at once


def _as_matrices(box: Box) -> Box:
    if not box.gaussian.has_matrices or box.size > 1000:
        memory.require(
            _MATRICES * box.size**2,
            f"A smooth simulation in {box.size} dimensions",
            "It needs the dense covariance. Leave out smooth=True, and optimise with `gradient`.",
        )
    dense = box.as_dense(math.inf)
    if dense is None:
        raise ValueError(
            "A smooth simulation needs a dense covariance, and this chain's overflows."
        )
    return dense


def _plain(settings: Settings) -> Settings:
    """For a pass whose points are the same with and without its gradient, whatever the box."""
    n_particles = tuning.SMOOTH_POINTS * settings.n_particles
    return replace(settings, n_particles=n_particles, tilt=None, ess_threshold=0.0)


def _run(
    plan: Plan, settings: Settings, keys: Array, span: range, poll: Poll, traced: bool = False
) -> Runs:
    return ghk.run(plan, _plain(settings), keys, span, poll, traced)


def _ready(job: Job) -> Following | Kept:
    box, settings = _as_matrices(job.box), job.settings
    with np.errstate(all="ignore"):
        if settings.frozen is not None:
            return Kept(box, settings.frozen, job.poll)
        # A caller's law may have mass at scales far apart, where one set of sites would mislead.
        if settings.tilt is None or isinstance(box.law, Mixing):
            return Kept(box, without_sites(box, settings.reorder), job.poll)
        return Following(box, settings.reorder, job.poll)


def _imply_variances(box: Box, found: Derivatives) -> None:
    """The plan never sees a variance, which acts only by dividing limits and covariances."""
    diagonal = np.arange(box.size)
    for tables in (found.value, found.deviations.swapaxes(0, 1)):
        cov, shift, upper = (tables[..., rows, :] for rows in (COV, SHIFT, UPPER))
        in_unit = (cov * box.cov).sum(axis=-1) + pathwise.stretch(box, shift, upper) / 2
        cov[..., diagonal, diagonal] -= in_unit


class SmoothSequential(Method):
    name = "sequential"
    reason = "The coordinates are simulated one after another, on a plan that is smooth in the box."
    is_exact = False

    def applies(self, job: Job) -> Array:
        return np.ones(len(job), dtype=bool)

    def log_prob(self, job: Job) -> Answers:
        ready, points = _ready(job), range(_plain(job.settings).n_particles)
        return ready.judged(pool(ready.plan, job.run(_run, ready.plan, job.keys, points)))

    def complement(self, job: Job) -> Answers:
        return self.log_prob(job).opposite()

    def gradient(self, job: Job) -> tuple[Answers, Derivatives]:
        ready = _ready(job)
        answers, derivatives = derivatives_along(ready, _plain(job.settings), job.keys, job.poll)
        _imply_variances(job.box, derivatives)
        return ready.judged(answers), derivatives

    def freeze(self, box: Box, settings: Settings, poll: Poll) -> pathwise.Frozen:
        box = _as_matrices(box)
        frozen = pathwise.freeze(box, settings, poll)
        # A fit freezes again as it goes, so it needs no record of how good the plan was.
        return Snapshot.of(box, frozen, poll) if settings.smooth else frozen

    def likelihood(self, job: FitJob) -> Terms:
        """With the points that the fit asks for, and the sites in the units that it froze."""
        frozen, settings = job.settings.frozen, job.settings
        ready = pathwise.Differentiator(job.original, frozen, job.poll)
        plan, whole = ready.plan, Parts.whole(settings)
        runs, adjoints = run_backwards(plan, whole, settings, job.keys, True, job.poll)
        table = chain_rule(ready, plan, adjoints).value / frozen.unit[:, None]
        table[:, COV] /= frozen.unit[:, :, None]
        answers, table = pool(plan, runs), restored(table, frozen.order.argsort(axis=1))
        return Terms(
            log_prob=answers.log_prob,
            std_error=answers.std_error,
            reliable=answers.verdict == Verdict.SOUND,
            grad_shift=table[:, SHIFT],
            grad_upper=table[:, UPPER],
            grad_cov=table[:, COV],
        )
