"""The compiled pass against the textbook recursion, on the same points."""

import numpy as np
import pytest
from oracles import random_covariance
from scipy import special, stats

from orthantsk import OrthantProblem, datasets
from orthantsk._engine import streams
from orthantsk._engine.methods.sequential.ghk import run
from orthantsk._engine.methods.sequential.planning.choice import plan_for
from orthantsk._engine.model.standardise import standardise
from orthantsk._engine.sampling.rejection import RejectionSampler
from orthantsk._engine.settings import Settings


def poll():
    pass


def slow_log_weights(cov, plan, uniforms):
    """Draws from each cavity, then weighs by the prior's density over the proposal's."""
    tau, lower, upper = plan.tau[0], plan.lower[0], plan.upper[0]
    precision, mean = np.linalg.inv(cov) + np.diag(tau), plan.mean[0].sum(axis=0)
    nu, factor = precision @ mean, np.linalg.cholesky(np.linalg.inv(precision))
    x, z, log_proposal = np.zeros_like(uniforms), np.zeros_like(uniforms), 0
    for k, u in enumerate(uniforms):
        c, s = mean[k] + factor[k] @ z, factor[k, k]
        sd = (s**-2 - tau[k]) ** -0.5
        centre = c + (tau[k] * c - nu[k]) * sd**2
        step = stats.truncnorm((lower[k] - centre) / sd, (upper[k] - centre) / sd, centre, sd)
        x[k] = step.ppf(u)
        z[k], log_proposal = (x[k] - c) / s, log_proposal + step.logpdf(x[k])
    return stats.multivariate_normal.logpdf(x.T, cov=cov) - log_proposal


@pytest.mark.parametrize("tilt", [None, "minimax", "ep"])
@pytest.mark.parametrize(("d", "n"), [(3, 1100), (141, 37)])
def test_pass_matches_the_slow_recursion(instruction_set, tilt, d, n):
    rng = np.random.default_rng(d)
    lower = rng.normal(-1, 0.7, d)
    upper = np.where(np.arange(d) % 2, lower + 2, np.inf)
    problem = OrthantProblem(random_covariance(d, rng) + np.eye(d), lower, upper)
    box = standardise(problem._event()).box
    settings, keys = Settings(tilt=tilt, n_particles=n), streams.spawn(0, range(1))
    plan = plan_for(box, settings, poll)
    order = plan.factor.order[0]
    points = streams.cosets(0) if tilt and d < 128 else streams.points(True, d, 0, n)
    uniforms = np.vstack([points.uniforms(keys[0], k, n) for k in range(d)])
    expected = slow_log_weights(box.gaussian.cov[0][order][:, order], plan, uniforms)
    runs = run(plan, settings, keys, range(n), poll)
    assert runs.log_mean[0, 0] == pytest.approx(special.logsumexp(expected) - np.log(n), abs=1e-8)
    assert runs.squares[0, 0] == pytest.approx((special.softmax(expected) ** 2).sum())


@pytest.mark.parametrize(
    "problem",
    [
        datasets.make_cauchy(20),
        datasets.make_cauchy(20, df=3),
        datasets.make_one_factor(8, df=0.7, shift=1),
        datasets.make_ranking(12),
        datasets.make_ar1(10, markov=True),
        OrthantProblem([[1, 0.5], [0.5, 1]], 1, mixing=stats.kstwobign(scale=2)),
        OrthantProblem.from_constraints([[1, 0], [1, 1], [0, 1]], np.eye(2), [1, 3, 0.5]),
    ],
    ids=repr,
)
def test_minimax_bound_holds_for_every_weight_and_is_tight(problem):
    chances = RejectionSampler(standardise(problem._event()).box, 0, poll)._propose(
        1, 20_000, poll
    )[1]
    assert 0.8 < chances.max() <= 1
