"""How far the covariances of a graph are from those that it approximates, at a few variables."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from orthantsk._engine.model.gaussians.sparse.stored import from_arrays
from orthantsk._input.variables import Variables
from orthantsk._typing import Array

_N_PROBES = 16  # probes of each of the three kinds in `probes_among`
# Errors in a posterior variance are judged against at least this share of the prior's.
_LEAST_VARIANCE = 1e-7


class Errors(NamedTuple):
    """The errors of an approximation, in correlations."""

    largest: float = 0.0
    typical: float = 0.0
    """The geometric mean of that and the error between well-correlated variables. Of the measures
    tried on `benchmarks/random_fields.py`, it best predicts the error of log P."""


def probes_among(variances: Array, limited: Array) -> Array:
    """Some of all the variables, some of the `limited` (n,), and some by their `variances` (n,).

    Observations leave the greatest variance in the holes between them, where errors gather.
    """
    shuffled = np.random.default_rng(0).permutation(len(limited))
    widest = shuffled[np.argsort(-variances[shuffled], kind="stable")]
    by_variance = widest[np.geomspace(1, len(widest), _N_PROBES).astype(np.intp) - 1]
    at_random = np.append(shuffled[:_N_PROBES], shuffled[limited[shuffled]][:_N_PROBES])
    return np.union1d(at_random, by_variance)


def covariances(graph: dict[str, Array], probes: Array) -> Array:
    """The covariances of some of a graph's coordinates with all of them: (probes, coordinates)."""
    gaussian, nodes = from_arrays(graph), graph["coordinates"]
    rows = np.empty((len(probes), len(nodes)))
    for row, node in zip(rows, nodes[probes]):
        row[:] = gaussian.times(np.eye(1, gaussian.size, node))[0, nodes]
    return rows


def deviations(variances: Array, prior: Array) -> Array:
    """The units of errors. Where observations leave next to no variance, errors do not matter."""
    return np.sqrt(np.maximum(variances, _LEAST_VARIANCE * prior))


def errors_between(found: Array, right: Array, probes: Array, sd: Array) -> Errors:
    """The errors of `found` against `right`, both from `covariances`, for the deviations `sd`."""
    units = sd[probes, None] * sd
    error = np.nan_to_num(np.abs(found - right) / units, nan=np.inf)
    squares = np.square(right / units)
    near = np.sqrt((error**2 * squares).sum() / np.square(squares).sum())
    return Errors(float(error.max()), float(np.nan_to_num(np.sqrt(error.max() * near), nan=1.0)))


def errors_of(graph: dict[str, Array], variables: Variables, limited: Array) -> Errors:
    """The graph's errors against the variables' exact covariances."""
    probes = probes_among(variables.variances, limited)
    right = variables.between(probes, np.arange(len(variables)))
    right[np.arange(len(probes)), probes] += variables.nugget[probes]
    sd = deviations(variables.variances, variables.smooth)
    return errors_between(covariances(graph, probes), right, probes, sd)
