"""Are households loyal to a ketchup by taste (random effects) or by habit (AR(1) errors)?"""

import numpy as np
from _common import effort
from _data import catsup
from _references import choices_log_prob

from orthantsk import MultinomialProbit

X, y, households, shared = catsup()
rows = households.groupby(households).cumcount() < effort(100, 3)
X, y, households = X[rows], y[rows], households[rows]
model = MultinomialProbit(
    shared=shared, covariance=effort("unstructured", "independent"), random_state=0
)
pooled = model.fit(X, y).log_likelihood_
print(model.fit(X, y, groups=households).summary())
print(f"Without the panel structure, the log-likelihood is {pooled:.1f}")

# Against SciPy, on the first three purchases of five households, with the covariance written out.
serial = model.ar_coef_ ** np.abs(np.subtract.outer(range(3), range(3)))
cov = np.kron(np.ones((3, 3)), model.effect_covariance_) + np.kron(serial, model.covariance_)
utility = model.intercept_ + sum(
    b * X[c].to_numpy() for b, c in zip(model.shared_coef_, shared.values())
)
for household in households.unique()[:5]:
    first = np.flatnonzero(households == household)[:3]
    expected = choices_log_prob(utility[first], cov, model.classes_.searchsorted(y.iloc[first]))
    found = model.log_likelihood(X.iloc[first], y.iloc[first], [household] * 3)
    assert abs(found[0] - expected) < 0.02
# Loyalty adds 7 parameters, which by chance alone would gain 3.5, give or take 2.
assert model.log_likelihood_ > pooled + 20
