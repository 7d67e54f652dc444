"""Objects of every kind that users store. Run this file to write a new format's fixture."""

import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.gaussian_process.kernels import Matern

import orthantsk as o

X = np.random.default_rng(0).standard_normal((120, 3))
COV = np.eye(3) + 1


def fields():
    """A graph that is not closed, a closed one and a renumbered band, each with P = 1/4."""
    lower = np.where(np.isin(np.arange(225), [0, 224]), 0, -np.inf)
    line = sparse.diags([-1.0, 3, -1], [-1, 0, 1], (225, 225)).tocsr()
    star = sparse.lil_array(line + 3 * sparse.eye(225))
    star[100, 50:150:2] = star[50:150:2, 100] = 0.1
    star[100, 100] = 6
    order = np.r_[0:224:2, 1:224:2, 224]
    return [
        o.OrthantProblem.from_kernel(Matern(3.0, nu=0.5), np.arange(225), lower),
        o.OrthantProblem.from_precision(star, lower),
        o.OrthantProblem.from_precision(line[order][:, order], lower),
    ]


def observed():
    """A Markov process whose value at point 100 is observed to be 1."""
    lower, upper = np.full(225, -np.inf), np.full(225, np.inf)
    lower[100] = upper[100] = 1
    return o.OrthantProblem.from_kernel(Matern(3.0, nu=0.5), np.arange(225), lower, upper)


def for_fitting():
    """Independent normals under a limit of 0, of which the first may be observed at 1."""
    identity, seen = (
        sparse.eye(5, format="csr"),
        {"lower": [1] + [-np.inf] * 4, "upper": [1] + [0] * 4},
    )
    kernel = o.OrthantProblem.from_kernel(Matern(1e-3), np.arange(5), **seen)
    frozen = o.AutoEstimator(n_particles=32, random_state=0).freeze(np.eye(15), upper=0)
    smooth = o.AutoEstimator(smooth=True)
    return {
        "frozen": frozen.fit(np.eye(15), upper=0),
        "smooth": smooth,
        "kernel": kernel,
        "conditional": [
            kernel.conditional(),
            o.OrthantProblem.from_precision(identity, **seen).conditional(),
        ],
        "likelihood": smooth.estimate_censored([[1e-4]], lower=0, upper=0),
        "gradients": [
            smooth.gradient(o.OrthantProblem.from_precision(identity, upper=x), wrt="precision")
            for x in (1, [[0], [1]])
        ],
    }


def dependent():
    """Models of outcomes that follow x0, and the effects of 20 groups in a ring."""
    rng, groups = np.random.default_rng(3), np.arange(len(X)) // 6
    y = X[:, 0] + rng.standard_normal(20)[groups] + rng.standard_normal(len(X)) > 0
    ring = sparse.csr_array(
        np.roll(np.eye(len(X)), 1, axis=1) + np.roll(np.eye(len(X)), -1, axis=1)
    )
    table = pd.DataFrame({"x0": X[:, 0], "side": np.where(X[:, 1] > 0, "left", "right")})
    crossed = o.MultivariateProbit(random={"a": ["intercept"], "b": ["intercept"]}, random_state=0)
    levels, related = {"a": groups, "b": np.arange(len(X)) % 6}, {"a": 2 * np.eye(20) + 0.5}
    models = {
        "crossed": crossed.fit(table, y, groups=levels, relatedness=related),
        "spatial": o.SpatialProbit(formula="scale(x0) + side", random_state=0).fit(table, y, ring),
        "serial": o.MultivariateProbit(serial="ar1").fit(
            table, y, groups=groups, time=2 * levels["b"]
        ),
        "process": o.GaussianProcessProbit(random_state=0).fit(table[:12], y[:12]),
    }
    arguments = {"crossed": {"groups": levels}, "serial": {"groups": groups}}
    return {
        "columns": {name: np.array(column.tolist()) for name, column in table.items()},
        "models": [
            (model, arguments.get(name, {}), model.predict_proba(table, **arguments.get(name, {})))
            for name, model in models.items()
        ],
    }


def objects():
    problem, options = o.OrthantProblem(COV, 0), {"n_particles": 32, "random_state": 0}
    sampler = o.TruncatedMVTSampler(**options).fit(problem)
    _ = sampler.sample(), sampler.mean_, sampler.particles_
    shifts = [[0.0], [1.0]]
    noncentral = o.TruncatedMVTSampler(**options).fit([[1]], lower=1, df=5, noncentrality=shifts)
    _ = noncentral.sample(), noncentral.mean_
    utility = X + np.random.default_rng(1).standard_normal(X.shape)
    choices = o.MultinomialProbit(shared={"x": [0, 1, 2]}, covariance="independent", random_state=0)
    groups, ratings = np.arange(len(X)) // 6, np.digitize(utility, [-1, 1])
    effects = np.random.default_rng(2).standard_normal((20, 1))[groups]
    panel = o.MultinomialProbit(covariance="independent", random_state=0)
    mixed = o.OrderedProbit(random=["intercept"], random_state=0)
    return {
        "dependent": dependent(),
        "fields": fields(),
        "fitting": for_fitting(),
        "noncentral": noncentral,
        "questions": [
            o.simultaneous_test([0, 1, 2, 4], "tukey", cov=1, df=12, random_state=0),
            o.AutoEstimator().estimate_max(np.eye(2), wrt="mean"),
            o.AutoEstimator().estimate_cumulative(COV, lower=0),
        ],
        "auto": o.AutoEstimator(**options).fit(
            np.eye(4) + 1, lower=[[0] * 4, [0] * 2 + [-np.inf] * 2]
        ),
        "observed": observed(),
        "several df": o.OrthantProblem([[1]], upper=1, df=[1, np.inf]),
        "by levels": o.OrderedProbit(class_order="levels").fit(X, ratings[:, 0]),
        "grouped": [
            mixed.fit(X, np.digitize(utility[:, 0] + effects[:, 0], [-1, 1]), groups=groups),
            panel.fit(X, utility[:, 0] + effects[:, 0] > 0, groups=groups),
        ],
        "factors": o.OrderedProbit(correlation="factor").fit(None, ratings + (effects > 0)),
        "test": mixed.wald_test("x0"),
        "problems": [
            problem,
            o.OrthantProblem(COV, 0, df=3),
            o.OrthantProblem.from_markov([0, 0.5, 0.5], 1, 0),
            o.OrthantProblem.from_precision(sparse.eye(3), 0),
            o.OrthantProblem.from_constraints(np.eye(3), COV, 0),
            o.OrthantProblem.from_factors(np.ones(3), 1, 0),
        ],
        "estimators": [
            *(
                cls(**options).fit(problem)
                for cls in (o.GHKEstimator, o.ParticleFilterEstimator, o.SMCEstimator)
            ),
            o.QuadratureEstimator(random_state=0).fit(problem),
            sampler,
        ],
        "models": [
            o.MultivariateProbit(random_state=0).fit(X, utility > 0),
            choices.fit(X, utility.argmax(axis=1)),
            o.ThurstonianRanking(random_state=0).fit(X, (-utility).argsort(axis=1)),
        ],
        "records": [sampler.gradient(problem), sampler.expect(lambda x: x), choices.summary()],
    }


if __name__ == "__main__":
    with Path(__file__).with_name(f"stored-{sys.argv[1]}.pickle").open("xb") as file:
        pickle.dump(objects(), file, 4)
