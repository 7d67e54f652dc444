"""Adjusted p-values and simultaneous intervals for many contrasts at once."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning

from orthantsk._engine.model.constraints import CANCELLED
from orthantsk._engine.model.laws.build import law_for
from orthantsk._engine.model.statistics import Statistics, contrast_variances
from orthantsk._engine.results.answers import Verdict
from orthantsk._engine.settings import Settings
from orthantsk._engine.tasks.questions import p_values
from orthantsk._input import arrays, parameters
from orthantsk._input.contrasts import read_contrasts, read_estimates, used_part
from orthantsk._input.labels import aligned
from orthantsk._input.laws import scale_law
from orthantsk._runtime.caller import warn
from orthantsk._runtime.workers import Workers, numerics
from orthantsk._storage import Stored, with_sparse, without_sparse
from orthantsk._tables import as_html, as_text
from orthantsk._typing import Array
from orthantsk.estimators._report import warn_of_entries
from orthantsk.estimators.auto import AutoEstimator

__all__ = ["SimultaneousTest", "simultaneous_test"]

_ALTERNATIVES = "two-sided", "greater", "less"
_MOST_PRINTED = 200  # rows


def _as_evidence(statistics: Array, alternative: str) -> Array:
    """Larger values speak against the hypothesis."""
    if alternative == "two-sided":
        return np.abs(statistics)
    return statistics if alternative == "greater" else -statistics


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class SimultaneousTest(Stored):
    """The result of `simultaneous_test`. It prints as a table, and shows as one in a notebook.

    Attributes
    ----------
    names : list of str
    estimates, std_errors : ndarray of shape (m,)
        Of the contrasts.
    null_values : ndarray of shape (m,)
        What each contrast equals under its hypothesis.
    statistics : ndarray of shape (m,)
        The t or z statistics.
    pvalues : ndarray of shape (m,)
        Adjusted, so that rejecting those under alpha errs at all with at most that probability.
    pvalue_errors : ndarray of shape (m,)
        Their numerical errors: standard errors of a simulation, or bounds of a quadrature.
    reliable : bool
        False if some of those errors may be too small, or missed `rtol`.
    method : str
        As in `Estimate`, for the p-value with the largest relative error.
    df : float or None
    alternative : str
    step_down : bool

    References
    ----------
    T. Hothorn, F. Bretz and P. Westfall (2008). Simultaneous inference in general parametric
    models.

    Examples
    --------
    >>> from orthantsk import simultaneous_test
    >>> test = simultaneous_test([0.0, 1.0, 4.0], "dunnett", cov=0.5, df=12)
    >>> test.names, test.conf_int().round(2)
    (['1 - 0', '2 - 0'], array([[-1.5,  3.5],
           [ 1.5,  6.5]]))
    """

    names: list[str]
    estimates: Array
    std_errors: Array
    null_values: Array
    pvalues: Array
    pvalue_errors: Array
    reliable: bool
    method: str
    df: float | None
    alternative: str
    step_down: bool

    @property
    def statistics(self) -> Array:
        return (self.estimates - self.null_values) / self.std_errors

    def critical_value(self, level: float = 0.95) -> float:
        """The number of standard errors that the intervals at this level reach."""
        level = parameters.number("level", level, 1e-9, 1 - 1e-15, "between 0 and 1, such as 0.95")
        kept = vars(self)["_kept"]
        if level in kept["critical_values"]:
            return kept["critical_values"][level]
        statistics = _statistics(
            with_sparse(kept["contrasts"]), kept["cov"], self.df, self.alternative
        )
        with numerics():
            settings = Settings(**kept["settings"])
            found, reliable = p_values.critical_value(
                statistics, 1 - level, settings, kept["key"], Workers()
            )
        if not reliable:
            message = "The critical value is unreliable. Increase n_particles, or raise rtol."
            warn(message, ConvergenceWarning)
        # It has its own numerical error, which must not set an interval against its p-value.
        evidence = _as_evidence(self.statistics, self.alternative)
        rejected, margin = kept["single_step"] <= 1 - level, 1e-11 * (1 + np.abs(evidence))
        found = max(found, (evidence + margin)[~rejected].max(initial=-np.inf))
        found = min(found, (evidence - margin)[rejected].min(initial=np.inf))
        return kept["critical_values"].setdefault(level, float(found))

    def conf_int(self, level: float = 0.95) -> Array:
        """Intervals (m, 2) that hold all the true contrasts at once, with probability `level`.

        One excludes its null value just when the single-step p-value is at most ``1 - level``. A
        step-down test has the same intervals, and may reject more.
        """
        reach = self.critical_value(level) * self.std_errors
        lower = np.where(self.alternative == "less", -np.inf, self.estimates - reach)
        upper = np.where(self.alternative == "greater", np.inf, self.estimates + reach)
        return np.column_stack([lower, upper])

    def to_frame(self, level: float = 0.95) -> Any:
        """The table as a pandas DataFrame, with the intervals at this level."""
        import pandas as pd

        names = "estimate", "std_error", "statistic", "p_value", "lower", "upper"
        return pd.DataFrame(dict(zip(names, self._columns(level))), index=self.names)

    def _columns(self, level: float) -> list[Array]:
        return [
            self.estimates,
            self.std_errors,
            self.statistics,
            self.pvalues,
            *self.conf_int(level).T,
        ]

    def _table(self) -> tuple[str, list[list[str]], list[str]]:
        """Its title, its cells and the notes below it."""
        kind = "Step-down" if self.step_down else "Single-step"
        title = f"{kind} simultaneous tests, {self.alternative}"
        title += "" if self.df is None else f", on {self.df:g} degrees of freedom"
        cells = [
            ["", "estimate", "std_error", "t" if self.df else "z", "p_value", "lower", "upper"]
        ]
        for name, *row in zip(self.names[:_MOST_PRINTED], *self._columns(0.95)):
            cells.append([name, *map(format, row, (".5g", ".4g", ".2f", ".3g", ".4g", ".4g"))])
        notes = ["The p-values are adjusted, and the 95% intervals hold all at once."]
        if self.step_down:
            notes.append("The intervals are single-step, so one may include a rejected value.")
        if len(self.names) > _MOST_PRINTED:
            notes.append(f"{len(self.names) - _MOST_PRINTED} more rows are in to_frame().")
        return title, cells, notes + ["Some p-values are unreliable."] * (not self.reliable)

    def __repr__(self) -> str:
        return as_text(*self._table())

    def _repr_html_(self) -> str:
        return as_html(*self._table())


def _statistics(
    contrasts: sparse.csr_array, cov: Array, df: float | None, alternative: str
) -> Statistics:
    law, two_sided = law_for(df, None), alternative == "two-sided"
    return Statistics(contrasts=contrasts, cov=cov, law=law, two_sided=two_sided)


def _std_errors(contrasts: sparse.csr_array, cov: Array, names: list[str]) -> Array:
    variances = contrast_variances(contrasts, cov)
    is_constant = ~(variances > 100 * CANCELLED * (abs(contrasts) @ np.sqrt(np.diag(cov))) ** 2)
    if is_constant.any():
        raise ValueError(
            f"The contrast {names[is_constant.argmax()]!r} has no variance under cov, so it cannot "
            "be tested. Leave it out."
        )
    return np.sqrt(variances)


def simultaneous_test(
    fit: Any,
    contrasts: Any = None,
    *,
    cov: Any = None,
    df: float | None = None,
    alternative: str = "two-sided",
    step_down: bool = False,
    value: ArrayLike = 0.0,
    term: str | None = None,
    control: Any = None,
    **options: Any,
) -> SimultaneousTest:
    """Test many linear hypotheses at once, with p-values that allow for their correlations.

    Each p-value is the chance that the largest statistic is as extreme as this one, and keeps its
    relative accuracy when it is tiny. That is exact for a few contrasts, for Dunnett's, and for
    Tukey's with equal groups. Otherwise one simulation gives them all.

    Parameters
    ----------
    fit : array-like of shape (p,), fitted probit model or statsmodels result
        The estimates.
    contrasts : array-like of shape (m, p), table, "dunnett" or "tukey", optional
        A row for each hypothesis. A table's columns are matched to the estimates by name, and its
        index names the hypotheses. "dunnett" compares each group with a control, and "tukey"
        compares all pairs. The groups are the levels of `term`, or else all the estimates. By
        default each estimate is tested by itself.
    cov : float or array-like, optional
        The estimates' covariance matrix, or their variances. A vector of estimates needs it, and
        for a model it replaces the model's own.
    df : float, optional
        The degrees of freedom of the standard errors. By default they are the model's, if it uses t
        tests. Otherwise, and with ``df=np.inf``, the statistics are normal.
    alternative : {"two-sided", "greater", "less"}, default="two-sided"
    step_down : bool, default=False
        Leave out the larger statistics when each one is tested. That never rejects fewer.
    value : float or array-like of shape (m,), default=0
        What each contrast equals under its hypothesis.
    term : str, optional
        The factor whose levels are compared, as in ``"C(dose)"``. It is needed only if the model
        has several. A level that the model's coding leaves out is called "reference".
    control : label or int, optional
        The control group of "dunnett". By default it is the first.
    **options
        Parameters of `AutoEstimator`, such as `random_state`, and `rtol` for the p-values.

    Returns
    -------
    SimultaneousTest

    Examples
    --------
    >>> import orthantsk
    >>> test = orthantsk.simultaneous_test([24.1, 26.0, 31.5], "tukey", cov=2.0, df=27)
    >>> test.pvalues.round(4)
    array([0.614 , 0.0027, 0.0275])
    """
    parameters.choice("alternative", alternative, _ALTERNATIVES)
    step_down, estimator = parameters.flag("step_down", step_down), AutoEstimator(**options)
    settings, key, workers = (
        estimator._checked_settings(),
        estimator._new_key(),
        estimator._workers(),
    )
    if settings.smooth or settings.tilt is None:
        raise ValueError("simultaneous_test takes neither smooth=True nor tilt=None.")
    estimates = read_estimates(fit, cov)
    df = scale_law(estimates.df if df is None else df, None)
    chosen = read_contrasts(estimates, contrasts, term, control)
    matrix, cov = used_part(estimates, chosen)
    given = aligned("value", value, chosen.names, "the contrasts")
    null_values = arrays.single_vector("value", given, len(chosen.names))
    with numerics():
        values, std_errors = (
            chosen.matrix @ estimates.values,
            _std_errors(matrix, cov, chosen.names),
        )
        matrix = (sparse.diags_array(1 / std_errors) @ matrix).tocsr()
        statistics = _statistics(matrix, cov, df, alternative)
        evidence = _as_evidence((values - null_values) / std_errors, alternative)
        answers = single = p_values.single_step(statistics, evidence, settings, key, workers)
        if step_down:
            answers = p_values.step_down(statistics, evidence, single, settings, key, workers)
        warn_of_entries(answers, settings)
        pvalues, single_step = np.exp(answers.log_prob), np.exp(single.log_prob)
    result = SimultaneousTest(
        names=chosen.names,
        estimates=values,
        std_errors=std_errors,
        null_values=null_values,
        pvalues=pvalues,
        pvalue_errors=pvalues * answers.std_error,
        reliable=bool((answers.verdict == Verdict.SOUND).all()),
        method=answers.method[answers.std_error.argmax()],
        df=df,
        alternative=alternative,
        step_down=step_down,
    )
    # All that the intervals need, as plain data, since they are computed on request.
    vars(result)["_kept"] = {
        "contrasts": without_sparse(matrix),
        "cov": cov,
        "settings": asdict(settings),
        "key": key,
        "single_step": single_step,
        "critical_values": {},
    }
    return result
