"""Classification by a Gaussian process, with its exact marginal likelihood."""

from __future__ import annotations

from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag
from scipy.special import log_softmax
from sklearn.base import BaseEstimator, ClassifierMixin, clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process.kernels import RBF, CompoundKernel, ConstantKernel, Kernel
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from orthantsk._input import arrays, parameters
from orthantsk._input.seeds import key_from
from orthantsk._runtime.caller import warn
from orthantsk._runtime.workers import Workers, numerics
from orthantsk._storage import Stored
from orthantsk._typing import Array, Poll, Seed
from orthantsk.probit._data.features import FeatureReader, columns_seen_by, read_for_fit
from orthantsk.probit._data.outcomes import as_table, distinct, encode, single_outcome
from orthantsk.probit._fit.estimator import check_estimator
from orthantsk.probit._fit.whole.exact import UNRELIABLE_WHOLE, ExactLikelihood
from orthantsk.probit._fit.whole.process import (
    KernelSearch,
    Process,
    ProcessFit,
    weighted_utilities,
)
from orthantsk.probit._methods import all_or_nothing
from orthantsk.probit._model.design import listed
from orthantsk.probit._report.kriging import Kriging, noisy_root
from orthantsk.probit.summary import Summary

__all__ = ["GaussianProcessProbit"]

_LARGEST_DENSE = 4000  # points
_DEFAULT_NEIGHBORS = 50
_FLAT = 5.0  # a standard error in a log parameter, which spans all its plausible values
_FEW_DRAWS = 100  # effective ones, which leave a probability an error of up to 0.05


def _hyperparameters(kernel: Kernel) -> list[str]:
    """A name for each entry of theta."""
    return [
        one.name if one.n_elements == 1 else f"{one.name}[{k}]"
        for one in kernel.hyperparameters
        for k in range(0 if one.fixed else one.n_elements)
    ]


