"""Against maxima and standard errors found by deterministic quadrature."""

import numpy as np
import pytest
from _data import six_cities, travel_mode

from orthantsk import MultinomialProbit, MultivariateProbit


def assert_matches(model, log_likelihood, exact):
    table = model.summary().to_frame().loc[list(exact)]
    estimates, errors = np.array(list(exact.values())).T
    assert model.log_likelihood_ == pytest.approx(log_likelihood, abs=0.02)
    assert (np.abs(table["estimate"] - estimates) < errors / 20).all()
    np.testing.assert_allclose(table["std_error"], errors, rtol=0.05)


@pytest.mark.parametrize("seed", range(3))
def test_six_cities(seed):
    X, y, shared = six_cities()
    model = MultivariateProbit(shared=shared, fit_intercept="shared", random_state=seed).fit(X, y)
    exact = {
        "intercept": (-1.1218, 0.0625), "age": (-0.0782, 0.0314), "smoke": (0.1586, 0.1010),
        "age_smoke": (0.0373, 0.0510), "corr[age7, age8]": (0.5847, 0.0663),
        "corr[age7, age9]": (0.5236, 0.0715), "corr[age7, age10]": (0.5794, 0.0737),
        "corr[age8, age9]": (0.6873, 0.0557), "corr[age8, age10]": (0.5585, 0.0741),
        "corr[age9, age10]": (0.6308, 0.0669),
    }  # fmt: skip
    assert_matches(model, -794.7379, exact)
    model.set_params(correlation="exchangeable").fit(X, y)
    assert model.log_likelihood_ == pytest.approx(-797.6672, abs=0.02)
    np.testing.assert_allclose(
        model.params_, [-0.0777, 0.1610, 0.0385, -1.1194, 0.5986], atol=1.5e-3
    )


@pytest.mark.parametrize("seed", range(3))
def test_travel_mode(seed):
    X, y, shared = travel_mode()
    model = MultinomialProbit(shared=shared, base="air", scale_by="train", random_state=seed)
    exact = {
        "gcost": (-0.009768, 0.00278), "wait": (-0.037713, 0.00939),
        "intercept[train]": (0.562, 0.395), "intercept[bus]": (-0.057, 0.479),
        "intercept[car]": (-1.833, 0.817), "income[train]": (-0.02921, 0.00892),
        "income[bus]": (-0.01276, 0.00793), "income[car]": (-0.00492, 0.00775),
    }  # fmt: skip
    assert_matches(model.fit(X, y), -190.0925, exact)
    assert model.covariance_[2, 2] == 2
    assert model.log_likelihood(X, y).sum() == pytest.approx(-190.0925, abs=0.02)
    assert model.set_params(base="car").fit(X, y).log_likelihood_ == pytest.approx(
        -190.0925, abs=0.02
    )
