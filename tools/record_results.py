"""Record seeded results over every method and task, or compare with a record, bit for bit.

    python tools/record_results.py before.pickle             # before moving code
    python tools/record_results.py before.pickle --compare   # after it

Name sections, such as "probit", to run only those.
"""

import argparse
import pickle
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

ROOT = Path(__file__).parents[1]
sys.path[:0] = [str(ROOT / folder) for folder in (".", "benchmarks", "tests/system")]

import every_route  # noqa: E402
from sweep.simulation import make_case  # noqa: E402

import orthantsk as o  # noqa: E402
from orthantsk._autodiff import LogCdf  # noqa: E402

FEW = {"n_particles": 128, "n_repeats": 4, "random_state": 0}
ESTIMATORS = {
    "auto": o.AutoEstimator(random_state=0),
    "auto to a tolerance": o.AutoEstimator(**FEW, rtol=3e-3, max_points=20_000),
    "smc": o.SMCEstimator(**FEW),
    "minimax": o.SMCEstimator(**FEW, tilt="minimax"),
    "paper": o.SMCEstimator(**FEW, tilt=None, ess_threshold=0.9),
    "ghk": o.GHKEstimator(**FEW),
    "quadrature": o.QuadratureEstimator(),
}


def value(estimator, problem, complement=False):
    found = (estimator.estimate_complement if complement else estimator.estimate)(problem)
    return found.log_prob, found.std_error, found.reliable, found.log_upper_bound


def gradient(estimator, problem):
    found = estimator.gradient(problem)
    return found.log_prob, found.mean, found.cov, found.upper, found.cov_std_error


def moments(problem):
    sampler = o.TruncatedMVTSampler(**FEW).fit(problem)
    return sampler.mean_, sampler.mean_std_error_, sampler.covariance_


def draws(problem, method):
    return (o.TruncatedMVTSampler(**FEW, method=method).fit(problem).sample(5),)


def random_problems():
    for seed in range(280):
        # A mixing law is slow, so it gets a tenth of the problems.
        case = make_case(
            seed, 2000, law="mixing" if seed % 10 == 0 else ("normal", "student")[seed % 2]
        )
        problem = case.twice() if seed % 3 == 0 else case.problem
        name = list(ESTIMATORS)[seed % len(ESTIMATORS)]
        label = f"{seed}, {', '.join(case.kinds.values())}, d = {problem.dim}"
        yield f"value, {name}: {label}", partial(value, ESTIMATORS[name], problem)
        yield f"complement, {name}: {label}", partial(value, ESTIMATORS[name], problem, True)
        yield f"gradient, {name}: {label}", partial(gradient, ESTIMATORS[name], problem)
        if seed % 4 == 2 and seed % 10:
            yield f"moments: {label}", partial(moments, problem)
        if seed % 4 == 1:
            yield f"draws: {label}", partial(draws, problem, "smc" if seed % 8 == 1 else "auto")
    for seed in range(1, 40, 2):
        problem = make_case(seed, 2000, law="student", structure="factors").problem
        if problem.df > 4 and problem.dim < 10:
            yield f"Student moments: {seed}", partial(moments, problem)


def named_problems():
    for name, make in every_route.PROBLEMS.items():
        yield name, partial(lambda make: list(every_route.answers_to(make())), make)
    yield "others", lambda: list(every_route.other_answers())


def wrapped():
    def value_and_gradient(problem):
        given = {name: getattr(problem, name) for name in ("cov", "lower", "upper", "mean")}
        log_prob, derivatives = LogCdf(problem.df, False, 0, ()).value_and_gradient(given)
        return log_prob, *derivatives.values()

    for seed in range(24):
        case = make_case(
            seed, 2000, structure=("dense", "factors", "chain")[seed % 3], law="normal"
        )
        limits = {name: case.keywords[name] for name in ("lower", "upper", "mean")}
        problem = o.OrthantProblem(case.root @ case.root.T, **limits, df=(None, 5)[seed % 4 == 0])
        yield f"{seed}, {case.kinds['structure']}", partial(value_and_gradient, problem)


