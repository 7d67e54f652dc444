"""Do travellers differ in what an hour is worth? A mixed probit of choices of train tickets."""

import numpy as np
from _common import effort
from _data import train_tickets
from scipy import stats

from orthantsk import MultinomialProbit

X, y, people, shared = train_tickets()
rows = people <= effort(people.max(), 60)
X, y, people = X[rows], y[rows], people[rows]

pooled = MultinomialProbit(shared=shared, fit_intercept=False).fit(X, y)
mixed = MultinomialProbit(shared=shared, fit_intercept=False, random=["price", "time"])
print(mixed.fit(X, y, groups=people).summary())
print("Against equal tastes:", mixed.lr_test(pooled))

price, time = mixed.shared_coef_[:2]
print(f"At the mean tastes, one pays {10 * time / price:.1f} guilders to save an hour")
share = stats.norm.cdf(-price / np.sqrt(mixed.random_covariance_[0, 0]))
print(f"The model has {share:.0%} of travellers prefer the cheaper of two like tickets")

keenest = mixed.groups_[mixed.random_effects_[:, 0].argmin()]
print("The first choice set, for anyone:", mixed.predict_proba(X[:1])[0].round(3))
print("For the keenest saver:", mixed.predict_proba(X[:1], groups=[keenest])[0].round(3))

# The maximum that SciPy's optimiser finds, with the two tastes integrated out on a fine grid.
expected = effort([-3.341, -3.793, -0.624, -1.574], [-4.355, -5.165, -0.758, -1.615])
assert abs(mixed.log_likelihood_ - effort(-1500.496, -344.662)) < 0.02
assert np.allclose(mixed.shared_coef_, expected, rtol=0.01)
assert abs(share - effort(0.892, 0.896)) < 0.005
