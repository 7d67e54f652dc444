"""After a few trials, which setting is the best, and which three should be tried next?"""

from itertools import combinations

import numpy as np
from _common import effort
from scipy import stats
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern

from orthantsk import AutoEstimator, argmax_proba, expected_max

tried, yields = np.array([[0.05], [0.3], [0.55], [0.95]]), np.array([-0.4, 0.7, 0.5, 0.1])
settings = np.linspace(0, 1, effort(21, 11))
model = GaussianProcessRegressor(Matern(0.2, nu=2.5), alpha=1e-3, optimizer=None).fit(tried, yields)
mean, cov = model.predict(settings[:, None], return_cov=True)

# Thompson sampling would try each setting this often.
chances = argmax_proba(mean, cov, random_state=0)
for k in np.argsort(-chances)[:3]:
    print(f"The setting {settings[k]:.2f} is the best with probability {chances[k]:.3f}")

# Every set of three is one row of a batch.
sets, gain = np.array(list(combinations(range(len(settings)), 3))), mean - yields.max()
improvement = expected_max(gain[sets], cov[sets[:, :, None], sets[:, None]], floor=0)
best = sets[improvement.argmax()]
print(f"Try {settings[best].round(2)} next, for an expected improvement of {improvement.max():.4f}")
found = AutoEstimator().estimate_max(cov[np.ix_(best, best)], mean=gain[best], floor=0, wrt="floor")
print(f"None of them beats the best so far with probability {found.derivatives['floor']:.3f}")

draws = np.random.default_rng(0).multivariate_normal(gain, cov, 200_000)
assert np.abs(np.bincount(draws.argmax(axis=1)) / len(draws) - chances).max() < 0.005
improved = draws[:, best].max(axis=1).clip(0)
assert abs(improved.mean() - improvement.max()) < 5 * stats.sem(improved) < 0.01
assert abs((improved == 0).mean() - found.derivatives["floor"]) < 0.005
