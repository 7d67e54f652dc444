"""Students on which the sites, or the pilots, are far off at some of the scales that matter."""

import numpy as np
import pytest
from exact.planes import plane
from oracles import assert_agrees, assert_same_moments, equicorrelation, reject
from scipy import stats

from orthantsk import OrthantProblem, SMCEstimator, TruncatedMVTSampler
from orthantsk._engine.methods.sequential.planning.scale import fit

inf = np.inf
LOADINGS = np.array([[3, 2], [-1, -1], [0, 1], [-2, 0], [-1, -3], [2, -1]], dtype=float)
LIMITS = {"lower": [-inf, -0.1, -0.1, -0.7, -inf, -0.6], "upper": [1, inf, inf, 0.1, 1, 0.1]}
JITTERED = OrthantProblem(LOADINGS @ LOADINGS.T + 1e-4 * np.eye(6), df=3, **LIMITS)


@pytest.fixture(scope="module")
def hits():
    return reject(JITTERED, 2_000_000, np.random.default_rng(0))


@pytest.mark.parametrize("tilt", ["auto", "ep", "minimax"])
@pytest.mark.parametrize("as_factors", [False, True])
def test_jitter_and_uneven_limits(hits, tilt, as_factors):
    problem = (
        OrthantProblem.from_factors(LOADINGS, 1e-4, df=3, **LIMITS) if as_factors else JITTERED
    )
    result = SMCEstimator(tilt=tilt, random_state=0).estimate(problem)
    assert_agrees(result, np.log(len(hits) / 2e6), 0.05, reference_error=len(hits) ** -0.5)
    assert result.log_prob == pytest.approx(-5.87, abs=0.1)


@pytest.mark.parametrize("method", ["auto", "smc"])
def test_its_draws(hits, method):
    draws = TruncatedMVTSampler(method=method, random_state=0).fit(JITTERED).sample(3000)
    assert_same_moments(draws, hits, inflation=2)


def test_singular_with_a_tiny_df():
    loadings = np.array([[-2, 3], [2, -1], [-2, 1], [-2, 3]], dtype=float)
    lower, upper = [0.76, -inf, -inf, -9.2], [inf, 4.8, 0.22, inf]
    truth = plane(loadings, lower, upper, 0.1)[0]
    assert truth == pytest.approx(-4.00, abs=0.01)
    problem = OrthantProblem(loadings @ loadings.T, lower, upper, df=0.1)
    assert_agrees(SMCEstimator(random_state=0).estimate(problem), truth, 0.02, 1e-4)


def random_polygons(n, rng):
    """Problems of rank two, or nearly, with their log P."""
    while n:
        size, df = rng.integers(4, 10), 10 ** rng.uniform(-1, 1.5)
        loadings = rng.integers(1, 4, (size, 2)) * rng.choice([-1.0, 1.0], (size, 2))
        centre = loadings @ rng.standard_normal(2) * 10 ** rng.uniform(-1, 1.3)
        slack = np.where(rng.random((2, size)) < 0.3, inf, 10 ** rng.uniform(-1.3, 1, (2, size)))
        lower, upper = centre - slack[0], centre + slack[1]
        truth, n_rays = plane(loadings, lower, upper, df, 20_000)
        if n_rays > 400:
            cov = loadings @ loadings.T + rng.choice([0, 1e-10]) * np.eye(size)
            yield OrthantProblem(cov, lower, upper, df=df), truth
            n -= 1


@pytest.mark.parametrize(("seed", "tilt"), [(1, "auto"), (2, "auto"), (3, "auto"), (4, "minimax")])
def test_random_polygons(seed, tilt):
    """None may warn. Sites that overshoot at large scales make some err by several percent."""
    problems, truths = zip(*random_polygons(100, np.random.default_rng(seed)))
    results = SMCEstimator(tilt=tilt, random_state=0).estimate(list(problems))
    errors = np.abs(results.log_prob - truths)
    assert (errors / np.hypot(results.std_error, 1e-4)).max() < 6
    assert np.quantile(errors, 0.9) < (0.0005 if tilt == "auto" else 0.01)


def test_a_nearly_singular_student_keeps_its_minimax_bound():
    result = SMCEstimator(tilt="minimax", random_state=0).estimate(JITTERED)
    assert result.tilt == "ep"
    assert result.log_prob < result.log_upper_bound < 0


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("side", [-1, 1])
@pytest.mark.parametrize("ess_threshold", [0.5, 1.0])
def test_a_pilot_that_lies_cannot_cause_a_silent_miss(monkeypatch, side, ess_threshold):
    """It reports no mass on one side of a scale that has about half of the mass on each."""
    problem = OrthantProblem(equicorrelation(8), lower=1.0, df=4)
    estimator = SMCEstimator(ess_threshold=ess_threshold, random_state=0)
    scales = stats.chi(4, scale=0.5)
    truth = np.log(len(reject(problem, 400_000, np.random.default_rng(0))) / 4e5)
    measure = fit.measure

    def lying(plan, log_scale, n, poll):
        reading = measure(plan, log_scale, n, poll)
        loss = 300 * np.maximum(side * (np.exp(log_scale) - scales.ppf(0.25)), 0)
        to_come = reading.to_come - loss[:, :, None] * np.linspace(1, 0, reading.to_come.shape[2])
        return reading._replace(log_prob=reading.log_prob - loss, to_come=to_come)

    monkeypatch.setattr(fit, "measure", lying)
    result = estimator.estimate(problem)
    assert result.std_error > 0.002  # several times the usual, so the lie was believed
    assert not result.reliable or abs(result.log_prob - truth) < 5 * np.hypot(
        result.std_error, 0.01
    )
    assert result.log_prob == pytest.approx(truth, abs=0.3)
