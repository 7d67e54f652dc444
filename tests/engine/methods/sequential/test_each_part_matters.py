"""Parts whose loss would leave the answers right, and only make them noisier."""

import exact
import numpy as np
import pytest
from exact_gradients import factor_covariance
from oracles import assert_agrees, equicorrelation

from orthantsk import GHKEstimator, OrthantProblem, ParticleFilterEstimator, SMCEstimator, datasets
from orthantsk._engine.methods.sequential.resampling import SCHEMES


def spread(estimator, problem, n_repeats=60):
    """Of single runs. It is itself good to about 10%."""
    estimator = estimator.set_params(n_repeats=n_repeats, random_state=0)
    return estimator.estimate(problem).repeats.std()


def test_ordering():
    problem = OrthantProblem(equicorrelation(10, 0.7), lower=np.linspace(-2, 2, 10))
    assert spread(GHKEstimator(), problem) < spread(GHKEstimator(reorder=False), problem) / 5


def test_quasi_random_points():
    problem = datasets.make_equicorrelated(4)
    assert spread(GHKEstimator(), problem) < spread(GHKEstimator(qmc=False), problem) / 5


def test_each_resampling_scheme_is_used():
    problem, options = datasets.make_ar1(20), {"tilt": None, "random_state": 0}
    found = {ParticleFilterEstimator(resampling=s, **options).fit(problem).prob_ for s in SCHEMES}
    assert len(found) == len(SCHEMES)


def test_weakened_sites_keep_the_weights_light_tailed():
    estimator = GHKEstimator(tilt="ep", n_repeats=100, random_state=0)
    result = estimator.estimate(equicorrelation(200), lower=0)
    assert_agrees(result, -np.log(201), 8e-4)  # full sites give 1.3e-3, and these 5e-4


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_the_move_on_a_chains_scale():
    problem = OrthantProblem.from_markov(0.5, np.ones(300), -1, 1, df=3)
    options = {"tilt": None, "n_particles": 128}
    moved = spread(SMCEstimator(**options), problem, 20)
    assert moved < spread(ParticleFilterEstimator(**options), problem, 20) / 2


def test_walls_are_weighed_by_their_clusters():
    loading = np.repeat([0.9995, 0.1], [300, 10])
    cov = factor_covariance(loading)
    found = SMCEstimator(random_state=0).estimate_complement(cov, upper=5)
    assert found.n_points == 10240
    assert_agrees(found, exact.one_factor(loading, upper=5).log_complement, 0.003)
