"""Pictures of runs, searches, draws and intervals. They need the ``plot`` extra's matplotlib."""

from __future__ import annotations

import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from orthantsk._input import arrays, parameters
from orthantsk.estimate import Estimate
from orthantsk.problem import OrthantProblem
from orthantsk.simultaneous import SimultaneousTest

__all__ = ["plot_comparison", "plot_draws", "plot_ess", "plot_intervals", "plot_search"]


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError(
            'orthantsk.plotting needs matplotlib: run pip install ".[plot]" in the checkout.'
        ) from None
    return pyplot


def _axes(ax: Any) -> Any:
    return _pyplot().subplots(layout="constrained")[1] if ax is None else ax


def plot_ess(estimate: Any, *, repeat: int = 0, label: str | None = None, ax: Any = None) -> Any:
    """The effective sample size along the dimensions, with a mark at each resampling.

    Parameters
    ----------
    estimate : Estimate or fitted estimator
        Of a single problem.
    repeat : int, default=0
    label : str, optional
        For the legend, when several runs share the axes.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from orthantsk import ParticleFilterEstimator, datasets
    >>> plot_ess(ParticleFilterEstimator(tilt=None).fit(datasets.make_ar1(50))).get_xlabel()
    'Dimension'
    """
    estimate = estimate if isinstance(estimate, Estimate) else estimate.estimate_
    if estimate.ess is None or np.ndim(estimate.log_prob):
        raise ValueError("estimate must be a simulated one of a single problem, to have an ESS.")
    ax, ess, marked = _axes(ax), estimate.ess[repeat], estimate.resampling_steps[repeat]
    (line,) = ax.plot(np.arange(1, len(ess) + 1), ess, linewidth=1.2, label=label)
    if len(marked):
        name = "resampled" if label is None else None
        ax.plot(marked + 1, ess[marked], "v", color=line.get_color(), markersize=5, label=name)
    ax.set(xlabel="Dimension", ylabel="Effective share of particles", ylim=(0, 1.03))
    if label is not None or len(marked):
        ax.legend()
    return ax


def _with_budget(estimator: Any, problem: OrthantProblem, seconds: float) -> Any:
    """A copy with as many particles as fit in the time."""
    estimator = clone(estimator).set_params(n_particles=32, rtol=None, n_jobs=1, random_state=0)
    estimator._estimate_quietly(problem)  # one-off costs must not count
    for _ in range(6):
        start = time.thread_time()
        estimator._estimate_quietly(problem)
        factor = min(seconds / max(time.thread_time() - start, 1e-4), 16)
        estimator.n_particles = max(round(estimator.n_particles * factor), 8)
        if 0.8 < factor < 1.25 or estimator.n_particles == 8 or estimator.n_particles > 2**18:
            break
    return estimator


def plot_comparison(
    estimators: Mapping[str, Any],
    problem: OrthantProblem,
    *,
    seconds: float = 0.1,
    n_runs: int = 20,
    truth: float | None = None,
    ax: Any = None,
) -> Any:
    """Box plots of the log probability from several estimators, at equal CPU time.

    Parameters
    ----------
    estimators : dict from names to estimators
        Each is copied, and its `n_particles` set to fill the time. The labels show the result.
    problem : OrthantProblem
    seconds : float, default=0.1
        For each run.
    n_runs : int, default=20
    truth : float, optional
        A log probability to draw as a line.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from orthantsk import GHKEstimator, SMCEstimator, datasets
    >>> estimators = {"GHK": GHKEstimator(), "SMC": SMCEstimator()}
    >>> ax = plot_comparison(estimators, datasets.make_ranking(10), seconds=0.01, n_runs=5)
    """
    seconds, n_runs = parameters.positive("seconds", seconds), parameters.count("n_runs", n_runs)
    values, labels = [], []
    for name, given in estimators.items():
        estimator, start = _with_budget(given, problem, seconds), time.thread_time()
        values.append(estimator._estimate_quietly([problem] * n_runs).log_prob)
        spent = (time.thread_time() - start) / n_runs
        labels.append(f"{name}\n{estimator.n_repeats} x {estimator.n_particles}\n{spent:.2g} s")
    ax = _axes(ax)
    ax.boxplot(values)
    ax.set_xticks(range(1, len(labels) + 1), labels)
    ax.set(ylabel="Estimated log probability")
    ax.ticklabel_format(axis="y", useOffset=False)
    if truth is not None:
        ax.axhline(truth, color="tab:green", linestyle="--", linewidth=1, label="truth")
        ax.legend()
    return ax


