"""Gradients that never form a matrix: exact ones for a stack, or one problem's from draws."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, cast

import numpy as np

from orthantsk._engine import select, streams
from orthantsk._engine.methods.interface import Job
from orthantsk._engine.model.event import Event
from orthantsk._engine.model.gaussians.sparse.gaussian import Sparse
from orthantsk._engine.model.standardise import Standardised
from orthantsk._engine.results.answers import Answers
from orthantsk._engine.results.graph_derivatives import GraphDerivatives, Kinds
from orthantsk._engine.sampling.derivatives.choice import derivatives_from_draws
from orthantsk._engine.settings import Settings
from orthantsk._engine.tasks.df import InDf, require_mass, standardised_for_gradient
from orthantsk._engine.tasks.estimate import evaluate
from orthantsk._engine.tasks.gradient import Differentiated
from orthantsk._engine.tasks.structured.interface import VECTORS, Linear, Structure, differentiated
from orthantsk._runtime.workers import Workers
from orthantsk._typing import Array, Poll


def _in_callers_terms(
    standard: Standardised,
    answers: Answers,
    derivatives: GraphDerivatives,
    structure: Structure,
    names: tuple[str, ...],
    poll: Poll,
) -> Differentiated:
    """The problems share their Gaussian, and so their units."""
    require_mass(answers)
    gaussian, unit = cast(Sparse, standard.box.gaussian), standard.unit[0]
    graph, nodes = gaussian.process.graph, gaussian.coordinates
    whole = Linear.of(derivatives.value, derivatives.deviations, derivatives.bias_bound)
    shift, lower, upper, log_noise, df, coef = map(
        Linear, *(Kinds.of(x, graph.size) for x in whole)
    )
    found = {
        name: x.times(sign / unit).each(lambda values: values[..., nodes])
        for name, x, sign in zip(VECTORS, (shift, lower, upper), (-1, 1, 1))
    }
    if own := tuple(name for name in names if name not in (*VECTORS, "df")):
        coef = coef.times(unit[graph.parents] / unit[graph.children()])
        found |= structure.from_graph(own, log_noise, coef, poll)
    sd = (np.sqrt(gaussian.take(np.zeros(1, dtype=np.intp)).variances()[0]) * unit)[nodes]
    result = differentiated(found, tuple(x for x in names if x != "df"), structure, sd, answers)
    if "df" not in names:
        return result
    in_df = InDf(df.rows[:, 0, 0].copy(), df.error()[:, 0])
    return result.with_df(in_df, standard.box.law.tail_index)


def exactly(
    standard: Standardised,
    structure: Structure,
    names: tuple[str, ...],
    settings: Settings,
    key: int,
    poll: Poll,
) -> list[tuple[Array, Differentiated]]:
    """The rows of a stack that have exact derivatives, and those."""
    keys = np.tile(streams.spawn(key, range(settings.n_repeats)), (len(standard.box), 1))
    job = Job(box=standard.box, settings=settings, keys=keys, poll=poll)
    return [
        (rows, _in_callers_terms(standard, answers, derivatives, structure, names, poll))
        for rows, answers, derivatives in select.graph_gradient(job)
    ]


def _run(key: int, run: Callable[[int, Poll], Any], poll: Poll) -> Any:
    return run(key, poll)


def from_draws(
    event: Event,
    structure: Structure,
    names: tuple[str, ...],
    settings: Settings,
    key: int,
    workers: Workers,
) -> Differentiated:
    """For a single problem. Its log P is that of an estimate without `rtol`."""

    def each(run: Callable[[int, Poll], Any], keys: Array) -> list[Any]:
        with workers.parcel(run, len(keys)) as sent:
            tasks = (partial(_run, own) for own in keys.tolist())
            return workers.map(tasks, len(keys), "Gradient", sent)

    standard = standardised_for_gradient(event, range(1))
    answers = evaluate(event, settings, key, workers)[0]
    require_mass(answers)
    own_key = streams.subkey(key, streams.Branch.DRAWS)
    derivatives = derivatives_from_draws(
        standard.box, answers, settings, own_key, each, workers.poll
    )
    return _in_callers_terms(standard, answers, derivatives, structure, names, workers.poll)
