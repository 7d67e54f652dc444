"""The chance that the first k coordinates are inside: under factors, on a chain, or as boxes."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from orthantsk._engine import tuning
from orthantsk._engine.methods.chain import Chain, ChainForm
from orthantsk._engine.methods.questions import latents
from orthantsk._engine.methods.questions.interface import (
    BoxForEachEntry,
    EventQuestion,
    RowByRow,
)
from orthantsk._engine.methods.questions.intervals import over_factors
from orthantsk._engine.methods.questions.lattice import Integrals, TooCostly
from orthantsk._engine.model.event import Event
from orthantsk._engine.model.gaussians.links import chain_links
from orthantsk._engine.model.intervals import log_mass
from orthantsk._engine.model.laws.build import is_normal_or_student
from orthantsk._engine.model.standardise import standardise
from orthantsk._engine.results.answers import Answers
from orthantsk._engine.stacks import replace
from orthantsk._typing import Array, Poll


def limited_up_to(event: Event, last: int) -> Array:
    """The coordinates that have a limit, as far as the `last`."""
    return np.flatnonzero(((event.lower > -np.inf) | (event.upper < np.inf))[: last + 1])


def prefix_event(event: Event, last: int) -> Event:
    """Without the limits that come after the coordinate `last`."""
    is_kept = np.arange(event.dim) <= last
    lower, upper = np.where(is_kept, event.lower, -np.inf), np.where(is_kept, event.upper, np.inf)
    return replace(event, lower=lower, upper=upper)


def _log_prefixes(low: Array, high: Array, width: Array) -> Array:
    return log_mass(low, high, width).cumsum(axis=1)


class PrefixesOverFactors(RowByRow):
    name, reason = "factors", latents.GIVEN_FACTORS
    is_exact = True

    def _answer_one(self, event: Event, wanted: Array, question: EventQuestion) -> Answers | None:
        coordinates = limited_up_to(event, wanted[-1])
        size = len(coordinates)
        most_work = tuning.work_for_prefixes(size, event.law.n_nodes, question.settings)
        work = tuning.PREFIX_WORK * size, most_work
        found = over_factors(_log_prefixes, size, event, coordinates, work, question)
        return found and found.take(np.searchsorted(coordinates, wanted))


def _along_chain(
    form: ChainForm, scale: float, wanted: Array, most_work: float, poll: Poll
) -> Integrals:
    """One recursion serves most prefixes. Each further one ends at the last that is left."""
    kernel, found = form.kernel(poll), np.full((2, len(wanted)), np.nan)
    while len(left := np.flatnonzero(np.isnan(found[0]))):
        more, work = kernel.prefix_log_probs(0, scale, wanted[left[-1]] + 1, most_work)
        found[:, left], most_work = more[:, wanted[left]], most_work - work
        if not np.isfinite(found[:, left[-1]]).all():
            raise TooCostly
    return Integrals(found[0], found[1] + form.sensitivity(False) * (1 - found[0]))


class PrefixesOnAChain(RowByRow):
    name, reason = Chain.name, Chain.reason
    is_exact = True

    def _answer_one(self, event: Event, wanted: Array, question: EventQuestion) -> Answers | None:
        nodes, law, poll = event.gaussian.coordinates, event.law, question.workers.poll
        in_order = isinstance(nodes, slice) or np.array_equal(nodes, np.arange(event.gaussian.size))
        if not (in_order and event.shift is None and is_normal_or_student(law)):
            return None
        standard = standardise(prefix_event(event, wanted[-1]), complement=True)
        form = ChainForm.of(standard.box, chain_links(standard.box.gaussian))
        if form is None or not form.noise.all() or standard.log_factor.any():
            return None
        most_work = tuning.work_for_prefixes(event.dim, law.n_nodes, question.settings)
        furthest, sizes = latents.furthest_of(form.lower, form.upper), np.full(len(wanted), -np.inf)
        given = latents.one_by_one(lambda r, _: _along_chain(form, r, wanted, most_work, poll))
        goal = tuning.lattice_goal(0, event.dim, question.settings)
        with suppress(TooCostly):
            found = latents.over_scale(given, law, furthest, event.dim, sizes, goal, poll)
            return latents.as_answers(found, question.settings)
        return None


class PrefixesByBoxes(BoxForEachEntry):
    """Each prefix as a box of its own. All use the same points, which keeps the curve smooth."""

    def answer(self, question: EventQuestion) -> Iterator[tuple[Array, Answers]]:
        for k, rows in self._affordable(question):
            box = prefix_event(question.some(rows), k)
            found = question.tasks.estimate(box, question.settings, question.key, question.workers)
            yield rows * question.event.dim + k, found
