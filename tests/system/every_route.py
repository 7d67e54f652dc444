"""Small calls that between them reach every kernel."""

import warnings

import numpy as np
from scipy import sparse, stats
from sklearn.gaussian_process.kernels import Matern

import orthantsk
from orthantsk import OrthantProblem, QuadratureEstimator, SMCEstimator, TruncatedMVTSampler

FEW = {"n_particles": 32, "n_repeats": 2, "random_state": 0}
RNG = np.random.default_rng(0)
COV = np.corrcoef(RNG.standard_normal((6, 9)))
POINTS = RNG.random((210, 2))
LINE = sparse.diags([-1.0, 2.5, -1], [-1, 0, 1], (15, 15))
MOVING = {"tilt": None, "ess_threshold": 1.0, "n_moves": 1}
PROBLEMS = {
    "dense": lambda: OrthantProblem(COV, upper=0),
    "near one": lambda: OrthantProblem(COV, upper=3),
    "student": lambda: OrthantProblem(COV, upper=0, df=4),
    "student near one": lambda: OrthantProblem(COV, upper=9, df=4),
    "mixing": lambda: OrthantProblem(COV, upper=0.5, mixing=stats.gamma(3)),
    "noncentral": lambda: OrthantProblem(COV[:2, :2], upper=0, df=9, noncentrality=0.5),
    "batch": lambda: OrthantProblem(COV, upper=[[0], [1], [4]], df=[np.inf, 5, np.inf]),
    "blocks": lambda: OrthantProblem(np.kron(np.eye(2), COV), upper=0),
    "constraints": lambda: OrthantProblem.from_constraints(COV[:, :4], np.eye(4), -1, 1),
    "chain": lambda: OrthantProblem.from_markov(0.2, np.ones(60), upper=1),
    "student chain": lambda: OrthantProblem.from_markov(0.1, np.ones(60), upper=1, df=5),
    "factors": lambda: OrthantProblem.from_factors(POINTS, 1, upper=2),
    "precision": lambda: OrthantProblem.from_precision(sparse.kronsum(LINE, LINE), upper=1),
    "kernel": lambda: OrthantProblem.from_kernel(Matern(0.1), POINTS, upper=1, n_neighbors=8),
}


def answers_to(problem):
    estimator, sampler = SMCEstimator(**FEW), TruncatedMVTSampler(**FEW).fit(problem)
    yield estimator.estimate(problem).log_prob
    yield estimator.estimate_complement(problem).log_prob
    yield SMCEstimator(**FEW, **MOVING).estimate(problem).log_prob
    yield sampler.sample(3)
    if problem.dim < 20 and problem.constraints is None:
        yield estimator.gradient(problem).mean
    if problem.dim < 20 and problem.noncentrality is None:
        yield sampler.mean_


def other_answers():
    for method in ("smc", "gibbs", "hmc"):
        yield TruncatedMVTSampler(method=method, **FEW).fit(COV, upper=0).sample(3)
    for scheme in ("multinomial", "residual", "stratified"):
        yield SMCEstimator(**FEW, **MOVING, resampling=scheme).estimate(COV, upper=0).log_prob
    for cov in (COV[:3, :3], np.eye(4) + 1, 0.5 ** np.abs(np.subtract.outer(*[range(4)] * 2))):
        for df in (None, 5):
            yield QuadratureEstimator().gradient(cov, upper=1, df=df).cov
            yield TruncatedMVTSampler(**FEW).fit(cov, upper=1, df=df).covariance_
    for df in (None, 5):
        yield QuadratureEstimator().gradient(COV, upper=1, df=df).cov
        yield QuadratureEstimator().gradient(POINTS[:7] @ POINTS[:7].T + np.eye(7), upper=1).cov
        yield orthantsk.EPEstimator().estimate(COV, upper=1, df=df).log_prob
    yield QuadratureEstimator().estimate(PROBLEMS["factors"]()).log_prob
    yield SMCEstimator(**FEW).fit(COV, upper=0).particles_
    yield orthantsk.argmax_proba(POINTS[:6, 0])
    yield orthantsk.count_proba(POINTS[:6, 0], cov=np.eye(6) + 1)
    yield SMCEstimator(**FEW, **MOVING).estimate_cumulative(COV, upper=0).log_prob
    yield (
        QuadratureEstimator()
        .estimate_cumulative(OrthantProblem.from_markov(1, [1] * 6, 0))
        .log_prob
    )
    yield orthantsk.quantile(0.9, COV, tol=0.01, random_state=0)


def results():
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # of so rough a setting
        found = {name: list(answers_to(make())) for name, make in PROBLEMS.items()}
        found["others"] = list(other_answers())
    return {name: [float(np.sum(x)) for x in values] for name, values in found.items()}