def plot_search(search: Any, *, x: str = "ess_threshold", y: str = "alpha", ax: Any = None) -> Any:
    """A heat map of a fitted search's mean score over two parameters, at the best of any others.

    Parameters
    ----------
    search : fitted GridSearchCV
    x, y : str, default="ess_threshold" and "alpha"
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from sklearn.model_selection import GridSearchCV
    >>> from orthantsk import SMCEstimator, datasets
    >>> grid = {"ess_threshold": [0.3, 0.8], "alpha": [0.9, 0.99]}
    >>> search = GridSearchCV(SMCEstimator(move="overrelax"), grid, cv=2)
    >>> plot_search(search.fit([datasets.make_ranking(5)] * 2)).get_ylabel()
    'alpha'
    """
    check_is_fitted(search, "cv_results_")
    candidates, scores = search.cv_results_["params"], search.cv_results_["mean_test_score"]
    for name in (x, y):
        parameters.choice(
            "x and y", name, [k for k in candidates[0] if all(k in c for c in candidates)]
        )
    across, up = (list(dict.fromkeys(str(c[name]) for c in candidates)) for name in (x, y))
    table = np.full((len(up), len(across)), np.nan)
    for candidate, score in zip(candidates, scores):
        cell = up.index(str(candidate[y])), across.index(str(candidate[x]))
        table[cell] = np.fmax(table[cell], score)
    ax = _axes(ax)
    image = ax.imshow(table, origin="lower", aspect="auto")
    for (i, j), score in np.ndenumerate(table):
        colour = "black" if image.norm(score) > 0.6 else "white"
        ax.text(j, i, f"{score:.1f}", ha="center", va="center", color=colour)
    ax.set_xticks(range(len(across)), across)
    ax.set_yticks(range(len(up)), up)
    ax.set(xlabel=x, ylabel=y)
    ax.figure.colorbar(image, ax=ax, label="Mean score (higher is better)")
    return ax


def plot_draws(
    draws: ArrayLike,
    problem: OrthantProblem | None = None,
    *,
    coordinates: Sequence[int] | None = None,
    ax: Any = None,
) -> Any:
    """A pair plot of draws, with the problem's limits on single coordinates as lines.

    Parameters
    ----------
    draws : array-like of shape (n, d)
    problem : OrthantProblem, optional
    coordinates : sequence of int, optional
        The first four by default.
    ax : square array of matplotlib Axes, optional

    Returns
    -------
    ndarray of matplotlib Axes

    Examples
    --------
    >>> from orthantsk import TruncatedMVTSampler, datasets
    >>> sampler = TruncatedMVTSampler().fit(datasets.make_one_factor(3))
    >>> plot_draws(sampler.sample(200), sampler.problem_).shape
    (3, 3)
    """
    values = arrays.numbers("draws", draws)
    if values.ndim != 2 or (problem is not None and values.shape[1] != problem.dim):
        raise ValueError(f"draws must have a column for each coordinate, not shape {values.shape}.")
    shown = list(range(min(values.shape[1], 4)) if coordinates is None else coordinates)
    size, limits = len(shown), np.full((values.shape[1], 2), np.inf)
    if problem is not None and problem.constraints is None:
        limits = np.column_stack([problem.lower, problem.upper])
    if ax is None:
        shape = {"figsize": (2 * size + 1, 2 * size + 1), "layout": "constrained"}
        ax = _pyplot().subplots(size, size, sharex="col", **shape)[1]
    grid, style = np.reshape(ax, (size, size)), {"color": "tab:red", "linewidth": 1}
    for (i, j), panel in np.ndenumerate(grid):
        panel.set_visible(j <= i)
        if i == j:
            panel.hist(values[:, shown[j]], bins=40)
            panel.set_yticks([])
        else:
            panel.plot(values[:, shown[j]], values[:, shown[i]], ".", markersize=2, alpha=0.4)
            for limit in filter(np.isfinite, limits[shown[i]]):
                panel.axhline(limit, **style)
        for limit in filter(np.isfinite, limits[shown[j]]):
            panel.axvline(limit, **style)
        panel.set_xlabel(f"x{shown[j]}" if i == size - 1 else "")
        panel.set_ylabel(f"x{shown[i]}" if j == 0 < i else "")
    return grid


def plot_intervals(test: SimultaneousTest, *, level: float = 0.95, ax: Any = None) -> Any:
    """The simultaneous intervals, in colour where they exclude the value under the hypothesis.

    Parameters
    ----------
    test : SimultaneousTest
        From `simultaneous_test`. A one-sided interval runs to the edge of the picture.
    level : float, default=0.95
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from orthantsk import simultaneous_test
    >>> plot_intervals(simultaneous_test([0, 1, 4], "tukey", cov=0.5)).get_xlabel()
    'Estimate, with 95% simultaneous interval'
    """
    if not isinstance(test, SimultaneousTest):
        parameters.refuse("test", test, "the result of simultaneous_test")
    ends, rows, ax = test.conf_int(level), np.arange(len(test.names)), _axes(ax)
    shown = np.concatenate([ends[np.isfinite(ends)], test.estimates, test.null_values])
    margin = 0.06 * np.ptp(shown)
    edges = shown.min() - margin, shown.max() + margin
    excludes = (ends[:, 0] > test.null_values) | (ends[:, 1] < test.null_values)
    colors = np.where(excludes, "C3", "gray").tolist()
    ax.hlines(rows, *np.clip(ends, *edges).T, colors=colors)
    ax.scatter(test.estimates, rows, c=colors, s=16, zorder=3)
    ax.vlines(test.null_values, rows - 0.5, rows + 0.5, colors="black", linewidths=0.8)
    ax.set_yticks(rows, test.names)
    label = f"Estimate, with {100 * level:g}% simultaneous interval"
    ax.set(xlabel=label, xlim=edges, ylim=(len(rows) - 0.5, -0.5))
    return ax
