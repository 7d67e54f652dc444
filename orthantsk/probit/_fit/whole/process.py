"""The fit of a kernel's parameters to binary outcomes, and draws of their utilities.

A utility is the process at its point, plus standard normal noise.
"""

from __future__ import annotations

import sys
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import optimize

from orthantsk._engine.tasks.likelihood import DensePrior, SingularError, propagate
from orthantsk._runtime import memory
from orthantsk._typing import Array, Poll
from orthantsk.estimators.sampler import TruncatedMVTSampler
from orthantsk.probit._fit.whole.exact import Exact, ExactLikelihood
from orthantsk.probit._fit.whole.finish import Finish, FinishFromAfar
from orthantsk.probit._fit.whole.likelihood import (
    FOR_A_SEARCH,
    Approximate,
    WholeLikelihood,
    covariance_along,
)
from orthantsk.probit._model.regions import regions
from orthantsk.problem import OrthantProblem

_LARGEST_REGION = 700  # points, which the search takes together under Vecchia's approximation
_FLAT_SLOPE = 0.01  # in a log parameter: L-BFGS-B stops below this
_LEAST_GAIN = 1e-4  # or below this gain in a step
_MOST_RUNS = 20
_AT_BOUND = 1e-3  # in a log parameter
_INVALID = 1e100  # the objective of a kernel that has no likelihood
_N_REPEATS = 8
_USUAL_DRAWS = 4096
_FEWEST_NUMBERS, _MOST_NUMBERS = 2**18, 2**23  # in all the draws


@dataclass(kw_only=True)
class Process(WholeLikelihood):
    kernel: Any
    X: Array
    events: Array
    """(n,): whether each utility is positive."""
    n_neighbors: int | None
    """Of Vecchia's approximation, or None for the dense matrix.

    The search then treats a few large regions as independent, and the finish corrects for that.
    """
    n_coefficients: int = 0
    sites: dict[int, Array] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.lower = np.where(self.events, 0, -np.inf)
        self.upper = np.where(self.events, np.inf, 0)
        self.regions = regions(self.X, _LARGEST_REGION if self.n_neighbors else len(self.X))
        size = max(map(len, self.regions))
        memory.require(
            (8 + 3 * self.kernel.n_dims) * size**2,
            f"A kernel with {self.kernel.n_dims} parameters at {size:,} points",
            "Set n_neighbors, or use a kernel with fewer parameters.",
        )

    def approximate(self, params: Array, tolerance: float) -> Approximate | None:
        kernel = self.kernel.clone_with_theta(params)
        value, gradient, converged = 0.0, np.zeros(len(params)), True
        for k, rows in enumerate(self.regions):
            cov, derivatives = kernel(self.X[rows], eval_gradient=True)
            ends = self.lower[rows], self.upper[rows]
            try:
                found = propagate(DensePrior(cov), *ends, self.sites.get(k), tolerance)
            except SingularError:
                return None
            value += found.log_prob
            gradient += np.tensordot(found.posterior.grad_cov(), derivatives, 2)
            if not np.isfinite(value + gradient.sum()):
                return None
            self.sites[k], converged = found.sites, converged and found.converged
        return Approximate(value, gradient, converged)

    def problem(self, params: Array) -> OrthantProblem:
        kernel = self.kernel.clone_with_theta(params)
        if self.n_neighbors is None:
            return OrthantProblem(kernel(self.X) + np.eye(len(self.X)), self.lower, self.upper)
        ends = {"lower": self.lower, "upper": self.upper}
        return OrthantProblem.from_kernel(
            kernel, self.X, **ends, n_neighbors=self.n_neighbors, nugget=1
        )

    def exact_gradient(self, params: Array, exact: ExactLikelihood) -> Array:
        """On the points that `exact` has chosen."""
        estimator, problem = exact.estimator(), self.problem(params)
        if self.n_neighbors is not None:
            return estimator.gradient(problem, wrt="theta").derivatives["theta"]
        derivatives = self.kernel.clone_with_theta(params)(self.X, eval_gradient=True)[1]
        return np.tensordot(estimator.gradient(problem, wrt="cov").cov, derivatives, 2)


@dataclass(frozen=True, kw_only=True)
class ProcessFit:
    theta: Array
    covariance: Array
    at_bound: Array
    exact: Exact
    converged: bool
    n_iter: int


