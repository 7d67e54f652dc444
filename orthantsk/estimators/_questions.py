"""The estimators' methods for questions that are more than one box."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from orthantsk._engine.settings import Settings
from orthantsk._runtime.workers import Workers, numerics
from orthantsk.estimate import Estimate, ExpectedMax, Gradient
from orthantsk.estimators import _asking
from orthantsk.estimators._problems import keyed, problems_in
from orthantsk.problem import OrthantProblem

T = TypeVar("T")


class Questions:
    """A list of problems gives a list of results, since their dimensions may differ."""

    _checked_settings: Callable[..., Settings]
    _new_key: Callable[..., int]
    _workers: Callable[..., Workers]

    def _ask(
        self,
        question: Callable[[OrthantProblem, Settings, int, Workers], T],
        X: Any,
        keywords: dict[str, Any],
    ) -> T | list[T]:
        settings, problems = self._checked_settings(), problems_in(X, keywords)
        workers, found = self._workers(), []
        with numerics():
            for problem, key in keyed(problems, self._new_key()):
                found.append(question(problem, settings, key, workers))
        return found if isinstance(problems, list) else found[0]

    def estimate_cumulative(self, X: Any, **problem: Any) -> Estimate | list[Estimate]:
        """Estimate, for every k, the probability that coordinates 0 to k are all inside.

        This is a survival curve, and its differences are the law of the first passage. It is exact
        for a Markov chain, a few factors or a few coordinates. Otherwise it comes from one
        simulation, and a few shorter ones. The arguments are those of `estimate`.

        Returns
        -------
        Estimate
            Its fields have one more axis, over k. The curve never rises.

        Examples
        --------
        A random walk stays below zero for one, two and three steps.

        >>> from orthantsk import AutoEstimator, OrthantProblem
        >>> walk = OrthantProblem.from_markov(1.0, [1.0] * 3, upper=0)
        >>> AutoEstimator().estimate_cumulative(walk).prob.round(8)
        array([0.5   , 0.375 , 0.3125])
        """
        return self._ask(_asking.cumulative, X, problem)

    def estimate_count(self, X: Any, **problem: Any) -> Estimate | list[Estimate]:
        """Estimate, for k from 0 to d, the probability that exactly k coordinates are inside.

        This is `count_proba` with its errors, and for any problem. The arguments are those of
        `estimate`.

        Returns
        -------
        Estimate
            Its fields have one more axis, over k.

        Examples
        --------
        >>> from orthantsk import AutoEstimator, OrthantProblem
        >>> loans = OrthantProblem.from_factors([0.4] * 100, 0.84, upper=-2.5)
        >>> f"{AutoEstimator().estimate_count(loans).prob[50]:.3e}"
        '3.214e-10'
        """
        return self._ask(_asking.count, X, problem)

    def estimate_argmax(
        self, X: Any, *, available: ArrayLike | None = None, **problem: Any
    ) -> Estimate | list[Estimate]:
        """Estimate each coordinate's probability of being the largest.

        This is `argmax_proba` with its errors, and for any problem without limits. `available` is
        as it is there, and the other arguments are those of `estimate`.

        Returns
        -------
        Estimate
            Its fields have one more axis, over the coordinates.

        Examples
        --------
        >>> import numpy as np
        >>> from orthantsk import AutoEstimator
        >>> found = AutoEstimator().estimate_argmax(np.eye(3), mean=[0, 0, -60])
        >>> found.log_prob.round(1).tolist()
        [-0.7, -0.7, -1208.4]
        """
        return self._ask(partial(_asking.argmax, available=available), X, problem)

    def gradient_argmax(
        self, X: Any, *, available: ArrayLike | None = None, wrt: Any = None, **problem: Any
    ) -> Gradient | list[Gradient]:
        """The log probabilities of `estimate_argmax`, and their derivatives.

        Parameters
        ----------
        wrt : str or list of str, optional
            "mean" or "cov", and by default both.

        Returns
        -------
        Gradient
            Its fields have one more axis, over the winners, after those of the batch. So
            ``mean[k, j]`` is the derivative of k's log probability in the mean of j.

        Examples
        --------
        >>> import numpy as np
        >>> from orthantsk import AutoEstimator
        >>> AutoEstimator().gradient_argmax(np.eye(2)).mean.round(4)
        array([[ 0.5642, -0.5642],
               [-0.5642,  0.5642]])
        """
        return self._ask(partial(_asking.argmax_gradient, available=available, wrt=wrt), X, problem)

    def estimate_max(
        self, X: Any, *, floor: ArrayLike = -np.inf, wrt: Any = None, **problem: Any
    ) -> ExpectedMax | list[ExpectedMax]:
        """Estimate the mean of the largest coordinate, or of `floor` where that is larger.

        This is `expected_max` with its error and derivatives, for a normal or Student problem
        without limits. The other arguments are those of `estimate`.

        Parameters
        ----------
        floor : float or array-like of shape (...), optional
        wrt : str or list of str, optional
            Any of "mean", "cov" and "floor". By default there are no derivatives. A Student has
            one in "cov" only if `df` is over 2.

        Returns
        -------
        ExpectedMax

        Examples
        --------
        >>> from orthantsk import AutoEstimator
        >>> round(AutoEstimator().estimate_max([[1.0]], floor=0).value, 8)
        0.39894228
        """
        return self._ask(partial(_asking.maximum, floor=floor, wrt=wrt), X, problem)
