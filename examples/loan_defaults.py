"""How many of 200 loans may default in a year, if they share the economy and one of two sectors?"""

import numpy as np
from _common import effort
from scipy import stats

from orthantsk import count_proba

n_loans, rng = effort(200, 40), np.random.default_rng(0)
chances = np.geomspace(0.002, 0.05, n_loans)
loadings = np.column_stack([np.full(n_loans, 0.45), rng.choice([-0.2, 0.2], n_loans)])
corr = loadings @ loadings.T
np.fill_diagonal(corr, 1)

laws = {
    "Independent": count_proba(stats.norm.ppf(chances), cov=np.ones(n_loans)),
    "Normal factors": count_proba(stats.norm.ppf(chances), cov=corr),
    "Student factors": count_proba(stats.t.ppf(chances, 5), cov=corr, df=5),
}
print(f"{'':16}  Mean  99.9% quantile  P(half or more default)")
for name, law in laws.items():
    mean, worst = law @ np.arange(n_loans + 1), np.searchsorted(law.cumsum(), 0.999)
    print(f"{name:16} {mean:5.2f}  {worst:14}  {law[n_loans // 2 :].sum():23.2e}")
    assert abs(mean / chances.sum() - 1) < 1e-6

draws = rng.multivariate_normal(np.zeros(n_loans), corr, 50_000, method="cholesky")
n_defaults = (draws / np.sqrt(rng.chisquare(5, (len(draws), 1)) / 5) < stats.t.ppf(chances, 5)).sum(
    axis=1
)
shares = np.bincount(n_defaults, minlength=n_loans + 1) / len(draws)
assert np.abs(shares.cumsum() - laws["Student factors"].cumsum()).max() < 0.01
