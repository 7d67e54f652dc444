"""The derivatives of the log likelihood, from those of the conditional problem."""

from __future__ import annotations

from typing import Any

import numpy as np

from orthantsk._engine.results.answers import Answers
from orthantsk._engine.settings import Settings
from orthantsk._engine.stacks import joined, take_rows
from orthantsk._engine.tasks import jobs
from orthantsk._engine.tasks.gradient import Differentiated
from orthantsk._input.conditioning import scale
from orthantsk._input.conditioning.interface import Uncertain
from orthantsk._input.conditioning.matrix import GivenMatrix
from orthantsk._runtime.workers import Workers, numerics
from orthantsk._typing import Array
from orthantsk.estimate import Gradient
from orthantsk.estimators._censored import through_matrix
from orthantsk.estimators._censored.density import Densities, densities_of, nothing_left
from orthantsk.estimators._censored.parts import Part, has_observed, some_of
from orthantsk.estimators._censored.routes import parts_of, split
from orthantsk.estimators._report import to_gradient, warn_if_noisy, warn_if_unreliable
from orthantsk.estimators._wrt import checked_names, differentiate
from orthantsk.problem import OrthantProblem

_VECTORS = ("lower", "upper", "mean")


def _in_log_spread(part: Part, inner: dict[str, Uncertain]) -> Uncertain:
    """The derivative of the conditional log probability as all its deviations grow alike.

    An interval's two derivatives nearly cancel if it is narrow, so their sum is the mean's.
    """
    lower, upper, mean = part.scaled
    anchor = np.where(np.isfinite(lower), lower, np.where(np.isfinite(upper), upper, mean))
    offset, width = anchor - mean, np.where(upper - lower < np.inf, upper - lower, 0)
    value = offset * inner["mean"].value - width * inner["upper"].value
    error = np.abs(offset) * inner["mean"].error + width * inner["upper"].error
    return Uncertain(value.sum(axis=1), error.sum(axis=1))


def _merged(part: Part, at_observed: Array, at_others: Array) -> Array:
    vectors = np.zeros(part.rows.observed.shape)
    vectors[part.rows.observed] = at_observed.ravel()
    np.put_along_axis(vectors, part.given.others, at_others, axis=1)
    return vectors


def _pulled_back(
    part: Part, names: tuple[str, ...], inner: dict[str, Uncertain]
) -> dict[str, Uncertain]:
    """From the derivatives of the conditional problem to those of the whole."""
    rows, given = part.rows, part.given
    assert isinstance(given, GivenMatrix)
    in_log_spread = _in_log_spread(part, inner)
    distance = scale.in_distance(part.factor, rows.k, rows.dfs, in_log_spread)
    others = {
        name: Uncertain(*(x / part.factor[:, None] for x in inner[name])) for name in _VECTORS
    }
    values, found = through_matrix.in_values(given, distance, others["mean"]), {}
    for name, share in zip(_VECTORS, (0.5, 0.5, -1.0)):
        found[name] = Uncertain(
            _merged(part, share * values.value, others[name].value),
            _merged(part, abs(share) * values.error, others[name].error),
        )
    if "cov" in names:
        found["cov"] = through_matrix.in_cov(given, distance, others["mean"], inner["cov"])
    if "precision" in names:
        left = inner["precision"]
        found["precision"] = through_matrix.in_precision(given, distance, others["mean"], left)
    if "df" in names:
        own = scale.in_df(given.radius, rows.k, rows.dfs, in_log_spread)
        found["df"] = Uncertain(own.value + inner["df"].value, own.error + inner["df"].error)
    return found


def _of_part(
    part: Part, names: tuple[str, ...], settings: Settings, key: int, workers: Workers
) -> tuple[Differentiated, Densities]:
    n, wanted = len(part.rows), tuple(dict.fromkeys((*_VECTORS, *names)))
    if part.has_others:
        with part.named():
            found = jobs.gradient(part.events(), settings, key, workers, wanted)
        table = found.derivatives
        inner = {name: Uncertain(table[name], table[f"{name}_std_error"]) for name in wanted}
    else:
        zeros = {name: np.zeros((n, 0) if name in _VECTORS else (n, 0, 0)) for name in wanted}
        inner = {name: Uncertain(x, x) for name, x in (zeros | {"df": np.zeros(n)}).items()}
        found = Differentiated({}, nothing_left(n, settings), np.zeros(n))
    densities = densities_of(part, found.answers.log_prob)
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
    if problem.cov is None and (own := set(names) & set(problem._own)):
        raise NotImplementedError(f"There is no derivative in {min(own)}.")
    observing, plain = split(problem)
    positions, found = [plain.positions], []
    if len(plain):
        found.append(_differentiated(some_of(problem, plain), names, settings, key, workers))
    for part in parts_of(problem, observing, as_matrix=True):
        positions.append(part.rows.positions)
        found.append(_of_part(part, names, settings, key, workers))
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
