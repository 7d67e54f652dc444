import numpy as np
import pytest
from oracles import assert_agrees, assert_mean, equicorrelation
from scipy import integrate, special, stats

from orthantsk import GHKEstimator, OrthantProblem, ParticleFilterEstimator, SMCEstimator, datasets
from orthantsk._kernels.dense import DenseConditioner

EXACT = {
    "equicorrelated": datasets.make_equicorrelated(30, return_log_prob=True),
    "ar1": datasets.make_ar1(25, return_log_prob=True),
    "factor": datasets.make_one_factor(24, return_log_prob=True),
    "ranking": datasets.make_ranking(9, return_log_prob=True),
    "student": datasets.make_one_factor(12, df=3, shift=0.5, return_log_prob=True),
}
TILTS = [None, "minimax", "ep", "auto"]
MOVES = ["gibbs", "hmc", "overrelax", "block"]


@pytest.mark.parametrize("qmc", [True, False])
@pytest.mark.parametrize("tilt", TILTS)
@pytest.mark.parametrize("name", EXACT)
def test_ghk(name, tilt, qmc):
    problem, truth = EXACT[name]
    result = GHKEstimator(n_particles=4096, tilt=tilt, qmc=qmc, random_state=0).estimate(problem)
    assert_agrees(result, truth, 0.03)
    assert not any(map(len, result.resampling_steps))


@pytest.mark.parametrize("resampling", ["systematic", "stratified", "residual", "multinomial"])
@pytest.mark.parametrize("tilt", [None, "ep"])
@pytest.mark.parametrize("name", EXACT)
def test_particle_filter(name, tilt, resampling):
    problem, truth = EXACT[name]
    estimator = ParticleFilterEstimator(
        tilt=tilt, ess_threshold=1.0 if tilt else 0.95, resampling=resampling, random_state=0
    )
    result = estimator.estimate(problem)
    assert_agrees(result, truth, 0.06)
    assert all(map(len, result.resampling_steps))


@pytest.mark.parametrize("move", MOVES)
@pytest.mark.parametrize("tilt", TILTS[:3])
@pytest.mark.parametrize("name", EXACT)
def test_smc(name, tilt, move):
    problem, truth = EXACT[name]
    if name == "ar1" and tilt:  # a banded plan has no moves, so hide the chain
        order = np.random.default_rng(0).permutation(problem.dim)
        problem = OrthantProblem(problem.cov[order][:, order], 0, 15)
    threshold = {None: 0.95, "minimax": 0.99, "ep": 1.0}[tilt]
    estimator = SMCEstimator(
        n_particles=256, tilt=tilt, move=move, ess_threshold=threshold, random_state=0,
        n_moves=2 if tilt else "auto",
    )  # fmt: skip
    result = estimator.estimate(problem)
    assert_agrees(result, truth, 0.06)
    assert np.concatenate(result.acceptance_rates).mean() > 0.05
    assert all(counts.min() >= 2 for counts in result.n_moves)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    "estimator",
    [
        GHKEstimator(),
        GHKEstimator(tilt="auto"),
        GHKEstimator(tilt="minimax", qmc=False),
        ParticleFilterEstimator(tilt=None, ess_threshold=0.9),
        ParticleFilterEstimator(ess_threshold=1.0, resampling="residual"),
        SMCEstimator(tilt=None, ess_threshold=1.0, n_moves=1),
    ],
    ids=repr,
)
@pytest.mark.parametrize("df", [None, 3])
def test_prob_is_unbiased_with_three_particles(estimator, df):
    estimator.set_params(n_particles=3, n_repeats=1500 if hasattr(estimator, "move") else 6000)
    result = estimator.set_params(random_state=0).estimate(equicorrelation(6), lower=0, df=df)
    assert_mean(np.exp(result.repeats), 1 / 7, sigmas=4)
    # A bias of order 1 / n_particles would be several per cent.
    assert result.std_error < 0.01


def test_breast_cancer():
    result = SMCEstimator(random_state=0).estimate(datasets.load_breast_cancer_gp())
    assert_agrees(result, -65.2328, 0.005, reference_error=0.0005)


@pytest.mark.parametrize("df", [0.05, 0.5, 2.5, 5000, 1e12])
def test_student_orthant_through_the_origin_ignores_df(df):
    result = SMCEstimator(random_state=0).estimate(equicorrelation(9), lower=0, df=df)
    assert_agrees(result, np.log(0.1), 2e-3)


@pytest.mark.parametrize(("df", "limit"), [(0.3, 2), (3, 1e6), (40, 8), (5000, 3)])
def test_student_tail(df, limit):
    t, step = np.linspace(-150, 3, 400_001, retstep=True)
    terms = stats.chi.logpdf(np.exp(t), df, scale=df**-0.5) + t
    truth = special.logsumexp(terms + 5 * special.log_ndtr(-limit * np.exp(t))) + np.log(step)
    result = SMCEstimator(random_state=0).estimate(np.eye(5), lower=limit, df=df)
    assert_agrees(result, truth, 2e-3)


@pytest.mark.parametrize("x", [-30.0, -2.0, 0.5])
def test_logistic_mixture(x):
    logistic = stats.kstwobign(scale=2)
    result = SMCEstimator().estimate([[1.0]], upper=x, mixing=logistic)
    assert result.log_prob == pytest.approx(stats.logistic.logcdf(x), abs=1e-9)
    truth = integrate.quad(lambda s: logistic.pdf(s) * special.ndtr(x / s) ** 4, 0.1, 30, epsabs=0)
    result = SMCEstimator(random_state=0).estimate(np.eye(4), upper=x, mixing=logistic)
    assert_agrees(result, np.log(truth[0]), 1e-3)


@pytest.mark.parametrize("mixing", [stats.gamma(2), stats.lognorm(1)])
def test_mixing_whose_scale_can_be_tiny(mixing):
    lower = np.array([-0.3, -1, -0.1, -2])
    truth = integrate.quad(lambda s: mixing.pdf(s) * special.ndtr(-lower / s).prod(), 0, np.inf)[0]
    result = SMCEstimator(random_state=0).estimate(np.eye(4), lower=lower, mixing=mixing)
    assert_agrees(result, np.log(truth), 3e-3)


def test_mixing_with_bounded_support():
    truth = integrate.quad(lambda s: special.ndtr(-3 / s) ** 3, 1, 2, epsabs=0)[0]
    result = SMCEstimator(random_state=0).estimate(np.eye(3), lower=3, mixing=stats.uniform(1, 1))
    assert_agrees(result, np.log(truth), 1e-3)


@pytest.mark.parametrize("tilt", ["minimax", "auto"])
def test_upper_bound_is_reported_under_minimax(tilt):
    problem, truth = datasets.make_random_walk(60, return_log_prob=True)
    result = SMCEstimator(tilt=tilt, random_state=0).estimate(problem)
    assert result.tilt == "minimax"
    assert truth < result.log_upper_bound < truth + 1.5


def test_failed_solvers_fall_back_to_a_valid_proposal(monkeypatch):
    def broken(cov):
        return DenseConditioner(cov * np.nan)

    monkeypatch.setattr("orthantsk._engine.methods.sequential.gaussians.DenseConditioner", broken)
    for tilt in TILTS[1:]:
        for name in ("factor", "student"):
            result = SMCEstimator(tilt=tilt, random_state=0).estimate(EXACT[name][0])
            assert result.tilt == "none"
            assert_agrees(result, EXACT[name][1], 0.03)
