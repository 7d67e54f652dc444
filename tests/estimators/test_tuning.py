"""On the problem of `examples/tuning.py`, the winning settings have the smallest error."""

import exact
import numpy as np
import pytest
from oracles import equicorrelation

from orthantsk import SMCEstimator


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")  # the losers collapse
def test_resampling_and_the_best_alpha_lower_the_error():
    truth = exact.one_factor(np.full(100, np.sqrt(0.5)), lower=4).log_prob
    estimator = SMCEstimator(
        tilt=None, move="overrelax", n_particles=128, n_repeats=20, n_moves=20, random_state=0
    )

    def error(ess_threshold, alpha):
        """The root mean square over single runs."""
        estimator.set_params(ess_threshold=ess_threshold, alpha=alpha)
        repeats = estimator.estimate(equicorrelation(100), lower=4).repeats
        return np.sqrt(np.mean((repeats - truth) ** 2))

    best = error(0.8, 0.97)
    assert best < 0.7
    assert error(0, 0.97) > 5 * best  # no resampling
    assert error(0.8, 0.7) > 2 * best  # steps too long to be accepted
    assert error(0.8, 0.999) > 2 * best  # steps too short to matter
