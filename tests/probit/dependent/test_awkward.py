"""A seeded slice of the awkward fits that `benchmarks/dependent_checks.py` runs in hundreds."""

import warnings

import numpy as np
import pytest
from dependent_cases import awkward

from orthantsk import AutoEstimator


@pytest.mark.parametrize("seed", range(12))
def test_the_likelihood_is_the_dense_boxes_or_the_fit_warns(seed):
    case = awkward(seed)[1]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = case.fit()
        cov, lower, upper = case.box(model.params_)
        dense = AutoEstimator(random_state=1).estimate(cov, lower=lower, upper=upper)
    assert np.isfinite(model.params_).all() and not np.isnan(model.std_errors_).any()
    error = np.hypot(dense.std_error, model.log_likelihood_error_)
    assert caught or abs(dense.log_prob - model.log_likelihood_) < 6 * error < 0.6
