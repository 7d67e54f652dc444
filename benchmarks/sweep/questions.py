"""The tasks that ask for more than one box. Each returns its worst miss, as in `tasks.py`.

Entries far rarer than the judge can see are often marked unreliable. Such a warning must not excuse
the other entries, so it is passed on only if it concerns one that the judge can see.
"""

import warnings

import numpy as np

from orthantsk import AutoEstimator, OrthantProblem, simultaneous_test
from sweep.judges import count_miss, mean_miss

_VISIBLE = 100  # hits


def _entries_miss(ask, hits, n_draws):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = ask()
    found = found[0] if np.ndim(found.log_prob) > 1 else found
    if (hits[~found.reliable] > _VISIBLE).any() or (caught and found.reliable.all()):
        warnings.warn(caught[0].message, stacklevel=1)
    if np.isnan(found.log_prob).any():
        return np.inf
    entries = zip(*(x[found.reliable] for x in (hits, found.log_prob, found.std_error)))
    return max((count_miss(count, n_draws, *entry) for count, *entry in entries), default=0.0)


def _is_inside(case):
    values = case.all_draws() + case.keywords["mean"][:, None]
    values = values if case.constraints is None else case.constraints @ values
    return (case.keywords["lower"][:, None] < values) & (values < case.keywords["upper"][:, None])


def counts(case, estimator, in_batch):
    is_inside, problem = _is_inside(case), case.twice() if in_batch else case.problem
    hits = np.bincount(is_inside.sum(axis=0), minlength=len(is_inside) + 1)
    return _entries_miss(lambda: estimator.estimate_count(problem), hits, case.n_draws)


def prefixes(case, estimator, in_batch):
    hits = np.logical_and.accumulate(_is_inside(case)).sum(axis=1)
    problem = case.twice() if in_batch else case.problem
    return _entries_miss(lambda: estimator.estimate_cumulative(problem), hits, case.n_draws)


def _unlimited(case, in_batch):
    """The problem without its limits, and its draws."""
    mean = case.keywords["mean"]
    keywords = {"lower": -np.inf, "upper": np.inf, "mean": [mean] * 2 if in_batch else mean}
    return case.build(**case.keywords | keywords), case.all_draws() + mean[:, None]


def winners(case, estimator, in_batch):
    if case.constraints is not None or case.tail_index < 1:  # vast draws would round to ties
        return None
    problem, draws = _unlimited(case, in_batch)
    is_best = draws >= draws.max(axis=0) - 1e-12 * np.abs(draws).max(axis=0)
    hits = (is_best / is_best.sum(axis=0)).sum(axis=1)
    return _entries_miss(lambda: estimator.estimate_argmax(problem), hits, case.n_draws)


def maximum(case, estimator, in_batch):
    """With a floor at some quantile, and with the derivatives in the means."""
    if case.constraints is not None or "mixing" in case.keywords or case.tail_index < 4:
        return None
    problem, draws = _unlimited(case, in_batch)
    largest, share = draws.max(axis=0), len(case.scales) % 10 / 10
    floor = np.quantile(largest, share) if share else -np.inf
    found = estimator.estimate_max(problem, floor=floor, wrt="floor")
    value, error = (np.ravel(x)[:1] for x in (found.value, found.std_error))
    miss = mean_miss(np.maximum(largest, floor)[None], value, error)
    chance, error = (np.ravel(x["floor"])[0] for x in (found.derivatives, found.std_errors))
    if not share:
        return miss if chance == 0 else np.inf
    return max(
        miss, count_miss((largest < floor).sum(), len(largest), np.log(chance), error / chance)
    )


def _pairs_of_groups(rng):
    """Their deviations, and the matrix of all or most of their pairs."""
    size = rng.choice([4, 5, 8, 15, 17])
    sd = 10 ** (rng.choice([0, 0.2, 1]) * rng.uniform(-1, 1, size))
    first, second = np.triu_indices(size, 1)
    matrix = np.eye(size)[first] - np.eye(size)[second]
    return sd, matrix[rng.random(len(matrix)) < rng.choice([1, 1, 1, 0.97])]


def pairs(case, estimator, in_batch):
    """Independent groups under the case's law, with a bound on their range or on each pair."""
    rng = np.random.default_rng(len(case.scales))
    sd, matrix = _pairs_of_groups(rng)
    mean = rng.choice([0, 0, 1]) * rng.standard_normal(len(sd)) * sd.min()
    unit = np.linalg.norm(matrix * sd, axis=1) ** rng.choice([0, 1])
    spread = np.abs(matrix / unit[:, None] @ (case.all_draws(np.diag(sd)) + mean[:, None])).max(
        axis=0
    )
    level = np.quantile(spread[:1000], rng.choice([0.02, 0.5, 0.9, 0.995]))
    law = {name: x for name, x in case.keywords.items() if name in ("df", "mixing")}
    upper = np.tile(level * unit, (2, 1)) if in_batch else level * unit
    problem = OrthantProblem.from_constraints(matrix, np.diag(sd**2), -upper, upper, mean, **law)
    is_outside = rng.random() < 0.5
    found = (estimator.estimate_complement if is_outside else estimator.estimate)(problem)
    hits = ((spread > level) == is_outside).sum()
    return count_miss(hits, case.n_draws, np.ravel(found.log_prob)[0], np.ravel(found.std_error)[0])


def p_values(case, estimator, in_batch):
    """Of the case's limited values, or of pairs. `in_batch` asks for a step-down test."""
    if "mixing" in case.keywords or type(estimator) is not AutoEstimator or estimator.smooth:
        return None
    rng = np.random.default_rng(len(case.scales))
    root, matrix = (
        case.root,
        np.eye(len(case.root)) if case.constraints is None else case.constraints,
    )
    if rng.random() < 0.4:
        sd, matrix = _pairs_of_groups(rng)
        root = np.diag(sd)
    elif rng.random() < 0.3:
        matrix = np.vstack([matrix, rng.standard_normal((40, len(root))), -matrix[:1], matrix[:1]])
    estimates = root @ rng.standard_normal(root.shape[1]) * rng.choice([1, 2])
    alternative = str(rng.choice(["two-sided", "two-sided", "greater"]))
    test = simultaneous_test(
        estimates, matrix, cov=root @ root.T, df=case.keywords.get("df"), alternative=alternative,
        step_down=in_batch, random_state=estimator.random_state, rtol=estimator.rtol,
    )  # fmt: skip
    draws, observed = matrix / test.std_errors[:, None] @ case.all_draws(root), test.statistics
    if alternative == "two-sided":
        draws, observed = np.abs(draws), np.abs(observed)
    order = np.argsort(-observed)
    largest = np.maximum.accumulate(draws[order][::-1])[::-1] if in_batch else draws.max(axis=0)
    hits = np.maximum.accumulate((largest > observed[order, None]).sum(axis=1))
    with np.errstate(all="ignore"):
        entries = zip(hits, np.log(test.pvalues[order]), (test.pvalue_errors / test.pvalues)[order])
        return max(count_miss(count, case.n_draws, *entry) for count, *entry in entries)


QUESTIONS = {f.__name__: f for f in (counts, prefixes, winners, maximum, pairs, p_values)}