class GaussianProcessProbit(ClassifierMixin, Stored, BaseEstimator):
    """A Gaussian-process classifier with exact probabilities, and scikit-learn's interface.

    A point takes the second class when the process there, plus standard normal noise, is positive.
    Each of three or more classes has its own process, against the rest. The kernel's parameters
    are searched for by expectation propagation, and finished on the exact marginal likelihood.

    Parameters
    ----------
    kernel : scikit-learn kernel, optional
        By default ``1.0 * RBF(1.0)``, with both parameters fixed as in scikit-learn. Pass that same
        kernel to have them fitted.
    optimizer : "fmin_l_bfgs_b", callable or None, default="fmin_l_bfgs_b"
        A callable is as in scikit-learn. With None, the kernel stays as it is.
    n_restarts_optimizer : int, default=0
        More searches, from parameters drawn uniformly in the logs of their bounds.
    n_neighbors : int, optional
        Use Vecchia's approximation with this many neighbours. By default it is used beyond 4,000
        points, with 50.
    formula : str, optional
        The columns to make of a table `X`, by formulaic. Without one, each column of text or
        categories becomes dummies.
    estimator : AutoEstimator or SMCEstimator, optional
        Computes the exact likelihood. By default the points grow until its error is about 0.02, or
        an evaluation takes a few seconds.
    multi_class : "one_vs_rest", default="one_vs_rest"
    max_iter_predict, warm_start, copy_X_train
        They are accepted for scikit-learn's sake, and have no effect.
    n_jobs : int, optional
        joblib workers, for the classes. The answer does not depend on it.
    random_state : int, RandomState, Generator, BitGenerator or SeedSequence, optional
        Fixes the simulations and the restarts.
    verbose : int, default=0
        Print each iteration.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
    n_classes_ : int
    kernel_ : kernel
        With the fitted parameters. For three or more classes, a ``CompoundKernel`` of one each.
    log_marginal_likelihood_value_ : float
        For three or more classes it is the mean over them, as in scikit-learn.
    log_likelihood_, log_likelihood_error_ : float
        The same, and its error, which includes the likely effect of Vecchia's approximation.
    param_names_, params_, std_errors_, params_covariance_
        The logs of the kernel's free parameters. A standard error is infinite at a bound, where the
        likelihood is flat, or without an optimizer.
    n_iter_ : int
    converged_ : bool
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        If `X` had column names.
    column_names_ : ndarray of str
        With a formula or dummies: the columns that were made of `X`, which the kernel sees.

    References
    ----------
    C. Rasmussen and C. Williams (2006). Gaussian Processes for Machine Learning.

    J. Cao, D. Durante and M. Genton (2022). Scalable computation of predictive probabilities in
    probit models with Gaussian process priors.

    Examples
    --------
    >>> from sklearn.gaussian_process.kernels import RBF
    >>> from orthantsk import GaussianProcessProbit
    >>> X, y = [[0], [1], [2], [3], [4], [5]], ["low", "low", "low", "high", "high", "high"]
    >>> model = GaussianProcessProbit(4 * RBF(2), optimizer=None, random_state=0).fit(X, y)
    >>> model.predict([[0.5], [4.5]]).tolist(), model.predict_proba([[2.5]]).round(1).tolist()
    (['low', 'high'], [[0.5, 0.5]])
    """

    def __init__(
        self,
        kernel: Any = None,
        *,
        optimizer: Any = "fmin_l_bfgs_b",
        n_restarts_optimizer: int = 0,
        n_neighbors: int | None = None,
        formula: str | None = None,
        estimator: Any = None,
        multi_class: str = "one_vs_rest",
        max_iter_predict: int = 100,
        warm_start: bool = False,
        copy_X_train: bool = True,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
    ) -> None:
        self.kernel = kernel
        self.optimizer = optimizer
        self.n_restarts_optimizer = n_restarts_optimizer
        self.n_neighbors = n_neighbors
        self.formula = formula
        self.estimator = estimator
        self.multi_class = multi_class
        self.max_iter_predict = max_iter_predict
        self.warm_start = warm_start
        self.copy_X_train = copy_X_train
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _checked_kernel(self) -> Kernel:
        """Check the other parameters too."""
        if not callable(self.optimizer):
            parameters.choice("optimizer", self.optimizer, ("fmin_l_bfgs_b", None))
        if self.n_restarts_optimizer != 0:
            parameters.count("n_restarts_optimizer", self.n_restarts_optimizer, " or 0")
        check_estimator(self.estimator)
        parameters.choice("multi_class", self.multi_class, ("one_vs_rest",))
        if self.kernel is None:
            return ConstantKernel(1.0, "fixed") * RBF(1.0, "fixed")
        if not isinstance(self.kernel, Kernel) or isinstance(self.kernel, CompoundKernel):
            parameters.refuse("kernel", self.kernel, "None or a single kernel of scikit-learn's")
        return clone(self.kernel)

    def _process(self, kernel: Kernel, k: int) -> Process:
        """The k-th, which for two classes is about the second."""
        events = self._codes == (1 if self.n_classes_ == 2 else k)
        return Process(kernel=kernel, X=self._points, events=events, n_neighbors=self._n_neighbors)

    def _exact(self) -> ExactLikelihood:
        return ExactLikelihood(given=self.estimator, key=self._key, n_jobs=None)

    def _fit_process(self, process: Process, poll: Poll) -> tuple[ProcessFit, Kriging]:
        search = KernelSearch(
            likelihood=process,
            optimizer=self.optimizer,
            n_restarts=self.n_restarts_optimizer,
            verbose=self.verbose,
            poll=poll,
        )
        fit = search.run(self._exact())
        kernel = process.kernel.clone_with_theta(fit.theta)
        utilities, weights = weighted_utilities(process.problem(fit.theta), self._key)
        return fit, Kriging(
            kernel=kernel,
            points=process.X,
            utilities=utilities,
            weights=weights,
            root=None if process.n_neighbors else noisy_root(kernel, process.X),
            n_neighbors=process.n_neighbors,
        )

    def _store(self, fits: list[ProcessFit], krigings: list[Kriging]) -> None:
        kernels, self._krigings = [x.kernel for x in krigings], [dict(vars(x)) for x in krigings]
        self.kernel_ = kernels[0] if len(kernels) == 1 else CompoundKernel(kernels)
        owners = [""] if len(kernels) == 1 else [f"[{label}]" for label in self.classes_.tolist()]
        self.param_names_ = [
            f"log({x}){owner}" for owner in owners for x in _hyperparameters(kernels[0])
        ]
        self.params_ = np.concatenate([fit.theta for fit in fits])
        size = len(self.params_)
        self.params_covariance_ = block_diag(*(fit.covariance for fit in fits))[:size, :size]
        errors = np.sqrt(np.diag(self.params_covariance_))
        self.std_errors_ = np.where((errors > 0) & (errors < _FLAT), errors, np.inf)
        self.log_likelihood_ = float(np.mean([fit.exact.value for fit in fits]))
        self.log_marginal_likelihood_value_ = self.log_likelihood_
        self.log_likelihood_error_ = float(np.mean([fit.exact.error for fit in fits]))
        self.n_iter_ = max(fit.n_iter for fit in fits)
        self.converged_ = all(fit.converged for fit in fits)

    def _troubles(self, fits: list[ProcessFit], krigings: list[Kriging]) -> list[str]:
        found = (
            [] if self.converged_ else ["The search for the kernel's parameters did not converge."]
        )
        if (at_bound := np.concatenate([fit.at_bound for fit in fits])).any():
            names = listed([name for name, is_at in zip(self.param_names_, at_bound) if is_at])
            found.append(f"{names} ended at a bound of the kernel. A wider one may fit better.")
        elif self.optimizer is not None and len(at_bound) and np.isinf(self.std_errors_).all():
            found.append(
                "The likelihood is flat in all the kernel's parameters. Either the outcomes show "
                "no pattern, or the length scales started far from the scale of X."
            )
        if not all(fit.exact.reliable for fit in fits):
            found.append(UNRELIABLE_WHOLE)
        if (fewest := min(1 / (x.weights @ x.weights) for x in krigings)) < _FEW_DRAWS:
            found.append(f"The predictions rest on about {fewest:.0f} draws, and so are noisy.")
        return found

    @all_or_nothing
    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Fit the kernel, and draw the utilities from which predictions are made.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        y : array-like of shape (n_samples,)
            Strings, booleans or integers.
        """
        kernel, (labels, missing) = self._checked_kernel(), as_table("y", single_outcome(y))
        points = read_for_fit(self, X, len(labels))
        self._points = np.array(columns_seen_by(self).filled(points), order="C")
        if missing.any():
            raise ValueError(f"y contains NaN or a missing label, first in row {missing.argmax()}.")
        self.classes_ = distinct("y", labels)
        self._codes, self.n_classes_ = (
            encode("y", labels, missing, self.classes_),
            len(self.classes_),
        )
        if self.n_classes_ < 2:
            raise ValueError(
                f"y has only one class, {self.classes_.tolist()}, and needs two or more."
            )
        self._n_neighbors = None if len(points) <= _LARGEST_DENSE else _DEFAULT_NEIGHBORS
        if self.n_neighbors is not None:
            wanted = parameters.count("n_neighbors", self.n_neighbors, " or None")
            self._n_neighbors = wanted if wanted < len(points) - 1 else None
        self._key, n_processes = (
            key_from(self.random_state),
            self.n_classes_ if self.n_classes_ > 2 else 1,
        )
        tasks = (partial(self._fit_process, self._process(kernel, k)) for k in range(n_processes))
        workers = Workers(parameters.jobs(self.n_jobs, self.verbose)[0])
        fits, krigings = map(list, zip(*workers.map(tasks, n_processes, "Classes")))
        self._store(fits, krigings)
        self._notes = self._troubles(fits, krigings)
        for trouble in self._notes:
            warn(trouble, ConvergenceWarning)
        return self

    def _each(self, method: Any, X: Any, *more: Any) -> list[Any]:
        """A method of `Kriging` at the rows of X, for each process."""
        check_is_fitted(self)
        columns = columns_seen_by(self)
        points = columns.filled(FeatureReader(self, columns).read(X))
        with numerics():
            return [method(Kriging(**stored), points, *more) for stored in self._krigings]

    def predict_log_proba(self, X: ArrayLike) -> Array:
        """The logarithm of `predict_proba`."""
        found = self._each(Kriging.log_proba, X)
        if len(found) == 1:
            return found[0]
        return log_softmax(np.column_stack([one[:, 1] for one in found]), axis=1)

    def predict_proba(self, X: ArrayLike) -> Array:
        """The probability of each class given the outcomes of the fit: (n_samples, n_classes).

        It is a mean over draws, whose error is at most about 0.005 for up to 2,000 points. For
        three or more classes, those against the rest are scaled to sum to 1.
        """
        return np.exp(self.predict_log_proba(X))

    def predict(self, X: ArrayLike) -> Array:
        """The likeliest class."""
        best = self.predict_log_proba(X).argmax(axis=1)
        return self.classes_[best]

    def latent_mean_and_variance(self, X: ArrayLike) -> tuple[Array, Array]:
        """Of the process, given the outcomes. Three or more classes have a column each."""
        found = np.stack(self._each(Kriging.moments, X), axis=-1)
        mean, variance = found[..., 0] if self.n_classes_ == 2 else found
        return mean, variance

    def sample_latent(self, X: ArrayLike, n_samples: int = 1, random_state: Seed = None) -> Array:
        """Joint draws of the process at the rows of `X`, given the outcomes of the fit.

        The shape is (n_samples, len(X)), with a last axis for three or more classes.
        """
        rng = np.random.default_rng(key_from(random_state))
        found = self._each(Kriging.sample, X, parameters.count("n_samples", n_samples), rng)
        return found[0] if len(found) == 1 else np.stack(found, axis=-1)

    def log_marginal_likelihood(
        self, theta: ArrayLike | None = None, eval_gradient: bool = False, clone_kernel: bool = True
    ) -> Any:
        """The exact log marginal likelihood of the fit's outcomes, by simulation.

        Parameters
        ----------
        theta : array-like, optional
            The logs of the kernel's parameters; by default the fitted ones. Three or more classes
            may share them, or each have their own, one after another.
        eval_gradient : bool, default=False
            Whether to return its gradient in `theta` too.
        clone_kernel : bool, default=True
            It has no effect: `kernel_` is never changed.
        """
        check_is_fitted(self)
        if theta is None and not eval_gradient:
            return self.log_marginal_likelihood_value_
        theta = self.params_ if theta is None else arrays.numbers("theta", theta)
        kernels = [stored["kernel"] for stored in self._krigings]
        size, n = kernels[0].n_dims, len(kernels)
        if theta.shape not in ((size,), (n * size,)):
            raise ValueError(f"theta must have {size} entries, for all classes or for each.")
        values, gradients = [], []
        for k, own in enumerate(np.resize(theta, (n, size))):
            process, exact = self._process(kernels[k], k), self._exact()
            if not (found := exact(process.problem(own))).reliable:
                warn(UNRELIABLE_WHOLE, ConvergenceWarning)
            values.append(found.value)
            gradients.append(
                process.exact_gradient(own, exact) / n if eval_gradient and size else own
            )
        gradient = np.sum(gradients, axis=0) if len(theta) == size else np.concatenate(gradients)
        return (float(np.mean(values)), gradient) if eval_gradient else float(np.mean(values))

    def summary(self, level: float = 0.95) -> Summary:
        """The logs of the kernel's parameters, with standard errors and confidence intervals."""
        check_is_fitted(self)
        title = (
            f"GaussianProcessProbit: {len(self._points)} points, log marginal likelihood "
            f"{self.log_likelihood_:.3f} +/- {self.log_likelihood_error_:.3f}"
            + ("" if self.converged_ else " (NOT CONVERGED)")
        )
        notes = [f"The kernel is {self.kernel_ if self.n_classes_ == 2 else self.kernel_.kernels}."]
        if self._n_neighbors:
            notes.append(f"It is Vecchia's approximation, with {self._n_neighbors} neighbours.")
        names, errors = list(self.param_names_), self.std_errors_.copy()
        return Summary(
            title, names, self.params_.copy(), errors, level, notes=(*notes, *self._notes)
        )
