import numpy as np
import pytest
from oracles import assert_agrees, equicorrelation, random_covariance
from scipy import stats

from orthantsk import GHKEstimator, OrthantProblem, SMCEstimator, datasets
from orthantsk._engine.settings import Settings
from orthantsk._engine.tasks.likelihood import Boxes
from orthantsk._runtime.workers import numerics

inf = np.inf


def orthant_probability(cov):
    corr = cov / np.sqrt(np.einsum("...ii,...jj->...ij", cov, cov))
    return 1 / 8 + np.arcsin(corr[..., [0, 0, 1], [1, 2, 2]]).sum(axis=-1) / (4 * np.pi)


@pytest.mark.parametrize("df", [None, 3])
@pytest.mark.parametrize(
    "estimator", [GHKEstimator(), SMCEstimator(), SMCEstimator(tilt="minimax", ess_threshold=0.999)]
)
def test_batch_matches_closed_forms(estimator, df):
    rng = np.random.default_rng(0)
    cov = np.array([random_covariance(3, rng) for _ in range(12)]).reshape(3, 4, 3, 3)
    mean = rng.standard_normal((4, 3))
    estimator.set_params(n_repeats=20, random_state=0)
    result = estimator.estimate(cov, lower=mean, mean=mean, df=df)
    assert result.log_prob.shape == result.interval()[0].shape == (3, 4)
    assert (np.abs(result.prob / orthant_probability(cov) - 1) < 5.5 * result.std_error).all()
    assert result.std_error.max() < 0.01


@pytest.mark.parametrize("df", [None, 3])
def test_a_row_does_not_depend_on_its_position(df):
    rng = np.random.default_rng(0)
    cov = np.array([equicorrelation(6, rho) for rho in rng.uniform(0, 0.99, 40)])
    lower, order = rng.normal(-1, 1, (40, 6)) - np.arange(40)[:, None] / 10, rng.permutation(40)[:9]
    estimator = SMCEstimator(n_particles=16, rtol=1e-3, random_state=0)
    whole = estimator.estimate(cov, lower=lower, df=df)
    assert len(set(whole.n_points)) > 1 and whole.std_error.max() <= 1e-3
    part = estimator.score_samples(cov[order], lower=lower[order], df=df)
    np.testing.assert_allclose(part, whole.log_prob[order], rtol=1e-11)


def test_batch_with_special_rows():
    regular, line = equicorrelation(3), np.ones((3, 3))
    cov = [regular, line, regular, regular, line, np.diag([1, 1, 0])]
    lower = [[0, 0, 0], [0, 1, -1], [-inf] * 3, [1, 0, 0], [1, 0, 0], [0, 0, -1]]
    upper = [[inf] * 3] * 3 + [[1, inf, inf], [inf, 0.5, inf], [inf] * 3]
    result = SMCEstimator(random_state=0).estimate(cov, lower=lower, upper=upper)
    np.testing.assert_allclose(result.prob, [0.25, stats.norm.sf(1), 1, 0, 0, 0.25], atol=1e-4)


def test_batch_of_chains():
    truth = datasets.ar1_log_prob(20)
    scale = np.append(0.51**-0.5, np.ones(19))
    shift = np.arange(3.0)[:, None] * np.ones(20)
    result = SMCEstimator(random_state=0).estimate(
        OrthantProblem.from_markov(0.7, scale, shift, shift + 15, shift)
    )
    assert_agrees(result[2], truth, 1e-3)


def test_list_of_any_sizes():
    result = SMCEstimator(random_state=0).estimate(
        [datasets.make_equicorrelated(d) for d in (1, 9, 9)]
    )
    np.testing.assert_allclose(result.prob, [0.5, 0.1, 0.1], rtol=1e-3)
    assert len(result) == 3 and result[1].log_prob != result[2].log_prob
    assert result[0].ess is None and result[1].ess.shape == (10, 9)


