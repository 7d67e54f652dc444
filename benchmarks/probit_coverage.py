"""How often the probit models' 95% intervals hold the truth, for each kind of parameter.

An unavailable standard error is counted apart, and not as a hit. A model's truth is listed in the
order of its parameters. The data sets are shared out between two workers.
"""

import re
import warnings

import numpy as np
from common import arguments, header, row
from joblib import Parallel, delayed

from orthantsk import MultinomialProbit, MultivariateProbit, OrderedProbit, ThurstonianRanking

PRICES = {"shared": {"price": [0, 1, 2]}}
DIFFERENCES = [[2, 0.5], [0.5, 1.5]]
EFFECTS = [[0.8, -0.2], [-0.2, 0.4]]
# Outcomes 0 and 4 stand out, so that the fit takes them for its anchors.
TWO_FACTORS = [[0.88, 0], [0.6, 0.1], [0.5, -0.3], [-0.5, 0.2], [0.1, 0.78], [0.3, 0.5], [0, -0.5]]


def refit(truth, rng, n_rows, groups=None, change=None, clusters=None, **options):
    """A fit to outcomes drawn from `truth`, which `change` may then alter."""
    X, grouped = rng.standard_normal((n_rows, truth.n_features_in_)), {}
    if getattr(truth, "available", None):
        X[:, -1] = X[:, -1] > -0.5
    if groups is not None:
        grouped = {"groups": groups}
    y = truth.sample(X, rng, **grouped)
    model = type(truth)(**truth.get_params() | options | {"random_state": rng})
    given = grouped if clusters is None else {"clusters": clusters}
    return model.fit(X if X.size else None, change(y) if change else y, **given)


def unbalanced(rng, n_groups, longest):
    return np.repeat(np.arange(n_groups), rng.integers(2, longest + 1, n_groups))


def holes(rng):
    return lambda y: np.where(rng.random(y.shape) < 0.1, np.nan, y)


def binary(rng):
    corr = [[1, 0.6, 0.2], [0.6, 1, -0.3], [0.2, -0.3, 1]]
    truth = MultivariateProbit.from_params([[0.8], [0], [-0.5]], [0.3, 0, -0.5], corr)
    return refit(truth, rng, 400, change=holes(rng)), [0.3, 0, -0.5, 0.8, 0, -0.5, 0.6, 0.2, -0.3]


def ordered(rng):
    truth = OrderedProbit.from_params([[0.8], [-0.4]], [[-1, 0, 1], [0, 1]], [[1, 0.7], [0.7, 1]])
    return refit(truth, rng, 300, change=holes(rng)), [0.8, -0.4, -1, 0, 1, 0, 1, 0.7]


def intercepts(rng, n_groups=80, variance=0.7):
    truth = MultivariateProbit.from_params(
        [[0.8]], -0.3, random=["intercept"], random_covariance=variance
    )
    groups = unbalanced(rng, n_groups, 10)
    return refit(truth, rng, len(groups), groups), [-0.3, 0.8, variance]


def ordered_slopes(rng):
    effects = {"random": ["intercept", 0], "random_covariance": EFFECTS}
    truth, groups = (
        OrderedProbit.from_params([[0.8]], [-0.5, 0.7], **effects),
        unbalanced(rng, 80, 12),
    )
    return refit(truth, rng, len(groups), groups), [0.8, -0.5, 0.7, 0.8, -0.2, 0.4]


def one_factor(rng):
    loadings = [0.8, 0.7, -0.6, 0.5, 0.4, 0.6]
    truth = MultivariateProbit.from_params(None, 0.3, loadings=loadings)
    model = refit(truth, rng, 500, change=holes(rng), correlation="factor")
    return model, [*[0.3] * 6, *np.sign(model.loadings_[0]) * loadings]


def two_factors(rng):
    truth = OrderedProbit.from_params(None, [-0.6, 0.6], loadings=TWO_FACTORS)
    model = refit(truth, rng, 800, correlation="factor", n_factors=2)
    # The truth is turned by the rule of the fit, whose first anchor has the zero.
    found = model.loadings_
    first, second = np.abs(found[:, 1]).argmin(), found[:, 1].argmax()
    axes, sizes = np.linalg.qr(truth.loadings_[[first, second]].T)
    turned = truth.loadings_ @ axes * np.sign(np.diag(sizes))
    return model, [*[-0.6, 0.6] * 7, *turned[found != 0]]


