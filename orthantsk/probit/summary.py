"""What a fitted probit model reports: tables of estimates, and tests."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtrc, ndtr

from orthantsk._storage import Stored
from orthantsk._tables import as_html, as_text
from orthantsk._typing import Array
from orthantsk.probit._report.inference import critical_value

__all__ = ["ChiSquareTest", "Summary"]

_UNAVAILABLE = "n/a: the data do not determine this standard error."


@dataclass(frozen=True, repr=False, eq=False)
class Summary(Stored):
    """Estimates with standard errors. It prints as a table, and shows as one in a notebook.

    Attributes
    ----------
    title : str
    names : list of str
    estimate, std_error, z, p_value : ndarray
        A standard error that is unavailable is infinite, and prints as n/a.
    level : float
    lower, upper : ndarray
        The ends of the confidence intervals at that level.
    notes : tuple of str
        What the coefficients are about, and any trouble in the fit.

    References
    ----------
    K. Train (2009). Discrete Choice Methods with Simulation.

    Examples
    --------
    >>> from orthantsk import ThurstonianRanking
    >>> ThurstonianRanking().fit(None, [["a", "b"], ["a", "b"], ["b", "a"]]).summary().names
    ['intercept[b]']
    """

    title: str
    names: list[str]
    estimate: Array
    std_error: Array
    level: float = 0.95
    lower: Any = None
    upper: Any = None
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        reach = critical_value(self.level) * np.asarray(self.std_error)
        if self.lower is None:
            vars(self).update(lower=self.estimate - reach, upper=self.estimate + reach)

    def _migrate(self, state: dict[str, Any], found: int) -> None:
        if found < 4:
            state.update(vars(Summary(**state)))

    @property
    def z(self) -> Array:
        return self.estimate / np.maximum(self.std_error, 1e-300)

    @property
    def p_value(self) -> Array:
        return 2 * ndtr(-np.abs(self.z))

    def to_frame(self, intervals: bool = False) -> Any:
        """The table as a pandas DataFrame; with `intervals`, it has `lower` and `upper` too."""
        import pandas as pd

        names = ["estimate", "std_error", "z", "p_value", *["lower", "upper"] * intervals]
        return pd.DataFrame({name: getattr(self, name) for name in names}, index=self.names)

    def _cells(self) -> list[list[str]]:
        """The heading, and a row for each name."""
        ends = [f"{(1 + side * self.level) / 2:.5g}" for side in (-1, 1)]
        rows = [["", "estimate", "std_error", "z", "p_value", f"[{ends[0]}", f"{ends[1]}]"]]
        columns = self.std_error, self.z, self.p_value, self.lower, self.upper
        for name, estimate, *values in zip(self.names, self.estimate, *columns):
            cells = list(map(format, values, (".4g", ".2f", ".4f", ".4g", ".4g")))
            rows.append([name, f"{estimate:.5g}", *(cells if values[0] < np.inf else ["n/a"] * 5)])
        return rows

    def _footer(self) -> list[str]:
        return [*self.notes, *[_UNAVAILABLE] * bool(np.isinf(self.std_error).any())]

    def __repr__(self) -> str:
        return as_text(self.title, self._cells(), self._footer())

    def to_html(self) -> str:
        """The table as HTML."""
        return as_html(self.title, self._cells(), self._footer())

    def _repr_html_(self) -> str:
        return self.to_html()


@dataclass(frozen=True, repr=False)
class ChiSquareTest(Stored):
    """The result of a probit model's `wald_test` or `lr_test`.

    Attributes
    ----------
    statistic : float
    df : int
        The number of restrictions.
    p_value : float

    References
    ----------
    R. Engle (1984). Wald, likelihood ratio, and Lagrange multiplier tests in econometrics.

    Examples
    --------
    >>> from orthantsk import MultivariateProbit
    >>> MultivariateProbit().fit(None, [0] * 40 + [1] * 60).wald_test("intercept")
    ChiSquareTest(statistic=3.992, df=1, p_value=0.04572)
    """

    statistic: float
    df: int

    @property
    def p_value(self) -> float:
        return float(chdtrc(self.df, self.statistic))

    def __repr__(self) -> str:
        fields = f"statistic={self.statistic:.4g}, df={self.df}, p_value={self.p_value:.4g}"
        return f"ChiSquareTest({fields})"
