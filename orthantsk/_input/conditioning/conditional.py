"""The stored arrays of the problem that is left once the observed values are given."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from orthantsk._engine.model.gaussians.interface import Gaussian
from orthantsk._engine.results.derivatives import length
from orthantsk._input.conditioning import scale
from orthantsk._input.conditioning.factors import GivenFactors
from orthantsk._input.conditioning.graph import GivenGraph
from orthantsk._input.conditioning.matrix import GivenMatrix
from orthantsk._input.conditioning.rows import Rows
from orthantsk._input.conditioning.stated import Stated, matrix_of_each, process_of
from orthantsk._input.precision import entries_of, factorised
from orthantsk._runtime import memory
from orthantsk._typing import Array


class Law(NamedTuple):
    """Of the other coordinates, in their order. The arrays have a row for each problem."""

    mean: Array
    structure: dict[str, Any]
    """The keyword of `OrthantProblem._complete` that holds the covariance."""
    own: tuple[str, ...] = ("cov",)
    arguments: dict[str, Any] | None = None


def structure_of(factor: dict[str, Array]) -> dict[str, Any]:
    """As in `Law`, for a sparse precision that has been `factorised`."""
    if "coordinates" in factor:
        return {"graph": factor, "dim": len(factor["coordinates"])}
    return {"chain": factor["band"]}


def _as_matrices(mean: Array, cov: Array, factor: Array) -> Law:
    """`cov` (n or 1, c, c) times the square of each problem's `factor`."""
    factor = factor if np.ptp(factor) else factor[:1]
    memory.require(
        3 * max(len(factor), len(cov)) * cov.shape[1] ** 2,
        "The conditional covariances, which differ between the problems of the batch,",
        "Condition one problem at a time.",
    )
    return Law(mean, {"cov": cov * factor[:, None, None] ** 2})


def _of_matrices(cov: Array, rows: Rows) -> Law:
    with rows.refusing_singular():
        given = GivenMatrix(cov, rows.observed[: len(cov)], rows.values)
    mean, factor = rows.moved_by(given)
    return _as_matrices(mean, given.gaussian().cov, factor)


def _of_factors(table: Array, rows: Rows, loadings_shape: tuple[int, ...]) -> Law:
    given = GivenFactors(table, rows.observed, rows.values)
    mean, factor = rows.moved_by(given)
    left = np.column_stack([given.loadings[0], table[given.others[0], -1]])
    if np.ptp(factor):
        cov = given.gaussian().take(np.arange(1)).matrices("The conditional law of this batch")
        return _as_matrices(mean, cov, factor)
    shape = {"loadings_shape": (len(left), *loadings_shape[1:])}
    return Law(mean, {"factors": left * factor[0]}, ("loadings", "noise"), shape)


def _of_graph(problem: Stated, rows: Rows) -> Law:
    is_chain = "coef" in problem._own
    given = GivenGraph(process_of(problem), rows.observed, rows.values, not is_chain)
    mean, factor = rows.moved_by(given)
    back, left = given.others[0].argsort(), given.gaussian().take(np.arange(1))
    mean = mean[:, back]
    if np.ptp(factor):
        cov = left.matrices("The conditional law of this batch")
        return _as_matrices(mean, cov[:, back][:, :, back], factor)
    if is_chain:
        coef, noise = np.append(0, left.process.coef), left.process.noise[0] * factor[0]
        return Law(mean, {"chain": np.column_stack([coef, noise])}, ("coef", "scale"))
    if stored := problem._arguments:
        whole = sparse.csr_array((stored["data"], stored["indices"], stored["indptr"]))
        precision = whole[~rows.observed[0]][:, ~rows.observed[0]]
    else:  # an early release kept only the factor
        precision = left.process.precision[back][:, back]
    precision = precision / factor[0] ** 2
    return Law(mean, structure_of(factorised(precision)), ("precision",), entries_of(precision))


def _of_posterior(arrays: dict[str, Array], rows: Rows) -> Law:
    """`process.py` has already made the k observed points into independent nodes at the front."""
    k, observed = rows.k, rows.observed[0]
    radius = length(rows.values / arrays["noise"][arrays["coordinates"][observed]], axis=1)
    mean, factor = rows.mean[:, ~observed], scale.spread(radius, k, rows.dfs)
    nodes = arrays["coordinates"][~observed] - k
    if "cov" in arrays:
        return _as_matrices(mean, arrays["cov"][np.ix_(nodes, nodes)][None], factor)
    if np.ptp(factor):
        raise ValueError(
            "Each Student problem of this batch has a conditional scale of its own, which an "
            "approximated kernel cannot hold. Condition one problem at a time."
        )
    left = {"starts": arrays["starts"][k:], "parents": arrays["parents"] - np.int32(k)}
    left |= {name: arrays[name][k:] * factor[0] for name in ("noise", "level")}
    left |= {"coef": arrays["coef"], "coordinates": nodes}
    left["typical_error"] = arrays["typical_error"]
    if "mean_error" in arrays:
        left["mean_error"] = arrays["mean_error"][~observed]
    return Law(mean, {"graph": left, "dim": mean.shape[1]}, own=())


def _has_own_nodes(arrays: dict[str, Array], observed: Array) -> bool:
    """Whether the stored law is a posterior, and no other point coincides with an observed one."""
    nodes = arrays["coordinates"]
    return "mean" in arrays and bool((np.bincount(nodes)[nodes[observed]] == 1).all())


def law_given_observed(problem: Stated, gaussian: Gaussian, rows: Rows) -> Law:
    """`gaussian` is the problem's, and all its `rows` have the same observed coordinates."""
    if problem._factors is not None:
        shape = problem._arguments.get("loadings_shape", problem._factors[:, :-1].shape)
        return _of_factors(problem._factors, rows, shape)
    if problem._n_neighbors is not None:
        assert problem._graph is not None
        if _has_own_nodes(problem._graph, rows.observed[0]):
            return _of_posterior(problem._graph, rows)
    elif problem.cov is None:
        return _of_graph(problem, rows)
    cov = gaussian.matrices("Conditioning")
    return _of_matrices(cov if len(cov) == 1 else cov[matrix_of_each(problem)], rows)
