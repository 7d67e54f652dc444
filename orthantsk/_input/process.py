"""From a kernel and its limits to the arrays that a problem stores, exact or approximate.

Observed values are conditioned on here. The other variables then have their posterior law, and the
observed ones are independent of them. That leaves the law given the observations as it was.
"""

from __future__ import annotations

import warnings
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from orthantsk._engine.model.gaussians.dense.gaussian import Dense
from orthantsk._engine.model.gaussians.interface import Gaussian
from orthantsk._engine.model.gaussians.sparse.gaussian import Sparse
from orthantsk._engine.model.gaussians.sparse.stored import from_arrays
from orthantsk._input import kernel_errors, vecchia
from orthantsk._input.kernel_errors import Errors
from orthantsk._input.kriging import kriged
from orthantsk._input.latent_field import latent_posterior
from orthantsk._input.variables import Variables, lower_factor
from orthantsk._runtime import memory
from orthantsk._typing import Array

# Points: up to this many, a problem with observations is stored as an exact matrix.
_EXACT_GIVEN_DATA = 3000
_NARROW = 0.1  # an interval narrower than this many deviations is as good as an observation
_POOR = 0.05  # an error in a correlation that deserves a warning
_POOR_MEAN = 0.1  # the same in a posterior mean, in posterior deviations
_NEGLIGIBLE = 1e-6  # in a correlation
_MOST_WORK = 1.5e8  # variables times neighbours squared, up to which neighbours are added unasked


class Limits(NamedTuple):
    """A problem's limits, mean and noncentrality. The last axis is over the points."""

    lower: Array
    upper: Array
    mean: Array
    shift: Array | None
    is_normal: bool


class _Law(NamedTuple):
    """The law of the variables that are not observed."""

    arrays: dict[str, Array]
    """`cov`, or those of `from_arrays`. Either way `coordinates` holds each variable's node."""
    n_neighbors: int
    errors: Errors = Errors()
    in_means: float = 0.0
    """The largest error of a posterior mean, in its deviation."""


def _exact(variables: Variables, n_neighbors: int) -> _Law:
    cov = variables.matrix()
    cov = (cov + cov.T) / 2
    lower_factor(cov.copy())  # which refuses an indefinite kernel
    return _Law({"cov": cov, "coordinates": np.arange(len(cov), dtype=np.intp)}, n_neighbors)


def _approximate(variables: Variables, limited: Array, n_neighbors: int) -> _Law:
    graph = vecchia.regressions(variables, n_neighbors).graph()
    return _Law(graph, n_neighbors, kernel_errors.errors_of(graph, variables, limited))


def _may_double(n_neighbors: int, size: int) -> bool:
    return n_neighbors < size - 1 and size * (2 * n_neighbors) ** 2 <= _MOST_WORK


def _refined(variables: Variables, limited: Array, n_neighbors: int) -> _Law:
    """`_approximate`, with more neighbours if need be, since a posterior may be harder to match."""
    law = _approximate(variables, limited, n_neighbors)
    most = 4 * n_neighbors
    while (
        law.errors.largest > _POOR
        and law.n_neighbors < most
        and _may_double(law.n_neighbors, len(variables))
    ):
        law = _approximate(variables, limited, 2 * law.n_neighbors)
    return law


def _by_latent_field(
    variables: Variables,
    observed: Array,
    limited: Array,
    values: Array,
    n_neighbors: int,
    is_normal: bool,
) -> tuple[_Law, Array, Array]:
    """The law, and the means and distances of `Kriged`.

    No exact posterior is at hand, so each approximation is judged against one with twice the
    neighbours. The means cost nothing later on, so they always come from the finer one.
    """
    coarse = latent_posterior(variables, observed, values, n_neighbors)
    while True:
        fine = latent_posterior(variables, observed, values, 2 * n_neighbors)
        variances = fine.graph["level"][fine.graph["coordinates"]] ** 2
        sd = kernel_errors.deviations(variances, variables.smooth[~observed])
        probes = kernel_errors.probes_among(variances, limited[~observed])
        rows = (kernel_errors.covariances(one.graph, probes) for one in (coarse, fine))
        errors = kernel_errors.errors_between(next(rows), next(rows), probes, sd)
        gaps = np.abs(coarse.means - fine.means)
        # So many observations all but fix a mixture's scale.
        scale = 1 if is_normal else fine.distances / np.sqrt(observed.sum())
        in_means = float(np.nan_to_num((gaps / sd).max(axis=1) / scale).max())
        is_good = errors.largest <= _POOR and in_means <= _POOR_MEAN
        if is_good or not _may_double(2 * n_neighbors, len(variables)):
            break
        coarse, n_neighbors = fine, 2 * n_neighbors
    if not np.isfinite(fine.means).all() or not np.isfinite(errors.largest):
        raise ValueError(
            f"kernel is too nearly singular to condition on {np.count_nonzero(observed)} points. "
            "Add a nugget, or observe fewer points."
        )
    graph = coarse.graph if errors.largest <= _POOR else fine.graph
    arrays = graph | {"mean_error": gaps.max(axis=0)}
    return _Law(arrays, n_neighbors, errors, in_means), fine.means, fine.distances


