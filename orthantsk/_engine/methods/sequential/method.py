"""The paper's method: the coordinates are simulated one after another."""

from functools import partial

import numpy as np

from orthantsk._engine import streams, tuning
from orthantsk._engine.methods.interface import Job, Method, MomentJob
from orthantsk._engine.methods.sequential.gaussians import for_pass
from orthantsk._engine.methods.sequential.ghk import repeat_keys, run
from orthantsk._engine.methods.sequential.gradient.routes import by_quieter_route, without_tilt
from orthantsk._engine.methods.sequential.memory import require_room_for_particles
from orthantsk._engine.methods.sequential.moments import weighted_moments
from orthantsk._engine.methods.sequential.planning.choice import first_look
from orthantsk._engine.methods.sequential.planning.jitter import plans_with_jitter
from orthantsk._engine.methods.sequential.pooling import pool
from orthantsk._engine.methods.sequential.precision import in_enough_precision
from orthantsk._engine.methods.sequential.proposal.plan import Plan
from orthantsk._engine.methods.sequential.proposal.sites import Sites
from orthantsk._engine.methods.simulation.tolerance import run_to_tolerance
from orthantsk._engine.model.box import Box
from orthantsk._engine.model.event import Event
from orthantsk._engine.results.answers import Answers
from orthantsk._engine.results.derivatives import Derivatives
from orthantsk._engine.results.moments import Moments
from orthantsk._engine.results.runs import BLOCK, Runs
from orthantsk._engine.settings import Settings
from orthantsk._engine.stacks import gathered
from orthantsk._runtime.workers import Workers
from orthantsk._typing import Array

_LEAST_GROUPS = 10  # independent groups of particles, from whose spread a moment's error is judged
# Per group for a single problem: in all, about as many as the draws that it would otherwise get.
_SINGLE_PARTICLES = 4096


def suited_box(job: Job) -> Box:
    """The job's box as a chain or as a matrix, whichever a simulation does better on."""
    return for_pass(job.box, job.settings, job.alone)[0]


def starting_sites(job: Job) -> Sites | None:
    return first_look(job.once(suited_box), job.settings, job.poll)


def _by_pass(job: Job, plan: Plan, keys: Array) -> Answers:
    def answer(plan: Plan, runs: Runs) -> Answers:
        inside = pool(plan, runs)
        return inside.opposite() if job.settings.complement else inside

    keys = repeat_keys(plan, job.settings, keys)
    return run_to_tolerance(plan, job.settings, keys, partial(job.run, run), answer)


class Sequential(Method):
    name = "sequential"
    reason = "The coordinates are simulated one after another."
    is_exact = False

    def applies(self, job: Job) -> Array:
        return np.ones(len(job), dtype=bool)

    def log_prob(self, job: Job) -> Answers:
        box, settings, parts = job.once(suited_box), job.settings, []
        for rows, plan in plans_with_jitter(box, settings, job.once(starting_sites), job.poll):
            found = in_enough_precision(plan, settings, job.keys[rows], partial(_by_pass, job))
            parts.append((rows, found))
        return gathered(len(job), parts)

    def complement(self, job: Job) -> Answers:
        """One minus the estimate of P. The union sampler takes boxes where that would cancel."""
        return self.log_prob(job)

    def gradient(self, job: Job) -> tuple[Answers, Derivatives]:
        """Along the paths of the pass, or by the faces where those are less noisy."""
        if job.settings.tilt is None:
            return without_tilt(job)
        return by_quieter_route(job, self.log_prob, starting_sites)

    def moments(self, job: MomentJob) -> Moments:
        """From weighted particles, unless their weights are too uneven."""
        box, settings = job.box, job.settings
        if box.size > tuning.LARGEST_STACKED:
            return Moments.unknown(len(job), box.size, job.order)
        m = min(max(settings.n_particles, _SINGLE_PARTICLES * job.alone), BLOCK)
        n_groups = max(settings.n_particles * settings.n_repeats // m, _LEAST_GROUPS)
        keys = streams.spawn(job.keys[:, 0], range(n_groups))
        value, error, share = weighted_moments(box, job.order, keys, m, job.poll)
        least = tuning.PARTICLE_SHARE if job.alone else tuning.PARTICLE_SHARE_IN_A_BATCH
        error[~(share >= least)] = np.inf
        return Moments(value=value, error=error, mean_inverse_square=np.full(len(job), np.nan))

    def require_memory(self, event: Event, settings: Settings, workers: Workers) -> None:
        require_room_for_particles(event, settings, workers)
