"""Joint and conditional probabilities of several binary or ordered outcomes."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import softmax

from orthantsk._typing import Array
from orthantsk.probit._data.events import level_events
from orthantsk.probit._levels import BaseLevels


class WithPatterns(BaseLevels):
    def _patterns(self, X: Any, **given: Any) -> tuple[Array, list[Array]]:
        """The columns, and each pattern's codes for every row."""
        codes = [self._codes(name, pattern) for name, pattern in given.items()]
        X = self._read(X, None if X is not None else max(map(len, codes)))
        if any(len(one) not in (1, len(X)) for one in codes):
            raise ValueError(f"Pass one pattern, or one for each of {len(X)} rows of X.")
        return X, [np.broadcast_to(one, (len(X), one.shape[1])) for one in codes]

    def _log_pattern(self, X: Array, codes: Array) -> Array:
        return self._predictor().log_proba(self._sample(X, level_events(codes, self._edges())))

    def _log_given(self, X: Array, known: Array) -> Array:
        found = self._log_pattern(X, known)
        if (found == -np.inf).any():
            raise ValueError("given has probability 0, so nothing can be conditioned on it.")
        return found

    def pattern_proba(
        self, X: ArrayLike | None, pattern: ArrayLike, given: ArrayLike | None = None
    ) -> Array:
        """The joint probability of a pattern of outcomes, for each row of `X`.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        pattern : array-like of shape (n_outcomes,) or (n_samples, n_outcomes)
            Labels, with None or NaN for an outcome that may be anything. A Series or a table is
            matched to the outcomes by name.
        given : array-like, optional
            A pattern of the same kind to condition on.

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        if given is None:
            X, (codes,) = self._patterns(X, pattern=pattern)
            return np.exp(self._log_pattern(X, codes))
        X, (codes, known) = self._patterns(X, pattern=pattern, given=given)
        log_given = self._log_given(X, known)
        log_both = self._log_pattern(X, np.where(known < 0, codes, known))
        compatible = ((codes == known) | (codes < 0) | (known < 0)).all(axis=1)
        return compatible * np.exp(np.minimum(log_both - log_given, 0))

    def _conditionals(self, X: Any, given: Any) -> list[Array]:
        """Each outcome's probabilities (n, levels), given a pattern."""
        X, (known,) = self._patterns(X, given=given)
        self._log_given(X, known)
        found = []
        for j, classes in enumerate(self._levels):
            proba, rows = 1.0 * (known[:, j, None] == range(len(classes))), known[:, j] < 0
            if rows.any():
                is_it = np.arange(known.shape[1]) == j
                patterns = (np.where(is_it, level, known[rows]) for level in range(len(classes)))
                proba[rows] = softmax([self._log_pattern(X[rows], x) for x in patterns], axis=0).T
            found.append(proba)
        return found
