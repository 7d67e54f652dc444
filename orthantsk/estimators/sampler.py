"""Draws from the truncated law, and what follows from them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from orthantsk._docs import completed_from
from orthantsk._engine import streams
from orthantsk._engine.model.event import Event
from orthantsk._engine.model.frame import Frame
from orthantsk._engine.model.groups import Groups
from orthantsk._engine.sampling.blocks import METHODS, BoxSampler
from orthantsk._engine.settings import Settings
from orthantsk._engine.stacks import replace
from orthantsk._engine.streams import Branch
from orthantsk._engine.tasks.density import log_density
from orthantsk._engine.tasks.draws import EventSampler
from orthantsk._engine.tasks.estimate import evaluate_box
from orthantsk._engine.tasks.grouped import Sampler, own_key
from orthantsk._engine.tasks.moments import moments_of, too_heavy
from orthantsk._input import arrays, parameters
from orthantsk._input.labels import aligned
from orthantsk._input.seeds import key_from
from orthantsk._runtime.workers import numerics
from orthantsk._typing import Array, Seed
from orthantsk.estimate import Expectation, _plain
from orthantsk.estimators._approximation import check_density, check_expectation, check_moment
from orthantsk.estimators._base import BaseOrthantEstimator
from orthantsk.estimators._problems import problems_in
from orthantsk.estimators._report import warn_if_unreliable, warn_of_tails
from orthantsk.estimators.probability import SMCEstimator

__all__ = ["TruncatedMVTSampler"]

_N_GROUPS = 20  # of independent draws behind an expectation
_MOMENTS = {"mean": 1, "covariance": 2}  # and their orders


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
        The method in use, for one central problem.
    acceptance_rate_ : float or None
        The predicted acceptance rate, if that method is "exact".
    mean_ : ndarray of shape (..., d)
    covariance_ : ndarray of shape (..., d, d)
        Moments of the truncated law, for one problem, a batch or a list. They are exact for the
        structures of `QuadratureEstimator`, and otherwise simulated.
    mean_std_error_, covariance_std_error_ : ndarray
        The standard error of each entry.

    References
    ----------
    J. Ridgway (2016). Computation of Gaussian orthant probabilities in high dimension.

    G. Tallis (1961). The moment generating function of the truncated multi-normal distribution.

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
        self._start_fit(problems_in(X, problem), settings, key, None)
        self._method = method
        return self

    def _pending(self) -> set[str]:
        known = getattr(self, "_results", {})
        names = [name + suffix for name in _MOMENTS for suffix in ("", "_std_error")]
        pending = {f"{name}_" for name in names if name not in known}
        if getattr(self, "_drawer", None) is None:
            pending |= {"method_", "acceptance_rate_"}
        return pending | super()._pending()

    def _how_to_draw(self) -> tuple[str, Settings]:
        return self._method, Settings(**self._settings)

    def _box_sampler(self, attribute: str) -> BoxSampler:
        self._single(attribute, AttributeError)
        drawer = self._ready_drawer()
        if not isinstance(drawer, EventSampler):
            raise AttributeError(f"A noncentral problem has no {attribute}: each draw has its own.")
        return drawer.box_sampler

    @property
    def method_(self) -> str:
        return self._box_sampler("method_").method

    @property
    def acceptance_rate_(self) -> float | None:
        return self._box_sampler("acceptance_rate_").acceptance

    def _groups(self, drawer: Sampler, n_samples: int, key: int) -> Iterator[Array]:
        drawer.check(n_samples)
        for group in range(_N_GROUPS):
            yield self._draw(drawer, -(-n_samples // _N_GROUPS), streams.subkey(key, group))

    def expect(
        self, f: Callable[[Array], ArrayLike], n_samples: int = 20_000, random_state: Seed = None
    ) -> Expectation:
        """The mean of ``f(X)`` under the truncated law, with its standard error.

        The error comes from 20 independent groups of draws, so it holds for chains too.

        Parameters
        ----------
        f : callable
            Takes draws of shape (n, ..., d), as `sample` gives them, and returns one value or
            array for each.
        n_samples : int, default=20_000
        random_state : int, RandomState, Generator or SeedSequence, optional

        Returns
        -------
        Expectation
        """
        n_samples, means = parameters.count("n_samples", n_samples), []
        if not callable(f):
            parameters.refuse("f", f, "a function of an array of draws")
        for draws in self._groups(self._ready_drawer(), n_samples, self._fresh_key(random_state)):
            values = arrays.numbers("f(draws)", f(draws))
            if values.shape[:1] != draws.shape[:1]:
                raise ValueError(
                    f"f must return one value for each row of its argument, as lambda x: x[:, 0] "
                    f"does; for shape {draws.shape} it returned {values.shape}."
                )
            means.append(values.mean(axis=0))
        error = np.std(means, axis=0, ddof=1) / np.sqrt(_N_GROUPS)
        check_expectation(self.problem_, n_samples)
        return Expectation(value=_plain(np.mean(means, axis=0)), std_error=_plain(error))

    def _moment_of(self, event: Event | Groups, order: int, key: int) -> tuple[Array, ...]:
        """For each problem: the value, its error, and whether it is infinite, or nearly so."""
        if isinstance(event, Groups):
            parts = []
            for index, group in enumerate(event.members):
                with group.named():
                    parts.append(self._moment_of(group.event, order, own_key(key, index)))
            return tuple(map(event.gathered, zip(*parts)))

        def groups(row: int, n_samples: int, key: int) -> Iterator[Array]:
            several = event.batch_shape or isinstance(self.problem_, list)
            drawer = self._new_drawer(event.single(row)) if several else self._ready_drawer()
            return self._groups(drawer, n_samples, key)

        settings = Settings(**self._settings)
        value, error = moments_of(event, order, settings, key, self._workers(), groups)
        return value, error, *too_heavy(event, order, value, error)

    def _moment(self, name: str, suffix: str = "") -> Array:
        if name + suffix in getattr(self, "_results", {}):
            return self._results[name + suffix]
        event = self._fitted_events(f"{name}{suffix}_", AttributeError)
        key = streams.subkey(self._key, Branch.MOMENTS)
        with numerics():
            value, error, infinite, doubtful = self._moment_of(event, _MOMENTS[name], key)
        warn_of_tails(f"{name}_", infinite.any(), doubtful.any())
        error[infinite] = np.inf
        check_moment(self.problem_, value, error)
        value, error = (x.reshape(event.batch_shape + x.shape[1:]) for x in (value, error))
        # A value that was stored without its error is kept, and judged by the new one.
        kept = self._results.setdefault(name, value)
        self._results[f"{name}_std_error"] = np.hypot(error, kept - value)
        return self._results[name + suffix]

    @property
    def mean_(self) -> Array:
        return self._moment("mean")

    @property
    def mean_std_error_(self) -> Array:
        return self._moment("mean", "_std_error")

    @property
    def covariance_(self) -> Array:
        return self._moment("covariance")

    @property
    def covariance_std_error_(self) -> Array:
        return self._moment("covariance", "_std_error")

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
        points = arrays.vector("x", x, problem.dim, finite=False, broadcast=True)
        event = problem._event().dense_up_to(2)
        standard = Frame(replace(event, shift=None)).standard
        with numerics():
            if standard.pinned.any() and "log_slab" not in self._results:
                settings = Settings(**self._settings)
                answers = evaluate_box(standard.box, settings, self._key, workers)[0]
                warn_if_unreliable(answers, settings)
                self._results["log_slab"] = (answers.log_prob + standard.log_factor).item()
            log_prob = self._results["log_slab"] if standard.pinned.any() else self.log_prob_
            if log_prob == -np.inf or standard.impossible[0]:
                raise ValueError("The limits leave an empty region, so there is no density.")
            values = log_density(event, standard, points.reshape(-1, problem.dim), workers.poll)
        check_density(problem)
        return _plain((values - log_prob).reshape(points.shape[:-1]))
