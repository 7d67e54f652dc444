"""The derivatives of the log likelihood, from those of the conditional problem."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from orthantsk._engine.results.answers import Answers
from orthantsk._engine.settings import Settings
from orthantsk._engine.stacks import joined, take_rows
from orthantsk._engine.tasks.gradient import Differentiated
from orthantsk._engine.tasks.structured.interface import VECTORS
from orthantsk._input.conditioning import scale
from orthantsk._input.conditioning.interface import indices_of
from orthantsk._input.conditioning.uncertain import Uncertain
from orthantsk._runtime.workers import Workers, numerics
from orthantsk._typing import Array
from orthantsk.estimate import Gradient
from orthantsk.estimators._approximation import check_gradient
from orthantsk.estimators._censored.density import Densities, densities_of, judged, nothing_left
from orthantsk.estimators._censored.derivatives.choice import pullbacks, sparse_arguments
from orthantsk.estimators._censored.derivatives.interface import (
    Engine,
    Pullback,
    Table,
    placed,
    table_of,
)
from orthantsk.estimators._censored.parts import Part, has_observed, some_of
from orthantsk.estimators._censored.routes import parts_of, split
from orthantsk.estimators._report import to_gradient, warn_if_noisy, warn_if_unreliable
from orthantsk.estimators._wrt import checked_names, differentiate
from orthantsk.problem import OrthantProblem

_Found = tuple[Differentiated, Densities]
"""The derivatives of the likelihoods with the conditional probabilities, and the densities."""


def _in_log_spread(part: Part, inner: Table) -> Uncertain:
    """The derivative of the conditional log probability as all its deviations grow alike.

    An interval's two derivatives nearly cancel if it is narrow, so their sum is the mean's.
    """
    lower, upper, mean = part.scaled
    anchor = np.where(np.isfinite(lower), lower, np.where(np.isfinite(upper), upper, mean))
    width = np.where(upper - lower < np.inf, upper - lower, 0)
    return (inner["mean"] * (anchor - mean) - inner["upper"] * width).sum(axis=1)


def _pulled_back(pullback: Pullback, inner: Table, share: Array) -> Table:
    """From the derivatives of the conditional problems, whose law has a relative error `share`."""
    part = pullback.part
    rows, given = part.rows, part.given
    inner = {name: x.blurred((np.abs(x.value).T * share).T) for name, x in inner.items()}
    vectors = inner or dict.fromkeys(VECTORS, Uncertain.zeros(len(rows), 0))
    in_log_spread = _in_log_spread(part, vectors)
    distance = scale.in_distance(part.factor, rows.k, rows.dfs, in_log_spread)
    others = {name: vectors[name] / part.factor[:, None] for name in VECTORS}
    found = pullback.outer(distance, others["mean"], inner, share)
    seen, dim = indices_of(rows.observed), rows.observed.shape[1]
    for name, weight in {"lower": 0.5, "upper": 0.5, "mean": -1.0}.items():
        found[name] = placed(dim, (seen, weight * found["values"]), (given.others, others[name]))
    found["df"] = scale.in_df(given.radius, rows.k, rows.dfs, in_log_spread) + inner.get("df", 0.0)
    return found


def _fields(table: Table, names: tuple[str, ...]) -> dict[str, Array]:
    fields = {}
    for name in names:
        value, error = table[name]
        if not np.isfinite(value).all():
            raise ValueError("The gradient overflows: an observed value is too far in the tail.")
        fields[name] = value
        fields[f"{name}_std_error"] = np.nan_to_num(error, nan=np.inf, posinf=np.inf)
    return fields


def _of_part(
    part: Part, pullback_of: Callable[[Part], Pullback], names: tuple[str, ...], engine: Engine
) -> _Found:
    pullback, n, inner = pullback_of(part), len(part.rows), Table()
    found = Differentiated({}, nothing_left(n, engine.settings), np.zeros(n))
    if part.has_others:
        with part.named():
            found, inner = pullback.inner(engine)
    is_rescaled = bool(part.rows.batch_shape) and part.has_others and not part.gaussian.has_matrices
    densities = densities_of(part, found.answers.log_prob, is_rescaled)
    table = _pulled_back(pullback, inner, densities.error)
    if part.coarser is not None:
        rough, rough_densities = _of_part(part.coarser, pullback_of, names, engine)
        gap = found.answers.log_prob - rough.answers.log_prob
        densities = judged(part, densities, gap + densities.value - rough_densities.value)
        for name, other in table_of(rough).items():
            table[name] = table[name].blurred(np.abs(table[name].value - other.value))
    return found._replace(derivatives=_fields(table, names)), densities


def _unobserved(problem: OrthantProblem, names: tuple[str, ...], engine: Engine) -> _Found:
    found = differentiate(problem, names, engine.settings, engine.key, engine.workers)
    check_gradient(problem, to_gradient(found, problem.batch_shape))
    return found, Densities.none(len(found.noise))


def _differentiated(problem: OrthantProblem, names: tuple[str, ...], engine: Engine) -> _Found:
    if not has_observed(problem):
        return _unobserved(problem, names, engine)
    observing, plain = split(problem)
    own = tuple(name for name in names if name not in (*VECTORS, "df"))
    pullback_of = pullbacks(problem, own, engine.workers.poll)
    positions, found = [], []
    for part in parts_of(problem, observing, names):
        positions.append(part.rows.positions)
        found.append(_of_part(part, pullback_of, names, engine))
    if "precision" in names and problem.cov is None:
        as_matrices = sparse_arguments(problem).as_matrices
        for fields in (one.derivatives for one, _ in found):
            fields |= {x: as_matrices(fields[x]) for x in ("precision", "precision_std_error")}
    if len(plain):
        positions.append(plain.positions)
        found.append(_unobserved(some_of(problem, plain), names, engine))
    order = np.concatenate(positions).argsort()
    whole = Differentiated.stack([one for one, _ in found]).take(order)
    return whole, take_rows(joined([densities for _, densities in found]), order)


def censored_gradient(
    problems: OrthantProblem | list[OrthantProblem],
    wrt: Any,
    settings: Settings,
    keys: list[int],
    workers: Workers,
) -> Gradient | list[Gradient]:
    """With its warnings. `keys` has one for each problem of a list."""
    each = problems if isinstance(problems, list) else [problems]
    found, densities, gradients = [], [], []
    with numerics():
        for problem, key in zip(each, keys):
            names = checked_names(problem, wrt)
            one, density = _differentiated(
                problem, names, Engine(settings, key, workers, "df" in names)
            )
            likelihood = one._replace(answers=density.times(one.answers))
            gradients.append(to_gradient(likelihood, problem.batch_shape))
            found.append(one)
            densities.append(density)
    chances = Answers.stack([one.answers for one in found])
    warn_if_unreliable(chances, settings)
    warn_if_noisy(np.concatenate([one.noise for one in found]), settings)
    joined(densities).warn_if_doubtful(chances)
    return gradients if isinstance(problems, list) else gradients[0]
