"""Complements and quantiles: their errors and costs, and where the union sampler should take over.

The covariances are those of `families.py`, drawn at random, and the answers are exact.
"""

import warnings
from contextlib import contextmanager
from unittest import mock

import common  # noqa: F401 (it puts the exact answers on the path)
import exact
import families
import numpy as np
from common import arguments, header, median_time, rmse, row, timed
from scipy import optimize, special

import orthantsk
from orthantsk import OrthantProblem, SMCEstimator
from orthantsk._engine import tuning

DENSE = ("factor", "dense-chain", "blocks", "tree")


@contextmanager
def forced(union):
    """Send every box around the centre to the union sampler, or none."""

    def threshold(for_each, _):
        return np.full(len(for_each), np.inf if union else -np.inf)

    changes = {"union_threshold": threshold, "union_threshold_in_time": threshold}
    with mock.patch.multiple(tuning, **changes, UNION_NEAREST=0.6):
        yield


class Maximum:
    """A random covariance, with one limit c for all its coordinates, on one side or both."""

    def __init__(self, rng, family, size, student):
        rho = (
            rng.uniform(0, 0.7) if rng.random() < 0.3 else 1 - families.log_uniform(rng, 1e-3, 0.3)
        )
        self.df = float(families.log_uniform(rng, 2, 200)) if student else None
        recipe = families.Recipe(family, size, float(rho), self.df, "centred", True, 0.0)
        self.model = families.FAMILIES[family][0](rng, recipe)
        self.two_sided, self.size = bool(rng.random() < 0.5), size

    def limits(self, c):
        upper = np.full(self.model.n_kinds, c)
        return -upper if self.two_sided else -np.inf + 0 * upper, upper

    def problem(self, c):
        return self.model.problem(*self.limits(c), self.df)

    def answer(self, c, rough=False):
        return self.model.answer(*self.limits(c), self.df, rough)

    def limit_for(self, complement):
        """A c at which the complement is roughly this."""

        def limit(log_tail):
            tail = np.exp(log_tail) / (1 + self.two_sided)
            return -special.stdtrit(self.df, tail) if self.df else -special.ndtri(tail)

        if complement < 1e-12:  # within a factor of the size is near enough
            return limit(np.log(complement))

        def miss(log_tail):
            return self.answer(limit(log_tail), True).log_complement - np.log(complement)

        ends = np.log(complement / (3 * self.size)), np.log(min(3 * complement, 0.9))
        return limit(ends[1] if miss(ends[1]) < 0 else optimize.brentq(miss, *ends, xtol=0.05))


def cost(method, *args, **options):
    return median_time(lambda: method(*args, **options), budget=0.2)


def complement_header():
    header(
        "Problems", "Number", "Largest std. error", "Largest error", "Cost over `estimate`",
        "Over the sequential pass",
    )  # fmt: skip


def complement_row(label, cases):
    """`cases` holds problems and their exact log complements."""
    table = []
    for seed, (problem, truth) in enumerate(cases):
        estimator = SMCEstimator(random_state=seed)
        found, seconds = timed(estimator.estimate_complement, problem)
        if seconds < 1:
            seconds = cost(estimator.estimate_complement, problem)
        ordinary = cost(estimator.estimate, problem)
        with forced(False):
            sequential = cost(estimator.estimate, problem)
        error = abs(found.log_prob - truth)
        table.append([found.std_error, error, seconds / ordinary, seconds / sequential])
    std_errors, errors, *ratios = np.transpose(table)
    spans = (f"{np.median(x):.2f}, {x.max():.2f}" for x in ratios)
    row(label, len(table), f"{std_errors.max():.2%}", f"{errors.max():.2%}", *spans)


def random_complements(rng, names, size, student, n):
    for k in range(n):
        maximum = Maximum(rng, names[k % len(names)], size, student)
        deepest = 30 if student else 300
        c = maximum.limit_for(10 ** -families.log_uniform(rng, 1, deepest) if k % 3 else 0.1)
        yield maximum.problem(c), maximum.answer(c).log_complement


def long_chain(size, rho, c):
    scale = np.r_[1, np.full(size - 1, np.sqrt(1 - rho**2))]
    truth = exact.ar1(size, rho, -c, c).log_complement
    return OrthantProblem.from_markov(rho, scale, -c, c), truth


def complements(rng, n):
    complement_header()
    for student in (False, True):
        law = "Student" if student else "normal"
        for size in (10, 100, 1000):
            cases = random_complements(rng, DENSE, size, student, n)
            complement_row(f"Dense, d = {size:,}, {law}", cases)
        cases = random_complements(rng, ["markov"], 1000, student, n // 2)
        complement_row(f"Chains of 1,000, {law}", cases)


def long_chains(rng, n):
    complement_header()
    complement_row("Chains of 100,000", [long_chain(10**5, 0.99, 4.7), long_chain(10**5, 0.9, 37)])


def quantile_row(rng, size, student, n):
    errors, ratios = [], []
    for k in range(n):
        maximum = Maximum(rng, DENSE[k % len(DENSE)], size, student)
        c = maximum.limit_for(10 ** -families.log_uniform(rng, 0.3, 12))
        c = max(c, 0.25)  # a share of a quantile that is 0 means nothing
        problem, p = maximum.problem(c), np.exp(maximum.answer(c).log_prob)
        tail = "both" if maximum.two_sided else "lower"
        options = {"df": maximum.df, "tail": tail, "random_state": k}
        errors.append(abs(orthantsk.quantile(p, problem.cov, **options) / c - 1))
        ordinary = cost(SMCEstimator(random_state=k).estimate, problem)
        ratios.append(cost(orthantsk.quantile, p, problem.cov, **options) / ordinary)
    label = f"d = {size}, {'Student' if student else 'normal'}"
    row(label, n, f"{max(errors):.3%}", f"{np.median(ratios):.1f}, {max(ratios):.1f}")


def quantiles(rng, n):
    header("Quantiles", "Number", "Largest error", "Cost over `estimate`")
    for student in (False, True):
        for size in (4, 20, 200):
            quantile_row(rng, size, student, n)


def error_by_route(problem, truth, union):
    with forced(union):
        runs = [SMCEstimator(random_state=seed).estimate(problem).log_prob for seed in range(5)]
    return rmse(runs, truth)


def crossings(rng, n):
    levels = (0.3, 0.1, 0.03, 0.01, 0.003)
    header("Union sampler's error over the pass's, at 1 - P of", *levels)
    for size in (3, 6, 12, 30, 100):
        ratios = np.empty((n, len(levels)))
        for k in range(n):
            maximum = Maximum(rng, ("factor", "dense-chain", "tree")[k % 3], size, False)
            for j, level in enumerate(levels):
                c = maximum.limit_for(level)
                case = maximum.problem(c), maximum.answer(c).log_prob
                ratios[k, j] = error_by_route(*case, True) / error_by_route(*case, False)
        row(f"d = {size}", *np.median(ratios, axis=0))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    tables = {table.__name__: table for table in (complements, long_chains, quantiles, crossings)}
    given = arguments(__doc__, tables, problems=12, seed=0)
    for name in given.names:
        tables[name](np.random.default_rng(given.seed), given.problems)
