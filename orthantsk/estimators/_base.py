"""What the estimators share: input, seeds, fitted state and warnings."""

from __future__ import annotations

import math
from dataclasses import asdict, replace
from typing import Any, ClassVar, Self, cast

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.utils.validation import check_is_fitted

from orthantsk._engine import streams
from orthantsk._engine.methods.interface import PlainBox
from orthantsk._engine.model.event import Event
from orthantsk._engine.model.groups import Groups
from orthantsk._engine.results.answers import Answers
from orthantsk._engine.settings import DEFAULT_SMC, QUADRATURE, SIMULATION, Settings
from orthantsk._engine.streams import Branch
from orthantsk._engine.tasks import jobs
from orthantsk._engine.tasks.efficiency import efficiency
from orthantsk._engine.tasks.grouped import Sampler
from orthantsk._input import parameters
from orthantsk._input.options import is_plain_seed
from orthantsk._input.seeds import key_from
from orthantsk._runtime.workers import Workers, numerics
from orthantsk._storage import Stored
from orthantsk._typing import Array, Seed
from orthantsk.estimate import Estimate, Gradient
from orthantsk.estimators._approximation import check_gradient
from orthantsk.estimators._censored.gradient import censored_gradient
from orthantsk.estimators._censored.parts import has_observed
from orthantsk.estimators._censored.value import censored_estimate
from orthantsk.estimators._estimate import Run, estimate_of
from orthantsk.estimators._frozen import Choices, has_state
from orthantsk.estimators._problems import KEYWORDS, Problems, keyed, keys_for, problems_in
from orthantsk.estimators._questions import Questions
from orthantsk.estimators._report import (
    to_gradient,
    warn_if_noisy,
    warn_if_unreliable,
    warn_of_cap,
    warn_of_collapse,
)
from orthantsk.estimators._settings import settings_of
from orthantsk.estimators._shortcut import (
    plain_box_of,
    quick_gradient,
)
from orthantsk.estimators._wrt import checked_names, differentiate
from orthantsk.problem import OrthantProblem


