"""The records that estimators return."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from orthantsk._storage import Stored, format_of, stamped, with_sparse, without_sparse
from orthantsk._typing import Array

__all__ = ["Estimate", "Expectation", "ExpectedMax", "Gradient"]

_FIELDS = ("mean", "cov", "lower", "upper")  # the derivatives that a `Gradient` has as fields


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Estimate(Stored):
    """A probability with its error.

    For a batch or a list of problems the fields are arrays, and indexing gives one problem's
    estimate. `estimate_argmax`, `estimate_count` and `estimate_cumulative` add a last axis. The
    fields from `ess` on are None for those, for a batch and for a deterministic answer.

    Attributes
    ----------
    log_prob, prob : float
        From `estimate_censored` they include a density, so `log_prob` may be positive.
    std_error : float
        The standard error of `log_prob`, which is the relative error of `prob`.
    reliable : bool
        False if the run shows signs that `std_error` is too small, or missed its `rtol`.
    method : str
        How it was reached. "trivial", "small", "factors", "chain", "faces" and "range" are exact,
        and "ep" is an approximation. "union", "sequential", "largest", "strata" and "draws" are
        simulations. With independent blocks it is the method of the one with the largest error.
        None in a result stored before release 0.3.
    reason : str
        Why that method was taken, in words. It is None where `method` is.
    repeats : ndarray of shape (n_repeats,)
        The log probability from each repeat.
    n_points : int
        Particles used over all repeats. It is 0 for EP, and for a quadrature, whose `std_error` is
        a bound.
    effective_size : float
        Their effective number, at the end or at the worst resampling.
    tilt : {"ep", "minimax", "none", "union"}
        The proposal that was used. "union" draws outside the box, as suits P near 1.
    log_upper_bound : float
        A bound on the true log probability: Botev's under minimax tilting, and that of the nearest
        limit alone near P = 1. Otherwise, and for a complement, it is infinite.
    ess : ndarray of shape (n_repeats, n_steps)
        The effective sample size after each step, as a fraction of the particles. Until a run first
        resamples, it is that of the first 1,024.
    resampling_steps : tuple of ndarray
        For each repeat, the columns of `ess` at which it resampled.
    acceptance_rates, n_moves : tuple of ndarray
        For each of those resamplings, the share of moves accepted and their number.

    References
    ----------
    J. Ridgway (2016). Computation of Gaussian orthant probabilities in high dimension.

    Z. Botev (2017). The normal law under linear restrictions: simulation and estimation via
    minimax tilting.

    Examples
    --------
    >>> from orthantsk import SMCEstimator
    >>> result = SMCEstimator().estimate([[1, 0.5], [0.5, 1]], lower=0)
    >>> round(result.prob, 10), result.reliable
    (0.3333333333, True)
    """

    log_prob: Any
    std_error: Any
    reliable: Any
    repeats: Array
    n_points: Any
    effective_size: Any
    tilt: Any
    log_upper_bound: Any
    ess: Any = None
    resampling_steps: Any = None
    acceptance_rates: Any = None
    n_moves: Any = None
    method: Any = None
    reason: Any = None
    # Not a field: whether `log_prob` includes a log density, and so may be positive.
    _is_density = False

    def _migrate(self, state: dict[str, Any], found: int) -> None:
        if found < 8:
            state.update(method=None, reason=None)

    @property
    def prob(self) -> Any:
        """The probability. It underflows to 0 below 1e-308, where `log_prob` is still right."""
        with np.errstate(over="ignore"):  # a density may overflow
            return _plain(np.exp(self.log_prob))

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """A confidence interval for `log_prob`, from Student's t over the repeats."""
        if not 0 < level < 1:
            raise ValueError(f"level must be between 0 and 1, such as 0.95; got {level!r}.")
        n_repeats = self.repeats.shape[-1]
        df = n_repeats - 1 if n_repeats > 1 else np.maximum(self.effective_size - 1, 1)
        half = stdtrit(np.minimum(df, 1e9), (1 + level) / 2) * self.std_error
        centre = np.where(np.isinf(half), 0, self.log_prob)
        ceiling = np.where(self._is_density, np.inf, 0)
        return _plain(centre - half), _plain(np.minimum(centre + half, ceiling))

    def __getitem__(self, index: Any) -> Estimate:
        if not np.ndim(self.log_prob):
            raise TypeError("This Estimate is of a single problem, so it cannot be indexed.")
        part = object.__new__(type(self))
        vars(part).update({k: v if v is None else _plain(v[index]) for k, v in vars(self).items()})
        return part

    def __len__(self) -> int:
        return len(self.log_prob)

    def __bool__(self) -> bool:
        return True

    def __repr__(self) -> str:
        if np.ndim(self.log_prob):
            return (
                f"Estimate(shape={self.log_prob.shape}, max_std_error={self.std_error.max():.2g}, "
                f"n_unreliable={np.count_nonzero(~self.reliable)})"
            )
        return (
            f"Estimate(log_prob={self.log_prob:.8g}, prob={self.prob:.6g}, "
            f"std_error={self.std_error:.2g}, reliable={self.reliable})"
        )