@dataclass(kw_only=True)
class KernelSearch:
    """`optimizer` and `n_restarts` are as in scikit-learn's classifier."""

    likelihood: Process
    optimizer: Any
    n_restarts: int
    verbose: int
    poll: Poll
    n_iter: int = 0
    tolerance: float = FOR_A_SEARCH

    def _objective(self, theta: Array, eval_gradient: bool = True) -> Any:
        found = self.likelihood.approximate(np.asarray(theta, dtype=float), self.tolerance)
        self.n_iter += 1
        self.poll()
        if found is None:
            found = Approximate(-_INVALID, np.zeros(len(theta)))
        elif self.verbose:
            print(f"Iteration {self.n_iter}: objective {found.value:.6f}", file=sys.stderr)
        return (-found.value, -found.gradient) if eval_gradient else -found.value

    def _climb(self, start: Array, first: tuple[float, Array], bounds: Array) -> Any:
        """One run of L-BFGS-B, from a start whose objective is known."""
        # Within bounds, the first step is the whole gradient, so that is scaled to length 1.
        unit = max(float(np.linalg.norm(first[1])), 1)

        def scaled(theta: Array) -> tuple[float, Array]:
            value, gradient = first if np.array_equal(theta, start) else self._objective(theta)
            # Far from the maximum, the sites need not match closely.
            self.tolerance = np.clip(np.linalg.norm(gradient) / 100, FOR_A_SEARCH, 0.1)
            return value / unit, gradient / unit

        options = {"gtol": _FLAT_SLOPE / unit, "ftol": _LEAST_GAIN / max(unit, abs(first[0]))}
        return optimize.minimize(
            scaled, start, method="L-BFGS-B", jac=True, bounds=bounds, options=options
        ).x

    def _from(self, theta: Array) -> tuple[float, Array, bool]:
        """The least objective, where it is, and whether the search has converged."""
        bounds = self.likelihood.kernel.bounds
        if callable(self.optimizer):
            theta, least = self.optimizer(self._objective, theta, bounds=bounds)
            return least, np.asarray(theta, dtype=float), True
        # A line search can fail beside a plateau, where the points are all independent or equal.
        # So each run is checked, and another goes on from where it stopped.
        theta, before = np.clip(theta, *bounds.T), np.inf
        for _ in range(_MOST_RUNS):
            self.tolerance = FOR_A_SEARCH
            value, gradient = self._objective(theta)
            slope = np.abs(np.clip(theta - gradient, *bounds.T) - theta).max()
            if slope < 3 * _FLAT_SLOPE or before - value < 10 * _LEAST_GAIN:
                return value, theta, True
            theta, before = self._climb(theta, (value, gradient), bounds), value
        return before, theta, False

    def run(self, exact: ExactLikelihood) -> ProcessFit:
        likelihood, kernel = self.likelihood, self.likelihood.kernel
        theta, is_free, converged = kernel.theta, np.zeros(kernel.n_dims, dtype=bool), True
        low, high = np.reshape(kernel.bounds, (-1, 2)).T
        if is_searched := self.optimizer is not None and kernel.n_dims > 0:
            if self.n_restarts and not np.isfinite([low, high]).all():
                raise ValueError("n_restarts_optimizer needs all the kernel's bounds to be finite.")
            rng = np.random.default_rng(exact.key)
            starts = [theta, *(rng.uniform(low, high) for _ in range(self.n_restarts))]
            least, theta, converged = min(map(self._from, starts), key=lambda found: found[0])
            if not least < _INVALID / 2:
                raise ValueError("The kernel's matrix is not positive semidefinite, or overflows.")
            is_free = np.minimum(theta - low, high - theta) > _AT_BOUND
        root = np.eye(len(theta))[:, is_free]
        if likelihood.n_neighbors and root.size:  # the regions' curvature gives the first axes
            base = np.asarray(likelihood.gradient(theta))
            root = covariance_along(likelihood.gradient, theta, base, likelihood.shortened(root))
        finish = (FinishFromAfar if likelihood.n_neighbors else Finish)(
            likelihood=likelihood,
            exact=exact,
            params=theta,
            root=root,
            bounds=(low, high),
            may_move=converged,
            verbose=self.verbose,
        )
        converged &= finish.run()
        return ProcessFit(
            theta=finish.params,
            covariance=finish.root @ finish.root.T * finish.sites_matched,
            at_bound=is_searched & ~is_free,
            exact=finish.last,
            converged=converged,
            n_iter=max(self.n_iter, 1),
        )


def weighted_utilities(problem: OrthantProblem, key: int) -> tuple[Array, Array]:
    """Draws (m, n) of the utilities given the outcomes, and their weights.

    A few points can afford more than the usual number, and thousands must do with fewer.
    """
    size = 1 << (problem.dim - 1).bit_length()
    total = int(np.clip(_USUAL_DRAWS, _FEWEST_NUMBERS // size, _MOST_NUMBERS // size))
    total = int(np.clip(total, _USUAL_DRAWS // 8, 4 * _USUAL_DRAWS))
    sampler = TruncatedMVTSampler(
        n_particles=total // _N_REPEATS, n_repeats=_N_REPEATS, random_state=key
    )
    return sampler.fit(problem).particles_.astype(np.float32), sampler.weights_
