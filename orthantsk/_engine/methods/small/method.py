"""The method for at most three limited coordinates."""

from collections.abc import Iterator

import numpy as np

from orthantsk._engine import tuning
from orthantsk._engine.methods.gradient_job import wants_cov
from orthantsk._engine.methods.interface import Job
from orthantsk._engine.methods.quadrature.integrals import Exact
from orthantsk._engine.methods.quadrature.method import Quadrature
from orthantsk._engine.methods.small.faces import small_derivatives
from orthantsk._engine.methods.small.form import SmallForm
from orthantsk._engine.model.box import Box
from orthantsk._engine.model.event import Event
from orthantsk._engine.model.gaussians.links import chain_links, factor_links
from orthantsk._engine.results.answers import Answers
from orthantsk._engine.results.derivatives import Derivatives
from orthantsk._engine.settings import SIMULATION, Settings
from orthantsk._engine.stacks import gathered
from orthantsk._typing import Array, Poll

# In deviations. A correlation keeps only ten digits of the variance of such a noise.
_FAINT_NOISE = 1e-3


def _without_free_nodes(job: Job) -> Iterator[tuple[Array, Array, Job]]:
    """For each number of limited nodes: its problems, their nodes, and a job of those marginals."""
    box = job.box
    for size in np.unique(box.n_limited).tolist():
        rows = np.flatnonzero(box.n_limited == size)
        members = np.nonzero(~box.free[rows])[1].reshape(-1, size)
        marginals = box.marginals(members, rows)
        yield (
            rows,
            members,
            Job(box=marginals, settings=job.settings, keys=job.keys[rows], poll=job.poll),
        )


class Small(Quadrature[SmallForm]):
    name = "small"
    reason = "So few coordinates have limits that a formula or a short integral gives the answer."

    def applies(self, job: Job) -> Array:
        most = tuning.largest_small(job.settings) if job.box.gaussian.has_matrices else -1
        return job.box.n_limited <= most

    def _as_form(self, job: Job) -> SmallForm:
        return SmallForm.of(job.box)

    def _differentiate(self, box: Box, form: SmallForm, poll: Poll) -> tuple[Array, Array]:
        return small_derivatives(box, form, poll)

    def _integrated(self, job: Job, complement: bool) -> Answers:
        if job.box.size <= tuning.largest_small(job.settings):
            return super()._integrated(job, complement)
        parts = [
            (rows, self._integrated(part, complement)) for rows, _, part in _without_free_nodes(job)
        ]
        return gathered(len(job), parts)

    def _all_limited(self, job: Job, with_cov: bool) -> tuple[Answers, Derivatives]:
        job.box.require_regular(job.poll)
        answers = self._integrated(job, complement=False)
        found = Exact(answers.log_prob, answers.std_error)
        tables = small_derivatives(job.box, self._as_form(job), job.poll, found, with_cov)
        return answers, Derivatives.exact(*tables)

    def gradient(self, job: Job) -> tuple[Answers, Derivatives]:
        if not job.box.free.any():
            return self._all_limited(job, wants_cov(job))
        parts, derivatives = [], Derivatives.zeros(len(job), 1, job.box.size)
        for rows, members, part in _without_free_nodes(job):
            answers, found = self._all_limited(part, wants_cov(job))
            parts.append((rows, answers))
            derivatives.embed(rows, members, found)
        return gathered(len(job), parts), derivatives


def with_small_matrices(event: Event, settings: Settings) -> Event:
    """A small event gets its matrices, unless they would round away the noise that it states."""
    gaussian, size = event.gaussian, tuning.largest_small(settings)
    if settings.policy != SIMULATION and event.dim <= size and not gaussian.has_matrices:
        links = factor_links(gaussian) or chain_links(gaussian)
        if links and links.misfit.max() < np.inf and links.noise.min() < _FAINT_NOISE:
            return event
    return event.dense_up_to(size)
