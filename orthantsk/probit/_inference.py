"""What a paper reports of a fit: its table, intervals and tests."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from orthantsk._input import arrays
from orthantsk._typing import Array
from orthantsk.probit._base import BaseProbit
from orthantsk.probit.summary import ChiSquareTest, Summary, critical_value

_CORRELATIONS = ("correlation", "loadings", "ar_coef")
_SINGULAR = 1e-10  # the least eigenvalue of the restrictions' correlation


class WithInference(BaseProbit):
    def _check_estimated(self) -> None:
        check_is_fitted(self)
        if not hasattr(self, "params_"):
            raise ValueError("A model made by from_params has no standard errors; fit one.")

    def conf_int(self, level: float = 0.95) -> Array:
        """Confidence intervals, of shape (n_params, 2), in the order of `param_names_`.

        They are symmetric but for correlations, loadings and variances, which stay in their range.
        """
        self._check_estimated()
        sides, errors = critical_value(level) * np.array([-1, 1]), self.std_errors_
        found = self.params_[:, None] + sides * errors[:, None]
        for k, (part, place) in enumerate(self._entries, len(found) - len(self._entries)):
            value, error = self.params_[k], errors[k]
            if part in _CORRELATIONS:  # by Fisher's transformation
                value = np.clip(value, -1 + 1e-15, 1 - 1e-15)
                found[k] = np.tanh(np.arctanh(value) + sides * error / (1 - value**2))
            elif place[0] == place[1]:
                # A variance's error grows with it, yet is not 0 at 0: take a shifted logarithm.
                shifted = value + 2 * error
                if 0 < error < np.inf:
                    found[k] = value + shifted * np.expm1(sides * error / shifted)
                found[k] = np.maximum(found[k], 0)
        return found

    def summary(self, level: float = 0.95) -> Summary:
        """The table of estimates, with standard errors and confidence intervals at this level."""
        lower, upper = self.conf_int(level).T
        title = (
            f"{type(self).__name__}: {self.n_units_:g} units, log-likelihood "
            f"{self.log_likelihood_:.4f}, standard errors by {self.cov_type_}"
            + ("" if self.converged_ else " (NOT CONVERGED)")
        )
        criteria = (name for name in ("aic_", "bic_") if hasattr(self, name))
        fit = ", ".join(f"{name[:3].upper()} {getattr(self, name):.2f}" for name in criteria)
        return Summary(
            title=title,
            names=list(self.param_names_),
            estimate=self.params_.copy(),
            std_error=self.std_errors_.copy(),
            level=level,
            lower=lower,
            upper=upper,
            notes=(f"{fit}.", *self._notes),
        )

    def _named(self, name: Any) -> Array:
        """The rows that pick one parameter or, for the name of a column, all its coefficients."""
        names = np.array(self.param_names_, dtype=str)
        chosen = names == name
        chosen = chosen if chosen.any() else np.char.startswith(names, f"{name}[")
        if not chosen.any():
            raise ValueError(f"{name!r} is not a parameter; those are {self.param_names_}.")
        return np.eye(len(names))[chosen]

    def _restrictions(self, given: Any) -> Array:
        given = [given] if isinstance(given, str | Mapping) else list(given)
        if not all(isinstance(one, str | Mapping) for one in given):
            return np.atleast_2d(arrays.vector("restrictions", given, len(self.params_)))
        if not given:
            raise ValueError("restrictions is empty; name at least one parameter.")
        rows = []
        for one in given:
            terms = {one: 1} if isinstance(one, str) else one
            weights = arrays.numbers("restrictions", list(terms.values()))
            picks = [self._named(name) for name in terms]
            if len({pick.shape for pick in picks}) != 1:
                raise ValueError(f"The names in {one!r} must stand for equally many parameters.")
            rows.append(np.tensordot(weights, picks, 1))
        return np.vstack(rows)

    def wald_test(
        self, restrictions: str | Mapping[str, float] | Sequence | ArrayLike, value: ArrayLike = 0.0
    ) -> ChiSquareTest:
        """Test jointly that some linear combinations of the parameters equal `value`.

        Parameters
        ----------
        restrictions : str, dict, a list of those, or an array of shape (k, n_params)
            A name from `param_names_`; ``"age"`` also stands for every ``"age[...]"``. A dict
            weighs names, as ``{"age[a]": 1, "age[b]": -1}`` does to test that two are equal.
        value : float or array-like of shape (k,), default=0
        """
        self._check_estimated()
        matrix = self._restrictions(restrictions)
        if (unknown := matrix.any(axis=0) & np.isinf(self.std_errors_)).any():
            name = self.param_names_[unknown.argmax()]
            raise ValueError(
                f"{name} has no standard error, so it cannot be tested; see summary()."
            )
        cov = matrix @ self.params_covariance_ @ matrix.T
        unit = np.sqrt(np.maximum(np.diag(cov), 1e-300))
        corr = cov / unit / unit[:, None]
        if np.linalg.eigvalsh(corr)[0] < _SINGULAR:
            raise ValueError(
                "The restrictions are redundant, or there are more of them than clusters."
            )
        gap = (matrix @ self.params_ - arrays.vector("value", value, len(matrix))) / unit
        return ChiSquareTest(statistic=float(gap @ np.linalg.solve(corr, gap)), df=len(matrix))

    def lr_test(self, other: WithInference) -> ChiSquareTest:
        """The likelihood-ratio test between this and a nested model, fitted to the same outcomes.

        Where the smaller model has a variance of zero, the p-value is too large, by about half.
        """
        if type(other) is not type(self):
            raise ValueError(f"other must be a fitted {type(self).__name__}; got {other!r}.")
        for model in (self, other):
            model._check_estimated()
            if model._penalised or model.cov_type_ in ("cluster", "survey"):
                raise ValueError(
                    "A likelihood ratio is not chi-square under a penalty, clusters or survey "
                    "weights. Use wald_test."
                )
        sums = self._checksum, other._checksum
        if None not in sums and not np.isclose(*sums, rtol=1e-10, atol=0):
            raise ValueError("The two models were fitted to different outcomes or weights.")
        small, large = sorted((self, other), key=lambda model: len(model.params_))
        gain = large.log_likelihood_ - small.log_likelihood_
        df = len(large.params_) - len(small.params_)
        noise = 0.01 + 4 * np.hypot(large.log_likelihood_error_, small.log_likelihood_error_)
        if not df or gain < -noise:
            raise ValueError(
                "The models are not nested, or one has not converged: neither has both more "
                "parameters and a higher likelihood. Compare aic_ or bic_."
            )
        return ChiSquareTest(statistic=2 * max(gain, 0.0), df=df)
