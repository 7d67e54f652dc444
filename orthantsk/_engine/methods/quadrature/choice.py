"""Which problems of a stack take a quadrature, and in which form."""

from collections.abc import Iterator

import numpy as np

from orthantsk._engine.methods.quadrature.forms import (
    CORRELATION_ROUNDING,
    MOST_WORK,
    Chained,
    Factored,
    Form,
    Linked,
    Small,
)
from orthantsk._engine.model.box import Box
from orthantsk._engine.model.event import Event
from orthantsk._engine.model.gaussians.links import chain_links, factor_links
from orthantsk._engine.settings import Settings
from orthantsk._typing import Array

# Quadrature is far more accurate, so it counts as cheaper up to a few times a simulation's work.
_WORK_FOR_A_STEP = 10  # of one particle
_WORK_FOR_A_SCALE = 5e4  # a simulation's set-up, for each value of r that a quadrature would take
_USUAL_ERROR = 1e-3  # a simulation's work grows as the square of this over rtol
_FAINT_NOISE = 1e-3  # in deviations: a correlation keeps only ten digits of its square

NO_FORM = (
    "QuadratureEstimator needs a problem, or independent blocks, with at most three limited "
    "coordinates, one factor, or a first-order Markov chain in the order given. This one has none "
    "of those structures to 13 digits, or is a chain with too little noise for a grid. State a "
    "structure with OrthantProblem.from_factors or from_markov, or use SMCEstimator."
)


def largest_small(settings: Settings) -> int:
    """Up to this size every problem takes quadrature, after `with_small_matrices`."""
    return 2 if settings.quadrature == "bivariate" else 3


def with_small_matrices(event: Event, settings: Settings) -> Event:
    """A small event gets its matrices, unless they would round away the noise that it states."""
    gaussian, size = event.gaussian, largest_small(settings)
    if settings.quadrature == "always" and event.dim <= size and not gaussian.has_matrices:
        links = factor_links(gaussian) or chain_links(gaussian)
        if links and links.misfit.max() < np.inf and links.noise.min() < _FAINT_NOISE:
            return event
    return event.dense_up_to(size)


def _most_work(box: Box, settings: Settings) -> float:
    if settings.quadrature == "always":
        return MOST_WORK / box.law.n_nodes**0.5
    steps = settings.n_particles * settings.n_repeats * box.size
    growth = max((_USUAL_ERROR / settings.rtol) ** 2, 1) if settings.rtol else 1
    most = min(steps * growth, max(settings.max_points * box.size, steps))
    return min(_WORK_FOR_A_STEP * most, MOST_WORK) / box.law.n_nodes + _WORK_FOR_A_SCALE


def _few_limits(box: Box, left: Array) -> Iterator[tuple[Array, Form]]:
    """The problems of a batch that are small once their free coordinates are dropped."""
    counts = box.size - box.free.sum(axis=1)
    for size in (1, 2, 3):
        if len(rows := (left & (counts == size)).nonzero()[0]):
            members = np.nonzero(~box.free[rows])[1].reshape(-1, size)
            yield rows, Small.of(box.marginals(members, rows))


def _linked(box: Box, settings: Settings, left: Array) -> Iterator[tuple[Array, Form]]:
    for kind in (Factored, Chained):
        links = (
            (chain_links if kind is Chained else factor_links)(box.gaussian)
            if np.count_nonzero(left)
            else None
        )
        if links is None or not len(rows := (left & (links.misfit < np.inf)).nonzero()[0]):
            continue
        lower, upper, width = (x[rows, links.nodes] / links.unit[rows] for x in box.limits)
        form: Linked = kind(
            lower=lower,
            upper=upper,
            width=width,
            law=box.law,
            link=links.link[rows],
            noise=links.noise[rows],
            misfit=links.misfit[rows] + CORRELATION_ROUNDING * box.gaussian.has_matrices,
        )
        if isinstance(form, Chained) and box.size <= 3 and not box.gaussian.has_matrices:
            form = form.about_second_step()
        if len(cheap := (form.work(False) <= _most_work(box, settings)).nonzero()[0]):
            yield rows[cheap], form.take(cheap)


def forms_in(box: Box, settings: Settings, small: bool = True) -> list[tuple[Array, Form]]:
    """Disjoint sets of rows, each with its form. Without `small`, only the linked forms."""
    if small and box.size <= largest_small(settings) and box.gaussian.has_matrices:
        return [(np.arange(len(box)), Small.of(box))]
    if settings.quadrature == "bivariate":
        return []
    found, left = [], np.ones(len(box), dtype=bool)
    searches = [_linked(box, settings, left)]
    if small and np.count_nonzero(box.free) and box.gaussian.has_matrices:
        searches.insert(0, _few_limits(box, left))
    for search in searches:
        for rows, form in search:
            found.append((rows, form))
            left[rows] = False
    return found
