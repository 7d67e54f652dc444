"""The Student's closed forms against the integrals that any other law gets."""

import numpy as np
import pytest
from scipy import stats

from orthantsk._engine.model.laws.mixing import Mixing
from orthantsk._engine.model.laws.student import Student


class StudentScale(stats.rv_continuous):
    def _pdf(self, x, df):
        return np.exp(self._logpdf(x, df))

    def _logpdf(self, x, df):
        return stats.invgamma.logpdf(x * x, df / 2, scale=df / 2) + np.log(2 * x)

    def _ppf(self, q, df):
        return np.sqrt(stats.invgamma.ppf(q, df / 2, scale=df / 2))


@pytest.mark.parametrize("df", [2.5, 40.0])
def test_closed_forms_match_quadrature(df):
    student, generic = Student(df), Mixing(StudentScale(a=0)(df))
    radius, low = np.array([0.1, 2, 50]), np.array([-np.inf, -3, -60])
    with np.errstate(all="ignore"):
        for power in (0, 1, 7):
            found = [law.log_mean_kernel(radius, power, lambda: None) for law in (student, generic)]
            np.testing.assert_allclose(*found, atol=1e-9)
        found = [law.log_margin(low, -radius, -radius - low) for law in (student, generic)]
    np.testing.assert_allclose(*found, atol=1e-9)
