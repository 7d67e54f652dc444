"""Draws from the truncated law, and what follows from them."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from orthantsk._docs import completed_from
from orthantsk._engine import streams
from orthantsk._engine.sampling.blocks import METHODS
from orthantsk._engine.settings import Settings
from orthantsk._engine.tasks.density import log_density
from orthantsk._engine.tasks.draws import Frame
from orthantsk._engine.tasks.estimate import evaluate_box
from orthantsk._input import arrays, parameters
from orthantsk._input.labels import aligned
from orthantsk._input.seeds import key_from
from orthantsk._runtime import memory
from orthantsk._runtime.workers import numerics
from orthantsk._typing import Array, Seed
from orthantsk.estimate import Expectation, _plain
from orthantsk.estimators._base import BaseOrthantEstimator, _problems
from orthantsk.estimators._report import warn_if_unreliable
from orthantsk.estimators.probability import SMCEstimator

__all__ = ["TruncatedMVTSampler"]

_N_GROUPS = 20  # of independent draws behind an expectation
_MOMENT_DRAWS = 40_000  # a mean is then good to 0.005 deviations
_MOMENT_NUMBERS = 2**26  # fewer draws in thousands of dimensions


@completed_from(SMCEstimator)
class TruncatedMVTSampler(BaseOrthantEstimator):
    """Draws from a truncated normal, Student or scale mixture.

    It has the methods of `SMCEstimator` too. `fit` only prepares the draws: the probability
    and the moments are computed on first use.

    Parameters
    ----------
    method : {"auto", "exact", "smc", "gibbs", "hmc"}, default="auto"
        "exact" gives independent draws by accept-reject under minimax tilting, and refuses a run
        that would take more than about a minute of rejections. "smc" resamples and moves particles
        until they are distinct and nearly independent. "gibbs" and "hmc" run up to 256 chains from
        such particles, with `n_moves` moves (one, if "auto") between draws. "auto" is "exact"
        where at least a tenth of the proposals are accepted, and "smc" otherwise.

    Attributes
    ----------
    method_ : str
        The method in use.
    acceptance_rate_ : float or None
        The predicted acceptance rate, if that method is "exact".
    mean_ : ndarray of shape (d,)
    covariance_ : ndarray of shape (d, d)
        Moments of the truncated law, from 40,000 draws (fewer above d = 1,600). `expect` gives
        them with a standard error.

    References
    ----------
    J. Ridgway (2016). Computation of Gaussian orthant probabilities in high dimension.

    Z. Botev (2017). The normal law under linear restrictions: simulation and estimation via
    minimax tilting.

    A. Pakman and L. Paninski (2014). Exact Hamiltonian Monte Carlo for truncated multivariate
    Gaussians.

    Examples
    --------
    >>> from orthantsk import TruncatedMVTSampler
    >>> sampler = TruncatedMVTSampler(random_state=0).fit([[1, 0.5], [0.5, 1]], lower=2, df=3)
    >>> draws = sampler.sample(1000)
    >>> draws.shape, bool(draws.min() >= 2), sampler.method_
    ((1000, 2), True, 'exact')
    """

    def __init__(
        self,
        *,
        method: str = "auto",
        n_particles: int = 1024,
        n_repeats: int = 10,
        rtol: float | None = None,
        max_points: int = 10_000_000,
        tilt: str | None = "auto",
        reorder: bool = True,
        qmc: bool = True,
        ess_threshold: float = 0.5,
        resampling: str = "systematic",
        move: str = "gibbs",
        alpha: float | str = "auto",
        block_size: int | str = "auto",
        n_moves: int | str = "auto",
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
    ) -> None:
        self.method = method
        self.n_particles = n_particles
        self.n_repeats = n_repeats
        self.rtol = rtol
        self.max_points = max_points
        self.tilt = tilt
        self.reorder = reorder
        self.qmc = qmc
        self.ess_threshold = ess_threshold
        self.resampling = resampling
        self.move = move
        self.alpha = alpha
        self.block_size = block_size
        self.n_moves = n_moves
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: Any, y: None = None, **problem: Any) -> Self:
        """Prepare to draw from `X`. The arguments are those of `estimate`; `y` is ignored."""
        settings, key = self._checked_settings(), key_from(self.random_state)
        method, _ = parameters.choice("method", self.method, METHODS), self._workers()
        self._start_fit(_problems(X, problem), settings, key, None)
        self._method = method
        return self

    def _pending(self) -> set[str]:
        known = getattr(self, "_results", {})
        pending = {f"{name}_" for name in ("mean", "covariance") if name not in known}
        if getattr(self, "_drawer", None) is None:
            pending |= {"method_", "acceptance_rate_"}
        return pending | super()._pending()

    def _how_to_draw(self) -> tuple[str, Settings]:
        return self._method, Settings(**self._settings)

    @property
    def method_(self) -> str:
        self._single("method_", AttributeError)
        return self._ready_drawer().box_sampler.method

    @property
    def acceptance_rate_(self) -> float | None:
        self._single("acceptance_rate_", AttributeError)
        return self._ready_drawer().box_sampler.acceptance

    def _groups(self, n_samples: int, key: int) -> Iterator[Array]:
        self._ready_drawer().box_sampler.check(n_samples)
        for group in range(_N_GROUPS):
            yield self._draw(-(-n_samples // _N_GROUPS), streams.subkey(key, group))

    def expect(
        self, f: Callable[[Array], ArrayLike], n_samples: int = 20_000, random_state: Seed = None
    ) -> Expectation:
        """The mean of ``f(X)`` under the truncated law, with its standard error.

        The error comes from 20 independent groups of draws, so it holds for chains too.

        Parameters
        ----------
        f : callable
            Takes draws of shape (n, d), and returns one value or array for each.
        n_samples : int, default=20_000
        random_state : int, RandomState, Generator or SeedSequence, optional

        Returns
        -------
        Expectation
        """
        n_samples, means = parameters.count("n_samples", n_samples), []
        self._single("expect")
        if not callable(f):
            parameters.refuse("f", f, "a function of an array of draws")
        for draws in self._groups(n_samples, self._fresh_key(random_state)):
            values = arrays.numbers("f(draws)", f(draws))
            if values.shape[:1] != draws.shape[:1]:
                raise ValueError(
                    f"f must return one value for each row of its argument, as lambda x: x[:, 0] "
                    f"does; for shape {draws.shape} it returned {values.shape}."
                )
            means.append(values.mean(axis=0))
        error = np.std(means, axis=0, ddof=1) / np.sqrt(_N_GROUPS)
        return Expectation(value=_plain(np.mean(means, axis=0)), std_error=_plain(error))

    def _moment_draws(self, name: str, order: int) -> Iterator[Array]:
        problem = self._single(name, AttributeError)
        open_sides = np.isinf(problem.lower) | np.isinf(problem.upper)
        # Each coordinate held within finite limits thins the others' tails like one more df.
        if open_sides.any() and (problem.df or np.inf) + np.count_nonzero(~open_sides) <= order:
            warnings.warn(
                f"With df={problem.df:g} and unbounded limits, {name} is infinite or undefined; "
                "the value is that of one sample. Use quantiles of the draws.",
                stacklevel=3,
            )
        n_samples = min(_MOMENT_DRAWS, _MOMENT_NUMBERS // problem.dim + 1)
        return self._groups(n_samples, streams.subkey(self._key, streams.Branch.MOMENTS))

    @property
    def mean_(self) -> Array:
        self._single("mean_", AttributeError)
        if "mean" not in self._results:
            means = [draws.mean(axis=0) for draws in self._moment_draws("mean_", 1)]
            self._results["mean"] = np.mean(means, axis=0)
        return self._results["mean"]

    @property
    def covariance_(self) -> Array:
        size = self._single("covariance_", AttributeError).dim
        if "covariance" not in self._results:
            memory.require(2 * size**2, f"covariance_ in {size} dimensions", "Use expect.")
            total, count = np.zeros((size, size)), 0
            for draws in self._moment_draws("covariance_", 2):
                draws -= self.mean_
                total += draws.T @ draws
                count += len(draws)
            self._results["covariance"] = total / (count - 1)
        return self._results["covariance"]

    def logpdf(self, x: ArrayLike) -> Any:
        """The log density of the truncated law, with the error of the estimated probability.

        With a singular covariance it is a density on the support. With equal limits it is the
        conditional density of the other coordinates.

        Parameters
        ----------
        x : array-like of shape (..., d)
            If both it and the problem have labels, they are matched.

        Returns
        -------
        float or ndarray of shape (...)
            Minus infinity outside the limits.
        """
        problem, workers = self._single("logpdf"), self._workers()
        x = aligned("x", x, problem._labels, "the problem")
        points = arrays.vector("x", x, problem.dim, finite=False)
        event = problem._event().dense_up_to(2)
        standard = Frame(event).standard
        with numerics():
            if standard.pinned.any() and "log_slab" not in self._results:
                settings = Settings(**self._settings)
                pooled = evaluate_box(standard.box, settings, self._key, workers)[0]
                warn_if_unreliable(pooled, settings)
                self._results["log_slab"] = pooled.log_prob.item()
            log_prob = self._results["log_slab"] if standard.pinned.any() else self.log_prob_
            if log_prob == -np.inf or standard.impossible[0]:
                raise ValueError("The limits leave an empty region, so there is no density.")
            values = log_density(event, standard, points.reshape(-1, problem.dim), workers.poll)
        return _plain((values - log_prob).reshape(points.shape[:-1]))
