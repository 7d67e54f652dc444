"""The derivatives of the log likelihood, from those of the conditional problem."""

from __future__ import annotations

from typing import Any

import numpy as np

from orthantsk._engine.results.answers import Answers
from orthantsk._engine.settings import Settings
from orthantsk._engine.stacks import joined, take_rows
from orthantsk._engine.tasks.gradient import Differentiated
from orthantsk._input.conditioning import scale
from orthantsk._input.conditioning.interface import Uncertain
from orthantsk._runtime.workers import Workers, numerics
from orthantsk._typing import Array
from orthantsk.estimate import Gradient
from orthantsk.estimators._censored.density import Densities, densities_of, nothing_left
from orthantsk.estimators._censored.parts import Part, has_observed, parts_of
from orthantsk.estimators._report import to_gradient, warn_if_noisy, warn_if_unreliable
from orthantsk.estimators._wrt import checked_names, differentiate
from orthantsk.problem import OrthantProblem

_VECTORS = ("lower", "upper", "mean")


def _in_log_spread(part: Part, inner: dict[str, Uncertain]) -> Uncertain:
    """The derivative of the conditional log probability as all its deviations grow alike.

    An interval's two derivatives nearly cancel if it is narrow, so their sum is the mean's.
    """
    lower, upper, mean = part.limits
    anchor = np.where(np.isfinite(lower), lower, np.where(np.isfinite(upper), upper, mean))
    offset, width = anchor - mean, np.where(upper - lower < np.inf, upper - lower, 0)
    value = offset * inner["mean"].value - width * inner["upper"].value
    error = np.abs(offset) * inner["mean"].error + width * inner["upper"].error
    return Uncertain(value.sum(axis=1), error.sum(axis=1))


def _pulled_back(
    part: Part, names: tuple[str, ...], inner: dict[str, Uncertain]
) -> dict[str, Uncertain]:
    """From the derivatives of the conditional problem to those of the whole."""
    rows, given = part.rows, part.given
    assert given is not None
    in_log_spread = _in_log_spread(part, inner)
    distance = scale.in_distance(part.factor, rows.k, rows.dfs, in_log_spread)
    others = {
        name: Uncertain(*(x / part.factor[:, None] for x in inner[name])) for name in _VECTORS
    }
    found = given.pull_back(_of_covariance(names), distance, inner | {"shift": others["mean"]})
    values = found.pop("values")
    for name, share in zip(_VECTORS, (0.5, 0.5, -1.0)):
        found[name] = Uncertain(
            rows.merged(share * values.value, others[name].value),
            rows.merged(abs(share) * values.error, others[name].error),
        )
    if "df" in names:
        own = scale.in_df(given.radius, rows.k, rows.dfs, in_log_spread)
        found["df"] = Uncertain(own.value + inner["df"].value, own.error + inner["df"].error)
    return found


def _of_covariance(names: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(name for name in names if name not in (*_VECTORS, "df"))


def _of_part(
    part: Part, names: tuple[str, ...], settings: Settings, key: int, workers: Workers
) -> tuple[Differentiated, Densities]:
    n, wanted = len(part.rows), names
    if part.given is not None:
        wanted = (*_VECTORS, *part.given.needs(_of_covariance(names)), *["df"] * ("df" in names))
    if part.rest is None:
        zeros = {name: np.zeros((n, 0)) for name in _VECTORS} | {"df": np.zeros(n)}
        inner = {name: Uncertain(x, x) for name, x in zeros.items()}
        found = Differentiated({}, nothing_left(n, settings), np.zeros(n))
    else:
        with part.named():
            found = differentiate(part.rest, wanted, settings, key, workers)
        table = found.derivatives
        inner = {name: Uncertain(table[name], table[f"{name}_std_error"]) for name in wanted}
    densities = densities_of(part, found.answers.log_prob)
    if part.given is None:
        return found, densities
    # The rounding of the conditional law moves the derivatives about as it does the probability.
    inner = {name: _blurred(x, densities.error) for name, x in inner.items()}
    outer, derivatives = _pulled_back(part, names, inner), {}
    for name in names:
        value, error = outer[name]
        if not np.isfinite(value).all():
            raise ValueError("The gradient overflows: an observed value is too far in the tail.")
        derivatives[name] = value
        derivatives[f"{name}_std_error"] = np.nan_to_num(error, nan=np.inf, posinf=np.inf)
    return found._replace(derivatives=derivatives), densities


def _blurred(derivative: Uncertain, share: Array) -> Uncertain:
    """With a further relative error (n,)."""
    return derivative._replace(error=derivative.error + (np.abs(derivative.value).T * share).T)


def _differentiated(
    problem: OrthantProblem, names: tuple[str, ...], settings: Settings, key: int, workers: Workers
) -> tuple[Differentiated, Densities]:
    """The derivatives of the likelihoods, with the conditional probabilities and the densities."""
    if not has_observed(problem):
        whole = differentiate(problem, names, settings, key, workers)
        return whole, Densities.none(len(whole.noise))
    positions, found, densities = [], [], []
    for part in parts_of(problem):
        one, density = _of_part(part, names, settings, key, workers)
        positions.append(part.rows.positions)
        found.append(one)
        densities.append(density)
    order = np.concatenate(positions).argsort()
    tables = [one.derivatives for one in found]
    whole = Differentiated(
        derivatives={name: np.concatenate([x[name] for x in tables])[order] for name in tables[0]},
        answers=Answers.stack([one.answers for one in found]).take(order),
        noise=np.concatenate([one.noise for one in found])[order],
    )
    return whole, take_rows(joined(densities), order)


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
            one, density = _differentiated(problem, names, settings, key, workers)
            likelihood = one._replace(answers=density.times(one.answers))
            gradients.append(to_gradient(likelihood, problem.batch_shape))
            found.append(one)
            densities.append(density)
    chances = Answers.stack([one.answers for one in found])
    warn_if_unreliable(chances, settings)
    warn_if_noisy(np.concatenate([one.noise for one in found]), settings)
    joined(densities).warn_if_doubtful(chances)
    return gradients if isinstance(problems, list) else gradients[0]