def probit():
    rng = np.random.default_rng(0)
    X, groups = rng.standard_normal((120, 2)), np.arange(120) // 4
    effect = rng.standard_normal((30, 1))[groups] + rng.standard_normal((120, 1))
    utility = X @ rng.standard_normal((2, 5)) / 2 + 0.7 * effect + rng.standard_normal((120, 5))
    binary, ratings = (utility > 0) * 1.0, np.digitize(utility, [-1, 1])
    missing = np.where(rng.random(binary.shape) < 0.15, np.nan, binary)
    choice, ranking = utility[:, :3].argmax(axis=1), (-utility[:, :4]).argsort(axis=1)
    Binary, Ordered, Choice = o.MultivariateProbit, o.OrderedProbit, o.MultinomialProbit
    exactly = o.QuadratureEstimator()
    fits = {
        "one outcome": (Binary(), binary[:, 0], None),
        "three outcomes": (Binary(), binary[:, :3], None),
        "three, some missing": (Binary(), missing[:, :3], None),
        "four outcomes": (Binary(), binary[:, :4], None),
        "four, some missing": (Binary(), missing[:, :4], None),
        "exchangeable": (Binary(correlation="exchangeable"), binary, None),
        "autoregressive": (Binary(correlation="ar1"), binary, None),
        "by quadrature": (Binary(correlation="ar1", estimator=exactly), binary[:, :4], None),
        "by simulation": (Binary(estimator=o.SMCEstimator(**FEW)), binary[:, :2], None),
        "factor": (Ordered(correlation="factor"), ratings, None),
        "Student": (Ordered(df=5), ratings[:, :2], None),
        "random intercepts": (Ordered(random=["intercept"]), ratings[:, 0], groups),
        "choices": (Choice(), choice, None),
        "mixed choices": (Choice(random=["intercept"], covariance="independent"), choice, groups),
        "panel": (Choice(covariance="independent"), binary[:, 0], groups),
        "rankings": (o.ThurstonianRanking(covariance="independent"), ranking, None),
    }  # fmt: skip

    def fit(model, y, groups):
        model.set_params(random_state=0).fit(X, y, **({} if groups is None else {"groups": groups}))
        return model.params_, model.std_errors_, model.log_likelihood_

    def report(model, y):
        return model.log_likelihood(X[:8], y[:8]), model.marginal_effects(X[:8])

    for name, (model, y, own_groups) in fits.items():
        yield f"fit, {name}", partial(fit, model, y, own_groups)
        yield f"report, {name}", partial(report, model, y)


SECTIONS = {f.__name__: f for f in (random_problems, named_problems, wrapped, probit)}


def outcome(compute):
    """The numbers as one vector, or the message of a refusal."""
    try:
        return np.concatenate([np.ravel(part).astype(float) for part in compute()])
    except ValueError as error:
        return str(error)


def difference(old, new):
    """In words, or None."""
    if isinstance(old, str) or isinstance(new, str):
        return None if str(old) == str(new) else f"{str(old)[:60]} -> {str(new)[:60]}"
    if np.array_equal(old, new, equal_nan=True):
        return None
    old, new = old[old != new], new[old != new]
    gaps = np.abs(old - new) / (1 + np.abs(old))
    return f"by up to {gaps.max():.1e}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("record", type=Path)
    parser.add_argument("sections", nargs="*", default=list(SECTIONS))
    parser.add_argument("--compare", action="store_true")
    options = parser.parse_args()
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        found = {
            f"{section}: {name}": outcome(compute)
            for section in options.sections
            for name, compute in SECTIONS[section]()
        }
    if not options.compare:
        options.record.write_bytes(pickle.dumps(found))
        print(f"Recorded {len(found)} results.")
        return
    record = pickle.loads(options.record.read_bytes())
    changes = {name: text for name in found if (text := difference(record[name], found[name]))}
    for name, text in changes.items():
        print(f"{name}: {text}")
    print(f"{len(found) - len(changes)} of {len(found)} results are the same.")
    sys.exit(bool(changes))


if __name__ == "__main__":
    main()