class BaseOrthantEstimator(Questions, Stored, BaseEstimator):
    """In every method, `X` is a covariance matrix, an `OrthantProblem` or a list of problems.

    With a matrix, the other arguments of `OrthantProblem` complete it, as keywords.
    """

    n_jobs: int | None
    random_state: Seed
    verbose: int
    problem_: Problems
    _frozen_for: OrthantProblem

    # So that a Pipeline can be asked to route them here.
    __metadata_request__fit: ClassVar = dict.fromkeys(KEYWORDS)
    # A Pipeline's `score` always passes sample_weight=None, and fails unless a step knows the name.
    __metadata_request__score: ClassVar = dict.fromkeys([*KEYWORDS, "sample_weight"])

    def _migrate(self, state: dict[str, Any], found: int) -> None:
        if found < 8 and "_settings" in state:
            settings = state["_settings"] = dict(state["_settings"])
            settings.pop("sparing", None)
            is_quadrature = settings.pop("quadrature", None) == "always"
            settings["policy"] = QUADRATURE if is_quadrature else SIMULATION

    def _checked_settings(self) -> Settings:
        return settings_of(self)

    def _workers(self) -> Workers:
        return Workers(*parameters.jobs(self.n_jobs, self.verbose))

    def _new_key(self) -> int:
        is_fixed = self.random_state is None and getattr(self, "smooth", False)
        return key_from(0 if is_fixed else self.random_state)

    def _settings_for(self, problem: OrthantProblem, settings: Settings) -> Settings:
        """With the choices that this estimator keeps, if it is frozen."""
        if not (settings.smooth and hasattr(self, "_frozen_for")):
            return settings
        wanted, choices = replace(settings, complement=False), vars(self).get("_choices")
        if choices is None or choices.settings != wanted:
            choices = self._choices = Choices.made(self._frozen_for, wanted, self._workers().poll)
        return choices.applied(settings, problem)

    def _key_unless_plain(self) -> int | None:
        """A generator advances at every call, but only a simulation reads a plain seed."""
        return None if is_plain_seed(self.random_state) else self._new_key()

    def _estimate(
        self, problems: Problems | PlainBox, settings: Settings, key: int | None, warn: bool = True
    ) -> Estimate:
        """Without a `key`, that of `random_state` is taken if it is needed."""
        run = Run(self.n_jobs, self.verbose, self._new_key, self._settings_for)
        return estimate_of(problems, settings, key, run, warn)

    def _estimate_quietly(self, problems: Problems) -> Estimate:
        """Estimate without warnings. A warnings filter would silence the other threads too."""
        settings, key = self._checked_settings(), self._new_key()
        return self._estimate(problems, settings, key, warn=False)

    def estimate(self, X: Any = None, **problem: Any) -> Estimate:
        """Estimate the probability of `X`, and leave this object unchanged.

        Parameters
        ----------
        X : array-like, OrthantProblem or list of OrthantProblem, optional
            A covariance matrix or problems. Without it, the fitted result is returned.
        **problem
            With a matrix: the other arguments of `OrthantProblem`, such as `lower` and `df`.

        Returns
        -------
        Estimate
            Its fields are arrays for a batch or a list. A ``ConvergenceWarning`` comes with one
            that is not reliable.
        """
        if X is None and not problem:
            return self.estimate_
        settings = self._checked_settings()
        plain = None if isinstance(X, OrthantProblem) else plain_box_of(X, problem, settings)
        return self._estimate(plain or problems_in(X, problem), settings, self._key_unless_plain())

    def estimate_complement(self, X: Any = None, **problem: Any) -> Estimate:
        """Estimate the probability that `X` falls outside its box, to relative accuracy.

        This is a p-value or a failure probability, and it keeps its digits however small it is.
        `std_error` and `rtol` are relative to it. Without `rtol`, a noisy one gets up to four times
        the points. The arguments are those of `estimate`; without `X`, the fitted problem is used.

        Returns
        -------
        Estimate

        Examples
        --------
        >>> import numpy as np
        >>> from orthantsk import SMCEstimator
        >>> result = SMCEstimator(random_state=0).estimate_complement(np.eye(50) + 1, upper=20)
        >>> f"{result.prob:.1e}"
        '5.2e-44'
        """
        if X is None and not problem:
            check_is_fitted(self, "problem_")
            problems, settings, key = self.problem_, Settings(**self._settings), self._key
        else:
            settings, key = self._checked_settings(), self._new_key()
            problems = problems_in(X, problem)
        return self._estimate(problems, replace(settings, complement=True), key)

    def estimate_censored(self, X: Any, **problem: Any) -> Estimate:
        """Estimate the likelihood of a normal or Student vector that is partly observed.

        Equal limits are observed values, two infinite limits are a missing value, and any others
        are censored. Each problem of a batch has its own pattern. The arguments are those of
        `estimate`, and so is the result if nothing is observed.

        Returns
        -------
        Estimate
            `log_prob` is the log density of the observed values, plus the log probability of the
            others given them. It may be positive. `std_error` covers the rounding of both, and the
            other fields describe the probability.

        Examples
        --------
        >>> from orthantsk import AutoEstimator
        >>> cov = [[1, 0.5], [0.5, 1]]
        >>> result = AutoEstimator().estimate_censored(cov, lower=[1, 0.5], upper=[1, 9])
        >>> round(result.log_prob, 4)
        -2.1121
        """
        settings, problems = self._checked_settings(), problems_in(X, problem)
        each = problems if isinstance(problems, list) else [problems]
        if not any(map(has_observed, each)):
            return self._estimate(problems, settings, self._key_unless_plain())
        keys = keys_for(len(each), self._new_key())
        return censored_estimate(problems, settings, keys, self._workers())

    def freeze(self, X: Any, **problem: Any) -> Self:
        """A copy that keeps the choices made for `X`, and so is smooth in other problems like it.

        It keeps the points, their number under `rtol`, the order and the look-ahead. Its value is
        still an estimate with an honest error, and `gradient` is the derivative of that value. It
        warns if a problem is so far from `X` that the estimate is poor. The arguments are those of
        `estimate`, for one problem or one batch.

        Returns
        -------
        estimator
            It is not fitted. It takes problems with as many limits as `X`, and the same kind of
            law. If `X` is a batch, each row keeps its own choices.

        Examples
        --------
        >>> import numpy as np
        >>> from orthantsk import AutoEstimator
        >>> cov = np.eye(20) + 1
        >>> frozen = AutoEstimator(random_state=0).freeze(cov, upper=1)
        >>> here, near = (frozen.estimate(cov, upper=x).log_prob for x in (1, 1 + 1e-8))
        >>> f"{(near - here) / 1e-8:.2f}, {frozen.gradient(cov, upper=1).upper.sum():.2f}"
        '1.20, 1.20'
        """
        settings, problems = self._checked_settings(), problems_in(X, problem)
        if isinstance(problems, list):
            raise ValueError("freeze takes one problem or one batch, not a list. Freeze each.")
        seed = self.random_state
        is_fixed = seed is not None and not has_state(seed)
        copy = clone(self).set_params(random_state=seed if is_fixed else self._new_key())
        copy._frozen_for = problems
        if settings.rtol is not None:
            copy.set_params(rtol=None)._add_points(settings.rtol, settings.max_points)
        return cast(Self, copy)

    def _add_points(self, rtol: float, max_points: int) -> None:
        """Double the particles until the frozen problem's error meets `rtol`."""
        while True:
            found = self._estimate_quietly(self._frozen_for)
            error = np.where(found.n_points > 0, found.std_error, 0).max()
            if error <= rtol:
                return
            if 2 * np.max(found.n_points) > max_points:
                return warn_of_cap(error, rtol, max_points)
            self.set_params(n_particles=2 * self.get_params()["n_particles"])

    def fit(self, X: Any, y: None = None, **problem: Any) -> Self:
        """Estimate the probability of `X`, and keep the problem to draw from.

        The arguments are those of `estimate`; `y` is ignored.
        """
        settings, key = self._checked_settings(), self._new_key()
        problems = problems_in(X, problem)
        self._start_fit(problems, settings, key, self._estimate(problems, settings, key))
        return self

    def _start_fit(
        self, problems: Problems, settings: Settings, key: int, estimate: Estimate | None
    ) -> None:
        self.problem_, self._settings, self._key = problems, asdict(settings), key
        self._n_calls = 0
        self._results: dict[str, Any] = {} if estimate is None else {"estimate": estimate}
        self._drawer: Sampler | None = None

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        if "_drawer" in state:  # private objects, which the key rebuilds
            state["_drawer"] = None
        state.pop("_choices", None)
        return state

    def __sklearn_clone__(self) -> Self:
        copy = super().__sklearn_clone__()
        if hasattr(self, "_frozen_for"):
            copy._frozen_for = self._frozen_for
        return cast(Self, copy)

    def _pending(self) -> set[str]:
        """The attributes that would have to be computed if they were read now."""
        known = getattr(self, "_results", {})
        pending = (
            set() if "estimate" in known else {"estimate_", "log_prob_", "prob_", "std_error_"}
        )
        return pending if "particles" in known else pending | {"particles_", "weights_"}

    def __dir__(self) -> list[str]:
        # Notebooks and debuggers read all that is listed, and showing an object must not run it.
        pending = self._pending()
        return [
            name for name in object.__dir__(self) if name not in pending and hasattr(self, name)
        ]

    def _fitted_events(self, purpose: str, error: type[Exception] = ValueError) -> Event | Groups:
        """A list becomes one batch, in the order of its estimates."""
        check_is_fitted(self, "problem_")
        if not isinstance(self.problem_, list):
            return self.problem_._events()
        if len(dims := sorted({problem.dim for problem in self.problem_})) > 1:
            raise error(
                f"{purpose} needs problems of one dimension, but those of the list have {dims}. "
                "Fit each dimension on its own."
            )
        orders = {tuple(problem._labels) for problem in self.problem_ if problem._labels}
        if len({frozenset(order) for order in orders}) < len(orders):
            raise error(
                f"{purpose} would mix up the coordinates: the list's problems have the same labels "
                "in different orders. Reindex them alike."
            )
        return Groups.of_list([problem._events() for problem in self.problem_])

    def _single(self, purpose: str, error: type[Exception] = ValueError) -> OrthantProblem:
        check_is_fitted(self, "problem_")
        if isinstance(self.problem_, list) or self.problem_.batch_shape:
            raise error(f"{purpose} needs a fit on one problem, not on a list or a batch.")
        return self.problem_

    @property
    def estimate_(self) -> Estimate:
        check_is_fitted(self, "problem_")
        if "estimate" not in self._results:
            settings = Settings(**self._settings)
            self._results["estimate"] = self._estimate(self.problem_, settings, self._key)
        return self._results["estimate"]

    @property
    def log_prob_(self) -> Any:
        return self.estimate_.log_prob

    @property
    def prob_(self) -> Any:
        return self.estimate_.prob

    @property
    def std_error_(self) -> Any:
        return self.estimate_.std_error

    def _particles(self) -> tuple[Array, Array]:
        # Made on first use: they are the only result whose size grows with the number of points.
        problem = self._single("particles_", AttributeError)
        if "particles" not in self._results:
            with numerics():
                self._results["particles"] = jobs.particles(
                    problem._event(), Settings(**self._settings), self._key, self._workers()
                )
        return self._results["particles"]

    @property
    def particles_(self) -> Array:
        return self._particles()[0]

    @property
    def weights_(self) -> Array:
        return self._particles()[1]

    def _how_to_draw(self) -> tuple[str, Settings]:
        return "auto", DEFAULT_SMC

    def _new_drawer(self, event: Event | Groups) -> Sampler:
        key = streams.subkey(self._key, Branch.SAMPLER)
        with numerics():
            return jobs.sampler(event, *self._how_to_draw(), key, self._workers())

    def _ready_drawer(self) -> Sampler:
        check_is_fitted(self, "problem_")
        if self._drawer is None:
            self._drawer = self._new_drawer(self._fitted_events("Sampling"))
        return self._drawer

    def _draw(self, drawer: Sampler, n_samples: int, key: int) -> Array:
        with numerics():
            draws = drawer.draw(n_samples, key, self._workers())
        if drawer.collapsed:
            warn_of_collapse()
        return draws

    def _fresh_key(self, random_state: Seed) -> int:
        if random_state is not None:
            return key_from(random_state)
        self._n_calls += 1
        return streams.subkey(self._key, Branch.DRAWS + self._n_calls)

    def sample(self, n_samples: int | tuple[int, ...] = 1, random_state: Seed = None) -> Array:
        """Equally weighted draws from the fitted problem's truncated law.

        The problems of a batch or a list each get their own, independent of the others'.

        Parameters
        ----------
        n_samples : int or tuple of int, default=1
            A tuple gives the leading axes of the result.
        random_state : int, RandomState, Generator or SeedSequence, optional
            Without it, each call continues a stream that the fit's seed determines.

        Returns
        -------
        ndarray of shape (n_samples, ..., d)
            The axes in between are those of the batch. A list has one, and its problems must
            have the same dimension.
        """
        sizes = n_samples if isinstance(n_samples, tuple) else (n_samples,)
        shape = tuple(parameters.count("n_samples", size, " or a tuple of them") for size in sizes)
        drawer = self._ready_drawer()
        draws = self._draw(drawer, math.prod(shape), self._fresh_key(random_state))
        return draws.reshape(shape + draws.shape[1:])

    def score_samples(self, X: Any, **problem: Any) -> Array:
        """An array of the problems' log probabilities. The arguments are those of `estimate`."""
        return np.atleast_1d(self.estimate(X, **problem).log_prob)

    def score(self, X: Any = None, y: None = None, **problem: Any) -> float:
        """Efficiency: the mean over problems of -log(mean squared error x CPU seconds).

        Each problem is estimated again, in one thread. The error is checked against an untimed,
        well-tilted run, so a collapsed one cannot score well by agreeing with itself. Without `X`,
        the fitted problems are scored.
        """
        settings, key = self._checked_settings(), self._new_key()
        if X is None:
            check_is_fitted(self, "problem_")
        problems = problems_in(self.problem_ if X is None else X, problem)
        with numerics():
            scores = [
                efficiency(one._events(), self._settings_for(one, settings), own)
                for one, own in keyed(problems, key)
            ]
        return float(np.concatenate(scores).mean())

    def gradient(self, X: Any, *, wrt: Any = None, **problem: Any) -> Gradient | list[Gradient]:
        """The log probability and its derivatives in the problem's arguments.

        Each derivative has a standard error, and is exact where the probability is. `rtol` adds no
        points. A simulation's derivatives are estimated apart from `estimate`'s value, unless the
        estimator is smooth or frozen, or has ``tilt=None`` and a regular matrix. Under
        ``tilt=None`` they are also estimated apart where the value's own would be mostly noise. The
        other arguments are those of `estimate`.

        Parameters
        ----------
        wrt : str or list of str, optional
            The arguments to differentiate in: "lower", "upper", "mean", "df", and those of the
            problem's constructor, which for a kernel are "theta" and "nugget". By default they are
            the limits, the mean and the covariance matrix, which is formed if need be.

        Returns
        -------
        Gradient
            Or a list of them, for a list of problems. A ``ConvergenceWarning`` comes with one that
            is not reliable.
        """
        settings = self._checked_settings()
        key, (n_jobs, verbose) = (
            self._key_unless_plain(),
            parameters.jobs(self.n_jobs, self.verbose),
        )
        plain = plain_box_of(X, problem, settings) if wrt is None else None
        if plain and (quick := quick_gradient(plain, settings)):
            return quick
        key, workers = self._new_key() if key is None else key, Workers(n_jobs, verbose)
        problems = problems_in(X, problem)
        each = problems if isinstance(problems, list) else [problems]
        with numerics():
            found = []
            for one, own_key in keyed(problems, key):
                names, own_settings = checked_names(one, wrt), self._settings_for(one, settings)
                found.append(differentiate(one, names, own_settings, own_key, workers))
        warn_if_unreliable(Answers.stack([one.answers for one in found]), settings)
        warn_if_noisy(np.concatenate([one.noise for one in found]), settings)
        gradients = [to_gradient(one, own.batch_shape) for one, own in zip(found, each)]
        for own, gradient in zip(each, gradients):
            check_gradient(own, gradient)
        return gradients if isinstance(problems, list) else gradients[0]

    def gradient_censored(
        self, X: Any, *, wrt: Any = None, **problem: Any
    ) -> Gradient | list[Gradient]:
        """The log likelihood of `estimate_censored`, and its derivatives.

        The derivative in an observed value is split equally between `lower` and `upper`, so their
        sum is the whole. The arguments are those of `gradient`.

        Returns
        -------
        Gradient
            Or a list of them, for a list of problems. Where a derivative is a sum of simulated
            terms, its error is the sum of theirs, and so errs on the large side.

        Examples
        --------
        >>> from orthantsk import AutoEstimator
        >>> found = AutoEstimator().gradient_censored([[4.0]], lower=1, upper=1)
        >>> found.lower + found.upper
        array([-0.25])
        """
        settings, problems = self._checked_settings(), problems_in(X, problem)
        each = problems if isinstance(problems, list) else [problems]
        if not any(map(has_observed, each)):
            return self.gradient(problems, wrt=wrt)
        keys = keys_for(len(each), self._new_key())
        return censored_gradient(problems, wrt, settings, keys, self._workers())

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "problem_")