def _with_observed(arrays: dict[str, Array], observed: Array, sd: Array) -> dict[str, Array]:
    """Put an independent node in front for each `observed` variable, with the deviations `sd`."""
    n = len(sd)
    coordinates = np.empty(len(observed), dtype=np.intp)
    coordinates[observed], coordinates[~observed] = np.arange(n), n + arrays["coordinates"]
    if "cov" in arrays:
        return {"cov": arrays["cov"], "noise": sd, "coordinates": coordinates}
    return {
        "starts": np.append(np.zeros(n, dtype=np.intp), arrays["starts"]),
        "parents": (n + arrays["parents"]).astype(np.int32),
        "coef": arrays["coef"],
        "noise": np.append(sd, arrays["noise"]),
        "coordinates": coordinates,
        "level": np.append(sd, arrays["level"]),
    }


def _given_observations(
    variables: Variables,
    variable: Array,
    is_pinned: Array,
    limited: Array,
    limits: Limits,
    n_neighbors: int,
    exact: bool,
) -> _Law:
    """The law of all the variables. Its arrays have the `mean` that replaces the problem's."""
    seen, first = np.unique(variable[is_pinned], return_index=True)
    observed, witnesses = np.isin(np.arange(len(variables)), seen), np.flatnonzero(is_pinned)[first]
    # Only under the normal can a noncentral problem be conditioned, and there it adds to the mean.
    centred = limits.lower - limits.mean - (0 if limits.shift is None else limits.shift)
    values = centred[..., witnesses].reshape(-1, len(seen))

    if (found := kriged(variables, observed, values)) is None:
        law, means, distances = _by_latent_field(
            variables, observed, limited, values, n_neighbors, limits.is_normal
        )
    else:
        others, means, distances = found
        if exact:
            law = _exact(others, n_neighbors)
        else:
            law = _refined(others, limited[~observed], n_neighbors)

    sd, offset = np.sqrt(variables.variances[observed]), np.empty((len(values), len(variables)))
    offset[:, observed], offset[:, ~observed] = values, means
    if not limits.is_normal:
        # A mixture's scale depends on the observations through their number and distance alone.
        offset[:, observed] -= np.outer(distances / np.sqrt(len(seen)), sd)
    arrays = _with_observed(law.arrays, observed, sd)
    arrays["mean"] = limits.mean + offset[:, variable].reshape(centred.shape)
    if "mean_error" in law.arrays:
        error = np.zeros(len(variables))
        error[~observed] = law.arrays["mean_error"]
        arrays["mean_error"] = error[variable]
    return law._replace(arrays=arrays)


def _warn_if_poor(law: _Law, is_conditional: bool, n_narrow: int) -> None:
    largest, in_means = law.errors.largest, law.in_means
    if largest > _POOR or in_means > _POOR_MEAN:
        message = f"the approximation is off by {largest:.2g} in some correlations"
        if is_conditional:
            message += " given the observed points"
        if in_means:
            message += f" and by up to {in_means:.2g} deviations in some means"
        message += (
            ", and results are for the approximation. Raise n_neighbors or add a nugget, and see "
            "whether they change."
        )
    elif n_narrow and largest > _NEGLIGIBLE:
        message = (
            f"the law given the narrow limits at {n_narrow} points may be far from the Gaussian "
            "process's. Only limits that are equal in every problem of a batch count as observed: "
            "make them equal, and pass problems with different observed points as a list."
        )
    else:
        return
    warnings.warn(f"With n_neighbors={law.n_neighbors}, {message}", stacklevel=4)


def described(
    variables: Variables, variable: Array, limits: Limits, n_neighbors: int, small: int
) -> tuple[dict[str, Array], int, float]:
    """The arrays of `gaussian_from`, their number of neighbours, and their largest error.

    `variable` (d,) gives each point's variable. Up to `small` points the law is always exact.
    """
    dim = len(variable)
    lower, upper = (x.reshape(-1, dim) for x in np.broadcast_arrays(limits.lower, limits.upper))
    is_pinned = ((lower == upper) & np.isfinite(lower)).all(axis=0)
    is_narrow = (upper - lower < _NARROW * np.sqrt(variables.variances[variable])).any(axis=0)
    limited = np.bincount(variable, (np.isfinite(lower) | np.isfinite(upper)).any(axis=0)) > 0
    n_observed = len(np.unique(variable[is_pinned]))
    is_conditional = 0 < n_observed < len(variables)

    most = _EXACT_GIVEN_DATA if is_narrow.any() else small
    if exact := dim <= max(most, n_neighbors + 1):
        memory.require(
            memory.DENSE_COPIES * dim**2, f"The exact law at {dim} points", "Use fewer points."
        )
    if is_conditional:
        law = _given_observations(
            variables, variable, is_pinned, limited, limits, n_neighbors, exact
        )
    elif exact:
        law = _exact(variables, n_neighbors)
    else:
        law = _approximate(variables, limited, n_neighbors)
    _warn_if_poor(law, is_conditional, int((is_narrow & ~is_pinned).sum()))
    arrays = law.arrays | {
        "coordinates": law.arrays["coordinates"][variable],
        "typical_error": np.array(law.errors.typical),
    }
    return arrays, law.n_neighbors, law.errors.largest


def gaussian_from(arrays: dict[str, Array]) -> Gaussian:
    """The Gaussian of stored arrays: those of `from_arrays`, or a dense `cov`.

    A `cov` may come after independent nodes whose deviations are `noise`.
    """
    if "cov" not in arrays:
        return Sparse(from_arrays(arrays))
    cov, nodes = arrays["cov"], arrays["coordinates"]
    if "noise" in arrays:
        cov = block_diag(np.diag(arrays["noise"] ** 2), cov)
    return Dense(cov[np.ix_(nodes, nodes)][None])