def choices(rng, n_rows=1000, **options):
    truth = MultinomialProbit.from_params(
        None, [0, 0.5, -0.3], DIFFERENCES, shared_coef=[-1], **PRICES, **options
    )
    return refit(truth, rng, n_rows), [-1, 0.5, -0.3, 0.5, 1.5]


def mixed_choices(rng):
    effects, groups = {"random": ["price"], "random_covariance": 0.5}, unbalanced(rng, 150, 10)
    truth = MultinomialProbit.from_params(
        None, [0, 0.5, -0.3], DIFFERENCES, shared_coef=[-1], **PRICES, **effects
    )
    return refit(truth, rng, len(groups), groups), [-1, 0.5, -0.3, 0.5, 1.5, 0.5]


def short_panel(rng):
    shared, groups = {"price": [0, 1]}, np.arange(400) // 4
    truth = MultinomialProbit.from_params(
        None, [0, 0.3], shared_coef=[-1], shared=shared, effect_covariance=[[0.5]], ar_coef=0.3
    )
    return refit(truth, rng, 400, groups), [-1, 0.3, 0.5, 0.3]


def tied_ranks(rng):
    truth = ThurstonianRanking.from_params(None, [0, 0.4, -0.8, 0.2], y_format="ranks")
    return refit(truth, rng, 150, change=lambda ranks: ranks // 2), [0.4, -0.8, 0.2]


def clustered(rng):
    truth = MultivariateProbit.from_params([[0.8]], -0.3, random=["intercept"], random_covariance=1)
    groups = unbalanced(rng, 80, 20)
    return refit(truth, rng, len(groups), groups, clusters=groups, random=None), np.array(
        [-0.3, 0.8]
    ) / 2**0.5


def survey(rng):
    """Those with the second outcome are a third as likely to be asked."""
    X = rng.standard_normal((1000, 1))
    y = MultivariateProbit.from_params([[0.8]], 0.3).sample(X, rng)[:, 0]
    weights = np.where(y, 3000, 1000) * (rng.random(1000) < np.where(y, 1 / 3, 1))
    return MultivariateProbit(cov_type="survey").fit(X, y, weights), [0.3, 0.8]


MODELS = {
    "Three binary, 400 rows": binary,
    "Two ordered, 300 rows": ordered,
    "Binary intercepts, 80 groups": intercepts,
    "The same, 25 groups": lambda rng: intercepts(rng, 25),
    "The same, variance 0.05": lambda rng: intercepts(rng, variance=0.05),
    "Ordered slopes, 80 groups": ordered_slopes,
    "One factor, 500 rows": one_factor,
    "Two factors, 800 rows": two_factors,
    "Varying choice sets, 1,000 rows": lambda rng: choices(rng, available={1: 3}),
    "Choices, 100 rows": lambda rng: choices(rng, 100),
    "Mixed choices, 150 groups": mixed_choices,
    "AR(1) panel, 100 groups of 4": short_panel,
    "Tied ranks, 150 rows": tied_ranks,
    "80 clusters": clustered,
    "Survey weights": survey,
}


def kind_of(name):
    stem, *owners = re.split(r"\[|, |\]", name.rstrip("]"))
    if stem.endswith("cov"):
        return ("" if stem == "cov" else "effect ") + (
            "variance" if owners[0] == owners[1] else "covariance"
        )
    return stem if stem in ("intercept", "threshold", "corr", "loading", "ar_coef") else "slope"


def one(simulate, seed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model, truth = simulate(np.random.default_rng(seed))
    lower, upper = model.conf_int().T
    hits = (lower <= truth) & (truth <= upper)
    return [kind_of(name) for name in model.param_names_], hits, np.isfinite(model.std_errors_)


if __name__ == "__main__":
    given = arguments(__doc__, MODELS, data_sets=200, first_seed=0)
    header("Model", "Covered", "Unavailable")
    for name in given.names:
        seeds = range(given.first_seed, given.first_seed + given.data_sets)
        found = Parallel(2)(delayed(one)(MODELS[name], seed) for seed in seeds)
        kinds, hits, finite = map(np.concatenate, zip(*found))
        shares = (
            f"{k} {100 * hits[finite & (kinds == k)].mean():.1f}" for k in dict.fromkeys(kinds)
        )
        row(name, ", ".join(shares), f"{1 - finite.mean():.1%}")