@pytest.mark.parametrize("df", [None, 4])
@pytest.mark.parametrize("tilt", [None, "minimax", "auto"])
@pytest.mark.parametrize(("d", "n"), [(1, 8), (5, 1100), (37, 16)])
def test_gradient_is_the_exact_derivative_of_the_frozen_estimate(instruction_set, d, n, tilt, df):
    rng = np.random.default_rng(d)
    cov, lower = random_covariance(d, rng)[None] + np.eye(d), rng.normal(-0.5, 1, (1, d))
    upper = np.where(np.arange(d) % 3, inf, lower + 1.5)
    lower[:, 3::5] = -inf
    settings, poll = Settings(n_particles=n, n_repeats=2, tilt=tilt), lambda: None
    frozen = Boxes(cov=cov, lower=lower, upper=upper, df=df).freeze(settings, poll)
    steps = random_covariance(d, rng) - np.eye(d), *rng.standard_normal((2, d))

    def at(h):
        low, high = lower + h * steps[1], upper + h * (steps[1] + steps[2])
        boxes = Boxes(cov=cov + h * steps[0], lower=low, upper=high, df=df)
        with numerics():
            found = boxes.evaluate(frozen, settings, 0, np.arange(1), poll)
        assert found.std_error[0] > 0
        return found.log_prob[0], (found.grad_cov, found.grad_shift, found.grad_upper)

    slope = sum((part * step).sum() for part, step in zip(at(0.05)[1], steps))
    assert slope == pytest.approx((at(0.05 + 1e-5)[0] - at(0.05 - 1e-5)[0]) / 2e-5, rel=1e-6)


def test_public_gradient_matches_finite_differences():
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((3, 4))
    at = {"cov": 5 * random_covariance(4, rng), "mean": rng.standard_normal(4)}
    at |= {"lower": np.array([0, -inf, -2]), "upper": np.array([inf, 1, 3])}
    estimator = GHKEstimator(n_particles=64, random_state=0)
    found = estimator.gradient(OrthantProblem.from_constraints(rows, **at))
    for name, value in at.items():
        step = 1e-6 * (
            random_covariance(4, rng) if name == "cov" else rng.standard_normal(len(value))
        )
        ahead, behind = (
            estimator.gradient(
                OrthantProblem.from_constraints(rows, **at | {name: value + s})
            ).log_prob
            for s in (step, -step)
        )
        assert (getattr(found, name) * step).sum() == pytest.approx((ahead - behind) / 2, rel=1e-5)
    assert found.lower[1] == found.upper[0] == 0


def test_gradient_matches_closed_forms():
    found = SMCEstimator(n_particles=8192, random_state=0).gradient(equicorrelation(6), upper=1)
    assert np.exp(found.log_prob) == pytest.approx(0.5526652729, abs=1e-5)
    np.testing.assert_allclose(found.upper * 0.5526652729, 0.0783230993, atol=2e-5)
    np.testing.assert_allclose(found.mean, -found.upper)

    cov = np.array([equicorrelation(3, rho) for rho in (-0.3, 0.8)])
    found = SMCEstimator(n_particles=8192, random_state=0).gradient(cov, lower=0)
    slope = 1 / (4 * np.pi * np.sqrt(1 - cov[:, 0, 1] ** 2)) / orthant_probability(cov)
    np.testing.assert_allclose(2 * found.cov[:, 0, 1], slope, rtol=5e-4)


@pytest.mark.parametrize("estimator", [GHKEstimator(), SMCEstimator()])
def test_gradient_on_narrow_and_far_intervals(estimator):
    cov, x = equicorrelation(3), np.array([0.0, 0, 0])
    mean = np.array([50.0, -1, 2])
    found = estimator.gradient(cov, lower=x, upper=x + 1e-14, mean=mean)
    score = np.linalg.solve(cov, x - mean)
    np.testing.assert_allclose(found.mean, score, rtol=1e-5)
    np.testing.assert_allclose(
        found.cov, (np.outer(score, score) - np.linalg.inv(cov)) / 2, rtol=1e-4
    )
    np.testing.assert_allclose(found.upper, 1e14, rtol=1e-5)


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (OrthantProblem(np.ones((3, 3)), 0), "singular"),
        (OrthantProblem(np.eye(2), 0, [0, 1]), "probability 0"),
    ],
)
def test_gradient_says_where_none_exists(problem, message):
    with pytest.raises(ValueError, match=message):
        SMCEstimator().gradient(problem)