def _plain(value: Any) -> Any:
    """A Python scalar in place of a NumPy one."""
    return value.item() if isinstance(value, np.generic | np.ndarray) and not value.ndim else value


@dataclass(frozen=True, eq=False, kw_only=True)
class Gradient(Stored):
    """A log probability and its derivatives, with the leading axes of the batch.

    Attributes
    ----------
    log_prob, std_error : float
    reliable : bool
        False if `log_prob` is unreliable, as in `Estimate`, or if the error of some derivative is
        over a quarter of the largest derivative of its kind, in standard deviations.
    derivatives, std_errors : dict
        The derivatives that were asked for, and their standard errors, by the names of the
        problem's arguments. Each has the batch's axes, then those of its argument.
    mean, lower, upper : ndarray of shape (..., d)
        Zero at an infinite limit. These and the fields below are None if `wrt` left them out.
    cov : ndarray of shape (..., d, d)
        Symmetric: a symmetric change ``E`` in the covariance changes `log_prob` by
        ``(cov * E).sum()``.
    mean_std_error, cov_std_error, lower_std_error, upper_std_error : ndarray
        The standard error of each derivative. None in a result stored by release 0.1.0.

    References
    ----------
    R. Plackett (1954). A reduction formula for normal multivariate integrals.

    Examples
    --------
    >>> from orthantsk import SMCEstimator
    >>> SMCEstimator().gradient([[1.0]], upper=0).upper.round(4)
    array([0.7979])
    """

    log_prob: Any
    std_error: Any
    reliable: Any
    mean: Any = None
    cov: Any = None
    lower: Any = None
    upper: Any = None
    mean_std_error: Any = None
    cov_std_error: Any = None
    lower_std_error: Any = None
    upper_std_error: Any = None
    derivatives: dict[str, Any] = field(default_factory=dict, repr=False)
    std_errors: dict[str, Any] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        _name_the_fields(vars(self))

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        for table in ("derivatives", "std_errors"):
            state[table] = {name: without_sparse(x) for name, x in state[table].items()}
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for table in (self.derivatives, self.std_errors):
            table.update({name: with_sparse(x) for name, x in table.items()})

    def _migrate(self, state: dict[str, Any], found: int) -> None:
        if found < 2:
            for name in _FIELDS:
                state.setdefault(f"{name}_std_error", None)
        if found < 9:
            state.update(derivatives={}, std_errors={})
            _name_the_fields(state)


def _name_the_fields(state: dict[str, Any]) -> None:
    """Enter in a gradient's two dicts those derivatives that are also its fields."""
    present = [name for name in _FIELDS if state[name] is not None]
    state["derivatives"] = state["derivatives"] | {name: state[name] for name in present}
    errors = {name: state[f"{name}_std_error"] for name in present}
    state["std_errors"] = state["std_errors"] | errors


@dataclass(frozen=True, eq=False, kw_only=True)
class ExpectedMax(Stored):
    """The mean of the largest coordinate, with the leading axes of the batch.

    Attributes
    ----------
    value, std_error : float
        The error is in the units of the value.
    reliable : bool
        False if the value or a derivative may be further off than its error says.
    derivatives, std_errors : dict
        The derivatives that `wrt` asked for, and their errors, as in `Gradient`.

    References
    ----------
    C. Chevalier and D. Ginsbourger (2013). Fast computation of the multi-points expected
    improvement with applications in batch selection.

    Examples
    --------
    >>> from orthantsk import AutoEstimator
    >>> found = AutoEstimator().estimate_max([[1, 0], [0, 1]], wrt="mean")
    >>> round(found.value, 8), found.derivatives["mean"]
    (0.56418958, array([0.5, 0.5]))
    """

    value: Any
    std_error: Any
    reliable: Any
    derivatives: dict[str, Any] = field(default_factory=dict, repr=False)
    std_errors: dict[str, Any] = field(default_factory=dict, repr=False)


class Expectation(NamedTuple):
    """A Monte Carlo mean and its standard error, which have the same shape.

    Attributes
    ----------
    value, std_error : float or ndarray

    References
    ----------
    J. Ridgway (2016). Computation of Gaussian orthant probabilities in high dimension.

    Examples
    --------
    >>> from orthantsk import TruncatedMVTSampler
    >>> sampler = TruncatedMVTSampler(random_state=0).fit([[1.0]], lower=0)
    >>> value, std_error = sampler.expect(lambda x: x[:, 0] ** 2)
    >>> abs(value - 1) < 4 * std_error
    True
    """

    value: Any
    std_error: Any

    def __getstate__(self) -> dict[str, Any]:
        return stamped({})

    def __setstate__(self, state: dict[str, Any]) -> None:
        format_of(self, state)
