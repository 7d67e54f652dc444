"""Joint and conditional probabilities of several binary or ordered outcomes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import softmax

from orthantsk._typing import Array
from orthantsk.probit._data.features import FeatureReader
from orthantsk.probit._data.levels import Levels
from orthantsk.probit._report.predictor import Predictor


@dataclass(frozen=True)
class PatternPredictor:
    """A pattern has a label for each outcome, or a missing value if that may be anything."""

    levels: Levels
    reader: FeatureReader
    predictor: Predictor

    def _read(self, X: Any, **given: Any) -> tuple[Array, list[Array]]:
        """The columns, and each pattern's codes for every row."""
        codes = [self.levels.codes(name, pattern) for name, pattern in given.items()]
        X = self.reader.read(X, None if X is not None else max(map(len, codes)))
        if any(len(one) not in (1, len(X)) for one in codes):
            raise ValueError(f"Pass one pattern, or one for each of {len(X)} rows of X.")
        return X, [np.broadcast_to(one, (len(X), one.shape[1])) for one in codes]

    def _log_pattern(self, X: Array, codes: Array) -> Array:
        return self.predictor.log_proba(self.levels.sample(X, codes, self.reader.columns))

    def _log_given(self, X: Array, known: Array) -> Array:
        found = self._log_pattern(X, known)
        if (found == -np.inf).any():
            raise ValueError("given has probability 0, so nothing can be conditioned on it.")
        return found

    def pattern_proba(self, X: Any, pattern: Any, given: Any) -> Array:
        """For each row of X, conditional on the pattern `given` unless that is None."""
        if given is None:
            X, (codes,) = self._read(X, pattern=pattern)
            return np.exp(self._log_pattern(X, codes))
        X, (codes, known) = self._read(X, pattern=pattern, given=given)
        log_given = self._log_given(X, known)
        log_both = self._log_pattern(X, np.where(known < 0, codes, known))
        compatible = ((codes == known) | (codes < 0) | (known < 0)).all(axis=1)
        return compatible * np.exp(np.minimum(log_both - log_given, 0))

    def conditionals(self, X: Any, given: Any) -> list[Array]:
        """Each outcome's probabilities (n, levels), given a pattern."""
        X, (known,) = self._read(X, given=given)
        self._log_given(X, known)
        found = []
        for j, classes in enumerate(self.levels.levels):
            proba, rows = 1.0 * (known[:, j, None] == range(len(classes))), known[:, j] < 0
            if rows.any():
                is_own = np.arange(known.shape[1]) == j
                patterns = (np.where(is_own, level, known[rows]) for level in range(len(classes)))
                proba[rows] = softmax([self._log_pattern(X[rows], x) for x in patterns], axis=0).T
            found.append(proba)
        return found
